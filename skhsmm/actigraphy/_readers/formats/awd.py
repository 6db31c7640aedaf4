"""Actiwatch AWD: name, date, time, epoch code, age, serial and sex, then one count per line."""

import re
from itertools import islice, zip_longest

import pandas as pd

from ..parsing import Document, Export, check_size, quote
from ..parsing.stamps import kind_of, parse_start

_EPOCHS = {"1": 15, "2": 30, "4": 60, "8": 120, "20": 300, "81": 2, "C1": 5, "C2": 10}
_PADDING = ' \t",;'  # What a spreadsheet adds around a line.
_MAX_CHANNELS = 8
# After the count, a comma between two digits is a decimal sign.
_ROW = re.compile(r"([^\s,;]+)[\s,;]*(.*)")
_BETWEEN_CHANNELS = re.compile(r"(?:[\s;]|(?<!\d),|,(?!\d))+")


def read(document: Document) -> Export | None:
    lines = document.lines
    if (header := _find_start(lines)) is None:
        if document.suffix != ".awd":
            return None
        raise ValueError(
            "an AWD file begins with a name, a date such as 31-Jan-2024, a time and an epoch "
            f"code, a line each, but this one begins {quote(' | '.join(lines[:4]))}"
        )
    (date_line, date), (_, clock), (code_line, code) = header
    if (epoch := _EPOCHS.get(code.upper().lstrip("0"))) is None:
        raise ValueError(
            f"line {code_line}: {quote(code)} is none of the AWD epoch codes {', '.join(_EPOCHS)}"
        )
    table = _read_rows(_skip_subject(_filled_lines(lines, code_line), code_line))
    return Export("awd", table, epoch, parse_start(f"{date} {clock}", date_line, document.options))


def _filled_lines(lines: list[str], begin: int = 0) -> list[tuple[int, str]]:
    numbered = enumerate(islice(lines, begin, None), start=begin + 1)
    return [(number, text) for number, line in numbered if (text := line.strip(_PADDING))]


def _find_start(lines: list[str]) -> list[tuple[int, str]] | None:
    """Find the header's date, time and epoch code, each with its line number.

    They are searched for, because the line with the name above them may be blank.
    """
    head = _filled_lines(lines[:12])
    for position in range(len(head) - 2):
        (_, date), (_, clock), (_, code) = found = head[position : position + 3]
        if kind_of(date) == "date" and kind_of(clock) == "clock" and len(code) <= 3:
            return found
    return None


def _skip_subject(rows: list[tuple[int, str]], code_line: int) -> list[tuple[int, str]]:
    """Skip the header's age, serial number and sex, without losing a count if any is blank."""
    for position, (line, text) in enumerate(rows[:3]):
        if text[0].isdigit() and line > code_line + 3:
            return rows[position:]
        if text[0].isdigit() and line == code_line + 3 and position == 2:
            raise ValueError(
                f"line {line}: {quote(text)} stands where the sex belongs; an AWD header has "
                "seven lines, so restore the one that is missing"
            )
    return rows[3:]


def _read_rows(rows: list[tuple[int, str]]) -> pd.DataFrame:
    if not rows:
        raise ValueError("the file has no rows of data")
    counts, markers, *channels = zip_longest(*(_split_row(*row) for row in rows), fillvalue="")
    check_size(len(rows), len(rows) * (2 + len(channels)))
    # The file does not say whether a further channel is light, temperature or sound.
    further = {f"channel_{n}": cells for n, cells in enumerate(channels, start=2)}
    return pd.DataFrame({"activity": counts, **further, "marker": markers}, list(dict(rows)))


def _split_row(line: int, text: str) -> list[str]:
    """Split a line into its count, its event marker and any further channels."""
    marked = len(text) > 1 and text[-1] in "Mm"
    match = _ROW.fullmatch(text[: -1 if marked else None].replace('"', "").strip())
    channels = list(filter(None, _BETWEEN_CHANNELS.split(match[2]))) if match else []
    if match is None or len(channels) > _MAX_CHANNELS:
        raise ValueError(f"line {line}: {quote(text)} is not the count of one epoch")
    return [match[1], "1" if marked else "0", *channels]
