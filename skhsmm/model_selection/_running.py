"""Fitting and measuring the candidates, side by side and with progress."""

import hashlib
import re
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib.parallel import get_active_backend
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import (
    GroupKFold,
    TimeSeriesSplit,
)
from sklearn.utils.parallel import Parallel, delayed

from .._data._tables import as_table, has_no_time
from .._fitting._screening import Checkpoint, Screened, resuming, screening
from .._runtime._threads import Crew, count_threads
from .._warn import caught, concerning, warn
from ..estimators._fit import digest_of
from ..estimators._pipelines import (
    fit_with,
    last_step,
    layers,
    routed_to_scorer,
    split,
    unwrap_continuation,
)
from ..exceptions import SelectionWarning, SkhsmmWarning, SlowFitWarning
from ..metrics import ForecastScorer

SIGNS = {"evidence": 1, "cv": 1, "bic": -1, "aic": -1, "icl": -1}
"""Whether a criterion is better when it is higher."""

COLUMNS = {"evidence": "log_evidence", "cv": "cv_score", "bic": "bic", "aic": "aic", "icl": "icl"}


def named(name: str, task: Callable, *arguments: Any) -> Any:
    """Run one candidate's task, and name the candidate in its warnings."""
    with concerning(f"the candidate {name}"):
        return task(*arguments)


def measure(
    candidate: Any, X: Any, metadata: dict[str, Any], criterion: str, method: str
) -> tuple[Any, dict[str, Any]]:
    """The candidate fitted to all of `X`, and its row of the results."""
    began = time.perf_counter()
    fitted = fit_with(clone(candidate), X, **metadata)
    model = layers(fitted)[1]
    # An emission weight is part of the digest, so unlike weights are refused later.
    with caught(SelectionWarning):
        if criterion == "evidence":
            evidence = model.log_evidence(method)
            row = {"log_evidence": evidence.value, "standard_error": evidence.standard_error}
            row["converged"] = evidence.converged and model.converged_
        else:
            row = {"log_likelihood": model.log_likelihood_, "n_parameters": model.n_parameters_}
            row |= {name: getattr(model, name)() for name in ("aic", "bic", criterion)}
            row["converged"] = model.converged_
    return fitted, row | {"seconds": time.perf_counter() - began, "digest": model.data_digest_}


def measure_fold(
    candidate: Any,
    X: Any,
    metadata: dict[str, Any],
    fold: tuple[np.ndarray, np.ndarray],
    scorer: Any,
) -> dict[str, Any]:
    """The candidate's score on one test fold."""
    began = time.perf_counter()
    train, test = fold
    of_fold = {name: _rows(value, train) for name, value in metadata.items()}
    fitted = fit_with(clone(candidate), _rows(X, train), **of_fold)
    groups = _rows(metadata["groups"], test)
    score = scorer(fitted, _rows(X, test), **routed_to_scorer(scorer, groups=groups))
    with caught(UserWarning):  # the scorer has given them all
        model, seen = unwrap_continuation(fitted, _rows(X, test), groups)
    digest = "" if getattr(scorer, "original_scale", False) else _digest(model, seen)
    row = {"score": score, "converged": model.converged_, "digest": digest}
    return row | {"seconds": time.perf_counter() - began}


def _digest(model: Any, seen: Any) -> str:
    """Of the values that were scored."""
    columns = pd.DataFrame(as_table(seen)).iloc[:, model.observed_columns_]
    return hashlib.sha256(pd.util.hash_pandas_object(columns, index=False).to_numpy()).hexdigest()


def pool_folds(folds: list[dict[str, Any]]) -> dict[str, Any]:
    """One candidate's row of the results."""
    table = pd.DataFrame(folds)
    return {
        "cv_score": table["score"].mean(skipna=False),
        "standard_error": table["score"].sem(),
        "fold_scores": table["score"].to_numpy(),
        "converged": bool(table["converged"].all()),
        "seconds": table["seconds"].sum(),
        "digest": "".join(table["digest"]),
    }


def read_scorer(scoring: Any) -> Any:
    scorer = scoring if callable(scoring) else ForecastScorer(scoring or "log_score")
    if getattr(scorer, "metric", None) == "coverage":
        raise ValueError("Coverage cannot rank models, since the widest intervals would win.")
    return scorer


def make_folds(cv: Any, X: Any, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """By default and for an int: later stretches of one series, or held-out subjects."""
    index = getattr(X, "index", None)
    if groups is None and isinstance(index, pd.MultiIndex):
        groups = index.droplevel(-1).factorize()[0]
    n_subjects = 1 if groups is None else pd.Series(np.asarray(groups)).nunique()
    if cv is None or isinstance(cv, int | np.integer):
        cv = GroupKFold(cv or min(5, n_subjects)) if n_subjects > 1 else TimeSeriesSplit(cv or 5)
    return split(cv, X, None, groups)


def with_time(X: Any, groups: Any) -> Any:
    """A single series without times gets some, so that its folds keep their place in time."""
    if groups is not None:
        return X
    table = X if hasattr(X, "iloc") else pd.DataFrame(np.asarray(X))
    return table.reset_index(drop=True) if has_no_time(table) else table


def _rows(values: Any, which: np.ndarray) -> Any:
    if values is None:
        return None
    if hasattr(values, "iloc"):
        return values.iloc[which]
    return values[which] if isinstance(values, pd.Categorical) else np.asarray(values)[which]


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
        return named(name, task, candidate), found


def _measured(candidate: Any, **arguments: Any) -> Measured:
    fitted, row = measure(candidate, **arguments)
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
