"""Numbers as they are written around the world."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from .names import quote

# Actiware writes "not a number" in its own language: kZ, n. def., NeuN.
_MISSING = {"", "na", "n/a", "#n/a", "#nv", "nan", "null", "none", "<na>", "-", ".", "kz"}
_MISSING |= {"n. def.", "neun"}


def _spelling(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}' ]\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(_value(cell, decimal) is not None for decimal in ".,")


def _value(cell: str, decimal: str) -> float | None:
    if not cell.isascii():
        # Full-width digits, hard spaces and typographic signs; but 10² is not 102.
        if any(character.isdigit() and not character.isdecimal() for character in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    if not _SPELLINGS[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON[decimal]))
    return value if math.isfinite(value) else None


def shown_decimal(cells: Iterable[str]) -> str | None:
    """The decimal sign of the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            signs = [sign for sign in ".," if _value(cell, sign) is not None]
            if len(signs) == 1:
                return signs[0]
    return None


def parse_numbers(
    cells: Sequence[str], lines: Sequence[int], name: str, decimal: str | None
) -> np.ndarray:
    """Floats, NaN where missing. Without `decimal`, a cell such as 1,234 is an error."""
    values = {}
    for cell in dict.fromkeys(cells):
        value = math.nan if is_missing(cell) else _value(cell, decimal or ".")
        if value is None or (decimal is None and _is_ambiguous(cell)):
            place = f"line {lines[cells.index(cell)]}: {quote(cell)} in column {quote(name)}"
            raise ValueError(f"{place} {_diagnose(cell, decimal)}")
        values[cell] = value
    return np.fromiter(map(values.get, cells), dtype=float, count=len(cells))


def _is_ambiguous(cell: str) -> bool:
    return not cell.isdecimal() and _value(cell, ".") != _value(cell, ",")


def _diagnose(cell: str, decimal: str | None) -> str:
    if not is_number(cell):
        return "is not a finite number; correct it, leave it empty, or pass activity_column"
    if decimal is None:
        return "may hold a decimal sign or a thousands separator; pass decimal='.' or decimal=','"
    return f"is not a number with the decimal sign {decimal!r}; correct it, or pass decimal"
