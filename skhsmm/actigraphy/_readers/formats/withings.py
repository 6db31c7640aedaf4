"""Withings' raw files: each row has a start, and lists of the durations and values that follow."""

import re

import pandas as pd

from ..parsing import Document, Export, as_text, check_cells, doubt, names, read_numbers
from ..parsing.columns import without_units
from ..parsing.spellings import read_stamps, with_serials_read
from ..parsing.wide import by_the_minute
from .refusals import refusal

_COLUMNS = ["start", "duration", "value"]
_LIST = re.compile(r"\[[\d., ]+\]")


def read(document: Document) -> Export | None:
    cells = set(map(names.fold, document.header.cells))
    if not cells.issuperset(_COLUMNS) or not _LIST.search(document.opening):
        return None
    # Every signal has this layout, so only the file's name tells which it is.
    if not names.matching(names.STEPS, [document.path.name]):
        if document.path.name.lower().startswith("raw_"):
            raise refusal("a Withings signal other than steps", "use raw_tracker_steps.csv")
        doubt(
            "The file is taken as Withings' steps, though its name does not say so. If it holds "
            "steps, name it raw_tracker_steps.csv."
        )
    table = document.main_table().rename(columns=names.fold)
    table = with_serials_read(without_units(table, document.options), ["start"], document.options)
    durations, values = (as_text(table[n]).str.strip("[ ]").str.split(", *") for n in _COLUMNS[1:])
    sizes = values.map(len)
    check_cells(table["value"], sizes != durations.map(len), "does not match the list of durations")
    bouts = pd.DataFrame({"duration": durations.explode(), "value": values.explode()})
    seconds, steps = (pd.Series(read_numbers(bouts, name, "."), bouts.index) for name in bouts)
    elapsed = pd.to_timedelta((seconds.groupby(level=0).cumsum() - seconds).fillna(0), "s")
    starts = read_stamps(table, ["start"], document.options).repeat(sizes) + elapsed.array
    return Export("withings", by_the_minute(starts, seconds, steps), 60, omits_zeros=True)
