"""The estimators' methods that forecast, and those that score forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data._seeds import RandomState
from .._prediction import _forecasts, _remaining, _scores
from .._prediction._scores import METRICS
from ._core import Core
from ._online import OnlineFilter, stream


class Forecasting(Core):
    """The methods that forecast. A Bayesian estimator averages their answers over its draws."""

    def stream(self, X: Any = None) -> OnlineFilter:
        """Start a filter for rows that arrive one by one.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features), optional
            The rows of one sequence so far. By default the filter has seen none, not even the
            training data.

        Returns
        -------
        OnlineFilter
            It holds a copy of this model.
        """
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
            The history, as in `fit`. Each of its sequences gets a forecast.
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
            symbols gets ``probability_<symbol>`` for each. With subjects, the index has those too.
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
        random_state: RandomState = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw whole paths of the future, for questions that span several steps.

        Parameters
        ----------
        horizon, X, groups, covariates
            As in `forecast`.
        n_paths : int, default=1000
            How many paths to draw.
        random_state : int, RandomState or Generator, optional
            Seeds the draws; by default the estimator's ``random_state``.

        Returns
        -------
        values : ndarray of shape (n_paths, n_rows, observed columns)
            The future observations, at the rows of `forecast`. They are floats, unless a column
            holds symbols: those come by name, in an array of objects.
        states : ndarray of shape (n_paths, n_rows)
            The states behind them.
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
        """How many more steps the current visit will last, whichever state it is in.

        Parameters
        ----------
        X, groups : optional
            The history, as in `fit`; by default the training data.
        horizon : int or duration, optional
            How far to look. By default the table runs until the probability of a later end is
            under 1e-4.
        covariates : DataFrame or array, optional
            As in `forecast`. Only a model with covariates on switching needs them.
        until : int, str or a list of those, optional
            One state or several, by number or name. Count instead the steps until any of them is
            reached, which are 0 if the sequence is in one now.

        Returns
        -------
        DataFrame
            Indexed by ``steps`` = 0, 1, ...: the ``probability`` of exactly that many, and
            ``survival``, of more than that. Where ``survival`` falls to 0, its sum is the mean.
            Where an absorbing state holds it up, its last value is the chance of never. With
            subjects, the index has those too.
        """
        return _remaining.remaining_time(self._model, horizon, X, groups, covariates, until)

    def remaining_times(
        self,
        X: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        groups: Any = None,
        until: Any = None,
    ) -> pd.DataFrame:
        """At every row, how many more steps its visit will last, from that row and earlier ones.

        Each row gets the law that `remaining_time` gives for the rows up to it. Covariates and
        lags are held at their values in that row, but clocks run on. With terms on the dwells, a
        Bayesian estimator averages over 32 of its draws.

        Parameters
        ----------
        X, groups : as in `fit`
        quantiles : sequence of float, default=(0.05, 0.5, 0.95)
            The probabilities at which to give the steps left.
        until : int, str or a list of those, optional
            One state or several, by number or name. Count instead the steps until any of them is
            reached, through however many visits. They are 0 at a row that is in such a state.

        Returns
        -------
        DataFrame
            One row per row of `X`: the ``mean`` of the steps left, which are 0 at a visit's last
            row; each quantile, named as in ``q0.05``; and ``age``, the expected steps of the visit
            so far, that row included. Where the wait may never end, the steps left are infinite.
        """
        model = self._model
        table = _remaining.remaining_times(model, model.read(X, groups), quantiles, until)
        return table.set_axis(X.index) if hasattr(X, "iloc") else table

    def forecast_score(self, X: Any, *, groups: Any = None, horizon: Any = None) -> float:
        """The mean log forecast density of `X`, as the continuation of the training data.

        Parameters
        ----------
        X, groups, horizon
            As in `evaluate_forecasts`.

        Returns
        -------
        float
            The mean over the observed rows. Higher is better.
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
            The rows to score, and the sequence that each belongs to, as in `fit`.
        horizon : int or duration, optional
            Forecast this many steps, then see them (without refitting), and repeat. By default all
            of `X` is forecast from the end of the training data.
        level : float, default=0.9
            Probability of the central interval for ``coverage``.
        metrics : list of str, default=("log_score", "crps", "coverage")
            Any of ``"log_score"``, the log density; ``"crps"``, the continuous ranked probability
            score, where lower is better; and ``"coverage"``, which is 1 inside the interval and 0
            outside. The last two are means over observed columns.

        Returns
        -------
        DataFrame
            One row per row of `X` and one column per metric; NaN where the row is missing.
        """
        return _scores.evaluate(self._model, X, groups, horizon, level, metrics)
