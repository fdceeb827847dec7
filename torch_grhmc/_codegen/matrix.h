// Matrix routines of the generated step. Matrices are row-major unless strides are given.

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#define UNROLLED _Pragma("GCC unroll 8")
#define INLINED __attribute__((always_inline)) static inline

// C (M x N) = A (M x K) B (K x N), in tiles that stay in registers. AM is A's stride along M, etc.
template <class T, long M, long N, long K, long AM, long AK, long BK, long BN, long CM, long CN>
struct Product {
  static const long W = VECTOR_BYTES / sizeof(T);
  typedef T Vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(T))));

  // Left to itself, GCC loads a vector again for each use, and the loads set the pace.
  INLINED Vector in_register(const T* from) {
    Vector loaded = *(const Vector*)from;
#ifdef __x86_64__
    asm("" : "+v"(loaded));
#endif
    return loaded;
  }

  template <long R, long V> INLINED void row_tile(const T* a, const T* b, T* c) {
    Vector sums[R][V] = {};
    for (long k = 0; k < K; k++) {
      Vector row[V];
      UNROLLED for (long v = 0; v < V; v++) row[v] = in_register(b + k * BK + v * W);
      UNROLLED for (long r = 0; r < R; r++)
        UNROLLED for (long v = 0; v < V; v++) sums[r][v] += a[r * AM + k * AK] * row[v];
    }
    UNROLLED for (long r = 0; r < R; r++)
      UNROLLED for (long v = 0; v < V; v++) *(Vector*)(c + r * CM + v * W) = sums[r][v];
  }

  template <long V> INLINED void row_panel(const T* a, const T* b, T* c) {
    for (long m = 0; m + 4 <= M; m += 4) row_tile<4, V>(a + m * AM, b, c + m * CM);
    if constexpr (M % 4 > 0) row_tile<M % 4, V>(a + M / 4 * 4 * AM, b, c + M / 4 * 4 * CM);
  }

  // One or two rows: a tile spans V vectors from the FIRST, so that enough sums are in flight.
  template <long FIRST> INLINED void wide_tiles(const T* a, const T* b, T* c) {
    const long left = (N + W - 1) / W - FIRST, V = left < 8 / M ? left : 8 / M;
    const long HALVES = V * M <= 4 && K >= 8 ? 2 : 1;  // of the sum over k
    auto at = [](long v) { return (FIRST + v) * W < N - W ? (FIRST + v) * W : N - W; };
    Vector sums[HALVES][M][V] = {};
    for (long k = 0; k < K; k += HALVES)
      UNROLLED for (long h = 0; h < HALVES; h++)
        if (K % HALVES == 0 || k + h < K)
          UNROLLED for (long v = 0; v < V; v++)
            UNROLLED for (long m = 0; m < M; m++)
              sums[h][m][v] += a[m * AM + (k + h) * AK] * *(const Vector*)(b + (k + h) * BK + at(v));
    UNROLLED for (long m = 0; m < M; m++)
      UNROLLED for (long v = 0; v < V; v++)
        *(Vector*)(c + m * CM + at(v)) =
            HALVES > 1 ? sums[0][m][v] + sums[HALVES - 1][m][v] : sums[0][m][v];
    if constexpr (left > V) wide_tiles<FIRST + V>(a, b, c);
  }

  INLINED void by_elements(const T* a, const T* b, T* c) {
    for (long m = 0; m < M; m++)
      for (long n = 0; n < N; n++) {
        T sum = 0;
        for (long k = 0; k < K; k++) sum += a[m * AM + k * AK] * b[k * BK + n * BN];
        c[m * CM + n * CN] = sum;
      }
  }

  // B and C are contiguous along N.
  __attribute__((noinline)) static void by_rows(const T* a, const T* b, T* c) {
    if constexpr (N < W) {
      by_elements(a, b, c);
    } else if constexpr (M <= 2 && N <= 32 * W) {
      wide_tiles<0>(a, b, c);
    } else {
      const long whole = N / (3 * W) * (3 * W), rest = (N - whole) / W;
      for (long n = 0; n < whole; n += 3 * W) row_panel<3>(a, b + n, c + n);
      if constexpr (rest > 0) row_panel<rest>(a, b + whole, c + whole);
      if constexpr (N % W > 0) row_panel<1>(a, b + N - W, c + N - W);  // overlaps, harmlessly
    }
  }

  typedef T Four __attribute__((vector_size(4 * sizeof(T)), aligned(sizeof(T))));

  INLINED Four fold(Vector lanes) {
    if constexpr (W < 4) return Four{lanes[0], lanes[1]};
    union { Vector whole; Four parts[(W + 3) / 4]; } split = {lanes};
    UNROLLED for (long part = 1; part < W / 4; part++) split.parts[0] += split.parts[part];
    return split.parts[0];
  }

  // The sum of each one's lanes. Together they take a third of the work that they would apart.
  INLINED Four sum_each(Four a, Four b, Four c, Four d) {
    Four ab = Four{a[0], b[0], a[1], b[1]} + Four{a[2], b[2], a[3], b[3]};
    Four cd = Four{c[0], d[0], c[1], d[1]} + Four{c[2], d[2], c[3], d[3]};
    return Four{ab[0], ab[1], cd[0], cd[1]} + Four{ab[2], ab[3], cd[2], cd[3]};
  }

  template <long R, long S> INLINED void dot_tile(const T* a, const T* b, T* c, long from, long to) {
    Vector sums[4][S] = {};
    auto add = [&](long k, auto kept) __attribute__((always_inline)) {
      Vector columns[S];
      UNROLLED for (long s = 0; s < S; s++) columns[s] = kept(in_register(b + s * BN + k));
      UNROLLED for (long r = 0; r < R; r++) {
        Vector row = kept(in_register(a + r * AM + k));
        UNROLLED for (long s = 0; s < S; s++) sums[r][s] += row * columns[s];
      }
    };
    for (long k = from; k + W <= to; k += W) add(k, [](Vector all) { return all; });
    if (K % W && to == K) {  // the last vector overlaps the one before
      Vector lane;
      for (long w = 0; w < W; w++) lane[w] = w;
      add(K - W, [&](Vector some) { return lane >= W - K % W ? some : 0; });
    }
    UNROLLED for (long s = 0; s < S; s++) {
      Four totals = sum_each(fold(sums[0][s]), fold(sums[1][s]), fold(sums[2][s]), fold(sums[3][s]));
      if (R == 4 && CM == 1 && !from) *(Four*)(c + s * CN) = totals;
      else UNROLLED for (long r = 0; r < R; r++)
        c[r * CM + s * CN] = from ? c[r * CM + s * CN] + totals[r] : totals[r];
    }
  }

  template <long R> INLINED void dot_panel(const T* a, const T* b, T* c, long from, long to) {
    for (long n = 0; n + 3 <= N; n += 3) dot_tile<R, 3>(a, b + n * BN, c + n * CN, from, to);
    if constexpr (N % 3 > 0) dot_tile<R, N % 3>(a, b + N / 3 * 3 * BN, c + N / 3 * 3 * CN, from, to);
  }

  // A and B are contiguous along K, which is taken in stretches that stay in the cache.
  __attribute__((noinline)) static void by_dots(const T* a, const T* b, T* c) {
    const long stretch = 4096 / sizeof(T);
    if constexpr (K < W) {
      by_elements(a, b, c);
    } else if constexpr (M < N && (M < 4 || CN == 1)) {  // tiles are four long, along M
      Product<T, N, M, K, BN, BK, AK, AM, CN, CM>::by_dots(b, a, c);
    } else {
      for (long from = 0; from < K; from += stretch) {
        long to = from + stretch < K ? from + stretch : K;
        for (long m = 0; m + 4 <= M; m += 4) dot_panel<4>(a + m * AM, b, c + m * CM, from, to);
        if constexpr (M % 4 > 0)
          dot_panel<M % 4>(a + M / 4 * 4 * AM, b, c + M / 4 * 4 * CM, from, to);
      }
    }
  }
};

