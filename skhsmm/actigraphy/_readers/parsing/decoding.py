"""Reading a file's bytes as lines of text, XML or JSON, within the limits on size."""

import codecs
import gzip
import json
import re
import zlib
from contextlib import suppress
from importlib import import_module
from itertools import accumulate
from pathlib import Path
from types import ModuleType
from typing import Any
from xml.parsers import expat

from ...._warn import warn
from ....exceptions import DataWarning

MAX_BYTES = 128 * 2**20
# Memory goes by the line and by the cell, so a file of tiny ones needs limits of its own.
MAX_LINES = 3_000_000
MAX_CELLS = 30_000_000
MAX_COLUMNS = 2000

_GZIP = b"\x1f\x8b"
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def caution(message: str) -> None:
    warn(message, DataWarning)


def _check_limit(size: int, limit: int, stated: str) -> None:
    if size > limit:
        raise ValueError(
            f"the file is over the limit of {stated}; export a longer epoch or a shorter "
            "period (raw acceleration must be turned into epochs first)"
        )


def check_size(lines: int, cells: int = 0, columns: int = 0) -> None:
    _check_limit(lines, MAX_LINES, f"{MAX_LINES:,} lines")
    _check_limit(cells, MAX_CELLS, f"{MAX_CELLS:,} cells")
    _check_limit(columns, MAX_COLUMNS, f"{MAX_COLUMNS:,} columns")


def check_bytes(size: int) -> None:
    _check_limit(size, MAX_BYTES, f"{MAX_BYTES / 2**20:g} MiB after decompression")


def require(module: str, kind: str) -> ModuleType:
    """A package that only some formats need."""
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"the file is {kind}, and reading it takes {module.partition('.')[0]}; run "
            "pip install 'skhsmm[tables]', or save it as CSV"
        ) from None


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed; reading stops one byte past the limit."""
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
        try:
            content = stream.read(MAX_BYTES + 1)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"the gzip archive is damaged or cut short ({error})") from None
    check_bytes(len(content))
    return content


def decode_lines(content: bytes, encoding: str | None, padding: str = "") -> list[str]:
    """The lines of a text file, numbered as an editor would, without their ends."""
    # DOS programs end a file with Ctrl-Z, and a careless copy doubles the carriage return.
    text = _decode(content, encoding).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\xa0", " ").replace(padding, "")
    if not text.strip():
        raise ValueError("the file is empty")
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise ValueError(
            f"line {line} holds a zero byte, so the file is binary or damaged; "
            "if it is text, pass its encoding"
        )
    check_size(text.count("\n"), max(map(text.count, ",;\t|")))
    return text.split("\n")


def _decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    if known is None or marked == "utf-8":
        return _decode_leniently(content)
    try:
        return content.decode(known)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(known, errors="replace").count("\n") + 1
        cause = "the file is damaged" if marked else "pass the right encoding"
        raise ValueError(f"line {line} is not valid {known} text; {cause}") from None


def _decode_leniently(content: bytes) -> str:
    """UTF-8, stray bytes and all, unless most of what is not ASCII belongs to a code page.

    These all agree on digits, so a wrong choice can garble a name but never a number.
    """
    text = content.decode("utf-8", errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    if 2 * text.count("\ufffd") <= beyond_ascii or content.startswith(codecs.BOM_UTF8):
        return text
    return content.decode("cp1252", errors="replace")


def _unmarked_utf16(content: bytes) -> str | None:
    """Tell UTF-16 by the zero byte beside each ASCII character."""
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if abs(even - odd) * 4 <= len(content[:400]):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


_MAX_DEPTH = 50  # An export needs under ten.
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_BRACKET = re.compile(r"[\[\]{}]")


def _check_depth(depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise ValueError(f"the file is over the limit of {_MAX_DEPTH} levels of nesting")


def check_xml(content: bytes | str) -> int:
    """The number of elements. Entities are refused, since a few can expand without end."""
    depth = count = 0

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth += 1
        count += 1
        _check_depth(depth)
        check_size(0, count)

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*declaration: object) -> None:
        raise ValueError("the XML declares entities or defaults; remove its DOCTYPE")

    parser = expat.ParserCreate()
    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.EntityDeclHandler = refuse
    parser.AttlistDeclHandler = refuse
    # What is damaged, or is no XML at all, stops the parser that comes next at the same place.
    with suppress(expat.ExpatError):
        parser.Parse(content, True)
    return count


def load_json(text: str) -> Any:
    """The document, with its numbers as they are written."""
    structure = _STRING.sub("", text)
    check_size(structure.count("[") + structure.count("{"))
    steps = (1 if bracket in "[{" else -1 for bracket in _BRACKET.findall(structure))
    _check_depth(max(accumulate(steps), default=0))
    try:
        return json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: the JSON is damaged ({error.msg})") from None
