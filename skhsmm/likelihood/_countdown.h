// The value and gradient from a chain that counts the rows left in a visit, and not its age.
//
// A visit draws its length as it begins, and from then on only counts down. So the gradient needs
// no more of a row than the masses that entered and left, and all the rest stays in the cache.
#pragma once

#include <vector>

#include "_problem.h"

namespace skhsmm {
SKHSMM_BEGIN_INLINE

// For constant hazards and transitions, and without the filter's results.
template <class Lanes>
class Countdown {
  using Pack = typename Lanes::Pack;
  static constexpr int kLanes = Lanes::kCount;
  static constexpr double kRescaleBelow = 1e-10, kLargest = 1e200, kProbe = 1e-30;
  static constexpr int64_t kRecount = 32;  // rows, after which a bound is made tight again
  static constexpr double kLeastSurvival = 1e-300, kLargestEntry = 1e40;
  static constexpr double kLeastLinearSurvival = 1e-100, kLeastLinearStay = 1e-3;

  // What the backward pass needs of one state at one row.
  struct Flows {
    double entry, exit, in_tail;
  };

  // Cell r holds the visits that have r rows to go after the next, and the tail holds longer ones.
  // Forwards these are masses. Backwards they are worths: derivatives of the value by the masses.
  struct State {
    int64_t packs;
    Pack* cells;
    double in_tail = 0;
    double bound = 0;  // on the whole mass, or on any worth; it pretends that visits never end
    double tail_leave, tail_stay, d_tail = 0;
    double single, longer;  // the chances that a visit has one row, and that it goes to the tail
    double d_single = 0, d_longer = 0;
    Pack *pmf, *d_pmf;  // the chance that it goes to each cell
    double entry;       // into the next row
    double share;       // backwards, the probability of the state

    double total() const {
      Pack sum{};
      for (int64_t v = 0; v < packs; ++v) sum += cells[v];
      return Lanes::sum(sum) + in_tail;
    }

    // Weigh the masses by a row, and move them on a step.
    Flows advance(double density) {
      Pack* __restrict masses = cells;
      const Pack* __restrict chances = pmf;
      const double entered = entry * density, tail = in_tail;
      const double exit = masses[0][0] * density + entered * single;
      const auto step = [&](int64_t v, const Pack& later) {
        masses[v] = Lanes::younger(masses[v], later) * density + chances[v] * entered;
      };
      const int64_t last = packs - 1;
      for (int64_t v = 0; v < last; ++v) step(v, masses[v + 1]);
      step(last, Pack{tail * tail_leave});
      in_tail = tail * tail_stay * density + entered * longer;
      bound = bound * density + entered;
      return {entered, exit, tail * density};
    }

    // Move the worths back over a row, and return that of an entry which the row has weighed.
    double retreat(double density, const Flows flows, double after_exit, double probe) {
      Pack *__restrict worths = cells, *__restrict counts = d_pmf;
      const Pack* __restrict chances = pmf;
      Pack before = after_exit - Pack{}, of_entry{};
      for (int64_t v = 0, n = packs; v < n; ++v) {
        const Pack worth = worths[v];
        of_entry += chances[v] * worth;
        counts[v] += worth * flows.entry;
        worths[v] = Lanes::older(before, worth) * density + probe;
        before = worth;
      }
      const double oldest = before[kLanes - 1], tail = in_tail;
      in_tail = (tail_leave * oldest + tail_stay * tail) * density + probe;
      d_tail += flows.in_tail * (oldest - tail);
      d_single += flows.entry * after_exit;
      d_longer += flows.entry * tail;
      return Lanes::sum(of_entry) + (longer * tail + single * after_exit);
    }
  };

  // The start law is what entries in the rows before a sequence leave, if nothing weighs them.
  struct Start {
    int64_t oldest = 0;  // the last age that has a gradient
    double *survival, *entries, *d_entries;
    Flows* flows;
    Pack *cells, *worths;
    double in_tail, tail_worth = 0;
  };

 public:
  explicit Countdown(const Problem& problem)
      : p_(problem), K_(p_.states), states_(K_), starts_(K_) {
    lay_out();
    arena_.reserve();
    lay_out();
  }

  // False when this form cannot be trusted, and `Recursion` must take over. The check of the range
  // is the one that it explains.
  bool run() {
    for (int j = 0; j < K_; ++j)
      if (!load_tables(j)) return false;
    for (int i = 0; i < K_ * K_; ++i) moves_[i] = p_.probability<double>(p_.log_transitions[i]);
    p_.densities(0, p_.rows, K_, peaks_, tile_, densities_);
    for (int j = 0; j < K_; ++j) lead_in(j);
    if (!forward() || !backward()) return false;
    *p_.value = value_;
    for (int j = 0; j < K_; ++j) lead_back(j), store_gradients(j);
    for (int i = 0; i < K_ * K_; ++i) p_.d_transitions[i] = p_.derivative(d_moves_[i], moves_[i]);
    return true;
  }