template <class T> static inline void subtract_multiple(T* y, const T* x, T factor, long count) {
#pragma omp simd
  for (long i = 0; i < count; i++) y[i] -= factor * x[i];
}

// In place. A matrix that is not positive definite gives NaN.
template <class T> static void cholesky(T* a, long n) {
  for (long i = 0; i < n; i++) {
    for (long j = 0; j <= i; j++) {
      T sum = a[i * n + j];
#pragma omp simd reduction(+ : sum)
      for (long k = 0; k < j; k++) sum -= a[i * n + k] * a[j * n + k];
      a[i * n + j] = j < i ? sum / a[j * n + j] : m_sqrt(sum > 0 ? sum : T(-1));
    }
    for (long j = i + 1; j < n; j++) a[i * n + j] = 0;
  }
}

// Replaces b (n x m) by the solution of a x = b.
template <class T>
static void solve_triangular(const T* a, T* b, long n, long m, bool upper, bool unit) {
  for (long done = 0; done < n; done++) {
    long i = upper ? n - 1 - done : done;
    for (long k = upper ? i + 1 : 0; k < (upper ? n : i); k++)
      subtract_multiple(b + i * m, b + k * m, a[i * n + k], m);
    T factor = unit ? 1 : 1 / a[i * n + i];
    for (long j = 0; j < m; j++) b[i * m + j] *= factor;
  }
}

