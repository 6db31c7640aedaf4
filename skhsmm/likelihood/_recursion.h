// The forward and backward recursions on the expanded chain. _reference.py states the same
// algorithm in JAX, and _chain.py documents the arrays.
#pragma once

#include <memory>
#include <new>
#include <type_traits>

#include "_numbers.h"

namespace skhsmm {

struct Problem {
  int64_t states, width, capacity, rows;  // K, W, T with its padding, and T without
  const double *log_emissions, *logits, *shifts, *log_transitions, *log_initial;
  const int32_t* thresholds;
  const bool* starts;
  bool varying_transitions, linear;
  // Results start as zeros. From `d_shifts` on, they are null when they are not wanted.
  double *value, *smoothed, *d_logits, *d_transitions, *d_initial, *d_shifts;
  double *exposure, *log_predicted, *held_out, *log_last;
};

// Uninitialised memory, aligned for any pack.
class Arena {
 public:
  template <class T>
  T* take(int64_t count) {
    blocks_[used_].reset(new char[count * sizeof(T) + 64]);
    return reinterpret_cast<T*>((reinterpret_cast<uintptr_t>(blocks_[used_++].get()) | 63) + 1);
  }
  template <class T>
  T* zeros(int64_t count) {
    return static_cast<T*>(std::memset(static_cast<void*>(take<T>(count)), 0, count * sizeof(T)));
  }

 private:
  std::unique_ptr<char[]> blocks_[32];
  int used_ = 0;
};

// kPlain > 0 compiles the plain HMM with that many states, whose loops all unroll.
template <class Lanes, bool kShifted, int kPlain = 0>
class Recursion {
  using Scalar = typename Lanes::Scalar;
  using Pack = typename Lanes::Pack;
  static constexpr int kLanes = Lanes::kCount;
  static constexpr bool kWide = std::is_same_v<Scalar, Wide>;
  static constexpr double kRescaleBelow = 1e-10, kSmallest = 1e-240, kLargest = 1e240;
  static constexpr double kProbe = kWide ? 0 : 1e-30;

 public:
  explicit Recursion(const Problem& problem) : p_(problem) {
    first_ = arena_.zeros<int64_t>(states() + 1);
    for (int j = 0; j < states(); ++j)
      first_[j + 1] = first_[j] + (p_.thresholds[j] + kLanes - 1) / kLanes;
    block_ = std::max<int64_t>(std::sqrt(p_.rows), 1 + 2048 / (packs() * kLanes));
    for (Pack** table : {&leave_, &stay_, &initial_, &beta_, &d_hazard_, &d_initial_, &exposure_})
      *table = arena_.zeros<Pack>(packs());
    for (Pack** mask : {&ages_, &holds_, &entry_}) *mask = arena_.zeros<Pack>(states());
    checkpoints_ = arena_.take<Pack>((p_.rows / block_ + 1) * packs());
    window_ = arena_.take<Pack>((block_ + 1) * packs());
    scales_ = arena_.take<Scalar>(p_.rows);
    for (Scalar** table : {&emissions_, &exits_}) *table = arena_.take<Scalar>(states() * block_);
    peaks_ = arena_.take<double>(block_);
    for (Scalar** table : {&transitions_, &d_transitions_})
      *table = arena_.zeros<Scalar>(states() * states());
    by_state_ = arena_.zeros<Scalar>(2 * states());
    load_tables();
  }

  // False when doubles had too little range for the answer to be trusted.
  //
  // Underflow changes a forward mass by at most 1e-300, and so the likelihood by at most that
  // times the backward variable of the same sub-state. The backward pass adds kProbe at each step,
  // which makes it an upper bound that does not underflow itself. If it stays below kLargest,
  // nothing that was lost could have mattered.
  bool run() {
    const int64_t blocks = (p_.rows + block_ - 1) / block_;
    std::copy_n(initial_, packs(), checkpoints_);
    for (int64_t b = 0; b < blocks; ++b)
      if (!forward<false>(b)) return kWide;
    // The forward masses are rebuilt a block at a time, so memory is sqrt(T) * A.
    for (int64_t b = blocks - 1; b >= 0; --b) {
      forward<true>(b);
      if (!backward(b)) return false;
    }
    store_gradients();
    return true;
  }

