"""Rows that have not been observed, and the covariates that the user gives for them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._hsmm._predictor import by_predictor
from .._limits import MAX_HORIZON, check_count
from ._design import Design
from ._sequences import Frame
from ._tables import as_table, has_no_time, is_dated
from ._time_axis import TimeAxis, read_ticks


def horizon_steps(axis: TimeAxis, horizon: Any) -> int:
    """Read a horizon, which is a number of steps or a duration, as whole steps."""
    is_number = isinstance(horizon, int | float | np.integer | np.floating)
    if not is_number or isinstance(horizon, np.timedelta64):
        horizon = int(np.ceil(axis.to_steps("horizon", horizon) - 1e-9))
    return check_count("horizon", horizon, high=MAX_HORIZON)


def history_for(later: Frame, training: Frame) -> Frame | None:
    """Take a sequence's `training` rows on which a forecast of its `later` rows may build, if any.

    A test fold of ``KFold`` lies before or among its training rows, and its forecast must not see
    those after it. If both hold the same times, all rows are kept, and `Frame.after` objects.
    """
    axis, ticks = training.axis, training.ticks
    if axis.kind == "integer" and axis.origin == 0 and later.axis.kind != "integer":
        # The training rows were merely counted, so dated rows follow straight on from them.
        ticks = later.ticks[0] - later.axis.step * (ticks[-1] + 1 - ticks)
        return replace(training, ticks=ticks, axis=later.axis, timed=True)
    is_comparable = training.timed and later.timed and axis.kind == later.axis.kind
    if not is_comparable or np.isin(later.ticks, ticks).any():
        return training
    return training.take(ticks < later.ticks[0]) if ticks[0] < later.ticks[0] else None


def share_out(covariates: Any, labels: list, count: int | None) -> list:
    """Split future covariates among the sequences with these `labels`, for `count` steps each."""
    covariates = as_table(covariates)
    if covariates is None or labels == [None]:
        return [covariates] * len(labels)
    if (subjects := _subjects_of(covariates, labels)) is not None:
        codes, given = subjects.factorize()
        places = {label: code for code, label in enumerate(given)}
        if lacking := [label for label in labels if label not in places]:
            raise ValueError(f"covariates has no rows for the subject {lacking[0]!r}.")
        return [covariates[codes == places[label]] for label in labels]
    if count is None and len(labels) > 1:
        raise ValueError(
            "For several sequences, covariates need a horizon or a (subject, time) index."
        )
    if count and len(covariates) == count * len(labels) and not _is_timeline(covariates):
        return [covariates[i * count : (i + 1) * count] for i in range(len(labels))]
    return [covariates] * len(labels)


def _subjects_of(covariates: Any, labels: list) -> pd.Index | None:
    """Find whose each row of the covariates is, from their index or from a column of names."""
    if not isinstance(covariates, pd.DataFrame):
        return None
    if covariates.index.nlevels > 1:
        return covariates.index.droplevel(-1)
    if len(labels) == 1 or not all(isinstance(label, str) for label in labels):
        return None  # Numbers could as well be steps or values.
    keys = [covariates.index, *(pd.Index(column) for _, column in covariates.items())]
    return next((key for key in keys if set(labels) <= set(key)), None)


def at_times(covariates: Any, axis: TimeAxis, first: int, count: int) -> Any:
    """Pick the covariates' rows for the `count` steps that begin at the tick `first`.

    Rows that have no times, or whose step numbers are all far from these, are taken in order.
    """
    if (ticks := _ticks(covariates, axis)) is None:
        return covariates
    wanted, order = first + axis.step * np.arange(count), np.argsort(ticks)
    if axis.kind == "integer" and not np.isin(wanted, ticks).any():
        return covariates
    if (repeated := np.diff(ticks[order]) == 0).any():
        raise ValueError(
            f"covariates has several rows for {axis.index(ticks[order][1:][repeated])[0]}. For "
            "several sequences, give it a (subject, time) index."
        )
    rows = pd.Index(ticks[order]).get_indexer(wanted, "nearest", tolerance=axis.step // 2)
    if (rows >= 0).all():
        return covariates.iloc[order[rows]]
    raise ValueError(
        f"covariates has no row for {axis.index(wanted)[(rows < 0).argmax()]}. Index its rows like "
        "the steps that are forecast, or use covariates.reset_index(drop=True) to have them taken "
        "in order."
    )


def steps_covered(covariates: Any, last: Frame) -> int:
    """Count the covariates' rows that come after the `last` row seen, or all of undated ones."""
    ticks = _ticks(covariates, last.axis)
    later = 0 if ticks is None else np.count_nonzero(ticks > last.ticks[0] + last.axis.step // 2)
    return int(later) or len(covariates)


def _ticks(covariates: Any, axis: TimeAxis) -> np.ndarray | None:
    """Read the covariates' times, if they have any. The result is empty for another kind."""
    if (times := _times(covariates)) is None:
        return None
    is_numbered = times.dtype.kind in "iuf"
    if axis.kind == "integer":
        is_counted = times.equals(pd.RangeIndex(len(times)))
        return np.asarray(times) if times.dtype.kind == "i" and not is_counted else None
    if is_numbered or (found := read_ticks(times, axis)) is None:
        return None
    return found[0] if found[1].kind == axis.kind else np.empty(0, np.int64)


def _times(covariates: Any) -> pd.Index | None:
    """Return a table's index of time or, if that holds no dates, its only column of dates."""
    if not isinstance(covariates, pd.DataFrame) or covariates.empty:
        return None
    dates = [column for _, column in covariates.items() if column.dtype.kind == "M"]
    if len(dates) == 1 and not is_dated(covariates):
        return pd.Index(dates[0])
    return covariates.index.get_level_values(-1)


def _is_timeline(covariates: Any) -> bool:
    """Whether the covariates are a table in which each row has a date of its own."""
    times = _times(covariates)
    return times is not None and times.dtype.kind in "mM" and times.is_unique


def blank_frame(design: Design, like: Frame, first: int, count: int, covariates: Any) -> Frame:
    """Make `count` rows from the tick `first` on, with these covariates and nothing observed."""
    values = np.full((count, len(design.columns.names)), np.nan)
    values[:, design.roles.of_subjects] = like.values[-1, design.roles.of_subjects]
    known = {*design.clock_columns, *design.roles.of_subjects}
    needed = [c for c in design.roles.covariates if c not in known]
    if covariates is not None:
        columns, covariates = _given_columns(design, needed, as_table(covariates))
        if not columns or np.shape(covariates) != (count, len(columns)):
            raise ValueError(
                f"covariates must have {count} rows of the model's covariates "
                f"{design.named(columns)}; got shape {np.shape(covariates)}."
            )
        values[:, columns] = design.values_of(columns, covariates)
        if np.isnan(values[:, needed]).any():
            raise ValueError("covariates must not hold NaN.")
    elif needed:
        rows = "a row for each future step, with" if count == MAX_HORIZON else f"{count} rows of"
        raise ValueError(f"This model needs covariates: {rows} the columns {design.named(needed)}.")
    ticks = first + like.axis.step * np.arange(count)
    return replace(like, values=values, ticks=ticks, subjects=np.zeros(count, np.int64))


def _given_columns(design: Design, needed: list[int], covariates: Any) -> tuple[list[int], Any]:
    """Return the positions in X of the covariates that were given, and just their values.

    Those of clocks and subjects are not `needed`, and so may have been left out.
    """
    everything = design.roles.covariates
    is_table = isinstance(covariates, pd.DataFrame)
    was_array = is_table and has_no_time(covariates) and covariates.columns.dtype.kind == "i"
    if is_table and not was_array:
        present = [c for c in everything if design.columns.names[c] in covariates.columns]
        if present and set(needed) <= set(present):
            return present, covariates[design.named(present)]
        if design.columns.named and everything:
            raise ValueError(
                f"covariates must have the columns {design.named(needed or everything)}, got "
                f"{list(covariates)}."
            )
    if everything and np.shape(covariates)[1:] == (len(design.columns.names),):
        return everything, np.asarray(covariates)[:, everything]
    columns = needed if np.shape(covariates)[1:] == (len(needed),) else everything
    _check_order(design, columns)
    return columns, covariates


def _check_order(design: Design, columns: list[int]) -> None:
    """Refuse unnamed columns if their order in X differs from that of their coefficients."""
    for terms in by_predictor(design.terms).values():
        named = [column for placed in terms for column in design.inputs(placed)]
        listed = [column for column in dict.fromkeys(named) if column in columns]
        if listed != sorted(listed):
            raise ValueError(
                f"covariates has no column names, and its order is unclear: X has "
                f"{design.named(sorted(listed))}, but {terms[0].name} has {design.named(listed)}. "
                "Pass a DataFrame with those names, or an array with all the columns of X."
            )
