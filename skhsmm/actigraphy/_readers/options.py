"""The caller's arguments, checked before the file is opened."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

_DAY = 86_400


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_recording`, with `epoch` in seconds."""

    activity_column: str | None = None
    time_column: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    timezone: ZoneInfo | None = None
    start: str | None = None
    epoch: float | None = None

    def __post_init__(self) -> None:
        for argument in ("activity_column", "time_column"):
            if not isinstance(name := getattr(self, argument), str | None):
                raise ValueError(f"{argument} must be the name of a column, got {name!r}")
        if self.dayfirst not in (None, True, False):
            raise ValueError(f"dayfirst must be True, False or None, got {self.dayfirst!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if (self.start is None) != (self.epoch is None):
            raise ValueError(
                f"start and epoch go together, got start={self.start!r} and epoch={self.epoch!r}"
            )
        if self.encoding is not None:
            _check_encoding(self.encoding)

    def refuse_start(self) -> None:
        """Stop where `start` and `epoch` would overrule the file, and so hide its gaps."""
        if self.start is not None:
            raise ValueError("the file gives its own times, so leave out start and epoch")


def read_options(
    *,
    timezone: str | None = None,
    start: object = None,
    epoch: float | str | timedelta | None = None,
    **others: Any,
) -> Options:
    """Check the arguments as the caller gave them."""
    return Options(
        timezone=_as_zone(timezone),
        start=None if start is None else str(start),
        epoch=_as_seconds(epoch),
        **others,
    )


def _check_encoding(encoding: str) -> None:
    try:
        "0".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f"encoding must name a text encoding such as 'cp1250', got {encoding!r}"
        ) from None


def _as_zone(timezone: str | None) -> ZoneInfo | None:
    if timezone is None:
        return None
    try:
        return ZoneInfo(str(timezone))
    except (KeyError, OSError, ValueError):
        raise ValueError(
            f"timezone must name a zone such as 'Europe/Berlin', got {timezone!r}"
        ) from None


def _as_seconds(epoch: float | str | timedelta | None) -> float | None:
    if epoch is None:
        return None
    try:
        seconds = _seconds(epoch)
    except (OverflowError, TypeError, ValueError):
        seconds = 0
    if not 0.001 <= seconds <= _DAY:
        raise ValueError(
            "epoch must be between a millisecond and a day, in seconds or as text such as "
            f"'5min', got {epoch!r}"
        )
    return seconds


def _seconds(epoch: float | str | timedelta) -> float:
    # pandas would take a bare number, even as text, for nanoseconds.
    if isinstance(epoch, timedelta) or (isinstance(epoch, str) and epoch[-1:].isalpha()):
        return pd.Timedelta(epoch).total_seconds()
    return float(epoch)
