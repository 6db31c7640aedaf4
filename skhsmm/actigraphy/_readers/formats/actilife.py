"""ActiLife CSV and DAT: a banner and then numbers or named columns, or a scored table alone."""

import re
from datetime import date

import pandas as pd

from ..parsing import Document, Export, as_text, check_size, is_blank, names
from ..parsing.columns import kind_of_column, time_columns
from ..parsing.documents import find_header
from ..parsing.spellings import holds_stamps, with_serials_read
from ..parsing.stamps import ORDERS, SECOND, parse_date, parse_start, shown_dayfirst, time_of_day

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
_UTC_MARK = re.compile(r"(?i)(?<=\d) ?(Z|UTC|\+00:?00)$")
_OFFSET = re.compile(r":\d\d(\.\d+)? ?[+-](?!00:?00)\d\d:?\d\d$")
_POSTURES = ["incline_off", "incline_standing", "incline_sitting", "incline_lying"]


def read(document: Document) -> Export | None:
    lines, options = document.lines, document.options
    banner = _find_banner(lines)
    header = find_header(lines, options, len(banner)) if banner else document.header
    # A table that someone has given an `activity` column is no longer ActiLife's own.
    if not banner and names.matching(names.ACTIVITY[0], header.cells):
        return None
    if raw := names.matching(_RAW, header.cells):
        raise ValueError(_RAW_FAULT.format(f"line {header.top + 1} has {names.listing(raw)}"))
    if not banner:
        has_axis = names.matching(_AXIS, header.cells)
        return Export("actilife", _in_local_time(document.main_table())) if has_axis else None
    epoch, dayfirst = _epoch(banner), _usually_dayfirst(banner)
    first_row = next(line for line in lines[len(banner) :] if not is_blank(line))
    if _RUNNING.fullmatch(first_row[:1000]):
        table = _read_running_numbers(lines, banner)
    else:
        table = document.table(header.top, header.separator, named=bool(header.cells))
        if not header.cells:
            table = _name_by_mode(table, time_columns(table, options), banner)
    timed = time_columns(table, options)
    if holds_stamps(with_serials_read(table, timed, options), timed, options):
        return Export("actilife", _in_local_time(table), epoch, dayfirst=dayfirst)
    (line, day), (_, clock) = _find(banner, "Start Date"), _find(banner, "Start Time")
    for label, value in {"Start Date": day, "Start Time": clock, "Epoch Period": epoch}.items():
        if not value:
            raise ValueError(f"the ActiLife banner has no {label!r}, and the rows have no times")
    return Export("actilife", table, epoch, parse_start(f"{day} {clock}", line, options, dayfirst))


def _in_local_time(table: pd.DataFrame) -> pd.DataFrame:
    """Remove the Z from stamps, since ActiLife writes it after the device's local time."""
    for name in (name for name in table.columns if kind_of_column(table[name]) == "stamp"):
        cells = as_text(table[name])
        if not any(map(_OFFSET.search, cells)):  # Whoever wrote other offsets knew the zone.
            table = table.assign(**{name: [_UTC_MARK.sub("", cell) for cell in cells]})
    return table


def _find_banner(lines: list[str]) -> list[str]:
    head = lines[:_LINES_SEARCHED]
    if not any(_TITLE.search(line) for line in head):
        return []
    ends = [number for number, line in enumerate(head, start=1) if _LAST_LINES.match(line)]
    if not ends:
        raise ValueError("the ActiLife banner is cut short: no line of dashes closes it")
    return head[: ends[-1]]


def _find(banner: list[str], label: str) -> tuple[int, str]:
    """Find the line number and the value of a `label` in the banner, or return 0 and no text."""
    for number, line in enumerate(banner, start=1):
        if match := re.search(label + r'[\s:=",;]*([^",;\t]*)', line[:500], re.IGNORECASE):
            return number, match[1].strip()
    return 0, ""


def _epoch(banner: list[str]) -> float | None:
    line, text = _find(banner, r"(?:epoch|cycle) period(?: \(hh:mm:ss\))?")
    ticks = time_of_day(text)
    if ticks == 0:
        raise ValueError(_RAW_FAULT.format(f"line {line} gives an epoch of {text}"))
    return None if ticks is None else ticks / SECOND


def _usually_dayfirst(banner: list[str]) -> bool | None:
    """Tell whether dates are day first, from the banner's own dates if they show it.

    The date format that the banner states comes last, because it can be wrong.
    """
    texts = [text for label in ("Start Date", "Download Date") if (text := _find(banner, label)[1])]
    if (shown := shown_dayfirst(texts)) is not None:
        return shown
    readings = ([parse_date(text, order) or date.min for text in texts] for order in ORDERS[:2])
    day, month = (dates == sorted(dates) for dates in readings)
    if day != month:  # A download cannot come before the start.
        return day
    return {"d": True, "m": False}.get(_find(banner, "date format")[1][:1].lower())


def _mode(banner: list[str]) -> int | None:
    digits = re.match(r"\d{1,3}", _find(banner, r"\bmode\b")[1])
    return int(digits[0]) if digits else None


def _channels(mode: int, width: int = 0) -> list[str]:
    """List the channels that a `mode` records.

    Newer versions give each posture a column of its own, which shows in the table's `width`.
    """
    labels = ["axis1", *(name for name, bit in _MODE_BITS.items() if mode & bit)]
    if mode & _INCLINE_BIT:
        labels += _POSTURES if width - len(labels) >= len(_POSTURES) else ["incline"]
    return labels


def _name_by_mode(table: pd.DataFrame, timed: list[str], banner: list[str]) -> pd.DataFrame:
    """Name the columns of a table without a header, from the mode in the banner.

    The first is axis 1 in every mode. The others are named only if their number fits the mode.
    """
    bare = table.columns.drop(timed)
    labels = _channels(_mode(banner) or 0, len(bare))
    fitting = labels if len(labels) == len(bare) else labels[:1]
    return table.rename(columns=dict(zip(bare, fitting, strict=False)))


def _read_running_numbers(lines: list[str], banner: list[str]) -> pd.DataFrame:
    """Make a table from numbers that run on across lines, giving them to each channel in turn."""
    if (mode := _mode(banner)) is None:
        raise ValueError("the ActiLife banner has no 'Mode' to say which numbers are activity")
    labels = _channels(mode)
    cells: list[str] = []
    places: list[int] = []
    for line, text in enumerate(lines[len(banner) :], start=len(banner) + 1):
        for cell in re.finditer(r'[^\s",;]+', text):
            cells.append(cell[0])
            places.append(line)
            check_size(len(cells) // len(labels), len(cells))
    # The download may stop in the middle of an epoch.
    cells += [""] * (-len(cells) % len(labels))
    columns = {label: cells[turn :: len(labels)] for turn, label in enumerate(labels)}
    return pd.DataFrame(columns, places[:: len(labels)], dtype=object)
