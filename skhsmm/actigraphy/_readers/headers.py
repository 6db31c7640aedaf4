"""Where a table begins, below whatever titles and notes were saved above it."""

from collections import Counter
from typing import NamedTuple

from . import names
from .numbers import is_missing, is_number
from .options import Options
from .stamps import kind_of
from .tables import SEPARATORS, Table, is_blank, read_table, split_line

_LINES_SEARCHED = 200


class Header(NamedTuple):
    """A table's first line, and its column names: none if that line is already data."""

    top: int
    separator: str
    cells: list[str]

    def table(self, lines: list[str]) -> Table:
        return read_table(lines, self.top, self.separator, named=bool(self.cells))


def find_header(lines: list[str], options: Options, begin: int = 0) -> Header:
    """The header of the table at or below ``lines[begin]``."""
    searched = enumerate(lines[begin : begin + _LINES_SEARCHED], start=begin)
    head = {top: line for top, line in searched if not is_blank(line)}
    if not head:
        raise ValueError("the file has no rows of data")
    for separator in _likely_separators(list(head.values())):
        header = _best_header(head, separator, options)
        if len(header.cells) != 1:
            return header
    # A single column, whose commas can only be decimal, unless the header itself ends in one.
    header = _best_header(head, ";", options)
    if lines[header.top].rstrip().endswith((",", "\t")):
        return _best_header(head, lines[header.top].rstrip(" ")[-1], options)
    return header


def _likely_separators(head: list[str]) -> list[str]:
    counts = {separator: sum(separator in line for line in head) for separator in SEPARATORS}
    return [separator for separator, n in counts.items() if n and 2 * n >= max(counts.values())]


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
        bool(wanted and names.called(wanted, row))
        or any(names.matching(pattern, row) for pattern in patterns)
        for wanted, patterns in roles
    )
