// The XLA entry point: checks the shapes, then picks the recursion for this CPU and this model.
#include <initializer_list>
#include <numeric>

#include "_countdown.h"
#include "_recursion.h"
#include "_renewal.h"
#include "xla/ffi/api/ffi.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace skhsmm {
namespace {

namespace ffi = xla::ffi;

// A mass takes some hundred rows to underflow, so shorter states have few empty ages to skip.
constexpr int32_t kLongState = 512;

// Per state, on average. Convolutions pay only in long loops, and so do `Recursion`'s wide packs.
constexpr int64_t kPacksForRenewal = 32, kAgesForEightLanes = 32;

constexpr int64_t kFewestKnots = 5;  // of a blend

int64_t mean_ages(const Problem& p) {
  return std::accumulate(p.thresholds, p.thresholds + p.states, int64_t{0}) / p.states;
}

int32_t longest(const Problem& p) {
  return *std::max_element(p.thresholds, p.thresholds + p.states);
}

// Whether the chain is the same at every row, and nothing is asked about the ages of its visits.
bool is_steady(const Problem& p) {
  return !p.knots && !p.shifts && !p.varying_transitions && !p.log_last && !p.n_paths;
}

// The countdown first spends a row on each age of the start law.
bool counts_down(const Problem& p) { return is_steady(p) && 1 < longest(p) && longest(p) < p.rows; }

struct AnyCpu {
  template <class Variant>
  static bool run(const Problem& p) {
    return Variant(p).run();
  }
};

// On the problems that each variant serves, the JAX back end takes this many times as long:
// `Countdown` 3, `Renewal` 4, and `Recursion` 5 as a filter, 2 with shifts, 10 when it skips empty
// ages, 55 with a blend, and 2.4 to 2.9 when it is unrolled for a plain HMM of 2 to 4 states.
template <class Cpu, class Lanes>
bool solve(const Problem& p) {
  if (p.knots && p.shifts) return Cpu::template run<Recursion<Lanes, true, 0, false, true>>(p);
  if (p.knots) return Cpu::template run<Recursion<Lanes, false, 0, false, true>>(p);
  if (p.shifts) return Cpu::template run<Recursion<Lanes, true>>(p);
  if constexpr (Lanes::kCount > 1) {
    const bool renews = is_steady(p) && mean_ages(p) >= kPacksForRenewal * Lanes::kCount;
    if (renews && Cpu::template run<Renewal<Lanes>>(p)) return true;
    if (counts_down(p) && Cpu::template run<Countdown<Lanes>>(p)) return true;
    if (longest(p) >= kLongState) return Cpu::template run<Recursion<Lanes, false, 0, true>>(p);
  }
  return Cpu::template run<Recursion<Lanes, false>>(p);
}

template <class Cpu, class Lanes>
bool solve_scaled(const Problem& p) {
  using One = OneLane<double>;
  const bool is_plain = !p.shifts && !p.knots && longest(p) == 1;
  if (is_plain && p.states == 2) return Cpu::template run<Recursion<One, false, 2>>(p);
  if (is_plain && p.states == 3) return Cpu::template run<Recursion<One, false, 3>>(p);
  if (is_plain && p.states == 4) return Cpu::template run<Recursion<One, false, 4>>(p);
  return solve<Cpu, Lanes>(p);
}

#if defined(__x86_64__)
// Each variant gets a function of its own, since they would compete for registers in a shared one.
struct Avx512 {
  template <class Variant>
  __attribute__((target("avx512f,avx512vl,avx512dq,fma"), flatten)) static bool run(
      const Problem& p) {
    return Variant(p).run();
  }
};
struct Avx2 {
  template <class Variant>
  __attribute__((target("avx2,fma"), flatten)) static bool run(const Problem& p) {
    return Variant(p).run();
  }
};

// Masses decay through the denormal range all the time, which is very slow on many CPUs.
struct FlushDenormals {
  const unsigned saved = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved); }
};
#endif

