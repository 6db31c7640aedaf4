"""GENEActiv CSV: about a hundred lines of settings, and then columns without names."""

import re

from ..parsing import Document, Export, split_line
from ..parsing.decoding import decode_lines
from ..parsing.stamps import kind_of
from .refusals import refusal

_TITLE = re.compile(r"^\W*device\W*type\W+geneactiv", re.IGNORECASE | re.MULTILINE)
_RAW_COLUMNS = ["time", "x", "y", "z", "light", "button", "temperature"]
# `svm` is the sum of the vector magnitudes, less gravity.
_EPOCH_COLUMNS = [*_RAW_COLUMNS, "svm", "x_sd", "y_sd", "z_sd", "peak_light"]
_ADVICE = "export epochs with the GENEActiv software's converter"
_LINES_SEARCHED = 300


def read(document: Document) -> Export | None:
    if b"geneactiv" in document.content[:4000].replace(b"\0", b"").lower():
        document.lines = decode_lines(document.content, document.options.encoding, padding="\0")
    elif document.content:  # A workbook's sheet has no bytes, and is judged by its lines.
        return None
    if not _TITLE.search(document.opening):
        return None
    if document.opening.lower().startswith("device identity"):
        raise refusal("GENEActiv raw acceleration (.bin)", _ADVICE)
    lines = document.lines
    top = next((top for top, line in enumerate(lines[:_LINES_SEARCHED]) if _is_row(line)), None)
    if top is None:
        raise ValueError("the file has no rows of data")
    if len(split_line(lines[top])) <= len(_RAW_COLUMNS):
        raise refusal("GENEActiv raw acceleration", _ADVICE)
    table = document.table(top, named=False)
    if len(table.columns) != len(_EPOCH_COLUMNS):
        raise ValueError(
            f"line {top + 1}: a GENEActiv epoch has {len(_EPOCH_COLUMNS)} cells, but these rows "
            f"have {len(table.columns)}; export them again, with a decimal point"
        )
    return Export("geneactiv", table.set_axis(_EPOCH_COLUMNS, axis=1))


def _is_row(line: str) -> bool:
    cells = split_line(line)
    return len(cells) > 1 and kind_of(cells[0]) == "stamp"
