"""The ways in which a table writes its times: as text, as Unix time or as a spreadsheet's days."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC

import numpy as np

from ..._warn import warn
from ...exceptions import DataWarning
from . import names
from .columns import ROWS_SAMPLED, kind_of_column
from .numbers import is_number
from .options import Options
from .stamps import SECOND, Stamps, kind_of, parse_stamps
from .tables import Table

# Seconds or milliseconds from 2001 to 2033; no count of rows or of elapsed time gets this far.
_UNIX_TIME = re.compile(r"(1\d{9})(?:(\d{3})(?:\.0+)?|\.(\d{1,6})\d*)?")
_DIGITS_ONLY = re.compile(r"((?:19|20)\d{6})(\d{4}(?:\d\d)?)")  # as in 20240131235800
_SERIAL = re.compile(r"[345]\d{4}([.,]\d+)?")  # days since 1900: from 1982 to 2064
_FRACTION = re.compile(r"0([.,]\d+)?|\d([.,]\d+)?[eE]-\d\d?")
_SERIAL_ZERO = np.datetime64("1899-12-30", "s")


def holds_stamps(table: Table, timed: list[str], options: Options) -> bool:
    """Whether the `time_columns` give date and time of day. Numbers give way to `start`."""
    cells = _joined(table.take(range(min(ROWS_SAMPLED, len(table.lines)))), timed)
    if cells and options.start is None and _UNIX_TIME.fullmatch(cells[0]):
        return True
    return any(kind_of(cell) == "stamp" for cell in cells)


def spell_serial_dates(table: Table, timed: list[str], options: Options) -> Table:
    """Write out the days since 1900, and the parts of a day, that spreadsheets keep times in."""
    spelled = {}
    for name in timed if options.start is None else ():
        cells = table.columns[name]
        if all(map(_SERIAL.fullmatch, cells)):
            days = _as_days(cells)
            if len(timed) == 2:
                spelled[name] = np.datetime_as_string(_as_times(days), "D").tolist()
            # Seconds since midnight reach such numbers too, but by whole steps.
            elif len(days) > 1 and 0 < np.median(np.abs(np.diff(days))) < 1:
                spelled[name] = np.datetime_as_string(_as_times(days)).tolist()
        elif len(timed) == 2 and all(map(_FRACTION.fullmatch, cells)):
            times = np.datetime_as_string(_as_times(_as_days(cells)))
            spelled[name] = [text.partition("T")[2] for text in times]
    return replace(table, columns={**table.columns, **spelled})


def _as_days(cells: Sequence[str]) -> np.ndarray:
    return np.array([float(cell.replace(",", ".")) for cell in cells])


def _as_times(days: np.ndarray) -> np.ndarray:
    return _SERIAL_ZERO + (days * 86_400).round().astype(np.int64)


def read_stamps(table: Table, timed: list[str], options: Options, usual: bool | None) -> Stamps:
    """Parse the `time_columns`. `usual` is the format's habit as to `dayfirst`."""
    if not timed:
        raise ValueError(
            f"none of {names.listing(table.columns)} holds time stamps; pass time_column or, "
            "for a table that has none, start and epoch"
        )
    cells = _joined(table, timed)
    if _UNIX_TIME.fullmatch(cells[0]):
        return _unix_stamps(cells, table, options)
    if not holds_stamps(table, timed, options):
        _refuse_partial_times(table, timed, cells)
    stamps = parse_stamps(cells, table.lines, options.dayfirst, usual)
    named_utc = stamps.zone is None and any(map(names.UTC.search, timed))
    if options.timezone is not None:
        return Stamps(stamps.ticks, UTC) if named_utc else stamps
    if stamps.unnamed_change:
        _advise_timezone(
            f"The file's UTC offset changes, and all times are given at the first, {stamps.zone}."
        )
    elif named_utc or str(stamps.zone) == "UTC":
        _advise_timezone("The file's clock times are UTC, so bedtimes will be too.")
    return stamps


def _advise_timezone(finding: str) -> None:
    warn(f"{finding} For the local clock, pass timezone, such as 'Europe/Berlin'.", DataWarning)


def _joined(table: Table, timed: list[str]) -> list[str]:
    cells = [" ".join(row) for row in zip(*(table.columns[name] for name in timed), strict=True)]
    if cells and _DIGITS_ONLY.fullmatch(cells[0]):
        return [_DIGITS_ONLY.sub(r"\1T\2", cell) for cell in cells]
    return cells


def _refuse_partial_times(table: Table, timed: list[str], cells: list[str]) -> None:
    """Dates alone will do where each row is a day."""
    first = table.columns[timed[0]][0]
    if kind_of_column(table, timed[0]) == "date":
        if len(timed) == 1 and len(set(cells)) == len(cells):
            return
        lacking = "time of day"
    elif kind_of(first) == "clock" or is_number(first):
        lacking = "calendar date"
    else:
        return
    raise ValueError(
        f"line {table.lines[0]}: {names.quote(cells[0])} in column {names.quote(timed[0])} has no "
        f"{lacking}; pass time_column if another column has both, or else pass start and epoch"
    )


def _unix_stamps(cells: list[str], table: Table, options: Options) -> Stamps:
    if options.timezone is None:
        raise ValueError(
            f"line {table.lines[0]}: {names.quote(cells[0])} is Unix time, which does not tell "
            "the time of day; pass timezone, such as 'Europe/Berlin'"
        )
    ticks = []
    for line, cell in zip(table.lines, cells, strict=True):
        if not (match := _UNIX_TIME.fullmatch(cell)):
            raise ValueError(f"line {line}: {names.quote(cell)} is not Unix time like those above")
        ticks.append(int(match[1]) * SECOND + int((match[2] or match[3] or "").ljust(6, "0")))
    return Stamps(np.array(ticks), options.timezone)
