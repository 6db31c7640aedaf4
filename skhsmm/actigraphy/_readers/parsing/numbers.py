"""Reading numbers with either decimal sign, and with any separator of thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .tables import as_text, check_cells, convert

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
    """Read a cell with this decimal sign, or return None if it is then no finite number."""
    if not cell.isascii():
        # Full-width digits, hard spaces and typographic signs; but 10² is not 102.
        if any(character.isdigit() and not character.isdecimal() for character in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    if not _SPELLINGS[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON[decimal]))
    return value if math.isfinite(value) else None


def _shown_decimal(cells: Iterable[str]) -> str | None:
    """Find the decimal sign from the first cell that is a number with only one of the two signs."""
    for cell in cells:
        if "." in cell or "," in cell:
            signs = [sign for sign in ".," if _value(cell, sign) is not None]
            if len(signs) == 1:
                return signs[0]
    return None


def _decimal_of(table: pd.DataFrame, name: str) -> str | None:
    """Find a column's decimal sign. If cells such as 1.234 leave it open, ask the other columns."""
    cells = [cell for cell in table[name].unique() if not is_missing(cell)]
    if sign := _shown_decimal(cells):
        return sign
    if not any("," in cell for cell in cells):
        dotted = sum("." in cell for cell in cells)
        # Points that group thousands would be absent from the smaller numbers.
        if table.attrs.get("separator", ",") == "," or dotted in (0, len(cells)):
            return "."
    cells = table.iloc[:1000].to_numpy(object).ravel("F")
    return _shown_decimal(cell for cell in cells if isinstance(cell, str))


def read_numbers(table: pd.DataFrame, name: str, decimal: str | None) -> np.ndarray:
    """Read a column as floats, with NaN for missing cells and an error for any other text.

    A cell such as 1,234 is an error too, unless `decimal` or the table shows the decimal sign.
    """
    column = table[name]
    if column.dtype.kind != "O":
        unfit = column.notna() if column.dtype.kind in "Mm" else np.isinf(column)
        check_cells(column, unfit, _diagnose("", decimal))
        return column.to_numpy(float, copy=True)
    sign = decimal or _decimal_of(table, name)
    values = convert(column, lambda cell: _parse(cell, sign))
    faulty = np.isinf(values)
    check_cells(column, faulty, _diagnose(column.iloc[faulty.argmax()], sign))
    return values


def read_channel(table: pd.DataFrame, name: str, decimal: str | None) -> np.ndarray:
    """Read a column as floats if all its cells are numbers or missing, and else keep it as text."""
    try:
        return read_numbers(table, name, decimal)
    except ValueError:
        return table[name].mask(convert(as_text(table[name]), is_missing) > 0).array


def _parse(cell: str, decimal: str | None) -> float:
    """Read a cell as a number or as NaN. Infinity marks a cell that is invalid or ambiguous."""
    if is_missing(cell):
        return math.nan
    values = {_value(cell, sign) for sign in decimal or ".,"}
    value = values.pop()
    return math.inf if values or value is None else value


def _diagnose(cell: str, decimal: str | None) -> str:
    if not is_number(cell):
        return "is not a finite number; correct it, leave it empty, or pass activity_column"
    if decimal is None:
        return "may hold a decimal sign or a thousands separator; pass decimal='.' or decimal=','"
    return f"is not a number with the decimal sign {decimal!r}; correct it, or pass decimal"
