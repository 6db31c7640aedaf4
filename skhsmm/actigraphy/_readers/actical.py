"""Actical list exports: settings, and then a table whose names run over several lines."""

import re
from dataclasses import replace

from . import names
from .exports import Export
from .numbers import is_number
from .options import Options
from .tables import read_table, separator_of, split_line

_TITLE = re.compile(r"\W*actical\b.*\bexport", re.IGNORECASE)
_LINES_SEARCHED = 2000


def recognises(lines: list[str], options: Options) -> bool:
    return any(_TITLE.match(line[:200]) for line in lines[:5])


def read(lines: list[str], options: Options) -> Export:
    top = next((top for top, line in enumerate(lines[:_LINES_SEARCHED]) if _is_header(line)), None)
    if top is None:
        raise ValueError(
            "this Actical export has no table of epochs; export a list with the epoch-by-epoch data"
        )
    separator = separator_of(lines[top])
    table = read_table(lines, top, separator)
    # The second line tells `Activity Counts` from `Activity Intensity`.
    heads = split_line(lines[top], separator)
    tails = [cells[0] for cells in table.columns.values()]
    if not any(map(is_number, tails)):
        labels = names.distinct(" ".join(pair).strip() for pair in zip(heads, tails, strict=False))
        table = replace(table, columns=dict(zip(labels, table.columns.values(), strict=False)))
    return Export("actical", table)


def _is_header(line: str) -> bool:
    cells = split_line(line)
    return all(names.matching(pattern, cells) for pattern in (names.TIME, names.ACTIVITY[0]))
