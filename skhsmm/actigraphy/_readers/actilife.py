"""ActiLife CSV: a banner and then bare numbers or named columns, or a scored table alone."""

import re
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import pandas as pd

from . import names, plain
from .columns import time_columns
from .dates import ORDERS, parse_date, shown_dayfirst
from .headers import find_header
from .options import Options
from .recordings import from_table, take_stamps
from .stamps import SECOND, Stamps, parse_stamps, regular_stamps, time_of_day
from .tables import Table

_TITLE = re.compile(r"file created by actigraph", re.IGNORECASE)
_LAST_LINES = re.compile(r'[\s"]*(-{10,}[\s",;]*$|current (battery|memory))', re.IGNORECASE)
_LINES_SEARCHED = 30
_AXIS = re.compile("axis1")
_RAW = re.compile("accelerometer[xyz]")
_RAW_FAULT = (
    "this is raw acceleration from ActiLife ({}), not activity counts; export it from ActiLife "
    "in epochs, as CSV or AGD"
)
# The bit of the mode that turns each channel on, in the order of the columns after axis 1.
_MODE_BITS = {"axis2": 4, "axis3": 8, "steps": 1, "heart_rate": 2, "lux": 16}
_INCLINE_BIT = 32
_POSTURES = ["incline_off", "incline_standing", "incline_sitting", "incline_lying"]


class _Banner(NamedTuple):
    lines: list[str]

    def find(self, label: str) -> tuple[int, str]:
        """The line and the value that follow a label, or line 0 and nothing."""
        for number, line in enumerate(self.lines, start=1):
            if match := re.search(label + r'[\s:=",;]*([^",;\t]*)', line[:500], re.IGNORECASE):
                return number, match[1].strip()
        return 0, ""

    def require(self, label: str) -> tuple[int, str]:
        line, value = self.find(label)
        if not value:
            raise ValueError(f"the ActiLife banner has no {label!r}, and the rows have no times")
        return line, value


def recognises(lines: list[str], options: Options) -> bool:
    if _find_banner(lines):
        return True
    cells = find_header(lines, options).cells
    # A table that someone has given an `activity` column is no longer ActiLife's own.
    own = names.matching(_AXIS, cells) or names.matching(_RAW, cells)
    return bool(own) and not names.matching(names.ACTIVITY[0], cells)


def read(lines: list[str], options: Options) -> pd.DataFrame:
    banner = _find_banner(lines)
    epoch = _epoch(banner) if banner else None
    header = find_header(lines, options, begin=len(banner.lines) if banner else 0)
    if raw := names.matching(_RAW, header.cells):
        raise ValueError(_RAW_FAULT.format(f"line {header.top + 1} has {names.listing(raw)}"))
    if banner is None:
        return plain.read(lines, options, "actilife")
    options.refuse_start()
    table = header.table(lines)
    dayfirst = _usually_dayfirst(banner)
    if time_columns(table, options):
        table, stamps = take_stamps(table, options, dayfirst)
        # ActiLife ends its stamps in Z, but they are the device's local time.
        if stamps.zone is not None and str(stamps.zone) == "UTC":
            stamps = Stamps(stamps.ticks)
    else:
        stamps = _count_from_start(banner, epoch, len(table.lines), options, dayfirst)
    if not header.cells:
        table = _name_by_mode(table, banner)
    return from_table("actilife", table, stamps, options, epoch)


def _find_banner(lines: list[str]) -> _Banner | None:
    head = lines[:_LINES_SEARCHED]
    if not any(_TITLE.search(line) for line in head):
        return None
    ends = [number for number, line in enumerate(head, start=1) if _LAST_LINES.match(line)]
    if not ends:
        raise ValueError("the ActiLife banner is cut short: no line of dashes closes it")
    return _Banner(head[: ends[-1]])


def _epoch(banner: _Banner) -> float | None:
    line, text = banner.find(r"(?:epoch|cycle) period(?: \(hh:mm:ss\))?")
    ticks = time_of_day(text)
    if ticks == 0:
        raise ValueError(_RAW_FAULT.format(f"line {line} gives an epoch of {text}"))
    return None if ticks is None else ticks / SECOND


def _usually_dayfirst(banner: _Banner) -> bool | None:
    """What the banner's dates show, and only then what it claims: the claim can be wrong."""
    texts = [text for label in ("Start Date", "Download Date") if (text := banner.find(label)[1])]
    if (shown := shown_dayfirst(texts)) is not None:
        return shown
    readings = ([parse_date(text, order) or date.min for text in texts] for order in ORDERS[:2])
    day, month = (dates == sorted(dates) for dates in readings)
    if day != month:  # A download cannot come before the start.
        return day
    return {"d": True, "m": False}.get(banner.find("date format")[1][:1].lower())


def _count_from_start(
    banner: _Banner, epoch: float | None, rows: int, options: Options, dayfirst: bool | None
) -> Stamps:
    (line, day), (_, clock) = banner.require("Start Date"), banner.require("Start Time")
    if epoch is None:
        raise ValueError("the ActiLife banner has no valid 'Epoch Period' such as 00:01:00")
    first = parse_stamps([f"{day} {clock}"], [line], options.dayfirst, dayfirst)
    return regular_stamps(first, epoch, rows)


def _name_by_mode(table: Table, banner: _Banner) -> Table:
    """Name bare columns. The first is axis 1 in every mode; the rest only if their number fits."""
    digits = re.match(r"\d{0,3}", banner.find(r"\bmode\b")[1])
    mode = int(digits[0] or 0) if digits else 0
    labels = ["axis1", *(name for name, bit in _MODE_BITS.items() if mode & bit)]
    spare = len(table.columns) - len(labels)
    if mode & _INCLINE_BIT:
        labels += _POSTURES if spare >= len(_POSTURES) else ["incline"]
    if len(labels) != len(table.columns):
        labels = ["axis1", *list(table.columns)[1:]]
    return replace(table, columns=dict(zip(labels, table.columns.values(), strict=False)))
