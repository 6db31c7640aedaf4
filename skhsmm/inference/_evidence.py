"""An estimate of the marginal likelihood, and bridge sampling, which makes one from chains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import expit, softmax

from .._former_paths import PicklesByPublicName
from ._diagnostics import mixing
from ._proposals import Elliptical

LogDensity = Callable[[np.ndarray], np.ndarray]
"""A function that gives the n unnormalised log densities, or -inf, of (n, size) points."""

EVIDENCE_METHODS = ("bridge", "importance", "laplace")

_SETTLED = 1e-9  # a change in the log evidence, far below its Monte Carlo error


@dataclass(frozen=True)
class Evidence(PicklesByPublicName):
    """How probable the data are under a model, with its parameters averaged over the prior.

    `ApproxHSMM.log_evidence` returns this estimate of the log marginal likelihood. For two models
    of the same data, the difference of their values is the log Bayes factor.

    Attributes
    ----------
    value : float
        The log evidence, which ``float(evidence)`` gives too. Higher is better.
    standard_error : float
        Its Monte Carlo error; for Laplace's method, its distance from an importance-sampled check.
    converged : bool
        False when the estimate is not to be trusted.
    method : {"bridge", "importance", "laplace"}
        How it was estimated.
    problem : str
        Why it is not to be trusted, or else empty.

    Examples
    --------
    >>> from skhsmm import ApproxHSMM
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = ApproxHSMM(2, dwell="geometric", inference="importance", random_state=0).fit(X)
    >>> evidence = model.log_evidence()
    >>> round(evidence.value, -1), evidence.converged, evidence.method
    (-300.0, True, 'importance')
    """

    value: float
    standard_error: float
    converged: bool
    method: str
    problem: str = ""

    def __float__(self) -> float:
        return self.value


def shifted(evidence: Evidence, log_factor: float) -> Evidence:
    """Multiply an evidence by a factor, such as the number of a mode's relabelled copies."""
    return replace(evidence, value=evidence.value + log_factor)


def shares_of(evidences: Sequence[Evidence | None]) -> np.ndarray:
    """Turn the modes' evidences into weights that sum to 1. A lone mode needs no evidence."""
    values = np.array([0.0 if evidence is None else evidence.value for evidence in evidences])
    return softmax(np.where(np.isfinite(values), values, -1e300))


def bridge_sampling(
    log_density: LogDensity, draws: np.ndarray, rng: np.random.Generator, max_iter: int = 1000
) -> Evidence:
    """Estimate the evidence from (chain, draw, size) draws, by Meng and Wong's iteration.

    The first half of each chain shapes the proposal and the second half enters the estimate. The
    error is Frühwirth-Schnatter's, with the posterior term's effective sample size.
    """
    n_chains, n_draws, size = draws.shape
    proposal = Elliptical.around(draws[:, : n_draws // 2].reshape(-1, size))
    kept = draws[:, n_draws // 2 :].reshape(-1, size)
    fresh = proposal.draw(max(len(kept), 1000), rng)
    of_kept, of_fresh = (log_density(x) - proposal.log_density(x) for x in (kept, fresh))
    if not np.isfinite(of_fresh).any():
        return Evidence(-np.inf, np.inf, False, "bridge", "every proposed point had zero density")

    def effective(values: np.ndarray) -> float:
        ess = mixing(values.reshape(n_chains, -1)).ess_bulk
        return float(np.fmin(ess, len(values)))

    odds = np.log(effective(of_kept) / len(of_fresh))
    value, change = float(np.median(of_kept)), np.inf
    for _ in range(max_iter):
        above, below = expit(of_fresh - value + odds), expit(value - odds - of_kept)
        with np.errstate(divide="ignore"):
            change = np.clip(np.log(above.mean()) - np.log(below.mean()) - odds, -50, 50)
        value += float(change)
        if abs(change) < _SETTLED:
            break
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = stats.variation(above) ** 2 / len(above)
        error = float(np.sqrt(variance + np.var(below / below.mean()) / effective(below)))
    problem = ""
    if abs(change) >= _SETTLED:
        problem = f"the bridge iteration had not settled after max_iter={max_iter}"
    elif not error < 0.5:
        problem = "the proposal and the posterior hardly overlap"
    return Evidence(value, error, not problem, "bridge", problem)
