"""Which state the series is in, and how well the model explains it."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import DensityMixin

from .._data._seeds import RandomState, generator
from .._data._tables import check_y
from .._limits import check_count
from .._prediction import _decoding
from ._core import Core


class Decoding(DensityMixin, Core):
    """Methods that take a series. Outputs line up with the rows of ``X``.

    ``X`` and ``groups`` are as in ``fit``, and each sequence begins with the start distribution.
    """

    __metadata_request__predict: ClassVar = {"groups": True, "known_states": True}
    __metadata_request__predict_proba: ClassVar = {"groups": True, "known_states": True}
    # With routing on, Pipeline.score always passes sample_weight, and fails unless it is known.
    __metadata_request__score: ClassVar = {"groups": True, "sample_weight": None}

    def predict(self, X: Any, *, groups: Any = None, known_states: Any = None) -> np.ndarray:
        """The most probable path of states through a series.

        This is the Viterbi path at the point estimate, ``params_``. It is the best path as a
        whole, so it may differ from each row's likeliest state under `predict_proba`.

        Parameters
        ----------
        X, groups : as in `fit`
        known_states : array-like of shape (n_rows,) or (n_rows, n_states), optional
            States that the answer must agree with: a number or a name for each row, with None, NaN
            or -1 where it is unknown, or a mask of the states that each row may be in. They leave
            the parameters as they are. Labels that no path can follow are an error.

        Returns
        -------
        ndarray of shape (n_rows,)
            Each row's state: its number or, if the model has ``state_names_``, its name.
        """
        model = self._model
        frame = model.read(X, groups)
        ruled_out = _decoding.read_known_states(model, known_states, X, frame)
        return model.named(_decoding.best_path(model, frame, ruled_out))

    def predict_proba(self, X: Any, *, groups: Any = None, known_states: Any = None) -> np.ndarray:
        """The probability of each state at each row, given the whole sequence.

        Parameters
        ----------
        X, groups : as in `fit`
        known_states : array-like, optional
            States that are known at some rows, as in `predict`.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            Rows sum to 1. A Bayesian estimator averages over its draws.
        """
        model = self._model
        frame = model.read(X, groups)
        ruled_out = _decoding.read_known_states(model, known_states, X, frame)
        return _decoding.smoothed(model, frame, ruled_out)

    def filter_proba(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """The probability of each state at each row, given only that row and earlier ones.

        Parameters
        ----------
        X, groups : as in `fit`

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            Rows sum to 1. A Bayesian estimator averages over its draws.
        """
        model = self._model
        return _decoding.filtered(model, model.read(X, groups))

    def sample_states(
        self,
        X: Any = None,
        *,
        n_paths: int = 100,
        groups: Any = None,
        known_states: Any = None,
        random_state: RandomState = None,
    ) -> np.ndarray:
        """Draw whole paths of states that could lie behind a series.

        Anything counted along them, such as the time of a switch, gets its own posterior. A
        Bayesian estimator spreads the paths over its draws of the parameters.

        Parameters
        ----------
        X, groups : optional
            The series, as in `fit`; by default the training data.
        n_paths : int, default=100
            How many paths to draw.
        known_states : array-like, optional
            States that are known at some rows, as in `predict`.
        random_state : int, RandomState or Generator, optional
            Seeds the draws; by default the estimator's ``random_state``.

        Returns
        -------
        ndarray of shape (n_paths, n_rows)
            States, as in `predict`.
        """
        model, n_paths = self._model, check_count("n_paths", n_paths)
        frame = model.read_or_recall(X, groups, "a path")
        ruled_out = _decoding.read_known_states(model, known_states, X, frame)
        rng = self._generator(random_state)
        return model.named(_decoding.drawn_paths(model, frame, n_paths, rng, ruled_out))

    def score_samples(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """The log predictive density of each row, given the rows before it.

        Parameters
        ----------
        X, groups : as in `fit`

        Returns
        -------
        ndarray of shape (n_rows,)
            0 where a row is missing. A Bayesian estimator averages the density over its draws.
        """
        model = self._model
        densities = _decoding.log_densities(model, model.read(X, groups))
        return np.where(np.isnan(densities), 0.0, densities)

    def score(self, X: Any, y: Any = None, *, groups: Any = None) -> float:
        """How well the model explains a series: the mean of `score_samples` over observed rows.

        Each sequence is taken to begin afresh. To score `X` as the continuation of the training
        data, use `forecast_score`.

        Parameters
        ----------
        X, y, groups : as in `fit`

        Returns
        -------
        float
            Higher is better.
        """
        model = self._model
        frame = model.read(X, groups)
        check_y(y, X, len(frame.values))
        return _decoding.mean_log_density(model, frame)

    def score_sequences(self, X: Any, *, groups: Any = None) -> pd.Series:
        """The sum of `score_samples` over each sequence.

        With one model per class, the highest of these classifies a sequence.

        Parameters
        ----------
        X, groups : as in `fit`

        Returns
        -------
        Series of shape (n_sequences,)
            Named ``log_density``, and indexed by each sequence's label or its place in a list.
        """
        model = self._model
        frame = model.read(X, groups, warn_if_single=False)
        totals = pd.Series(_decoding.log_densities(model, frame)).groupby(frame.subjects).sum()
        return totals.set_axis(frame.subject_index()).rename("log_density")

    def log_likelihood(self, X: Any, *, groups: Any = None) -> float:
        """The log-likelihood of a series at the point estimate.

        Parameters
        ----------
        X, groups : as in `fit`

        Returns
        -------
        float
            The total over all rows and sequences.
        """
        model = self._model
        return _decoding.log_likelihood(model, model.read(X, groups))

    def pseudo_residuals(
        self, X: Any, *, groups: Any = None, random_state: RandomState = None
    ) -> np.ndarray:
        """Residuals that are standard normal if the model is right.

        Each is the normal quantile of a value's place in its predictive law, given all other rows
        or, with lags, the earlier rows alone.

        Parameters
        ----------
        X, groups : as in `fit`
        random_state : int, RandomState or Generator, optional
            Randomises the residuals of discrete values; by default the seed of the fit.

        Returns
        -------
        ndarray of shape (n_rows, observed columns)
            NaN where a value is missing.

        References
        ----------
        Zucchini, MacDonald and Langrock (2016). Hidden Markov Models for Time Series: An
        Introduction Using R, 2nd edition. CRC Press.
        """
        model = self._model
        rng = generator(model.seed if random_state is None else random_state)
        return _decoding.residuals(model, model.read(X, groups), rng)

    def segments(self, X: Any, *, groups: Any = None, known_states: Any = None) -> pd.DataFrame:
        """The path of `predict` as a table of visits, each an unbroken stretch in one state.

        Parameters
        ----------
        X, groups : as in `fit`
        known_states : array-like, optional
            States that are known at some rows, as in `predict`.

        Returns
        -------
        DataFrame
            One row per visit: ``subject`` if there are subjects, ``state``, the times of its first
            and last step as ``start`` and ``end``, its ``length`` in steps, its ``duration`` if
            time is dated, the share of its steps that is ``missing``, and ``censored`` if it
            touches either end of its sequence.
        """
        model = self._model
        frame = model.read(X, groups)
        ruled_out = _decoding.read_known_states(model, known_states, X, frame)
        return _decoding.segments(model, frame, ruled_out)
