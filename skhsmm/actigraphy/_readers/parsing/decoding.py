"""Reading a file's bytes as lines of text, XML or JSON, within the limits on size."""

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

import charset_normalizer

from ...._warn import warn
from ....exceptions import DataWarning

MAX_BYTES = 128 * 2**20
# Each line and cell costs memory however short it is, so their numbers are limited too.
MAX_LINES = 3_000_000
MAX_CELLS = 30_000_000
MAX_COLUMNS = 2000

_GZIP = b"\x1f\x8b"
# UTF-8 is never valid by chance and the other two need a byte-order mark, so all three can be
# tried beside an encoding that the caller names.
_UNICODE = ["utf_8", "utf_16", "utf_32"]
# Latin-1 accepts every byte and agrees with other code pages on digits, so a file in any of them
# is read with the right numbers, though a name may be garbled.
_UNMARKED = ["cp1252", "latin_1", "utf_16_le", "utf_16_be"]
# The library's default, 0.2, is meant for prose and rejects tables with a foreign title.
_MOST_MESS = 2.0
_MAX_DEPTH = 50  # An export needs under ten.
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_BRACKET = re.compile(r"[\[\]{}]")


class ReadingDoubt(DataWarning):
    """The rows were read, but figures that are computed from them may be wrong.

    The readers return such a recording with this warning, so that the caller can look at it and
    mend it. The command has nobody to do that, and refuses the recording.
    """


def caution(message: str) -> None:
    """Warn of something that was left out, while the rows that are returned are sound."""
    warn(message, DataWarning)


def doubt(message: str) -> None:
    """Warn that figures from these rows may be wrong. The message must name the cure."""
    warn(message, ReadingDoubt)


def _check_limit(size: int, limit: int, stated: str) -> None:
    if size > limit:
        raise ValueError(
            f"the file is over the limit of {stated}; export a longer epoch or a shorter "
            "period (raw acceleration must be turned into epochs first)"
        )


def check_size(lines: int, cells: int = 0, columns: int = 0) -> None:
    """Refuse a file that has more lines, cells or columns than the limits allow."""
    _check_limit(lines, MAX_LINES, f"{MAX_LINES:,} lines")
    _check_limit(cells, MAX_CELLS, f"{MAX_CELLS:,} cells")
    _check_limit(columns, MAX_COLUMNS, f"{MAX_COLUMNS:,} columns")


def check_bytes(size: int) -> None:
    _check_limit(size, MAX_BYTES, f"{MAX_BYTES / 2**20:g} MiB after decompression")


def require(module: str, kind: str) -> ModuleType:
    """Import a package that only some formats need, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"the file is {kind}, and reading it takes {module.partition('.')[0]}; run "
            "pip install 'skhsmm[tables]', or save it as CSV"
        ) from None


def read_bytes(path: Path) -> bytes:
    """Read a file and undo any gzip, stopping as soon as the limit on size is passed."""
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
        try:
            content = stream.read(MAX_BYTES + 1)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"the gzip archive is damaged or cut short ({error})") from None
    check_bytes(len(content))
    return content


def decode_lines(content: bytes, encoding: str | None, padding: str = "") -> list[str]:
    """Split a text file into the lines that an editor would show, and remove any `padding`."""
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
    """Turn bytes into text, in whichever of the encodings that exports use fits them best."""
    allowed = _UNICODE + ([encoding] if encoding else _UNMARKED)
    matches = charset_normalizer.from_bytes(content, cp_isolation=allowed, threshold=_MOST_MESS)
    if not matches:
        expected = encoding or "Unicode or Windows-1252"
        raise ValueError(f"the file is not {expected} text; if it is text, pass its encoding")
    # The library ranks by likeness to prose, and would garble a Russian name among English ones.
    return str(min(matches, key=lambda match: match.encoding != "utf_8"))


def _check_depth(depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise ValueError(f"the file is over the limit of {_MAX_DEPTH} levels of nesting")


def check_xml(content: bytes | str) -> int:
    """Check XML against the limits before a tree is built, and count its elements.

    Entities are refused, since a few of them can expand without end.
    """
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
    # Damaged XML is left to the caller's own parser, which stops at the same place and reports it.
    with suppress(expat.ExpatError):
        parser.Parse(content, True)
    return count


def load_json(text: str) -> Any:
    """Parse JSON within the limits, and keep its numbers as the text that they were written in."""
    structure = _STRING.sub("", text)
    check_size(structure.count("[") + structure.count("{"))
    steps = (1 if bracket in "[{" else -1 for bracket in _BRACKET.findall(structure))
    _check_depth(max(accumulate(steps), default=0))
    try:
        return json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: the JSON is damaged ({error.msg})") from None
