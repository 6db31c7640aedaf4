"""Time stamps: from text to microseconds since 1970.

pandas guesses a spelling from the first row and the order of day and month from nothing, so
stamps are taken apart here. A recording has few distinct dates, and each is parsed once.
"""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from .dates import ORDERS, Order, is_date, parse_date
from .names import quote

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_CLOCK = r"(\d\d?)[:.h](\d\d)(?:[:.](\d\d)(?:[.,:](\d{1,9}))?)?\s?(?:([ap])\.? ?m\.?)?"
_TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_COMPACT_TIME = re.compile(r"(\d\d)(\d\d)(\d\d)?()()")
_STAMP = re.compile(
    r"(?P<date>.{4,36}?\d\.?)"
    r"(?:[\sT_,:]{1,3}(?P<clock>\d\d?[:.h]\d\d[\d:.,]*(?:\s?[ap]\.? ?m\.?)?|(?<=T)\d{4,6})"
    r"\s?(?P<offset>Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)?\s?(?:\[(?P<zone>[\w/+-]+)\])?)",
    re.IGNORECASE,
)


class Stamps(NamedTuple):
    """Clock readings in microseconds; if the file gives offsets, in UTC, with their zone."""

    ticks: np.ndarray
    zone: tzinfo | None = None
    unnamed_change: bool = False  # the offsets differ, and no named zone says when


def kind_of(cell: str) -> str | None:
    """Whether a cell is a whole "stamp", a "date", a "clock" reading, or none of these."""
    if match := _STAMP.fullmatch(cell):
        return "stamp" if is_date(match["date"]) else None
    if ":" in cell:
        return "clock" if time_of_day(cell) is not None else None
    return "date" if not cell.isdigit() and is_date(cell) else None


def time_of_day(text: str) -> int | None:
    """Microseconds since midnight, or None if the text is no clock reading."""
    if not (match := _TIME_OF_DAY.fullmatch(text) or _COMPACT_TIME.fullmatch(text)):
        return None
    hour, minute, second = (int(field or 0) for field in match.groups()[:3])
    fraction, half = match.groups()[3:]
    if half:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if half.lower() == "p" else 0)
    ticks = (3600 * hour + 60 * minute + second) * SECOND + int((fraction or "").ljust(6, "0")[:6])
    return ticks if minute < 60 and second < 60 and ticks <= DAY else None


def parse_clocks(cells: Sequence[str]) -> np.ndarray | None:
    """Each cell's `time_of_day`, or None unless all have one."""
    times = {cell: time_of_day(cell) for cell in set(cells)}
    return None if None in times.values() else np.array([times[cell] for cell in cells], np.int64)


def parse_stamps(
    cells: Sequence[str], lines: Sequence[int], dayfirst: bool | None, usual: bool | None = None
) -> Stamps:
    """Read stamps. `usual` stands in for `dayfirst` where they do not show their own order."""
    dates, clocks, offsets, zones = zip(*map(_take_apart, cells), strict=True)
    reader = _Reader(cells, lines)
    times = reader.convert(clocks, time_of_day, "has no valid time of day")
    ticks = times + _choose_days(reader, dates, times, dayfirst, usual)
    if not any(offsets):
        return Stamps(ticks)
    shifts = reader.convert(offsets, _offset, "lacks a valid UTC offset, which other rows have")
    zone = _zone(zones[0], int(shifts[0]))
    return Stamps(ticks - shifts, zone, isinstance(zone, timezone) and bool(np.ptp(shifts)))


def regular_stamps(first: Stamps, epoch: float, rows: int) -> Stamps:
    return Stamps(first.ticks[0] + round(epoch * SECOND) * np.arange(rows), first.zone)


def _take_apart(cell: str) -> tuple[str | None, ...]:
    match = _STAMP.fullmatch(cell)
    # Spreadsheets and R leave the time out at midnight.
    return match.groups() if match else (cell, "0:00", None, None)


