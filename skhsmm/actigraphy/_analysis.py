"""The command's work on one recording, from its files to its folder of results."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._warn import Finding, caught
from ..datasets import make_actigraphy
from ._decoding import likeliest
from ._model import RestActivityModel
from ._outputs import REPORT, write_results
from ._readers.parsing import Options
from ._readers.parsing.decoding import ReadingDoubt
from ._readers.recordings import Reading, read_person
from ._readers.sources import Part, find_parts, gather, legible
from ._report import render_report
from ._rhythms import rhythm_summary, table_of_days

_MORE_DRAWS = 4000  # The sampler gets this many in each chain if the usual number was too few.


class Source(NamedTuple):
    """Where one recording is stored: a file, one person's rows in a file, or several files."""

    parts: Sequence[Part] = ()  # The simulated recording has none.
    notes: Sequence[Finding] = ()  # warnings from splitting the file into people

    @property
    def path(self) -> Path | None:
        return self.parts[0].path if self.parts else None

    @property
    def file(self) -> str:
        return "Simulated recording" if self.path is None else legible(self.path)

    @property
    def subject(self) -> str:
        """The person's label, or nothing if the name of the file is enough to identify them."""
        shared = len(self.parts) > 1 or any(part.told_by for part in self.parts)
        return self.parts[0].subject if shared else ""

    def titled(self, file: str) -> str:
        """Add the number of further files and the person's label to the name of a `file`."""
        if len(self.parts) > 1:
            file += f" and {len(self.parts) - 1} more"
        return f"{file}, subject {self.subject}" if self.subject else file


def find_sources(paths: list[Path], reader_options: dict[str, Any]) -> list[Source]:
    """Find the recordings in these files, one for each person.

    The rows of a file that holds a single person are dropped and read again by the worker, so that
    a large cohort is never in memory all at once.
    """
    parts, notes = [], {}
    for path in paths:
        found = [Part(path)]
        # An error here happens again in `analyze`, which reports it. A pipe is left unread,
        # because it can be read only once.
        with suppress(Exception), caught(UserWarning) as warned:
            found = find_parts(path, Options(**reader_options)) if path.is_file() else found
        parts += found if len(found) > 1 else [found[0]._replace(export=None)]
        notes[path] = warned
    return [Source(group, notes[group[0].path]) for group in gather(parts)]


class Job(NamedTuple):
    """All that a worker process needs to analyze one recording."""

    source: Source
    folder: Path
    reader_options: dict[str, Any]
    seed: int
    n_threads: int | None

    @property
    def name(self) -> str:
        return self.source.titled(self.source.file)


class Outcome(NamedTuple):
    """The figures and warnings of one recording, or else the error that stopped its analysis."""

    job: Job
    figures: dict[str, Any]
    notes: list[str]
    error: str = ""

    def row(self) -> dict[str, Any]:
        """Lay the outcome out as a row of the cohort table."""
        names = {
            "file": self.job.source.file,
            "folder": "" if self.error else self.job.folder.name,
            "subject": self.job.source.subject,
        }
        return names | self.figures | {"warnings": " ".join(self.notes), "error": self.error}


def analyze(job: Job) -> Outcome:
    """Analyze one recording, and return any error as text so that it cannot stop the others."""
    try:
        with caught(UserWarning) as warned:
            return _analyze(job, warned)
    except OSError as error:
        other = error.filename and legible(error.filename) != job.source.file
        problem = f"{error.strerror or error}" + (f": {legible(error.filename)}" if other else "")
    except ValueError as error:
        problem = str(error).removeprefix(f"{job.source.file}: ")
    except Exception as error:
        problem = f"skhsmm failed with {error!r}. This is a bug; please report it."
    if (job.folder / REPORT).exists():
        problem += f" (The results in {legible(job.folder)} are still those of an earlier run.)"
    return Outcome(job, {}, [], problem)


def _analyze(job: Job, warned: list[Finding]) -> Outcome:
    """Read, fit and write the results. The caller is collecting our warnings in `warned`."""
    source, options = job.source, Options(**job.reader_options)
    demo = not source.parts
    reading = Reading(make_actigraphy(7), {}) if demo else read_person(source.parts, options)
    if doubts := [note for note in (*source.notes, *warned) if note.category is ReadingDoubt]:
        raise ValueError(" ".join(dict.fromkeys(map(str, doubts))))
    recording = reading.recording
    model = _fit_to_convergence(recording, job)
    decoded = model._decode(recording)
    worn = recording["activity"].where(decoded.row_observed & (recording["activity"] >= 0))
    rhythm = rhythm_summary(worn)
    days = table_of_days(worn, likeliest(decoded.row_proba) == 0)
    notes = list(dict.fromkeys(map(str, [*source.notes, *warned])))
    if recording.attrs.get("placeholder_dates"):
        notes.append("The file has no dates. Those given are made up, with the right weekdays.")
    title = source.titled(legible(source.path.name) if source.path else source.file)
    page = render_report(model, reading, decoded, rhythm, days, title, notes)
    write_results(job.folder, model, recording, decoded, page)
    first, last = recording.index[[0, -1]].astype(str)
    figures = {
        "first_time": first,
        "last_time": last,
        **decoded.summary(),
        "converged": model.converged_,
        **rhythm,
        "valid_days": days["valid"].sum(),
        "valid_weekend_days": (days["valid"] & days["weekend"]).sum(),
    }
    return Outcome(job, figures, notes)


def _fit_to_convergence(recording: pd.DataFrame, job: Job) -> RestActivityModel:
    """Fit the model, with more draws if it needs them, and refuse a fit that does not settle."""
    with caught(ConvergenceWarning):
        model = RestActivityModel(n_jobs=job.n_threads, random_state=job.seed).fit(recording)
        if not model.converged_:
            model.set_params(n_draws=_MORE_DRAWS).fit(recording)
    if not model.converged_:
        raise ValueError(
            "The sampler did not settle on this recording, so its rest periods would depend on the "
            "seed. Trim any days on which the device was not worn, or try another --seed."
        )
    return model