bool solve_on_this_cpu(const Problem& p, [[maybe_unused]] int64_t max_lanes) {
#if defined(__x86_64__)
  const FlushDenormals guard;
  const bool is_wide = counts_down(p) || mean_ages(p) >= kAgesForEightLanes;
  if (max_lanes >= 8 && is_wide && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512dq"))
    return solve<Avx512, EightLanes>(p);
  if (max_lanes >= 4 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return solve_scaled<Avx2, FourLanes>(p);
#endif
  return solve_scaled<AnyCpu, TwoLanes>(p);
}

using Matrix = ffi::BufferR2<ffi::F64>;
using Stack = ffi::BufferR3<ffi::F64>;

template <class Buffer>
bool has_shape(const Buffer& buffer, std::initializer_list<int64_t> shape) {
  return std::equal(shape.begin(), shape.end(), buffer.dimensions().begin());
}

// An optional array is left out by giving it no elements.
double* optional(const Matrix& buffer) {
  return buffer.element_count() ? buffer.typed_data() : nullptr;
}

ffi::Error sweep(Matrix log_emissions, Matrix logits, Matrix shifts, Stack log_transitions,
                 Matrix log_initial, Stack tables, Matrix positions,
                 ffi::BufferR1<ffi::S32> thresholds, ffi::BufferR1<ffi::PRED> starts,
                 ffi::BufferR0<ffi::S32> n_rows, Matrix uniforms, bool linear,
                 bool time_first, int64_t max_lanes, ffi::ResultBufferR0<ffi::F64> value,
                 ffi::Result<Matrix> smoothed, ffi::Result<Matrix> d_logits,
                 ffi::Result<Matrix> d_shifts, ffi::Result<Stack> d_transitions,
                 ffi::Result<Matrix> d_initial, ffi::Result<Stack> d_tables,
                 ffi::Result<Matrix> d_positions, ffi::Result<Matrix> log_predicted,
                 ffi::Result<Matrix> held_out, ffi::Result<Matrix> log_last,
                 ffi::ResultBufferR2<ffi::S8> paths) {
  const int64_t K = log_emissions.dimensions()[time_first];
  const int64_t T = log_emissions.dimensions()[!time_first];
  const int64_t W = logits.dimensions()[1], R = log_transitions.dimensions()[0];
  const int64_t G = tables.dimensions()[1], N = uniforms.dimensions()[1];
  const int64_t rows = *n_rows.typed_data();
  const auto fits = [K](const Matrix& buffer, int64_t columns, bool wanted = true) {
    return has_shape(buffer, {K, wanted ? columns : 0});
  };
  const bool shifted = optional(shifts), filtered = optional(*log_last);
  if (!(K > 0 && K < 32768 && (R == 1 || R == T) && has_shape(thresholds, {K}) &&
        has_shape(starts, {T}) && has_shape(log_transitions, {R, K, K}) &&
        has_shape(*d_transitions, {R, K, K}) && fits(logits, W) &&
        (time_first ? has_shape(*smoothed, {T, K}) : fits(*smoothed, T)) &&
        fits(*d_logits, W) && fits(log_initial, W) && fits(*d_initial, W) &&
        fits(shifts, T, shifted) && fits(*d_shifts, T, shifted) &&
        fits(*log_predicted, T, filtered) && fits(*held_out, T, filtered) &&
        fits(*log_last, W, filtered) && (G == 0 || G >= kFewestKnots) &&
        has_shape(tables, {K, G, W}) && has_shape(*d_tables, {K, G, W}) &&
        fits(positions, T, G) && fits(*d_positions, T, G) && (N == 0 || K <= INT8_MAX) &&
        has_shape(uniforms, {T, N}) && has_shape(*paths, {T, N})))
    return ffi::Error::InvalidArgument("skhsmm: the shapes of the arrays do not match");
  const int32_t* a = thresholds.typed_data();
  if (rows < 0 || rows > T || std::any_of(a, a + K, [W](int32_t x) { return x < 1 || x > W; }))
    return ffi::Error::InvalidArgument("skhsmm: a threshold or the row count is out of range");

  const Problem problem{K, W, T, rows, log_emissions.typed_data(), logits.typed_data(),
                        optional(shifts), log_transitions.typed_data(), log_initial.typed_data(),
                        a, starts.typed_data(), R != 1, linear, time_first ? 1 : T,
                        time_first ? K : 1, value->typed_data(), smoothed->typed_data(),
                        d_logits->typed_data(),
                        d_transitions->typed_data(), d_initial->typed_data(),
                        optional(*d_shifts), optional(*log_predicted), optional(*held_out),
                        optional(*log_last), G, tables.typed_data(), positions.typed_data(),
                        d_tables->typed_data(), d_positions->typed_data(), N,
                        uniforms.typed_data(), paths->typed_data()};
  const auto clear = [](auto&... results) {
    (std::fill_n(results->typed_data(), results->element_count(), 0.), ...);
  };
  const auto clear_results = [&] {
    clear(value, smoothed, d_logits, d_shifts, d_transitions, d_initial, d_tables, d_positions,
          log_predicted, held_out, log_last, paths);
  };
  try {
    clear_results();
    if (max_lanes > 0 && solve_on_this_cpu(problem, max_lanes)) return ffi::Error::Success();
    clear_results();
    solve<AnyCpu, OneLane<Wide>>(problem);
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "skhsmm: out of memory");
  }
  return ffi::Error::Success();
}

XLA_FFI_DEFINE_HANDLER(kSweep, sweep,
                       ffi::Ffi::Bind()
                           .Arg<Matrix>()
                           .Arg<Matrix>()
                           .Arg<Matrix>()
                           .Arg<Stack>()
                           .Arg<Matrix>()
                           .Arg<Stack>()
                           .Arg<Matrix>()
                           .Arg<ffi::BufferR1<ffi::S32>>()
                           .Arg<ffi::BufferR1<ffi::PRED>>()
                           .Arg<ffi::BufferR0<ffi::S32>>()
                           .Arg<Matrix>()
                           .Attr<bool>("linear")
                           .Attr<bool>("time_first")
                           .Attr<int64_t>("max_lanes")
                           .Ret<ffi::BufferR0<ffi::F64>>()
                           .Ret<Matrix>()
                           .Ret<Matrix>()
                           .Ret<Matrix>()
                           .Ret<Stack>()
                           .Ret<Matrix>()
                           .Ret<Stack>()
                           .Ret<Matrix>()
                           .Ret<Matrix>()
                           .Ret<Matrix>()
                           .Ret<Matrix>()
                           .Ret<ffi::BufferR2<ffi::S8>>());

}  // namespace
}  // namespace skhsmm

// The checksum of the sources, by which _native.py tells a stale build.
extern "C" __attribute__((visibility("default"))) const uint32_t skhsmm_sources = SKHSMM_SOURCES;

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* skhsmm_sweep(
    XLA_FFI_CallFrame* frame) {
  return skhsmm::kSweep(frame);
}
