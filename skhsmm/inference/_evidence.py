"""The marginal likelihood, by bridge sampling, importance sampling or Laplace's method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

from ._diagnostics import mixing, pareto_k

LogDensity = Callable[[np.ndarray], np.ndarray]
"""From (n, size) points to their n unnormalised log densities, which may be -inf."""

MAX_PARETO_K = 0.7
_DEGREES = 7


@dataclass(frozen=True)
class Evidence:
    """An estimate of the log marginal likelihood."""

    value: float
    standard_error: float
    """Monte Carlo error; for Laplace's method, its distance from an importance-sampled check."""
    converged: bool
    """False when the estimate is not to be trusted."""
    method: str
    problem: str = ""
    """Why it is not to be trusted."""

    def __float__(self) -> float:
        return self.value


class Proposal(NamedTuple):
    """A multivariate normal or, with finite `degrees`, Student-t law."""

    centre: np.ndarray
    covariance: np.ndarray
    degrees: float = np.inf

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        z = rng.normal(size=(count, len(self.centre)))
        if np.isfinite(self.degrees):
            z /= np.sqrt(rng.chisquare(self.degrees, (count, 1)) / self.degrees)
        return self.centre + z @ np.linalg.cholesky(self.covariance).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        # SciPy's versions call a covariance singular when scales differ as much as ours can.
        factor, size, df = np.linalg.cholesky(self.covariance), len(self.centre), self.degrees
        squares = (np.linalg.solve(factor, (points - self.centre).T) ** 2).sum(axis=0)
        constant = -np.log(np.diag(factor)).sum() - size / 2 * np.log(2 * np.pi)
        if np.isinf(df):
            return constant - squares / 2
        constant += gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df / 2)
        return constant - (df + size) / 2 * np.log1p(squares / df)

    @classmethod
    def around(cls, points: np.ndarray, degrees: float = np.inf) -> "Proposal":
        """The law with the mean and covariance of the points."""
        covariance = np.atleast_2d(np.cov(points.T))
        ridge = 1e-9 if len(points) > 2 * len(covariance) else 0.5
        covariance += np.diag(ridge * np.diag(covariance) + 1e-20)
        return cls(points.mean(axis=0), covariance, degrees)


def bridge_sampling(
    log_density: LogDensity, draws: np.ndarray, rng: np.random.Generator, max_iter: int = 1000
) -> Evidence:
    """Meng and Wong's iteration, from (chain, draw, size) posterior draws.

    The first half of each chain shapes the proposal and the second half enters the estimate. The
    error is Frühwirth-Schnatter's, with the posterior term's effective sample size.
    """
    n_chains, n_draws, size = draws.shape
    proposal = Proposal.around(draws[:, : n_draws // 2].reshape(-1, size))
    kept = draws[:, n_draws // 2 :].reshape(-1, size)
    fresh = proposal.draw(max(len(kept), 1000), rng)
    own, other = (log_density(x) - proposal.log_density(x) for x in (kept, fresh))
    if not np.isfinite(other).any():
        return Evidence(-np.inf, np.inf, False, "bridge", "every proposed point had zero density")

    def effective(values: np.ndarray) -> float:
        ess = mixing(values.reshape(n_chains, -1)).ess_bulk
        return float(np.fmin(ess, len(values)))

    odds = np.log(effective(own) / len(other))
    value, change = float(np.median(own)), np.inf
    for _ in range(max_iter):
        above, below = expit(other - value + odds), expit(value - odds - own)
        with np.errstate(divide="ignore"):
            change = np.clip(np.log(above.mean()) - np.log(below.mean()) - odds, -50, 50)
        value += float(change)
        if abs(change) < 1e-9:
            break
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = stats.variation(above) ** 2 / len(above)
        error = float(np.sqrt(variance + np.var(below / below.mean()) / effective(below)))
    problem = ""
    if abs(change) >= 1e-9:
        problem = f"the bridge iteration had not settled after max_iter={max_iter}"
    elif not error < 0.5:
        problem = "the proposal and the posterior hardly overlap"
    return Evidence(value, error, not problem, "bridge", problem)


class Weighted(NamedTuple):
    """Points from a proposal, with their log importance weights."""

    points: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def draw(
        cls, log_density: LogDensity, proposal: Proposal, count: int, rng: np.random.Generator
    ) -> "Weighted":
        points = proposal.draw(count, rng)
        return cls(points, log_density(points) - proposal.log_density(points))

    def weights(self) -> np.ndarray:
        """Normalised, and truncated as Ionides proposed, so that no one point takes over."""
        if not np.isfinite(self.log_weights).any():
            return np.full(len(self.points), 1 / len(self.points))
        weights = np.exp(self.log_weights - logsumexp(self.log_weights))
        weights = np.minimum(weights, len(weights) ** -0.5)
        return weights / weights.sum()

    def ess(self) -> float:
        return float(1 / (self.weights() ** 2).sum())

    def pareto_k(self) -> float:
        """The shape of the weights' upper tail. Above 0.7, their averages cannot be trusted."""
        return pareto_k(self.log_weights)

    def evidence(self) -> Evidence:
        if not np.isfinite(self.log_weights).any():
            return Evidence(-np.inf, np.inf, False, "importance", "every point had zero density")
        value = float(logsumexp(self.log_weights) - np.log(len(self.points)))
        error = float(np.exp(self.log_weights - value).std() / np.sqrt(len(self.points)))
        k, problem = self.pareto_k(), ""
        if k > MAX_PARETO_K:
            problem = f"the importance weights have Pareto k = {k:.2f}, above {MAX_PARETO_K}"
        return Evidence(value, error, not problem, "importance", problem)


def importance_sampling(
    log_density: LogDensity, draws: np.ndarray, rng: np.random.Generator
) -> Evidence:
    """From a Student-t with the moments of the (chain, draw, size) posterior draws."""
    proposal = Proposal.around(draws.reshape(-1, draws.shape[-1]), _DEGREES)
    return Weighted.draw(log_density, proposal, 2000, rng).evidence()


def adaptive_importance(
    log_density: LogDensity,
    mode: np.ndarray,
    covariance: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> Weighted:
    """Points from a Student-t that starts at the mode and is moved to the posterior's moments."""
    proposal = Proposal(mode, covariance, _DEGREES)
    for _ in range(4):
        pilot = Weighted.draw(log_density, proposal, max(400, count // 4), rng)
        weights, trust = pilot.weights(), pilot.ess() / (pilot.ess() + len(mode))
        centre = weights @ pilot.points
        spread = (pilot.points - centre).T * weights @ (pilot.points - centre)
        proposal = Proposal(
            trust * centre + (1 - trust) * proposal.centre,
            trust * spread + (1 - trust) * proposal.covariance,
            _DEGREES,
        )
        if pilot.ess() > len(weights) / 4:
            break
    return Weighted.draw(log_density, proposal, count, rng)


def laplace_method(
    log_density: LogDensity, mode: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
) -> Evidence:
    """The normal approximation at the mode, checked against a small importance sample."""
    value = float((log_density(mode[None]) - Proposal(mode, covariance).log_density(mode[None]))[0])
    check = Weighted.draw(log_density, Proposal(mode, covariance, _DEGREES), 400, rng).evidence()
    error = float(np.hypot(value - check.value, check.standard_error))
    problem = "" if error < 0.5 else f"the posterior is far from normal (off by about {error:.1f})"
    return Evidence(value, error, not problem, "laplace", problem)
