"""Excel workbooks. Each sheet is a document of its own, so that any export may be saved as one."""

import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..parsing import Document, check_bytes, check_size, is_missing, names, require
from ..parsing.decoding import check_xml
from ..parsing.spellings import SERIAL_ZERO, from_serial
from ..parsing.tables import tabulate

_DATES = (25_569, 109_575)  # in days since 1900: from 1970 to 2200


class _Time(float):
    """A stored number of days that the sheet shows as a date or a time."""

    zero = SERIAL_ZERO

    def __str__(self) -> str:
        day, clock = str(self.zero + np.timedelta64(round(self * 86_400), "s")).split("T")
        return clock if self < _DATES[0] else f"{day} {clock}".removesuffix(" 00:00:00")


class _MacTime(_Time):
    """A stored time in a workbook that counts its days from 1904, as old Macs did."""

    zero = np.datetime64("1904-01-01", "s")


@dataclass
class _Sheet(Document):
    """One sheet of a workbook.

    Its cells are joined into lines only to recognise the format and find the header. Its tables are
    made from the cells themselves, and keep their types.
    """

    rows: list[list[Any]]

    @cached_property
    def lines(self) -> list[str]:
        return [",".join(map(_quoted, map(str, row))) for row in self.rows]

    def table(self, top: int, separator: str = "", named: bool = True) -> pd.DataFrame:
        if separator not in ("", ",") and separator in self.lines[top]:  # CSV, all in column A
            return super().table(top, separator, named)
        # A sheet does not store the empty cells at the end of a row.
        width = max(map(len, self.rows))
        check_size(len(self.rows), len(self.rows) * width)
        padded = (row + [""] * (width - len(row)) for row in self.rows[top:])
        rows = {line: row for line, row in enumerate(padded, start=top + 1) if any(map(str, row))}
        table = tabulate(rows, named, self.lines)
        return pd.DataFrame({name: _typed(cells) for name, cells in table.items()})


def read(document: Document) -> dict[str, Document] | None:
    content = document.content
    if not content.startswith(b"PK\x03\x04") or b"xl/workbook.xml" not in content:
        return None
    openpyxl = require("openpyxl", "an Excel workbook")
    sheets: dict[str, list[list[Any]]] = {}
    try:
        _check_archive(content)
        # The sizes hold for all sheets together, and one shared string can fill a million cells.
        sizes = np.zeros(3, int)
        for title, row in _rows(openpyxl, content):
            sheets.setdefault(title, []).append(row)
            sizes += (1, len(row), sum(len(cell) for cell in row if isinstance(cell, str)))
            check_size(*sizes[:2])
            check_bytes(sizes[2])
    except Exception as error:  # zipfile and openpyxl raise nearly anything for a damaged archive.
        raise ValueError(f"the Excel workbook cannot be read: {error}") from None
    filled = [title for title, rows in sheets.items() if any(any(row) for row in rows)]
    if not filled:
        raise ValueError("the file is empty")
    return {title: _Sheet(document.path, b"", document.options, sheets[title]) for title in filled}


def _check_archive(content: bytes) -> None:
    """Check the workbook's unpacked size and its XML against the limits, before it is loaded."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never gives more of a member than the size that it declares.
        check_bytes(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            check_xml(archive.read(member))


def _rows(openpyxl: Any, content: bytes) -> Iterator[tuple[str, list[Any]]]:
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    # Ask for the stored numbers. Made into dates and back, counts of 59 and 60 would be the same.
    book._date_formats = set()
    shows_time = cache(openpyxl.styles.numbers.is_date_format)
    as_time = _MacTime if book.epoch.year == 1904 else _Time

    def stored(cell: Any) -> Any:
        if type(cell.value) not in (int, float):
            return "" if cell.value is None else " ".join(str(cell.value).strip().splitlines())
        if 0 <= cell.value < _DATES[1] and shows_time(cell.number_format):
            return as_time(cell.value)
        return cell.value

    for sheet in book.worksheets:
        sheet.reset_dimensions()  # The size that a sheet declares can be wrong.
        yield from ((sheet.title, list(map(stored, row))) for row in sheet.iter_rows())


def _typed(cells: pd.Series) -> pd.Series:
    """Convert a column of cells to numbers or times or, if it has any words, to text."""
    words = cells.map(lambda cell: isinstance(cell, str))
    values = cells.mask(words).astype(float)
    times = [cell for cell in cells if isinstance(cell, _Time)]
    # A number format often strays onto counts, and leaves the stored number as it was.
    whole = (values.dropna() % 1 == 0).all() and values.min() < _DATES[0]
    activity = names.matching(names.ACTIVITY, [cells.name])
    numeric = 2 * len(times) <= values.count() or (whole and values.any()) or activity
    if words.all() or not all(map(is_missing, cells[words])):
        spelled = [str(c.real if numeric and isinstance(c, _Time) else c) for c in cells]
        return pd.Series(spelled, cells.index, object)
    if numeric:
        return values
    days = from_serial(values.to_numpy())
    dated = values.min() >= _DATES[0]
    return pd.Series(times[0].zero + days if dated else days % np.timedelta64(1, "D"), cells.index)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell else cell
