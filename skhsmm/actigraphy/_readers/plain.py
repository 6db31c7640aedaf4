"""Plain CSV and TSV tables, as people save them."""

from .exports import Export
from .headers import find_header
from .options import Options
from .tables import is_blank


def read(lines: list[str], options: Options, format: str = "table") -> Export:
    header = find_header(lines, options)
    table = header.table(lines)
    empty = (top + 1 for top in range(header.top, table.lines[-1]) if is_blank(lines[top]))
    return Export(format, table, empty_line=next(empty, None))
