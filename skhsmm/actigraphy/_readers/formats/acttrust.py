"""Condor ActTrust: ``KEY : value`` lines, then a table that starts with ``DATE/TIME``."""

import re

import pandas as pd

from ..parsing import Document, Export, as_text, names, split_line

_TITLE = "condor instruments report"
_TIME = "DATE/TIME"
_INTERVAL = re.compile(r'^[ "]*INTERVAL *: *(\d{1,5})\b', re.IGNORECASE | re.MULTILINE)
_SECONDS = re.compile(r"\d:\d\d:\d\d")
_OFF_WRIST = {re.compile("state"): re.compile(r"4([.,]0+)?")}
_LINES_SEARCHED = 200


def read(document: Document) -> Export | None:
    lines = document.lines[:_LINES_SEARCHED]
    top = next((top for top, line in enumerate(lines) if _is_header(line.upper())), None)
    if top is None:
        return None
    settings = "\n".join(lines[:top])
    if _TITLE not in settings.lower() and not names.called("PIM", split_line(lines[top])):
        return None
    table = _break_ties(_merge_presses(document.table(top)))
    epoch = int(interval[1]) if (interval := _INTERVAL.search(settings)) else None
    return Export("acttrust", table, epoch, dayfirst=True, marks=_OFF_WRIST)


def _is_header(line: str) -> bool:
    return _TIME in line and _TIME in split_line(line) and len(split_line(line)) > 1


def _cells(table: pd.DataFrame, wanted: str) -> pd.Series:
    """Return a column as text, or zeros if this version of the export lacks it."""
    found = names.called(wanted, table.columns)
    return as_text(table[found[0]]) if found else pd.Series("0", table.index)


def _merge_presses(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the repeated rows that a press of the button writes, and keep their event code."""
    stamps, events = _cells(table, _TIME) + _cells(table, "MS"), _cells(table, "EVENT")
    moments = (stamps != stamps.shift()).cumsum()
    pressed = events.str.strip("0.,") != ""
    repeats = pressed & (moments.duplicated() | ~pressed.groupby(moments).transform("all"))
    if not repeats.any():
        return table
    last_press = events.where(pressed).groupby(moments).transform("last")
    return table.assign(**{events.name: last_press.where(last_press.notna(), events)})[~repeats]


def _break_ties(table: pd.DataFrame) -> pd.DataFrame:
    """Add milliseconds to the stamps where a press of the button put two rows in one second."""
    stamps, milliseconds = _cells(table, _TIME).copy(), _cells(table, "MS")
    tied = (stamps == stamps.shift()) & milliseconds.str.isdecimal()
    for line in table.index[tied]:
        stamps[line] = _SECONDS.sub(rf"\g<0>.{milliseconds[line].zfill(3)}", stamps[line])
    return table.assign(**{stamps.name: stamps}) if tied.any() else table
