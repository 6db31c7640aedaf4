"""Stretches in which the device was not on the body, told from activity alone.

A sleeper turns over now and then. A device on a table reads zero, sticks at one value, or picks up
faint vibration. Levels are shares of the recording's own scale, so that units do not matter.
"""

import numpy as np
import pandas as pd

from ._steps import HOUR, clock_hours, long_runs, runs

_FAINT = 0.003
_QUIET = 0.02
_LONGER_THAN_A_NIGHT = 16 * HOUR


def activity_floor(rows: pd.Series, steps: pd.Series) -> float:
    """The reading of a still device: a lowest value that recurs, or else the level of its noise."""
    # In coarse rows a sleeper's movement looks like noise, and a higher floor would erase sleep.
    noisy = rows.quantile(0.01) > rows.min() and rows.count() > 1.5 * steps.count()
    return float(steps.quantile(0.05) if noisy else rows.min())


def activity_scale(steps: pd.Series) -> float:
    """The activity of a busy step: the 90th percentile of those that show movement."""
    moving = steps[(steps > 0) & ~_stuck(steps)]
    if moving.empty:
        raise ValueError("The recording shows no movement: its activity is missing or constant.")
    return float(moving.quantile(0.9))


def _stuck(levels: pd.Series) -> np.ndarray:
    repeats = np.isclose(levels, levels.shift(), rtol=1e-9, atol=0)
    return repeats | np.append(repeats[1:], False)


def motionless(levels: pd.Series, step: pd.Timedelta, least: pd.Timedelta) -> np.ndarray:
    """Stretches of at least `least` without a single real movement."""
    length = least / step
    return long_runs((levels <= _FAINT).to_numpy(), length) | long_runs(_stuck(levels), length)


def put_away(levels: pd.Series, step: pd.Timedelta) -> np.ndarray:
    """Stretches that are quiet for longer than any night, but for the odd knock."""
    quiet, width = (levels < _QUIET).to_numpy() | _stuck(levels), _LONGER_THAN_A_NIGHT // step
    ends = pd.Series(quiet).rolling(width).mean().to_numpy() > 0.95
    found = np.zeros(len(levels), bool)
    for start, stop in runs(ends):
        inside = start + 1 - width + np.flatnonzero(quiet[start + 1 - width : stop])
        found[inside[0] : inside[-1] + 1] = True
    return found


def has_still_nights(levels: pd.Series, step: pd.Timedelta, least: pd.Timedelta) -> bool:
    """Whether the same four hours are motionless on most days.

    Then the device comes off at bedtime or is too coarse to feel a sleeper, and to mask those
    stretches would leave no rest to learn from.
    """
    counted = levels.notna().to_numpy() & ~put_away(levels, step)
    still, hours = motionless(levels, step, least)[counted], clock_hours(levels.index)[counted]
    return any(
        still[window].sum() > 2 / 3 * max(window.sum(), 4 * HOUR / step)
        for window in _four_hour_windows(hours)
    )


def has_unseen_hours(levels: pd.Series) -> bool:
    """Whether some four hours of the clock have under a third of the data that others have."""
    seen = levels.dropna().index
    counts = _four_hour_windows(clock_hours(seen)).sum(axis=1)
    return bool(seen[-1] - seen[0] > 28 * HOUR and counts.min() < counts.max() / 3)


def _four_hour_windows(hours: np.ndarray) -> np.ndarray:
    return (hours - np.arange(24)[:, None]) % 24 < 4
