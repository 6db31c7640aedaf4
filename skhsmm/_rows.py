"""Sequences as plain arrays, and their padded form for compiled programs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._limits import check_cells
from .likelihood._chain import Array, Layout

MANY_TIES = 0.25
"""From this share on, one repeated value is a feature of the data and not chance."""


class Rows(NamedTuple):
    """Sequences laid end to end, one row a time step."""

    y: np.ndarray  # (T, columns), NaN where missing
    emission_x: np.ndarray  # (T, P) covariates of the emission mean
    hazard_x: np.ndarray  # (T, P) of the hazards
    transition_x: np.ndarray  # (T, P) of the destination
    ruled_out: np.ndarray  # (T, K) bool, or (T, 0) when no state is known
    starts: np.ndarray  # (T,) bool

    @classmethod
    def of(cls, y: np.ndarray) -> "Rows":
        """One sequence without covariates."""
        none = np.zeros((len(y), 0))
        return cls(y, none, none, none, none.astype(bool), np.arange(len(y)) == 0)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: slice | np.ndarray) -> "Rows":
        return Rows(*(field[which] for field in self))

    def unseen(self) -> "Rows":
        """The same times and covariates, with nothing observed."""
        return self._replace(y=np.full_like(self.y, np.nan), ruled_out=self.ruled_out & False)

    @property
    def observed(self) -> np.ndarray:
        """Which rows have any value."""
        return ~np.isnan(self.y).all(axis=1)

    @property
    def longest(self) -> int:
        """The length of the longest sequence."""
        return int(np.diff(np.flatnonzero(self.starts), append=len(self.starts)).max())


def commonest(column: np.ndarray) -> tuple[float, float]:
    """The most frequent value, and its share of those that are not missing."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    return values[counts.argmax()], counts.max() / counts.sum()


class Padded(NamedTuple):
    """`Rows` with time on the last axis, padded to one of a few lengths."""

    y: Array  # missing values are replaced by a real one, whose density has a gradient
    observed: Array
    emission_x: Array
    hazard_x: Array
    transition_x: Array
    ruled_out: Array
    ages: Array  # 1..W, whose length is the width of the sub-state table
    layout: Layout


def pad(rows: Rows, thresholds: np.ndarray, backend: str) -> Padded:
    """Pad to a shape that many other data sets and thresholds share, and so their programs."""
    n_rows, widest = len(rows.y), int(thresholds.max())
    length = _bucket(n_rows, 1280, 2.5 if n_rows <= 20_000 else 1.25)
    if backend == "native":
        # The kernel skips padding, so wide buckets cost next to nothing.
        width = _bucket(widest, 256, 4 if widest <= 1024 else 2) if widest > 1 else 1
    else:
        width = _bucket(widest, 16, 2) if widest > 1 else 1
        check_cells(
            "The pure-JAX back end", length * len(thresholds) * width, "Use the native one."
        )
    check_cells("This series", length * len(thresholds), "Use fewer states or coarser steps.")

    def spread(field: np.ndarray, mode: Any = "edge") -> np.ndarray:
        columns = np.ascontiguousarray(field.T)
        return np.pad(columns, ((0, 0), (0, length - n_rows)), mode)

    observed = ~np.isnan(rows.y)
    stand_in = np.nan_to_num(rows.y[observed.argmax(axis=0), np.arange(rows.y.shape[1])], nan=1.0)
    starts = spread(rows.starts[:, None], "constant")[0]
    return Padded(
        spread(np.where(observed, rows.y, stand_in)),
        spread(observed, "constant"),
        spread(rows.emission_x),
        spread(rows.hazard_x),
        spread(rows.transition_x),
        spread(rows.ruled_out),
        np.arange(1, width + 1),
        Layout(thresholds.astype(np.int32), starts, np.int32(n_rows)),
    )


def _bucket(size: int, smallest: int, ratio: float) -> int:
    steps = max(0, math.ceil(math.log(size / smallest, ratio) - 1e-9))
    return max(size, math.ceil(smallest * ratio**steps))
