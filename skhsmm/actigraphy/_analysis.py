"""One recording, from its file to its folder of results. This runs in the command's workers."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._warn import caught
from ..datasets import make_actigraphy
from ._decoding import likeliest
from ._model import RestActivityModel
from ._outputs import write_results
from ._readers import read_recording
from ._readers.options import read_options
from ._readers.sources import Part, find_parts
from ._report import render_report
from ._rhythms import rhythm_summary, table_of_days


class Source(NamedTuple):
    """A file, or one of several people in it."""

    path: Path | None  # None is the simulated recording
    person: Part | None = None
    notes: tuple[str, ...] = ()  # on the file as a whole

    @property
    def file(self) -> str:
        return "Simulated recording" if self.path is None else os.fspath(self.path)

    @property
    def subject(self) -> str:
        return (self.person and self.person.subject) or ""

    def titled(self, file: str) -> str:
        return f"{file}, subject {self.subject}" if self.subject else file


def find_sources(path: Path, reader_options: dict[str, Any]) -> list[Source]:
    """The people in a file. One who is alone is read again later, so as not to fill the memory."""
    if not path.is_file():  # A pipe can be read only once.
        return [Source(path)]
    try:
        with caught(UserWarning) as warned:
            people = find_parts(path, read_options(**reader_options))
    except Exception:  # `analyze` meets the fault again, and reports it.
        people = []
    if len(people) < 2:
        return [Source(path)]
    return [Source(path, person, tuple(map(str, warned))) for person in people]


class Job(NamedTuple):
    source: Source
    folder: Path
    reader_options: dict[str, Any]
    seed: int
    n_threads: int | None

    @property
    def name(self) -> str:
        return self.source.titled(self.source.file)


class Outcome(NamedTuple):
    job: Job
    figures: dict[str, Any]
    notes: list[str]
    error: str = ""

    def row(self) -> dict[str, Any]:
        """Its row of the cohort table."""
        names = {
            "file": self.job.source.file,
            "folder": "" if self.error else self.job.folder.name,
            "subject": self.job.source.subject,
        }
        return names | self.figures | {"warnings": " ".join(self.notes), "error": self.error}


def analyze(job: Job) -> Outcome:
    """Never raises, so that one recording cannot cost a cohort the others."""
    try:
        with caught(UserWarning) as warned:
            return _analyze(job, warned)
    except OSError as error:
        other = error.filename and error.filename != job.source.file
        problem = f"{error.strerror or error}" + (f": {error.filename}" if other else "")
    except ValueError as error:
        problem = str(error).removeprefix(f"{job.source.file}: ")
    except Exception as error:
        problem = f"skhsmm failed with {error!r}. This is a bug; please report it."
    return Outcome(job, {}, [], problem)


def _analyze(job: Job, warned: list[Warning]) -> Outcome:
    source, recording = job.source, _read(job)
    model = RestActivityModel(n_jobs=job.n_threads, random_state=job.seed).fit(recording)
    decoded = model._decode(recording)
    worn = recording["activity"].where(decoded.row_observed & (recording["activity"] >= 0))
    rhythm = rhythm_summary(worn)
    days = table_of_days(worn, likeliest(decoded.row_proba) == 0)
    notes = list(dict.fromkeys([*source.notes, *map(str, warned)]))
    if recording.attrs.get("placeholder_dates"):
        notes.append("The file has no dates. Those given are made up, with the right weekdays.")
    title = source.titled(source.path.name if source.path else source.file)
    page = render_report(model, recording, decoded, rhythm, days, title, notes)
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


def _read(job: Job) -> pd.DataFrame:
    if job.source.person is not None:
        return job.source.person.read()
    if job.source.path is None:
        return make_actigraphy(n_days=7)
    return read_recording(job.source.path, **job.reader_options)
