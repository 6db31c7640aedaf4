"""The law of one column at each of some rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from .._hsmm._draws import Draws
from .._hsmm._rows import Rows
from ..families._structured_laws import wrapped

Rescale = Callable[[np.ndarray], np.ndarray]
"""A monotone map from the model's scale to the user's."""

_CELLS = 200_000  # draws times rows times states that are handled at once
_KNOTS = np.concatenate([[1e-6, 1e-4], np.linspace(0.002, 0.998, 60), [1 - 1e-4, 1 - 1e-6]])
_N_NODES = 20  # of the Gauss-Hermite rule for a mean on another scale; more would leave (0, 1)
_N_ARCS = 360


class Predictive(Protocol):
    """Every method gives one number per row."""

    def mean(self, rescale: Rescale | None = None) -> np.ndarray: ...
    def quantile(self, level: float) -> np.ndarray: ...
    def covers(self, y: np.ndarray, level: float) -> np.ndarray: ...
    def crps(self, y: np.ndarray, rescale: Rescale | None = None) -> np.ndarray: ...


@dataclass(frozen=True)
class Mixture:
    """Over draws and states."""

    weights: np.ndarray  # (draw, rows, K), summing to 1 over draws and states
    law: Any
    counts: bool

    def average(self, values: np.ndarray) -> np.ndarray:
        if values.shape[1] == 1:  # the same at every row
            return np.einsum("dtk,dk->t", self.weights, values[:, 0])
        return np.einsum("dtk,dtk->t", self.weights, values)

    def mean(self, rescale: Rescale | None = None) -> np.ndarray:
        if rescale is None:
            return self.average(self.law.mean())
        if self.counts:
            levels, masses = (np.arange(500) + 0.5) / 500, np.ones(500)
        else:
            nodes, masses = np.polynomial.hermite_e.hermegauss(_N_NODES)
            levels = ndtr(nodes)
        values = rescale(self.law.ppf(levels[:, None, None, None]))
        return self.average(np.tensordot(masses / masses.sum(), values, 1))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self.average(self.law.cdf(y[:, None]))

    def sf(self, y: np.ndarray) -> np.ndarray:
        return self.average(self.law.sf(y[:, None]))

    def just_below(self, y: np.ndarray) -> np.ndarray:
        """Where the cdf is P(Y < y). A law that is not of counts can have an atom only at 0."""
        return y - 0.5 if self.counts else np.where(y == 0, -np.finfo(float).tiny, y)

    def _bracket(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        each = np.broadcast_to(self.law.ppf(level), self.weights.shape)
        low, high = each.min(axis=(0, 2)), each.max(axis=(0, 2))
        return low, np.where(self.cdf(low) >= level, low, high)

    def quantile(self, level: float) -> np.ndarray:
        """By bisection."""
        low, high = self._bracket(level)
        for _ in range(64 if self.counts else 40):
            if self.counts and (high - low <= 1).all():
                break
            middle = np.ceil((low + high) / 2) if self.counts else (low + high) / 2
            reached = self.cdf(middle) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def covers(self, y: np.ndarray, level: float) -> np.ndarray:
        """Whether `y` lies between the quantiles of the central interval."""
        return (self.cdf(y) >= (1 - level) / 2) & (self.cdf(self.just_below(y)) < (1 + level) / 2)

    def crps(self, y: np.ndarray, rescale: Rescale | None = None) -> np.ndarray:
        """The integral of (cdf - step at y)², by the midpoint rule on the states' quantiles."""
        quantiles = self.law.ppf(_KNOTS[:, None, None, None]).mean(axis=1)
        knots = np.sort(quantiles.transpose(0, 2, 1).reshape(-1, quantiles.shape[1]), axis=0)
        knots = np.round(knots) if self.counts else knots
        places = knots
        if rescale is not None:
            places, y = rescale(knots), rescale(y)
            sign = -1.0 if (places[-1] < places[0]).any() else 1.0
            places, y = sign * places, sign * y
        # Without covariates the knots, and so the components' cdfs, are the same for every row.
        total = np.maximum(places[0] - y, 0) + np.maximum(y - places[-1], 0)
        for middle, (low, high) in zip((knots[1:] + knots[:-1]) / 2, pairwise(places), strict=True):
            if (high > low).any():
                cdf, cut = self.cdf(middle), np.clip(y, low, high)
                total += (cut - low) * cdf**2 + (high - cut) * (1 - cdf) ** 2
        return total


