"""Simulated data, for trying things out."""

from typing import Any

import numpy as np
import pandas as pd

from ._data._seeds import RandomState, generator
from ._limits import MAX_ROWS

__all__ = ["make_actigraphy"]


def make_actigraphy(
    n_days: float = 4, *, epoch: Any = "5min", missing: float = 0.003, random_state: RandomState = 0
) -> pd.DataFrame:
    """A simulated recording of someone who rests at night and is more or less active by day.

    Nights begin around 23:00 and last about 7.5 hours. Days alternate between moderate and high
    activity, in bouts of about 70 and 45 minutes. The square root of activity is normal within a
    state, with means 1, 3.2 and 5.4.

    Parameters
    ----------
    n_days : float, default=4
        The length of the recording.
    epoch : duration, default="5min"
        The time from one row to the next.
    missing : float, default=0.003
        Share of rows whose activity is NaN.
    random_state : int, RandomState or Generator, default=0
        The same seed gives the same recording.

    Returns
    -------
    DataFrame
        Indexed by ``time`` from noon, with ``activity`` and the true ``state``: 0 is rest.

    Examples
    --------
    >>> from skhsmm.datasets import make_actigraphy
    >>> make_actigraphy(n_days=2).shape
    (576, 2)
    """
    step = pd.Timedelta(epoch) / pd.Timedelta("1h")
    if not (step > 0 and 1 <= n_days * 24 / step <= MAX_ROWS):
        raise ValueError(f"n_days={n_days!r} at epoch={epoch!r} must give 1 to {MAX_ROWS:,} rows.")
    if not 0 <= missing < 1:
        raise ValueError(f"missing must be a share from 0 up to 1, got {missing!r}.")
    rng, hours = generator(random_state), np.arange(round(n_days * 24 / step)) * step

    starts, states, now = [], [], 0.0
    for day in range(int(n_days) + 1):
        bedtime, state = 24 * day + 11 + rng.normal(0, 0.5), 1
        while now < bedtime:
            starts.append(now)
            states.append(state)
            now, state = now + rng.gamma(2, (70, 45)[state - 1] / 120), 3 - state
        starts.append(bedtime)
        states.append(0)
        now = bedtime + rng.normal(7.5, 0.6)
    path = np.array(states)[np.searchsorted(starts, hours, side="right") - 1]

    activity = rng.normal(np.array([1.0, 3.2, 5.4])[path], np.array([0.4, 0.9, 0.7])[path]) ** 2
    activity[rng.random(len(hours)) < missing] = np.nan
    index = pd.date_range(
        "2025-03-03 12:00", periods=len(hours), freq=pd.Timedelta(epoch), name="time"
    )
    return pd.DataFrame({"activity": activity, "state": path}, index=index)
