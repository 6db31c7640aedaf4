"""XML and JSON, checked against the limits before anything is built from them."""

import json
import re
from contextlib import suppress
from itertools import accumulate
from typing import Any
from xml.parsers import expat

from .decoding import check_size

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
