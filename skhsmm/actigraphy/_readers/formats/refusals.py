"""Kinds of file that are recognised but not read, each with advice on what to export instead."""

import re

from ..parsing import Document

_UNPACK = "unpack it first"
_EXPORT = "export its epochs as CSV"
_RAW = "turn it into epochs first, with the device's software or GGIR"
_TABLE = "export a CSV table with a column of times and one of activity or steps for each minute"
_STEPS = "export its step counts as CSV, with the columns type, startDate, endDate and value"

_SIGNATURES = {
    b"PK\x03\x04": ("a zip archive but no Excel workbook", f"{_UNPACK}, or {_EXPORT}"),
    b"\xd0\xcf\x11\xe0": ("an old or encrypted Excel workbook", "save it as plain .xlsx or CSV"),
    b"BZh9": ("a bzip2 archive", _UNPACK),
    b"\xfd7zXZ": ("an xz archive", _UNPACK),
    b"%PDF": ("a PDF document", _EXPORT),
    b"MD\xfc\x03": ("Axivity raw acceleration", _RAW),
    b"HEADER RECORD*******LIB": ("a SAS transport file", _EXPORT),
    b"RDX": ("an R data file", _EXPORT),
}
_SUFFIXES = {
    ".gt3x": ("ActiGraph raw acceleration", _RAW),
    # Its header is longer than an AWD's, and would be taken for counts.
    ".awc": ("an Actical AWC file", "export it from the Actical software as a list, in CSV"),
    ".edf": ("an EDF recording", _EXPORT),
    ".fit": ("a Garmin FIT file", _TABLE),
}
_OPENINGS = {
    r"<(!DOCTYPE )?HealthData\b": ("an Apple Health export (XML)", _STEPS),
    r'"(class_5_min|met|met_1min)"\s*:': ("an Oura export (JSON)", _TABLE),
    r"\b(data ?count|event ?type)\b.*\bcumulative ?step ?count\b": (
        "an activPAL file of events",
        "export epochs of a fixed length from the PAL software, as CSV",
    ),
    r"(?m)^\W*Binning mode\b": ("a Daqtometer export", _TABLE),
}


def read(document: Document) -> None:
    if document.suffix in _SUFFIXES:
        raise refusal(*_SUFFIXES[document.suffix])
    for signature, (kind, advice) in _SIGNATURES.items():
        if document.content.startswith(signature):
            raise refusal(kind, advice)
    for opening, (kind, advice) in _OPENINGS.items():
        if re.search(opening, document.opening, re.IGNORECASE):
            raise refusal(kind, advice)


def refusal(kind: str, advice: str = _TABLE) -> ValueError:
    return ValueError(f"the file is {kind}, which is not read; {advice}")
