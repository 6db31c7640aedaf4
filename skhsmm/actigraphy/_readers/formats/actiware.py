"""Philips Actiware CSV: titled sections, which may be absent, and then the epoch table."""

import re

from ..parsing import Document, Export, Options, is_number, names, split_line
from ..parsing.stamps import is_date, shown_dayfirst

_BANNER = re.compile(r"\W*(actiware\W*export|.{0,30}\bactiware\W+versi)", re.IGNORECASE)
_OWN_COLUMNS = re.compile("line|ligne|zeile|lijn|linea|linha|intervall?status|offwriststatus")
_STARTS_WITH_WORD = re.compile(r'[\s",;]*[^\W\d]')
_DATE = re.compile(r"\b\d\d?[-/.]\d\d?[-/.]\d{4}\b")
# A long recording has thousands of lines of statistics and markers above its epochs.
_LINES_SEARCHED = 20_000


def read(document: Document) -> Export | None:
    lines, options = document.lines, document.options
    has_banner = any(_BANNER.match(line[:200]) for line in lines[:3])
    top = _find_epochs(lines if has_banner else lines[:300], options, titled=False)
    if top is None and not has_banner:
        return None
    if top is None and (top := _find_epochs(lines, options, titled=True)) is None:
        raise ValueError(
            "this Actiware export has no epoch table with an activity column; export it with "
            "the epoch-by-epoch data or, if its language is unknown here, pass activity_column"
        )
    table = document.table(top)
    return Export("actiware", table, dayfirst=_usually_dayfirst(lines[:top], list(table.columns)))


def _find_epochs(lines: list[str], options: Options, *, titled: bool) -> int | None:
    """Find the line that heads the table of epochs, which is the first to name activity.

    Unless the file is `titled` as an export, that line must also have one of Actiware's columns.
    """
    for top, line in enumerate(lines[:_LINES_SEARCHED]):
        if not _STARTS_WITH_WORD.match(line):
            continue
        cells = split_line(line)
        # Rows of statistics can begin with the word for activity too, but they hold numbers.
        if len(cells) < 3 or any(is_number(cell) for cell in cells):
            continue
        wanted = options.activity_column and names.called(options.activity_column, cells)
        has_activity = wanted or names.matching(names.ACTIVITY[0], cells)
        if has_activity and (titled or names.matching(_OWN_COLUMNS, cells)):
            return top
    return None


def _usually_dayfirst(sections: list[str], columns: list[str]) -> bool | None:
    """Tell from the header's dates or language whether dates are day first; None if unclear."""
    dates = [text for text in _DATE.findall("\n".join(sections)) if is_date(text)]
    if (shown := shown_dayfirst(dates)) is not None:
        return shown
    # Of the languages that we can tell, only English is ever written month first.
    in_english = names.called("activity", columns)
    translated = names.matching(names.ACTIVITY[0], columns) and not in_english
    return True if translated else None
