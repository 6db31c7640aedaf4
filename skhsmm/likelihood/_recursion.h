// The forward and backward recursions on the expanded chain. _reference.py states the same
// algorithm in JAX.
#pragma once

#include <type_traits>
#include <vector>

#include "_blend.h"
#include "_paths.h"

namespace skhsmm {
SKHSMM_BEGIN_INLINE

// kPlain > 0 compiles the plain HMM with that many states, whose loops all unroll.
// kSkips passes over the ages whose mass has underflowed to 0, which changes no result.
// kBlended takes each row's hazards from a blend of tables.
template <class Lanes, bool kShifted, int kPlain = 0, bool kSkips = false, bool kBlended = false>
class Recursion {
  using Scalar = typename Lanes::Scalar;
  using Pack = typename Lanes::Pack;
  using Odds = skhsmm::Odds<Scalar>;
  using Blend = skhsmm::Blend<Lanes>;
  static constexpr int kLanes = Lanes::kCount;
  static constexpr bool kWide = std::is_same_v<Scalar, Wide>;
  static constexpr double kRescaleBelow = 1e-10, kSmallest = 1e-240, kLargest = 1e240;
  static constexpr int64_t kCachedBytes = 12 << 20;
  static constexpr double kProbe = kWide ? 0 : 1e-30;
  static_assert(!(kBlended && (kSkips || kPlain)));

 public:
  explicit Recursion(const Problem& problem) : p_(problem), paths_(p_, kLanes) {
    for (int j = 0; j < states(); ++j)
      first_.push_back(first_[j] + (p_.thresholds[j] + kLanes - 1) / kLanes);
    const int64_t row_bytes = (packs() + 2 * state_packs()) * sizeof(Pack);
    block_ = p_.rows * row_bytes <= kCachedBytes
                 ? p_.rows + 1
                 : std::max<int64_t>(std::sqrt(p_.rows), kCachedBytes / 64 / row_bytes);
    for (int j = 0; kBlended && j < states(); ++j) blends_.emplace_back(p_, j);
    lay_out();
    arena_.reserve();
    lay_out();
    load_tables();
    for (int64_t i = 0; kSkips && i <= block_; ++i) mark_full(i);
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
    // A long series is rebuilt from checkpoints a block at a time, so memory is sqrt(T) * A.
    for (int64_t b = blocks - 1; b >= 0; --b) {
      if (b < blocks - 1) forward<true>(b);
      if (!backward(b)) return false;
      if (p_.n_paths) draw_paths(b);
    }
    store_gradients();
    return true;
  }

 private:
  int states() const { return kPlain ? kPlain : p_.states; }
  int64_t first(int j) const { return kPlain ? j : first_[j]; }
  int64_t packs() const { return first(states()); }
  int state_packs() const { return (states() + kLanes - 1) / kLanes; }  // one lane per state
  static Scalar* lanes(Pack* packs) { return reinterpret_cast<Scalar*>(packs); }
  Scalar* densities(int64_t i) const { return emissions_ + i * states(); }  // of the block's row i
  Scalar* cells(Pack* table, int j) const { return lanes(table + first(j)); }

  // In the window's row i, all of state j's packs after this one are zeros.
  int64_t oldest(int64_t i, int j) const {
    return kSkips ? oldest_[i * states() + j] : first(j + 1) - 1;
  }
  void mark_full(int64_t i) {
    for (int j = 0; j < states(); ++j) oldest_[i * states() + j] = first(j + 1) - 1;
  }
  void set_masses(int64_t i, const Pack* masses) {
    std::copy_n(masses, packs(), window_ + i * packs());
    if (kSkips) mark_full(i);
  }
  static bool is_empty(Pack& pack) {
    return std::all_of(lanes(&pack), lanes(&pack + 1), [](Scalar x) { return to_double(x) == 0; });
  }

  // Find how far row i's masses reach a step later, and clear what an earlier block left beyond.
  void bound_next_row(int64_t i) {
    Pack *mass = window_ + i * packs(), *next = mass + packs();
    for (int j = 0; j < states(); ++j) {
      int64_t v = oldest(i, j);
      while (v > first(j) && is_empty(mass[v])) --v;
      const int64_t bound = std::min(v + 1, first(j + 1) - 1);
      for (v = oldest(i + 1, j); v > bound; --v) next[v] = Pack{};
      oldest_[(i + 1) * states() + j] = bound;
    }
  }

