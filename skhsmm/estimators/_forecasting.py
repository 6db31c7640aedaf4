"""What comes next, and how good those forecasts are."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._limits import check_cells, check_choice, check_fraction
from .._rows import Rows
from .._sequences import Frame
from .._warn import warn
from ..exceptions import DataWarning
from ..inference._forecast import Tracker
from ..inference._predictive import mixtures
from ._core import Core
from ._follower import Follower, horizon_steps
from ._future import share_out
from ._online import OnlineFilter, stream

METRICS = ("log_score", "crps", "coverage")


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
            Future values of all covariates, if the model has any. Subjects and dates in their index
            are matched. Without subjects, give one block for all sequences, or one after another.
        level : float, default=0.9
            Probability of the central interval.

        Returns
        -------
        DataFrame
            Indexed by future time: ``mean``, ``lower`` and ``upper`` (each with ``_<column>`` if
            several are observed), and the probabilities ``state_0``, ``state_1``, ...
        """
        return self._after_each_sequence(
            lambda follower, own: follower.forecast(horizon, own, level),
            *(horizon, X, groups, covariates),
        )

    def remaining_time(
        self, X: Any = None, *, horizon: Any = None, groups: Any = None, covariates: Any = None
    ) -> pd.DataFrame:
        """The law of how many more steps the current visit lasts, whichever state it is in.

        Arguments are as in `forecast`. Without a `horizon`, the table runs until 1e-4 is left.
        Only a model with hazard covariates needs `covariates`.

        Returns
        -------
        DataFrame
            Indexed by ``steps`` = 0, 1, ...: the ``probability`` of exactly that many more, and
            ``survival``, of more than that. The sum of ``survival`` is the mean remaining time.
        """
        return self._after_each_sequence(
            lambda follower, own: follower.remaining_time(horizon, own),
            *(horizon, X, groups, covariates),
        )

    def _after_each_sequence(
        self, table: Callable, horizon: Any, X: Any, groups: Any, covariates: Any
    ) -> pd.DataFrame:
        history = self._training("a forecast") if X is None else self._frame(X, groups)
        count = None if horizon is None else horizon_steps(history, horizon)
        tables, shares = [], share_out(covariates, history.labels, count)
        for (_, rows), own in zip(history.each_subject(), shares, strict=True):
            follower = Follower(self)
            follower.absorb(history.take(rows))
            tables.append(table(follower, own))
        return pd.concat(tables)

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
            A row for each of `X` and a column a metric; NaN where the row is missing.
        """
        frame, level = self._frame(X, groups, continues=True), check_fraction("level", level)
        metrics = [check_choice("metrics", metric, METRICS) for metric in metrics]
        if np.isnan(frame.values[:, self._fit.roles.observed]).all():
            raise ValueError("X is all NaN, so there is nothing to score.")
        scores = np.full((len(frame.values), len(metrics)), np.nan)
        for label, which in frame.each_subject():
            follower = self._after_training(label, frame)
            block = None if horizon is None else horizon_steps(follower.last or frame, horizon)
            parts = [
                np.vstack([*_score_blocks(follower.tracker, rows, block, level, metrics)])[places]
                for rows, places in follower.stretches(frame.take(which))
            ]
            scores[which] = np.vstack(parts)
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        return pd.DataFrame(scores, index=index, columns=metrics)

    def _after_training(self, label: Any, frame: Frame) -> Follower:
        """A follower that has seen this subject's training rows, if there are any."""
        follower, training = Follower(self), self._fit.training
        known = {} if training is None else dict(training.each_subject())
        if label is None and len(known) > 1:
            raise ValueError(
                f"The model was fitted to {len(known)} sequences, so X must say whose rows it "
                "holds: give it a (subject, time) index, or pass groups."
            )
        rows = next(iter(known.values()), None) if label is None else known.get(label)
        if training is not None and rows is not None:
            follower.absorb(training.take(rows))
            return follower
        if None in known or str(label) in map(str, known):
            warn(
                f"{label!r} is not among the training labels {list(known)[:5]}, so it is forecast "
                "as a new subject. To continue a sequence, label it as it was labelled in fit.",
                DataWarning,
            )
        if not frame.timed:
            self._check_phase(frame)
        return follower


def _score_blocks(
    tracker: Tracker, rows: Rows, block: int | None, level: float, metrics: list[str]
) -> Iterator[np.ndarray]:
    # One pass gives every one-step forecast, so those are scored in large blocks too.
    size = 4096 if block == 1 else block or len(rows.y)
    check_cells("Scoring this forecast", 4 * size * tracker.size, "Give a horizon.")
    for first in range(0, len(rows.y), size):
        part = rows.take(slice(first, first + size))
        log_weights, density = tracker.forecast_then_update(part, blind=block != 1)
        each = {name: np.zeros_like(part.y) for name in metrics if name != "log_score"}
        for c, y in enumerate(np.nan_to_num(part.y).T if each else ()):
            for where, law in mixtures(tracker.draws, np.exp(log_weights), part.emission_x, c):
                for name, values in each.items():
                    values[where, c] = (
                        law.crps(y[where]) if name == "crps" else law.covers(y[where], level)
                    )
        seen = ~np.isnan(part.y)
        with np.errstate(invalid="ignore"):
            scores = {name: (v * seen).sum(axis=1) / seen.sum(axis=1) for name, v in each.items()}
        scores["log_score"] = np.where(part.observed, density, np.nan)
        yield np.column_stack([scores[name] for name in metrics])