 private:
  static double* lanes(Pack* packs) { return reinterpret_cast<double*>(packs); }

  // Ages beyond a threshold have the hazard of the last.
  Odds<double> hazard(int j, int64_t r) const {
    return p_.hazard<double>(j, std::min<int64_t>(r, p_.thresholds[j] - 1));
  }

  void lay_out() {
    for (int j = 0; j < K_; ++j) {
      State& s = states_[j];
      Start& start = starts_[j];
      const int64_t ages = p_.thresholds[j];
      s.packs = 1 + std::max<int64_t>(ages - 3, 0) / kLanes;
      for (Pack** table : {&s.cells, &s.pmf, &s.d_pmf, &start.cells, &start.worths})
        arena_.take(*table, s.packs, true);
      for (double** table : {&start.entries, &start.d_entries}) arena_.take(*table, ages, true);
      arena_.take(start.survival, s.packs * kLanes + 2);
      arena_.take(start.flows, ages);
    }
    for (double** matrix : {&moves_, &d_moves_}) arena_.take(*matrix, K_ * K_, true);
    arena_.take(after_exit_, K_);
    arena_.take(tile_, kTile * K_);
    arena_.take(peaks_, p_.rows);
    arena_.take(densities_, p_.rows * K_);
    arena_.take(flows_, p_.rows * K_);
  }

  bool load_tables(int j) {
    State& s = states_[j];
    Start& start = starts_[j];
    double* survival = start.survival;
    survival[0] = 1;
    for (int64_t r = 0; r <= s.packs * kLanes; ++r) {
      const Odds<double> odds = hazard(j, r);
      (r ? lanes(s.pmf)[r - 1] : s.single) = survival[r] * odds.yes;
      s.longer = survival[r + 1] = std::max(survival[r] * odds.no, kLeastSurvival);
      // Gradients by probabilities are divided by both.
      if (p_.linear && !(odds.no > kLeastLinearStay && s.longer > kLeastLinearSurvival))
        return false;
    }
    const Odds<double> last = hazard(j, p_.thresholds[j]);
    s.tail_leave = last.yes, s.tail_stay = last.no;
    for (int64_t r = 0; r < p_.thresholds[j]; ++r) {
      start.entries[r] = p_.probability<double>(p_.log_initial[j * p_.width + r]) / survival[r];
      if (!(start.entries[r] < kLargestEntry)) return false;
      if (start.entries[r] != 0 || p_.linear) start.oldest = r;
    }
    return true;
  }

  void lead_in(int j) {
    State& s = states_[j];
    Start& start = starts_[j];
    for (int64_t age = start.oldest; age > 0; --age) {
      s.entry = start.entries[age];
      start.flows[age] = s.advance(1);
    }
    std::copy_n(s.cells, s.packs, start.cells);
    start.in_tail = s.in_tail;
  }

  // It leaves in `smoothed` each state's bound, which is its very mass at the end of a sequence.
  bool forward() {
    double value = 0, scale = 1;
    for (int64_t t = 0; t < p_.rows; ++t) {
      if (p_.begins(t)) begin();
      Flows* flows = flows_ + t * K_;
      const bool recounts = p_.ends(t) || t % kRecount == 0;
      double total = 0;
      for (int j = 0; j < K_; ++j) {
        State& s = states_[j];
        flows[j] = s.advance(densities_[t * K_ + j] *= scale);
        if (recounts) s.bound = s.total() + flows[j].exit;
        total += p_.smoothed[p_.place(j, t)] = s.bound;
      }
      for (int k = 0; k < K_; ++k) {
        double entry = 0;
        for (int j = 0; j < K_; ++j) entry += flows[j].exit * moves_[j * K_ + k];
        states_[k].entry = entry;
      }
      value += peaks_[t];
      scale = 1;
      if (p_.ends(t) || !(total > kRescaleBelow)) {
        if (!(total > 1 / kLargest && total < kLargest)) return false;
        value += std::log(total);
        if (!p_.ends(t)) scale = 1 / total;
      }
    }
    value_ = value;
    return true;
  }