  // The hazards of one pack at one row, and their derivative by the unshifted ones.
  struct Hazards {
    Pack leave, stay, slope;
    Pack future(Scalar after_exit, const Pack& after_stay) const {
      return leave * after_exit + stay * after_stay;
    }
  };
  Odds shift(int j, int64_t t) const {
    return kShifted ? Odds::from_logit(p_.shifts[j * p_.capacity + t]) : Odds{};
  }
  typename Blend::Row blend(int j, int64_t t) const {
    return kBlended ? blends_[j].row(t) : typename Blend::Row{};
  }
  static Hazards shifted(const Pack& leave, const Pack& stay, const Odds& by) {
    if constexpr (!kShifted) return {leave, stay, Pack{} + Scalar(1)};
    const Pack inverse = Scalar(1) / (leave * by.yes + stay * by.no);
    const Pack yes = inverse * by.yes, no = inverse * by.no;
    return {leave * yes, stay * no, yes * no};
  }

  void lay_out() {
    for (Pack** table : {&leave_, &stay_, &initial_, &beta_, &d_hazard_, &d_initial_})
      arena_.take(*table, packs(), true);
    for (Pack** mask : {&ages_, &holds_, &entry_}) arena_.take(*mask, states(), true);
    for (Pack** matrix : {&from_, &into_, &d_into_})
      arena_.take(*matrix, states() * state_packs(), true);
    arena_.take(across_, state_packs());
    arena_.take(weights_, states());
    arena_.take(checkpoints_, (p_.rows / block_ + 1) * packs());
    arena_.take(scales_, p_.rows);
    arena_.take(window_, (block_ + 1) * packs());
    arena_.take(oldest_, kSkips ? (block_ + 1) * states() : 0);
    arena_.take(emissions_, block_ * states());
    arena_.take(exits_, block_ * state_packs());
    arena_.take(peaks_, block_);
    arena_.take(tile_, kTile * states());
    for (Blend& one : blends_) one.lay_out(arena_);
  }

  void load_tables() {
    for (int j = 0; j < states(); ++j) {
      const int64_t a = p_.thresholds[j], tail = (a - 1) % kLanes;
      Scalar *leave = cells(leave_, j), *stay = cells(stay_, j), *initial = cells(initial_, j);
      const double* logs = p_.log_initial + j * p_.width;
      std::fill(stay, cells(stay_, j + 1), Scalar(1));
      for (int64_t r = 0; r < a; ++r) {
        const Odds odds = p_.hazard<Scalar>(j, r);
        leave[r] = odds.yes, stay[r] = odds.no;
      }
      for (int64_t r = 0; r < a; ++r) initial[r] = p_.probability<Scalar>(logs[r]);
      // In a state's last pack, the lanes before the tail age and the tail holds its mass.
      std::fill_n(lanes(ages_ + j), tail, Scalar(1));
      lanes(holds_ + j)[tail] = 1;
      lanes(entry_ + j)[0] = 1;
    }
    for (Blend& one : blends_) one.load_tables();
    if (p_.rows > 0) load_transitions(0);
  }

  void load_transitions(int64_t t) {
    const double* logs = p_.log_transitions + t * states() * states();
    for (int j = 0; j < states(); ++j)
      for (int k = 0; k < states(); ++k)
        lanes(from_ + j * state_packs())[k] = lanes(into_ + k * state_packs())[j] =
            p_.probability<Scalar>(*logs++);
  }

