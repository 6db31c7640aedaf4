"""Condor ActTrust: ``KEY : value`` lines, then a table that starts with ``DATE/TIME``."""

import re

import numpy as np
import pandas as pd

from . import names
from .options import Options
from .recordings import from_table, take_stamps
from .stamps import Stamps
from .tables import Table, read_table, separator_of, split_line

_TITLE = "condor instruments report"
_HEADER = re.compile(r'[\s"]*DATE/TIME[\s"]*[;,\t]', re.IGNORECASE)
_INTERVAL = re.compile(r'^[ "]*INTERVAL *: *(\d{1,5})\b', re.IGNORECASE | re.MULTILINE)
_LINES_SEARCHED = 200


def recognises(lines: list[str], options: Options) -> bool:
    top = _find_table(lines)
    if top is None:
        return False
    titled = any(_TITLE in line.lower() for line in lines[:top])
    return titled or bool(names.called("PIM", split_line(lines[top])))


def read(lines: list[str], options: Options) -> pd.DataFrame:
    top = _find_table(lines) or 0
    table = read_table(lines, top, separator_of(lines[top]))
    table, stamps = take_stamps(table, options, usually_dayfirst=True)
    interval = _INTERVAL.search("\n".join(lines[:top]))
    epoch = int(interval[1]) if interval else None
    return from_table("acttrust", table, _break_ties(stamps, table), options, epoch)


def _find_table(lines: list[str]) -> int | None:
    return next((n for n, line in enumerate(lines[:_LINES_SEARCHED]) if _HEADER.match(line)), None)


def _break_ties(stamps: Stamps, table: Table) -> Stamps:
    """Add the milliseconds where a press of the button put two rows in one second."""
    tied = np.diff(stamps.ticks, prepend=stamps.ticks[0] - 1) == 0
    if not tied.any() or not (found := names.called("MS", table.columns)):
        return stamps
    milliseconds = np.nan_to_num(table.numbers(found[0], ".")).clip(0, 999).astype(np.int64)
    return stamps._replace(ticks=stamps.ticks + tied * milliseconds * 1000)
