// One call's arrays, which _chain.py documents, and what all recursions do with them.
#pragma once

#include <memory>
#include <new>
#include <utility>

#include "_numbers.h"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size)
#endif

namespace skhsmm {
SKHSMM_BEGIN_INLINE

constexpr int64_t kTile = 128;  // rows whose densities are worked out together, within the cache

// A probability and its complement, each accurate when it is tiny.
template <class Scalar>
struct Odds {
  Scalar yes, no;

  static Odds from_logit(double x) {
    const Scalar small = from_log<Scalar>(-std::abs(x)), large = Scalar(1) / (Scalar(1) + small);
    return {x > 0 ? large : small * large, x > 0 ? small * large : large};
  }
};

struct Problem {
  int64_t states, width, capacity, rows;  // K, W, T with its padding, and T without
  const double *log_emissions, *logits, *shifts, *log_transitions, *log_initial;
  const int32_t* thresholds;
  const bool* starts;
  bool varying_transitions, linear;
  int64_t state_stride, row_stride;  // of `log_emissions` and `smoothed`
  // Results start as zeros. From `d_shifts` on, they are null when they are not wanted.
  double *value, *smoothed, *d_logits, *d_transitions, *d_initial, *d_shifts;
  double *log_predicted, *held_out, *log_last;
  // A blend takes the place of `logits`, if it has any knots.
  int64_t knots = 0;
  const double *tables = nullptr, *positions = nullptr;
  double *d_tables = nullptr, *d_positions = nullptr;
  // Paths of states to draw. Both arrays have the shape (T, paths).
  int64_t n_paths = 0;
  const double* uniforms = nullptr;
  int8_t* paths = nullptr;

  bool begins(int64_t t) const { return t == 0 || starts[t]; }
  bool ends(int64_t t) const { return t + 1 == rows || starts[t + 1]; }
  int64_t place(int j, int64_t t) const { return j * state_stride + t * row_stride; }

  // From an entry of the chain, which is a logarithm unless `linear`.
  template <class Scalar>
  Scalar probability(double x) const {
    return !linear ? from_log<Scalar>(x) : x < 0 ? std::numeric_limits<double>::quiet_NaN() : x;
  }

  // The chances to leave and to stay, in state j at age r.
  template <class Scalar>
  Odds<Scalar> hazard(int j, int64_t r) const {
    const double x = logits[j * width + r];
    if (linear) return {probability<Scalar>(x), probability<Scalar>(1 - x)};
    return Odds<Scalar>::from_logit(x);
  }

  // The derivative by a probability becomes that by its logarithm or logit, unless `linear`.
  template <class Scalar>
  double derivative(Scalar by_probability, Scalar slope) const {
    return to_double(linear ? by_probability : by_probability * slope);
  }

  // The (count, K) densities from row `begin` on, relative to each row's peak. `tile` is scratch.
  template <class Scalar>
  void densities(int64_t begin, int64_t count, int K, double* __restrict peaks,
                 double* __restrict tile, Scalar* __restrict out) const {
    const int64_t stride = row_stride;
    for (int64_t done = 0; done < count; done += kTile, peaks += kTile, out += kTile * K) {
      const int64_t n = std::min(kTile, count - done);
      std::fill_n(peaks, n, -std::numeric_limits<double>::max());
      for (int j = 0; j < K; ++j) {
        const double* logs = log_emissions + place(j, begin + done);
        for (int64_t i = 0; i < n; ++i) peaks[i] = std::max(peaks[i], logs[i * stride]);
      }
      for (int j = 0; j < K; ++j) {
        const double* logs = log_emissions + place(j, begin + done);
        for (int64_t i = 0; i < n; ++i) tile[i * K + j] = logs[i * stride] - peaks[i];
      }
      for (int64_t i = 0; i < n * K; ++i) out[i] = from_log<Scalar>(tile[i]);
    }
  }
};

// Hands out aligned pieces of one allocation, which malloc then recycles from call to call
// without page faults. Until `reserve`, it only adds up their sizes.
class Arena {
 public:
  template <class T>
  void take(T*& piece, int64_t count, bool zeroed = false) {
    if (memory_) {
      piece = reinterpret_cast<T*>((reinterpret_cast<uintptr_t>(memory_.get()) | 63) + 1 + used_);
      if (zeroed) std::memset(static_cast<void*>(piece), 0, count * sizeof(T));
      ASAN_POISON_MEMORY_REGION(piece + count, 64 - count * sizeof(T) % 64);
    }
    used_ += (count * sizeof(T) | 63) + 1;
  }
  void reserve() { memory_.reset(new char[std::exchange(used_, 0) + 64]); }

 private:
  std::unique_ptr<char[]> memory_;
  size_t used_ = 0;
};

SKHSMM_END_INLINE
}  // namespace skhsmm