  // One block of rows. A mass is P(sub-state at t, rows before t), up to a scale that the first
  // pass chooses and a replay reuses. The block's masses, exits and densities stay in the window.
  template <bool kReplay>
  bool forward(int64_t b) {
    const int64_t begin = b * block_, count = std::min(block_, p_.rows - begin), n = packs();
    p_.densities(begin, count, states(), peaks_, tile_, emissions_);
    set_masses(0, checkpoints_ + b * n);
    Scalar scale = scale_;
    double value = 0;
    for (int64_t i = 0, t = begin; i < count; ++i, ++t) {
      if (!kReplay && p_.log_predicted) store_filter(t, window_ + i * n, densities(i));
      if (p_.varying_transitions) load_transitions(t);
      if (kSkips) bound_next_row(i);
      const Scalar total = advance(t, i, kReplay ? scales_[t] : scale, window_ + i * n,
                                   window_ + (i + 1) * n, densities(i), exits_ + i * state_packs());
      if (p_.ends(t)) set_masses(i + 1, initial_);
      if constexpr (!kReplay) {
        scales_[t] = scale, scale = 1, value += peaks_[i];
        // Rescaling only now and then keeps the division and the logarithm off the hot path.
        if (p_.ends(t) || !(to_double(total) > kRescaleBelow)) {
          value += to_log(total);
          if (kWide ? !std::isfinite(value) : !(to_double(total) > kSmallest))
            return *p_.value = value, false;
          scale = Scalar(1) / total;
          if (p_.ends(t)) {  // scale this row instead, so that the backward variable ends at 1
            for (int j = 0; j < states(); ++j) densities(i)[j] = densities(i)[j] * scale;
            scales_[t] = scales_[t] * scale, scale = 1;
          }
        }
      }
    }
    if constexpr (!kReplay) {
      *p_.value += value, scale_ = scale;
      if (begin + count < p_.rows) std::copy_n(window_ + count * n, n, checkpoints_ + (b + 1) * n);
    }
    return true;
  }

  // Weigh the masses by row t, move them on a step, and return their total.
  Scalar advance(int64_t t, int64_t i, Scalar scale, const Pack* __restrict mass,
                 Pack* __restrict next, Scalar* __restrict densities, Pack* __restrict exits) {
    const Pack *leave = leave_, *stay = stay_;
    Pack total{};
    exits[state_packs() - 1] = Pack{};
    const int n_states = states();
#pragma GCC unroll 4
    for (int j = 0; j < n_states; ++j) {
      const Scalar density = densities[j] = densities[j] * scale;
      const Odds by = shift(j, t);
      const int64_t last = oldest(i + 1, j);  // the state's last pack, or an empty one
      const auto row = blend(j, t);
      const int64_t youngest = first(j);
      Pack present{}, leaving{}, before{};
      const auto survivors = [&](int64_t v) {
        const Hazards h = kBlended ? shifted(row.leave(v - youngest), row.stay(v - youngest), by)
                                   : shifted(leave[v], stay[v], by);
        present += mass[v];
        leaving += mass[v] * h.leave;
        return mass[v] * h.stay * density;
      };
      for (int64_t v = first(j); v < last; ++v) {
        const Pack staying = survivors(v);
        next[v] = Lanes::older(before, staying);
        before = staying;
      }
      const Pack staying = survivors(last);
      next[last] = kPlain ? staying : Lanes::older(before, staying * ages_[j]) + staying * holds_[j];
      lanes(exits)[j] = Lanes::sum(leaving) * density;
      total += present * density;
    }
    const int n_packs = state_packs();
#pragma GCC unroll 4
    for (int c = 0; c < n_packs; ++c) {
      Pack entering = from_[c] * lanes(exits)[0];
      for (int j = 1; j < states(); ++j) entering += from_[j * state_packs() + c] * lanes(exits)[j];
      for (int k = c * kLanes; k < std::min(states(), (c + 1) * kLanes); ++k)
        next[first(k)] += kPlain ? entering : entry_[k] * lanes(&entering)[k - c * kLanes];
    }
    return Lanes::sum(total);
  }

