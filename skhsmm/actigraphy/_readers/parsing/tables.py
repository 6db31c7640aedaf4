"""Splitting delimited text into a DataFrame of cells, whose index holds their line numbers."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .decoding import MAX_COLUMNS, check_size
from .names import distinct, quote

# The comma comes last because it also turns up inside the cells of the other three.
SEPARATORS = "\t;|,"
_FILLED = re.compile(r'[^\s",;|]')


def as_text(column: pd.Series) -> pd.Series:
    """Spell a column's cells as text, even if the file stored them as numbers or times."""
    if column.dtype.kind == "O":
        return column
    if column.dtype.kind == "m":
        spelled = (pd.Timestamp(0) + column).dt.strftime("%H:%M:%S.%f")
    else:
        spelled = column.astype(str).str.removesuffix(".0")
    return spelled.astype(object).where(column.notna(), "")


def convert(cells: pd.Series | np.ndarray, parse: Callable[[str], Any]) -> np.ndarray:
    """Apply `parse` to each cell to get floats, with NaN for None. Equal cells are parsed once."""
    codes, spellings = pd.factorize(np.asarray(cells, object))
    return np.array([parse(text) for text in spellings], float)[codes]


def check_cells(column: pd.Series, faulty: np.ndarray, cause: str) -> None:
    """Raise an error that names the first `faulty` cell, its line and the `cause`, if any is."""
    if faulty.any():
        row = faulty.argmax()
        place = f" in column {quote(column.name)}" if column.name else ""
        cell = quote(as_text(column).iloc[row])
        raise ValueError(f"line {column.index[row]}: {cell}{place} {cause}")


def is_blank(line: str) -> bool:
    """Tell whether a line holds nothing but spaces, quotes and separators."""
    return not _FILLED.search(line)


def separator_of(line: str) -> str:
    """Find the separator of a header line, as the commonest one outside quotation marks."""
    return max(SEPARATORS, key=re.sub(r'"[^"]*"', "", line).count)


def split_line(line: str, separator: str | None = None) -> list[str]:
    """Split a line that may be a header into cells, without the empty ones at its end."""
    line = line[:20_000]
    reader = csv.reader([line], delimiter=separator or separator_of(line), skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    return cells[: _filled_width(cells)]


def split_rows(lines: list[str], top: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not empty as a list of cells, with the number of its first line."""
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


def tabulate(rows: dict[int, list[Any]], named: bool, lines: list[str]) -> pd.DataFrame:
    """Make a table from rows that are keyed by their line. If `named`, the first is the header."""
    top = min(rows, default=0)
    header = rows.pop(top) if named and rows else []
    # Files that were joined end to end repeat their header.
    rows = {line: row for line, row in rows.items() if row != header}
    if not rows:
        raise ValueError("the file has no rows of data")
    width = _filled_width(header) if named else max(map(_filled_width, rows.values()))
    if width > MAX_COLUMNS:
        raise ValueError(f"line {top} has over {MAX_COLUMNS} columns; give each epoch a row")
    check_size(len(rows), len(rows) * width)
    _check_widths(rows, width, lines)
    names, *cells = (row[:width] + [""] * (width - len(row)) for row in (header, *rows.values()))
    return pd.DataFrame(cells, list(rows), distinct(map(str, names)), dtype=object)


def _filled_width(row: list[Any]) -> int:
    return max((position for position, cell in enumerate(row, start=1) if cell != ""), default=0)


def _check_widths(rows: dict[int, list[Any]], width: int, lines: list[str]) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    # Where most rows leave out a last column, such as notes, that is the file's habit.
    widths = Counter(min(len(row), width) for row in rows.values())
    least = max(widths, key=lambda size: (widths[size], size))
    for line, row in rows.items():
        if len(row) < least:
            cause = f"only {len(row)} of {width} cells; complete or delete the row"
        elif len(row) > width and _filled_width(row[width:]):
            cause = (
                f"{_filled_width(row)} cells, but the header has {width}; name every column, "
                "and quote cells that hold the separator, such as decimal commas"
            )
        else:
            continue
        raise ValueError(f"line {line}: {quote(lines[line - 1])} has {cause}")
