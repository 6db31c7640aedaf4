// The number types that the recursion runs on: packs of doubles, and a type without underflow.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

// The recursion is compiled for a CPU by being inlined into a function for that CPU. GCC's `flatten`
// inlines all the way down, but Clang's stops after one level, so there every function asks for it.
#if defined(__clang__)
#define SKHSMM_BEGIN_INLINE \
  _Pragma("clang attribute push(__attribute__((always_inline)), apply_to = function)")
#define SKHSMM_END_INLINE _Pragma("clang attribute pop")
#else
#define SKHSMM_BEGIN_INLINE
#define SKHSMM_END_INLINE
#endif

namespace skhsmm {
SKHSMM_BEGIN_INLINE

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// mantissa * 2^(256 * exponent). This is the log-space pass: it has the range of logarithms,
// but adds without calling exp, and it has a sign.
struct Wide {
  static constexpr double kLogUnit = 256 * 0.6931471805599453;
  double mantissa, exponent;

  Wide(double m = 0, double e = 0) : mantissa(m), exponent(e) {
    if (m == 0 || !std::isfinite(m)) return;
    while (std::abs(mantissa) < 0x1p-128) mantissa *= 0x1p256, exponent -= 1;
    while (std::abs(mantissa) > 0x1p128) mantissa *= 0x1p-256, exponent += 1;
  }
};

inline Wide operator+(Wide a, Wide b) {
  if (a.mantissa == 0) return b;
  if (b.mantissa == 0) return a;
  if (a.exponent < b.exponent) std::swap(a, b);
  const double gap = a.exponent - b.exponent;
  return {a.mantissa + b.mantissa * (gap == 0 ? 1 : gap == 1 ? 0x1p-256 : 0), a.exponent};
}
inline Wide operator-(Wide a, Wide b) { return b.mantissa = -b.mantissa, a + b; }
inline Wide operator*(Wide a, Wide b) { return {a.mantissa * b.mantissa, a.exponent + b.exponent}; }
inline Wide operator/(Wide a, Wide b) { return {a.mantissa / b.mantissa, a.exponent - b.exponent}; }
inline Wide& operator+=(Wide& a, Wide b) { return a = a + b; }

inline double to_double(double x) { return x; }
inline double to_double(Wide x) {
  return std::ldexp(x.mantissa, 256 * static_cast<int>(std::fmin(std::fmax(x.exponent, -8), 8)));
}
inline double to_log(double x) { return std::log(x); }
inline double to_log(Wide x) { return std::log(x.mantissa) + x.exponent * Wide::kLogUnit; }

template <class Scalar>
Scalar from_log(double x);

template <>
inline Wide from_log<Wide>(double x) {
  if (!std::isfinite(x)) return std::exp(x);
  const double exponent = std::round(x / Wide::kLogUnit);
  return {std::exp(std::remainder(x, Wide::kLogUnit)), exponent};
}

// exp(x) for x <= 0, without branches so that loops over it vectorise. Where exp would underflow
// it gives 1e-300, which keeps a lost path visible to the range check (see Recursion::run).
template <>
inline double from_log<double>(double x) {
  const double bounded = x < -690 ? -690 : x;
  const double shifted = bounded * 1.4426950408889634 + 0x1.8p52;  // rounds to an integer
  const double n = shifted - 0x1.8p52;
  const double r = (bounded - n * 6.93147180369123816490e-01) - n * 1.90821492927058770002e-10;
  double series = 1. / 6227020800;
#pragma GCC unroll 13
  for (double factorial : {479001600., 39916800., 3628800., 362880., 40320., 5040., 720., 120.,
                           24., 6., 2., 1., 1.})
    series = series * r + 1 / factorial;
  uint64_t bits;
  std::memcpy(&bits, &shifted, sizeof bits);
  bits = (bits + 1023) << 52;
  double power;
  std::memcpy(&power, &bits, sizeof power);
  return x == -kInfinity ? 0 : series * power;
}

// A lane type holds consecutive sub-states. `older` ages them by one step, taking the youngest
// from the pack before; `younger` is its transpose.
template <class Number>
struct OneLane {
  using Scalar = Number;
  using Pack = Number;
  static constexpr int kCount = 1;
  static Scalar sum(const Pack& a) { return a; }
  static Pack older(const Pack& before, const Pack&) { return before; }
  static Pack younger(const Pack&, const Pack& after) { return after; }
};

#if defined(__clang__) || __GNUC__ >= 12
#define SKHSMM_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SKHSMM_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < b){__VA_ARGS__})
#endif

struct TwoLanes {
  using Scalar = double;
  typedef double Pack __attribute__((vector_size(16)));
  static constexpr int kCount = 2;
  static double sum(const Pack& a) { return a[0] + a[1]; }
  static Pack older(const Pack& a, const Pack& b) { return SKHSMM_SHUFFLE(a, b, 1, 2); }
  static Pack younger(const Pack& a, const Pack& b) { return SKHSMM_SHUFFLE(a, b, 1, 2); }
};

struct FourLanes {
  using Scalar = double;
  typedef double Pack __attribute__((vector_size(32)));
  static constexpr int kCount = 4;
  static double sum(const Pack& a) {
    const Pack half = a + SKHSMM_SHUFFLE(a, a, 2, 3, 0, 1);
    return half[0] + half[1];
  }
  static Pack older(const Pack& a, const Pack& b) { return SKHSMM_SHUFFLE(a, b, 3, 4, 5, 6); }
  static Pack younger(const Pack& a, const Pack& b) { return SKHSMM_SHUFFLE(a, b, 1, 2, 3, 4); }
};

struct EightLanes {
  using Scalar = double;
  typedef double Pack __attribute__((vector_size(64)));
  static constexpr int kCount = 8;
  static double sum(const Pack& a) {
    const Pack half = a + SKHSMM_SHUFFLE(a, a, 4, 5, 6, 7, 0, 1, 2, 3);
    const Pack quarter = half + SKHSMM_SHUFFLE(half, half, 2, 3, 0, 1, 6, 7, 4, 5);
    return quarter[0] + quarter[1];
  }
  static Pack older(const Pack& a, const Pack& b) {
    return SKHSMM_SHUFFLE(a, b, 7, 8, 9, 10, 11, 12, 13, 14);
  }
  static Pack younger(const Pack& a, const Pack& b) {
    return SKHSMM_SHUFFLE(a, b, 1, 2, 3, 4, 5, 6, 7, 8);
  }
};

SKHSMM_END_INLINE
}  // namespace skhsmm
