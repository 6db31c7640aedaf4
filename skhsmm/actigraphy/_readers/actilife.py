"""ActiLife CSV and DAT: a banner and then numbers or named columns, or a scored table alone."""

import re
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from . import names, plain
from .columns import time_columns
from .dates import ORDERS, parse_date, shown_dayfirst
from .decoding import check_size
from .exports import Export
from .headers import find_header
from .options import Options
from .stamps import SECOND, Stamps, parse_stamps, time_of_day
from .tables import Table, is_blank
from .timing import has_stamps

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
# A DAT file's numbers run on from line to line, with spaces between them or in long rows.
_RUNNING = re.compile(r'[\s"]*\d+(( +\d+)+|([\s,;]+\d+){19,})[\s",;]*')
_UTC_MARK = re.compile(r"(?<=:\d\d)(\.\d+)?(Z|\+00:?00)$")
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


def read(lines: list[str], options: Options) -> Export:
    banner = _find_banner(lines)
    epoch = _epoch(banner) if banner else None
    begin = len(banner.lines) if banner else 0
    if banner and _runs_on(lines[begin : begin + _LINES_SEARCHED]):
        table = _deal_out(lines, banner)
    else:
        header = find_header(lines, options, begin)
        if raw := names.matching(_RAW, header.cells):
            raise ValueError(_RAW_FAULT.format(f"line {header.top + 1} has {names.listing(raw)}"))
        if banner is None:
            return plain.read(lines, options, "actilife")
        table = header.table(lines)
        if not header.cells:
            table = _name_by_mode(table, time_columns(table, options), banner)
    dayfirst = _usually_dayfirst(banner)
    if has_stamps(table, options):
        return Export("actilife", _in_local_time(table, options), epoch, dayfirst=dayfirst)
    first = _start(banner, options, dayfirst)
    if epoch is None:
        raise ValueError("the ActiLife banner has no valid 'Epoch Period' such as 00:01:00")
    return Export("actilife", table, epoch, first)


def _in_local_time(table: Table, options: Options) -> Table:
    """ActiLife ends its stamps in Z, but they are the device's local time."""
    name = time_columns(table, options)[-1]
    stamps = [_UTC_MARK.sub(r"\1", cell) for cell in table.columns[name]]
    return replace(table, columns={**table.columns, name: stamps})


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


def _start(banner: _Banner, options: Options, dayfirst: bool | None) -> Stamps:
    (line, day), (_, clock) = banner.require("Start Date"), banner.require("Start Time")
    return parse_stamps([f"{day} {clock}"], [line], options.dayfirst, dayfirst)


def _mode(banner: _Banner) -> int | None:
    digits = re.match(r"\d{1,3}", banner.find(r"\bmode\b")[1])
    return int(digits[0]) if digits else None


def _channels(mode: int, width: int = 0) -> list[str]:
    """What a mode records. Newer versions give each posture a column, if `width` has room."""
    labels = ["axis1", *(name for name, bit in _MODE_BITS.items() if mode & bit)]
    if mode & _INCLINE_BIT:
        labels += _POSTURES if width - len(labels) >= len(_POSTURES) else ["incline"]
    return labels


def _name_by_mode(table: Table, timed: list[str], banner: _Banner) -> Table:
    """Name bare columns. The first is axis 1 in every mode; the rest only if their number fits."""
    bare = list(table.without(timed).columns)
    labels = _channels(_mode(banner) or 0, len(bare))
    renamed = dict(zip(bare, labels if len(labels) == len(bare) else labels[:1], strict=False))
    columns = {renamed.get(name, name): cells for name, cells in table.columns.items()}
    return replace(table, columns=columns)


def _runs_on(head: list[str]) -> bool:
    first = next((line for line in head if not is_blank(line)), "")
    return bool(_RUNNING.fullmatch(first[:1000]))


def _deal_out(lines: list[str], banner: _Banner) -> Table:
    """Numbers that run on, dealt in turn to the channels of the mode."""
    if (mode := _mode(banner)) is None:
        raise ValueError("the ActiLife banner has no 'Mode' to say which numbers are activity")
    labels = _channels(mode)
    cells: list[str] = []
    places: list[int] = []
    for line, text in enumerate(lines[len(banner.lines) :], start=len(banner.lines) + 1):
        for cell in re.finditer(r'[^\s",;]+', text):
            cells.append(cell[0])
            places.append(line)
            check_size(len(cells) // len(labels), len(cells))
    # The download may stop in the middle of an epoch.
    cells += [""] * (-len(cells) % len(labels))
    columns = {label: cells[turn :: len(labels)] for turn, label in enumerate(labels)}
    return Table(dict(columns), places[:: len(labels)], ",")
