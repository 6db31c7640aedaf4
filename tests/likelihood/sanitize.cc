// Runs every variant of the recursion on seeded random shapes, in arrays of exactly the right size.
#include <cstdio>
#include <random>

#include "_countdown.h"
#include "_recursion.h"
#include "_renewal.h"

using namespace skhsmm;

template <class Lanes>
bool solve(const Problem& p) {
  if (p.knots && p.shifts) return Recursion<Lanes, true, 0, false, true>(p).run();
  if (p.knots) return Recursion<Lanes, false, 0, false, true>(p).run();
  return p.shifts ? Recursion<Lanes, true>(p).run() : Recursion<Lanes, false>(p).run();
}

bool solve_skipping(const Problem& p) {
  return p.shifts || p.knots ? solve<FourLanes>(p)
                             : Recursion<FourLanes, false, 0, true>(p).run();
}

template <class Variant>
bool run(const Problem& p) {
  return Variant(p).run();
}

bool are_close(const std::vector<double>& a, const std::vector<double>& b) {
  const auto close = [](double x, double y) { return std::abs(x - y) < 1e-9 * (1 + std::abs(y)); };
  return std::equal(a.begin(), a.end(), b.begin(), close);
}

int main() {
  std::mt19937 rng(0);
  const auto up_to = [&](int n) { return static_cast<int64_t>(rng() % (n + 1)); };
  const auto logs = [&](int64_t n) {
    std::vector<double> values(n);
    for (double& x : values) x = -0.01 * up_to(600);
    return values;
  };
  int count = 0;
  for (; count < 300; ++count) {
    const bool replayed = count == 0, plain = count % 4 == 1, filtered = count % 3;
    const bool aged = count == 3 || count == 6 || count == 10;  // convolutions go by blocks of rows
    const bool small = !replayed && !aged;
    const int64_t K = small ? 1 + up_to(count % 10 == 2 ? 10 : 3) : 2;
    const int64_t W = replayed ? 900 : aged ? 300 + up_to(60) : plain ? 1 : 1 + up_to(20);
    const int64_t T = small ? up_to(count % 2 ? 2 : 40) : 1000, rows = T - up_to(T / 2) * small;
    const bool shifted = !plain && small && T && rng() % 2, varying = !aged && T > 1 && rng() % 2;
    std::vector<int32_t> thresholds(K);
    for (int32_t& a : thresholds) a = small ? 1 + up_to(W - 1) : W;
    const std::unique_ptr<bool[]> starts(new bool[T]);
    for (int64_t t = 0; t < T; ++t) starts[t] = aged ? t == 950 : up_to(6) == 0;
    auto emissions = logs(K * T), shifts = logs(K * T);
    auto logits = logs(K * W), transitions = logs((varying ? T : 1) * K * K), initial = logs(K * W);
    if (aged) {
      for (double& x : logits) x -= 6;
      for (double& x : emissions) x /= 5;
    }
    if (count % 2 == 0)  // visits start young, which leaves empty ages to skip
      for (int64_t i = 0; i < K * W; ++i)
        if (i % W > 2) initial[i] = -kInfinity;
    const int64_t G = small && !plain && count % 7 < 2 ? 5 + count % 3 : 0;
    const int64_t N = filtered ? 3 : 0;
    auto tables = logs(K * G * W), positions = logs(K * T), uniforms = logs(T * N);
    for (double& x : positions) x = 1.5 - x / 6 * (G - 4);
    for (double& x : uniforms) x /= -6.007;
    const bool linear = count % 5 == 0;
    for (auto* values : {&logits, &transitions, &initial})
      for (double& x : *values) x = linear ? std::exp(x - 0.01) : x;

    std::vector<bool (*)(const Problem&)> variants{solve<OneLane<Wide>>, solve<FourLanes>,
                                                   solve_skipping};
    if (small)
      variants.insert(variants.end(), {solve<OneLane<double>>, solve<TwoLanes>, solve<EightLanes>});
    if (plain && K == 3)
      variants.push_back(run<Recursion<OneLane<double>, false, 3>>);
    const size_t n_drawing = variants.size();
    if (!shifted && !varying && !G)
      variants.insert(variants.end(),
                      {run<Renewal<TwoLanes>>, run<Renewal<FourLanes>>, run<Renewal<EightLanes>>,
                       run<Countdown<TwoLanes>>, run<Countdown<FourLanes>>,
                       run<Countdown<EightLanes>>});
    const bool time_first = count % 7 < 3;
    std::vector<std::vector<double>> expected, unskipped;
    std::vector<int8_t> expected_paths;
    for (size_t number = 0; number < variants.size(); ++number) {
      const auto variant = variants[number];
      double value = 0;
      std::vector<double> smoothed(K * T), d_shifts(K * T), predicted(K * T), held_out(K * T);
      std::vector<double> d_logits(K * W), d_initial(K * W), last(K * W);
      std::vector<double> d_transitions(transitions.size());
      std::vector<double> d_tables(tables.size()), d_positions(K * T);
      std::vector<int8_t> paths(T * N);
      const bool draws = number < n_drawing;
      const Problem problem{K, W, T, rows, emissions.data(), logits.data(),
                            shifted ? shifts.data() : nullptr, transitions.data(), initial.data(),
                            thresholds.data(), starts.get(), varying, linear,
                            time_first ? 1 : T, time_first ? K : 1, &value,
                            smoothed.data(), d_logits.data(), d_transitions.data(),
                            d_initial.data(), d_shifts.data(),
                            filtered ? predicted.data() : nullptr,
                            filtered ? held_out.data() : nullptr, last.data(),
                            G, tables.data(), positions.data(), d_tables.data(),
                            d_positions.data(), N * draws, uniforms.data(), paths.data()};
      if (!variant(problem)) return std::fprintf(stderr, "problem %d lost range\n", count), 1;
      const std::vector results{std::vector{value}, smoothed, d_logits, d_transitions, d_initial,
                                d_tables, d_positions};
      if (variant == variants[0]) expected = results;
      if (!std::equal(results.begin(), results.end(), expected.begin(), are_close))
        return std::fprintf(stderr, "problem %d: a variant differs from log space\n", count), 1;
      if (variant == variants[0]) expected_paths = paths;
      if (draws && paths != expected_paths)
        return std::fprintf(stderr, "problem %d: a variant draws other paths\n", count), 1;
      if (variant == solve<FourLanes>) unskipped = results;
      if (variant == solve_skipping && results != unskipped)
        return std::fprintf(stderr, "problem %d: skipping changed a result\n", count), 1;
    }
  }
  std::printf("%d problems agree\n", count);
}
