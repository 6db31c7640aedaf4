"""Delimited text, as columns of cells that remember their lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from .decoding import MAX_COLUMNS, check_size
from .names import distinct, quote
from .numbers import is_missing, parse_numbers, shown_decimal

# The comma comes last because it also turns up inside the cells of the other three.
SEPARATORS = "\t;|,"
_FILLED = re.compile(r'[^\s",;|]')


@dataclass(frozen=True)
class Table:
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]
    separator: str

    def numbers(self, name: str, decimal: str | None) -> np.ndarray:
        return parse_numbers(self.columns[name], self.lines, name, decimal or self._decimal(name))

    def channel(self, name: str, decimal: str | None) -> np.ndarray:
        """A column as floats or, if any cell is not a plain number, as the text it holds."""
        try:
            return self.numbers(name, decimal)
        except ValueError:
            return np.array([np.nan if is_missing(c) else c for c in self.columns[name]], object)

    def take(self, rows: Sequence[int]) -> "Table":
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return Table(dict(columns), [self.lines[row] for row in rows], self.separator)

    def without(self, names: Iterable[str]) -> "Table":
        dropped = set(names)
        columns = {name: cells for name, cells in self.columns.items() if name not in dropped}
        return Table(columns, self.lines, self.separator)

    def _decimal(self, name: str) -> str | None:
        """The decimal sign that the column shows or, where 1.234 leaves it open, the table."""
        if sign := shown_decimal(self.columns[name]):
            return sign
        cells = [cell for cell in set(self.columns[name]) if not is_missing(cell)]
        if not any("," in cell for cell in cells):
            dotted = sum("." in cell for cell in cells)
            # Points that group thousands would be absent from the smaller numbers.
            if self.separator == "," or dotted in (0, len(cells)):
                return "."
        return shown_decimal(cell for cells in self.columns.values() for cell in cells[:1000])


def is_blank(line: str) -> bool:
    """Whether a line holds nothing but spaces, quotes and separators."""
    return not _FILLED.search(line)


def separator_of(line: str) -> str:
    """The separator of a device's header line: the commonest outside quotes."""
    return max(SEPARATORS, key=re.sub(r'"[^"]*"', "", line).count)


def split_line(line: str, separator: str | None = None) -> list[str]:
    """The first cells of a line, without the empty ones at its end. For finding headers."""
    line = line[:20_000]
    reader = csv.reader([line], delimiter=separator or separator_of(line), skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_table(lines: list[str], top: int, separator: str, *, named: bool = True) -> Table:
    """The table from ``lines[top]``, its header if `named`, to the end of the file."""
    rows = dict(_rows(lines, top, separator))
    header = rows.pop(next(iter(rows))) if named and rows else []
    # Files that were joined end to end repeat their header.
    rows = {line: row for line, row in rows.items() if row != header}
    if not rows:
        raise ValueError("the file has no rows of data")
    if not named:
        header = [""] * max(map(_filled_width, rows.values()))
    elif (width := _filled_width(header)) < len(header):
        header = header[:width]
    if len(header) > MAX_COLUMNS:
        raise ValueError(f"line {top + 1} has over {MAX_COLUMNS} columns; give each epoch a row")
    check_size(len(rows), len(rows) * len(header))
    _check_widths(rows, len(header), lines)
    # The header goes through the transposition too, so that short rows are padded to its width.
    columns = zip_longest(header, *rows.values(), fillvalue="")
    named_columns = zip(distinct(header), columns, strict=False)
    return Table({name: cells[1:] for name, cells in named_columns}, list(rows), separator)


def _rows(lines: list[str], top: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the number of its first line."""
    source = (line + "\n" for line in lines[top:])
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    line = top + 1
    try:
        for row in reader:
            last = top + reader.line_num
            # A note may span lines, but one that holds a row's worth of cells has swallowed it.
            if last > line and any("\n" in c and c.count(separator) >= len(row) - 1 for c in row):
                raise ValueError(f"line {line} opens a quotation mark that it does not close")
            if any(cells := list(map(str.strip, row))):
                yield line, cells
            line = last + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} has an unclosed quotation mark or an enormous cell ({error})"
        ) from None


def _filled_width(row: list[str]) -> int:
    return max((position for position, cell in enumerate(row, start=1) if cell), default=0)


def _check_widths(rows: dict[int, list[str]], width: int, lines: list[str]) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    # Where most rows leave out a last column, such as notes, that is the file's habit.
    widths = Counter(min(len(row), width) for row in rows.values())
    least = max(widths, key=lambda size: (widths[size], size))
    for line, row in rows.items():
        if len(row) < least:
            cause = f"only {len(row)} of {width} cells; complete or delete the row"
        elif len(row) > width and any(row[width:]):
            cause = (
                f"{_filled_width(row)} cells, but the header has {width}; name every column, "
                "and quote cells that hold the separator, such as decimal commas"
            )
        else:
            continue
        raise ValueError(f"line {line}: {quote(lines[line - 1])} has {cause}")
