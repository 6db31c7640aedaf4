"""From a file to the recordings in it: which format it is, and whose rows it holds."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..._warn import warn
from ...exceptions import DataWarning
from . import (
    actical,
    actilife,
    actiware,
    acttrust,
    agd,
    awd,
    biobank,
    fitbit,
    geneactiv,
    motionwatch,
    names,
    parquet,
    plain,
    refusals,
    workbook,
)
from .columns import names_activity, time_columns, without_units
from .decoding import decode_lines, read_bytes
from .exports import Export
from .options import Options
from .people import split_people
from .recordings import from_export

_TEXT_READERS = (
    fitbit,
    motionwatch,
    geneactiv,
    actical,
    acttrust,
    actiware,
    actilife,
    biobank,
    awd,
)


class Part(NamedTuple):
    """One person's share of a file. A fault in their rows shows only when they are read."""

    subject: str | None
    told_by: str  # what tells this person from the others
    read: Callable[[], pd.DataFrame]


def files_in(folder: Path) -> list[Path]:
    """The files directly in a folder, but for hidden ones and the locks of open workbooks."""
    files = sorted(path for path in folder.iterdir() if path.is_file())
    if not (files := [path for path in files if not path.name.startswith((".", "~$"))]):
        raise ValueError(f"the folder {folder} holds no files")
    return files


def stem_of(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem.strip(". ")


def find_parts(path: Path, options: Options) -> list[Part]:
    content = read_bytes(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if agd.recognises(content):
        return [Part(None, "", partial(agd.read, content, path, options))]
    if parquet.recognises(content):
        return _people(parquet.read(content), options)
    if workbook.recognises(content):
        return _sheets(workbook.read_sheets(content), options)
    refusals.check_content(content, suffix)
    return _people(_export(decode_lines(content, options.encoding), options, suffix), options)


def _export(lines: list[str], options: Options, suffix: str = "") -> Export:
    refusals.check_text(lines)
    for reader in _TEXT_READERS:
        if reader.recognises(lines, options):
            return reader.read(lines, options)
    # A damaged file deserves its own format's error, not a table's.
    fallback = {".awd": awd, ".json": fitbit, ".mtn": motionwatch}.get(suffix, plain)
    return fallback.read(lines, options)


def _people(export: Export, options: Options, sheet: str = "") -> list[Part]:
    try:
        column, tables = split_people(without_units(export.table, options), options)
    except ValueError as fault:
        raise _placed(fault, export.unit, sheet) from None
    told_by = f"column {names.quote(column)}"
    return [
        Part(subject, told_by, partial(_recording, replace(export, table=table), options, sheet))
        for subject, table in tables.items()
    ]


def _recording(export: Export, options: Options, sheet: str) -> pd.DataFrame:
    try:
        return from_export(export, options)
    except ValueError as fault:
        raise _placed(fault, export.unit, sheet) from None


def _placed(fault: ValueError, unit: str, sheet: str) -> ValueError:
    """The fault in the file's own terms: a workbook has rows and not lines."""
    message = re.sub(r"\bline (?=\d)", f"{unit} ", str(fault))
    fault.args = (f"sheet {names.quote(sheet)}: {message}" if sheet else message,)
    return fault


def _sheets(sheets: dict[str, list[str]], options: Options) -> list[Part]:
    """The people on the sheets that look most like recordings; the others hold notes."""
    exports, ranks, faults = {}, {}, {}
    for name, lines in sheets.items():
        try:
            export = replace(_export(lines, options), unit="row")
            ranks[name] = _resemblance(export, options)
            exports[name] = export
        except ValueError as fault:
            faults[name] = _placed(fault, "row", name)
    if not exports:
        raise next(iter(faults.values()))
    kept = [name for name in exports if ranks[name] == max(ranks.values())]
    for name in sheets:
        if name not in kept:
            cause = faults.get(name, f"sheet {names.quote(name)} lacks times or named activity")
            warn(f"Part of the workbook is left out: {cause}.", DataWarning)
    parts = {name: _people(exports[name], options, name) for name in kept}
    if len(parts) == 1:
        return parts[kept[0]]
    return [part._replace(told_by="its sheets") for part in label_parts(parts, kept)]


def _resemblance(export: Export, options: Options) -> int:
    timed = export.first is not None or bool(time_columns(export.table, options))
    return timed + names_activity(export.table.columns, options)


def label_parts(sources: dict[str, list[Part]], short_names: list[str]) -> list[Part]:
    """Name people by their sheet or file if they are alone in it. Labels that clash grow longer."""
    parts, short, full = [], [], []
    for (source, found), name in zip(sources.items(), short_names, strict=True):
        alone = len(found) == 1
        for part in found:
            parts.append(part)
            short.append(name if alone else part.subject)
            full.append(source if alone else f"{source}/{part.subject}")
    counts = Counter(short)
    return [
        part._replace(subject=label if counts[label] == 1 else longer)
        for part, label, longer in zip(parts, short, full, strict=True)
    ]
