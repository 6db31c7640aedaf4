"""Fitting and measuring the candidates, side by side and with progress."""

import hashlib
import time
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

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
from .._fitting._regimes import count_regimes, regimes_of
from .._hsmm._model import HSMM
from .._runtime._progress import progress
from .._runtime._threads import ThreadBudget, count_threads
from .._warn import Finding, caught, concerning, warn
from ..estimators._pipelines import (
    fit_transformers,
    fit_with,
    last_step,
    layers,
    routed_to_scorer,
    split,
    unwrap_continuation,
)
from ..estimators._searched import Searched
from ..estimators._units import units_of
from ..exceptions import SelectionWarning, SkhsmmWarning, SlowFitWarning
from ..families import Emission
from ..metrics import ForecastScorer

SIGNS = {"evidence": 1, "cv": 1, "bic": -1, "aic": -1, "icl": -1}
"""Whether a criterion is better when it is higher."""

COLUMNS = {"evidence": "log_evidence", "cv": "cv_score", "bic": "bic", "aic": "aic", "icl": "icl"}


class Measure(NamedTuple):
    """What is worked out for each candidate that is fitted to all the data."""

    criterion: str  # "evidence", "bic", "aic" or "icl"
    method: str  # how the evidence is estimated
    counts_regimes: bool  # whether the number of states is chosen by the rule of regimes


class Emitted(NamedTuple):
    """A fitted candidate's emission families, which settle the units of its likelihood."""

    families: tuple[Emission, ...]
    atoms: tuple[tuple[float, ...], ...]  # by column, the values that have a probability

    @classmethod
    def of(cls, hsmm: HSMM, y: np.ndarray) -> "Emitted":
        """Describe a model of the (rows, columns) `y`. Whole numbers need no atoms to compare."""
        families = hsmm.emissions.families
        pairs = zip(families, (np.nan_to_num(y) % 1).any(axis=0), strict=True)
        return cls(families, tuple(family.atoms if is_real else () for family, is_real in pairs))


def _emitted(estimator: Any) -> Emitted:
    model = estimator._model
    return Emitted.of(model.hsmm, model.training.values[:, model.design.roles.observed])


def _measured(
    candidate: Any, X: Any, metadata: dict[str, Any], measure: Measure
) -> tuple[Any, dict[str, Any]]:
    """Fit a candidate to all of `X`, and give it with its row of the results."""
    began = time.perf_counter()
    fitted = fit_with(clone(candidate), X, **metadata)
    return fitted, _row(fitted, measure, began)


def _row(fitted: Any, measure: Measure, began: float) -> dict[str, Any]:
    """Measure a fitted candidate by the evidence or by an information criterion."""
    model, (criterion, method, counts_regimes) = layers(fitted)[1], measure
    # An emission weight is part of the digest, so unlike weights are refused later.
    with caught(SelectionWarning):
        if criterion == "evidence":
            evidence = model.log_evidence(method)
            row = {"log_evidence": evidence.value, "standard_error": evidence.standard_error}
            row["converged"] = evidence.converged and model.converged_
            row["stopped_early"] = False
        else:
            row = {"log_likelihood": model.log_likelihood_, "n_parameters": model.n_parameters_}
            row |= {name: getattr(model, name)() for name in ("aic", "bic", criterion)}
            row["converged"] = model.converged_
    row["emitted"] = _emitted(model)
    if counts_regimes:
        rows = model._target("the regimes").rows
        row["regimes"] = regimes_of(model._model.point.first_pass(rows), rows)
    return row | {"seconds": time.perf_counter() - began, "digest": model.data_digest_}


def measure_fold(
    candidate: Any,
    X: Any,
    metadata: dict[str, Any],
    fold: tuple[np.ndarray, np.ndarray],
    scorer: Any,
) -> dict[str, Any]:
    """Fit a candidate to the training rows of one fold, and score it on the test rows."""
    began = time.perf_counter()
    train, test = fold
    of_fold = {name: _rows(value, train) for name, value in metadata.items()}
    fitted = fit_with(clone(candidate), _rows(X, train), **of_fold)
    groups = _rows(metadata["groups"], test)
    score = scorer(fitted, _rows(X, test), **routed_to_scorer(scorer, groups=groups))
    with caught(UserWarning):  # the scorer has given them all
        model, seen = unwrap_continuation(fitted, _rows(X, test), groups)
        if getattr(scorer, "original_scale", False):
            digest = repr(sorted(unit.name for unit in units_of(fitted)))
        else:
            digest = _digest(model, seen)
    row = {"score": score, "converged": model.converged_, "digest": digest}
    row["emitted"] = _emitted(model)
    return row | {"seconds": time.perf_counter() - began}


