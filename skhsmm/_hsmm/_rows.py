"""Sequences as plain arrays, and padded to the few shapes that compiled programs take."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._limits import check_cells
from .._runtime._arrays import Array
from ..likelihood._chain import Groups, Layout
from ..terms import Steps
from ._predictor import PlacedTerm, Regressors, time_last


@dataclass(frozen=True)
class LeadIn:
    """Unobserved steps before each sequence, in which a periodic chain settles into its rhythm.

    The `terms` of time run on through those steps. The other terms keep their values at the
    sequence's first row if it `holds_covariates`, and are 0 in models saved in formats 1 to 3.
    """

    length: int
    terms: tuple[PlacedTerm, ...]
    holds_covariates: bool = False


@dataclass(frozen=True)
class Rows:
    """Sequences laid end to end, one row per time step."""

    y: np.ndarray  # (T, columns), NaN where missing or not modelled
    x: dict[str, np.ndarray]  # by predictor, (T, P) or, if each column has its own, (T, columns, P)
    ruled_out: np.ndarray  # (T, K) bool, or (T, 0) when no state is known
    starts: np.ndarray  # (T,) bool, true where the start law applies
    time: np.ndarray  # (T,) as terms see it
    ages: np.ndarray  # (T,) the steps since the sequence began
    table: np.ndarray  # (T, features) all columns of X, or (T, 0) if no term looks back
    emission_weight: float = 1.0
    lead_in: LeadIn | None = None

    @classmethod
    def of(cls, y: np.ndarray) -> "Rows":
        """Wrap some observed values as one sequence without any terms."""
        none, ages = np.zeros((len(y), 0)), np.arange(len(y))
        return cls(y, {}, none.astype(bool), ages == 0, ages + 1.0, ages, none)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        """Lay several sets of rows end to end."""
        return cls._combined(lambda *arrays: np.concatenate(arrays), *parts)

    @staticmethod
    def _combined(function: Callable[..., np.ndarray], *parts: "Rows") -> "Rows":
        """Apply `function` to the matching by-row arrays of the parts, to make new rows."""
        x = {name: function(*(part.x[name] for part in parts)) for name in parts[0].x}
        arrays = [(p.y, p.ruled_out, p.starts, p.time, p.ages, p.table) for p in parts]
        y, *others = map(function, *arrays)
        ruled_out, starts, time, ages, table = others
        first = parts[0]
        return Rows(
            y, x, ruled_out, starts, time, ages, table, first.emission_weight, first.lead_in
        )

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: slice | np.ndarray) -> "Rows":
        return self._combined(lambda array: array[which], self)

    @property
    def regressors(self) -> Regressors:
        """Each predictor's regressors, with time on the last axis."""
        return time_last(self.x)

    @property
    def row_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one row of each predictor's regressors."""
        return {name: columns.shape[1:] for name, columns in self.x.items()}

    def unseen(self) -> "Rows":
        """Return the same times and covariates, with nothing observed."""
        return replace(self, y=np.full_like(self.y, np.nan), ruled_out=self.ruled_out & False)

    def as_one_sequence(self) -> "Rows":
        """Return the same rows, with the start law applying only at the first."""
        return replace(self, starts=np.arange(len(self)) == 0)

    def with_lead_in(self) -> tuple["Rows", slice | np.ndarray]:
        """Insert any lead-in before each sequence, and say where the given rows then lie."""
        if self.lead_in is None:
            return self, slice(len(self))
        length = self.lead_in.length
        places = np.repeat(np.flatnonzero(self.starts), length)
        added = len(places)
        check_cells("The periodic start", 20 * added, "Use initial='entry' or 'fitted'.")
        time = self.time[places] + np.arange(added) % length - length
        before, steps = self[places].unseen(), Steps(np.zeros((added, 0)), time)
        x = {
            name: columns if self.lead_in.holds_covariates else np.zeros_like(columns)
            for name, columns in before.x.items()
        }
        for placed in self.lead_in.terms:
            x[placed.name][placed.index] = placed.at(steps)
        before = replace(
            before,
            x=x,
            starts=np.arange(added) % length == 0,
            time=time,
            ages=np.zeros(added, int),
            lead_in=None,
        )
        both = Rows.join([before, replace(self, starts=self.starts & False)])
        order = np.insert(added + np.arange(len(self)), places, np.arange(added))
        return both[order], np.flatnonzero(order >= added)

    @property
    def observed(self) -> np.ndarray:
        """A mask of the rows that have any observed value."""
        return ~np.isnan(self.y).all(axis=1)

    @property
    def lengths(self) -> np.ndarray:
        """The number of rows in each sequence."""
        return np.diff(np.flatnonzero(self.starts), append=len(self))


