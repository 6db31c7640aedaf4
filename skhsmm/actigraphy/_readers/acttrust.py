"""Condor ActTrust: ``KEY : value`` lines, then a table that starts with ``DATE/TIME``."""

import re
from dataclasses import replace

from . import names
from .exports import Export
from .options import Options
from .tables import Table, read_table, separator_of, split_line

_TITLE = "condor instruments report"
_TIME = "DATE/TIME"
_INTERVAL = re.compile(r'^[ "]*INTERVAL *: *(\d{1,5})\b', re.IGNORECASE | re.MULTILINE)
_SECONDS = re.compile(r"\d:\d\d:\d\d")
_LINES_SEARCHED = 200


def recognises(lines: list[str], options: Options) -> bool:
    top = _find_table(lines)
    if top is None:
        return False
    titled = any(_TITLE in line.lower() for line in lines[:top])
    return titled or bool(names.called("PIM", split_line(lines[top])))


def read(lines: list[str], options: Options) -> Export:
    top = _find_table(lines) or 0
    table = read_table(lines, top, separator_of(lines[top]))
    interval = _INTERVAL.search("\n".join(lines[:top]))
    epoch = int(interval[1]) if interval else None
    return Export("acttrust", _break_ties(_merge_presses(table)), epoch, dayfirst=True)


def _find_table(lines: list[str]) -> int | None:
    for top, line in enumerate(lines[:_LINES_SEARCHED]):
        cells = split_line(line.upper()) if _TIME in line.upper() else []
        if _TIME in cells and len(cells) > 1:
            return top
    return None


def _cells(table: Table, wanted: str) -> list[str]:
    """A column, or zeros where this version of the export lacks it."""
    found = names.called(wanted, table.columns)
    return list(table.columns[found[0]]) if found else ["0"] * len(table.lines)


def _merge_presses(table: Table) -> Table:
    """A press of the button can repeat a row, stamp and all. Keep the epoch's, with the event."""
    stamps = list(zip(_cells(table, _TIME), _cells(table, "MS"), strict=True))
    events = _cells(table, "EVENT")
    pressed = [event.strip("0.,") != "" for event in events]
    kept = [0]
    for row in range(1, len(stamps)):
        last = kept[-1]
        if stamps[row] != stamps[last] or not (pressed[row] or pressed[last]):
            kept.append(row)
        elif pressed[row]:
            events[last] = events[row]
        else:
            kept[-1] = row
            events[row] = events[last]
    if len(kept) == len(stamps):
        return table
    return _with_column(table, "EVENT", events).take(kept)


def _break_ties(table: Table) -> Table:
    """Add the milliseconds where a press of the button put two rows in one second."""
    stamps, milliseconds = _cells(table, _TIME), _cells(table, "MS")
    tied = [row for row in range(1, len(stamps)) if stamps[row] == stamps[row - 1]]
    for row in tied:
        stamps[row] = _SECONDS.sub(rf"\g<0>.{_digits(milliseconds[row])}", stamps[row])
    return _with_column(table, _TIME, stamps) if tied else table


def _digits(milliseconds: str) -> str:
    return milliseconds.zfill(3) if milliseconds.isdecimal() else "0"


def _with_column(table: Table, wanted: str, cells: list[str]) -> Table:
    return replace(table, columns={**table.columns, names.called(wanted, table.columns)[0]: cells})
