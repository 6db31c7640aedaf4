"""Actical list exports: settings, and then a table whose names run over several lines."""

import re

from ..parsing import Document, Export, is_number, names, split_line

_TITLE = re.compile(r"\W*actical\b.*\bexport", re.IGNORECASE)
_LINES_SEARCHED = 2000


def read(document: Document) -> Export | None:
    lines = document.lines
    if not any(_TITLE.match(line[:200]) for line in lines[:5]):
        return None
    top = next((top for top, line in enumerate(lines[:_LINES_SEARCHED]) if _is_header(line)), None)
    if top is None:
        raise ValueError(
            "this Actical export has no table of epochs; export a list with the epoch-by-epoch data"
        )
    table = document.table(top)
    # The second line tells `Activity Counts` from `Activity Intensity`.
    tails = list(map(str, table.iloc[0]))
    if not any(map(is_number, tails)):
        pairs = zip(split_line(lines[top]), tails, strict=False)
        labels = names.distinct(" ".join(pair).strip() for pair in pairs)
        table = table.rename(columns=dict(zip(table.columns, labels, strict=False)))
    return Export("actical", table)


def _is_header(line: str) -> bool:
    cells = split_line(line)
    return all(names.matching(pattern, cells) for pattern in (names.TIME, names.ACTIVITY[0]))
