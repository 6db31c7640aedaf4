"""Scorers of forecasts, for ``cross_validate`` and ``GridSearchCV``.

They score a test fold as the continuation of the training fold, and reach the HSMM through any
Pipeline or selector. Give ``X`` a time index, so that they know where each fold lies. A forecast
then builds only on the training rows that come before its fold, even under ``KFold``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.metadata_routing import MetadataRequest

from ._data._labels import in_one_piece
from ._limits import check_choice, check_fraction
from ._prediction._scores import UNKNOWN, remaining_crps
from .estimators._delegation import delegate
from .estimators._pipelines import check_generates, unwrap_continuation

__all__ = [
    "ForecastScorer",
    "RemainingTimeScorer",
    "forecast_log_score",
    "interval_coverage",
    "neg_crps",
]

_COLUMNS = {"log_score": ("log_score", 1), "neg_crps": ("crps", -1), "coverage": ("coverage", 1)}


class _Scorer:
    """The base of our scorers, which ask for ``groups``."""

    def get_metadata_routing(self) -> MetadataRequest:
        """The ``MetadataRequest`` with which the scorer asks for ``groups`` when routing is on."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="groups", alias=True)
        return request


@dataclass(frozen=True)
class ForecastScorer(_Scorer):
    """Score a model by how well it forecasts the rows that follow its training data.

    Pass one as ``scoring`` to ``cross_validate``, ``GridSearchCV`` or `skhsmm.DwellSelector`. It
    is called as ``scorer(estimator, X)``, and returns the mean of the metric over the observed
    rows of `X`.

    Parameters
    ----------
    metric : {"log_score", "neg_crps", "coverage"}, default="log_score"
        The log forecast density; the continuous ranked probability score, negated so that higher
        is better; or the share of values inside the interval, which should be near `level`. The
        CRPS is averaged over the columns, so prefer the log score if their units differ.
    horizon : int or duration, optional
        Forecast this far, see those rows, and repeat. By default the whole fold is forecast from
        the end of the training data.
    level : float, default=0.9
        Probability of the central interval.
    original_scale : bool, default=True
        Score in the units of X, so that Pipelines with different transforms can be compared. Set
        it to False to score on the scale that the HSMM sees, as you must if a step has no inverse.

    References
    ----------
    Gneiting and Raftery (2007). Strictly proper scoring rules, prediction, and estimation. Journal
    of the American Statistical Association 102, 359-378.

    Examples
    --------
    How often the 90% intervals of the next hour hold, over the last two days:

    >>> from sklearn.model_selection import TimeSeriesSplit, cross_val_score
    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.metrics import ForecastScorer
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, emission="gaussian", dwell="geometric", random_state=0)
    >>> scorer = ForecastScorer("coverage", horizon="1h")
    >>> folds = TimeSeriesSplit(2, test_size=48)
    >>> round(float(cross_val_score(model, X, cv=folds, scoring=scorer).mean()), 1)
    0.9
    """

    metric: str = "log_score"
    horizon: Any = None
    level: float = 0.9
    original_scale: bool = True

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, _COLUMNS)
        check_fraction("level", self.level)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Keep a scorer that was pickled before ``original_scale`` existed on the HSMM's scale."""
        vars(self).update({"original_scale": False} | state)

    def __call__(self, estimator: Any, X: Any, y: Any = None, *, groups: Any = None) -> float:
        """Score the forecasts of a fitted estimator.

        Parameters
        ----------
        estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
            The model whose training data `X` continues.
        X, y, groups
            The test fold, as in `skhsmm.ApproxHSMM.fit`.

        Returns
        -------
        float
            The mean of the metric over the observed rows.
        """
        check_generates(estimator, "ForecastScorer")
        column, sign = _COLUMNS[self.metric]
        asked = {
            "groups": groups,
            "horizon": self.horizon,
            "level": self.level,
            "metrics": [column],
        }
        scores = delegate(estimator, "evaluate_forecasts", self.original_scale, X, **asked)
        return sign * float(scores[column].mean())


@dataclass(frozen=True)
class RemainingTimeScorer(_Scorer):
    """Score a model by how well it foresees the end of each visit.

    Pass one as ``scoring``. It takes the law of the steps left at each observed row, as in
    `skhsmm.ApproxHSMM.remaining_times`, and returns minus the mean of their continuous ranked
    probability scores, in steps. Rows that do not come after the training data begin afresh.

    A visit is a run of equal labels in ``y``, whatever those are called. Without ``y`` it is a
    visit of the model's own decoding, which flatters a model whose states are unclear: to compare
    models, give labels. The last visit is censored, and so is one that meets an unknown label: NaN,
    None, or -1 unless that is one of a classifier's classes. So each law is scored only over the
    steps for which the labels go on, which keeps the score proper.

    Examples
    --------
    A model that knows how long visits last beats a hidden Markov model:

    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.metrics import RemainingTimeScorer
    >>> known = {"emission_params": {"mean": [0, 9], "sd": [1, 1]}}
    >>> known["dwell_params"] = {"mean": [30, 10]}
    >>> regular = EMApproxHSMM.from_params(dwell="poisson", **known)
    >>> markov = EMApproxHSMM.from_params(dwell="geometric", **known)
    >>> X, states = regular.sample(500, random_state=0)
    >>> scorer = RemainingTimeScorer()
    >>> scorer(regular, X, states) > scorer(markov, X, states)
    True
    """

    def __call__(self, estimator: Any, X: Any, y: Any = None, *, groups: Any = None) -> float:
        """Score the remaining times of a fitted estimator.

        Parameters
        ----------
        estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
            The model whose training data `X` continues.
        X, groups
            The test fold, as in `skhsmm.ApproxHSMM.fit`.
        y : array of shape (n_rows,), optional
            The true state of each row.

        Returns
        -------
        float
            Minus the mean CRPS, so that higher is better.
        """
        hsmm, seen = unwrap_continuation(estimator, X, groups)
        model = hsmm._model
        frame = model.read(hsmm._modelled(seen), groups, continues=True)
        if y is not None:
            y = _codes(in_one_piece(y, X, "y"), len(frame.values), model.state_names)
        scores = remaining_crps(model, frame, y)
        if np.isnan(scores).all():
            raise ValueError(
                "No observed row of X is followed by a step whose state is known, so there is "
                "nothing to score."
            )
        return -float(np.nanmean(scores))


def _codes(y: Any, n_rows: int, state_names: list | None) -> np.ndarray:
    """Number the labels in `y`. As in ``known_states``, -1 is unknown unless it names a state."""
    labels = np.asarray(y, object)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"y must hold one label for each of the {n_rows} rows of X, got shape {labels.shape}."
        )
    codes, names = pd.factorize(labels.ravel())
    if UNKNOWN in (state_names or ()):
        return codes
    return np.where(np.isin(codes, np.flatnonzero(names == UNKNOWN)), UNKNOWN, codes)


forecast_log_score = ForecastScorer("log_score")
"""A `ForecastScorer` of the mean log forecast density of the whole fold."""

neg_crps = ForecastScorer("neg_crps")
"""A `ForecastScorer` of minus the mean continuous ranked probability score of the whole fold."""

interval_coverage = ForecastScorer("coverage")
"""A `ForecastScorer` of the share of the fold inside its 90% forecast intervals."""
