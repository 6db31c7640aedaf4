"""Time series and epoch files of the biobank accelerometer tool, whose stamps name a zone."""

import re

import numpy as np
import pandas as pd

from ..parsing import Document, Export, names
from ..parsing.stamps import advise_timezone, parse_start

_ZONED_STAMP = re.compile(r"[+-]\d\d:?\d\d ?\[[\w/+-]+\]")
_ACTIVITY = re.compile("acc|enmotrunc")
# Early versions have no stamps, and give the times in the name of the first column.
_EARLY_NAME = re.compile(
    r"acceleration \(mg\) - (.{19}) - (.{19}) - sampleRate = ([1-9]\d{0,3}) seconds", re.IGNORECASE
)


def read(document: Document) -> Export | None:
    if early := _EARLY_NAME.search(document.lines[0]):
        return _read_early(document, early)
    if _ZONED_STAMP.search(document.opening) and names.matching(_ACTIVITY, document.header.cells):
        return Export("bba", document.main_table())
    return None


def _read_early(document: Document, name: re.Match[str]) -> Export:
    """Read a file of an early version, whose first and last times are in the name of a column."""
    table = document.main_table().rename(columns=lambda column: _EARLY_NAME.sub("acc", column))
    first, last = (parse_start(text, 1, document.options) for text in name.group(1, 2))
    epoch, zone = int(name[3]), document.options.timezone
    times = pd.date_range(first, periods=len(table), freq=f"{epoch}s", unit="us")
    # The tool wrote a row for each epoch of the local clock. Where the last time is an hour from
    # where the rows lead, they were counted in elapsed time instead.
    elapsed = abs(last - times[-1]) == pd.Timedelta(hours=1)
    if elapsed and zone is None:
        advise_timezone("The file's last time is an hour from where its rows lead.")
    if elapsed or zone is None:
        return Export("bba", table, epoch, first)
    # A repeated hour is its first passing, and one that spring skips is dropped.
    times = times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="NaT")
    if times.isna().all():
        raise ValueError(f"none of the file's times exists in timezone {zone}")
    return Export("bba", table.assign(time=times)[times.notna()], epoch)
