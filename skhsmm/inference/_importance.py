"""Importance sampling: draws and evidence without Markov chains."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp, softmax

from ._diagnostics import pareto_k, pareto_k_limit
from ._evidence import Evidence, LogDensity
from ._proposals import DEGREES, Elliptical, Proposal, Skewed

MAX_ERROR = 0.1  # in the log evidence; about 100 effective draws give so large an error

_MIN_PILOT = 400  # points in a round, enough to tell a good proposal from a poor one
_PILOT_PER_COORDINATE = 10  # fewer points give too noisy a covariance
_EFFICIENCY = 0.25  # effective draws per point at which more adaptation costs more than it saves
_MAX_ROUNDS = 8  # a proposal that is still poor after so many seldom improves
_MAX_GROWTH = 3  # of the final sample, to make up for low efficiency; beyond it NUTS is better


class BatchDensity(Protocol):
    """An unnormalised log density that takes (n, size) points at once.

    Where it is -inf, its gradient is ignored.
    """

    def values(self, points: np.ndarray, /) -> np.ndarray: ...

    def values_and_gradients(self, points: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]: ...


class Basin(NamedTuple):
    """The part of a density that belongs to one maximum, with the normal approximation there."""

    density: BatchDensity
    maximum: np.ndarray
    covariance: np.ndarray


class Weighted(NamedTuple):
    """Independent points from a proposal, with their log importance weights."""

    points: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def draw(
        cls, log_density: LogDensity, proposal: Proposal, count: int, rng: np.random.Generator
    ) -> "Weighted":
        """Draw `count` points from the proposal, and weigh them against the density."""
        points = proposal.draw(count, rng)
        return cls(points, log_density(points) - proposal.log_density(points))

    def weights(self) -> np.ndarray:
        """Normalise the weights, and truncate them as Ionides proposed so that none dominates."""
        if not np.isfinite(self.log_weights).any():
            return np.full(len(self.points), 1 / len(self.points))
        weights = np.minimum(softmax(self.log_weights), len(self.points) ** -0.5)
        return weights / weights.sum()

    def ess(self) -> float:
        """Return the effective sample size of the weighted points."""
        if not np.isfinite(self.log_weights).any():
            return 0.0
        return float(1 / (self.weights() ** 2).sum())

    def pareto_k(self) -> float:
        """Estimate the shape of the weights' upper tail. A high value makes averages unreliable."""
        return pareto_k(self.log_weights)

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Resample equally weighted points, systematically so that few repeat, and shuffle them."""
        cumulative = np.cumsum(self.weights())
        positions = (np.arange(count) + rng.random()) / count * cumulative[-1]
        return self.points[rng.permutation(np.searchsorted(cumulative, positions))]

    def evidence(self) -> Evidence:
        """Estimate the evidence as the mean weight, and check whether it can be trusted."""
        if not np.isfinite(self.log_weights).any():
            return Evidence(-np.inf, np.inf, False, "importance", "every point had zero density")
        value = float(logsumexp(self.log_weights) - np.log(len(self.points)))
        error = float(np.exp(self.log_weights - value).std() / np.sqrt(len(self.points)))
        k, limit = self.pareto_k(), pareto_k_limit(len(self.points))
        problem = ""
        if not k <= limit:
            problem = f"the importance weights have Pareto k = {k:.2f}, above {limit:.2f}"
        elif error > MAX_ERROR:
            problem = f"the importance weights leave an error of {error:.2f}, above {MAX_ERROR}"
        return Evidence(value, error, not problem, "importance", problem)


def adaptive_importance(
    density: BatchDensity,
    mode: np.ndarray,
    covariance: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> Weighted:
    """Draw at least `count` points from a proposal adapted from the normal approximation.

    The proposal and the number of points are settled before any of them is drawn. So the evidence
    is unbiased, and neither its error nor Pareto k has been selected for looking good.
    """
    n_pilot = max(_MIN_PILOT, count // 4, _PILOT_PER_COORDINATE * len(mode))
    proposal, efficiency = _adapt(density, Elliptical(mode, covariance, DEGREES), n_pilot, rng)
    growth = _EFFICIENCY / np.clip(efficiency, _EFFICIENCY / _MAX_GROWTH, _EFFICIENCY)
    return Weighted.draw(density.values, proposal, round(growth * count), rng)


def _adapt(
    density: BatchDensity, proposal: Proposal, count: int, rng: np.random.Generator
) -> tuple[Proposal, float]:
    """Refit the proposal to rounds of `count` points, until it is efficient enough.

    The result is the last proposal, and the last round's effective sample size per point.
    """
    proposals, rounds = [], []
    for _ in range(_MAX_ROUNDS):
        points = proposal.draw(count, rng)
        values, gradients = density.values_and_gradients(points)
        efficiency = Weighted(points, values - proposal.log_density(points)).ess() / count
        possible = np.isfinite(values)
        proposals.append(proposal)
        rounds.append((points[possible], values[possible], gradients[possible]))
        proposal = _refit(proposals, *map(np.concatenate, zip(*rounds, strict=True)))
        if efficiency > _EFFICIENCY:
            break
    return proposal, efficiency


def _refit(
    proposals: list[Proposal], points: np.ndarray, values: np.ndarray, gradients: np.ndarray
) -> Proposal:
    """Fit a new proposal to the points of all rounds, weighted as draws from their mixture."""
    # Levelling the largest weights leaves enough effective points for a covariance of full rank.
    n_levelled = max(int(np.sqrt(len(points))), 2 * points.shape[1])
    if len(points) <= n_levelled:
        return proposals[-1]
    log_weights = values - logsumexp([law.log_density(points) for law in proposals], axis=0)
    weights = softmax(np.minimum(log_weights, np.sort(log_weights)[-n_levelled]))
    return Skewed.fit(points, gradients, weights)


def importance_sampling(
    log_density: LogDensity, draws: np.ndarray, rng: np.random.Generator
) -> Evidence:
    """Estimate the evidence with a Student-t that has the moments of the posterior draws."""
    proposal = Elliptical.around(draws.reshape(-1, draws.shape[-1]), DEGREES)
    return Weighted.draw(log_density, proposal, 2000, rng).evidence()


def laplace_method(
    log_density: LogDensity, mode: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
) -> Evidence:
    """Estimate the evidence by Laplace's method, and check it on a small importance sample."""
    normal, student = Elliptical(mode, covariance), Elliptical(mode, covariance, DEGREES)
    value = float((log_density(mode[None]) - normal.log_density(mode[None]))[0])
    check = Weighted.draw(log_density, student, _MIN_PILOT, rng).evidence()
    error = float(np.hypot(value - check.value, check.standard_error))
    problem = "" if error < 0.5 else f"the posterior is far from normal (off by about {error:.1f})"
    return Evidence(value, error, not problem, "laplace", problem)
