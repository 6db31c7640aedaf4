"""Checks that a recording shows nights, so that what is reported as rest is not something else."""

import numpy as np
import pandas as pd

from .._warn import warn
from ..exceptions import DataWarning
from ._steps import DAY, HOUR, LACKS_ZEROS, clock_hours, daily_cosine, lacks_zeros, long_runs, runs

_REST_HOURS = (2, 14)  # Adults do not keep up less or more rest a day than this.
# The contrast is the mean root of activity when awake, over that at rest.
_LEAST_CONTRAST = 1.5
_CONTRAST_OF_SLEEP = 3
_LEAST_RHYTHM = 0.1  # A daily cosine explains less of noise, and 0.2 to 0.6 of most people.
_HALF_A_NIGHT = 4 * HOUR


def refuse_absent_zeros(activity: pd.Series) -> None:
    """Refuse counts that are listed only when there was movement, since they show no nights."""
    whole = (activity % 1 == 0).mean() > 0.5
    if whole and lacks_zeros(activity, gaps_a_day=2) and _has_unseen_hours(activity):
        raise ValueError(LACKS_ZEROS)


def has_still_nights(levels: pd.Series, resting: np.ndarray, step: pd.Timedelta) -> bool:
    """Tell whether most rest passes in hours on end without any movement."""
    motionless = long_runs((levels == 0).to_numpy(), _HALF_A_NIGHT / step)
    return bool((motionless & resting).sum() > 2 / 3 * resting.sum())


def check_nights(levels: pd.Series, resting: np.ndarray, step: pd.Timedelta) -> None:
    """Refuse a recording whose quietest hours are not nights of rest.

    `levels` is the scaled activity of each step, and `resting` says whether the model found rest
    there. Where the device was not worn, the first is NaN and the second false.
    """
    roots = np.sqrt(levels)
    awake, at_rest = roots[~resting].mean(), roots[resting].mean()
    clear_nights = awake >= _CONTRAST_OF_SLEEP * at_rest and _has_whole_nights(
        levels, resting, step
    )
    if _has_unseen_hours(levels):
        if not clear_nights:
            raise ValueError(
                "The same hours are missing or not worn on most days, and the other hours hold no "
                "whole nights, as when a device is worn only by day. Finding rest takes a "
                "recording that was worn through the night."
            )
        warn(
            "The same waking hours are missing on most days, so any nap in them goes unseen.",
            DataWarning,
        )
    # Each hour of the clock counts once, so that a recording may begin and end with a night.
    worn = pd.Series(resting, levels.index)[levels.notna()]
    hours = worn.groupby(worn.index.hour).mean().sum()
    if not _REST_HOURS[0] < hours < _REST_HOURS[1]:
        reason = f"rest would take {hours:.1f} hours of every 24"
    elif awake < _LEAST_CONTRAST * at_rest:
        reason = "the quietest hours have nearly as much movement as the others"
    elif not clear_nights and _daily_share(roots) < _LEAST_RHYTHM:
        reason = "the activity has neither a daily rhythm nor long, still nights"
    else:
        return
    raise ValueError(
        f"Day and night cannot be told apart: {reason}. Check that the column is activity, and "
        "that the device was worn. For rest without a daily night, fit an ApproxHSMM instead."
    )


def _daily_share(roots: pd.Series) -> float:
    """Find the share of the variance of hourly activity that a 24-hour cosine explains."""
    hourly = roots.clip(upper=1).resample("h").mean().dropna()
    _, cosine, sine = daily_cosine(hourly)
    return float((cosine**2 + sine**2) / 2 / hourly.var())


def _has_whole_nights(levels: pd.Series, resting: np.ndarray, step: pd.Timedelta) -> bool:
    """Tell whether at least every other day has a long rest whose onset and end were both seen."""
    seen = np.pad(levels.notna(), 1)
    nights = runs(long_runs(resting, _HALF_A_NIGHT / step))
    n_whole = sum(seen[start] and seen[stop + 1] for start, stop in nights)
    n_days = ((levels.dropna().index - levels.index[0]) // DAY).nunique()
    return bool(2 * n_whole >= n_days)


def _has_unseen_hours(levels: pd.Series) -> bool:
    """Tell whether some four hours of the clock have under a third of the data that others have."""
    seen = levels.dropna().index
    counts = ((clock_hours(seen) - np.arange(24)[:, None]) % 24 < 4).sum(axis=1)
    return bool(seen[-1] - seen[0] > 28 * HOUR and counts.min() < counts.max() / 3)
