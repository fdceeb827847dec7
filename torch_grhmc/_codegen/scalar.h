// Scalar helpers of the generated step. No standard header is included: they are slow to parse.

typedef long long i64;

// Integer sums and products wrap, as torch's do; the random generator relies on it.
template <class T> static inline T plus(T a, T b) { return a + b; }
template <class T> static inline T times(T a, T b) { return a * b; }
static inline i64 plus(i64 a, i64 b) { return (unsigned long long)a + (unsigned long long)b; }
static inline i64 times(i64 a, i64 b) { return (unsigned long long)a * (unsigned long long)b; }
static inline bool invert(bool a) { return !a; }
static inline i64 invert(i64 a) { return ~a; }

template <class T> static inline T above(T a, T b) { return b > a ? b : a; }
template <class T> static inline T below(T a, T b) { return b < a ? b : a; }
// These two pass NaN on, as torch.maximum and torch.minimum do.
template <class T> static inline T larger(T a, T b) { return b != b ? b : above(a, b); }
template <class T> static inline T smaller(T a, T b) { return b != b ? b : below(a, b); }

// The build defines VECTOR_MATH where glibc has vector versions of these functions.
#ifdef VECTOR_MATH
#define VECTORISED __attribute__((simd("notinbranch"), const, nothrow))
#else
#define VECTORISED
#endif

#define UNARY(name, attributes)                                \
  extern "C" attributes double name(double) noexcept;          \
  extern "C" attributes float name##f(float) noexcept;         \
  static inline double m_##name(double x) { return name(x); }  \
  static inline double m_##name(i64 x) { return name(x); }     \
  static inline float m_##name(float x) { return name##f(x); }
#define BINARY(name, attributes)                                           \
  extern "C" attributes double name(double, double) noexcept;              \
  extern "C" attributes float name##f(float, float) noexcept;              \
  static inline double m_##name(double x, double y) { return name(x, y); } \
  static inline double m_##name(i64 x, i64 y) { return name(x, y); }       \
  static inline float m_##name(float x, float y) { return name##f(x, y); }

UNARY(exp, VECTORISED) UNARY(exp2, VECTORISED) UNARY(expm1, VECTORISED) UNARY(log, VECTORISED)
UNARY(log2, VECTORISED) UNARY(log10, VECTORISED) UNARY(log1p, VECTORISED) UNARY(sin, VECTORISED)
UNARY(cos, VECTORISED) UNARY(tanh, VECTORISED) UNARY(erf, VECTORISED) UNARY(erfc, VECTORISED)
UNARY(sqrt, ) UNARY(tan, ) UNARY(asin, ) UNARY(acos, ) UNARY(atan, ) UNARY(sinh, ) UNARY(cosh, )
UNARY(asinh, ) UNARY(acosh, ) UNARY(atanh, ) UNARY(floor, ) UNARY(ceil, ) UNARY(trunc, )
UNARY(rint, ) BINARY(pow, VECTORISED) BINARY(atan2, ) BINARY(hypot, ) BINARY(fmod, )

static const double PI = 3.141592653589793;

// lgamma itself writes a global, on which threads would contend.
extern "C" double lgamma_r(double, int*) noexcept;
static inline double m_lgamma(double x) {
  int sign;
  return lgamma_r(x, &sign);
}

static inline double m_digamma(double x) {
  double total = 0;
  if (x <= 0) {
    total = -PI / tan(PI * x);
    x = 1 - x;
  }
  for (; x < 12; x++) total -= 1 / x;
  double y = 1 / (x * x);
  double series = 1. / 12 - y * (1. / 120 - y * (1. / 252 - y * (1. / 240 - y / 132)));
  return total + log(x) - 0.5 / x - y * series;
}

static inline double m_erfcx(double x) {
  if (x < 25) return exp(x * x) * erfc(x);
  double y = 0.5 / (x * x);
  return (1 - y * (1 - 3 * y * (1 - 5 * y * (1 - 7 * y * (1 - 9 * y))))) / (x * sqrt(PI));
}

// Halley's method on erfc, from the leading term of the tail.
static inline double m_erfinv(double y) {
  double tail = 1 - (y < 0 ? -y : y), x = sqrt(-log(tail * (2 - tail))) * 0.9;
  for (int i = 0; i < 6 && tail > 0; i++) {
    double newton = (erfc(x) - tail) * sqrt(PI) / 2 * exp(x * x);
    x += newton / (1 - x * newton);
  }
  return y < 0 ? -x : x;
}

// Calls visit(i) for each set flag, skipping clear ones eight at a time.
template <class Visit> static inline void for_set(const flag* flags, long count, Visit visit) {
  for (long i = 0; i < count; i++) {
    for (; i % 8 == 0 && i + 8 < count; i += 8) {
      const flag* f = flags + i;
      if (f[0] | f[1] | f[2] | f[3] | f[4] | f[5] | f[6] | f[7]) break;
    }
    if (flags[i]) visit(i);
  }
}