def _digest(model: Any, seen: Any) -> str:
    """Hash the values that were scored, to tell whether two scores are on one scale."""
    columns = pd.DataFrame(as_table(seen)).iloc[:, model.observed_columns_]
    return hashlib.sha256(pd.util.hash_pandas_object(columns, index=False).to_numpy()).hexdigest()


def pool_folds(folds: list[dict[str, Any]]) -> dict[str, Any]:
    """Pool one candidate's scores on the folds into its row of the results."""
    table = pd.DataFrame(folds)
    return {
        "cv_score": table["score"].mean(skipna=False),
        "standard_error": table["score"].sem(),
        "fold_scores": table["score"].to_numpy(),
        "converged": bool(table["converged"].all()),
        "seconds": table["seconds"].sum(),
        "emitted": folds[-1]["emitted"],
        "digest": "".join(table["digest"]),
    }


def read_scorer(scoring: Any, original_scale: bool) -> Any:
    """Make the scorer that `scoring` names, unless it is one already."""
    scorer = scoring
    if not callable(scoring):
        scorer = ForecastScorer(scoring or "log_score", original_scale=original_scale)
    if getattr(scorer, "metric", None) == "coverage":
        raise ValueError("Coverage cannot rank models, since the widest intervals would win.")
    return scorer


