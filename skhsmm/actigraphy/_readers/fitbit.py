"""JSON: Fitbit's archive and its web interface, and any other list of flat records."""

import re
from typing import Any

from .decoding import check_size
from .exports import Export
from .names import distinct
from .nesting import load_json
from .options import Options
from .refusals import refusal
from .tables import Table

_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*[\[\]{])')
_ARCHIVE_STAMP = re.compile(r"\d\d/\d\d/\d\d \d\d:\d\d:\d\d")


def recognises(lines: list[str], options: Options) -> bool:
    return bool(_OPENING.match("".join(line[:100] for line in lines[:20])))


def read(lines: list[str], options: Options) -> Export:
    document = load_json("\n".join(lines))
    if intraday := _intraday(document):
        return Export("fitbit", _table(intraday), unit="entry")
    table = _table(document)
    stamps = table.columns.get("dateTime", [""])
    if set(table.columns) != {"dateTime", "value"} or not _ARCHIVE_STAMP.fullmatch(stamps[0]):
        return Export("table", table, unit="entry")
    # The archive writes month first wherever its owner lives, and counts steps in UTC.
    columns = {"dateTime (UTC)": stamps, "value": table.columns["value"]}
    return Export("fitbit", Table(columns, table.lines, ","), dayfirst=False, unit="entry")


def _intraday(document: Any) -> list[dict[str, Any]]:
    """The minutes of an answer from the web interface, which gives their date once."""
    keys = document if isinstance(document, dict) else ()
    for key in (key for key in keys if key.endswith("-intraday")):
        match document.get(key.removesuffix("-intraday")), document[key]:
            case [{"dateTime": str(day)}], {"dataset": list(minutes)} if _are_records(minutes):
                return [
                    {"date": day, "time": minute.get("time"), "value": minute.get("value")}
                    for minute in minutes
                ]
    return []


def _are_records(document: Any) -> bool:
    return isinstance(document, list) and all(isinstance(record, dict) for record in document)


def _table(records: Any) -> Table:
    if not _are_records(records):
        raise refusal("JSON that is not a list of epochs")
    if not records:
        raise ValueError("the file has no rows of data")
    keys = list(dict.fromkeys(key for record in records for key in record))
    check_size(len(records), len(records) * len(keys), len(keys))
    columns = ([_cell(record.get(key)) for record in records] for key in keys)
    return Table(dict(zip(distinct(keys), columns, strict=True)), range(1, len(records) + 1), ",")


def _cell(value: Any) -> str:
    if isinstance(value, dict | list):
        raise refusal("JSON with nested records, such as Fitbit's heart rate or sleep")
    return "" if value is None else str(value).strip()
