"""Full covariance matrices, beside ten starts of hmmlearn."""

import time
from typing import Any

import numpy as np
from hmmlearn.hmm import GaussianHMM

from skhsmm import EMApproxHSMM

N_STATES = 3


def simulated(n_rows: int, n_columns: int) -> np.ndarray:
    """States that overlap, each with strong correlations of its own."""
    rng = np.random.default_rng(0)
    path = np.repeat(np.cumsum(rng.integers(1, N_STATES, n_rows)), rng.geometric(1 / 25, n_rows))
    path = path[:n_rows] % N_STATES
    means = rng.normal(0, 2.5 / np.sqrt(n_columns), (N_STATES, n_columns))
    factors = rng.normal(size=(N_STATES, n_columns, 2 * n_columns)) / np.sqrt(2 * n_columns)
    noise = rng.normal(size=(n_rows, 2 * n_columns))
    return means[path] + np.stack([noise @ factor.T for factor in factors])[path, range(n_rows)]


def timed(model: Any, X: np.ndarray) -> float:
    began = time.perf_counter()
    model.fit(X)
    return time.perf_counter() - began


def report(path: str | None = None) -> None:
    print("| rows x columns | dwell | time over ten hmmlearn starts | log-likelihood gained |")
    print("|---|---|---|---|")
    for shape in ((500, 12), (2000, 12), (2000, 50)):
        X = simulated(*shape)
        peers = [GaussianHMM(N_STATES, "full", n_iter=100, random_state=seed) for seed in range(10)]
        theirs = sum(timed(peer, X) for peer in peers)
        best = max(peer.score(X) for peer in peers)
        # hmmlearn's model has geometric dwells and a fitted start.
        for options in (
            {"dwell": "geometric", "initial": "fitted"},
            {"dwell": "negative_binomial"},
        ):
            model = EMApproxHSMM(
                N_STATES, emission="multivariate_gaussian", random_state=0, **options
            )
            ours = timed(model.fit(X), X)
            gain = model.log_likelihood_ - best
            print(
                f"| {shape[0]:,} x {shape[1]} | {model.dwell} | {ours / theirs:.2f} | {gain:.2f} |",
                flush=True,
            )
    print()


if __name__ == "__main__":
    report()
