"""Plain CSV and TSV tables, as people save them."""

import re

import pandas as pd

from .columns import time_columns
from .headers import Header, find_header
from .names import quote
from .numbers import is_missing, is_number
from .options import Options
from .recordings import from_table, take_stamps
from .stamps import Stamps, kind_of, parse_stamps, regular_stamps
from .tables import Table, is_blank


def read(lines: list[str], options: Options, format: str = "table") -> pd.DataFrame:
    header = find_header(lines, options)
    table = header.table(lines)
    if header.cells and _starts_with_units(table):
        table = table.without_first_row()
    if options.start is None or options.epoch is None or time_columns(table, options):
        return from_table(format, *take_stamps(table, options), options)
    _refuse_empty_rows(lines, header, table)
    stamps = regular_stamps(_first_stamp(options.start, options), options.epoch, len(table.lines))
    return from_table(format, table, stamps, options, options.epoch)


def _starts_with_units(table: Table) -> bool:
    """Whether the first row is words, above a row with a date: then it cannot be an epoch."""
    if len(table.lines) < 2:
        return False
    first, second = zip(*(cells[:2] for cells in table.columns.values()), strict=True)
    words = [cell for cell in first if not is_missing(cell)]
    numeric = any(is_number(cell) or re.search(r"\d\d", cell) for cell in words)
    return (
        bool(words) and not numeric and any(kind_of(cell) in ("stamp", "date") for cell in second)
    )


def _refuse_empty_rows(lines: list[str], header: Header, table: Table) -> None:
    """Without stamps, skipping an empty row that stood for an epoch would shift all later ones."""
    for position in range(header.top, table.lines[-1]):
        if is_blank(lines[position]):
            raise ValueError(
                f"line {position + 1} is empty, and without time stamps it may or may not be an "
                "epoch; write NA for a missing epoch, or delete the line"
            )


def _first_stamp(start: str, options: Options) -> Stamps:
    try:
        return parse_stamps([start.strip()], [0], options.dayfirst)
    except ValueError:
        raise ValueError(
            f"start must be an unambiguous time such as '2024-01-31 22:00', got {quote(start)}"
        ) from None
