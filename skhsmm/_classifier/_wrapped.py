"""The classifier inside an `HSMMClassifier`: its rows, its probabilities and its folds."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GroupKFold
from sklearn.utils import _safe_indexing, get_tags, indexable

from .._data._tables import as_table, is_list_of_sequences, without_time
from .._limits import check_count
from .._warn import warn
from ..estimators._pipelines import split
from ..exceptions import DataWarning
from ._chain import UNKNOWN

Folds = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class WrappedInput:
    """The user's `X` as the wrapped classifier gets it. It may be text, sparse or a table."""

    X: Any
    index: pd.Index | None  # the times and subjects of the rows, if X has any
    present: np.ndarray  # false for the rows that are all NaN, which are missing steps

    @classmethod
    def of(cls, X: Any) -> "WrappedInput":
        table = as_table(X)
        if not isinstance(table, pd.DataFrame):
            table = table.tocsr() if issparse(table) else np.asarray(table)
            given = X if isinstance(X, list) else table
            return cls(given, None, ~_is_missing(table))
        # A polars frame's column of dates has become the index, and is no feature.
        has_lost_columns = len(getattr(X, "columns", ())) > table.shape[1]
        given = table if is_list_of_sequences(X) or has_lost_columns else X
        return cls(given, table.index, ~_is_missing(table))

    def __len__(self) -> int:
        return len(self.present)

    def rows(self, which: np.ndarray) -> Any:
        """Select the rows at which the mask `which` is true."""
        return self.X if which.all() else _safe_indexing(self.X, np.flatnonzero(which))

    def against(self, which: np.ndarray) -> "WrappedInput":
        """Keep the columns of a precomputed kernel that belong to the training rows `which`."""
        return replace(self, X=_safe_indexing(indexable(self.X)[0], np.flatnonzero(which), axis=1))

    def in_time(self, values: np.ndarray) -> pd.DataFrame:
        """Give `values`, which has a row for each row of `X`, the times and subjects of `X`."""
        table = pd.DataFrame(values, self.index, copy=False)
        return without_time(table) if self.index is None else table


def _is_missing(table: Any) -> np.ndarray:
    """Mark the rows in which every value is missing."""
    if not table.ndim or not table.shape[0]:
        raise ValueError(f"X must have at least one row, got shape {table.shape}.")
    if issparse(table) or not table.size:
        return np.zeros(table.shape[0], bool)
    return np.all(np.reshape(np.asarray(pd.isna(table)), (len(table), -1)), axis=1)


def probabilities(
    fitted: Any, X: WrappedInput, which: np.ndarray, classes: np.ndarray
) -> np.ndarray:
    """Predict the class probabilities of the rows in the mask `which`, and give NaN elsewhere.

    A class that the `fitted` classifier never saw gets the probability 0.
    """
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
class WrappedTraining:
    """The wrapped classifier with its training data, to which copies of it can be fitted."""

    estimator: Any
    X: WrappedInput
    classes: np.ndarray
    codes: np.ndarray  # each row's place among the classes, or UNKNOWN
    params: dict[str, Any]  # keyword arguments for the classifier's fit

    @property
    def usable(self) -> np.ndarray:
        """The mask of the rows that have both values and a label."""
        return self.X.present & (self.codes != UNKNOWN)

    @property
    def is_pairwise(self) -> bool:
        """Whether `X` is a precomputed kernel or distance, with a column for each training row."""
        is_frozen = isinstance(self.estimator, FrozenEstimator)
        return not is_frozen and get_tags(self.estimator).input_tags.pairwise

    def check_pairwise(self) -> None:
        """Refuse a precomputed matrix whose columns would not match the rows that are fitted."""
        if self.is_pairwise and np.shape(self.X.X) != (self.usable.sum(),) * 2:
            raise ValueError(
                f"{type(self.estimator).__name__} takes a precomputed matrix, so X must be square "
                f"and every row needs a label; got shape {np.shape(self.X.X)} with "
                f"{self.usable.sum()} labelled rows. Drop the other rows and their columns."
            )

    def fitted(self, which: np.ndarray) -> Any:
        """Fit a copy of the classifier to the usable rows in the mask `which`."""
        which = which & self.usable
        params = {name: _of_rows(value, which) for name, value in self.params.items()}
        y = self.classes[self.codes[which]]
        return clone(self.estimator).fit(self._input_for(which).rows(which), y, **params)

    def out_of_fold(self, folds: Folds) -> np.ndarray:
        """Predict each row's class probabilities from a fit to the other folds.

        A row stays NaN if no fold tests it, or if the other folds have no row of its class.
        """
        result, errors = np.full((len(self.X), len(self.classes)), np.nan), []
        for train, test in folds:
            learnt = self._classes_in(train)
            if len(learnt) < 2:
                continue
            try:
                fitted = self.fitted(self._mask(train))
                X = self._input_for(self._mask(train))
                found = probabilities(fitted, X, self._mask(test), self.classes)
            except ValueError as error:  # A category may occur only in the held-out rows.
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
        """List the training and test rows of each fold that the argument `cv` asks for.

        A number holds out whole sequences. It holds out blocks of time instead if there is only
        one sequence, or if most rows are of a class that the other folds would lack.
        """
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

    def _input_for(self, trained_on: np.ndarray) -> WrappedInput:
        """Give `X` the columns that a classifier expects after a fit to the rows `trained_on`."""
        return self.X.against(trained_on) if self.is_pairwise else self.X

    def _classes_in(self, rows: np.ndarray) -> np.ndarray:
        return np.unique(self.codes[rows][self.usable[rows]])

    def _mask(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(rows, minlength=len(self.X)) > 0


def _of_rows(value: Any, which: np.ndarray) -> Any:
    """Cut an argument of ``fit`` down to the rows in `which`, if it has an entry for each row."""
    if isinstance(value, str | dict) or np.shape(value)[:1] != which.shape:
        return value
    return _safe_indexing(indexable(value)[0], np.flatnonzero(which))