USUAL_LENGTH = 1280
"""Shorter series are padded to this length, so that they all share compiled programs."""

_LONG = 16 * USUAL_LENGTH  # Beyond so many rows, padding costs more time than compiling does.
_BATCH_RATIO = 32  # A batch's longest group has at most so many times the rows of its shortest.
_COPIES_OF_A_LAW = 10  # Working out a start law and its gradient holds about so many tables.


class Padded(NamedTuple):
    """Rows in the form that compiled programs take: padded, with time on the last axis."""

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
        if repeat_last and result.size:
            result[..., n_rows:] = field[-1, ..., None]
        return result

    y, observed = rows.y, ~np.isnan(rows.y)
    if not observed.all():
        stand_in = np.nan_to_num(y[observed.argmax(axis=0), np.arange(y.shape[1])], nan=1.0)
        y = np.where(observed, y, stand_in)
    starts = spread(rows.starts, repeat_last=False)
    return Padded(
        y=spread(y),
        observed=spread(observed, repeat_last=False),
        x={name: spread(np.nan_to_num(columns)) for name, columns in rows.x.items()},
        ruled_out=spread(rows.ruled_out),
        emission_weight=np.full(int(rows.emission_weight != 1), rows.emission_weight),
        ages=np.arange(1, width + 1),
        layout=Layout(thresholds.astype(np.int32), starts, np.int32(n_rows)),
    )


def with_groups(data: Padded, rows: Rows, names: Sequence[str]) -> Padded:
    """Group the sequences whose first rows have the same regressors in the named predictors."""
    at_starts = np.hstack([rows.x[name][rows.starts] for name in names])
    if (at_starts == at_starts[:1]).all():
        return data
    of_sequences = np.unique(at_starts, axis=0, return_inverse=True)[1].ravel()
    # Rows before the first start go on from earlier ones, and so have no start law of their own.
    of_rows = of_sequences[np.maximum(np.cumsum(rows.starts) - 1, 0)]
    groups = _batched(of_rows, len(data.layout.starts))
    n_cells = sum(map(len, groups.batches)) * len(data.layout.thresholds) * len(data.ages)
    cure = "Round the covariates, so that sequences share a law, or use initial='fitted'."
    check_cells("A start law for each sequence", _COPIES_OF_A_LAW * n_cells, cure)
    return data._replace(layout=data.layout._replace(groups=groups))


def _batched(of_rows: np.ndarray, n_padded: int) -> Groups:
    """Lay the groups out in batches, so that a short one is not padded to a far longer one."""
    lengths = np.bincount(of_rows)
    order = np.argsort(of_rows, kind="stable")
    ranks = np.empty_like(order)  # each row's position within its group
    ranks[order] = np.arange(len(order)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    sizes = (np.log(lengths.max() / lengths) / np.log(_BATCH_RATIO)).astype(int)
    numbers, places = np.zeros(n_padded, np.int32), np.full(n_padded, np.iinfo(np.int32).max)
    batches: list[np.ndarray] = []
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        shape = bucket(len(members), 2, 1.5), bucket(int(lengths[members].max()), 8, 2)
        rows = np.flatnonzero(sizes[of_rows] == size)
        slots = np.searchsorted(members, of_rows[rows])
        numbers[rows] = sum(map(len, batches)) + slots
        places[rows] = sum(batch.size for batch in batches) + slots * shape[1] + ranks[rows]
        batches.append(np.full(shape, n_padded, np.int32))
        batches[-1][slots, ranks[rows]] = rows
    return Groups(numbers, tuple(batches), places.astype(np.int32))


def table_width(thresholds: np.ndarray, backend: str, blended: bool = False) -> int:
    """Choose how many ages the padded tables have, so that many thresholds share a program."""
    widest = int(thresholds.max())
    if widest == 1:
        return 1
    if backend == "jax":
        return bucket(widest, 16, 2)
    if blended:  # A blend's many tables take as long to work out as the kernel takes to run.
        return bucket(widest, 64, 2)
    # The kernel skips padding, so wide buckets cost next to nothing.
    return bucket(widest, 256, 4 if widest <= 1024 else 2)


def bucket(size: int, smallest: int, ratio: float) -> int:
    """Round `size` up to `smallest` times a whole power of `ratio`."""
    steps = max(0, math.ceil(math.log(size / smallest, ratio) - 1e-9))
    return max(size, math.ceil(smallest * ratio**steps))
