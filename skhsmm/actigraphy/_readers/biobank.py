"""Time series and epoch files of the biobank accelerometer tool, whose stamps name a zone."""

import re
from dataclasses import replace

from ..._warn import warn
from ...exceptions import DataWarning
from . import names
from .exports import Export
from .headers import find_header
from .options import Options
from .stamps import HOUR, SECOND, parse_stamps

_ZONED_STAMP = re.compile(r"[+-]\d\d:?\d\d ?\[[\w/+-]+\]")
_ACTIVITY = re.compile("acc|enmotrunc")
# Early versions have no stamps, and give the times in the name of the first column.
_EARLY_NAME = re.compile(
    r"acceleration \(mg\) - (.{19}) - (.{19}) - sampleRate = ([1-9]\d{0,3}) seconds", re.IGNORECASE
)


def recognises(lines: list[str], options: Options) -> bool:
    if _EARLY_NAME.search(lines[0]):
        return True
    zoned = any(_ZONED_STAMP.search(line) for line in lines[:20])
    return zoned and bool(names.matching(_ACTIVITY, find_header(lines, options).cells))


def read(lines: list[str], options: Options) -> Export:
    table = find_header(lines, options).table(lines)
    if not (early := _EARLY_NAME.search(lines[0])):
        return Export("bba", table)
    first, last = (parse_stamps([text], [1], options.dayfirst) for text in early.group(1, 2))
    epoch = int(early[3])
    # The tool wrote a row for each epoch of the local clock. Where the last time is an hour from
    # where the rows lead, they were counted in elapsed time instead.
    counted = first.ticks[0] + (len(table.lines) - 1) * epoch * SECOND
    elapsed = abs(last.ticks[0] - counted) == HOUR
    if elapsed and options.timezone is None:
        warn(
            "The file's last time is an hour from where its rows lead. If the clocks changed, "
            "pass timezone, such as 'Europe/London'.",
            DataWarning,
        )
    columns = {_EARLY_NAME.sub("acc", name): cells for name, cells in table.columns.items()}
    return Export("bba", replace(table, columns=columns), epoch, first, wall_clock=not elapsed)
