"""Fitting one candidate and measuring it. These run in joblib's workers."""

import hashlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import (
    GroupKFold,
    TimeSeriesSplit,
)

from .._data._tables import as_table, has_no_time
from .._warn import caught, concerning
from ..estimators._pipelines import fit_with, layers, routed_to_scorer, unwrap_continuation
from ..estimators._splitters import split
from ..exceptions import SelectionWarning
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