 private:
  int states() const { return kPlain ? kPlain : p_.states; }
  int64_t first(int j) const { return kPlain ? j : first_[j]; }
  int64_t packs() const { return first(states()); }
  bool ends(int64_t t) const { return t + 1 == p_.rows || p_.starts[t + 1]; }
  Scalar* cells(Pack* table, int j) const { return reinterpret_cast<Scalar*>(table + first(j)); }

  // A probability and its complement, each accurate when it is tiny.
  struct Odds {
    Scalar yes, no;
  };
  static Odds from_logit(double x) {
    const Scalar small = from_log<Scalar>(-std::abs(x)), large = Scalar(1) / (Scalar(1) + small);
    return {x > 0 ? large : small * large, x > 0 ? small * large : large};
  }

  // The hazards of one pack at one row, and their derivative by the unshifted ones.
  struct Hazards {
    Pack leave, stay, slope;
  };
  Odds shift(int j, int64_t t) const {
    return kShifted ? from_logit(p_.shifts[j * p_.capacity + t]) : Odds{};
  }
  static Hazards shifted(const Pack& leave, const Pack& stay, const Odds& by) {
    if constexpr (!kShifted) return {leave, stay, Pack{} + Scalar(1)};
    const Pack inverse = Scalar(1) / (leave * by.yes + stay * by.no);
    const Pack yes = inverse * by.yes, no = inverse * by.no;
    return {leave * yes, stay * no, yes * no};
  }

  void load_tables() {
    for (int j = 0; j < states(); ++j) {
      const int64_t a = p_.thresholds[j], tail = (a - 1) % kLanes;
      Scalar *leave = cells(leave_, j), *stay = cells(stay_, j), *initial = cells(initial_, j);
      const double *logits = p_.logits + j * p_.width, *logs = p_.log_initial + j * p_.width;
      std::fill(stay, cells(stay_, j + 1), Scalar(1));
      for (int64_t r = 0; r < a; ++r) {
        const Odds odds = from_logit(logits[r]);
        leave[r] = odds.yes, stay[r] = odds.no;
      }
      for (int64_t r = 0; r < a; ++r) initial[r] = from_log<Scalar>(logs[r]);
      // In a state's last pack, the lanes before the tail age and the tail holds its mass.
      std::fill_n(reinterpret_cast<Scalar*>(ages_ + j), tail, Scalar(1));
      reinterpret_cast<Scalar*>(holds_ + j)[tail] = 1;
      reinterpret_cast<Scalar*>(entry_ + j)[0] = 1;
    }
    if (p_.rows > 0) load_transitions(0);
  }

  void load_transitions(int64_t t) {
    const int n = states() * states();
    for (int i = 0; i < n; ++i) transitions_[i] = from_log<Scalar>(p_.log_transitions[t * n + i]);
  }

  // Densities relative to the largest of their row.
  void load_emissions(int64_t begin, int64_t count) {
    double* __restrict peaks = peaks_;
    std::fill_n(peaks, count, -std::numeric_limits<double>::max());
    for (int j = 0; j < states(); ++j) {
      const double* logs = p_.log_emissions + j * p_.capacity + begin;
      for (int64_t i = 0; i < count; ++i) peaks[i] = logs[i] > peaks[i] ? logs[i] : peaks[i];
    }
    for (int j = 0; j < states(); ++j) {
      const double* logs = p_.log_emissions + j * p_.capacity + begin;
      Scalar* __restrict out = emissions_ + j * block_;
      for (int64_t i = 0; i < count; ++i) out[i] = from_log<Scalar>(logs[i] - peaks[i]);
    }
  }