def make_folds(cv: Any, X: Any, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split the rows: by default into later stretches of one series, or held-out subjects."""
    index = getattr(X, "index", None)
    if groups is None and isinstance(index, pd.MultiIndex):
        groups = index.droplevel(-1).factorize()[0]
    n_subjects = 1 if groups is None else pd.Series(np.asarray(groups)).nunique()
    if cv is None or isinstance(cv, int | np.integer):
        cv = GroupKFold(cv or min(5, n_subjects)) if n_subjects > 1 else TimeSeriesSplit(cv or 5)
    return split(cv, X, None, groups)


def with_time(X: Any, groups: Any) -> Any:
    """Number the rows of a series without times, so that its folds keep their place in time."""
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

_LONG = 4000  # rows, from which sampling costs far more than setting a fit up twice
_HOPELESS = 20.0  # in log evidence behind the best: far beyond the error of Laplace's method


class Runner:
    """A runner of tasks that each concern one candidate, which keeps each one's `findings`."""

    def __init__(self, candidates: Sequence[Any], names: Sequence[str], n_jobs: int | None) -> None:
        self.candidates = candidates
        self.names = names
        self.n_jobs = n_jobs
        self.models = [last_step(candidate)[1] for candidate in candidates]
        self.findings: list[list[Finding]] = [[] for _ in candidates]

    def run(self, tasks: Sequence[tuple[int, Callable]], *, sampling: bool) -> list:
        """Run the tasks, each given as a candidate's number and a function of that candidate."""
        # The largest go first, so that no core waits long for the last.
        sizes = [self.models[number].n_states for number, _ in tasks]
        # A size that is no number is left for that candidate's fit to read.
        sizes = [size if isinstance(size, Integral) else 0 for size in sizes]
        order = sorted(range(len(tasks)), key=sizes.__getitem__, reverse=True)
        # Left to us, candidates share the cores, unless they sample: chains do that better.
        backend, configured = get_active_backend(prefer=None, require=None)
        n_jobs, n_threads = self.n_jobs, 1
        if n_jobs is None and configured is None and not sampling:
            n_threads = min(count_threads(model.n_jobs) for model in self.models)
            n_jobs = min(len(tasks), n_threads)
        one_by_one = getattr(backend, "supports_return_generator", False)
        run = Parallel(n_jobs, prefer="threads", return_as="generator" if one_by_one else "list")
        budget = ThreadBudget(len(tasks), n_threads)
        calls = [
            delayed(budget.run)(_with_findings, self.names[number], task, self.candidates[number])
            for number, task in (tasks[i] for i in order)
        ]
        results = [None] * len(tasks)
        wishes = {getattr(model, "verbose", "auto") for model in self.models}
        verbose = True if True in wishes else "auto" if "auto" in wishes else False
        with progress("Selecting", len(tasks), "fit", verbose) as advance:
            for (result, found), i in zip(run(calls), order, strict=True):
                results[i] = result
                self.findings[tasks[i][0]] += found
                advance()
        return results

    def measure(self, X: Any, metadata: dict, measure: Measure) -> list[Measured]:
        """Fit and measure every candidate. On a long series, hopeless ones are not sampled."""
        whole = partial(_measured, X=X, metadata=metadata, measure=measure)
        numbers = range(len(self.candidates))
        bayesian = measure.criterion == "evidence"
        if not (bayesian and len(X) >= _LONG and len(numbers) > 1):
            return self.run([(i, whole) for i in numbers], sampling=bayesian)
        screen = partial(_screened, X=X, metadata=metadata, measure=measure)
        screened = self.run([(i, screen) for i in numbers], sampling=False)
        measured: list[Measured] = [(None, row) for _, row in screened]
        while chosen := contenders([row for _, row in measured]):
            sampled = self.run([(i, screened[i][0]) for i in chosen], sampling=True)
            for i, (fitted, row) in zip(chosen, sampled, strict=True):
                rough = measured[i][1]
                measured[i] = fitted, rough | row | {"seconds": row["seconds"] + rough["seconds"]}
        return measured

    def report(self, ranking: Sequence[int]) -> None:
        """Warn once of each topic, in the words of the best candidate that it concerns."""
        topics: dict[str, dict[int, Finding]] = {}
        for number in ranking:
            for finding in self.findings[number]:
                topics.setdefault(finding.topic, {}).setdefault(number, finding)
        for by_candidate in topics.values():
            first, *others = by_candidate
            message = f"{by_candidate[first]} This concerns the candidate {self.names[first]}"
            if others and len(by_candidate) == len(self.names):
                message += ", and likewise all the others"
            elif others:
                message += f", and likewise {'; '.join(self.names[i] for i in others)}"
            warn(f"{message}.", by_candidate[first].category)


def contenders(rows: Sequence[dict[str, Any]]) -> list[int]:
    """Find the stopped candidates that could still win, as one without a value could."""
    values = np.array([row["log_evidence"] for row in rows], float)
    is_known, is_eligible = np.isfinite(values), eligible(rows, values)
    best = values.max(where=is_known & is_eligible, initial=-np.inf)
    hopeless = ~is_eligible | (is_known & (values < best - _HOPELESS))
    return [i for i, row in enumerate(rows) if row["stopped_early"] and not hopeless[i]]


def eligible(rows: Sequence[dict[str, Any]], scores: np.ndarray) -> np.ndarray:
    """Find the candidates that have as many states as there are regimes, if those were counted.

    Each number of states is represented by its candidate with the highest of the `scores`.
    """
    if "regimes" not in rows[0]:
        return np.ones(len(rows), bool)
    rising = np.argsort(np.nan_to_num(scores, nan=-np.inf))
    best = {rows[i]["regimes"].n_states: rows[i]["regimes"] for i in rising}
    count = count_regimes(best[n_states] for n_states in sorted(best))
    return np.array([row["regimes"].n_states == count for row in rows])


def _with_findings(name: str, task: Callable, candidate: Any) -> tuple[Any, list[Finding]]:
    """Run one task and collect its findings. Only a warning of a long wait is given at once."""
    with (
        caught(SkhsmmWarning, ConvergenceWarning, but=(SlowFitWarning,)) as found,
        concerning(f"the candidate {name}"),
    ):
        return task(candidate), found


def _screened(
    candidate: Any, X: Any, metadata: dict[str, Any], measure: Measure
) -> tuple[Callable[[Any], Measured], dict[str, Any]]:
    """Fit a candidate only as far as its maxima.

    The results are a task that would finish the fit, and a row with a rough evidence.
    """
    began = time.perf_counter()
    unfinished = clone(candidate)
    hsmm, seen, its_metadata = fit_transformers(unfinished, X, **metadata)
    searched = hsmm._search(seen, **its_metadata)
    row = {
        "log_evidence": searched.found.rough_log_evidence(),
        "standard_error": np.nan,
        "converged": False,
        "stopped_early": True,
        "seconds": time.perf_counter() - began,
        "emitted": Emitted.of(searched.draws.hsmm, searched.problem.training.in_time),
        "digest": searched.problem.digest,
    }
    if measure.counts_regimes:
        row["regimes"] = regimes_of(searched.sweep, searched.rows)
    return partial(_finished, unfinished, searched, measure), row


def _finished(unfinished: Any, searched: Searched, measure: Measure, candidate: Any) -> Measured:
    """Sample the posterior of a candidate that `_screened` has left unfinished."""
    began = time.perf_counter()
    last_step(unfinished)[1]._finish(searched)
    return unfinished, _row(unfinished, measure._replace(counts_regimes=False), began)
