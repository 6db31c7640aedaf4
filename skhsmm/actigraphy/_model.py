"""`RestActivityModel`, the estimator that finds rest in a wearable's recording."""

from datetime import timedelta
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data._seeds import RandomState, draw_seed
from .._storage import Storable
from .._warn import warn
from ..exceptions import DataWarning
from . import _version_1
from ._decoding import Decoded, decode, likeliest, smooth
from ._doubts import check_nights, has_still_nights, refuse_absent_zeros
from ._hsmm import fit_hsmm, lacks_contrast, rest_has_converged, without_idle_days
from ._signals import Signals, learn_signals
from ._steps import (
    HOUR,
    Stepped,
    choose_step,
    read_activity,
    read_temperature,
    to_steps,
    usual_epoch,
)

_LEAST_DATA = 20 * HOUR
_JITTER = 0.1  # Epochs that differ by no more than this share are the same.


class RestActivityModel(Storable, BaseEstimator):
    """Find when one person rests and is active, from any wearable, with no priors to choose.

    A `skhsmm.ApproxHSMM` is fitted to activity in steps of 10 minutes, or of one row if rows are
    longer. It tells nights, naps, three levels of waking and a device off the wrist apart, with
    the help of the person's own clock.

    The states reported are 0, rest; and 1 to 3, quiet, moderate and active waking. Rest is
    sustained low movement, and not clinically scored sleep.

    Every method takes a recording `X`: a DataFrame with an ``activity`` column, or a Series, with
    a rising DatetimeIndex. A ``temperature`` column in °C is used too, and others are ignored.
    NaN, negative activity and absent rows are missing. Noise, and a value that is stuck for over an
    hour, count as no movement. Stretches of 20 hours with next to none are left out of the fit.
    A fitted model takes only recordings whose rows are as long as those that it was fitted to.

    Parameters
    ----------
    non_wear : duration or None, default="90min"
        A stretch this long in which the device seems to be off the wrist is taken as missing.
        A shorter one counts as quiet. None keeps all rows, for data whose non-wear is already NaN.
    n_draws : int, default=400
        Posterior draws in each of two chains, made by importance sampling.
    n_jobs : int, optional
        Threads, as in `skhsmm.ApproxHSMM`.
    random_state : int, RandomState or Generator, optional
        Seeds the fit.

    Attributes
    ----------
    hsmm_ : ApproxHSMM
        The fitted model of ``sqrt((activity - floor_) / scale_)``, in elapsed time. Its state 0 is
        the night, 4 a nap and 5 off the wrist.
    epoch_, step_ : Timedelta
        The length of a row of the training data, and of a step of the model.
    floor_ : float
        What the device reads without movement, such as 0 counts, 1 MET or its own noise.
    scale_ : float
        The activity of a busy step above that floor, in the device's units.
    still_below_ : float
        The activity up to which a step counts as motionless.
    cold_below_ : float
        The temperature under which the device counts as cold; NaN if temperature is not used.
    night_hour_ : float
        The person's own clock: the hour after midnight at which their activity is lowest.
    still_nights_ : bool
        True, with a warning, if most nights showed no movement at all.
    converged_ : bool
        Whether rest was estimated from at least 100 effective draws; if not, `fit` warns.
        ``hsmm_.converged_`` also checks the tail of the importance weights.

    Examples
    --------
    >>> from skhsmm.actigraphy import RestActivityModel
    >>> from skhsmm.datasets import make_actigraphy
    >>> recording = make_actigraphy(n_days=3)
    >>> model = RestActivityModel(random_state=0).fit(recording)
    >>> nights = model.rest_periods(recording)
    >>> (nights["duration"].dt.total_seconds() / 3600).round().tolist()  # hours
    [8.0, 7.0, 7.0]
    """

    _optional: ClassVar = ("still_below_", "cold_below_", "night_hour_")
    _saved: ClassVar = (
        "hsmm_",
        "epoch_",
        "step_",
        "floor_",
        "scale_",
        "still_nights_",
        "converged_",
        *_optional,
    )

    def __init__(
        self,
        *,
        non_wear: str | timedelta | None = "90min",
        n_draws: int = 400,
        n_jobs: int | None = None,
        random_state: RandomState = None,
    ) -> None:
        self.non_wear = non_wear
        self.n_draws = n_draws
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn one person's levels of activity and their clock.

        Parameters
        ----------
        X : DataFrame or Series
            A recording with at least 20 hours of wear, and rows at most an hour apart: an
            ``activity`` column or a Series, with a rising DatetimeIndex.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            If the recording shows no nights, as when it is noise or was worn only by day.
        """
        least, activity = _read_non_wear(self.non_wear), read_activity(X)
        refuse_absent_zeros(activity)
        epoch = usual_epoch(activity.index)
        step = choose_step(epoch)
        stepped = to_steps(activity, read_temperature(X), step, epoch)
        _check_length(stepped.steps["activity"], step, "of activity")
        signals = learn_signals(activity, stepped.steps, step)
        observations = signals.observations(stepped.steps, step)
        if least is not None:
            observations = without_idle_days(observations, step)
            _check_length(observations["root_activity"], step, "once non-wear is left out")
        if lacks_contrast(observations):
            signals = signals._replace(cold_below=np.nan)
            observations = observations.drop(columns="cold")
        hsmm = fit_hsmm(
            observations,
            step,
            comes_off=least is not None,
            n_draws=self.n_draws,
            n_jobs=self.n_jobs,
            random_state=draw_seed(self.random_state),
        )
        worn, proba = smooth(hsmm, signals, stepped, least)
        levels = signals.levels(worn["activity"])
        _check_length(levels, step, "once non-wear is left out")
        resting = (likeliest(proba) == 0) & levels.notna().to_numpy()
        check_nights(levels, resting, step)

        self.hsmm_, self.epoch_, self.step_ = hsmm, epoch, step
        self.floor_, self.scale_, self.still_below_, self.night_hour_, self.cold_below_ = signals
        self.still_nights_ = least is not None and has_still_nights(levels, resting, step)
        self.converged_ = rest_has_converged(hsmm)
        if self.still_nights_:
            warn(
                "Most nights show no movement at all, as is usual for steps. They are taken as "
                "rest, which is wrong if the device was taken off for the night.",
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
        """The state of each row of `X`: 0 where rest is likelier than not, else the likeliest.

        Rows that are not `observed` get the model's guess from the rows around them.

        Returns
        -------
        ndarray of shape (n_rows,)
            0 for rest, and 1 to 3 for quiet, moderate and active waking.
        """
        return likeliest(self.predict_proba(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each state at each row of `X`, given the whole recording.

        Returns
        -------
        ndarray of shape (n_rows, 4)
            The columns are rest, and quiet, moderate and active waking.
        """
        return self._decode(X).row_proba

    def observed(self, X: Any) -> np.ndarray:
        """Which rows of `X` the model takes as data from a worn device.

        Returns
        -------
        ndarray of bool, of shape (n_rows,)
            False if the row's step had no activity value or was taken as non-wear.
        """
        return self._decode(X).row_observed

    def rest_periods(self, X: Any) -> pd.DataFrame:
        """A table with one row per night or nap of `X`, in order of time.

        A period runs across a gap of up to 4 hours that has rest on both sides. Otherwise it stops
        where the data do: no rest is reported that was not seen.

        Returns
        -------
        DataFrame
            ``onset``, ``end`` and ``duration``, each with ``_lower`` and ``_upper``, the
            90% interval from sampled paths; the mean ``probability`` of rest; the share
            that is ``missing``; ``censored``, if a gap or an end of the recording cuts it; and
            ``main``, for a period with 3 hours of data and no longer one within 14 hours.
        """
        return self._decode(X).periods

    def summary(self, X: Any) -> pd.Series:
        """Amount, timing and regularity of rest in `X`. What the data cannot show is NaN.

        Returns
        -------
        Series
            ``observed_days`` and the share ``missing``; ``rest_hours_per_day``, naps included;
            ``n_nights``, the uncensored main periods, and over those ``night_hours``,
            ``night_hours_sd``, the mean clock times ``onset_hour``, ``midpoint_hour`` and
            ``end_hour``, and ``midpoint_sd_hours``; and ``regularity``, which is 100 if rest and
            waking always repeat 24 hours later and 0 if they do so half the time.
        """
        return self._decode(X).summary()

    def daily_profile(self, X: Any) -> pd.DataFrame:
        """The average day of `X`: the mean probability of each state by time of day.

        Returns
        -------
        DataFrame
            Indexed by ``hour`` of the local clock, with the columns ``state_0`` to ``state_3``.
            Only observed steps count, and a time of day that has none is NaN.
        """
        return self._decode(X).daily_profile()

    @property
    def _signals(self) -> Signals:
        return Signals(
            self.floor_, self.scale_, self.still_below_, self.night_hour_, self.cold_below_
        )

    def _stepped(self, X: Any) -> Stepped:
        """Check a recording, and average its rows over the model's steps."""
        check_is_fitted(self)
        activity = read_activity(X)
        epoch = _matching_epoch(activity.index, self.epoch_)
        return to_steps(activity, read_temperature(X), self.step_, epoch)

    def _decode(self, X: Any) -> Decoded:
        """Find the states of a recording, by the rules of the version that fitted the model."""
        stepped, least = self._stepped(X), _read_non_wear(self.non_wear)
        if hasattr(self, "night_hour_"):
            return decode(self.hsmm_, self._signals, stepped, least)
        levels = (stepped.steps["activity"] - self.floor_).clip(lower=0) / self.scale_
        levels = _version_1.worn(levels, self.step_, least, self.still_nights_)
        return _version_1.decode(self.hsmm_, levels, stepped)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _read_non_wear(value: Any) -> pd.Timedelta | None:
    """Read the argument `non_wear` as the shortest stretch that counts as non-wear."""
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


def _matching_epoch(times: pd.DatetimeIndex, fitted: pd.Timedelta) -> pd.Timedelta:
    """Find the length of the rows, and refuse it unless it is the one that the model knows."""
    if len(times) < 3:
        return fitted
    if abs((epoch := usual_epoch(times)) / fitted - 1) <= _JITTER:
        return epoch
    # Where many rows are absent, the usual gap is longer than a row.
    if (np.abs(times.diff()[1:] / fitted - 1) <= _JITTER).mean() >= 1 / 4:
        return fitted
    raise ValueError(
        f"This recording has a row every {epoch.total_seconds():g} s, but the model was fitted to "
        f"one every {fitted.total_seconds():g} s, and counts depend on the length of a row. Fit a "
        "model to this recording, or resample it to the model's epoch_."
    )


def _check_length(steps: pd.Series, step: pd.Timedelta, which: str) -> None:
    """Refuse a recording with too few hours of data. `which` words what was counted."""
    if (length := steps.count() * step) < _LEAST_DATA:
        raise ValueError(
            f"The recording is too short: it has {length / HOUR:.1f} hours {which}, and telling "
            f"rest from waking takes at least {_LEAST_DATA / HOUR:.0f}."
        )
