// Hazards that move along a predictor, blended from a few tables. _blend.py states the rule.
#pragma once

#include <vector>

#include "_problem.h"

namespace skhsmm {
SKHSMM_BEGIN_INLINE

// One state's hazards at the nodes that its rows reach, so that a row needs no exp or division.
template <class Lanes>
class Blend {
  using Scalar = typename Lanes::Scalar;
  using Pack = typename Lanes::Pack;
  static constexpr int kNodesPerKnot = 16;
  // Below it, 1 - hazard is accurate to 1e-13, which saves reading a second table.
  static constexpr double kLogitOfTinyStay = 6;

 public:
  // The three nodes around one row's position. Packs are numbered within the state.
  struct Row {
    const Pack *leaves, *stays;
    Pack* d_leaves;
    int64_t packs;
    bool stays_are_tiny;
    double weights[3], slopes[3];

    Pack leave(int64_t v) const { return sum(leaves + v, weights); }
    Pack stay(int64_t v) const {
      return stays_are_tiny ? sum(stays + v, weights) : Scalar(1) - leave(v);
    }
    Pack slope(int64_t v) const { return sum(leaves + v, slopes); }  // of `leave` by the position
    void credit(int64_t v, const Pack& d_leave) const {
      for (int i = 0; i < 3; ++i) d_leaves[i * packs + v] += d_leave * Scalar(weights[i]);
    }
    Pack sum(const Pack* first, const double* by) const {
      return first[0] * Scalar(by[0]) + first[packs] * Scalar(by[1]) +
             first[2 * packs] * Scalar(by[2]);
    }
  };

  Blend(const Problem& p, int j)
      : tables_(p.tables + j * p.knots * p.width),
        positions_(p.positions + j * p.capacity),
        d_tables_(p.d_tables + j * p.knots * p.width),
        knots_(p.knots),
        width_(p.width),
        ages_(p.thresholds[j]),
        packs_((ages_ + Lanes::kCount - 1) / Lanes::kCount),
        first_(knots_ * kNodesPerKnot) {
    for (int64_t t = 0; t < p.rows; ++t) {
      first_ = std::min(first_, nearest_node(t) - 1);
      end_ = std::max(end_, nearest_node(t) + 2);
    }
    first_ = std::min(first_, end_);
  }

  void lay_out(Arena& arena) {
    for (Pack** table : {&leave_, &stay_, &d_leave_})
      arena.take(*table, (end_ - first_) * packs_, true);
    arena.take(scratch_, ages_);
  }

  void load_tables() {
    for (int64_t node = first_; node < end_; ++node) {
      double* __restrict logits = scratch_;
      Scalar *__restrict leave = cells(leave_, node), *__restrict stay = cells(stay_, node);
      std::fill_n(logits, ages_, 0.);
      for_each_knot(node, [&](int64_t offset, double weight) {
        for (int64_t r = 0; r < ages_; ++r) logits[r] += weight * tables_[offset + r];
      });
      std::fill(stay + ages_, cells(stay_, node + 1), Scalar(1));
      for (int64_t r = 0; r < ages_; ++r) {
        const Odds<Scalar> odds = Odds<Scalar>::from_logit(logits[r]);
        leave[r] = odds.yes, stay[r] = odds.no;
      }
      stays_are_tiny_ |= *std::max_element(logits, logits + ages_) > kLogitOfTinyStay;
    }
  }

  Row row(int64_t t) const {
    const int64_t node = nearest_node(t), offset = (node - 1 - first_) * packs_;
    const double u = positions_[t] * kNodesPerKnot - node, below = .5 - u, above = .5 + u;
    return {leave_ + offset,
            stay_ + offset,
            d_leave_ + offset,
            packs_,
            stays_are_tiny_,
            {below * below / 2, .75 - u * u, above * above / 2},
            {-below * kNodesPerKnot, -2 * u * kNodesPerKnot, above * kNodesPerKnot}};
  }

  void store_gradients() {
    for (int64_t node = first_; node < end_; ++node) {
      double* __restrict d_logits = scratch_;
      const Scalar *leave = cells(leave_, node), *stay = cells(stay_, node);
      const Scalar* d_leave = cells(d_leave_, node);
      for (int64_t r = 0; r < ages_; ++r) d_logits[r] = to_double(d_leave[r] * leave[r] * stay[r]);
      for_each_knot(node, [&](int64_t offset, double weight) {
        for (int64_t r = 0; r < ages_; ++r) d_tables_[offset + r] += weight * d_logits[r];
      });
    }
  }

 private:
  // A position that is NaN or out of range gives a wrong answer, but reads no foreign memory.
  int64_t nearest_node(int64_t t) const {
    const double position = positions_[t], least = 1.5, most = knots_ - 2.5;
    const double bounded = position > least ? (position < most ? position : most) : least;
    return static_cast<int64_t>(bounded * kNodesPerKnot + .5);
  }

  Scalar* cells(Pack* table, int64_t node) const {
    return reinterpret_cast<Scalar*>(table + (node - first_) * packs_);
  }

  // Visit the four tables that give a node its logits, with their Catmull-Rom weights.
  template <class Visit>
  void for_each_knot(int64_t node, Visit visit) const {
    const int64_t before = node / kNodesPerKnot;
    for (int64_t knot = before - 1; knot <= before + 2; ++knot) {
      const double x = std::abs(static_cast<double>(node) / kNodesPerKnot - knot);
      visit(knot * width_, x < 1 ? 1 + x * x * (1.5 * x - 2.5) : (1 - x) * (2 - x) * (2 - x) / 2);
    }
  }

  const double *tables_, *positions_;
  double* d_tables_;
  int64_t knots_, width_, ages_, packs_;
  int64_t first_, end_ = 0;  // the nodes in use
  bool stays_are_tiny_ = false;
  Pack *leave_, *stay_, *d_leave_;
  double* scratch_;
};

SKHSMM_END_INLINE
}  // namespace skhsmm
