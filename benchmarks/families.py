"""Gaussian mixtures beside ten starts of hmmlearn, and many flags. All data are simulated."""

import numpy as np
from hmmlearn.hmm import GMMHMM
from peers import unit
from wide import timed

from skhsmm import EMApproxHSMM
from skhsmm.families import Mixture

BASES = {"diag": "gaussian", "full": "multivariate_gaussian"}


def states(n_rows: int, n_states: int, rng: np.random.Generator) -> np.ndarray:
    visits = np.cumsum(rng.integers(1, n_states, n_rows)) % n_states
    return np.repeat(visits, rng.geometric(1 / 20, n_rows))[:n_rows]


def clusters(n_columns: int, n_states: int, n_components: int, seed: int = 0) -> np.ndarray:
    """2,000 rows. The components lie anywhere, so those of different states interleave."""
    rng = np.random.default_rng(seed)
    where = states(2000, n_states, rng), rng.integers(n_components, size=2000)
    shape = n_states, n_components, n_columns
    means, sds = rng.normal(0, 4, shape), rng.uniform(0.5, 1.5, shape)
    return rng.normal(means[where], sds[where])


def flags(n_rows: int = 2000, n_columns: int = 142, n_states: int = 5) -> np.ndarray:
    """The first flag never fires."""
    rng = np.random.default_rng(0)
    chances = rng.beta(0.5, 4, (n_states, n_columns)) * (np.arange(n_columns) > 0)
    return (rng.random((n_rows, n_columns)) < chances[states(n_rows, n_states, rng)]).astype(float)


def is_sound(peer: GMMHMM) -> bool:
    """hmmlearn lets a component close in on one row, where the likelihood has no bound."""
    is_full = peer.covariance_type == "full"
    return bool((np.linalg.eigvalsh(peer.covars_) if is_full else peer.covars_).min() > 1e-8)


def compare(kind: str, n_columns: int, n_states: int, n_components: int, seed: int = 0) -> str:
    X = clusters(n_columns, n_states, n_components, seed)
    options = {"covariance_type": kind, "n_iter": 100}
    peers = [GMMHMM(n_states, n_components, random_state=start, **options) for start in range(10)]
    theirs = sum(timed(peer, X) for peer in peers)
    family = Mixture(BASES[kind], n_components)
    model = EMApproxHSMM(
        n_states, emission=family, dwell="geometric", initial="fitted", random_state=0
    )
    ours = timed(model.fit(X), X)
    gain = model.log_likelihood_ - max(peer.score(X) for peer in peers if is_sound(peer))
    return (
        f"| {kind} | {n_columns} | {n_states} x {n_components} | {ours / theirs:.2f} | {gain:.2f} |"
    )


def report() -> None:
    print("| covariances | columns | states x components | time over ten starts | log L gained |")
    print("|---|---|---|---|---|")
    for case in (("diag", 1, 2, 2), ("diag", 3, 3, 2), ("full", 2, 2, 3)):
        print(compare(*case), flush=True)
    X, model = flags(), EMApproxHSMM(5, emission="bernoulli", random_state=0)
    print(f"\nFive states on 2,000 rows of 142 flags: {timed(model.fit(X), X) / unit():.1f} units")


if __name__ == "__main__":
    report()