  // One block of rows. A mass is P(sub-state at t, rows before t), up to a scale. The first pass
  // finds the scales and keeps only a checkpoint; the replay keeps every row in the window.
  template <bool kReplay>
  bool forward(int64_t b) {
    const int64_t begin = b * block_, count = std::min(block_, p_.rows - begin), n = packs();
    load_emissions(begin, count);
    std::copy_n(checkpoints_ + b * n, n, window_);
    Scalar scale = scale_;
    double value = 0;
    for (int64_t i = 0, t = begin; i < count; ++i, ++t) {
      Pack* mass = window_ + (kReplay ? i * n : 0);
      Pack* next = mass + (kReplay ? n : 0);
      if constexpr (kReplay) scale = scales_[t];
      if (!kReplay && p_.log_predicted) store_filter(t, mass, emissions_ + i);
      Scalar unrolled[kPlain + 1];
      Scalar* exits = kPlain ? unrolled : by_state_;
      Pack all{};
#pragma GCC unroll 4
      for (int j = 0; j < states(); ++j) {
        const Scalar density = emissions_[j * block_ + i] * scale;
        if constexpr (kReplay) emissions_[j * block_ + i] = density;
        const Odds by = shift(j, t);
        const Pack *leave = leave_, *stay = stay_;
        const int64_t last = first(j + 1) - 1;
        Pack present{}, leaving{}, before{};
        const auto survivors = [&](int64_t v) {
          const Hazards h = shifted(leave[v], stay[v], by);
          const Pack joint = mass[v] * density;
          if constexpr (!kReplay) present += joint;
          leaving += joint * h.leave;
          return joint * h.stay;
        };
        for (int64_t v = first(j); v < last; ++v) {
          const Pack staying = survivors(v);
          next[v] = Lanes::older(before, staying);
          before = staying;
        }
        const Pack staying = survivors(last);
        next[last] =
            kPlain ? staying : Lanes::older(before, staying * ages_[j]) + staying * holds_[j];
        exits[j] = Lanes::sum(leaving);
        if constexpr (kReplay) exits_[j * block_ + i] = exits[j];
        all += present;
      }
      if (p_.varying_transitions) load_transitions(t);
#pragma GCC unroll 4
      for (int k = 0; k < states(); ++k) {
        Scalar entering = exits[0] * transitions_[k];
        for (int j = 1; j < states(); ++j) entering += exits[j] * transitions_[j * states() + k];
        next[first(k)] += kPlain ? Pack{} + entering : entry_[k] * entering;
      }
      if (ends(t)) std::copy_n(initial_, n, next);
      if constexpr (!kReplay) {
        scales_[t] = scale, scale = 1, value += peaks_[i];
        // Rescaling only now and then keeps the division and the logarithm off the hot path.
        const Scalar total = Lanes::sum(all);
        if (ends(t) || !(to_double(total) > kRescaleBelow)) {
          value += to_log(total);
          if (kWide ? !std::isfinite(value) : !(to_double(total) > kSmallest))
            return *p_.value = value, false;
          if (ends(t))
            scales_[t] = scales_[t] / total;  // so that the backward variable ends at 1
          else
            scale = Scalar(1) / total;
        }
      }
    }
    if constexpr (!kReplay) {
      *p_.value += value, scale_ = scale;
      if (begin + count < p_.rows) std::copy_n(window_, n, checkpoints_ + (b + 1) * n);
    }
    return true;
  }

  // One block of rows, last row first. beta is the derivative of the log-likelihood by the mass.
  bool backward(int64_t b) {
    const int64_t begin = b * block_, count = std::min(block_, p_.rows - begin);
    Pack *__restrict beta = beta_, *__restrict d_hazard = d_hazard_;
    Pack reach{};
    for (int64_t i = count - 1, t = begin + i; i >= 0; --i, --t) {
      const Pack* mass = window_ + i * packs();
      Scalar unrolled[2 * kPlain + 1];
      Scalar *after_exit = kPlain ? unrolled : by_state_, *weights = after_exit + states();
      const bool end = ends(t);
      if (end) {
        std::fill_n(beta, packs(), Pack{} + Scalar(1));
        std::fill_n(after_exit, states(), Scalar(1));
      } else {
        backward_transitions(t, exits_ + i, after_exit);
      }
#pragma GCC unroll 4
      for (int j = 0; j < states(); ++j) {
        const Scalar density = emissions_[j * block_ + i], exit = after_exit[j];
        const Odds by = shift(j, t);
        const Pack *leave = leave_, *stay = stay_;
        const int64_t last = first(j + 1) - 1;
        Pack weight{}, futures{}, d_shift{};
        const auto step = [&](int64_t v, const Pack& after_stay) {
          const Hazards h = shifted(leave[v], stay[v], by);
          const Pack future = h.leave * exit + h.stay * after_stay;
          const Pack change = mass[v] * (exit - after_stay) * h.slope;
          d_hazard[v] += change * density;
          if constexpr (kShifted) d_shift += change * leave[v] * stay[v];
          weight += mass[v] * future;
          futures += future;
          beta[v] = future * density + Scalar(kProbe);
        };
        for (int64_t v = first(j); v < last; ++v) step(v, Lanes::younger(beta[v], beta[v + 1]));
        step(last, kPlain ? beta[last]
                          : Lanes::younger(beta[last], Pack{}) * ages_[j] + beta[last] * holds_[j]);
        reach += futures * (density + Scalar(1));
        weights[j] = Lanes::sum(weight);
        p_.smoothed[j * p_.capacity + t] = to_double(weights[j] * density);
        if constexpr (kShifted)
          p_.d_shifts[j * p_.capacity + t] = to_double(Lanes::sum(d_shift) * density);
      }
      if (p_.exposure && !end)
        for (int64_t v = 0; v < packs(); ++v) exposure_[v] += mass[v] * beta[v];
      if (p_.held_out) store_shares(p_.held_out + t, weights, [](Scalar x) { return to_double(x); });
      if (t == 0 || p_.starts[t])
        for (int64_t v = 0; v < packs(); ++v) d_initial_[v] += beta[v];
    }
    return kWide || to_double(Lanes::sum(reach)) < kLargest;
  }

