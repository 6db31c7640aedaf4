"""The emission family that assumes no shape, and the choice of its bins."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from scipy.ndimage import median_filter

from .._limits import MAX_CATEGORIES, check_count
from .._runtime._arrays import Array
from ._base import ColumnBelief, Emission, Params, Peak
from ._special import tilted
from .laws import Dirichlet, Law

# Distances here are multiples of the range of a column's usual values.
_N_POINTS = 500  # So many quantiles stand for the column while its bins are placed.
_LEAST_GAIN = 1e-3  # A further bin must explain this share of the variance. Uniform values get 13.
_CLOSEST = 1 / 24  # Levels that lie closer than this, such as a drifting standby, share a bin.
_HEAP_SHARE, _HEAP_ROWS = 0.05, 20  # A heap is a value with this share of the rows, and so many.
_NARROWEST = 1 / 500  # No cell is split to be narrower than this.
_FAR = 5.0  # A value this far from the middle 96% of the values may be left out as unusual.
_GLITCHES = 0.002  # A smaller share of the rows than this is too small to be a state.
_REACH = 10.0  # Rare values further out than this get no cells, and are left to the tails.
_TAIL_SCALE = 0.1  # This is the scale of the heavy tails beyond the outer cells.
_UNSEEN = 0.5  # This count is added to every cell, so that none has probability 0.
_IMPLAUSIBLE = 1e-9  # This is the count below 0, for a column that comes down to 0 and stops there.

TAIL_POWER = 3.0
"""A tail's survival is (1 + distance / scale) ** -TAIL_POWER: heavy, but with a variance."""


def lasting(y: np.ndarray) -> np.ndarray:
    """Smooth away the spikes that last for one row, unless the series is constant without them."""
    smoothed = median_filter(y, 3, mode="mirror")
    return smoothed if np.ptp(smoothed) > 0 else y


def usual(y: np.ndarray) -> np.ndarray:
    """Take out one-row spikes, and a few values so far out that they would dwarf the rest.

    Far values are kept if the rest has a single level, since they may be a rare state, such as a
    kettle in use.
    """
    steady = lasting(y)
    low, high = np.quantile(steady, [0.02, 0.98])
    distances = np.abs(steady - (low + high) / 2)
    near = steady[distances <= _FAR * (high - low)]
    has_two_levels = np.mean(distances < (high - low) / 4) < 0.15 and len(np.unique(near)) > 10
    are_glitches = len(near) > (1 - _GLITCHES) * len(steady)
    return near if high > low and (has_two_levels or are_glitches) else steady


def heaps(y: np.ndarray) -> np.ndarray:
    """Find the values that recur so often that they need a probability, and not a density."""
    values, counts = np.unique(y, return_counts=True)
    return values[counts >= min(max(_HEAP_SHARE * len(y), _HEAP_ROWS), len(y))]


def find_edges(y: np.ndarray, n_bins: int | None) -> np.ndarray:
    """Place the boundaries between bins by exact k-means, and set outliers apart at each end.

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
    """Solve k-means for weighted `points` that rise from 0 to 1, by dynamic programming.

    Returns the position of the first point of each cluster but the first. Without a `count`,
    clusters are added for as long as they explain enough and lie far enough apart.
    """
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
    """Read the clusters' bounds off the tables of where each best split's last cluster starts."""
    bounds = [end]
    for last_start in reversed(last_starts):
        bounds.append(last_start[bounds[-1]])
    return [0, *reversed(bounds)]


@dataclass(frozen=True)
class Cells:
    """The shape of the density within the bins: flat cells between knots, and a tail at each end.

    A cell includes its lower knot. Where a knot is repeated, the cell between is an atom.
    """

    edges: np.ndarray
    knots: np.ndarray  # the bounds of the cells, which include the edges of the bins
    counts: np.ndarray  # how many training values each cell holds
    tail_scale: float

    @classmethod
    def of(cls, y: np.ndarray, edges: np.ndarray) -> Self:
        """Split the bins between these `edges` into cells that follow the training values `y`."""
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
        """The number of the bin that each cell lies in."""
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
        """Each cell's log density given its bin.

        For a tail it is the density where the tail starts, and for an atom it is a probability.
        """
        widths = np.pad(np.diff(self.knots), 1, constant_values=self.tail_scale / TAIL_POWER)
        return np.log(self.shares / np.where(widths > 0, widths, 1.0))


def locate(knots: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Find the number of the cell that each value in `y` falls into."""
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


