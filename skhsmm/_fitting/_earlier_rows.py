"""Rows that a fit in pieces no longer holds, summarised by a quadratic.

The log-likelihood of many rows is close to a quadratic in the free coordinates. So a fit can keep
its value, gradient and Hessian, drop the rows, and add the quadratic to the log-likelihood of the
rows that come later. The quadratic holds the observed information, so standard errors stay right.
"""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._runtime._arrays import Array
from ..inference._optimiser import Curvature, hessian_times
from ._target import ExpectingDensity, Target
from ._uncertainty import edges_at

_FURTHEST_PEAK = 3.0  # No direction's peak is put further from the centre, in free coordinates.
_LEAST_CURVATURE = 4.0  # This keeps the first step in a flat direction near its start.
_MOST_GROWTH = 10  # The earlier rows must be this large a part of all to show their curvature.


@dataclass(frozen=True)
class EarlierRows:
    """The log-likelihood of `n_rows` observed rows, expanded to second order about `centre`."""

    centre: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray  # the negative Hessian
    n_rows: int

    @classmethod
    def of(cls, target: Target, theta: np.ndarray) -> "EarlierRows":
        """Expand a target's log-likelihood about `theta`, without the penalty of any smooths."""
        value, gradient = target.density(theta)
        information = hessian_times(target.density, theta, np.eye(len(theta)))
        maps = target.space.maps
        penalised = maps.penalised if maps.penalised.size else np.zeros(len(theta))
        return cls(
            theta,
            value + float(maps.penalty(theta)),
            gradient + penalised * theta,
            (information + information.T) / 2 - np.diag(penalised),
            n_observed(target),
        )

    def without(self, other: "EarlierRows") -> "EarlierRows":
        """Subtract the expansion of some rows, which must have the same centre."""
        return EarlierRows(
            self.centre,
            self.value - other.value,
            self.gradient - other.gradient,
            self.information - other.information,
            self.n_rows - other.n_rows,
        )

    def with_a_peak(self) -> "EarlierRows":
        """Bend down any direction that is flat or convex, in which a fit could rise without end."""
        curvatures, axes = np.linalg.eigh(self.information)
        curvatures = np.maximum(curvatures, np.abs(self.gradient @ axes) / _FURTHEST_PEAK)
        information = axes * curvatures @ axes.T
        return EarlierRows(self.centre, self.value, self.gradient, information, self.n_rows)

    def at(self, thetas: np.ndarray) -> np.ndarray:
        """Give a row for each point in `thetas`: the quadratic's gradient, and then its value."""
        steps = thetas - self.centre
        gradients = self.gradient - steps @ self.information
        values = self.value + (steps * (self.gradient + gradients)).sum(axis=1) / 2
        return np.column_stack([gradients, values])


@dataclass(frozen=True)
class _ContinuedDensity(ExpectingDensity):
    """The log-likelihood of some rows, plus the quadratic that stands for earlier ones."""

    earlier: EarlierRows = field(kw_only=True)

    def _run(self, thetas: np.ndarray, whole: bool) -> tuple[np.ndarray, Array]:
        rows, by_products = super()._run(thetas, whole)
        return rows + self.earlier.at(thetas), by_products


@dataclass(frozen=True)
class ContinuedTarget(Target):
    """A log-likelihood that counts `earlier` rows too. EM's M-step would not see those."""

    earlier: EarlierRows = field(kw_only=True)
    has_all_rows: ClassVar[bool] = False

    @cached_property
    def density(self) -> ExpectingDensity:
        own = Target(self.spec, self.rows, self.thresholds, self.n_threads).density
        parts = {one.name: getattr(own, one.name) for one in fields(own)}
        return _ContinuedDensity(**parts, earlier=self.earlier)

    def curvature(self, theta: np.ndarray) -> Curvature:
        """Take the earlier rows' information, scaled up to all rows, which costs no evaluation."""
        growth = n_observed(self) / max(self.earlier.n_rows, 1)
        if growth > _MOST_GROWTH:
            return super().curvature(theta)
        curvatures, axes = np.linalg.eigh(growth * self.earlier.information)
        return Curvature.diagonal(axes / np.maximum(curvatures, _LEAST_CURVATURE) @ axes.T)


def continued(target: Target, earlier: EarlierRows | None) -> Target:
    """Add the earlier rows, if there are any, to a target's log-likelihood."""
    if earlier is None:
        return target
    parts = target.spec, target.rows, target.thresholds, target.n_threads
    return ContinuedTarget(*parts, earlier=earlier)


def n_observed(target: Target) -> int:
    """Count the rows with any observed value, those that a quadratic stands for included."""
    earlier = target.earlier.n_rows if isinstance(target, ContinuedTarget) else 0
    return earlier + int(target.rows.observed.sum())


def summarised(target: Target, theta: np.ndarray, kept: Target | None) -> EarlierRows:
    """Summarise all that a target with its maximum at `theta` knows, except for the `kept` rows.

    Where an estimate is at the edge of its range, such as a probability of 0, the log-likelihood is
    level, and an expansion there would forget all evidence for it. So the centre is moved inside,
    to where the log-likelihood has fallen by a half.
    """
    edges = edges_at(target, theta)
    centre = theta + edges.offsets(np.ones(len(edges.inwards)))
    earlier = EarlierRows.of(target, centre)
    if kept is not None:
        earlier = earlier.without(EarlierRows.of(kept, centre))
    return earlier.with_a_peak()
