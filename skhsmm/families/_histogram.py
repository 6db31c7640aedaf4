"""The emission family that assumes no shape."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from .._limits import MAX_CATEGORIES, check_count
from .._runtime._arrays import Array
from ._base import ColumnBelief, Emission, Params, Peak
from ._bins import TAIL_POWER, Cells, find_edges
from ._distributions import tilted
from .laws import Dirichlet, Law

_STRAY = 1e-3  # the share of each state that is spread evenly over the bins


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
        # The even share already covers bins with so few rows. No bin is emptied for good.
        strays = _STRAY * counts.mean(axis=-1, keepdims=True)
        counts = np.maximum(counts - strays, 1e-3 * strays)
        return {"probabilities": counts / counts.sum(axis=-1, keepdims=True)}

    def _counts(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each state's weight in each bin. Missing values go to a further bin, which is dropped."""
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
    return (1 - _STRAY) * probabilities + _STRAY / probabilities.shape[-1]


@dataclass
class _Histogram:
    """The law whose bins have the `probabilities` on the last axis."""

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
    """The entries at `bins` on the last axis. The other axes broadcast against `bins`."""
    rows = np.arange(0, table.size, table.shape[-1]).reshape(table.shape[:-1])
    return table.ravel()[rows + bins]