_STRAY = 1e-3  # This share of each state's law is spread evenly over the bins.


class HistogramEmission(Emission):
    """Measurements of any shape, such as the power of an appliance, with its heaps and strays.

    The family ``"histogram"``. Each state has its own ``probabilities`` for a dozen or so bins, and
    a thousandth of it is spread evenly over them, so that no single value rules a state out.

    Within a bin, all states share the shape of the training values, so that forecasts are sharper
    than the bins. A value that makes up 5% of the column (and 20 rows) is an atom, with a
    probability of its own. The outer bins end in heavy tails, so that any value has a finite score.

    Terms on the mean tilt the probabilities towards the higher or the lower bins.

    Parameters
    ----------
    bins : int or sequence of float, optional
        The number of bins, or the rising boundaries between them. By default there are as many as
        explain a thousandth of the variance each. They are placed by k-means.

    Notes
    -----
    AIC, BIC and the evidence take the bins and the shapes within them as given. That is fair
    between histograms, but against another family use a held-out score.

    Examples
    --------
    >>> import numpy as np
    >>> from skhsmm.families import HistogramEmission
    >>> watts = np.repeat([0.0, 78.0, 0.0, 80.0, 82.0], [40, 10, 40, 10, 10])
    >>> family = HistogramEmission(bins=2).for_values(watts)
    >>> family.edges.tolist(), family.atoms
    ([39.0], (0.0,))
    >>> family.distribution(probabilities=np.array([0.7, 0.3])).ppf([0.5, 0.85]).round().tolist()
    [0.0, 80.0]
    """

    def __init__(self, bins: int | Sequence[float] | np.ndarray | None = None) -> None:
        self.bins = None if bins is None else _checked(bins)
        self._cells: dict[str, Any] = {}  # plain values, so that a saved file can hold them

    def __repr__(self) -> str:
        bins = self.bins
        if self._cells:
            bins = tuple(float(f"{edge:.4g}") for edge in self.edges)
        return f"{type(self).__name__}({'' if bins is None else f'bins={bins}'})"

    def for_values(self, y: np.ndarray) -> Self:
        if self._cells:
            return self
        if len(y) < 2:
            raise ValueError(
                "A histogram learns its bins from data. Pass that of a fit, from its emissions_."
            )
        edges = np.array(self.bins) if isinstance(self.bins, tuple) else find_edges(y, self.bins)
        fitted = copy.copy(self)
        cells = vars(Cells.of(y, edges))
        fitted._cells = {name: np.asarray(value).tolist() for name, value in cells.items()}
        return fitted

    @property
    def cells(self) -> Cells:
        if not self._cells:
            raise ValueError("This histogram has no bins yet: call for_values with some values.")
        edges, knots, counts, tail_scale = self._cells.values()
        return Cells(np.array(edges), np.array(knots), np.array(counts), tail_scale)

    @property
    def edges(self) -> np.ndarray:
        """The boundaries between the bins. The first and the last bin are open."""
        return self.cells.edges

    @property
    def atoms(self) -> tuple[float, ...]:
        return tuple(self.cells.atoms.tolist())

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"probabilities": Dirichlet(np.ones(len(self.edges) + 1))}

    def log_density(self, y: Array, probabilities: Array) -> Array:
        cells = self.cells
        below = jnp.searchsorted(cells.knots, y, method="scan_unrolled")
        cell = below + (jnp.append(cells.knots, np.inf)[below] == y)
        beyond = jnp.maximum(jnp.maximum(cells.knots[0] - y, y - cells.knots[-1]), 0.0)
        within = jnp.asarray(cells.log_heights)[cell]
        within -= (TAIL_POWER + 1) * jnp.log1p(beyond / cells.tail_scale)
        logs = jnp.atleast_2d(jnp.log(_with_strays(probabilities)))
        bins = jnp.asarray(cells.bins)[cell]
        return jnp.take_along_axis(logs, bins[:, None], axis=1)[:, 0] + within

    def distribution(self, probabilities: Array) -> Any:
        return _Histogram(self.cells, np.asarray(_with_strays(probabilities)))

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        counts = self._counts(y, np.ones((1, len(y))))[0]
        counts += 0.5 + 0.05 * len(y) / len(counts)
        return {"probabilities": counts / counts.sum()}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if tied:
            return None
        counts = np.stack([self._counts(column, weights) for column in y], axis=1)
        # The evenly spread share already explains a few rows in each bin, so those are taken off.
        # A little is always left, since EM could never raise a probability from 0.
        strays = _STRAY * counts.mean(axis=-1, keepdims=True)
        counts = np.maximum(counts - strays, 1e-3 * strays)
        return {"probabilities": counts / counts.sum(axis=-1, keepdims=True)}

    def _counts(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Add up each state's weights of the values in each bin, leaving out missing values."""
        n_bins = len(self.edges) + 1
        bins = np.append(self.edges, np.inf).searchsorted(y, side="right")
        return np.stack([np.bincount(bins, state, n_bins)[:n_bins] for state in weights])

    def expectation(self, params: Params) -> Array:
        return _with_strays(params["probabilities"]) @ self.cells.bin_means

    def shifted(self, params: Params, by: Array) -> Params:
        # In these units, a state that is a third as wide as the column moves by about `by`.
        means, weights = self.cells.bin_means, np.bincount(self.cells.bins, self.cells.counts)
        deviations = means - np.average(means, weights=weights)
        scores = 9 * deviations / np.average(deviations**2, weights=weights)
        return {"probabilities": tilted(params["probabilities"], by[..., None] * scores)}

    def _peaks(self, params: Params) -> list[Peak]:
        return []


def _checked(bins: Any) -> int | tuple[float, ...]:
    if np.ndim(bins) == 0:
        return check_count("bins", bins, 2, MAX_CATEGORIES)
    edges = np.asarray(bins, float)
    rising = edges.ndim == 1 and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
    if not rising or not 0 < len(edges) < MAX_CATEGORIES:
        raise ValueError(
            f"bins must be a number, or from 1 to {MAX_CATEGORIES - 1} finite boundaries in rising "
            f"order; got {bins!r}."
        )
    return tuple(edges.tolist())


def _with_strays(probabilities: Array) -> Array:
    """Mix a little of the uniform law into the bins' probabilities, so that none is 0."""
    return (1 - _STRAY) * probabilities + _STRAY / probabilities.shape[-1]


@dataclass
class _Histogram:
    """The distribution of a histogram whose bins have the `probabilities` on the last axis."""

    cells: Cells
    probabilities: np.ndarray

    def __post_init__(self) -> None:
        shares, bins = self.cells.shares, self.cells.bins
        # With bin b stretched over [b, b + 1], this is where each cell begins.
        before = np.cumsum(shares) - shares
        self._starts = bins + before - before[bins.searchsorted(bins)]
        self._below = np.cumsum(self.probabilities, axis=-1) - self.probabilities

    def cdf(self, y: np.ndarray) -> np.ndarray:
        cells, y = self.cells, np.asarray(y, float)
        cell = cells.knots.searchsorted(y, side="right")
        low = cells.knots[np.maximum(cell - 1, 0)]
        high = cells.knots[np.minimum(cell, len(cells.knots) - 1)]
        tail = (1 + np.abs(y - low) / cells.tail_scale) ** -TAIL_POWER
        passed = np.where(cell == 0, tail, 1 - tail)
        np.divide(y - low, high - low, out=passed, where=high > low)
        bins = cells.bins[cell]
        within = self._starts[cell] - bins + passed * cells.shares[cell]
        return _pick(self._below, bins) + within * _pick(self.probabilities, bins)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(1 - self.cdf(y), 0.0)

    def ppf(self, q: np.ndarray) -> np.ndarray:
        cells, q = self.cells, np.asarray(q, float)
        bins = np.sum(self._below[..., 1:] < q[..., None], axis=-1)
        place = bins + np.clip(
            (q - _pick(self._below, bins)) / _pick(self.probabilities, bins), 0, 1
        )
        cell = np.maximum(self._starts.searchsorted(place) - 1, 0)
        passed = np.clip((place - self._starts[cell]) / cells.shares[cell], 1e-16, 1 - 1e-16)
        low = cells.knots[np.maximum(cell - 1, 0)]
        high = cells.knots[np.minimum(cell, len(cells.knots) - 1)]
        beyond = cells.tail_scale * (
            np.where(cell == 0, passed, 1 - passed) ** (-1 / TAIL_POWER) - 1
        )
        side = (cell == len(cells.knots)).astype(float) - (cell == 0)
        return low + passed * (high - low) + side * beyond

    def mean(self) -> np.ndarray:
        return self.probabilities @ self.cells.bin_means


def _pick(table: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Index the last axis of `table` by `bins`, which broadcasts against its other axes."""
    rows = np.arange(0, table.size, table.shape[-1]).reshape(table.shape[:-1])
    return table.ravel()[rows + bins]