  void backward_transitions(int64_t t, const Scalar* exits, Scalar* after_exit) {
    if (p_.varying_transitions) load_transitions(t);
    Scalar* __restrict d_transitions = d_transitions_;
#pragma GCC unroll 4
    for (int j = 0; j < states(); ++j) {
      const Scalar exit = exits[j * block_];
      Scalar total = 0;
#pragma GCC unroll 4
      for (int k = 0; k < states(); ++k) {
        const Scalar entered = *cells(beta_, k);
        total += transitions_[j * states() + k] * entered;
        d_transitions[j * states() + k] += exit * entered;
      }
      after_exit[j] = total;
    }
    if (p_.varying_transitions) store_transitions(t);
  }

  // The derivative by a probability becomes that by its logarithm or logit, unless `linear`.
  double derivative(Scalar by_probability, Scalar slope) const {
    return to_double(p_.linear ? by_probability : by_probability * slope);
  }

  void store_transitions(int64_t t) {
    const int n = states() * states();
    for (int i = 0; i < n; ++i) {
      p_.d_transitions[t * n + i] = derivative(d_transitions_[i], transitions_[i]);
      d_transitions_[i] = 0;
    }
  }

  void store_gradients() {
    if (!p_.varying_transitions) store_transitions(0);
    for (int j = 0; j < states(); ++j)
      for (int64_t r = 0, i = j * p_.width; r < p_.thresholds[j]; ++r, ++i) {
        const Scalar variance = cells(leave_, j)[r] * cells(stay_, j)[r];
        p_.d_logits[i] = derivative(cells(d_hazard_, j)[r], variance);
        p_.d_initial[i] = derivative(cells(d_initial_, j)[r], cells(initial_, j)[r]);
        if (p_.exposure) p_.exposure[i] = to_double(cells(exposure_, j)[r]);
      }
  }

  // One row of a (K, T) result: each state's share of the weights.
  template <class Convert>
  void store_shares(double* out, const Scalar* weights, Convert convert) const {
    Scalar total = 0;
    for (int j = 0; j < states(); ++j) total += weights[j];
    for (int j = 0; j < states(); ++j) out[j * p_.capacity] = convert(weights[j] / total);
  }

  void store_filter(int64_t t, Pack* mass, const Scalar* densities) {
    Scalar total = 0;
    for (int j = 0; j < states(); ++j) {
      Pack present{};
      for (int64_t v = first(j); v < first(j + 1); ++v) present += mass[v];
      by_state_[j] = Lanes::sum(present);
      total += by_state_[j] * densities[j * block_];
    }
    store_shares(p_.log_predicted + t, by_state_, [](Scalar x) { return to_log(x); });
    if (t + 1 < p_.rows) return;
    for (int j = 0; j < states(); ++j)
      for (int64_t r = 0; r < p_.width; ++r)
        p_.log_last[j * p_.width + r] =
            r < p_.thresholds[j] ? to_log(cells(mass, j)[r] * (densities[j * block_] / total))
                                 : -kInfinity;
  }

  const Problem p_;
  Arena arena_;
  int64_t* first_;  // each state's first pack
  int64_t block_;   // rows between checkpoints
  Pack *leave_, *stay_, *initial_, *ages_, *holds_, *entry_, *checkpoints_, *window_;
  Pack *beta_, *d_hazard_, *d_initial_, *exposure_;
  Scalar *scales_, *emissions_, *exits_, *transitions_, *d_transitions_, *by_state_;
  Scalar scale_ = 1;
  double* peaks_;
};

}  // namespace skhsmm
