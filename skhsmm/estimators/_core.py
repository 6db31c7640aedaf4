"""The state of a fitted estimator, and the way from ``X`` to the rows that it models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._clock import Clock, name_rows
from .._model import Model, Params
from .._rows import Rows
from .._sequences import Frame, Grid, read_frame, read_values
from .._storage import Storable
from .._warn import warn
from ..exceptions import DataWarning
from ..families import Dwell, Emission
from ..inference._decode import Draws
from ..likelihood._native import resolve_backend

PREDICTION_DRAWS = 128
"""Predictions average over this many draws, spread evenly through the chains."""


@dataclass(frozen=True)
class Roles:
    """What each column of X is for, by position."""

    names: list[str]
    observed: list[int]
    emission: list[int]
    hazard: list[int]
    transition: list[int]
    typical: np.ndarray  # the training mean, for absent rows; NaN if each subject has one value
    origins: np.ndarray  # the value of each column at which its effect is 0

    @property
    def covariates(self) -> list[int]:
        return sorted({*self.emission, *self.hazard, *self.transition})

    def named(self, columns: list[int]) -> list[str]:
        return [self.names[c] for c in columns]


@dataclass(frozen=True)
class Fit:
    """All that a fitted estimator knows beyond its public attributes. Saved files hold this."""

    dwells: tuple[Dwell, ...]
    emissions: tuple[Emission, ...]
    initial: str
    roles: Roles
    training: Frame | None
    known_states: np.ndarray | None  # (training rows, K) bool, true where a state is ruled out
    seed: int
    point: Params
    mode: Params
    draws: Params | None = None  # (chain, draw, ...)


class Core(Storable, DensityMixin, BaseEstimator):
    """What every group of methods builds on."""

    backend: str
    random_state: Any
    thresholds_: np.ndarray
    _fit: Fit

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _model(self) -> Model:
        fit = self._fit
        return Model(fit.dwells, fit.emissions, fit.initial, resolve_backend(self.backend))

    def _point(self) -> Draws:
        point = {name: value[None] for name, value in self._fit.point.items()}
        return Draws(self._model, point, self.thresholds_)

    def _draws(self, count: int = PREDICTION_DRAWS) -> Draws:
        if self._fit.draws is None:
            return self._point()
        flat = {name: np.concatenate(chains) for name, chains in self._fit.draws.items()}
        total = len(flat["destinations"])
        chosen = np.linspace(0, total - 1, min(count, total)).astype(int)
        return Draws(self._model, {name: v[chosen] for name, v in flat.items()}, self.thresholds_)

    def _training(self, purpose: str) -> Frame:
        check_is_fitted(self)
        if self._fit.training is None:
            raise ValueError(f"This model was built from parameters, so {purpose} needs X.")
        return self._fit.training

    def _frame(
        self, X: Any, groups: Any, *, continues: bool = False, clock: Clock | None = None
    ) -> Frame:
        """Validate new data. If it `continues` other rows, the caller places it in time."""
        check_is_fitted(self)
        training, n_columns = self._fit.training, len(self._fit.roles.names)
        values = read_values(self if training else None, X, reset=False)
        if values.shape[1] != n_columns:
            raise ValueError(f"X has {values.shape[1]} columns, but the model has {n_columns}.")
        frame = read_frame(X, values, groups, clock or (training.clock if training else None))
        if training and len(training.labels) > 1 and frame.labels == [None] and not continues:
            warn(
                f"The model was fitted to {len(training.labels)} sequences, but X has no groups or "
                "(subject, time) index, so it is taken as one. Under cross-validation, groups "
                "reach score only with metadata routing on; a MultiIndex always does.",
                DataWarning,
            )
        if training and frame.timed and not training.timed and len(training.labels) > 1:
            # Row numbers were no clock in training, so they are none for one held-out subject.
            numbered = frame.clock.kind == "integer" and len(frame.labels) == 1
            frame = (
                replace(frame, ticks=frame.ticks - frame.ticks[0], timed=False)
                if numbered
                else frame
            )
        if not continues or frame.timed:
            self._check_phase(frame)
        return frame

    def _prepare(self, X: Any, groups: Any) -> tuple[Rows, Grid]:
        return self._rows(self._frame(X, groups))

    def _rows(self, frame: Frame, ruled_out: np.ndarray | None = None) -> tuple[Rows, Grid]:
        return self._lay_out(frame, self._fit.roles, self._fit.emissions, ruled_out)

    def _lay_out(
        self, frame: Frame, roles: Roles, emissions: tuple[Emission, ...], ruled_out: Any
    ) -> tuple[Rows, Grid]:
        _check_values(frame.values, roles, emissions)
        grid = frame.grid()
        values = grid.spread(frame.values, np.nan)

        def covariates(columns: list[int]) -> np.ndarray:
            given, typical = values[:, columns], roles.typical[columns]
            if (np.isnan(given) & np.isnan(typical)).any():
                own = pd.DataFrame(given).groupby(grid.subjects).transform("first").to_numpy()
                typical = np.where(np.isnan(typical), own, typical)
            return np.nan_to_num(np.where(np.isnan(given), typical, given) - roles.origins[columns])

        return Rows(
            values[:, roles.observed],
            np.hstack([covariates(roles.emission), self._waves(frame.clock.steps(grid.ticks))]),
            covariates(roles.hazard),
            covariates(roles.transition),
            np.zeros((len(values), 0), bool)
            if ruled_out is None
            else grid.spread(ruled_out, False),
            grid.starts,
        ), grid

    # The harmonic estimator overrides these three.

    def _waves(self, steps: np.ndarray) -> np.ndarray:
        """Emission covariates that come from time itself."""
        return np.zeros((len(steps), 0))

    def _wave_names(self) -> list[str]:
        return []

    def _check_phase(self, frame: Frame) -> None:
        """Without waves, the phase does not matter."""


def _check_values(values: np.ndarray, roles: Roles, emissions: tuple[Emission, ...]) -> None:
    missing = np.isnan(values)
    for column, family in zip(roles.observed, emissions, strict=True):
        words, allowed = family.allowed(values[:, column])
        if (outside := ~(allowed | missing[:, column])).any():
            zeros = family.support == "positive" and not values[outside, column].any()
            cure = "Use emission='zero_inflated_gamma'." if zeros else "Choose another emission."
            raise ValueError(
                f"{type(family).__name__} takes {words}, but column {roles.names[column]!r} has "
                f"{values[outside, column][0]:g}, outside that support, at {name_rows(outside)}. "
                + cure
            )
    for column in roles.covariates:
        switching = column in (*roles.hazard, *roles.transition)
        needed = True if switching else ~missing[:, roles.observed].all(axis=1)
        if (lacking := missing[:, column] & needed).any():
            raise ValueError(
                f"The covariate {roles.names[column]!r} is NaN at {name_rows(lacking)}. Only "
                "observed columns may be missing: fill it in, or drop those rows."
            )