  void begin() {
    for (int j = 0; j < K_; ++j) {
      State& s = states_[j];
      std::copy_n(starts_[j].cells, s.packs, s.cells);
      s.in_tail = starts_[j].in_tail;
      s.entry = starts_[j].entries[0];
      s.bound = s.total();
    }
  }

  bool backward() {
    double reach = 0;
    for (int64_t t = p_.rows - 1; t >= 0; --t) {
      if (p_.ends(t))
        censor(t);
      else
        switch_back(t);
      for (int j = 0; j < K_; ++j) {
        State& s = states_[j];
        const Flows flows = flows_[t * K_ + j];
        const double density = densities_[t * K_ + j], after_exit = after_exit_[j];
        const double bound = std::max(t % kRecount ? s.bound : s.total(), after_exit);
        const double worth = s.retreat(density, flows, after_exit, kProbe);
        s.entry = worth * density + kProbe;
        s.bound = bound * density + kProbe;
        reach += bound + s.bound;
        // A state's probability is a running sum of exits less entries. The bounds keep its
        // rounding away from rows that the state cannot explain, whose log densities are steep.
        double& smoothed = p_.smoothed[p_.place(j, t)];
        smoothed = std::min(std::max(s.share + flows.exit * after_exit, 0.), smoothed * bound);
        s.share = smoothed - flows.entry * worth;
      }
      if (p_.begins(t)) credit_start();
    }
    return reach < kLargest;
  }

  // At the last row of a sequence, all masses are worth the same.
  void censor(int64_t t) {
    double total = 0;
    for (int j = 0; j < K_; ++j) total += p_.smoothed[p_.place(j, t)];
    for (int j = 0; j < K_; ++j) {
      State& s = states_[j];
      s.in_tail = s.bound = after_exit_[j] = 1 / total;
      std::fill_n(lanes(s.cells), s.packs * kLanes, s.in_tail);
      s.share = (p_.smoothed[p_.place(j, t)] - flows_[t * K_ + j].exit) / total;
    }
  }

  // The worth of leaving each state after row t, from that of entering each.
  void switch_back(int64_t t) {
    for (int j = 0; j < K_; ++j) {
      const double exit = flows_[t * K_ + j].exit;
      double worth = 0;
      for (int k = 0; k < K_; ++k) {
        worth += moves_[j * K_ + k] * states_[k].entry;
        d_moves_[j * K_ + k] += exit * states_[k].entry;
      }
      after_exit_[j] = worth;
    }
  }

  void credit_start() {
    for (int j = 0; j < K_; ++j) {
      const State& s = states_[j];
      Start& start = starts_[j];
      for (int64_t v = 0; v < s.packs; ++v) start.worths[v] += s.cells[v];
      start.tail_worth += s.in_tail;
      start.d_entries[0] += s.entry;
    }
  }

  void lead_back(int j) {
    State& s = states_[j];
    Start& start = starts_[j];
    std::copy_n(start.worths, s.packs, s.cells);
    s.in_tail = start.tail_worth;
    for (int64_t age = 1; age <= start.oldest; ++age)
      start.d_entries[age] = s.retreat(1, start.flows[age], 0, 0);
  }

  void store_gradients(int j) {
    const State& s = states_[j];
    const Start& start = starts_[j];
    const int64_t tail = p_.thresholds[j] - 1;
    double *d_logits = p_.d_logits + j * p_.width, *d_initial = p_.d_initial + j * p_.width;
    d_logits[tail] = p_.derivative(s.d_tail, s.tail_leave * s.tail_stay);
    double stays = s.longer * s.d_longer;  // the expected number of visits that go on from age r
    for (int64_t r = s.packs * kLanes; r >= 0; --r) {
      if (r < tail) stays -= start.entries[r + 1] * start.d_entries[r + 1];
      const Odds<double> odds = hazard(j, r);
      const double by_leaving = start.survival[r] * (r ? lanes(s.d_pmf)[r - 1] : s.d_single);
      const double leaves = by_leaving * odds.yes;
      d_logits[std::min(r, tail)] +=
          p_.linear ? by_leaving - stays / odds.no : leaves * odds.no - stays * odds.yes;
      stays += leaves;
    }
    for (int64_t r = 0; r <= tail; ++r)
      d_initial[r] = start.d_entries[r] * (p_.linear ? 1 / start.survival[r] : start.entries[r]);
  }

  const Problem p_;
  const int K_;
  Arena arena_;
  std::vector<State> states_;
  std::vector<Start> starts_;
  double *moves_, *d_moves_, *after_exit_, *tile_, *peaks_, *densities_;
  Flows* flows_;
  double value_;
};

SKHSMM_END_INLINE
}  // namespace skhsmm
