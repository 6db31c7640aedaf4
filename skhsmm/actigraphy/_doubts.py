"""Warnings for recordings in which what is reported as rest may be something else."""

import numpy as np
import pandas as pd

from .._warn import warn
from ..exceptions import DataWarning
from ._steps import HOUR, LACKS_ZEROS, clock_hours, lacks_zeros, long_runs

_REST_HOURS = (2, 14)  # a day's rest, beyond what adults keep up
_LEAST_CONTRAST = 1.5  # of root activity awake and at rest; sleepers have 3 or more
_HALF_A_NIGHT = 4 * HOUR


def refuse_absent_zeros(activity: pd.Series) -> None:
    """Counts that come only in bouts, and hardly at night, would put the nights in the day."""
    whole = (activity % 1 == 0).mean() > 0.5
    if whole and lacks_zeros(activity, gaps_a_day=2) and _has_unseen_hours(activity):
        raise ValueError(LACKS_ZEROS)


def has_still_nights(levels: pd.Series, resting: np.ndarray, step: pd.Timedelta) -> bool:
    """Whether most rest passes in hours on end without any movement."""
    motionless = long_runs((levels == 0).to_numpy(), _HALF_A_NIGHT / step)
    return bool((motionless & resting).sum() > 2 / 3 * resting.sum())


def warn_of_doubts(levels: pd.Series, resting: np.ndarray, still_nights: bool) -> None:
    """`levels` is NaN, and `resting` false, where the device was not worn."""
    if still_nights:
        warn(
            "Most nights show no movement at all. They are taken as rest, but may only be the "
            "time that the device was off.",
            DataWarning,
        )
    if _has_unseen_hours(levels):
        warn(
            "The same hours are missing on most days. If the device came off at night, what is "
            "reported as rest is only the quietest part of the day.",
            DataWarning,
        )
    elif reason := _why_no_nights(levels, resting):
        warn(
            f"Day and night cannot be told apart: {reason}. Do not rely on the rest periods.",
            DataWarning,
        )


def _why_no_nights(levels: pd.Series, resting: np.ndarray) -> str:
    hours = 24 * resting.sum() / levels.count()
    if not _REST_HOURS[0] < hours < _REST_HOURS[1]:
        return f"rest would take {hours:.1f} hours of every 24"
    roots = np.sqrt(levels)
    if roots[~resting].mean() < _LEAST_CONTRAST * roots[resting].mean():
        return "the quietest hours have nearly as much movement as the others"
    return ""


def _has_unseen_hours(levels: pd.Series) -> bool:
    """Whether some four hours of the clock have under a third of the data that others have."""
    seen = levels.dropna().index
    counts = ((clock_hours(seen) - np.arange(24)[:, None]) % 24 < 4).sum(axis=1)
    return bool(seen[-1] - seen[0] > 28 * HOUR and counts.min() < counts.max() / 3)
