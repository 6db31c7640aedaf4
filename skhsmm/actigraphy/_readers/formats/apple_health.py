"""Apple Health's records as CSV: a row for each bout, with its type, its source and both ends."""

import pandas as pd

from ..parsing import Document, Export, as_text, names, read_numbers
from ..parsing.spellings import read_stamps
from ..parsing.wide import by_the_minute
from .refusals import refusal

_COLUMNS = {"type", "startdate", "enddate", "value"}


def read(document: Document) -> Export | None:
    options = document.options
    if options.time_column or not set(map(names.fold, document.header.cells)) >= _COLUMNS:
        return None
    table = document.main_table()
    table = table.set_axis(names.distinct(map(names.fold, table.columns)), axis=1)
    table = table[as_text(table["type"]).str.contains("step ?count", case=False)]
    if table.empty:
        raise refusal("an Apple Health table without steps", "export the type StepCount")
    starts, ends = (read_stamps(table, [name], options) for name in ("startdate", "enddate"))
    steps = pd.Series(read_numbers(table, "value", options.decimal), table.index)
    minutes = by_the_minute(starts, (ends.asi8 - starts.asi8) / 1e6, steps)
    # A watch and a phone count the same steps, so each minute takes the one that saw more.
    sources = minutes.join(table.filter(["sourcename"]))
    totals = sources.groupby(list(sources.columns.drop("value"))).sum(min_count=1)
    table = totals.groupby("start").max().reset_index(names="startDate")
    return Export("apple_health", table, 60, omits_zeros=True)
