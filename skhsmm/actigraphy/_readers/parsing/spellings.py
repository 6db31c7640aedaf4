"""Reading columns of time that hold dates, text, Unix time or a spreadsheet's serial days."""

import re
from datetime import UTC

import numpy as np
import pandas as pd

from . import names
from .columns import ROWS_SAMPLED, kind_of_column
from .numbers import is_number
from .options import Options
from .stamps import NO_STAMP, SECOND, advise_timezone, as_times, kind_of, parse_stamps
from .tables import as_text, check_cells, convert

# Seconds or milliseconds from 2001 to 2033; no count of rows or of elapsed time gets this far.
_UNIX_TIME = re.compile(r"(1\d{9})(?:(\d{3})(?:\.0+)?|\.(\d{1,6})\d*)?")
_DIGITS_ONLY = re.compile(r"^((?:19|20)\d{6})(\d{4}(?:\d\d)?)$")  # as in 20240131235800
_SERIAL = re.compile(r"[345]\d{4}([.,]\d+)?")  # days since 1900: from 1982 to 2064
_FRACTION = re.compile(r"0([.,]\d+)?|\d([.,]\d+)?[eE]-\d\d?")
SERIAL_ZERO = np.datetime64("1899-12-30", "s")


def holds_stamps(table: pd.DataFrame, timed: list[str], options: Options) -> bool:
    """Tell whether the columns `timed` give both the date and the time of day.

    Numbers do not count as Unix time if the caller has passed `start`.
    """
    cells = stamp_text(table.iloc[:ROWS_SAMPLED], timed) if timed else []
    unix = options.start is None and any(map(_UNIX_TIME.fullmatch, cells))
    return unix or "stamp" in map(kind_of, cells)


def stamp_text(table: pd.DataFrame, timed: list[str]) -> pd.Series:
    """Join the columns `timed` into one text for each row, such as ``2024-01-31 22:00``."""
    cells = as_text(table[timed[0]]).rename(None)
    for name in timed[1:]:
        cells = cells + " " + as_text(table[name]).to_numpy(object)
    if _DIGITS_ONLY.match(cells.iloc[0]):
        return cells.str.replace(_DIGITS_ONLY, r"\1T\2", regex=True)
    return cells


def from_serial(days: np.ndarray) -> np.ndarray:
    """Turn a spreadsheet's numbers of days into durations.

    They are rounded to the second, since times that were filled down drift by milliseconds.
    """
    return (days * 86_400).round().astype("timedelta64[s]")


def with_serials_read(table: pd.DataFrame, timed: list[str], options: Options) -> pd.DataFrame:
    """Convert any of the columns `timed` that hold a spreadsheet's days since 1900 to times."""
    for name in timed if options.start is None else ():
        if kind_of_column(table[name]):
            continue
        cells = as_text(table[name])
        dated = all(map(_SERIAL.fullmatch, cells))
        if not (dated or all(map(_FRACTION.fullmatch, cells))):
            continue
        days = convert(cells, lambda cell: float(cell.replace(",", ".")))
        if len(timed) == 2:
            times = SERIAL_ZERO + from_serial(np.floor(days)) if dated else from_serial(days)
            table = table.assign(**{name: times})
        # Seconds since midnight reach such numbers too, but they advance by 1 or more.
        elif dated and len(days) > 1 and 0 < np.median(np.abs(np.diff(days))) < 1:
            table = table.assign(**{name: SERIAL_ZERO + from_serial(days)})
    return table


def read_stamps(
    table: pd.DataFrame, timed: list[str], options: Options, usual: bool | None = None
) -> pd.DatetimeIndex:
    """Read the times in the columns `timed`.

    `usual` says whether the format puts the day first, for dates that do not show their order.
    """
    if not holds_stamps(table, timed, options):
        _refuse_partial_times(table, timed)
    first, last = table[timed[0]], table[timed[-1]]
    if [table[name].dtype.kind for name in timed] in (["M"], ["M", "m"]):
        check_cells(first, first.isna() | last.isna(), NO_STAMP)
        times = pd.DatetimeIndex(first + last if len(timed) == 2 else first).as_unit("us")
    elif _UNIX_TIME.fullmatch((cells := stamp_text(table, timed)).iloc[0]):
        return _unix_stamps(cells, options)
    else:
        times = parse_stamps(cells, options, usual)
    zones = (as_text(table[name]).unique() for name in names.matching(names.ZONE, table.columns))
    marks = [*timed, *(cells[0] for cells in zones if len(cells) == 1)]
    named_utc = times.tz is None and any(map(names.UTC.search, marks))
    if options.timezone is None and (named_utc or str(times.tz) == "UTC"):
        advise_timezone("The file's times are in UTC, which may not be the wearer's clock.")
    return times.tz_localize(UTC) if named_utc and options.timezone else times


def _refuse_partial_times(table: pd.DataFrame, timed: list[str]) -> None:
    """Refuse a table that lacks dates or times of day, unless it has one row for each date."""
    if not timed:
        raise ValueError(
            f"none of {names.listing(table.columns)} holds time stamps; pass time_column or, "
            "for a table that has none, start and epoch"
        )
    column = as_text(table[timed[0]])
    advice = "pass time_column if another column has both, or else pass start and epoch"
    if kind_of_column(column) == "date":
        partial = len(timed) > 1 or not column.is_unique
        check_cells(column, np.array([partial]), f"has no time of day; {advice}")
    else:
        partial = kind_of(column.iloc[0]) == "clock" or is_number(column.iloc[0])
        check_cells(column, np.array([partial]), f"has no calendar date; {advice}")


def _unix_stamps(cells: pd.Series, options: Options) -> pd.DatetimeIndex:
    cause = "is Unix time, which does not tell the time of day; pass timezone, such as 'Asia/Tokyo'"
    check_cells(cells, np.array([options.timezone is None]), cause)
    ticks = convert(cells, _unix_ticks)
    check_cells(cells, np.isnan(ticks), "is not Unix time like those above")
    return as_times(ticks, options.timezone)


def _unix_ticks(cell: str) -> int | None:
    if not (match := _UNIX_TIME.fullmatch(cell)):
        return None
    return int(match[1]) * SECOND + int((match[2] or match[3] or "").ljust(6, "0"))
