"""Integrals and quantiles of a law that is known by its cdf alone, one law for each row.

A cdf only rises, so its values at the ends of a cell bound it inside. Halving cells until those
bounds are close finds every mode and atom, however narrow it is and wherever it lies.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

Cdf = Callable[[np.ndarray], np.ndarray]
"""From values of shape (..., rows or 1) to probabilities of shape (..., rows)."""

_CELL_TOLERANCE = 1e-3  # how far apart one cell's bounds may be, as a share of the integral
_MOST_HALVINGS = 200
_PLAIN_HALVINGS = 40  # of a quantile's bracket


class _Knots(NamedTuple):
    """One end of each cell. The first two have one column if all rows share their cells."""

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
        """The integrals of ``cdf ** power`` below `y`, and of ``(1 - cdf) ** power`` above it."""
        return self._halve(y, power)[0]

    def crps_of_blends(self, probes: np.ndarray, weights: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of many mixtures of the few laws here, which have `weights` of shape (laws, mixtures).

        Cells that serve each law at each of its `probes` serve its mixtures, so those need no more.
        """
        each_probe = replace(self, cdf=lambda values: np.tile(self.cdf(values), len(probes)))
        knots = self._at(np.unique(each_probe._halve(probes.ravel(), 2)[1])[:, None])
        low, high = (_Knots(*(field[end] for field in knots)) for end in np.s_[:-1, 1:])
        places, y, top = knots.places[:, 0], self.place(y), self._top(low, high)
        halves = np.diff(places) / 2
        # Below y the integrand is cdf², and above it 1 - 2 cdf more.
        squares = halves @ ((low.cdf @ weights) ** 2 + (top @ weights) ** 2)
        parts = 2 * halves[:, None] * (1 - low.cdf - top)
        to_the_end = np.vstack([np.cumsum(parts[::-1], axis=0)[::-1], np.zeros(len(weights))])
        more = np.array([np.interp(y, places, integral) for integral in to_the_end.T])
        beyond = np.maximum(places[0] - y, 0) + np.maximum(y - places[-1], 0)
        return squares + (weights * more).sum(axis=0) + beyond

    def _halve(self, y: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
        """The two areas, and the values at which the cdf was needed."""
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
        is_shared = values.shape[1] == 1  # If not, all at once would take much memory.
        cdf = self.cdf(values) if is_shared else np.array([self.cdf(row) for row in values])
        return _Knots(values, self.place(values), cdf)

    def _top(self, low: _Knots, high: _Knots) -> np.ndarray:
        """The cdf just before the end of each cell, where that of counts takes its last step."""
        if not self.counts:
            return high.cdf
        return high.cdf - (high.cdf - low.cdf) / np.maximum(high.values - low.values, 1)

    def _bounds(
        self, low: _Knots, high: _Knots, y: np.ndarray, power: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each cell adds to each area, of shape (2, cells, rows)."""
        top, cut = self._top(low, high), np.clip(y, low.places, high.places)
        below, above = cut - low.places, high.places - cut
        least = np.array([below * low.cdf**power, above * (1 - top) ** power])
        most = np.array([below * top**power, above * (1 - low.cdf) ** power])
        return least, most


def _cells_to_halve(doubt: np.ndarray) -> np.ndarray:
    """For each column the worst cells, and as many of them as any column has in doubt."""
    count = (doubt > 0).sum(axis=0).max()
    return np.argsort(-doubt, axis=0)[:count]


def first_reaching(cdf: Cdf, level: float, span: np.ndarray, *, counts: bool) -> np.ndarray:
    """The least value in the `span` at which the cdf reaches `level`."""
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
    """The geometric mean, or 0 between ends of opposite signs."""
    roots = np.sqrt(np.maximum(np.abs([low, high]), np.finfo(float).tiny))
    middle = np.where((low < 0) & (high > 0), 0.0, np.sign(low + high) * roots[0] * roots[1])
    return np.clip(middle, low, high)
