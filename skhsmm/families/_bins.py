"""Where a histogram's bins lie, and how the values of a column are spread within each."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.ndimage import median_filter

_N_POINTS = 500  # quantiles that stand for the column when its bins are placed
_LEAST_GAIN = 1e-3  # the share of the variance that a bin must explain; uniform values get 13 bins
_CLOSEST = 1 / 24  # in ranges; levels that lie closer, such as a drifting standby, share a bin
_HEAP_SHARE, _HEAP_ROWS = 0.05, 20
_NARROWEST = 1 / 500  # of a cell, in ranges
_FAR = 5.0  # in ranges of all but the outer 2%
_GLITCHES = 0.002  # a share of the rows that is too small to be a state
_REACH = 10.0  # ranges beyond the lasting values, from where on strays are left to the tails
_TAIL_SCALE = 0.1  # in ranges
_UNSEEN = 0.5  # rows added to every cell
_IMPLAUSIBLE = 1e-9  # rows below zero, in a column that comes down to zero and stops there

TAIL_POWER = 3.0
"""A tail's survival is (1 + distance / scale) ** -TAIL_POWER: heavy, but with a variance."""


def lasting(y: np.ndarray) -> np.ndarray:
    """The series without its excursions of a single row, unless they are all that it has."""
    smoothed = median_filter(y, 3, mode="mirror")
    return smoothed if np.ptp(smoothed) > 0 else y


def usual(y: np.ndarray) -> np.ndarray:
    """The `lasting` values, without a few that are so far out that they would dwarf the rest.

    Those are kept where the rest has a single level, as the rare uses of a kettle must be.
    """
    steady = lasting(y)
    low, high = np.quantile(steady, [0.02, 0.98])
    distances = np.abs(steady - (low + high) / 2)
    near = steady[distances <= _FAR * (high - low)]
    has_two_levels = np.mean(distances < (high - low) / 4) < 0.15 and len(np.unique(near)) > 10
    are_glitches = len(near) > (1 - _GLITCHES) * len(steady)
    return near if high > low and (has_two_levels or are_glitches) else steady


def heaps(y: np.ndarray) -> np.ndarray:
    """The values that recur so often that they need a probability, and not a density."""
    values, counts = np.unique(y, return_counts=True)
    return values[counts >= min(max(_HEAP_SHARE * len(y), _HEAP_ROWS), len(y))]


def find_edges(y: np.ndarray, n_bins: int | None) -> np.ndarray:
    """The boundaries between bins: those of exact k-means, and one before any strays at each end.

    Equal widths would let a few large values merge all other levels, and equal counts would let
    states differ by the mere noise of a steady level.
    """
    steady = usual(y)
    low, high = steady.min(), steady.max()
    if low == high:
        return np.array([low + 1e-6 * (abs(low) or 1.0)])
    levels = np.linspace(0, 1, _N_POINTS)
    points, counts = np.unique(np.quantile(steady, levels, method="nearest"), return_counts=True)
    starts = _clusters((points - low) / (high - low), counts, n_bins)
    edges = (points[starts - 1] + points[starts]) / 2
    if n_bins is not None:
        return edges
    margin = (high - low) / 4
    outer = np.array([low - margin, high + margin])
    return np.sort(np.append(edges, outer[(y.min() < outer) & (outer < y.max())]))


def _clusters(points: np.ndarray, weights: np.ndarray, count: int | None) -> np.ndarray:
    """Where each cluster but the first starts among `points`, which rise from 0 to 1."""
    sums = (np.append(0.0, np.cumsum(weights * points**power)) for power in range(3))
    mass, first, second = (total - total[:, None] for total in sums)
    # These are the mean of points[i:j] and the sum of squares about it.
    centres = first / np.maximum(mass, 1)
    costs = np.where(mass > 0, second - first * centres, np.inf)

    least = costs[0]  # for each j, the cost of the best split of points[:j] so far
    last_starts: list[np.ndarray] = []
    bounds = [0, len(points)]
    while len(bounds) <= min(count or len(points), len(points)):
        options = least[:, None] + costs
        last_starts.append(options.argmin(axis=0))
        finer = _traced_back(last_starts, len(points))
        gain = (least[-1] - options[:, -1].min()) / costs[0, -1]
        closest = np.diff(centres[finer[:-1], finer[1:]]).min()
        if count is None and len(bounds) > 2 and (gain < _LEAST_GAIN or closest < _CLOSEST):
            break
        least, bounds = options.min(axis=0), finer
    return np.array(bounds[1:-1])


