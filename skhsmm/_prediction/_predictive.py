"""The predictive law of one column at each of some rows, with its integrals and quantiles.

A cdf only rises, so its values at the ends of a cell bound it inside. Halving cells until those
bounds are close finds every mode and atom, however narrow it is and wherever it lies.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rv_continuous

from .._hsmm._draws import Draws
from .._hsmm._rows import Rows
from ..families._structured_laws import wrapped

Cdf = Callable[[np.ndarray], np.ndarray]
"""From values of shape (..., rows or 1) to probabilities of shape (..., rows)."""

_CELL_TOLERANCE = 1e-3  # how far apart one cell's bounds may be, as a share of the integral
_MOST_HALVINGS = 200
_PLAIN_HALVINGS = 40  # of a quantile's bracket


class _Knots(NamedTuple):
    """One end of each cell. Values and places have one column if all rows share their cells."""

    values: np.ndarray  # (cells, rows or 1)
    places: np.ndarray  # the same values, on the scale of the integral
    cdf: np.ndarray  # (cells, rows)

    def take(self, cells: np.ndarray) -> "_Knots":
        if cells.shape[1] == 1:
            return _Knots(*(field[cells[:, 0]] for field in self))
        return _Knots(*(np.take_along_axis(field, cells, axis=0) for field in self))

    def then(self, other: "_Knots") -> "_Knots":
        return _Knots(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Quadrature:
    """Integrals of a cdf that is taken as 0 below its `span` and as 1 above it."""

    cdf: Cdf
    span: np.ndarray  # (2, rows or 1)
    place: Callable[[np.ndarray], np.ndarray]  # a rising map, after which lengths are measured
    counts: bool

    def tail_areas(self, y: np.ndarray, power: int) -> np.ndarray:
        """Integrate ``cdf ** power`` below `y`, and ``(1 - cdf) ** power`` above it."""
        return self._halve(y, power)[0]

    def crps_of_blends(self, probes: np.ndarray, weights: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the CRPS of many mixtures of these few laws, with (laws, mixtures) `weights`.

        Cells that are fine enough for each law at each of its `probes` are fine enough for any
        mixture of those laws. So all the mixtures share one set of cells.
        """
        each_probe = replace(self, cdf=lambda values: np.tile(self.cdf(values), len(probes)))
        knots = self._at(np.unique(each_probe._halve(probes.ravel(), 2)[1])[:, None])
        low, high = (_Knots(*(field[end] for field in knots)) for end in np.s_[:-1, 1:])
        places, y, top = knots.places[:, 0], self.place(y), self._top(low, high)
        halves = np.diff(places) / 2
        # Below y the integrand is cdf², and above it 1 - 2 cdf more.
        products = (low.cdf.T * halves) @ low.cdf + (top.T * halves) @ top
        squares = (weights * (products @ weights)).sum(axis=0)
        parts = 2 * halves[:, None] * (1 - low.cdf - top)
        to_the_end = np.vstack([np.cumsum(parts[::-1], axis=0)[::-1], np.zeros(len(weights))])
        more = np.array([np.interp(y, places, integral) for integral in to_the_end.T])
        beyond = np.maximum(places[0] - y, 0) + np.maximum(y - places[-1], 0)
        return squares + (weights * more).sum(axis=0) + beyond

    def _halve(self, y: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
        """Halve cells until the two tail areas are known. Return those, and the cells' ends."""
        low, high, y = self._at(self.span[:1]), self._at(self.span[1:]), self.place(y)
        areas = np.maximum([y - high.places[0], low.places[0] - y], 0)
        used, is_shared = [self.span], self.span.shape[1] == 1
        for _ in range(_MOST_HALVINGS):
            least, most = self._bounds(low, high, y, power)
            tolerance = _CELL_TOLERANCE * (areas.sum(axis=0) + least.sum(axis=(0, 1)))
            doubt = (most - least).sum(axis=0) - tolerance
            cells = _cells_to_halve(doubt.max(axis=1, keepdims=True) if is_shared else doubt)
            is_settled = np.ones((len(doubt), cells.shape[1]), bool)
            np.put_along_axis(is_settled, cells, False, axis=0)
            areas += ((least + most) * is_settled).sum(axis=1) / 2
            if not len(cells):
                break
            low, high = low.take(cells), high.take(cells)
            middles = (low.values + high.values) / 2
            middle = self._at(np.floor(middles) if self.counts else middles)
            low, high = low.then(middle), middle.then(high)
            used.append(middle.values)
        return areas, np.concatenate(used)

    def _at(self, values: np.ndarray) -> _Knots:
        """Evaluate the cdf at these ends of cells."""
        is_shared = values.shape[1] == 1  # If not, all at once would take much memory.
        cdf = self.cdf(values) if is_shared else np.array([self.cdf(row) for row in values])
        return _Knots(values, self.place(values), cdf)

    def _top(self, low: _Knots, high: _Knots) -> np.ndarray:
        """Return the cdf just before each cell's upper end, where a cdf of counts jumps."""
        if not self.counts:
            return high.cdf
        return high.cdf - (high.cdf - low.cdf) / np.maximum(high.values - low.values, 1)

    def _bounds(
        self, low: _Knots, high: _Knots, y: np.ndarray, power: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (2, cells, rows) lower and upper bounds on what each cell adds to each area."""
        top, cut = self._top(low, high), np.clip(y, low.places, high.places)
        below, above = cut - low.places, high.places - cut
        least = np.array([below * low.cdf**power, above * (1 - top) ** power])
        most = np.array([below * top**power, above * (1 - low.cdf) ** power])
        return least, most


def _cells_to_halve(doubt: np.ndarray) -> np.ndarray:
    """Pick each column's least certain cells, as many as any column has above the tolerance."""
    count = (doubt > 0).sum(axis=0).max()
    return np.argsort(-doubt, axis=0)[:count]


def first_reaching(cdf: Cdf, level: float, span: np.ndarray, *, counts: bool) -> np.ndarray:
    """Find by bisection the least value in the `span` at which the cdf reaches `level`."""
    low, high = span[0], span[1]
    at_low = cdf(low)
    at_high = np.ones_like(at_low)
    high = np.where(at_low >= level, low, high)
    for halving in range(_MOST_HALVINGS):
        if counts:
            is_open, middle = high - low > 1, np.ceil((low + high) / 2)
        elif halving < _PLAIN_HALVINGS:
            is_open, middle = high > low, (low + high) / 2
        else:  # What is left lies at 0, or at a tiny share of the first bracket.
            is_open = (at_high - at_low > 1e-9) & (high - low > 1e-9 * np.abs(high) + 1e-300)
            middle = _halfway_in_magnitude(low, high)
        if not is_open.any():
            break
        at_middle = cdf(middle)
        reached = at_middle >= level
        low, at_low = np.where(reached, low, middle), np.where(reached, at_low, at_middle)
        high, at_high = np.where(reached, middle, high), np.where(reached, at_middle, at_high)
    return high


def _halfway_in_magnitude(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the geometric mean of the ends, or 0 if they have opposite signs."""
    roots = np.sqrt(np.maximum(np.abs([low, high]), np.finfo(float).tiny))
    middle = np.where((low < 0) & (high > 0), 0.0, np.sign(low + high) * roots[0] * roots[1])
    return np.clip(middle, low, high)


Rescale = Callable[[np.ndarray], np.ndarray]
"""A monotone map from the model's scale to the user's."""

_CELLS = 200_000  # draws times rows times states that are handled at once
_TAIL = 1e-7  # the probability that an integral leaves out at each end
_PROBES = np.array([0.001, 0.05, 0.5, 0.95, 0.999])  # the levels at which a law tests its cells
_N_NODES = 20  # of the Gauss-Hermite rule for a mean on another scale; more would leave (0, 1)
_N_ARCS = 360


class Predictive(Protocol):
    """The forecast law of one column at each of some rows. Every method gives a number per row."""

    def mean(self, rescale: Rescale | None = None) -> np.ndarray: ...
    def quantile(self, level: float) -> np.ndarray: ...
    def covers(self, y: np.ndarray, level: float) -> np.ndarray: ...
    def crps(self, y: np.ndarray, rescale: Rescale | None = None) -> np.ndarray: ...


@dataclass(frozen=True)
class MixedLaw:
    """A forecast law in closed form: the emission laws, mixed over the draws and the states."""

    weights: np.ndarray  # (draw, rows, K), summing to 1 over draws and states
    law: Any
    counts: bool

    def average(self, values: np.ndarray) -> np.ndarray:
        """Average (..., draw, rows or 1, K) values over the draws and the states."""
        if values.shape[-2] == 1:  # the same at every row
            return np.tensordot(values[..., 0, :], self._by_component, 2)
        return np.einsum("dtk,...dtk->...t", self.weights, values)

    @cached_property
    def _by_component(self) -> np.ndarray:
        """The weights, rearranged to the shape (draw, K, rows)."""
        return np.ascontiguousarray(self.weights.transpose(0, 2, 1))

    def mean(self, rescale: Rescale | None = None) -> np.ndarray:
        if rescale is None:
            return self.average(self.law.mean())
        if isinstance(getattr(self.law, "dist", None), rv_continuous):
            nodes, masses = np.polynomial.hermite_e.hermegauss(_N_NODES)
            values = rescale(self.law.ppf(ndtr(nodes)[:, None, None, None]))
            return self.average(np.tensordot(masses / masses.sum(), values, 1))
        # Any other law may have steps, atoms or several modes, which those nodes would miss.
        centre = self.average(self.law.ppf(0.5))
        quadrature, direction = self._quadrature(rescale)
        below, above = quadrature.tail_areas(centre, power=1)
        return rescale(centre) + direction * (above - below)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self.average(self.law.cdf(y[..., None, :, None]))

    def sf(self, y: np.ndarray) -> np.ndarray:
        return self.average(self.law.sf(y[:, None]))

    def just_below(self, y: np.ndarray) -> np.ndarray:
        """Return a value so little below `y` that the cdf there is P(Y < y)."""
        return y - (0.5 if self.counts else np.maximum(np.spacing(np.abs(y)), np.finfo(float).tiny))

    def _span(self, low: float, high: float) -> np.ndarray:
        """Return the least of the components' `low` quantiles, and the greatest of their `high`.

        The result has one column if these are the same at every row, as without covariates.
        """
        each = self.law.ppf(np.unique([low, high])[:, None, None, None])
        return np.array([each[0].min(axis=(0, 2)), each[-1].max(axis=(0, 2))])

    def quantile(self, level: float) -> np.ndarray:
        return first_reaching(self.cdf, level, self._span(level, level), counts=self.counts)

    def covers(self, y: np.ndarray, level: float) -> np.ndarray:
        """Say whether `y` lies between the quantiles of the central interval."""
        return (self.cdf(y) >= (1 - level) / 2) & (self.cdf(self.just_below(y)) < (1 + level) / 2)

    def crps(self, y: np.ndarray, rescale: Rescale | None = None) -> np.ndarray:
        """Integrate the squared difference between the cdf and a step from 0 to 1 at `y`."""
        quadrature, _ = self._quadrature(rescale)
        weights = self._by_component.reshape(-1, len(y))
        if quadrature.span.shape[1] > 1 or len(_PROBES) * len(weights) > len(y):
            return quadrature.tail_areas(y, power=2).sum(axis=0)
        # Many rows blend the same few laws, as those of a point estimate do.
        each_law = replace(
            quadrature,
            cdf=lambda values: self.law.cdf(values[..., None, None]).reshape(len(values), -1),
        )
        probes = self.law.ppf(_PROBES[:, None, None, None]).reshape(len(_PROBES), -1)
        return each_law.crps_of_blends(probes, weights, y)

    def _quadrature(self, rescale: Rescale | None) -> tuple[Quadrature, float]:
        """Set up integrals on the user's scale. Also returns -1 if that scale is reversed, or 1."""
        span, rescale = self._span(_TAIL, 1 - _TAIL), rescale or np.asarray
        direction = -1.0 if (np.diff(rescale(span), axis=0) < 0).any() else 1.0

        def place(values: np.ndarray) -> np.ndarray:
            return direction * rescale(values)

        return Quadrature(self.cdf, span, place, self.counts), direction


class CircularMixedLaw(MixedLaw):
    """A forecast law of an angle.

    The circle is cut opposite the mean direction, so an interval may reach beyond pi.
    """

    @cached_property
    def _centre(self) -> np.ndarray:
        return np.angle(self.average(self.law.resultant()))

    @cached_property
    def _before_the_cut(self) -> np.ndarray:
        return super().cdf(self._centre - np.pi)

    def mean(self, rescale: Rescale | None = None) -> np.ndarray:
        return self._centre if rescale is None else rescale(self._centre)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        # Both ends are the same direction, so wrapping could round one of them to the other.
        is_within = (self._centre - np.pi <= y) & (y <= self._centre + np.pi)
        return super().cdf(np.where(is_within, y, wrapped(y, self._centre))) - self._before_the_cut

    def sf(self, y: np.ndarray) -> np.ndarray:
        return 1 - self.cdf(y)

    def _span(self, low: float, high: float) -> np.ndarray:
        return np.array([self._centre - np.pi, self._centre + np.pi])

    def crps(self, y: np.ndarray, rescale: Rescale | None = None) -> np.ndarray:
        """Return E|Y - y| - E|Y - Y'| / 2 along the circle, as a sum over short arcs."""
        edges = np.linspace(-np.pi, np.pi, _N_ARCS + 1)
        masses = np.diff([MixedLaw.cdf(self, edge[None]) for edge in edges], axis=0).T
        middles = (edges[1:] + edges[:-1]) / 2
        to_y, arc = np.abs(wrapped(middles - y[:, None])), edges[1] - edges[0]
        # Within one arc, the mean distances are those of a uniform law.
        to_y = np.where(to_y < arc / 2, to_y**2 / arc + arc / 4, to_y)
        between = np.abs(wrapped(middles - middles[:, None])) + np.eye(_N_ARCS) * arc / 3
        unit = 1.0 if rescale is None else np.abs(np.diff(rescale(np.array([0.0, 1.0]))))
        return unit * (masses * (to_y - masses @ between / 2)).sum(axis=1)


@dataclass(frozen=True)
class Ensemble:
    """A forecast law that is known only through simulated values."""

    values: np.ndarray  # (paths, rows)

    def mean(self, rescale: Rescale | None = None) -> np.ndarray:
        return (self.values if rescale is None else rescale(self.values)).mean(axis=0)

    def quantile(self, level: float) -> np.ndarray:
        below, share = divmod(level * (len(self.values) - 1), 1)
        low, high = self._sorted[:, int(below)], self._sorted[:, int(below) + 1]
        return low + share * (high - low)

    @cached_property
    def _sorted(self) -> np.ndarray:
        """Each row's values in order. One sort is quicker than a call of `np.quantile`."""
        return np.sort(self.values.T, axis=1)

    def covers(self, y: np.ndarray, level: float) -> np.ndarray:
        return np.abs(np.mean(self.values <= y, axis=0) - 0.5) <= level / 2

    def crps(self, y: np.ndarray, rescale: Rescale | None = None) -> np.ndarray:
        values, y = (self.values, y) if rescale is None else (rescale(self.values), rescale(y))
        n = len(values)
        half_spread = (2 * np.arange(n) + 1 - n) @ np.sort(values, axis=0) / (n * (n - 1))
        return np.abs(values - y).mean(axis=0) - half_spread


def mixed_law(draws: Draws, weights: np.ndarray, rows: Rows, column: int) -> MixedLaw:
    """Make one column's law, from the (draw, rows, K) probabilities of the draws and states."""
    emissions = draws.hsmm.emissions
    family = emissions.families[column]
    params = emissions.column(draws.params, column, rows.x)
    kind = CircularMixedLaw if family.support == "circle" else MixedLaw
    return kind(weights, family.distribution(**params), family.support == "counts")


def mixed_laws(
    draws: Draws, weights: np.ndarray, rows: Rows, column: int
) -> Iterator[tuple[slice, MixedLaw]]:
    """Yield the `mixed_law` of some rows at a time, with the slice of those rows."""
    size = max(1, _CELLS // (len(draws) * draws.hsmm.n_states))
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
        yield part, mixed_law(draws, weights[:, part], rows[part], column)


def pseudo_residuals(
    draws: Draws, rows: Rows, rng: np.random.Generator, looks_back: bool
) -> np.ndarray:
    """Return the normal scores of P(Y < y | other rows), drawn uniformly across any atom at y.

    A value is a lag of the rows after it, which therefore cannot be held apart from it. So an
    autoregression is given the earlier rows, and any other model all the rest.
    """
    lower, upper, shares = np.zeros_like(rows.y), np.zeros_like(rows.y), rng.random(rows.y.shape)
    for i, one in enumerate(draws.possible_passes(rows)):
        states = np.exp(one.log_predicted) if looks_back else one.held_out
        for c, (y, share) in enumerate(zip(np.nan_to_num(rows.y.T), shares.T, strict=True)):
            law = mixed_law(draws.only(slice(i, i + 1)), states[None], rows, c)
            below = law.just_below(y)
            lower[:, c] += share * law.cdf(y) + (1 - share) * law.cdf(below)
            upper[:, c] += share * law.sf(y) + (1 - share) * law.sf(below)
    # Each tail is accurate only while it is the smaller one.
    scores = ndtri(np.maximum(np.minimum(lower, upper) / len(draws), 1e-300))
    return np.where(np.isnan(rows.y), np.nan, np.where(lower < upper, scores, -scores))
