"""Where a table begins, below whatever titles and notes were saved above it."""

from collections import Counter
from typing import NamedTuple

from . import names
from .numbers import is_missing, is_number
from .options import Options
from .stamps import kind_of
from .tables import SEPARATORS, is_blank, split_line

_LINES_SEARCHED = 200


class Header(NamedTuple):
    """A table's first line, and its column names: none if that line is already data."""

    top: int
    separator: str
    cells: list[str]


def find_header(lines: list[str], options: Options, begin: int = 0) -> Header:
    """The header of the table at or below ``lines[begin]``."""
    searched = enumerate(lines[begin : begin + _LINES_SEARCHED], start=begin)
    head = {top: line for top, line in searched if not is_blank(line)}
    if not head:
        raise ValueError("the file has no rows of data")
    sample = [*head.values(), *lines[begin :: len(lines) // _LINES_SEARCHED + 1]]

    def merit(header: Header) -> tuple[int, bool, int]:
        """Notes and decimal commas hold separators too, but those do not part names or values."""
        cells = (cell for line in sample for cell in split_line(line, header.separator)[:50])
        return _roles_named(header.cells, options), bool(header.cells), sum(map(_is_value, cells))

    counts = {separator: sum(separator in line for line in sample) for separator in SEPARATORS}
    likely = [separator for separator, n in counts.items() if n and 2 * n >= max(counts.values())]
    headers = [_best_header(head, separator, options) for separator in likely]
    if headers := [header for header in headers if len(header.cells) != 1]:
        return max(headers, key=merit)
    # A single column, whose commas can only be decimal, unless the header itself ends in one.
    header = _best_header(head, ";", options)
    if lines[header.top].rstrip().endswith((",", "\t")):
        return _best_header(head, lines[header.top].rstrip(" ")[-1], options)
    return header


def _best_header(head: dict[int, str], separator: str, options: Options) -> Header:
    """Of the lines above the data, the one that names the most of what a recording needs."""
    rows = {top: split_line(line, separator) for top, line in head.items()}
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    least = min(2, width)
    spanning = [top for top, row in rows.items() if len(row) >= least]
    ranks = {}
    for top, row in rows.items():
        roles = _roles_named(row, options)
        values = [_is_value(cell) for cell in row if cell]
        if not roles and any(values[:1]) and sum(values) >= least:
            break
        # A title can hold a telling word too, but it does not span the table.
        if roles or (top in spanning and not any(values)):
            ranks[top] = (top in spanning, roles, min(len(values), width))
    if not ranks:
        return Header(spanning[0], separator, [])
    # Of equals take the upper: rows wrongly taken for data are reported, but titles are not.
    best = max(ranks, key=lambda top: ranks[top])
    return Header(best, separator, rows[best])


def _is_value(cell: str) -> bool:
    return is_missing(cell) or is_number(cell) or kind_of(cell) is not None


def _roles_named(row: list[str], options: Options) -> int:
    """How many of activity and time a row names."""
    if any(kind_of(cell) for cell in row):
        return 0
    roles = (
        (options.activity_column, names.ACTIVITY),
        (options.time_column, (names.TIME, names.DATE)),
    )
    return sum(
        bool(names.matching(patterns, row) or (wanted and names.called(wanted, row)))
        for wanted, patterns in roles
    )