def _traced_back(last_starts: list[np.ndarray], end: int) -> list[int]:
    bounds = [end]
    for last_start in reversed(last_starts):
        bounds.append(last_start[bounds[-1]])
    return [0, *reversed(bounds)]


@dataclass(frozen=True)
class Cells:
    """The pieces of the bins: a lower tail, a flat cell between each two knots, an upper tail.

    A cell includes its lower knot. Where a knot is repeated, the cell between is an atom.
    """

    edges: np.ndarray
    knots: np.ndarray  # the edges are among them
    counts: np.ndarray  # of the training values in each cell
    tail_scale: float

    @classmethod
    def of(cls, y: np.ndarray, edges: np.ndarray) -> Self:
        """The cells that the training values `y` call for."""
        steady = np.append(usual(y), edges)
        span = np.ptp(steady) or 1.0
        atoms = heaps(y)
        spread = np.sort(y[~np.isin(y, atoms)])
        gaps = np.diff(np.unique(y))
        resolution = max(np.median(gaps) if gaps.size else 0.0, _NARROWEST * span)

        lowest, highest = np.quantile(lasting(y), [_GLITCHES, 1 - _GLITCHES])
        low = max(y.min(), min(lowest, steady.min() - _REACH * span))
        # A cell does not include its upper knot, unless it is an atom.
        top = y.max() if y.max() in atoms else np.nextafter(y.max(), np.inf)
        high = min(top, max(highest, steady.max() + _REACH * span))
        stops_at_zero = y.min() >= 0 and low < span and edges[0] > 0
        coarse = np.unique([0.0 if stops_at_zero else low, *edges, *atoms, high])
        cuts = [_cuts(spread, *ends, resolution) for ends in pairwise(coarse)]
        knots = np.sort(np.concatenate([coarse, atoms, *cuts]))

        counts = np.bincount(locate(knots, y), minlength=len(knots) + 1) + _UNSEEN
        if stops_at_zero:
            counts[0] = _IMPLAUSIBLE
        return cls(edges, knots, counts, _TAIL_SCALE * span)

    @property
    def bins(self) -> np.ndarray:
        """The bin of each cell."""
        return np.append(0, self.edges.searchsorted(self.knots, side="right"))

    @property
    def shares(self) -> np.ndarray:
        """Each cell's share of its bin."""
        return self.counts / np.bincount(self.bins, self.counts)[self.bins]

    @property
    def atoms(self) -> np.ndarray:
        return self.knots[1:][np.diff(self.knots) == 0]

    @property
    def bin_means(self) -> np.ndarray:
        beyond = self.tail_scale / (TAIL_POWER - 1)
        middles = (self.knots[1:] + self.knots[:-1]) / 2
        means = np.concatenate([[self.knots[0] - beyond], middles, [self.knots[-1] + beyond]])
        return np.bincount(self.bins, self.shares * means)

    @property
    def log_heights(self) -> np.ndarray:
        """Given the bin: the log density in each cell, at a tail's start, or an atom's log mass."""
        widths = np.pad(np.diff(self.knots), 1, constant_values=self.tail_scale / TAIL_POWER)
        return np.log(self.shares / np.where(widths > 0, widths, 1.0))


def locate(knots: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The cell of each value."""
    return np.minimum(knots.searchsorted(y, side="right"), knots.searchsorted(y) + 1)


def _cuts(y: np.ndarray, low: float, high: float, resolution: float) -> list[float]:
    """Split the cell from `low` to `high` for as long as BIC prefers it, given all sorted `y`."""
    inside = y[y.searchsorted(low) : y.searchsorted(high)]
    places = np.concatenate([inside - resolution / 2, inside + resolution / 2])
    places = places[np.minimum(places - low, high - places) > 0.49 * resolution]
    if not places.size:
        return []

    def log_likelihood(count: np.ndarray | int, width: np.ndarray | float) -> np.ndarray:
        return count * np.log(np.maximum(count, 1) / width)

    below = inside.searchsorted(places)
    split = log_likelihood(below, places - low) + log_likelihood(len(inside) - below, high - places)
    if split.max() - log_likelihood(len(inside), high - low) < 2 + np.log(len(y)):
        return []
    cut = places[split.argmax()]
    return [*_cuts(y, low, cut, resolution), cut, *_cuts(y, cut, high, resolution)]
