"""Which columns of X are observed, which are covariates, and which are left out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..terms import Factor, Term
from ..terms._covariates import origin_of
from ..terms._steps import Column, position_of


@dataclass(frozen=True)
class Uses:
    """The positions of the observed columns and of the covariates. Any other is left out."""

    observed: list[int]
    covariates: list[int]  # those of subjects too
    of_subjects: list[int]  # the covariates that shift a subject's own parameters

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        observed: Sequence[Column] | None,
        terms: Iterable[tuple[str, Term]],
        subject_covariates: Sequence[Column],
    ) -> "Uses":
        """Work out the uses from the arguments. Each term comes with its argument's name."""
        of_subjects = positions("subject_covariates", subject_covariates, names)
        read_now = set(of_subjects)
        read_before: set[int] = set()
        for argument, term in terms:
            (read_before if term.depth else read_now).update(
                positions(argument, term.inputs, names)
            )
        if observed is None:
            modelled = [column for column in range(len(names)) if column not in read_now]
        else:
            modelled = positions("observed", observed, names)
        if not modelled:
            raise ValueError("Every column of X is a covariate, which leaves none to be observed.")
        if both := read_now.intersection(modelled):
            raise ValueError(
                f"The column {names[min(both)]!r} is both observed and a covariate. For the effect "
                "of its past, use skhsmm.terms.Lag."
            )
        return cls(modelled, sorted((read_now | read_before) - {*modelled}), of_subjects)

    def left_out(self, n_columns: int) -> list[int]:
        return sorted({*range(n_columns)} - {*self.observed, *self.covariates})


@dataclass(frozen=True)
class Roles(Uses):
    """The uses of the columns, with each covariate's typical value and origin in training."""

    typical: np.ndarray  # what absent rows are given; NaN if each subject has one value
    origins: np.ndarray  # the value of each covariate at which it has no linear effect

    @classmethod
    def all_observed(cls, n_columns: int) -> "Roles":
        return cls(list(range(n_columns)), [], [], np.zeros(n_columns), np.zeros(n_columns))

    @classmethod
    def learn(
        cls, uses: Uses, values: np.ndarray, subjects: np.ndarray, factors: Iterable[int]
    ) -> "Roles":
        typical, origins = typical_values(values, factors), np.zeros(values.shape[1])
        for position in uses.covariates:
            column = values[:, position]
            origins[position] = origin_of(column[~np.isnan(column)])
            if not varies_within(column, subjects).any():
                typical[position] = np.nan
        return cls(uses.observed, uses.covariates, uses.of_subjects, typical, origins)


def typical_values(values: np.ndarray, factors: Iterable[int]) -> np.ndarray:
    """Compute each column's mean or, for the columns in `factors`, its commonest level."""
    n_seen = np.count_nonzero(~np.isnan(values), axis=0)
    typical = np.nansum(values, axis=0) / np.maximum(n_seen, 1)
    for position in factors:
        typical[position] = pd.Series(values[:, position]).mode().min()
    return typical


def factors_among(terms: Iterable[Term], names: Sequence[str]) -> list[int]:
    """Find the positions of the columns that are read by a `Factor`."""
    return positions("terms", [term.column for term in terms if isinstance(term, Factor)], names)


def varies_within(column: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Say for each subject whether the column takes more than one value among its rows."""
    by_subject = pd.Series(column).groupby(subjects)
    return (by_subject.max() > by_subject.min()).to_numpy()


def positions(argument: str, columns: Iterable[Column], names: Sequence[str]) -> list[int]:
    """Find the positions of the columns that an argument names or numbers, without repeats."""
    return list(dict.fromkeys(position_of(argument, column, names) for column in columns))


def without_columns(table: Any, left_out: Sequence[int]) -> Any:
    """Blank these columns with NaN, so that they may hold anything and are never stored."""
    if not left_out or np.ndim(table) != 2 or max(left_out) >= np.shape(table)[1]:
        return table
    if not isinstance(table, pd.DataFrame):
        return np.where(np.isin(np.arange(np.shape(table)[1]), left_out), np.nan, table)
    blanked = table.copy(deep=False)
    for position in left_out:
        blanked.isetitem(position, np.full(len(table), np.nan))
    return blanked
