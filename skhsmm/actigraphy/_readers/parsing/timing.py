"""The time of each row, from its own stamp or counted from a start, across clock changes."""

from datetime import tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._steps import runs
from . import names, wide
from .columns import kind_of_column, time_columns
from .documents import Export
from .numbers import is_missing, read_channel
from .options import Options
from .spellings import holds_stamps, read_stamps, with_serials_read
from .stamps import DAY, HOUR, ORDERS, SECOND, as_times, midnight_of, parse_start, time_of_day
from .tables import as_text, check_cells, convert

# Rows that give only their weekday are dated from here, since no clock change follows soon.
_PLACEHOLDER_SUNDAY = pd.Timestamp("2000-01-02")
_WEEKDAY = "dayofweek"  # 1 is Sunday


class Timed(NamedTuple):
    """A table with one row for each epoch, and the time of each row."""

    table: pd.DataFrame  # one row per epoch, without the columns that gave the time
    times: pd.DatetimeIndex
    epoch: float | None
    source: str  # where the times came from, for the report
    placeholder_dates: bool = False


def time_rows(export: Export, options: Options) -> Timed:
    """Find each row's time, from its stamp or by counting epochs from a given start."""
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
    """Time the rows by the caller's `start` and `epoch`."""
    start, epoch = options.start, options.epoch
    table = wide.unfold(table, bool(timed), options)
    try:
        first = parse_start(start.strip(), 0, options)
    except ValueError:
        raise ValueError(f"start must be a time like '2024-01-31 22:00', got {start!r}") from None
    clocks = _clocks(table, timed)
    # Clock readings that begin at zero, or one epoch later, may be elapsed time.
    expected = (0, round(epoch * SECOND), _ticks(first.tz_localize(None)) % DAY)
    if clocks is not None and clocks[0] not in expected:
        cause = f"is not the time of day of start={start!r}; correct start, or delete the column"
        check_cells(table[_column_of("clock", table, timed)], np.array([True]), cause)
    return Timed(table, _counted(table, timed, first, epoch), epoch, "the start that was given")


def _on_placeholder_dates(table: pd.DataFrame, timed: list[str]) -> Timed:
    """Time rows that give only a weekday and a time of day, on made-up dates in January 2000."""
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
    """Count one epoch for each row from `first`, leaving the gaps that any times of day show."""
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
        # Times of day that lack their seconds advance unevenly, and so do not show the epoch.
        if len(steps) > 1 and (steps == np.median(steps)).mean() > 0.9 and np.median(steps) > 0:
            raise ValueError(
                f"the rows' times of day are {np.median(steps) / SECOND:g} s apart, but the epoch "
                f"is given as {epoch:g} s; correct it"
            )
    times = as_times(_ticks(first) + step * np.arange(len(table)), first.tz)
    if dates := _column_of("date", table, timed):
        _check_dates(table[dates], times)
    return times


def _ticks(time: pd.Timestamp) -> int:
    return time.value // 1000


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not any(map(str.isdigit, cell))


def _steps(clocks: np.ndarray, weekdays: np.ndarray | None) -> np.ndarray:
    """Find the time from each row to the next, across midnights and days that were left out."""
    steps = np.diff(clocks)
    midnights = steps < -HOUR
    if weekdays is None:
        return steps + midnights * DAY
    days = np.diff(weekdays) % 7
    if not days[midnights].all():  # The file's days run from noon to noon.
        days = midnights + np.maximum(days - 1, 0)
    return steps + days * DAY


def _check_dates(dates: pd.Series, times: pd.DatetimeIndex) -> None:
    """Refuse rows whose own dates are not those that counting from the start gives them."""
    midnights = times.tz_localize(None).normalize().asi8
    written = (convert(as_text(dates), partial(midnight_of, order=order)) for order in ORDERS)
    # A blank date contradicts nothing, but an order in which a date does not exist is not the one.
    dated = convert(as_text(dates), is_missing) == 0
    wrong = min((dated & (days != midnights) for days in written), key=np.count_nonzero)
    cause = (
        f"is not the date of {times[wrong.argmax()]}, which counting the epochs from the start "
        "gives this row; restore any absent rows, or correct the start or the epoch"
    )
    check_cells(dates, wrong, cause)


