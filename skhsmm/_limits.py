"""Limits on sizes, set well above real use and checked before anything is allocated."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

MAX_STATES = 50
MAX_THRESHOLD = 100_000
MAX_ROWS = 20_000_000
MAX_HORIZON = 100_000
MAX_DRAWS = 1_000_000
MAX_STARTS = 10_000
MAX_CHAINS = 256
MAX_HARMONICS = 100
MAX_LAGS = 100
MAX_CATEGORIES = 100
MAX_CELLS = 500_000_000  # numbers in one working array: 4 GB


def check_count(name: str, value: Any, low: int = 1, high: int = MAX_DRAWS) -> int:
    """Return `value` as an int, if it is a whole number within its limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(
            f"{name} must be a whole number from {low} to the limit of {high:,}, got {value!r}."
        )
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    """Return `value` as a float, if it is strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, got {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, if it is one of the named `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_cells(what: str, count: int, cure: str) -> None:
    """Refuse an array that would not fit in an ordinary machine."""
    if count > MAX_CELLS:
        raise ValueError(f"{what} needs {count:,} numbers; the limit is {MAX_CELLS:,}. {cure}")
