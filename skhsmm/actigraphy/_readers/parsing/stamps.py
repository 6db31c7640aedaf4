"""Dates and time stamps, from text in any common spelling to a DatetimeIndex.

pandas guesses a spelling from the first row and the order of day and month from nothing, so
stamps are taken apart here. A recording has few distinct dates, and each is parsed once.
"""

import re
from datetime import date, timedelta, timezone, tzinfo
from functools import lru_cache, partial
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from .decoding import doubt
from .names import fold, quote
from .options import Options
from .tables import check_cells, convert

Order = Literal["day", "month", "year"]
ORDERS: tuple[Order, ...] = ("day", "month", "year")

# The months in English, German, French, Dutch, Spanish, Italian and Portuguese.
_MONTHS = (
    "january januar janvier januari enero gennaio janeiro",
    "february februar fevrier februari febrero febbraio fevereiro",
    "march marz mrz mars maart mrt marzo marco",
    "april avril abril aprile",
    "may mai mei mayo maggio maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout augustus agosto",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_NUMERIC = re.compile(r"(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_WORD, _GAP, _DAY = r"(?P<month>[^\W\d_]{3,})", r"[-/., ]{0,2}", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d\d|\d{4})"
_NAMED = (
    re.compile(_DAY + _GAP + _WORD + _GAP + _YEAR),
    re.compile(_WORD + _GAP + _DAY + r"[-/., ]{1,2}" + _YEAR),
    re.compile(r"(?P<year>\d{4})" + _GAP + _WORD + _GAP + _DAY),
)

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
NO_STAMP = "is not a time stamp such as 2024-01-31 22:00; correct it, delete it or pass time_column"

_CLOCK = r"(\d\d?)[:.h](\d\d)(?:[:.](\d\d)(?:[.,:](\d{1,9}))?)?\s?(?:([ap])\.? ?m\.?)?"
_TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_COMPACT_TIME = re.compile(r"(\d\d)(\d\d)(\d\d)?()()")
_STAMP = re.compile(
    r"(?P<date>.{4,36}?\d\.?)"
    r"(?:[\sT_,:]{1,3}(?P<clock>\d\d?[:.h]\d\d[\d:.,]*(?:\s?[ap]\.? ?m\.?)?|(?<=T)\d{4,6})"
    r"\s?(?P<offset>Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)?\s?(?:\[(?P<zone>[\w/+-]+)\])?)",
    re.IGNORECASE,
)


def parse_date(text: str, order: Order) -> date | None:
    """Read a date, or return None. `order` says which field leads, if the spelling does not."""
    text = _WEEKDAY.sub("", text)
    if match := _NUMERIC.fullmatch(text) or _COMPACT.fullmatch(text):
        first, second, third = match.groups()
        if len(first) == 4 or order == "year":
            return _date(first, int(second), third)
        if order == "day":
            return _date(third, int(second), first)
        return _date(third, int(first), second)
    for spelling in _NAMED:
        if match := spelling.fullmatch(text):
            return _date(match["year"], _month(match["month"]), match["day"])
    return None


@lru_cache(maxsize=4096)
def is_date(text: str) -> bool:
    return any(parse_date(text, order) for order in ORDERS)


def shown_dayfirst(texts: list[str]) -> bool | None:
    """Tell whether the day comes first, or return None if these dates do not show it."""
    day, month = (all(parse_date(text, order) for text in texts) for order in ORDERS[:2])
    return None if day == month else day


def _month(word: str) -> int:
    """Find a month's number from the start of its name, or return 0 if none or several fit."""
    start = " " + fold(word)
    found = [number for number, names in enumerate(_MONTHS, start=1) if start in " " + names]
    return found[0] if len(found) == 1 else 0


def _date(year: str, month: int, day: str) -> date | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    number = int(year)
    # R writes a two-digit year that it was told had four as 0013. The pivot is that of POSIX.
    if number < 100:
        number += 2000 if number < 69 else 1900
    try:
        return date(number, month, int(day)) if 1800 <= number < 2200 else None
    except ValueError:
        return None


def kind_of(cell: str) -> str | None:
    """Tell whether a cell is a whole "stamp", a "date", a "clock" time, or none of these."""
    if match := _STAMP.fullmatch(cell):
        return "stamp" if is_date(match["date"]) else None
    if ":" in cell:
        return "clock" if time_of_day(cell) is not None else None
    return "date" if not cell.isdigit() and is_date(cell) else None


def time_of_day(text: str) -> int | None:
    """Read a clock time as microseconds since midnight, or return None if it is not one."""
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


def as_times(ticks: np.ndarray, zone: tzinfo | None = None) -> pd.DatetimeIndex:
    """Make an index from microseconds since 1970, which are in UTC if a `zone` is given."""
    times = pd.DatetimeIndex(ticks.astype(np.int64).astype("datetime64[us]"))
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def advise_timezone(finding: str) -> None:
    """Warn that the times may not be on the wearer's clock, and that `timezone` would mend it."""
    doubt(f"{finding} For the local clock, pass timezone, such as 'Europe/Berlin'.")


def parse_stamps(cells: pd.Series, options: Options, usual: bool | None) -> pd.DatetimeIndex:
    """Read a column of stamps, with their UTC offsets if they have any.

    `usual` says whether the format puts the day first, for dates that do not show their order.
    """
    dates, clocks, offsets, zones = _take_apart(cells)
    times = convert(clocks, time_of_day)
    check_cells(cells, np.isnan(times), "has no valid time of day")
    readings = _likeliest_days(cells, dates, times, options.dayfirst)
    ticks = times + _choose_days(cells, readings, usual)
    if not any(offsets):
        return as_times(ticks)
    shifts = convert(offsets, _offset)
    check_cells(cells, np.isnan(shifts), "lacks a valid UTC offset, which other rows have")
    zone = _zone(next(filter(None, zones), ""), shifts[(ticks - shifts).argmin()])
    if isinstance(zone, timezone) and np.ptp(shifts) and options.timezone is None:
        advise_timezone(f"The file's UTC offset changes, and all times are at the first, {zone}.")
    return as_times(ticks - shifts, zone)


def parse_start(text: str, line: int, options: Options, usual: bool | None = None) -> pd.Timestamp:
    return parse_stamps(pd.Series([text], [line], object), options, usual)[0]


def dayfirst_of(cells: pd.Series) -> bool | None:
    """Tell whether these stamps put the day first, or return None if they do not show it.

    Cells that are not stamps or dates are ignored.
    """
    cells = cells[convert(cells, lambda cell: kind_of(cell) in ("stamp", "date")) > 0]
    dates, clocks, _, _ = _take_apart(cells)
    try:
        orders = list(_likeliest_days(cells, dates, convert(clocks, time_of_day), None))
    except ValueError:
        return None
    return orders == ["day"] if orders in (["day"], ["month"]) else None


def _take_apart(cells: pd.Series) -> np.ndarray:
    """Split stamps into four arrays of text: dates, clock times, UTC offsets and names of zones."""
    codes, spellings = pd.factorize(cells.to_numpy(object))
    # Spreadsheets and R leave the time out at midnight.
    parts = [
        match.groups("") if (match := _STAMP.fullmatch(cell)) else (cell, "0:00", "", "")
        for cell in spellings
    ]
    return np.array(parts, object).reshape(-1, 4)[codes].T


def _choose_days(cells: pd.Series, days: dict[Order, np.ndarray], usual: bool | None) -> np.ndarray:
    """Choose among the readings of the dates by the format's habit, or refuse if it has none."""
    if usual is None and re.match(r"\d\d?\.", cells.iloc[0]):
        usual = True  # Dotted dates are day.month.year wherever they are in use.
    best = [order for order in days if usual is None or order != "year"] or list(days)
    if all(np.array_equal(days[order], days[best[0]]) for order in best):
        return days[best[0]]
    if usual is not None:
        return days["day" if usual else "month"]
    raise ValueError(
        f"line {cells.index[0]}: {quote(cells.iloc[0])} can be read "
        f"{' or '.join(order + ' first' for order in best)}, and no step over midnight settles "
        "it; pass dayfirst=True or dayfirst=False"
        + (", or write a leading year with four digits" if "year" in best else "")
    )


def _likeliest_days(
    cells: pd.Series, dates: np.ndarray, times: np.ndarray, dayfirst: bool | None
) -> dict[Order, np.ndarray]:
    """Read the dates in each order of day, month and year that could be the file's.

    An order is kept if all the dates exist in it, and if no other order passes more midnights
    without a jump in time. Each reading gives the rows' midnights, in microseconds since 1970.
    """
    orders = ORDERS if dayfirst is None else (ORDERS[0 if dayfirst else 1],)
    # A first field with three or more values is not a year, even if one bad date rules out the
    # other orders.
    if len({text[:2] for text in set(dates)}) > 2:
        orders = orders[:2]
    days = {order: convert(dates, partial(midnight_of, order=order)) for order in orders}
    valid = [order for order in orders if not np.isnan(days[order]).any()]
    if not valid:
        # Report the bad date in the order that held for the most rows, which is the file's own.
        faulty = max(map(np.isnan, days.values()), key=np.argmax)
        check_cells(cells, faulty, _diagnose(dates[faulty.argmax()], dayfirst))
    scores = {order: _smooth_midnights(days[order], times) for order in valid}
    return {order: days[order] for order in valid if scores[order] == max(scores.values())}


def midnight_of(text: str, order: Order) -> int | None:
    """Read a date as microseconds since 1970, or return None if it does not exist in this order."""
    day = parse_date(text, order)
    return None if day is None else (day - date(1970, 1, 1)).days * DAY


def _diagnose(text: str, dayfirst: bool | None) -> str:
    if not is_date(text):
        return NO_STAMP
    if dayfirst is None:
        return "has day and month in another order than the rows above it"
    return f"is not a date with dayfirst={dayfirst}"


def _smooth_midnights(days: np.ndarray, times: np.ndarray) -> int:
    """Count the changes of date across which time advances by no more than an ordinary step."""
    steps = np.abs(np.diff(days + times))
    ordinary = np.clip(np.median(steps), HOUR, DAY) if len(steps) else 0
    return int(np.count_nonzero((np.diff(days) != 0) & (steps <= ordinary)))


def _offset(text: str) -> int | None:
    if not text:
        return None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    hours, minutes = int(digits[:2]), int(digits[2:])
    sign = -1 if "-" in text else 1
    return sign * (60 * hours + minutes) * 60 * SECOND if hours < 24 and minutes < 60 else None


def _zone(name: str, offset: float) -> tzinfo:
    """Return the named zone or, if the name is unknown, a fixed `offset` from UTC."""
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        return timezone(timedelta(microseconds=offset))
