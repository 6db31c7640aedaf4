"""Excel workbooks. Each sheet becomes lines of CSV, so that any export may be saved as one."""

import io
import zipfile
import zlib
from collections.abc import Iterable
from datetime import datetime, time, timedelta

from .decoding import check_bytes, check_size
from .extras import require
from .nesting import check_xml
from .tables import is_blank

# What zipfile and openpyxl raise for a damaged archive, which is nearly anything.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def recognises(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in content


def read_sheets(content: bytes) -> dict[str, list[str]]:
    """The sheets that are not empty, with a line for each row."""
    openpyxl = require("openpyxl", "an Excel workbook")
    sheets = {}
    tally = _Tally()
    try:
        _check_archive(content)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # The size that a sheet declares can be wrong.
            sheets[sheet.title] = _lines(sheet.iter_rows(values_only=True), tally)
    except _DAMAGE as error:
        raise ValueError(f"the Excel workbook cannot be read: {error}") from None
    if not (sheets := {name: lines for name, lines in sheets.items() if lines}):
        raise ValueError("the file is empty")
    return sheets


class _Tally:
    """The size of all sheets together, as text: one shared string can fill a million cells."""

    rows = cells = characters = 0

    def add(self, row: list[str]) -> None:
        self.rows += 1
        self.cells += len(row)
        self.characters += sum(map(len, row))
        check_size(self.rows, self.cells)
        check_bytes(self.characters)


def _check_archive(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never gives more of a member than the size that it declares.
        check_bytes(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            check_xml(archive.read(member))


def _lines(rows: Iterable[tuple[object, ...]], tally: _Tally) -> list[str]:
    table = []
    for row in rows:
        cells = ["" if value is None else _spelled(value) for value in row]
        tally.add(cells)
        table.append(cells)
    # A sheet does not store the empty cells at the end of a row.
    width = max(map(len, table), default=0)
    check_size(len(table), len(table) * width)
    lines = [",".join(map(_quoted, row)) + "," * (width - max(len(row), 1)) for row in table]
    return [] if all(map(is_blank, lines)) else lines


def _spelled(value: object) -> str:
    if isinstance(value, timedelta):
        value = (datetime.min + value % timedelta(days=1)).time()
    if isinstance(value, time):
        return _to_the_second(datetime.combine(datetime.min, value)).time().isoformat()
    if isinstance(value, datetime):
        return _to_the_second(value).isoformat(" ").removesuffix(" 00:00:00")
    return " ".join(str(value).splitlines())


def _to_the_second(stamp: datetime) -> datetime:
    """Times that were filled down drift by some milliseconds."""
    return (stamp + timedelta(seconds=0.5)).replace(microsecond=0)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell else cell