  // One block of rows, last row first. beta is the derivative of the log-likelihood by the mass.
  bool backward(int64_t b) {
    const int64_t begin = b * block_, count = std::min(block_, p_.rows - begin);
    Pack reach{};
    for (int64_t i = count - 1, t = begin + i; i >= 0; --i, --t) {
      const Pack* mass = window_ + i * packs();
      if (p_.ends(t)) {
        std::fill_n(beta_, packs(), Pack{} + Scalar(1));
        std::fill_n(across_, state_packs(), Pack{} + Scalar(1));
      } else {
        if (p_.varying_transitions) load_transitions(t);
        switch_back(exits_ + i * state_packs(), beta_, across_, d_into_);
        if (p_.varying_transitions) store_transitions(t);
      }
      reach += retreat(t, i, mass, densities(i), lanes(across_), beta_, d_hazard_, weights_);
      if (p_.held_out) store_shares(p_.held_out + t, [](Scalar x) { return to_double(x); });
      if (p_.begins(t))
        for (int64_t v = 0; v < packs(); ++v) d_initial_[v] += beta_[v];
    }
    return kWide || to_double(Lanes::sum(reach)) < kLargest;
  }

  // The backward variable just after leaving each state, from those of entering each.
  void switch_back(const Pack* __restrict exits, Pack* __restrict beta, Pack* __restrict after_exit,
                   Pack* __restrict d_into) {
    const int n_packs = state_packs();
#pragma GCC unroll 4
    for (int c = 0; c < n_packs; ++c) {
      Pack total{};
      for (int k = 0; k < states(); ++k) {
        total += into_[k * state_packs() + c] * *cells(beta, k);
        d_into[k * state_packs() + c] += exits[c] * *cells(beta, k);
      }
      after_exit[c] = total;
    }
  }

  // Move beta back from row t + 1 to row t, and return a bound on it for the range check.
  Pack retreat(int64_t t, int64_t i, const Pack* __restrict mass,
               const Scalar* __restrict densities, const Scalar* __restrict after_exit,
               Pack* __restrict beta, Pack* __restrict d_hazard, Scalar* __restrict weights) {
    const Pack *leave = leave_, *stay = stay_;
    const Pack* earlier = mass - std::min<int64_t>(3 * packs(), mass - window_);
    Pack reach{};
    const int n_states = states();
#pragma GCC unroll 4
    for (int j = 0; j < n_states; ++j) {
      const Scalar density = densities[j], exit = after_exit[j];
      const Odds by = shift(j, t);
      const int64_t last = first(j + 1) - 1;
      const auto row = blend(j, t);
      const int64_t youngest = first(j);
      Pack weight{}, futures{}, d_shift{}, d_position{};
      const auto move_beta = [&](int64_t v, const Pack& future) {
        futures += future;
        beta[v] = future * density + Scalar(kProbe);
      };
      const auto step = [&](int64_t v, const Pack& after_stay) {
        const Pack leaves = kBlended ? row.leave(v - youngest) : leave[v];
        const Pack stays = kBlended ? row.stay(v - youngest) : stay[v];
        const Hazards h = shifted(leaves, stays, by);
        // Rows are read backwards and each row forwards, which hardware does not foresee.
        if constexpr (!kPlain) __builtin_prefetch(earlier + v);
        const Pack future = h.future(exit, after_stay);
        const Pack change = mass[v] * (exit - after_stay) * h.slope;
        if constexpr (kBlended) {
          d_position += change * row.slope(v - youngest);
          row.credit(v - youngest, change * density);
        } else {
          d_hazard[v] += change * density;
        }
        if constexpr (kShifted) d_shift += change * leaves * stays;
        weight += mass[v] * future;
        move_beta(v, future);
      };
      const auto next_age = [&](int64_t v) { return Lanes::younger(beta[v], beta[v + 1]); };
      const int64_t empty = kSkips ? std::min(oldest(i, j) + 1, last) : last;
      for (int64_t v = first(j); v < empty; ++v) step(v, next_age(v));
      // Empty ages still need their beta, for the range check and the gradient by the start.
      for (int64_t v = empty; v < last; ++v)
        move_beta(v, shifted(leave[v], stay[v], by).future(exit, next_age(v)));
      step(last, kPlain ? beta[last]
                        : Lanes::younger(beta[last], Pack{}) * ages_[j] + beta[last] * holds_[j]);
      reach += futures * (density + Scalar(1));
      weights[j] = Lanes::sum(weight);
      p_.smoothed[p_.place(j, t)] = to_double(weights[j] * density);
      if constexpr (kShifted)
        p_.d_shifts[j * p_.capacity + t] = to_double(Lanes::sum(d_shift) * density);
      if constexpr (kBlended)
        p_.d_positions[j * p_.capacity + t] = to_double(Lanes::sum(d_position) * density);
    }
    return reach;
  }

