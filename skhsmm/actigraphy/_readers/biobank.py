"""Time series of the biobank accelerometer tool: ``acc`` in mg, and stamps that name a zone."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from . import names
from .headers import find_header
from .options import Options
from .recordings import from_table, take_stamps
from .stamps import parse_stamps, regular_stamps

_ZONED_STAMP = re.compile(r"[+-]\d\d:?\d\d ?\[[\w/+-]+\]")
# Early versions have no stamps, and give the times in the name of the first column.
_EARLY_NAME = re.compile(
    r"acceleration \(mg\) - (.{19}) - .{19} - sampleRate = ([1-9]\d{0,3}) seconds", re.IGNORECASE
)


def recognises(lines: list[str], options: Options) -> bool:
    if _EARLY_NAME.search(lines[0]):
        return True
    zoned = any(_ZONED_STAMP.search(line) for line in lines[:20])
    return zoned and bool(names.called("acc", find_header(lines, options).cells))


def read(lines: list[str], options: Options) -> pd.DataFrame:
    options.refuse_start()
    table = find_header(lines, options).table(lines)
    if early := _EARLY_NAME.search(lines[0]):
        first = parse_stamps([early[1]], [1], options.dayfirst)
        epoch = int(early[2])
        stamps = regular_stamps(first, epoch, len(table.lines))
        columns = {_EARLY_NAME.sub("acc", name): cells for name, cells in table.columns.items()}
        recording = from_table("bba", replace(table, columns=columns), stamps, options, epoch)
    else:
        recording = from_table("bba", *take_stamps(table, options), options)
    # The tool can fill non-wear with the mean of other days, which is no measurement.
    for name in names.called("imputed", recording.columns):
        recording.loc[recording[name].isin([1, "True", "TRUE"]), "activity"] = np.nan
    return recording
