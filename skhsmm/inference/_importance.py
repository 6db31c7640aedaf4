"""Importance sampling: draws and evidence without Markov chains."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp, softmax

from ._diagnostics import pareto_k, pareto_k_limit
from ._evidence import Evidence, LogDensity
from ._proposals import DEGREES, Elliptical, Proposal, Skewed

MAX_ERROR = 0.1  # that of about 100 effective draws, the fewest that chains may have

_MIN_PILOT = 400  # enough to tell a good proposal from a poor one
_PILOT_PER_COORDINATE = 10  # fewer points give too noisy a covariance
_EFFICIENCY = 0.25  # effective draws per point at which more adaptation costs more than it saves
_MAX_ROUNDS = 8  # a proposal that is still poor after so many seldom improves
_MAX_GROWTH = 3  # of the final sample, to make up for low efficiency; beyond it NUTS is better


class Density(Protocol):
    """An unnormalised log density of (n, size) points. Where it is -inf, gradients are ignored."""

    def values(self, points: np.ndarray, /) -> np.ndarray: ...

    def values_and_gradients(self, points: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]: ...


class Basin(NamedTuple):
    """The part of a density that belongs to one maximum, with the normal approximation there."""

    density: Density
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
        points = proposal.draw(count, rng)
        return cls(points, log_density(points) - proposal.log_density(points))

    def weights(self) -> np.ndarray:
        """Normalised, and truncated as Ionides proposed, so that no one point takes over."""
        if not np.isfinite(self.log_weights).any():
            return np.full(len(self.points), 1 / len(self.points))
        weights = np.minimum(softmax(self.log_weights), len(self.points) ** -0.5)
        return weights / weights.sum()

    def ess(self) -> float:
        if not np.isfinite(self.log_weights).any():
            return 0.0
        return float(1 / (self.weights() ** 2).sum())

    def pareto_k(self) -> float:
        """The shape of the weights' upper tail. If it is high, their averages cannot be trusted."""
        return pareto_k(self.log_weights)

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Equally weighted points in random order. Systematic resampling repeats few of them."""
        cumulative = np.cumsum(self.weights())
        positions = (np.arange(count) + rng.random()) / count * cumulative[-1]
        return self.points[rng.permutation(np.searchsorted(cumulative, positions))]

    def evidence(self) -> Evidence:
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
    density: Density, mode: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
) -> Weighted:
    """At least `count` points from a proposal that is adapted from the normal approximation.

    The proposal and the number of points are settled before any of them is drawn. So the evidence
    is unbiased, and neither its error nor Pareto k has been selected for looking good.
    """
    n_pilot = max(_MIN_PILOT, count // 4, _PILOT_PER_COORDINATE * len(mode))
    proposal, efficiency = _adapt(density, Elliptical(mode, covariance, DEGREES), n_pilot, rng)
    growth = _EFFICIENCY / np.clip(efficiency, _EFFICIENCY / _MAX_GROWTH, _EFFICIENCY)
    return Weighted.draw(density.values, proposal, round(growth * count), rng)


def _adapt(
    density: Density, proposal: Proposal, count: int, rng: np.random.Generator
) -> tuple[Proposal, float]:
    """A proposal fitted to rounds of `count` points, and the last round's ESS per point."""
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
    """The next proposal, from the points of all rounds, weighted as draws from their mixture."""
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
    """From a Student-t with the moments of the (chain, draw, size) posterior draws."""
    proposal = Elliptical.around(draws.reshape(-1, draws.shape[-1]), DEGREES)
    return Weighted.draw(log_density, proposal, 2000, rng).evidence()


def laplace_method(
    log_density: LogDensity, mode: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
) -> Evidence:
    """The normal approximation at the mode, checked against a small importance sample."""
    normal, student = Elliptical(mode, covariance), Elliptical(mode, covariance, DEGREES)
    value = float((log_density(mode[None]) - normal.log_density(mode[None]))[0])
    check = Weighted.draw(log_density, student, _MIN_PILOT, rng).evidence()
    error = float(np.hypot(value - check.value, check.standard_error))
    problem = "" if error < 0.5 else f"the posterior is far from normal (off by about {error:.1f})"
    return Evidence(value, error, not problem, "laplace", problem)
