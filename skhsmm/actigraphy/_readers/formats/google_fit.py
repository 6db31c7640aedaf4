"""Google Fit's daily files from Takeout: one for each date, with a row every 15 minutes.

The rows give only the time of day, and the date is the name of the file. A row without steps is
left blank.
"""

import re

from ..parsing import Document, Export, as_text, names
from ..parsing.columns import activity_column

_CLOCK = re.compile(r"\d\d:\d\d:\d\d\.\d{3}(?:Z|[+-]\d\d:\d\d)")
_START_AND_END = re.compile(rf'(?m)(^|[\t,;" ]){_CLOCK.pattern}[\t,;" ]+{_CLOCK.pattern}')
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_STEP_COUNT = "Step count"


def read(document: Document) -> Export | None:
    options = document.options
    if not _START_AND_END.search(document.opening):
        return None
    table = document.main_table()
    clocks = [name for name in table if _CLOCK.fullmatch(as_text(table[name]).iloc[0])]
    # Another table that merely spells its times like this has a column of dates.
    if len(clocks) != 2 or names.matching(names.DATE, table.columns):
        return None
    start = (names.matching(names.START, clocks) or clocks)[0]
    signals = table.drop(columns=clocks)
    if names.called("Start time", clocks) and not names.called(_STEP_COUNT, signals.columns):
        signals = signals.assign(**{_STEP_COUNT: ""})  # A day may have no column of steps at all.
    chosen = activity_column(signals.columns, options)
    signals = signals.assign(**{chosen: as_text(signals[chosen]).replace("", "0")})
    if date := _DATE.search(document.path.name):
        stamped = signals.assign(**{start: date[0] + "T" + as_text(table[start])})
        return Export("google_fit", stamped, one_person_per_folder=True)
    if options.start is None:
        raise ValueError(
            "a daily file of Google Fit has its date only in its name; give it back a name such "
            "as 2024-01-31.csv"
        )
    return Export("google_fit", signals)
