"""JSON from Fitbit's archive or web interface, and any other list of flat records, as Garmin's."""

import re
from typing import Any

import pandas as pd

from ..parsing import Document, Export, check_size
from ..parsing.decoding import load_json
from ..parsing.names import distinct
from .refusals import refusal

_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*[\[\]{])')
_ARCHIVE_STAMP = re.compile(r"\d\d/\d\d/\d\d \d\d:\d\d:\d\d")


def read(document: Document) -> Export | None:
    if not _OPENING.match(document.opening) and document.suffix != ".json":
        return None
    content = load_json("\n".join(document.lines))
    if intraday := _intraday(content):
        return Export("fitbit", _table(intraday), unit="entry")
    table = _table(content)
    if set(table.columns) != {"dateTime", "value"} or not _ARCHIVE_STAMP.match(table.dateTime[1]):
        return Export("table", table, unit="entry", unordered=True)
    # The archive writes month first wherever its owner lives, and counts steps in UTC.
    table = table.rename(columns={"dateTime": "dateTime (UTC)"})
    return Export("fitbit", table, dayfirst=False, unit="entry", unordered=True)


def _intraday(content: Any) -> list[dict[str, Any]]:
    """List the minutes in an answer from Fitbit's web interface, adding the date to each."""
    keys = content if isinstance(content, dict) else ()
    for key in (key for key in keys if key.endswith("-intraday")):
        match content.get(key.removesuffix("-intraday")), content[key]:
            case [{"dateTime": str(day)}], {"dataset": list(minutes)} if _are_records(minutes):
                return [
                    {"date": day, "time": minute.get("time"), "value": minute.get("value")}
                    for minute in minutes
                ]
    return []


def _are_records(content: Any) -> bool:
    return isinstance(content, list) and all(isinstance(record, dict) for record in content)


def _table(records: Any) -> pd.DataFrame:
    if not _are_records(records):
        raise refusal("JSON that is not a list of epochs")
    if not records:
        raise ValueError("the file has no rows of data")
    keys = list(dict.fromkeys(key for record in records for key in record))
    check_size(len(records), len(records) * len(keys), len(keys))
    rows = [[_cell(record.get(key)) for key in keys] for record in records]
    return pd.DataFrame(rows, range(1, len(rows) + 1), distinct(keys), dtype=object)


def _cell(value: Any) -> str:
    if isinstance(value, dict | list):
        raise refusal("JSON with nested records, such as Fitbit's heart rate or sleep")
    return "" if value is None else str(value).strip()
