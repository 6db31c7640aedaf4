"""What a format is given, and what it hands on, so that all other steps are written once."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from re import Pattern

import pandas as pd

from .decoding import decode_lines
from .headers import Header, find_header
from .options import Options
from .tables import is_blank, separator_of, split_rows, tabulate


@dataclass
class Document:
    """A file, or a sheet of one. Nothing is decoded until a format asks for text."""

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
        """The first lines, cut short. Most formats name themselves there."""
        return "\n".join(line[:2000] for line in self.lines[:30])

    @cached_property
    def header(self) -> Header:
        return find_header(self.lines, self.options)

    def table(self, top: int, separator: str = "", named: bool = True) -> pd.DataFrame:
        """The table from ``lines[top]``, its header if `named`, to the end of the file."""
        separator = separator or separator_of(self.lines[top])
        table = tabulate(dict(split_rows(self.lines, top, separator)), named, self.lines)
        table.attrs["separator"] = separator
        return table

    def main_table(self) -> pd.DataFrame:
        """The table under the likeliest header, for formats that have no landmark above it."""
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
    """A table of epochs, indexed by their lines, and what its format knows about it."""

    format: str
    table: pd.DataFrame  # A column holds text, unless the file stores numbers or times as such.
    epoch: float | None = None  # in seconds
    first: pd.Timestamp | None = None  # the start of rows that have no stamps
    dayfirst: bool | None = None  # the order of dates that do not show their own
    unit: str = "line"  # what the index counts
    sheet: str = ""
    unordered: bool = False  # the rows may come in any order, and more than once
    omits_zeros: bool = False  # an absent row had no activity
    marks: dict[Pattern[str], Pattern[str]] = field(default_factory=dict)  # as in `names.MARKS`
