// Scalar helpers of the generated step. No standard header is included: they are slow to parse.

typedef long long i64;

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

static inline i64 shifted(i64 a, i64 by) { return a >> (by < 0 || by > 63 ? 63 : by); }
static inline bool invert(bool a) { return !a; }
static inline i64 invert(i64 a) { return ~a; }

// These two pass NaN on, as torch.maximum and torch.minimum do.
template <class T> static inline T larger(T a, T b) { return b > a || b != b ? b : a; }
template <class T> static inline T smaller(T a, T b) { return b < a || b != b ? b : a; }
// The order of torch.sort, in which NaN comes last.
template <class T> static inline bool before(T a, T b) { return a < b || (a == a && b != b); }

// A flat index, counted from the end if it is negative. One that a NaN has sent out of range belongs
// to a step that will be rejected, and must only not leave the array.
static inline i64 within(i64 at, i64 size) {
  at += at < 0 ? size : 0;
  return at < 0 || at >= size ? 0 : at;
}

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
  static inline float m_##name(float x, float y) { return name##f(x, y); }

UNARY(exp, VECTORISED) UNARY(exp2, VECTORISED) UNARY(expm1, VECTORISED) UNARY(log, VECTORISED)
UNARY(log2, VECTORISED) UNARY(log10, VECTORISED) UNARY(log1p, VECTORISED) UNARY(sin, VECTORISED)
UNARY(cos, VECTORISED) UNARY(tanh, VECTORISED) UNARY(erf, VECTORISED) UNARY(erfc, VECTORISED)
UNARY(sqrt, ) UNARY(tan, ) UNARY(asin, ) UNARY(acos, ) UNARY(atan, ) UNARY(sinh, ) UNARY(cosh, )
UNARY(asinh, VECTORISED) UNARY(acosh, ) UNARY(atanh, ) UNARY(floor, ) UNARY(ceil, ) UNARY(trunc, )
UNARY(rint, ) BINARY(pow, VECTORISED) BINARY(atan2, ) BINARY(hypot, ) BINARY(fmod, )

static const double PI = 3.141592653589793;

// Division as Python has it. torch raises on a zero integer divisor; here it must only not trap.
static inline i64 m_fmod(i64 a, i64 b) { return b == 0 || b == -1 ? 0 : a % b; }

template <class T> static inline T m_remainder(T a, T b) {
  T rest = m_fmod(a, b);
  return rest != 0 && (b < 0) != (rest < 0) ? rest + b : rest;
}

static inline i64 m_floor_divide(i64 a, i64 b) {
  if (b == 0 || b == -1) return a * b;
  return a / b - (a % b != 0 && (a < 0) != (b < 0));
}

template <class T> static inline T m_floor_divide(T a, T b) {
  if (b == 0) return a / b;
  T rest = m_fmod(a, b);
  return m_rint((a - rest) / b) - (rest != 0 && (b < 0) != (rest < 0));
}

static inline i64 m_pow(i64 base, i64 power) {
  if (power < 0) return base == 1 || base == -1 ? (power % 2 ? base : 1) : 0;
  i64 result = 1;
  for (; power; power /= 2, base *= base)
    if (power % 2) result *= base;
  return result;
}

#ifdef __linux__
// lgamma itself writes a global, on which threads would contend.
extern "C" double lgamma_r(double, int*) noexcept;
static inline double m_lgamma(double x) {
  int sign;
  return lgamma_r(x, &sign);
}
#else
extern "C" double lgamma(double) noexcept;
static inline double m_lgamma(double x) { return lgamma(x); }
#endif

static inline double m_digamma(double x) {
  double total = 0;
  if (x == 0) return -1 / x;
  if (x < 0) {
    if (x == floor(x)) return __builtin_nan("");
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

// The x at which erfc(x) is `tail`, from 0 to 1. Newton's method on the logarithm converges from
// any start, and keeps its precision where erfc itself would underflow.
static inline double tail_point(double tail) {
  double goal = log(tail), x = 0.9 * sqrt(-goal - log(2 - tail));
  for (int i = 0; i < 7 && tail > 0; i++) {
    double scaled = m_erfcx(x);
    x += (log(scaled) - x * x - goal) * scaled * sqrt(PI) / 2;
  }
  return x;
}

static inline double m_erfinv(double y) {
  double size = y < 0 ? -y : y, x = size < 0.5 ? 0.9 * size : tail_point(1 - size);
  // Near zero, 1 - size would round the answer away.
  for (int i = 0; i < 5 && size < 0.5; i++) x -= (erf(x) - size) * sqrt(PI) / 2 * exp(x * x);
  return y < 0 ? -x : x;
}

static inline double m_ndtri(double p) {
  return sqrt(2.0) * (p < 0.25 ? -tail_point(2 * p) : m_erfinv(2 * p - 1));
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
