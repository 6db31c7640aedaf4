"""From files to people: whose rows each file holds, and which files are one recording."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from .formats import read_document
from .parsing import (
    Document,
    Export,
    Options,
    as_text,
    caution,
    check_cells,
    convert,
    doubt,
    is_missing,
    names,
    quote,
)
from .parsing.columns import activity_column, names_activity, time_columns, without_units
from .parsing.decoding import read_bytes
from .parsing.spellings import stamp_text
from .parsing.stamps import HOUR, dayfirst_of
from .parsing.wide import epochs_in_a_row

_DAILY_FILE = re.compile(r"\d{4}-\d\d-\d\d\.csv")
_DAILY_TOTALS = ("Daily activity metrics", "Daily Summaries")
_EPOCHS_IN_A_GAP = 10  # A few rows that were lost from a coarse recording are not a long gap.


class Part(NamedTuple):
    """The rows of one file that belong to one person. They are parsed later, by `read_person`."""

    path: Path
    export: Export | None = None  # None if the file is theirs alone, and is yet to be read
    subject: str = ""
    told_by: str = ""  # what tells this person from others in the file, if there are any
    identity: tuple[str, ...] = ()  # Parts with the same identity, if any, are one recording.
    digest: int = 0  # A hash of the rows, by which a copy is recognised.


def files_in(path: Path) -> list[Path]:
    """List the files that a path names, without a folder's hidden files and workbook locks."""
    if not path.is_dir():
        return [path]
    files = sorted(file for file in path.iterdir() if file.is_file())
    if not (files := [file for file in files if not file.name.startswith((".", "~$"))]):
        raise ValueError(f"the folder {path} holds no files")
    # Google Fit puts a table of daily totals beside the days.
    if any(_DAILY_FILE.fullmatch(file.name) for file in files):
        return [file for file in files if file.stem not in _DAILY_TOTALS]
    return files


def legible(name: str | Path) -> str:
    """Spell a file's name as text that can be stored, even if its bytes are not UTF-8."""
    return os.fsencode(name).decode("utf-8", "backslashreplace")


def stem_of(path: Path) -> str:
    return legible(Path(path.name.removesuffix(".gz")).stem.strip(". "))


@contextmanager
def locating_errors(place: str, sheet: str = "", unit: str = "line") -> Iterator[None]:
    """Begin the message of any ValueError with the file and sheet that it concerns.

    The word "line" becomes `unit`, since a workbook has rows and a JSON file has entries.
    """
    try:
        yield
    except ValueError as fault:
        cause = re.sub(r"\bline (?=\d)", f"{unit} ", str(fault))
        fault.args = (": ".join(filter(None, [place, sheet and f"sheet {quote(sheet)}", cause])),)
        raise


def find_parts(path: Path, options: Options) -> list[Part]:
    """Read a file's tables, and split them into one part for each person."""
    with locating_errors(legible(path)):
        found = read_document(Document(path, read_bytes(path), options))
        exports = [found] if isinstance(found, Export) else _sheets(found, options)
        parts, labels = [], []
        for export in with_one_order(exports, options):
            people = _people(path, export, options)
            parts += people
            labels += [_names_for(part, export.sheet, export.sheet) for part in people]
    if len(exports) == 1:
        return parts
    pairs = zip(parts, _distinct(labels), strict=True)
    return [Part(path, part.export, label, "its sheets") for part, label in pairs]


def _sheets(sheets: dict[str, Document], options: Options) -> list[Export]:
    """Read the sheets of a workbook that look most like recordings, and warn of the others."""
    exports, ranks, faults = {}, {}, {}
    for name, sheet in sheets.items():
        try:
            with locating_errors("", name, "row"):
                export = cast(Export, read_document(sheet))
                timed = export.first is not None or bool(time_columns(export.table, options))
            ranks[name] = timed + names_activity(export.table.columns, options)
            exports[name] = replace(export, unit="row", sheet=name)
        except ValueError as fault:
            faults[name] = fault
    if not exports:
        raise next(iter(faults.values()))
    kept = [name for name in exports if ranks[name] == max(ranks.values())]
    for name in (name for name in sheets if name not in kept):
        cause = faults.get(name, f"sheet {quote(name)} lacks times or named activity")
        caution(f"Part of the workbook is left out: {cause}.")
    return [exports[name] for name in kept]


