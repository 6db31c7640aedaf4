"""What the estimators share: their arguments, and ``fit``."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from .._fitting._estimation import Bayes, MaximumLikelihood
from .._fitting._target import Target
from .._prediction._model import FittedModel
from .._runtime._progress import progress
from .._runtime._threads import count_threads
from .._warn import report, warn
from ..exceptions import SelectionWarning
from . import _types
from ._decoding import Decoding
from ._effects import Effects
from ._fit import fit_model, search_only, summarise
from ._forecasting import Forecasting
from ._sampling import Sampling
from ._searched import Searched
from ._settings import Harmonics, Settings, read_settings


class BaseHSMM(Decoding, Effects, Forecasting, Sampling):
    """All of an estimator except the way in which it finds its parameters."""

    __metadata_request__fit: ClassVar = {"groups": True, "known_states": True}

    n_states: int | str
    dwell: _types.DwellLike
    min_dwell: _types.MinDwell
    emission: _types.EmissionLike
    thresholds: _types.Thresholds
    initial: _types.NameOrArray
    allowed_transitions: _types.NameOrArray | None
    fixed: _types.Values
    tied: _types.Names
    order_by: str | None
    observed: _types.Columns
    terms: _types.Terms
    covariates: _types.Columns
    hazard_covariates: _types.Columns
    transition_covariates: _types.Columns
    random_effects: _types.Names
    subject_covariates: _types.Columns
    lags: _types.Lags
    emission_weight: float | str
    start_params: _types.Values
    warm_start: bool
    n_init: int
    n_jobs: int | None

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, known_states: Any = None) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features), or a list of them
            One row per time step; NaN and absent rows are missing. Time is the index, of dates or
            rising integers, or a polars frame's column of dates. A list, or a (subject, time)
            MultiIndex, holds several sequences.
        y : None
            Ignored. With labelled rows, use `known_states` or `HSMMClassifier`.
        groups : array of shape (n_rows,), optional
            The sequence that each row belongs to.
        known_states : array of shape (n_rows,) or (n_rows, n_states), optional
            Each row's state, as a number or a name, with -1, None or NaN where it is unknown; or
            true for the states that a row may be in. They constrain the fit, and not predictions.

        Returns
        -------
        self
            The fitted estimator.
        """
        with progress("Fitting", unit="pass", verbose=getattr(self, "verbose", "auto")):
            model, findings = fit_model(self._settings(), X, y, groups, known_states)
        report(findings)
        self._adopt(model)
        return self

    def fit_predict(
        self, X: Any, y: Any = None, *, groups: Any = None, known_states: Any = None
    ) -> np.ndarray:
        """Fit the model, and give the most probable path of states through the same rows.

        Parameters
        ----------
        X, y, groups, known_states : as in `fit`

        Returns
        -------
        ndarray of shape (n_rows,)
            As from `predict`.
        """
        return self.fit(X, y, groups=groups, known_states=known_states).predict(X, groups=groups)

    def _search(self, X: Any, *, groups: Any = None, known_states: Any = None) -> Searched:
        """Do the first half of `fit`, after which a selector may drop the estimator."""
        return search_only(self._settings(), X, groups, known_states)

    def _finish(self, searched: Searched) -> None:
        """Do the second half of `fit`."""
        model, findings = summarise(searched)
        report(findings)
        self._adopt(model)

    def _adopt(self, model: FittedModel) -> None:
        """Adopt a model, whose thresholds may grow at new rows unless the user has set them."""
        if model.thresholds_can_grow is None:
            can_grow = isinstance(self.thresholds, str) and self.thresholds != "prior"
            model = replace(model, thresholds_can_grow=can_grow)
        super()._adopt(model)

    def _settings(self) -> Settings:
        return read_settings(self, self._estimation(), self._harmonics())

    def _harmonics(self) -> Harmonics | None:
        return None

    @abstractmethod
    def _estimation(self) -> MaximumLikelihood | Bayes:
        """Check the arguments that say how this estimator finds its parameters."""

    def _target(self, purpose: str) -> Target:
        return self._model.target(purpose, count_threads(self.n_jobs))

    def _warn_if_weighted(self, what: str) -> None:
        if (weight := self._model.design.emission_weight) != 1:
            warn(
                f"With emission_weight={weight:.3g} the fit is no likelihood, so its {what} can be "
                "compared only with that of fits with the same weight.",
                SelectionWarning,
            )