class _Reader(NamedTuple):
    """Converts one part of every stamp, and blames the line of a part that will not convert."""

    cells: Sequence[str]
    lines: Sequence[int]

    def convert(
        self, parts: Sequence[str], parse: Callable[[str], int | None], fault: str
    ) -> np.ndarray:
        values = {}
        for part in dict.fromkeys(parts):
            if (value := parse(part)) is None:
                raise self.fault(parts.index(part), fault)
            values[part] = value
        return np.array([values[part] for part in parts], dtype=np.int64)

    def fault(self, row: int, cause: str) -> ValueError:
        return ValueError(f"line {self.lines[row]}: {quote(self.cells[row])} {cause}")


def _choose_days(
    reader: _Reader,
    dates: Sequence[str],
    times: np.ndarray,
    dayfirst: bool | None,
    usual: bool | None,
) -> np.ndarray:
    """The midnight that begins each row's day, in the one order that suits the whole column."""
    readings = _valid_readings(reader, dates, dayfirst)
    scores = {order: _smooth_midnights(days, times) for order, days in readings.items()}
    best = [order for order in readings if scores[order] == max(scores.values())]
    if usual is None and "." in dates[0]:
        usual = True  # Dotted dates are day.month.year wherever they are in use.
    if usual is not None and len(best) > 1:
        best = [order for order in best if order != "year"]
    if all(np.array_equal(readings[order], readings[best[0]]) for order in best):
        return readings[best[0]]
    if usual is not None:
        return readings["day" if usual else "month"]
    raise reader.fault(
        0,
        f"can be read {' or '.join(order + ' first' for order in best)}, and no step over "
        "midnight settles it; pass dayfirst=True or dayfirst=False"
        + (", or write a leading year with four digits" if "year" in best else ""),
    )


def _valid_readings(
    reader: _Reader, dates: Sequence[str], dayfirst: bool | None
) -> dict[Order, np.ndarray]:
    """The days under each allowed order in which every date exists."""
    orders = ORDERS if dayfirst is None else (ORDERS[0 if dayfirst else 1],)
    # A year cannot lead with three values, though a single bad date may rule out all else.
    if len({text[:2] for text in set(dates)}) > 2:
        orders = orders[:2]
    readings, failures = {}, []
    for order in orders:
        days = {}
        for text in dict.fromkeys(dates):
            if (day := parse_date(text, order)) is None:
                failures.append(dates.index(text))
                break
            days[text] = (day - date(1970, 1, 1)).days * DAY
        else:
            readings[order] = np.array([days[text] for text in dates], dtype=np.int64)
    if readings:
        return readings
    row = max(failures)  # The order that held longest is the file's own.
    if not is_date(dates[row]):
        cause = "is not a time stamp such as 2024-01-31 22:00; correct or delete the row"
        raise reader.fault(row, cause + ", or pass time_column")
    if dayfirst is None:
        raise reader.fault(row, "has day and month in another order than the rows above it")
    raise reader.fault(row, f"is not a date with dayfirst={dayfirst}")


def _smooth_midnights(days: np.ndarray, times: np.ndarray) -> int:
    """How often the date changes with no more than an ordinary step in time."""
    steps = np.abs(np.diff(days + times))
    ordinary = np.clip(np.median(steps), HOUR, DAY) if len(steps) else 0
    return int(np.count_nonzero((np.diff(days) != 0) & (steps <= ordinary)))


def _offset(text: str | None) -> int | None:
    if text is None:
        return None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    hours, minutes = int(digits[:2]), int(digits[2:])
    sign = -1 if "-" in text else 1
    return sign * (60 * hours + minutes) * 60 * SECOND if hours < 24 and minutes < 60 else None


def _zone(name: str | None, offset: int) -> tzinfo:
    """The named zone, or else the first row's offset: the instants are right in either."""
    try:
        return ZoneInfo(name or "")
    except (KeyError, OSError, ValueError):
        return timezone(timedelta(microseconds=offset))
