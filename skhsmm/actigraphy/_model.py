"""The estimator that needs no settings."""

from datetime import timedelta
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._storage import Storable
from .._warn import warn
from ..exceptions import DataWarning
from ._hsmm import fit_hsmm, make_hsmm, rest_has_converged, state_probabilities
from ._non_wear import (
    activity_floor,
    activity_scale,
    has_still_nights,
    has_unseen_hours,
    motionless,
    put_away,
)
from ._periods import find_periods
from ._steps import HOUR, choose_step, read_activity, resample, usual_epoch
from ._summaries import average_day, summarise

_LEAST_DATA = 20 * HOUR


class Decoded(NamedTuple):
    """A recording on the model's steps."""

    levels: pd.Series  # activity above the floor, over the scale; NaN where missing or not worn
    proba: pd.DataFrame
    places: np.ndarray  # the step of each row of the recording
    extent: pd.Interval  # from the start of its first row to the end of its last

    @property
    def observed(self) -> np.ndarray:
        return self.levels.notna().to_numpy()

    @property
    def states(self) -> np.ndarray:
        # Rest is weighed against all waking states together, not against each one.
        proba = self.proba.to_numpy()
        return np.where(proba[:, 0] > 0.5, 0, 1 + proba[:, 1:].argmax(axis=1))