def _column_of(kind: str, table: pd.DataFrame, timed: list[str]) -> str | None:
    return next((name for name in timed if kind_of_column(table[name]) == kind), None)


def _clocks(table: pd.DataFrame, timed: list[str]) -> np.ndarray | None:
    """Read every row's time of day in microseconds, or return None if no column gives them all."""
    name = _column_of("clock", table, timed)
    clocks = convert(as_text(table[name]), time_of_day) if name else None
    return None if clocks is None or np.isnan(clocks).any() else clocks.astype(np.int64)


def _weekdays(table: pd.DataFrame) -> np.ndarray | None:
    for name in names.called(_WEEKDAY, table.columns):
        days = read_channel(table, name, ".")
        if days.dtype == float and np.isin(days, range(1, 8)).all():
            return days.astype(np.int64)
    return None


def in_zone(times: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    """Express times in `zone`. Times without a zone are taken to be on its local clock."""
    if zone is None:
        return times
    return as_times(_to_utc(times.asi8, zone) if times.tz is None else times.asi8, zone)


def check_rising(times: pd.DatetimeIndex, lines: pd.Index, advice: str = "") -> None:
    """Refuse times that do not rise, naming the lines and the cure. `advice` is offered first."""
    if not len(stalls := np.flatnonzero(np.diff(times.asi8) <= 0)):
        return
    row = stalls[0]
    setback = times.asi8[row] - times.asi8[row + 1]
    if setback == 0:
        cure = "remove the repeated row, or export again if a spreadsheet dropped the seconds"
    else:
        cure = "sort the rows or, if they are several people's, say whose in a column 'subject'"
    if times.tz is not None:
        cure = f"no clock change in timezone {times.tz} explains it: {cure}"
    elif setback <= HOUR:
        cure = f"if the clocks went back, pass timezone, such as 'Europe/Berlin'; if not, {cure}"
    raise ValueError(
        f"time does not advance from line {lines[row]} ({times[row]}) to line {lines[row + 1]} "
        f"({times[row + 1]}); {advice}{cure}"
    )


def usual_step(times: pd.DatetimeIndex, declared: float | None = None) -> float:
    """Find the epoch in seconds: the `declared` one if the rows agree, or their commonest step."""
    steps = np.diff(times.asi8) / SECOND
    if declared and (len(steps) < 3 or abs(np.median(steps) - declared) <= declared / 10):
        return declared
    if not len(steps):
        raise ValueError("the file has a single row of data, so its epoch is unknown")
    # Stamps may jitter by a fraction of a second.
    values, counts = np.unique(np.where(steps > 0.9, steps.round(), steps), return_counts=True)
    return float(values[counts.argmax()])


def _to_utc(ticks: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Convert a local clock's readings to UTC, whether or not it followed daylight saving."""
    clock = as_times(ticks)
    one, other = (
        clock.tz_localize(zone, ambiguous=np.full(len(ticks), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    early, late = np.minimum(one.asi8, other.asi8), np.maximum(one.asi8, other.asi8)
    steady = bool(one.hasnans)  # The clock showed an hour that spring skips.
    # steps[i] leads to row i; beyond the ends of the recording anything may have happened.
    steps = np.diff(ticks.astype(float), prepend=-np.inf, append=np.inf)
    utc = early.copy()
    for begin, end in runs(early != late):
        around = steps[begin : end + 1]
        # The clock went back where it stalls, or failing that during the longest gap.
        change = around.argmin() if around.min() <= 0 else around.argmax()
        utc[begin + change : end] = late[begin + change : end]
        steady |= around.min() > 0 and around.max() < 1.5 * np.median(steps)
    if not steady:
        return utc
    # Most devices keep the offset at which they were started.
    if pd.isna(one[0]):
        raise ValueError(f"the first time, {clock[0]}, does not exist in timezone {zone}")
    return ticks + (utc[0] - ticks[0])
