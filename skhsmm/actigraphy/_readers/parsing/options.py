"""The readers' keyword arguments, which are checked before any file is opened."""

import codecs
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd


@dataclass
class Options:
    """The keyword arguments of `read_recording`, each checked and converted by its rule below."""

    activity_column: str | None = None
    time_column: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    timezone: Any = None
    start: Any = None
    epoch: Any = None
    absent: str = "missing"

    def __post_init__(self) -> None:
        for argument, (read, expected) in _RULES.items():
            given = getattr(self, argument)
            try:
                setattr(self, argument, None if given is None else read(given))
            except (LookupError, OSError, OverflowError, TypeError, ValueError):
                raise ValueError(f"{argument} must be {expected}, got {given!r}") from None
        if (self.start is None) != (self.epoch is None):
            raise ValueError(f"start and epoch go together, got {self.start!r} and {self.epoch!r}")


def _one_of(*choices: object) -> tuple[Callable[[Any], Any], str]:
    return lambda value: choices[choices.index(value)], " or ".join(map(repr, choices))


def _seconds(epoch: Any) -> float:
    # pandas would take a bare number, even as text, for nanoseconds.
    if isinstance(epoch, timedelta) or (isinstance(epoch, str) and epoch[-1:].isalpha()):
        epoch = pd.Timedelta(epoch).total_seconds()
    if not 0.001 <= float(epoch) <= 86_400:
        raise ValueError(epoch)
    return float(epoch)


def _text_encoding(name: str) -> str:
    "0".encode(name)
    return codecs.lookup(name).name


# For each argument, a function that reads it or raises, and what it should have been.
_RULES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "activity_column": (str.strip, "the name of a column"),
    "time_column": (str.strip, "the name of a column"),
    "dayfirst": _one_of(True, False),
    "decimal": _one_of(".", ","),
    "encoding": (_text_encoding, "a text encoding such as 'cp1250'"),
    "timezone": (lambda zone: ZoneInfo(str(zone)), "a zone such as 'Europe/Berlin'"),
    "start": (str, "a time"),
    "epoch": (_seconds, "between a millisecond and a day, in seconds or as text such as '5min'"),
    "absent": _one_of("missing", "zero"),
}
