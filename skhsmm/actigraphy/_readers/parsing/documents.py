"""A file as the formats receive it, where its table begins, and the table that they return."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from re import Pattern
from typing import NamedTuple

import pandas as pd

from . import names
from .decoding import decode_lines
from .numbers import is_missing, is_number
from .options import Options
from .stamps import kind_of
from .tables import SEPARATORS, is_blank, separator_of, split_line, split_rows, tabulate

_LINES_SEARCHED = 200


class Header(NamedTuple):
    """Where a table begins, its separator, and its column names unless the first line is data."""

    top: int
    separator: str
    cells: list[str]


def find_header(lines: list[str], options: Options, begin: int = 0) -> Header:
    """Find the header of the table at or below ``lines[begin]``, under any titles and notes."""
    searched = enumerate(lines[begin : begin + _LINES_SEARCHED], start=begin)
    head = {top: line for top, line in searched if not is_blank(line)}
    if not head:
        raise ValueError("the file has no rows of data")
    sample = [*head.values(), *lines[begin :: len(lines) // _LINES_SEARCHED + 1]]

    def merit(header: Header) -> tuple[int, bool, int]:
        """Score a separator by the known names, and then the valid values, that it yields."""
        cells = (cell for line in sample for cell in split_line(line, header.separator)[:50])
        return _roles_named(header.cells, options), bool(header.cells), sum(map(_is_value, cells))

    counts = {separator: sum(separator in line for line in sample) for separator in SEPARATORS}
    likely = [separator for separator, n in counts.items() if n and 2 * n >= max(counts.values())]
    headers = [_best_header(head, separator, options) for separator in likely]
    if headers := [header for header in headers if len(header.cells) != 1]:
        return max(headers, key=merit)
    # The table has a single column, so its commas are decimal, unless the header ends in one.
    header = _best_header(head, ";", options)
    if lines[header.top].rstrip().endswith((",", "\t")):
        return _best_header(head, lines[header.top].rstrip(" ")[-1], options)
    return header


def _best_header(head: dict[int, str], separator: str, options: Options) -> Header:
    """Choose, among the lines above the data, the one that best names time and activity."""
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
        # A title may hold a word such as "activity" too, but it has fewer cells than the table.
        if roles or (top in spanning and not any(values)):
            ranks[top] = (top in spanning, roles, min(len(values), width))
    if not ranks:
        return Header(spanning[0], separator, [])
    # A tie goes to the upper line. A title that is taken for data then gives an error, whereas
    # data that were taken for a title would be lost silently.
    best = max(ranks, key=lambda top: ranks[top])
    return Header(best, separator, rows[best])


def _is_value(cell: str) -> bool:
    return is_missing(cell) or is_number(cell) or kind_of(cell) is not None


def _roles_named(row: list[str], options: Options) -> int:
    """Count how many of the two roles, activity and time, have a name in this row."""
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


@dataclass
class Document:
    """A file, or a sheet of a workbook. Its bytes are decoded when a format asks for text."""

    path: Path
    content: bytes
    options: Options

    @property
    def suffix(self) -> str:
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    @cached_property
    def lines(self) -> list[str]:
        return decode_lines(self.content, self.options.encoding)

    @cached_property
    def opening(self) -> str:
        """The beginnings of the first 30 lines, in which most formats name themselves."""
        return "\n".join(line[:2000] for line in self.lines[:30])

    @cached_property
    def header(self) -> Header:
        return find_header(self.lines, self.options)

    def table(self, top: int, separator: str = "", named: bool = True) -> pd.DataFrame:
        """Read the table from ``lines[top]`` to the end. If `named`, that line is its header."""
        separator = separator or separator_of(self.lines[top])
        table = tabulate(dict(split_rows(self.lines, top, separator)), named, self.lines)
        table.attrs["separator"] = separator
        return table

    def main_table(self) -> pd.DataFrame:
        """Read the table under the likeliest header, for formats that do not mark its place."""
        top, separator, cells = self.header
        table = self.table(top, separator, named=bool(cells))
        for line in range(top, table.index[-1]) if self.options.start else ():
            if is_blank(self.lines[line]):
                raise ValueError(
                    f"line {line + 1} is empty, and without time stamps it may or may not be an "
                    "epoch; write NA for a missing epoch, or delete the line"
                )
        return table


@dataclass(frozen=True)
class Export:
    """A table of epochs as a format has read it, with what that format knows about the table.

    The table's index holds the line of each row in the file.
    """

    format: str
    table: pd.DataFrame  # A column holds text, unless the file stores numbers or times as such.
    epoch: float | None = None  # in seconds
    first: pd.Timestamp | None = None  # the start of rows that have no stamps
    dayfirst: bool | None = None  # the order of dates that do not show their own
    unit: str = "line"  # what errors call a row: "line", "row", "entry" or "value"
    sheet: str = ""
    unordered: bool = False  # the rows may come in any order, and more than once
    omits_zeros: bool = False  # an absent row had no activity
    one_person_per_folder: bool = False  # the format's other files in the folder are theirs too
    # The columns and cells that mark a row as no measurement, beyond those of `names.MARKS`.
    marks: dict[Pattern[str], Pattern[str]] = field(default_factory=dict)
