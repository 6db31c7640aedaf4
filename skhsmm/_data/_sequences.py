"""Reading the time and the subject of each row of ``X``, and laying the rows out step by step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._limits import MAX_ROWS
from .._warn import warn
from ..exceptions import DataWarning
from ._tables import IN_A_LIST, as_table
from ._time_axis import TimeAxis, check_step_numbers, name_rows, plain_times, read_ticks, usual_step

LONGEST_GAP = 10_000
"""After more absent steps than this the chain has forgotten its state, and starts afresh."""

_BY_ROW = ("values", "ticks", "subjects")
_JITTER = 0.25  # the share of a step by which a time stamp may be early or late
_RESTART = 8  # after a gap of so many steps, a device may resume out of step with its earlier rows
_SWAPPED = 20  # with so many times more subjects than rows in each, the subjects look like times


class Grid(NamedTuple):
    """Every step of every sequence, whether or not the input has a row for it."""

    places: np.ndarray  # (input rows,) where each lies on the grid
    ticks: np.ndarray  # (T,)
    subjects: np.ndarray  # (T,)
    starts: np.ndarray  # (T,) true at the first step of each sequence
    axis: TimeAxis
    is_input: bool = False  # true if the input has a row for every step, and in this order

    def spread(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """Put input rows in their places on the grid, with `fill` at the absent steps."""
        if self.is_input:
            return values
        result = np.full((len(self.starts), *values.shape[1:]), fill, values.dtype)
        result[self.places] = values
        return result


@dataclass(frozen=True)
class Frame:
    """Validated input rows, each with its time and its subject."""

    values: np.ndarray  # (n, features)
    ticks: np.ndarray  # (n,)
    subjects: np.ndarray  # (n,) positions in `labels`
    labels: list  # [None] for a single series without a name
    axis: TimeAxis
    timed: bool  # False when the ticks only count rows
    index_names: list  # the subject levels, then time

    @property
    def anonymous(self) -> bool:
        """Whether the subjects are mere places in a list, which say nothing of who they are."""
        return self.index_names[0] == IN_A_LIST

    def take(self, which: slice | np.ndarray) -> "Frame":
        """Select some of the rows."""
        return replace(self, **{name: getattr(self, name)[which] for name in _BY_ROW})

    def followed_by(self, later: "Frame") -> "Frame":
        """Append the rows of a later frame, which has the same subjects and time axis."""
        both: dict = {
            name: np.concatenate([getattr(f, name) for f in (self, later)]) for name in _BY_ROW
        }
        return replace(later, **both)

    def each_subject(self) -> Iterator[tuple[Any, np.ndarray]]:
        """Yield each subject's label, with the positions of its rows."""
        order = np.argsort(self.subjects, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.subjects[order])) + 1):
            yield self.labels[self.subjects[rows[0]]], rows

    def alone(self, which: np.ndarray) -> "Frame":
        """Select rows of one subject, and drop the labels of all the other subjects."""
        subject = self.take(which)
        label = self.labels[subject.subjects[0]]
        return replace(subject, subjects=0 * subject.subjects, labels=[label])

    def steps_between(self, earlier: np.ndarray, later: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Count the steps from each `earlier` tick to the `later` one. Errors name its `rows`."""
        ratios = (later - earlier) / self.axis.step
        steps = np.rint(ratios).astype(np.int64)
        uneven = (np.abs(ratios - steps) > _JITTER) & (steps < _RESTART)
        if (off := (steps < 1) | uneven).any():
            raise ValueError(
                f"X is not evenly spaced: {name_rows(rows[off])} come {ratios[off][0]:.3g} steps "
                f"after the row before, where a step is {self.axis.describe_step()}. "
                "Resample it, as in X.resample('5min').mean()."
            )
        return steps

    def grid(self) -> Grid:
        """Lay the sequences end to end, with a place for every absent step."""
        starts = np.ones(len(self.ticks), bool)
        starts[1:] = self.subjects[1:] > self.subjects[:-1]
        follows = self.ticks[1:] - self.ticks[:-1] == self.axis.step
        follows &= self.subjects[1:] == self.subjects[:-1]
        if (starts[1:] | follows).all():  # This is the usual case, and takes a tenth of the time.
            return Grid(np.arange(len(starts)), self.ticks, self.subjects, starts, self.axis, True)
        order = np.argsort(self.subjects, kind="stable")
        ticks, subjects = self.ticks[order], self.subjects[order]
        steps, same = np.ones(len(order), np.int64), np.append(False, np.diff(subjects) == 0)
        steps[same] = self.steps_between(ticks[:-1][same[1:]], ticks[same], order[same])
        first = ~same | (steps > LONGEST_GAP + 1)
        sorted_places = np.cumsum(np.where(first, 1, steps)) - 1
        if (length := sorted_places[-1] + 1) > MAX_ROWS:
            raise ValueError(f"X spans {length:,} steps, gaps included; the limit is {MAX_ROWS:,}.")
        places, starts = np.empty_like(sorted_places), np.zeros(length, bool)
        places[order], starts[sorted_places[first]] = sorted_places, True
        latest = np.repeat(np.arange(len(order)), np.diff(sorted_places, append=length))
        since = np.arange(length) - sorted_places[latest]
        ticks = ticks[latest] + since * self.axis.step
        return Grid(places, ticks, subjects[latest], starts, self.axis)

    def after(self, last: "Frame") -> "Frame":
        """Move these rows to the time axis of the `last` row, which they must come after."""
        ticks = self.ticks
        if not self.timed:
            ticks = last.ticks[0] + last.axis.step * (ticks - ticks[0] + 1)
        elif self.axis.kind != last.axis.kind:
            raise ValueError(
                f"X cannot follow the earlier rows: its index is of kind {self.axis.kind!r}, and "
                f"theirs was {last.axis.kind!r}."
            )
        elif ticks[0] <= last.ticks[0]:
            raise ValueError(
                f"X must come after the earlier rows, which end at {last.axis.index(last.ticks)[0]}"
                f", but it starts at {self.axis.index(ticks[:1])[0]}. Keep the index running, or "
                "pass a bare array to follow straight on."
            )
        return replace(last, values=self.values, ticks=ticks, subjects=self.subjects)

    def subject_index(self) -> pd.Index:
        """The subjects' labels as an index. A single series without a name is number 0."""
        if self.labels == [None]:
            return pd.RangeIndex(1)
        index, names = pd.Index(self.labels), self.index_names[:-1]
        return index.set_names(names) if len(names) == index.nlevels else index

    def index(self) -> pd.Index:
        """An index for these rows: their times, or (subject, time) if there are subjects."""
        times = self.axis.index(self.ticks).rename(self.index_names[-1])
        if self.labels == [None]:
            return times
        labels = pd.Index(self.labels)[self.subjects]
        levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
        names = self.index_names if len(self.index_names) == len(levels) + 1 else None
        return pd.MultiIndex.from_arrays([*levels, times], names=names)


def read_frame(X: Any, values: np.ndarray, groups: Any, fitted: TimeAxis | None = None) -> Frame:
    """Give each row of `values` the time and subject that `X` and `groups` say it has."""
    X = as_table(X)
    if groups is None and not isinstance(X, pd.DataFrame):
        rows = np.arange(len(values))
        axis = _with_step(TimeAxis("integer", 1, 0), fitted, rows[:1], rows[:0])
        return Frame(values, rows, np.zeros(len(rows), np.int64), [None], axis, False, [None])
    index = X.index if isinstance(X, pd.DataFrame) else pd.Index([], object)
    subjects, labels, names = _read_subjects(index, groups, len(values))
    time = index.get_level_values(-1)
    order = np.argsort(subjects, kind="stable")
    same = np.diff(subjects[order]) == 0
    ticks, axis = (len(time) and read_ticks(time, fitted)) or (None, TimeAxis("integer", 1, 0))
    timed, first = ticks is not None, np.searchsorted(subjects[order], subjects)
    # Integers that run on from one subject to the next number rows, and are no common clock.
    numbered = axis.kind == "integer" and index.nlevels == 1 and index.is_unique
    if ticks is not None and numbered and len(labels) > 1:
        interleaved = np.count_nonzero(np.diff(subjects)) >= len(labels)
        timed, ticks = False, None if interleaved else ticks - ticks[order[first]]
    if ticks is None:
        ticks = np.argsort(order) - first

    gaps = np.diff(ticks[order])[same]
    if (gaps <= 0).any():
        rows = order[1:][same][gaps <= 0]
        raise ValueError(
            f"Time must rise within a sequence, but it repeats or goes back at {name_rows(rows)} "
            f"of X (first at {time[rows.min()]}). If X holds several sequences, mark them with a "
            "(subject, time) index or with groups. If it holds one, sort it, give local times "
            "their zone, and then drop any repeats. Do not shuffle folds."
        )
    if axis.kind == "integer":
        check_step_numbers(ticks, gaps, fitted)
    if fitted is None and axis.kind == "integer" and _may_be_swapped(index, subjects):
        warn(
            f"X holds {len(labels):,} very short sequences. If time is the first level of its "
            "index, make it the last: X.swaplevel().sort_index().",
            DataWarning,
        )
    axis = _with_step(axis, fitted, ticks, gaps)
    return Frame(values, ticks, subjects, labels, axis, timed, [*names, time.name])


def _with_step(
    axis: TimeAxis, fitted: TimeAxis | None, ticks: np.ndarray, gaps: np.ndarray
) -> TimeAxis:
    """Complete an axis with its step and origin, from the fit if possible and else the rows."""
    if fitted is not None and fitted.kind == axis.kind:
        return replace(axis, step=fitted.step, origin=fitted.origin)
    if fitted is not None and "integer" not in (fitted.kind, axis.kind):
        return replace(axis, step=fitted.step, origin=int(ticks.min()))
    return replace(axis, step=axis.step or usual_step(gaps), origin=int(ticks.min()))


def _read_subjects(index: pd.Index, groups: Any, n_rows: int) -> tuple[np.ndarray, list, list]:
    """Return each row's subject as a number, the subjects' labels, and their levels' names."""
    keys = [index.get_level_values(level) for level in range(index.nlevels - 1)]
    if groups is not None:
        if np.shape(groups) != (n_rows,):
            raise ValueError(
                f"groups must hold one label for each of the {n_rows} rows of X, got shape "
                f"{np.shape(groups)}. For sequence lengths, use np.repeat(range(len(n)), n)."
            )
        has_own_index = isinstance(groups, pd.Series) and groups.index.is_unique
        if has_own_index and is_reordered(groups.index, index):
            raise ValueError(
                "groups has the index of X in another order, so it is unclear which row each label "
                "belongs to. Use groups.loc[X.index], or pass an array to go by position."
            )
        both = [*keys, pd.Index(groups, name=getattr(groups, "name", None) or "group")]
        # Beside a MultiIndex, groups count only if they split a subject further.
        if not keys or _combined(both).nunique() > _combined(keys).nunique():
            keys = both
    if not keys:
        return np.zeros(n_rows, np.int64), [None], []
    if (missing := np.any([key.isna() for key in keys], axis=0)).any():
        raise ValueError(f"The subject or group is missing at {name_rows(missing)}.")
    subjects, labels = _combined(keys).factorize()
    dated = [plain_times(level).dtype.kind in "mM" for level in getattr(index, "levels", [index])]
    if any(dated) and not dated[-1] and len(labels) > np.bincount(subjects).max():
        raise ValueError(
            "Time must be the last level of X's index: use X.swaplevel().sort_index()."
        )
    return subjects.astype(np.int64), labels.tolist(), [key.name for key in keys]


def is_reordered(one: pd.Index, other: pd.Index) -> bool:
    """Whether two indexes hold the same labels in different orders."""
    is_alike = len(one) == len(other) and one.nlevels == other.nlevels
    return is_alike and not one.equals(other) and bool(one.isin(other).all())


def _may_be_swapped(index: pd.Index, subjects: np.ndarray) -> bool:
    """Whether the subjects are numbers, and far more than the rows that any of them has."""
    numbered = index.nlevels > 1 and index.get_level_values(0).dtype.kind in "iu"
    subject_first = index.names[0] in (IN_A_LIST, "subject", "id")
    time_last = index.names[-1] in ("time", "t", "step")
    said = subject_first or time_last
    return numbered and not said and subjects.max() > _SWAPPED * np.bincount(subjects).max()


def _combined(keys: list[pd.Index]) -> pd.Index:
    return keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)
