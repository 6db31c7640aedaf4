"""GENEActiv CSV: about a hundred lines of settings, and then columns without names."""

import re
from dataclasses import replace

from .exports import Export
from .options import Options
from .refusals import refusal
from .stamps import kind_of
from .tables import read_table, separator_of, split_line

_TITLE = re.compile(r"\W*device\W*type\W+geneactiv", re.IGNORECASE)
_RAW_COLUMNS = ["time", "x", "y", "z", "light", "button", "temperature"]
# `svm` is the sum of the vector magnitudes, less gravity.
_EPOCH_COLUMNS = [*_RAW_COLUMNS, "svm", "x_sd", "y_sd", "z_sd", "peak_light"]
_LINES_SEARCHED = 300


def recognises(lines: list[str], options: Options) -> bool:
    return any(_TITLE.match(line[:200]) for line in lines[:10])


def read(lines: list[str], options: Options) -> Export:
    top = next((top for top, line in enumerate(lines[:_LINES_SEARCHED]) if _is_row(line)), None)
    if top is None:
        raise ValueError("the file has no rows of data")
    if len(split_line(lines[top])) <= len(_RAW_COLUMNS):
        raise refusal(
            "GENEActiv raw acceleration", "export epochs with the GENEActiv software's converter"
        )
    table = read_table(lines, top, separator_of(lines[top]), named=False)
    if len(table.columns) != len(_EPOCH_COLUMNS):
        raise ValueError(
            f"line {top + 1}: a GENEActiv epoch has {len(_EPOCH_COLUMNS)} cells, but these rows "
            f"have {len(table.columns)}; export them again, with a decimal point"
        )
    columns = dict(zip(_EPOCH_COLUMNS, table.columns.values(), strict=True))
    return Export("geneactiv", replace(table, columns=columns))


def _is_row(line: str) -> bool:
    cells = split_line(line)
    return len(cells) > 1 and kind_of(cells[0]) == "stamp"
