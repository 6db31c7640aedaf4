"""Plain CSV and TSV tables, as people save them."""

import pandas as pd

from .columns import time_columns
from .headers import Header, find_header
from .names import quote
from .options import Options
from .recordings import from_table, take_stamps
from .stamps import Stamps, parse_stamps, regular_stamps
from .tables import Table, is_blank


def read(lines: list[str], options: Options, format: str = "table") -> pd.DataFrame:
    header = find_header(lines, options)
    table = header.table(lines)
    if options.start is None or options.epoch is None or time_columns(table, options):
        return from_table(format, *take_stamps(table, options), options)
    _refuse_empty_rows(lines, header, table)
    stamps = regular_stamps(_first_stamp(options.start, options), options.epoch, len(table.lines))
    return from_table(format, table, stamps, options, options.epoch)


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
