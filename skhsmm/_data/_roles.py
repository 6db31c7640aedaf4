"""What each column of X is for."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

PARTS = ("emission", "hazard", "transition")
"""The parts of a model that can have covariates."""

SUBJECT = "subject"
"""Stands beside them for the covariates that shift a subject's own parameters."""


@dataclass(frozen=True)
class Roles:
    """Columns by position."""

    observed: list[int]
    acting_on: dict[str, list[int]]  # the covariates of each of the `PARTS`, and any of a `SUBJECT`
    typical: np.ndarray  # the training mean, for absent rows; NaN if each subject has one value
    origins: np.ndarray  # the value of each column at which its effect, or its lags', is 0

    @classmethod
    def all_observed(cls, n_columns: int) -> "Roles":
        none = np.zeros(n_columns)
        return cls(list(range(n_columns)), {part: [] for part in PARTS}, none, none)

    @classmethod
    def learn(
        cls, values: np.ndarray, subjects: np.ndarray, acting_on: dict[str, list[int]]
    ) -> "Roles":
        covariates = {column for own in acting_on.values() for column in own}
        observed = [column for column in range(values.shape[1]) if column not in covariates]
        if not observed:
            raise ValueError("Every column of X is a covariate, which leaves none to be observed.")
        n_seen = np.count_nonzero(~np.isnan(values), axis=0)
        typical = np.nansum(values, axis=0) / np.maximum(n_seen, 1)
        # Intercepts far outside the data would get their order and prior where nothing is seen.
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        origins = np.where(np.maximum(low, -high) > high - low, typical, 0.0)
        far = np.minimum(np.abs(low), np.abs(high)) > high - low
        origins[observed] = np.where(far, typical, 0.0)[observed]
        for column in covariates:
            if not varies_within(values[:, column], subjects).any():
                typical[column] = np.nan
        return cls(observed, acting_on, typical, origins)

    @property
    def of_subjects(self) -> list[int]:
        return self.acting_on.get(SUBJECT, [])

    @property
    def covariates(self) -> list[int]:
        return sorted({column for own in self.acting_on.values() for column in own})


def varies_within(column: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """For each subject, whether it has more than one value."""
    by_subject = pd.Series(column).groupby(subjects)
    return (by_subject.max() > by_subject.min()).to_numpy()


def positions(argument: str, given: Any, names: list[str]) -> list[int]:
    """Of the columns that an argument names or numbers."""

    def position(column: Any) -> int:
        if isinstance(column, str) and column in names:
            return names.index(column)
        whole = isinstance(column, Integral) and not isinstance(column, bool)
        if whole and -len(names) <= column < len(names):
            return int(column) % len(names)
        raise ValueError(
            f"{argument} holds {column!r}, which is no name or position among {names}."
        )

    listed: Any = [] if given is None else np.array(given, object).ravel()
    return list(dict.fromkeys(map(position, listed)))
