"""Choosing the columns of a table that hold the time and the activity."""

import re

import pandas as pd

from . import names
from .names import Names
from .numbers import is_number
from .options import Options
from .stamps import kind_of
from .tables import as_text

ROWS_SAMPLED = 8


def names_activity(columns: Names, options: Options) -> bool:
    """Tell whether any of the columns has the name of activity, or the name that was asked for."""
    if options.activity_column is not None:
        return bool(names.called(options.activity_column, columns))
    return bool(names.matching(names.ACTIVITY, columns))


def activity_column(columns: Names, options: Options) -> str:
    """Choose the column of activity among `columns`, from which those of time are left out."""
    if options.activity_column is not None:
        return _requested(options.activity_column, columns, "activity_column")
    for pattern in names.ACTIVITY:
        if found := names.matching(pattern, columns):
            # Beside `Activity`, `Activity (Horizontal)` is another axis.
            plain = [name for name in found if not name.endswith((")", "]"))]
            repeated = any(re.search(r" \(\d+\)$", name) for name in found)
            return _only(found if repeated else plain or found, "activity_column")
    labels = names.matching((*names.SUBJECT, names.END), columns)
    rest = [name for name in columns if name not in labels]
    if len(rest) == 1 and not names.matching(names.OTHER_SIGNAL, rest):
        return rest[0]
    if not len(columns):
        raise ValueError(
            "there is no column of activity; cells must be separated by commas, semicolons or tabs"
        )
    if len(axes := names.matching(names.RAW_AXIS, columns)) == 3:
        raise ValueError(
            f"{names.listing(axes)} look like raw acceleration, which must be turned into epochs "
            "first; if another column holds activity, pass activity_column"
        )
    raise ValueError(
        f"no column is named as activity; pass activity_column, one of {names.listing(columns)}"
    )


def time_columns(table: pd.DataFrame, options: Options) -> list[str]:
    """Choose the columns that give the time.

    The result is a column of whole stamps; or a date and a time of day; or whichever of those two
    the table has; or nothing.
    """
    found: dict[str | None, list[str]] = {"stamp": [], "date": [], "clock": [], None: []}
    for name in table.columns:
        found[kind_of_column(table[name])].append(name)
    stamps, dates, clocks = found["stamp"], found["date"], found["clock"]
    # A column that is named as time may hold it as a number, and is tried last.
    dates = dates or names.matching(names.DATE, found[None])
    clocks = clocks or names.matching(names.TIME, found[None])
    if options.time_column is not None:
        chosen = _requested(options.time_column, table.columns, "time_column")
        if chosen in dates and clocks:
            return [chosen, _likeliest(clocks)]
        return [_likeliest(dates), chosen] if chosen in found["clock"] and dates else [chosen]
    if stamps and (_named_as_time(stamps) or not (found["date"] and found["clock"])):
        return [_likeliest(stamps)]
    if not (dates or clocks):
        clocks = names.matching(names.NUMERIC_TIME, found[None])[:1]
    if options.start is not None and not dates:
        return (_named_as_time(clocks) or clocks)[:1]
    return [_likeliest(columns) for columns in (dates, clocks) if columns]


def kind_of_column(column: pd.Series) -> str | None:
    """Tell from its first cells whether a column holds a "stamp", a "date" or a "clock" time."""
    if column.dtype.kind in "fiub":
        return None
    kinds = set(map(kind_of, as_text(column.iloc[:ROWS_SAMPLED])))
    return next((kind for kind in ("stamp", "date", "clock") if kind in kinds), None)


def without_units(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Drop any first rows that have neither a time nor a number, such as a row of units."""
    timed = time_columns(table, options)
    for top in range(min(ROWS_SAMPLED, len(table)) if timed else 0):
        row = {name: str(cell) for name, cell in table.iloc[top].items()}
        has_time = any(character.isdigit() for name in timed for character in row[name])
        if has_time or any(map(is_number, row.values())):
            return table.iloc[top:]
    return table


def _named_as_time(columns: list[str]) -> list[str]:
    return names.matching((names.TIME, names.DATE), columns)


def _likeliest(columns: list[str]) -> str:
    """Choose among columns of time, preferring local to UTC and the start of a row to its end."""
    local = [name for name in columns if not names.UTC.search(name)] or columns
    named = _named_as_time(local) or _named_as_time(columns)
    # The time of an interval is its start.
    return _only(named or names.matching(names.START, local) or local, "time_column")


def _requested(wanted: str, columns: Names, argument: str) -> str:
    if not (found := names.called(wanted, columns)):
        raise ValueError(f"{argument}={wanted!r} is not among {names.listing(columns)}")
    return _only(found, argument)


def _only(candidates: list[str], argument: str) -> str:
    """Return the single candidate, or ask the caller to choose by passing `argument`."""
    if len(candidates) > 1:
        role = argument.removesuffix("_column")
        raise ValueError(
            f"the {role} could be in any of {names.listing(candidates)}; pass {argument}"
        )
    return candidates[0]
