"""Which columns of a table hold the time and the activity."""

import re
from collections.abc import Collection
from datetime import UTC

import numpy as np

from ..._warn import warn
from ...exceptions import DataWarning
from . import names
from .numbers import is_missing, is_number
from .options import Options
from .stamps import SECOND, Stamps, kind_of, parse_stamps
from .tables import Table

_ROWS_SAMPLED = 8
# Seconds or milliseconds from 2001 to 2033; no count of rows or of elapsed time gets this far.
_UNIX_TIME = re.compile(r"(1\d{9})(?:(\d{3})|\.(\d{1,6})\d*)?")
_DIGITS_ONLY = re.compile(r"((?:19|20)\d{6})(\d{4}(?:\d\d)?)")  # as in 20240131235800


def activity_column(columns: Collection[str], options: Options) -> str:
    """The activity among the columns that are not time."""
    if options.activity_column is not None:
        return _requested(options.activity_column, columns, "activity_column")
    for pattern in names.ACTIVITY:
        if found := names.matching(pattern, columns):
            return _only(found, "activity_column")
    if len(columns) == 1 and not names.matching(names.OTHER_SIGNAL, columns):
        return next(iter(columns))
    if not columns:
        raise ValueError(
            "there is no column of activity; cells must be separated by commas, semicolons or tabs"
        )
    raise ValueError(
        f"no column is named as activity; pass activity_column, one of {names.listing(columns)}"
    )


def time_columns(table: Table, options: Options) -> list[str]:
    """The column of stamps, or those of date and time of day, or none."""
    found: dict[str | None, list[str]] = {"stamp": [], "date": [], "clock": [], None: []}
    for name in table.columns:
        found[_kind_of_column(table, name)].append(name)
    stamps, dates, clocks = found["stamp"], found["date"], found["clock"]
    # A column that is named as time but holds something else is tried last, for its error.
    dates = dates or names.matching(names.DATE, found[None])
    clocks = clocks or names.matching(names.TIME, found[None])
    if options.time_column is not None:
        chosen = _requested(options.time_column, table.columns, "time_column")
        if chosen in dates and clocks:
            return [chosen, _likeliest(clocks)]
        return [_likeliest(dates), chosen] if chosen in found["clock"] and dates else [chosen]
    if stamps and (_named_as_time(stamps) or not (found["date"] and found["clock"])):
        return [_likeliest(stamps)]
    if found["date"] or (dates and clocks):
        return [_likeliest(columns) for columns in (dates, clocks) if columns]
    return [_likeliest(clocks or dates)] if (clocks or dates) and options.start is None else []


def read_stamps(table: Table, columns: list[str], options: Options, usual: bool | None) -> Stamps:
    """Parse the `time_columns`. `usual` is the format's habit as to `dayfirst`."""
    rows = zip(*(table.columns[name] for name in columns), strict=True)
    cells = [" ".join(row) for row in rows]
    if _UNIX_TIME.fullmatch(cells[0]):
        return _unix_stamps(cells, table, options)
    if _DIGITS_ONLY.fullmatch(cells[0]):
        cells = [_DIGITS_ONLY.sub(r"\1T\2", cell) for cell in cells]
    if kind_of(cells[0]) == "clock" or is_number(cells[0]):
        raise ValueError(
            f"line {table.lines[0]}: {names.quote(cells[0])} in column {names.quote(columns[0])} "
            "has no calendar date; save dates as text, pass time_column, or pass start and epoch"
        )
    stamps = parse_stamps(cells, table.lines, options.dayfirst, usual)
    if options.timezone is None and stamps.unnamed_change:
        warn(
            f"The file's UTC offset changes, and all times are given at the first, {stamps.zone}. "
            "For the local clock, pass timezone, such as 'Europe/Berlin'.",
            DataWarning,
        )
    in_utc = options.timezone and stamps.zone is None and any(map(names.UTC.search, columns))
    return Stamps(stamps.ticks, UTC) if in_utc else stamps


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


def _kind_of_column(table: Table, name: str) -> str | None:
    kinds = {kind_of(cell) for cell in table.columns[name][:_ROWS_SAMPLED] if not is_missing(cell)}
    return next((kind for kind in ("stamp", "date", "clock") if kind in kinds), None)


def _named_as_time(columns: list[str]) -> list[str]:
    return names.matching(names.TIME, columns) + names.matching(names.DATE, columns)


def _likeliest(columns: list[str]) -> str:
    return _only(_named_as_time(columns) or columns, "time_column")


def _requested(wanted: str, columns: Collection[str], argument: str) -> str:
    if not (found := names.called(wanted, columns)):
        raise ValueError(f"{argument}={wanted!r} is not among {names.listing(columns)}")
    return _only(found, argument)


def _only(candidates: list[str], argument: str) -> str:
    if len(candidates) > 1:
        role = argument.removesuffix("_column")
        raise ValueError(
            f"the {role} could be in any of {names.listing(candidates)}; pass {argument}"
        )
    return candidates[0]
