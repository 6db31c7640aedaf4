"""What comes next, and how good those forecasts are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._prediction import _forecasts, _scores
from .._prediction._scores import METRICS
from ._core import Core
from ._online import OnlineFilter, stream


class Forecasting(Core):
    """Forecasts. A Bayesian estimator integrates them over its draws."""

    def stream(self, X: Any = None) -> OnlineFilter:
        """A filter for rows that arrive one by one, which has seen `X` if that is given."""
        return stream(self, X)

    def forecast(
        self,
        horizon: Any,
        X: Any = None,
        *,
        groups: Any = None,
        covariates: Any = None,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Forecast the steps after `X`, or else after the training data.

        Parameters
        ----------
        horizon : int or duration
            How far to look, in steps or as in ``"12h"``.
        X, groups : optional
            The history, as in ``fit``. Each of its sequences gets a forecast.
        covariates : DataFrame or array of shape (horizon, n_covariates), optional
            Future values of the model's covariates, but for those of a clock. Subjects and dates in
            their index are matched. Without subjects, give one block for all, or one after another.
        level : float, default=0.9
            Probability of the central interval.

        Returns
        -------
        DataFrame
            Indexed by future time: ``mean``, ``lower`` and ``upper`` (each with ``_<column>`` if
            several are observed), and the probabilities ``state_0``, ``state_1``, ... A column of
            symbols gets ``probability_<symbol>`` for each.
        """
        return _forecasts.forecast(self._model, horizon, X, groups, covariates, level)

    def sample_forecast(
        self,
        horizon: Any,
        X: Any = None,
        *,
        n_paths: int = 1000,
        groups: Any = None,
        covariates: Any = None,
        random_state: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Joint paths of the future, for questions that span several steps.

        Arguments are as in `forecast`, and `random_state` defaults to the estimator's.

        Returns
        -------
        values : array of shape (n_paths, n_rows, observed columns)
        states : array of shape (n_paths, n_rows)
            The rows are those of `forecast`.
        """
        model, rng = self._model, self._generator(random_state)
        return _forecasts.sample_forecast(model, horizon, X, groups, covariates, n_paths, rng)

    def remaining_time(
        self,
        X: Any = None,
        *,
        horizon: Any = None,
        groups: Any = None,
        covariates: Any = None,
        until: Any = None,
    ) -> pd.DataFrame:
        """The law of how many more steps the current visit lasts, whichever state it is in.

        With `until`, a state's number or name, it is the law of the steps until that state is
        reached, which are 0 if the sequence is in it now. Other arguments are as in `forecast`.
        Without a `horizon`, the table runs until 1e-4 is left that could still end. Only a model
        with covariates on switching needs `covariates`.

        Returns
        -------
        DataFrame
            Indexed by ``steps`` = 0, 1, ...: the ``probability`` of exactly that many, and
            ``survival``, of more than that. Where ``survival`` falls to 0, its sum is the mean.
            Where an absorbing state holds it up, its last value is the chance of never.
        """
        return _forecasts.remaining_time(self._model, horizon, X, groups, covariates, until)

    def forecast_score(self, X: Any, *, groups: Any = None, horizon: Any = None) -> float:
        """The mean log forecast density of `X`, as the continuation of the training data.

        Higher is better. Arguments are those of `evaluate_forecasts`.
        """
        scores = self.evaluate_forecasts(X, groups=groups, horizon=horizon, metrics=["log_score"])
        return float(scores["log_score"].mean())

    def evaluate_forecasts(
        self,
        X: Any,
        *,
        groups: Any = None,
        horizon: Any = None,
        level: float = 0.9,
        metrics: Sequence[str] = METRICS,
    ) -> pd.DataFrame:
        """Score the forecast of each row of `X`, which continues the training data.

        The index says how long after the training data `X` begins; a bare array follows straight
        on. A subject that was not in the training data begins with the start distribution.

        Parameters
        ----------
        X, groups
            As in ``fit``.
        horizon : int or duration, optional
            Forecast this many steps, then see them (without refitting), and repeat. By default all
            of `X` is forecast from the end of the training data.
        level : float, default=0.9
            Probability of the central interval for ``coverage``.
        metrics : list of str
            Any of ``"log_score"``, the log density; ``"crps"``, where lower is better; and
            ``"coverage"``, 1 inside the interval. The last two are means over observed columns.

        Returns
        -------
        DataFrame
            A row for each of `X` and a column per metric; NaN where the row is missing.
        """
        return _scores.evaluate(self._model, X, groups, horizon, level, metrics)
