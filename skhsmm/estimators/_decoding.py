"""Which state the series is in, and how well the model explains it."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._data._seeds import generator
from .._data._tables import check_y
from .._limits import check_count
from .._prediction import _decoding
from ._core import Core


class Decoding(Core):
    """Methods that take a series. Outputs line up with the rows of ``X``.

    ``X`` and ``groups`` are as in ``fit``, and each sequence begins with the start distribution.
    """

    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__predict_proba: ClassVar = {"groups": True}
    # With routing on, Pipeline.score always passes sample_weight, and fails unless it is known.
    __metadata_request__score: ClassVar = {"groups": True, "sample_weight": None}

    def predict(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """The Viterbi path at the point estimate, of shape (n_rows,)."""
        model = self._model
        return model.named(_decoding.best_path(model, model.read(X, groups)))

    def predict_proba(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """P(state at t | all rows), averaged over draws, of shape (n_rows, n_states)."""
        model = self._model
        return _decoding.smoothed(model, model.read(X, groups))

    def filter_proba(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """P(state at t | rows up to t), averaged over draws, of shape (n_rows, n_states)."""
        model = self._model
        return _decoding.filtered(model, model.read(X, groups))

    def sample_states(
        self, X: Any = None, *, n_paths: int = 100, groups: Any = None, random_state: Any = None
    ) -> np.ndarray:
        """Whole paths of states from their posterior given `X`, of shape (n_paths, n_rows).

        Anything counted along them, such as the time of a switch, gets its own posterior. Each has
        another parameter draw. `X` defaults to the training data, and `random_state` to the
        estimator's.
        """
        model, n_paths = self._model, check_count("n_paths", n_paths)
        frame = model.read_or_recall(X, groups, "a path")
        return model.named(
            _decoding.drawn_paths(model, frame, n_paths, self._generator(random_state))
        )

    def score_samples(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """The log predictive density of each row given those before it; 0 where it is missing."""
        model = self._model
        densities = _decoding.log_densities(model, model.read(X, groups))
        return np.where(np.isnan(densities), 0.0, densities)

    def score(self, X: Any, y: Any = None, *, groups: Any = None) -> float:
        """The mean of `score_samples` over the observed rows. Higher is better."""
        model = self._model
        frame = model.read(X, groups)
        check_y(y, X, len(frame.values))
        densities = _decoding.log_densities(model, frame)
        if np.isnan(densities).all():
            raise ValueError("X is all NaN, or too short for its lags: there is nothing to score.")
        return float(np.nanmean(densities))

    def score_sequences(self, X: Any, *, groups: Any = None) -> pd.Series:
        """The sum of `score_samples` over each sequence, by its label or its place in a list.

        With one model per class, the highest of these classifies a sequence.
        """
        model = self._model
        frame = model.read(X, groups, warn_if_single=False)
        totals = pd.Series(_decoding.log_densities(model, frame)).groupby(frame.subjects).sum()
        return totals.set_axis(frame.subject_index()).rename("log_density")

    def log_likelihood(self, X: Any, *, groups: Any = None) -> float:
        """The total log-likelihood at the point estimate."""
        model = self._model
        return _decoding.log_likelihood(model, model.read(X, groups))

    def pseudo_residuals(
        self, X: Any, *, groups: Any = None, random_state: Any = None
    ) -> np.ndarray:
        """Normal scores of each value given all other rows, of shape (n_rows, observed columns).

        They are standard normal if the model is right, and NaN where a value is missing. For
        discrete values they are randomised, by `random_state` or else by the seed of the fit.
        With lags, each value is given the earlier rows alone.
        """
        model = self._model
        rng = generator(model.seed if random_state is None else random_state)
        return _decoding.residuals(model, model.read(X, groups), rng)

    def segments(self, X: Any, *, groups: Any = None) -> pd.DataFrame:
        """The visits of the Viterbi path.

        Returns
        -------
        DataFrame
            Per visit: ``subject`` if there are subjects, ``state``, the times of its first and
            last step as ``start`` and ``end``, its ``length`` in steps, its ``duration`` if time is
            dated, the share of its steps that is ``missing``, and ``censored`` if it touches either
            end of its sequence.
        """
        model = self._model
        return _decoding.segments(model, model.read(X, groups))
