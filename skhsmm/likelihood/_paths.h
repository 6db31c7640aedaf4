// Paths of states, drawn backwards from the filter's masses. _paths.py states the same in JAX.
#pragma once

#include <vector>

#include "_problem.h"

namespace skhsmm {

// It is not inlined into the recursion, whose loops it would crowd.
template <class Scalar>
class Paths {
  struct SubState {
    int32_t state, age;
  };

 public:
  // Each state's flows come padded to whole packs of `lanes`.
  Paths(const Problem& p, int lanes) : p_(p) {
    if (!p.n_paths) return;
    now_.resize(p.n_paths);
    for (int j = 0; j < p.states; ++j) {
      first_.push_back(sub_states_.size());
      for (int32_t age = 0; age < p.thresholds[j]; ++age) sub_states_.push_back({j, age});
    }
    leaving_.resize(sub_states_.size() + lanes);
    staying_.resize(sub_states_.size() + lanes);
    running_.resize(p.states * sub_states_.size());
    summed_at_.assign(p.states, -1);
  }

  // Move every path from row t + 1 to row t. `flows(j, leaving, staying)` fills in the filtered
  // masses of state j that leave and that stay after row t. It is called only if a path needs it.
  template <class Flows>
  void step_back(int64_t t, Flows flows) {
    if (p_.ends(t) || any_has_a_choice())
      for (int j = 0; j < p_.states; ++j) flows(j, &leaving_[first_[j]], &staying_[first_[j]]);
    draw(t);
  }

 private:
  bool is_in_tail(SubState at) const { return at.age + 1 == p_.thresholds[at.state]; }

  bool any_has_a_choice() const {
    const auto has_a_choice = [&](SubState at) { return at.age == 0 || is_in_tail(at); };
    return std::any_of(now_.begin(), now_.end(), has_a_choice);
  }

  __attribute__((noinline)) void draw(int64_t t) {
    const double* uniforms = p_.uniforms + t * p_.n_paths;
    const bool is_last = p_.ends(t);
    for (int64_t i = 0; i < p_.n_paths; ++i) {
      SubState& at = now_[i];
      if (is_last || at.age == 0)
        at = chosen(running_sums(t, is_last ? 0 : at.state), uniforms[i]);
      else if (!is_in_tail(at) || has_just_reached_tail(at, uniforms[i]))
        --at.age;
      p_.paths[t * p_.n_paths + i] = at.state;
    }
  }

  bool has_just_reached_tail(SubState at, double uniform) const {
    const Scalar* tail = &staying_[first_[at.state] + at.age];
    return uniform < to_double(tail[-1] / (tail[-1] + tail[0]));
  }

  // Over all sub-states, of the flow into state k's first; at a sequence's end, of the masses.
  const Scalar* running_sums(int64_t t, int k) {
    Scalar* running = &running_[k * sub_states_.size()];
    if (std::exchange(summed_at_[k], t) == t) return running;
    const double* moves = p_.log_transitions + p_.varying_transitions * t * p_.states * p_.states;
    const bool is_last = p_.ends(t);
    Scalar total = 0;
    for (int j = 0; j < p_.states; ++j) {
      const Scalar move = is_last ? Scalar(1) : p_.probability<Scalar>(moves[j * p_.states + k]);
      const bool counts_stays = is_last || (j == k && p_.thresholds[k] == 1);
      for (int64_t r = first_[j]; r < first_[j] + p_.thresholds[j]; ++r) {
        total += counts_stays ? leaving_[r] * move + staying_[r] : leaving_[r] * move;
        running[r] = total;
      }
    }
    return running;
  }

  SubState chosen(const Scalar* running, double uniform) const {
    const Scalar* last = running + sub_states_.size() - 1;
    const auto is_below = [&](Scalar sum) { return to_double(sum / *last) <= uniform; };
    return sub_states_[std::partition_point(running, last, is_below) - running];
  }

  const Problem& p_;
  std::vector<SubState> sub_states_, now_;  // all of them in one line, and that of each path
  std::vector<int64_t> first_, summed_at_;
  std::vector<Scalar> leaving_, staying_, running_;
};

}  // namespace skhsmm
