"""The classifier inside an `HSMMClassifier`: its rows, its probabilities and its folds."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.model_selection import GroupKFold
from sklearn.utils import _safe_indexing, indexable

from .._data._tables import as_table, is_list_of_sequences, without_time
from .._limits import check_count
from .._warn import warn
from ..estimators._pipelines import split
from ..exceptions import DataWarning
from ._chain import UNKNOWN

Folds = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Features:
    """`X` as the wrapped classifier gets it, which may hold anything that that takes."""

    X: Any
    index: pd.Index | None  # of the times and subjects
    present: np.ndarray  # false for the rows that are all NaN, which are missing steps

    @classmethod
    def of(cls, X: Any) -> "Features":
        table = as_table(X)
        if not isinstance(table, pd.DataFrame):
            table = table.tocsr() if issparse(table) else np.asarray(table)
            given = X if isinstance(X, list) else table
            return cls(given, None, ~_is_missing(table))
        has_lost_columns = len(getattr(X, "columns", ())) > table.shape[1]  # to its index
        given = table if is_list_of_sequences(X) or has_lost_columns else X
        return cls(given, table.index, ~_is_missing(table))

    def __len__(self) -> int:
        return len(self.present)

    def rows(self, which: np.ndarray) -> Any:
        """The rows that the mask `which` picks."""
        return self.X if which.all() else _safe_indexing(self.X, np.flatnonzero(which))

    def in_time(self, values: np.ndarray) -> pd.DataFrame:
        """A row of values for each of these, with its time and subject."""
        table = pd.DataFrame(values, self.index, copy=False)
        return without_time(table) if self.index is None else table


def _is_missing(table: Any) -> np.ndarray:
    if not table.ndim or not table.shape[0]:
        raise ValueError(f"X must have at least one row, got shape {table.shape}.")
    if issparse(table) or not table.size:
        return np.zeros(table.shape[0], bool)
    return np.all(np.reshape(np.asarray(pd.isna(table)), (len(table), -1)), axis=1)


def probabilities(fitted: Any, X: Features, which: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Of each class at these rows, with 0 for one that was not learnt. Other rows are NaN."""
    result, which = np.full((len(X), len(classes)), np.nan), which & X.present
    if not which.any():
        return result
    found = np.asarray(fitted.predict_proba(X.rows(which)), float)
    if not np.isfinite(found).all():
        raise ValueError(f"The predict_proba of {type(fitted).__name__} gave NaN or infinity.")
    spread = np.zeros((len(found), len(classes)))
    spread[:, pd.Index(classes).get_indexer(fitted.classes_)] = found
    result[which] = spread
    return result


@dataclass(frozen=True)
class Training:
    """What copies of the wrapped classifier are fitted to."""

    estimator: Any
    X: Features
    classes: np.ndarray
    codes: np.ndarray  # each row's place among the classes, or UNKNOWN
    params: dict[str, Any]  # for its fit

    @property
    def usable(self) -> np.ndarray:
        return self.X.present & (self.codes != UNKNOWN)

    def fitted(self, which: np.ndarray) -> Any:
        which = which & self.usable
        params = {name: _of_rows(value, which) for name, value in self.params.items()}
        y = self.classes[self.codes[which]]
        return clone(self.estimator).fit(self.X.rows(which), y, **params)

    def out_of_fold(self, folds: Folds) -> np.ndarray:
        """Each row's probabilities from a fit that saw its class but not its fold; else NaN."""
        result, errors = np.full((len(self.X), len(self.classes)), np.nan), []
        for train, test in folds:
            learnt = self._classes_in(train)
            if len(learnt) < 2:
                continue
            try:
                fitted = self.fitted(self._mask(train))
                found = probabilities(fitted, self.X, self._mask(test), self.classes)
            except ValueError as error:  # such as a category that only the held-out rows have
                errors.append(error)
                continue
            fair = test[np.isin(self.codes[test], [*learnt, UNKNOWN])]
            result[fair] = found[fair]
        if errors:
            warn(
                f"The estimator failed on {len(errors)} of {len(folds)} folds, which are left out "
                f"of the choice of emission_weight and prior_correction: {errors[0]}",
                DataWarning,
            )
        return result

    def folds(self, cv: Any, subjects: np.ndarray) -> Folds:
        """For a number: whole sequences or, where those do not share their classes, blocks."""
        if not isinstance(cv, Integral | None):
            rows = np.arange(len(self.X))
            pairs = split(cv, self.X.X, self.codes, subjects)
            return [(rows[train], rows[test]) for train, test in pairs]
        count = check_count("cv", 5 if cv is None else cv, low=2)
        labelled = np.unique(subjects[self.usable])
        if len(labelled) > 1:
            rows = np.flatnonzero(np.isin(subjects, labelled))
            pairs = GroupKFold(min(count, len(labelled))).split(rows, groups=subjects[rows])
            folds = [(rows[train], rows[test]) for train, test in pairs]
            n_fair = sum(np.isin(self.codes[b], self._classes_in(a)).sum() for a, b in folds)
            if n_fair > self.usable.sum() / 2:
                return folds
        by_subject = pd.Series(self.usable).groupby(subjects)
        earlier = by_subject.cumsum() - self.usable
        blocks = np.minimum(count * earlier // by_subject.transform("sum").clip(lower=1), count - 1)
        return [(np.flatnonzero(blocks != b), np.flatnonzero(blocks == b)) for b in set(blocks)]

    def _classes_in(self, rows: np.ndarray) -> np.ndarray:
        return np.unique(self.codes[rows][self.usable[rows]])

    def _mask(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(rows, minlength=len(self.X)) > 0


def _of_rows(value: Any, which: np.ndarray) -> Any:
    """A parameter of ``fit`` for some of the rows, if it has an entry for each."""
    if isinstance(value, str | dict) or np.shape(value)[:1] != which.shape:
        return value
    return _safe_indexing(indexable(value)[0], np.flatnonzero(which))