class CircularMixture(Mixture):
    """The circle is cut opposite the mean direction, so an interval may reach beyond pi."""

    @cached_property
    def _centre(self) -> np.ndarray:
        return np.angle(self.average(self.law.resultant()))

    @cached_property
    def _before_the_cut(self) -> np.ndarray:
        return super().cdf(self._centre - np.pi)

    def mean(self, rescale: Rescale | None = None) -> np.ndarray:
        return self._centre if rescale is None else rescale(self._centre)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return super().cdf(wrapped(y, self._centre)) - self._before_the_cut

    def sf(self, y: np.ndarray) -> np.ndarray:
        return 1 - self.cdf(y)

    def _bracket(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self._centre - np.pi, self._centre + np.pi

    def crps(self, y: np.ndarray, rescale: Rescale | None = None) -> np.ndarray:
        """Along the circle: E|Y - y| - E|Y - Y'| / 2, with the law cut into arcs."""
        edges = np.linspace(-np.pi, np.pi, _N_ARCS + 1)
        masses = np.diff([Mixture.cdf(self, edge[None]) for edge in edges], axis=0).T
        middles = (edges[1:] + edges[:-1]) / 2
        to_y = np.abs(wrapped(middles - y[:, None]))
        between = np.abs(wrapped(middles - middles[:, None]))
        unit = 1.0 if rescale is None else np.abs(np.diff(rescale(np.array([0.0, 1.0]))))
        return unit * (masses * (to_y - masses @ between / 2)).sum(axis=1)


@dataclass(frozen=True)
class Ensemble:
    """A law that is known through simulated values."""

    values: np.ndarray  # (paths, rows)

    def mean(self, rescale: Rescale | None = None) -> np.ndarray:
        return (self.values if rescale is None else rescale(self.values)).mean(axis=0)

    def quantile(self, level: float) -> np.ndarray:
        return np.quantile(self.values, level, axis=0)

    def covers(self, y: np.ndarray, level: float) -> np.ndarray:
        return np.abs(np.mean(self.values <= y, axis=0) - 0.5) <= level / 2

    def crps(self, y: np.ndarray, rescale: Rescale | None = None) -> np.ndarray:
        values, y = (self.values, y) if rescale is None else (rescale(self.values), rescale(y))
        n = len(values)
        half_spread = (2 * np.arange(n) + 1 - n) @ np.sort(values, axis=0) / (n * (n - 1))
        return np.abs(values - y).mean(axis=0) - half_spread


def mixture(draws: Draws, weights: np.ndarray, rows: Rows, column: int) -> Mixture:
    """For (draw, rows, K) probabilities of the draw and the state."""
    emissions = draws.hsmm.emissions
    family = emissions.families[column]
    params = emissions.column(draws.params, column, rows.x)
    kind = CircularMixture if family.support == "circle" else Mixture
    return kind(weights, family.distribution(**params), family.support == "counts")


def mixtures(
    draws: Draws, weights: np.ndarray, rows: Rows, column: int
) -> Iterator[tuple[slice, Mixture]]:
    """As `mixture`, some rows at a time."""
    size = max(1, _CELLS // (len(draws) * draws.hsmm.n_states))
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
        yield part, mixture(draws, weights[:, part], rows[part], column)


def pseudo_residuals(
    draws: Draws, rows: Rows, rng: np.random.Generator, looks_back: bool
) -> np.ndarray:
    """Normal scores of P(Y < y | other rows), drawn uniformly across any atom at y.

    A value is a lag of the rows after it, which therefore cannot be held apart from it. So an
    autoregression is given the earlier rows, and any other model all the rest.
    """
    lower, upper, shares = np.zeros_like(rows.y), np.zeros_like(rows.y), rng.random(rows.y.shape)
    for i, one in enumerate(draws.possible_passes(rows)):
        states = np.exp(one.log_predicted) if looks_back else one.held_out
        for c, (y, share) in enumerate(zip(np.nan_to_num(rows.y.T), shares.T, strict=True)):
            law = mixture(draws.only(slice(i, i + 1)), states[None], rows, c)
            below = law.just_below(y)
            lower[:, c] += share * law.cdf(y) + (1 - share) * law.cdf(below)
            upper[:, c] += share * law.sf(y) + (1 - share) * law.sf(below)
    # Each tail is accurate only while it is the smaller one.
    scores = ndtri(np.maximum(np.minimum(lower, upper) / len(draws), 1e-300))
    return np.where(np.isnan(rows.y), np.nan, np.where(lower < upper, scores, -scores))
