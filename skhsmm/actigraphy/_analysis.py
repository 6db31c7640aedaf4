"""One recording, from its file to its folder of results. This runs in the command's workers."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._warn import caught
from ..datasets import make_actigraphy
from ._model import RestActivityModel
from ._outputs import write_results
from ._readers import read_recording
from ._report import render_report


class Job(NamedTuple):
    source: Path | None  # None is the simulated recording
    folder: Path
    reader_options: dict[str, Any]
    seed: int
    n_threads: int | None

    @property
    def name(self) -> str:
        return "Simulated recording" if self.source is None else os.fspath(self.source)


class Outcome(NamedTuple):
    job: Job
    figures: dict[str, Any]
    notes: list[str]
    error: str = ""

    def row(self) -> dict[str, Any]:
        """Its row of the cohort table."""
        names = {"file": self.job.name, "folder": "" if self.error else self.job.folder.name}
        return names | self.figures | {"warnings": " ".join(self.notes), "error": self.error}


def analyze(job: Job) -> Outcome:
    """Never raises, so that one recording cannot cost a cohort the others."""
    try:
        with caught(UserWarning) as warned:
            return _analyze(job, warned)
    except OSError as error:
        other = error.filename and error.filename != job.name
        problem = f"{error.strerror or error}" + (f": {error.filename}" if other else "")
    except ValueError as error:
        problem = str(error).removeprefix(f"{job.name}: ")
    except Exception as error:
        problem = f"skhsmm failed with {error!r}. This is a bug; please report it."
    return Outcome(job, {}, [], problem)


def _analyze(job: Job, warned: list[Warning]) -> Outcome:
    activity = _read(job)["activity"]
    model = RestActivityModel(n_jobs=job.n_threads, random_state=job.seed).fit(activity)
    notes = list(dict.fromkeys(map(str, warned)))
    title = job.source.name if job.source else job.name
    write_results(job.folder, model, activity, render_report(model, activity, title, notes))
    first, last = activity.index[[0, -1]].astype(str)
    figures = {"first_time": first, "last_time": last, **model.summary(activity)}
    return Outcome(job, figures | {"converged": model.converged_}, notes)


def _read(job: Job) -> pd.DataFrame:
    if job.source is None:
        return make_actigraphy(n_days=7)
    return read_recording(job.source, **job.reader_options)