def _people(path: Path, export: Export, options: Options) -> list[Part]:
    """Split one table into a part for each person in it."""
    with locating_errors("", export.sheet, export.unit):
        table = without_units(export.table, options)
        column, tables = split_people(table, options)
    exports = with_one_order([replace(export, table=rows) for rows in tables.values()], options)
    told_by = f"column {quote(column)}" if len(tables) > 1 else ""
    signal = ""
    if export.one_person_per_folder:
        folder = path.absolute().parent
        return [Part(path, export, legible(folder.name), "", (str(folder),), hash(path))]
    if column and options.start is None:
        with suppress(ValueError):  # The error comes again when the rows are read.
            signal = activity_column(table.columns.drop(time_columns(table, options)), options)
    parts = []
    for subject, export in zip(tables, exports, strict=True):
        rows = export.table.drop(columns=column, errors="ignore")
        digest = pd.util.hash_pandas_object(rows, index=False).sum() if signal else 0
        identity = (subject, names.fold(signal)) if signal else ()
        parts.append(Part(path, export, subject, told_by, identity, digest))
    return parts


def with_one_order(exports: list[Export], options: Options) -> list[Export]:
    """Settle whether dates are day first from all the tables together.

    A table that covers a day or two often cannot show the order by itself.
    """
    stamps = []
    for table in (export.table for export in exports if len(exports) > 1):
        with suppress(ValueError):  # The error comes again when the rows are read.
            timed = time_columns(table, options)
            if timed and table[timed[0]].dtype.kind == "O":
                stamps.append(stamp_text(table, timed))
    if not stamps or (dayfirst := dayfirst_of(pd.concat(stamps))) is None:
        return exports
    return [replace(export, dayfirst=dayfirst) for export in exports]


def gather(parts: list[Part]) -> list[list[Part]]:
    """Group the parts into recordings. Parts with one identity join, unless all are copies."""
    groups: dict[object, list[Part]] = defaultdict(list)
    for position, part in enumerate(parts):
        groups[part.identity or position].append(part)
    recordings = []
    for group in groups.values():
        copies = len({part.digest for part in group}) == 1
        recordings += [[part] for part in group] if copies else [group]
    return recordings


def subjects_of(recordings: list[list[Part]]) -> list[str]:
    """Name each recording after its file if it has one to itself, and else after its label."""
    labels = []
    for first, *others in recordings:
        short = first.subject if others else stem_of(first.path)
        labels.append(_names_for(first, short, legible(first.path.name), legible(first.path)))
    return _distinct(labels)


def _names_for(part: Part, short: str, *sources: str) -> list[str]:
    """List the names that a person could go by, from the shortest to the most specific."""
    if not part.told_by:
        return [short, *sources]
    return [part.subject, *(f"{source}/{part.subject}" for source in sources)]


def _distinct(labels: list[list[str]]) -> list[str]:
    """Choose for each person the first of their possible names that nobody else has."""
    counts = Counter(name for choices in labels for name in set(choices))
    return [next((n for n in choices if counts[n] == 1), choices[-1]) for choices in labels]


def split_people(table: pd.DataFrame, options: Options) -> tuple[str, dict[str, pd.DataFrame]]:
    """Find the column that names people, if there is one, and split the rows by it.

    The people are returned in order of appearance.
    """
    labels = {
        name: as_text(table[name]).mask(convert(as_text(table[name]), is_missing) > 0)
        for name in names.matching(names.SUBJECT, table.columns)
        if name not in (options.activity_column, options.time_column)
    }
    # An `id` that differs on most rows is a row number, and not a person.
    width = epochs_in_a_row(table, options)
    most = max(len(table) * width / 2, 1)
    named = [name for name in labels if 0 < labels[name].nunique() <= most]
    if not named:
        return "", {"": table}
    column = max(named, key=lambda name: labels[name].nunique() > 1)
    written = labels[column].dropna()
    if written.nunique() == 1:
        return column, {written.iloc[0]: table}
    # Merged cells leave the label on each person's first row alone.
    owners = labels[column].ffill() if written.is_unique else labels[column]
    cause = "does not say whose row this is; fill it in, or delete the row"
    check_cells(table[column], owners.isna(), cause)
    cause = "has this row alone, as a total or a slip would; correct or delete it"
    check_cells(table[column], ~owners.duplicated(keep=False) & (width == 1), cause)
    return column, dict(iter(table.drop(columns=column).groupby(owners.to_numpy(), sort=False)))


def warn_of_unnamed_people(recording: pd.DataFrame) -> None:
    """Warn if a column of names changes, or if any column changes only across long gaps."""
    steps = np.diff(recording.index.asi8)
    if len(steps) < 2:
        return
    gaps = steps > max(HOUR, _EPOCHS_IN_A_GAP * np.median(steps))
    of_names = names.matching(names.NAME, recording.columns)
    for name in recording.columns[1:] if gaps.any() else of_names:
        changes = np.diff(pd.factorize(recording[name])[0]) != 0
        if changes.any() and (name in of_names or gaps[changes].all()):
            where = "" if name in of_names else " only across gaps in time"
            doubt(
                f"Column {names.quote(name)} changes{where}, as if the rows were "
                "several people's. If it tells people apart, name it 'subject'. If not, add a "
                "column 'subject' with the one person's label."
            )
            return