// Gauss-Jordan elimination with partial pivoting, which uses up a.
template <class T> static void eliminate(T* a, T* inverse, T* sign, T* log_det, long n) {
  for (long i = 0; i < n * n; i++) inverse[i] = i % (n + 1) == 0;
  *sign = 1, *log_det = 0;
  for (long i = 0; i < n; i++) {
    long best = i;
    for (long r = i + 1; r < n; r++)
      if (__builtin_fabs(a[r * n + i]) > __builtin_fabs(a[best * n + i])) best = r;
    T pivot = a[best * n + i];
    if (pivot == 0) {  // singular
      *sign = 0, *log_det = -__builtin_inf();
      for (long j = 0; j < n * n; j++) inverse[j] = __builtin_nan("");
      return;
    }
    *sign *= (pivot < 0) == (best != i) ? 1 : -1;
    *log_det += m_log(pivot < 0 ? -pivot : pivot);
    T* both[] = {a, inverse};
    for (T* m : both)
      for (long j = 0; j < n; j++) {
        T top = m[best * n + j];
        m[best * n + j] = m[i * n + j];
        m[i * n + j] = top / pivot;
      }
    for (long r = 0; r < n; r++) {
      if (r == i) continue;
      subtract_multiple(inverse + r * n, inverse + i * n, a[r * n + i], n);
      subtract_multiple(a + r * n, a + i * n, a[r * n + i], n);
    }
  }
}

// Shell sort, with ties in their first order.
template <class T> static void argsort(const T* x, i64* order, long n) {
  for (long i = 0; i < n; i++) order[i] = i;
  for (long gap = n / 3 + 1;; gap = gap / 3 + 1) {
    for (long i = gap; i < n; i++) {
      i64 moved = order[i];
      long j = i;
      for (; j >= gap; j -= gap) {
        i64 other = order[j - gap];
        if (!before(x[moved], x[other]) && (before(x[other], x[moved]) || other < moved)) break;
        order[j] = other;
      }
      order[j] = moved;
    }
    if (gap == 1) return;
  }
}

// Copies up to SIZE rows of a matrix into the columns of another. The first row fills up the rest.
template <class T, long WIDTH, long SIZE>
static void take_rows(const T* from, T* to, const i64* rows, i64 count) {
  const long TILE = 8;
  for (long first = 0; first < SIZE; first += TILE) {
    const T* row[TILE];
    for (long i = 0; i < TILE; i++) row[i] = from + rows[first + i < count ? first + i : 0] * WIDTH;
    for (long i = first + TILE; i < first + 2 * TILE && i < count; i++)
      for (long j = 0; j < WIDTH; j += 64 / sizeof(T)) __builtin_prefetch(from + rows[i] * WIDTH + j);
    for (long j = 0; j < WIDTH; j++)
      UNROLLED for (long i = 0; i < TILE; i++) to[j * SIZE + first + i] = row[i][j];
  }
}