  // Take the paths back through one block of rows, whose masses are in the window.
  void draw_paths(int64_t b) {
    const int64_t begin = b * block_, count = std::min(block_, p_.rows - begin);
    for (int64_t i = count - 1, t = begin + i; i >= 0; --i, --t)
      paths_.step_back(t, [&](int j, Scalar* leaving, Scalar* staying) {
        const Odds by = shift(j, t);
        const auto row = blend(j, t);
        for (int64_t v = first(j), own = 0; v < first(j + 1); ++v, ++own) {
          const Hazards h = kBlended ? shifted(row.leave(own), row.stay(own), by)
                                     : shifted(leave_[v], stay_[v], by);
          const Pack joint = window_[i * packs() + v] * densities(i)[j];
          const Pack leaves = joint * h.leave, stays = joint * h.stay;
          std::memcpy(leaving + own * kLanes, &leaves, sizeof(Pack));
          std::memcpy(staying + own * kLanes, &stays, sizeof(Pack));
        }
      });
  }

  void store_transitions(int64_t t) {
    double* out = p_.d_transitions + t * states() * states();
    for (int j = 0; j < states(); ++j)
      for (int k = 0; k < states(); ++k)
        *out++ = p_.derivative(lanes(d_into_ + k * state_packs())[j],
                               lanes(from_ + j * state_packs())[k]);
    std::fill_n(d_into_, states() * state_packs(), Pack{});
  }

  void store_gradients() {
    if (!p_.varying_transitions) store_transitions(0);
    for (Blend& one : blends_) one.store_gradients();
    for (int j = 0; j < states(); ++j)
      for (int64_t r = 0, i = j * p_.width; r < p_.thresholds[j]; ++r, ++i) {
        const Scalar variance = cells(leave_, j)[r] * cells(stay_, j)[r];
        p_.d_logits[i] = p_.derivative(cells(d_hazard_, j)[r], variance);
        p_.d_initial[i] = p_.derivative(cells(d_initial_, j)[r], cells(initial_, j)[r]);
      }
  }

  // One row of a (K, T) result: each state's share of the weights.
  template <class Convert>
  void store_shares(double* out, Convert convert) const {
    Scalar total = 0;
    for (int j = 0; j < states(); ++j) total += weights_[j];
    for (int j = 0; j < states(); ++j) out[j * p_.capacity] = convert(weights_[j] / total);
  }

  void store_filter(int64_t t, Pack* mass, const Scalar* densities) {
    Scalar total = 0;
    for (int j = 0; j < states(); ++j) {
      Pack present{};
      for (int64_t v = first(j); v < first(j + 1); ++v) present += mass[v];
      weights_[j] = Lanes::sum(present);
      total += weights_[j] * densities[j];
    }
    store_shares(p_.log_predicted + t, [](Scalar x) { return to_log(x); });
    if (t + 1 < p_.rows) return;
    for (int j = 0; j < states(); ++j)
      for (int64_t r = 0; r < p_.width; ++r)
        p_.log_last[j * p_.width + r] =
            r < p_.thresholds[j] ? to_log(cells(mass, j)[r] * (densities[j] / total))
                                 : -kInfinity;
  }

  const Problem p_;
  Paths<Scalar> paths_;
  Arena arena_;
  std::vector<Blend> blends_;
  std::vector<int64_t> first_{0};  // each state's first pack
  int64_t block_;                  // rows between checkpoints
  int64_t* oldest_;
  Pack *leave_, *stay_, *initial_, *ages_, *holds_, *entry_, *checkpoints_, *window_;
  Pack *beta_, *d_hazard_, *d_initial_;
  Pack *from_, *into_, *d_into_;  // the transitions by row, by column, and the latter's gradient
  Pack *exits_, *across_;
  Scalar *scales_, *emissions_, *weights_;
  Scalar scale_ = 1;
  double *peaks_, *tile_;
};

SKHSMM_END_INLINE
}  // namespace skhsmm
