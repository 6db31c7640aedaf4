"""The time of each row: from its own stamp, or else counted from a start."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from . import names, wide
from .columns import kind_of_column, time_columns
from .decoding import caution
from .documents import Export
from .numbers import is_missing, read_channel
from .options import Options
from .spellings import holds_stamps, read_stamps, with_serials_read
from .stamps import DAY, HOUR, SECOND, as_times, parse_start, time_of_day
from .tables import as_text, check_cells, convert

# For rows that give only their weekday. No clock changes in the weeks that follow.
_PLACEHOLDER_SUNDAY = pd.Timestamp("2000-01-02")
_WEEKDAY = "dayofweek"  # 1 is Sunday


class Timed(NamedTuple):
    table: pd.DataFrame  # one row per epoch, without the columns that gave the time
    times: pd.DatetimeIndex
    epoch: float | None
    source: str  # of the times, for the report
    placeholder_dates: bool = False


def time_rows(export: Export, options: Options) -> Timed:
    timed = time_columns(export.table, options)
    table = with_serials_read(export.table, timed, options)
    rest = table.drop(columns=timed)
    stamped = holds_stamps(table, timed, options)
    if options.start is not None and (stamped or export.first is not None):
        raise ValueError("the file gives its own times, so leave out start and epoch")
    if options.start is not None:
        return _from_arguments(table, timed, options)
    if export.first is not None and export.epoch is not None:
        first = export.first
        if (clocks := _clocks(table, timed)) is not None:  # Rows may have been trimmed off.
            first += pd.Timedelta((clocks[0] - _ticks(first)) % DAY, "us")
        return Timed(rest, _counted(table, timed, first, export.epoch), export.epoch, "the header")
    if not stamped and _column_of("clock", table, timed) and names.called(_WEEKDAY, table.columns):
        return _on_placeholder_dates(table, timed)
    times = read_stamps(table, timed, options, export.dayfirst)
    # Some apps list the newest row first. Two rows alone could as well be a clock change.
    if len(times) > 2 and (np.diff(times.asi8) < 0).all():
        rest, times = rest.iloc[::-1], times[::-1]
    return Timed(*wide.unfold_stamped(rest, times, options), export.epoch, names.listing(timed))


def _from_arguments(table: pd.DataFrame, timed: list[str], options: Options) -> Timed:
    start, epoch = options.start, options.epoch
    table = wide.unfold(table, bool(timed), options)
    try:
        first = parse_start(start.strip(), 0, options)
    except ValueError:
        raise ValueError(f"start must be a time like '2024-01-31 22:00', got {start!r}") from None
    clocks = _clocks(table, timed)
    # Clock readings that begin at zero may be elapsed time.
    if clocks is not None and first.tz is None and clocks[0] not in (0, _ticks(first) % DAY):
        caution(f"The first row's time of day is not that of start, {start}, which overrules it.")
    return Timed(table, _counted(table, timed, first, epoch), epoch, "the start that was given")


def _on_placeholder_dates(table: pd.DataFrame, timed: list[str]) -> Timed:
    clocks, weekdays = _clocks(table, timed), _weekdays(table)
    steps = np.diff(clocks) % DAY if clocks is not None else np.empty(0)
    if clocks is None or weekdays is None or not len(steps) or not np.median(steps):
        raise ValueError(
            f"the rows have no dates, and {_WEEKDAY!r} (1 to 7) and the time of day do not stand "
            "in for them; pass start and epoch"
        )
    first = _PLACEHOLDER_SUNDAY + pd.Timedelta((weekdays[0] - 1) * DAY + clocks[0], "us")
    epoch = float(np.median(steps)) / SECOND
    times, source = _counted(table, timed, first, epoch), names.listing([*timed, _WEEKDAY])
    return Timed(table.drop(columns=timed), times, epoch, source, placeholder_dates=True)


def _counted(
    table: pd.DataFrame, timed: list[str], first: pd.Timestamp, epoch: float
) -> pd.DatetimeIndex:
    """One epoch per row from `first`, but with the gaps that the times of day show."""
    # A row whose date or time is a word is no epoch, though nothing else would stop at it.
    for name in (name for name in timed if kind_of_column(table[name])):
        words = convert(as_text(table[name]), _is_word) > 0
        check_cells(table[name], words, "is not a time; correct or delete the row")
    step, clocks = round(epoch * SECOND), _clocks(table, timed)
    if clocks is not None and len(clocks) > 1:
        steps = _steps(clocks, _weekdays(table))
        if np.median(steps) == step:
            steps[steps <= 0] = step  # Where the clock was put back, time still ran on.
            return as_times(_ticks(first) + np.append(0, steps.cumsum()), first.tz)
    times = as_times(_ticks(first) + step * np.arange(len(table)), first.tz)
    if (dates := _column_of("date", table, timed)) and first.tz is None:
        _check_midnights(table[dates], times)
    return times


def _ticks(time: pd.Timestamp) -> int:
    return time.value // 1000


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not any(map(str.isdigit, cell))


def _steps(clocks: np.ndarray, weekdays: np.ndarray | None) -> np.ndarray:
    """The time from each row to the next, over midnights and over days that were left out."""
    steps = np.diff(clocks)
    midnights = steps < -HOUR
    if weekdays is None:
        return steps + midnights * DAY
    days = np.diff(weekdays) % 7
    if not days[midnights].all():  # The file's days run from noon to noon.
        days = midnights + np.maximum(days - 1, 0)
    return steps + days * DAY


def _check_midnights(dates: pd.Series, times: pd.DatetimeIndex) -> None:
    wrong = (np.diff(pd.factorize(dates)[0]) != 0) != (np.diff(times.asi8 // DAY) != 0)
    if wrong.any():
        caution(
            f"Counted from the start, the rows do not pass midnight where {dates.name!r} does (row "
            f"{dates.index[wrong.argmax() + 1]}). If rows are absent, later times are too early."
        )


def _column_of(kind: str, table: pd.DataFrame, timed: list[str]) -> str | None:
    return next((name for name in timed if kind_of_column(table[name]) == kind), None)


def _clocks(table: pd.DataFrame, timed: list[str]) -> np.ndarray | None:
    """The time of day of every row, if a column gives it."""
    name = _column_of("clock", table, timed)
    clocks = convert(as_text(table[name]), time_of_day) if name else None
    return None if clocks is None or np.isnan(clocks).any() else clocks.astype(np.int64)


def _weekdays(table: pd.DataFrame) -> np.ndarray | None:
    for name in names.called(_WEEKDAY, table.columns):
        days = read_channel(table, name, ".")
        if days.dtype == float and np.isin(days, range(1, 8)).all():
            return days.astype(np.int64)
    return None
