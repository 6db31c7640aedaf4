"""Calendar dates, and the three orders that their fields come in."""

import re
from datetime import date
from functools import lru_cache
from typing import Literal

from .names import fold

Order = Literal["day", "month", "year"]
ORDERS: tuple[Order, ...] = ("day", "month", "year")

# English, German, French, Dutch, Spanish, Italian and Portuguese, which may be cut short.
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


def parse_date(text: str, order: Order) -> date | None:
    """The date, or None. `order` says which field leads where the spelling leaves that open."""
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
    """Whether the day leads, if these dates are all valid in only one of the two orders."""
    day, month = (all(parse_date(text, order) for text in texts) for order in ORDERS[:2])
    return None if day == month else day


def _month(word: str) -> int:
    """The month's number, or 0 unless the word begins the name of exactly one."""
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