class RestActivityModel(Storable, BaseEstimator):
    """Rest and activity of one person, from any wearable, with no priors to choose.

    Activity is averaged over 10 minutes, non-wear is made missing, and an `ApproxHSMM` is fitted
    to the square root. Its states are 0, rest; and 1 to 3, quiet, moderate and active waking.
    Rest is sustained low movement, and not clinically scored sleep.

    Every method takes a recording `X`: a DataFrame with an ``activity`` column, or a Series, with
    a rising DatetimeIndex. Other columns are ignored. NaN, negative values and absent rows are
    missing.

    Parameters
    ----------
    non_wear : duration or None, default="90min"
        A stretch this long without any real movement is taken as missing, and so are 16 hours
        with next to none. None keeps all rows, for data whose non-wear is already NaN.
    n_draws : int, default=400
        Posterior draws in each of two chains.
    n_jobs : int, optional
        Threads, as in `ApproxHSMM`.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    hsmm_ : ApproxHSMM
        The fitted model of ``sqrt((activity - floor_) / scale_)``, in elapsed time.
    epoch_, step_ : Timedelta
        The length of a row of the training data, and of a step of the model.
    floor_ : float
        What the device reads without movement, such as 0 counts, 1 MET or its own noise.
    scale_ : float
        The activity of a busy step above that floor, in the device's units.
    still_nights_ : bool
        True, with a warning, if most nights showed no movement at all. Motionless stretches of
        under 16 hours then count as data.
    converged_ : bool
        Whether the level and the mean dwell of rest have R-hat at most 1.05 and at least 100
        effective draws; if not, `fit` warns. ``hsmm_.converged_`` covers all parameters.

    Examples
    --------
    >>> from skhsmm.datasets import make_actigraphy
    >>> recording = make_actigraphy(n_days=7)
    >>> model = RestActivityModel(random_state=0).fit(recording)
    >>> len(model.rest_periods(recording))
    7
    """

    _saved: ClassVar = (
        "hsmm_",
        "epoch_",
        "step_",
        "floor_",
        "scale_",
        "still_nights_",
        "converged_",
    )

    def __init__(
        self,
        *,
        non_wear: str | timedelta | None = "90min",
        n_draws: int = 400,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.non_wear = non_wear
        self.n_draws = n_draws
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a recording with at least 20 hours of wear. `y` is ignored."""
        least, activity = _read_non_wear(self.non_wear), read_activity(X)
        epoch = usual_epoch(activity.index)
        step = choose_step(epoch)
        means, _ = resample(activity, step, epoch)
        _check_length(means, step, "of activity")
        floor = activity_floor(activity, means)
        scale = activity_scale(means - floor)
        levels = _scaled(means, floor, scale)
        still_nights = least is not None and has_still_nights(levels, step, least)
        levels = _worn(levels, step, least, still_nights)
        _check_length(levels, step, "once non-wear is left out")

        hsmm = make_hsmm(n_draws=self.n_draws, n_jobs=self.n_jobs, random_state=self.random_state)
        self.hsmm_ = fit_hsmm(hsmm, levels, step)
        self.epoch_, self.step_, self.floor_, self.scale_ = epoch, step, floor, scale
        self.still_nights_, self.converged_ = still_nights, rest_has_converged(self.hsmm_)
        if still_nights:
            warn(
                "The same hours show no movement at all on most days. They are taken as rest, but "
                "may only be the time that the device was off.",
                DataWarning,
            )
        if has_unseen_hours(levels):
            warn(
                "The same hours are missing on most days. If the device came off at night, what is "
                "reported as rest is only the quietest part of the day.",
                DataWarning,
            )
        if not self.converged_:
            warn(
                "The sampler has not settled on the rest state, so rest periods may depend on the "
                "seed. More draws (n_draws) may help.",
                ConvergenceWarning,
            )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The state of each row: 0 where rest is likelier than not, else the likeliest other.

        Rows that are not `observed` get the model's guess from the rows around them.
        """
        decoded = self._decode(X)
        return decoded.states[decoded.places]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each state given the whole recording, of shape (n_rows, 4)."""
        decoded = self._decode(X)
        return decoded.proba.to_numpy()[decoded.places]

    def observed(self, X: Any) -> np.ndarray:
        """For each row, False if its step had no activity value or was taken as non-wear."""
        levels, places, _ = self._levels(X)
        return levels.notna().to_numpy()[places]

    def rest_periods(self, X: Any) -> pd.DataFrame:
        """A row for each night or nap, in order of time.

        A period runs across a gap of up to 4 hours that has rest on both sides. Otherwise it stops
        where the data do: no rest is reported that was not seen.

        Returns
        -------
        DataFrame
            ``onset``, ``end`` and ``duration``, each with ``_lower`` and ``_upper``, an
            approximate 90% interval under the model; the mean ``probability`` of rest; the share
            that is ``missing``; ``censored``, if a gap or an end of the recording cuts it; and
            ``main``, for the longest period of its day if that has 3 hours of data or more.
        """
        return self._periods(self._decode(X))

    def summary(self, X: Any) -> pd.Series:
        """Amount, timing and regularity of rest. What the data cannot show is NaN.

        Returns
        -------
        Series
            ``observed_days`` and the share ``missing``; ``rest_hours_per_day``, naps included;
            ``n_nights``, the uncensored main periods, and over those ``night_hours``,
            ``night_hours_sd``, the mean clock times ``onset_hour``, ``midpoint_hour`` and
            ``end_hour``, and ``midpoint_sd_hours``; and ``regularity``, which is 100 if rest and
            waking always repeat 24 hours later and 0 if they do so half the time.
        """
        decoded = self._decode(X)
        return summarise(decoded.proba, decoded.observed, self._periods(decoded), self.step_)

    def daily_profile(self, X: Any) -> pd.DataFrame:
        """The mean probability of ``state_0``, ``state_1``, ... by ``hour`` of the local clock.

        Only observed steps count, and a time of day that has none is NaN.
        """
        decoded = self._decode(X)
        return average_day(decoded.proba, decoded.observed, self.step_)

    def _periods(self, decoded: Decoded) -> pd.DataFrame:
        return find_periods(decoded.proba["state_0"], decoded.observed, self.step_, decoded.extent)

    def _levels(self, X: Any) -> tuple[pd.Series, np.ndarray, pd.Interval]:
        check_is_fitted(self)
        activity = read_activity(X)
        epoch = usual_epoch(activity.index) if len(activity) > 2 else self.epoch_
        if not 2 / 3 < epoch / self.epoch_ < 3 / 2:
            warn(
                f"This recording has a row every {epoch.total_seconds():g} s, but the model was "
                f"fitted to one every {self.epoch_.total_seconds():g} s. If activity is a count, "
                "its scale differs: fit a model to this recording.",
                DataWarning,
            )
        means, places = resample(activity, self.step_, min(epoch, self.step_))
        least = _read_non_wear(self.non_wear)
        levels = _scaled(means, self.floor_, self.scale_)
        levels = _worn(levels, self.step_, least, self.still_nights_)
        return levels, places, pd.Interval(activity.index[0], activity.index[-1] + epoch)

    def _decode(self, X: Any) -> Decoded:
        levels, places, extent = self._levels(X)
        proba = state_probabilities(self.hsmm_, levels, self.step_)
        table = pd.DataFrame(proba, levels.index).add_prefix("state_")
        return Decoded(levels, table, places, extent)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _read_non_wear(value: Any) -> pd.Timedelta | None:
    if value is None:
        return None
    try:
        least = pd.Timedelta(value)
    except (TypeError, ValueError):
        least = pd.NaT
    if not least >= HOUR / 3:
        raise ValueError(
            f"non_wear must be None or a duration of at least '20min', such as '2h'; got {value!r}."
        )
    return least


def _scaled(means: pd.Series, floor: float, scale: float) -> pd.Series:
    return (means - floor).clip(lower=0) / scale


def _worn(
    levels: pd.Series, step: pd.Timedelta, least: pd.Timedelta | None, still_nights: bool
) -> pd.Series:
    if least is None:
        return levels
    off = put_away(levels, step)
    return levels.mask(off if still_nights else off | motionless(levels, step, least))


def _check_length(steps: pd.Series, step: pd.Timedelta, which: str) -> None:
    if (length := steps.count() * step) < _LEAST_DATA:
        raise ValueError(
            f"The recording is too short: it has {length / HOUR:.1f} hours {which}, and telling "
            f"rest from waking takes at least {_LEAST_DATA / HOUR:.0f}."
        )
