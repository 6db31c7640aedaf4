"""Rows in the few shapes that compiled programs take."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._limits import check_cells
from .._runtime._arrays import Array
from ..likelihood._chain import Layout
from ._predictor import Regressors
from ._rows import Rows

USUAL_LENGTH = 1280
"""Shorter series share the programs of this length, which cost little more to run."""

_LONG = 16 * USUAL_LENGTH  # a fortnight of minutes; beyond it, padding costs more than compiling


class Padded(NamedTuple):
    """`Rows` with time on the last axis."""

    y: Array  # missing values are replaced by a real one, whose density has a gradient
    observed: Any  # a mask, until the emission families have put it in their own forms
    x: Regressors
    ruled_out: Array
    emission_weight: Array  # (1,), or (0,) for a weight of 1
    ages: Array  # 1..W, whose length is the width of the sub-state table
    layout: Layout


def pad(rows: Rows, thresholds: np.ndarray, backend: str, shortest: int, blended: bool) -> Padded:
    """Pad to a shape that many other data sets and thresholds share, and so their programs."""
    n_rows = len(rows)
    length = bucket(n_rows, shortest, 2 if n_rows <= _LONG else 1.25)
    width = table_width(thresholds, backend, blended)
    if backend == "jax":
        check_cells(
            "The pure-JAX back end", length * len(thresholds) * width, "Use the native one."
        )
    check_cells("This series", length * len(thresholds), "Use fewer states or coarser steps.")

    def spread(field: np.ndarray, repeat_last: bool = True) -> np.ndarray:
        result = np.zeros((*field.shape[1:], length), field.dtype)
        result[..., :n_rows] = field.transpose(*range(1, field.ndim), 0)
        if repeat_last:
            result[..., n_rows:] = field[-1, ..., None]
        return result

    observed = ~np.isnan(rows.y)
    stand_in = np.nan_to_num(rows.y[observed.argmax(axis=0), np.arange(rows.y.shape[1])], nan=1.0)
    starts = spread(rows.starts, repeat_last=False)
    return Padded(
        y=spread(np.where(observed, rows.y, stand_in)),
        observed=spread(observed, repeat_last=False),
        x={name: spread(np.nan_to_num(columns)) for name, columns in rows.x.items()},
        ruled_out=spread(rows.ruled_out),
        emission_weight=np.full(int(rows.emission_weight != 1), rows.emission_weight),
        ages=np.arange(1, width + 1),
        layout=Layout(thresholds.astype(np.int32), starts, np.int32(n_rows)),
    )


def table_width(thresholds: np.ndarray, backend: str, blended: bool = False) -> int:
    widest = int(thresholds.max())
    if widest == 1:
        return 1
    if backend == "jax":
        return bucket(widest, 16, 2)
    if blended:  # its many tables take as long to work out as the kernel takes to run
        return bucket(widest, 64, 2)
    # The kernel skips padding, so wide buckets cost next to nothing.
    return bucket(widest, 256, 4 if widest <= 1024 else 2)


def bucket(size: int, smallest: int, ratio: float) -> int:
    """The first of `smallest` times a power of `ratio` that holds `size`."""
    steps = max(0, math.ceil(math.log(size / smallest, ratio) - 1e-9))
    return max(size, math.ceil(smallest * ratio**steps))
