"""Which state the series is in, and how well the model explains it."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._seeds import generator
from .._sequences import Frame
from ..inference._predictive import pseudo_residuals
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
        rows, grid = self._prepare(X, groups)
        return self._point().path(rows)[grid.places]

    def predict_proba(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """P(state at t | all rows), averaged over draws, of shape (n_rows, n_states)."""
        rows, grid = self._prepare(X, groups)
        return self._draws().smoothed(rows)[grid.places]

    def filter_proba(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """P(state at t | rows up to t), averaged over draws, of shape (n_rows, n_states)."""
        rows, grid = self._prepare(X, groups)
        return self._draws().filtered(rows)[grid.places]

    def score_samples(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """The log predictive density of each row given those before it; 0 where it is missing."""
        rows, grid = self._prepare(X, groups)
        return self._draws().log_densities(rows)[grid.places]

    def score(self, X: Any, y: Any = None, *, groups: Any = None) -> float:
        """The mean of `score_samples` over the observed rows. Higher is better."""
        rows, _ = self._prepare(X, groups)
        if not rows.observed.any():
            raise ValueError("X is all NaN, so there is nothing to score.")
        return float(self._draws().log_densities(rows)[rows.observed].mean())

    def log_likelihood(self, X: Any, *, groups: Any = None) -> float:
        """The total log-likelihood at the point estimate."""
        rows, _ = self._prepare(X, groups)
        return float(next(self._point().passes(rows)).value)

    def pseudo_residuals(
        self, X: Any, *, groups: Any = None, random_state: Any = None
    ) -> np.ndarray:
        """Normal scores of each value given all other rows, of shape (n_rows, observed columns).

        They are standard normal if the model is right, and NaN where a value is missing. For
        discrete values they are randomised, by `random_state` or else by the seed of the fit.
        """
        rows, grid = self._prepare(X, groups)
        rng = generator(self._fit.seed if random_state is None else random_state)
        return pseudo_residuals(self._draws(), rows, rng)[grid.places]

    def segments(self, X: Any, *, groups: Any = None) -> pd.DataFrame:
        """The visits of the Viterbi path.

        Returns
        -------
        DataFrame
            A row a visit: ``subject`` if there are subjects, ``state``, the times of its first and
            last step as ``start`` and ``end``, its ``length`` in steps, its ``duration`` if time is
            dated, the share of its steps that is ``missing``, and ``censored`` if it touches either
            end of its sequence.
        """
        frame = self._frame(X, groups)
        rows, grid = self._rows(frame)
        path = self._point().path(rows)
        first = np.flatnonzero(grid.starts | (np.diff(path, prepend=-1) != 0))
        last = np.append(first[1:], len(path)) - 1
        columns = {
            "state": path[first],
            "start": frame.clock.index(grid.ticks[first]),
            "end": frame.clock.index(grid.ticks[last]),
            "length": last - first + 1,
        }
        if frame.clock.kind != "integer":
            columns["duration"] = pd.to_timedelta(columns["length"] * frame.clock.step, "us")
        columns["missing"] = np.add.reduceat(~rows.observed, first) / columns["length"]
        columns["censored"] = grid.starts[first] | np.append(grid.starts, True)[last + 1]
        return pd.DataFrame(_subject_column(frame, grid.subjects[first]) | columns)


def _subject_column(frame: Frame, subjects: np.ndarray) -> dict[str, list]:
    return {} if frame.labels == [None] else {"subject": [frame.labels[s] for s in subjects]}
