"""The files that the command writes, each of which appears complete or not at all."""

import csv
import os
import re
import shutil
import tempfile
import zlib
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from ._decoding import Decoded, likeliest
from ._model import RestActivityModel
from ._readers.sources import legible, stem_of

COHORT = "cohort.csv"
STATES, PERIODS, MODEL, REPORT = "states.csv", "rest_periods.csv", "model.skhsmm", "report.html"

_RESULTS = (STATES, PERIODS, MODEL, REPORT)
_TEXT = ("file", "folder", "subject", "warnings", "error")  # the cohort table's columns of words
_LONGEST_SUBJECT = 40  # A label is cut to this, since a folder's name holds only 255 bytes.


def folder_names(sources: Sequence[Path | None], subjects: Sequence[str] = ()) -> list[str]:
    """Name a folder for each recording, distinct even on a disk that ignores letter case."""
    stems = {source: stem_of(source) if source else "demo" for source in sources}
    counts, taken, names = Counter(stem.casefold() for stem in stems.values()), {COHORT}, []
    for source, subject in zip_longest(sources, subjects):
        stem = stems[source]
        if source and stem and counts[stem.casefold()] > 1:
            stem = legible(f"{source.absolute().parent.name}_{source.name}").replace(".", "_")
        # The label comes from the file's content, and must not name a path.
        label = re.sub(r"[^\w-]", "_", subject or "")[:_LONGEST_SUBJECT]
        wanted = "_".join(filter(None, [stem, label])) or "recording"
        name, number = wanted, 1
        while name.casefold() in taken:
            number += 1
            name = f"{wanted}_{number}"
        taken.add(name.casefold())
        names.append(name)
    return names


def check_targets(out: Path, folders: list[Path], files: list[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, to replace a file unasked or to write where one cannot."""
    targets = [folder / name for folder in folders for name in _RESULTS]
    if len(folders) > 1:
        targets.append(out / COHORT)
    inputs = {file.resolve() for file in files if file.exists()}
    for target in filter(Path.exists, targets):
        if target.resolve() in inputs:
            raise ValueError(f"{target} is an input and would be replaced; choose another --out")
        if not overwrite:
            raise ValueError(f"{target} exists already; pass --overwrite, or choose another --out")
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, but {out} is a file")
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise ValueError(f"cannot write to {out}: {error.strerror}") from None


def _draft_prefix(target: Path) -> str:
    """Name the hidden folders in which `target` is written before it is moved into place."""
    return f".draft-{zlib.crc32(os.fsencode(target.name)):08x}-"


def clear_drafts(out: Path, folders: list[Path]) -> None:
    """Remove the unfinished results that a killed run left for these recordings.

    Drafts of other recordings are kept, since another run may still be writing them.
    """
    ours = tuple(map(_draft_prefix, [*folders, out / COHORT]))
    for draft in out.glob(".draft-*"):
        if draft.name.startswith(ours):
            shutil.rmtree(draft, ignore_errors=True)


def write_results(
    folder: Path, model: RestActivityModel, recording: pd.DataFrame, decoded: Decoded, page: str
) -> None:
    """Write one recording's files, and replace earlier ones only once all are complete."""
    with tempfile.TemporaryDirectory(prefix=_draft_prefix(folder), dir=folder.parent) as name:
        draft = Path(name)
        _states(decoded, recording).to_csv(draft / STATES, index_label="time")
        _in_hours(decoded.periods).to_csv(draft / PERIODS, index=False)
        model.save(draft / MODEL)
        (draft / REPORT).write_text(page, encoding="utf-8", errors="backslashreplace")
        folder.mkdir(exist_ok=True)
        for result in _RESULTS:
            (draft / result).replace(folder / result)


def _states(decoded: Decoded, recording: pd.DataFrame) -> pd.DataFrame:
    """Make the table of each row's activity, state and state probabilities."""
    proba = pd.DataFrame(decoded.row_proba, recording.index).add_prefix("state_")
    table = recording[["activity"]].assign(
        observed=decoded.row_observed, state=likeliest(decoded.row_proba)
    )
    return pd.concat([table, proba.round(4)], axis=1)


def _in_hours(periods: pd.DataFrame) -> pd.DataFrame:
    """Express durations in hours, since spreadsheets and R cannot read pandas' spelling of them."""
    durations = [name for name in periods if name.startswith("duration")]
    table = periods.assign(**{name: periods[name] / pd.Timedelta(hours=1) for name in durations})
    table = table.round(dict.fromkeys([*durations, "probability", "missing"], 4))
    return table.rename(columns={name: f"{name}_hours" for name in durations})


def write_cohort(out: Path, rows: list[dict[str, Any]]) -> None:
    """Write the table that has a row for each recording."""
    table = pd.DataFrame([{key: _as_text(cell) for key, cell in row.items()} for row in rows])
    last = ["warnings", "error"]
    table = table[[*table.columns.drop(last), *last]].round(4)
    with tempfile.TemporaryDirectory(prefix=_draft_prefix(out / COHORT), dir=out) as name:
        draft = Path(name, COHORT)
        # Quoting all text keeps a name in one cell where the separator is taken to be a semicolon.
        table.to_csv(draft, index=False, quoting=csv.QUOTE_NONNUMERIC)
        draft.replace(out / COHORT)


def refresh_cohort(out: Path, row: dict[str, Any]) -> None:
    """Replace a recording's row in the table of an earlier run, if that table lists it.

    Without this, the table would contradict the recording's new folder whenever a run writes no
    table of its own, because it has a single recording or is interrupted.
    """
    try:
        table = pd.read_csv(
            out / COHORT, dtype=dict.fromkeys(_TEXT, str), keep_default_na=False, na_values=[""]
        )
        rows = table.assign(**{name: table[name].fillna("") for name in _TEXT})
    except (FileNotFoundError, KeyError, ValueError):  # There is no table that a run has written.
        return
    # A recording that failed has no folder, and is known by its file and subject.
    same = {name: rows[name] == _as_text(row[name]) for name in ("file", "folder", "subject")}
    stale = same["folder"] | (same["file"] & same["subject"])
    if stale.any():
        earlier = zip(rows.to_dict("records"), stale, strict=True)
        write_cohort(out, [row if is_stale else old for old, is_stale in earlier])


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if not isinstance(cell, str):
        return cell
    cell = cell.encode(errors="backslashreplace").decode()
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
