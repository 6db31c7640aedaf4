"""Runs the candidates' fits: side by side, with progress, and with their warnings held back."""

import re
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from joblib.parallel import get_active_backend
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from .._fitting._screening import Checkpoint, Screened, resuming, screening
from .._runtime._threads import Crew, count_threads
from .._warn import caught, warn
from ..estimators._fit import digest_of
from ..estimators._pipelines import last_step
from ..exceptions import SkhsmmWarning, SlowFitWarning
from . import _criteria

Measured = tuple[Any, dict[str, Any]]
"""A fitted candidate, or None if it was stopped early, and its row of the results."""

_PATIENCE = 3.0  # seconds before progress shows
_LONG = 4000  # rows, from which sampling costs far more than setting a fit up twice
_HOPELESS = 20.0  # in log evidence behind the best: far beyond the error of Laplace's method


class Runner:
    """Runs tasks that each concern one candidate. `warnings` holds what each has said."""

    def __init__(self, candidates: Sequence[Any], names: Sequence[str], n_jobs: int | None) -> None:
        self.candidates = candidates
        self.names = names
        self.n_jobs = n_jobs
        self.models = [last_step(candidate)[1] for candidate in candidates]
        self.warnings: list[list[Warning]] = [[] for _ in candidates]

    def run(self, tasks: Sequence[tuple[int, Callable]], *, sampling: bool) -> list:
        """Each task is a candidate's number, and a function of that candidate."""
        # The largest go first, so that no core waits long for the last.
        sizes = [self.models[number].n_states for number, _ in tasks]
        sizes = [size if isinstance(size, Integral) else 0 for size in sizes]  # its fit objects
        order = sorted(range(len(tasks)), key=sizes.__getitem__, reverse=True)
        # Left to us, candidates share the cores, unless they sample: chains do that better.
        backend, configured = get_active_backend(prefer=None, require=None)
        n_jobs, n_threads = self.n_jobs, 1
        if n_jobs is None and configured is None and not sampling:
            n_threads = min(count_threads(model.n_jobs) for model in self.models)
            n_jobs = min(len(tasks), n_threads)
        one_by_one = getattr(backend, "supports_return_generator", False)
        run = Parallel(n_jobs, prefer="threads", return_as="generator" if one_by_one else "list")
        crew = Crew(len(tasks), n_threads)
        calls = [
            delayed(crew.run)(_holding_warnings, self.names[number], task, self.candidates[number])
            for number, task in (tasks[i] for i in order)
        ]
        results = [None] * len(tasks)
        with self._progress_bar(len(tasks)) as bar:
            for (result, found), i in zip(run(calls), order, strict=True):
                results[i] = result
                self.warnings[tasks[i][0]] += found
                bar.update()
        return results

    def _progress_bar(self, total: int) -> Any:
        from tqdm.auto import tqdm

        wishes = {getattr(model, "verbose", "auto") for model in self.models}
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        shown = any(is_watched if wish == "auto" else wish for wish in wishes)
        options = {"desc": "Selecting", "unit": "fit", "leave": False, "delay": _PATIENCE}
        return tqdm(total=total, disable=not shown, **options)

    def measure(self, X: Any, metadata: dict, criterion: str, method: str) -> list[Measured]:
        """Of every candidate. On a long series, those that cannot win are not sampled."""
        measure = partial(_measured, X=X, metadata=metadata, criterion=criterion, method=method)
        numbers = range(len(self.candidates))
        bayesian = criterion == "evidence"
        if not (bayesian and len(X) >= _LONG and len(numbers) > 1):
            return self.run([(i, measure) for i in numbers], sampling=bayesian)
        screened = self.run([(i, partial(_screened, measure)) for i in numbers], sampling=False)
        measured, checkpoints = map(list, zip(*screened, strict=True))
        while chosen := contenders([row for _, row in measured]):
            tasks = [(i, partial(_resumed, measure, checkpoints[i])) for i in chosen]
            sampled = self.run(tasks, sampling=True)
            for i, (fitted, row) in zip(chosen, sampled, strict=True):
                measured[i] = fitted, row | {"seconds": row["seconds"] + measured[i][1]["seconds"]}
        return measured

    def speak(self, ranking: Sequence[int]) -> None:
        """Give each distinct warning once, in the words of the best candidate that it concerns."""
        kinds: dict[tuple, dict[int, Warning]] = {}
        for number in ranking:
            for warning in self.warnings[number]:
                kinds.setdefault(_kind(warning), {}).setdefault(number, warning)
        for by_candidate in kinds.values():
            first, *others = by_candidate
            message = f"{by_candidate[first]} This concerns the candidate {self.names[first]}"
            if others and len(by_candidate) == len(self.names):
                message += ", and likewise all the others"
            elif others:
                message += f", and likewise {'; '.join(self.names[i] for i in others)}"
            warn(f"{message}.", type(by_candidate[first]))


def contenders(rows: Sequence[dict[str, Any]]) -> list[int]:
    """Those of the stopped candidates that could still win. One without a value could."""
    values = np.array([row["log_evidence"] for row in rows], float)
    is_known = np.isfinite(values)
    hopeless = is_known & (values < values.max(where=is_known, initial=-np.inf) - _HOPELESS)
    return [i for i, row in enumerate(rows) if row["stopped_early"] and not hopeless[i]]


def _holding_warnings(name: str, task: Callable, candidate: Any) -> tuple[Any, list[Warning]]:
    """A warning of a long wait is of no use after it, so that one is not held."""
    with caught(SkhsmmWarning, ConvergenceWarning, but=(SlowFitWarning,)) as found:
        return _criteria.named(name, task, candidate), found


def _measured(candidate: Any, **arguments: Any) -> Measured:
    fitted, row = _criteria.measure(candidate, **arguments)
    if "log_evidence" in row:
        row["stopped_early"] = False
    return fitted, row


def _screened(measure: Callable, candidate: Any) -> tuple[Measured, Checkpoint | None]:
    began = time.perf_counter()
    try:
        with screening():
            return measure(candidate), None
    except Screened as rough:
        row = {"log_evidence": rough.log_evidence, "standard_error": np.nan, "converged": False}
        spent = {"seconds": time.perf_counter() - began, "digest": digest_of(rough.checkpoint.rows)}
        return (None, row | spent | {"stopped_early": True}), rough.checkpoint


def _resumed(measure: Callable, checkpoint: Checkpoint | None, candidate: Any) -> Measured:
    with resuming(checkpoint):
        return measure(candidate)


def _kind(warning: Warning) -> tuple[type, str]:
    """Its class, and its first clause without the numbers, which differ between candidates."""
    clause = re.split(r"[:.] ", str(warning))[0]
    return type(warning), re.sub(r"[\d\W]+", " ", clause)
