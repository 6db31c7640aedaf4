"""What the best forecast of `make_actigraphy` scores, by counting in one long simulation."""

import functools

import numpy as np
import pandas as pd
from scipy import stats

from skhsmm.datasets import make_actigraphy

LAWS = stats.norm([1.0, 3.2, 5.4], [0.4, 0.9, 0.7])  # of the square root of activity, by state


@functools.cache
def long_recording(epoch="5min"):
    return make_actigraphy(400, epoch=epoch, missing=0, random_state=99)


def state_chances(horizon=None, *, ages=False, clock=False):
    """At each row, given the state at the forecast's origin, and perhaps its age or the time."""
    states = long_recording()["state"]
    rows = np.arange(len(states))
    known = [0 * rows]
    if horizon is not None:
        origins = np.maximum(rows - rows % horizon - 1, 0)
        known = [rows % horizon, states.to_numpy()[origins]]
    if ages:
        known.append(
            states.groupby(states.diff().ne(0).cumsum()).cumcount().to_numpy()[origins] // 6
        )
    if clock:
        known.append(states.index.hour)
    return pd.get_dummies(states).groupby(known).transform("mean").to_numpy()


def log_scores(chances):
    roots = np.sqrt(long_recording()[["activity"]].to_numpy())
    return np.log((chances * LAWS.pdf(roots)).sum(axis=1))


def is_covered(chances, level):
    roots = np.sqrt(long_recording()[["activity"]].to_numpy())
    return np.abs((chances * LAWS.cdf(roots)).sum(axis=1) - 0.5) < level / 2


def crps_by_the_clock(epoch):
    """Of forecasts in counts that know only the time of day."""
    counts = long_recording(epoch)["activity"].to_numpy().reshape(400, -1)
    distances = np.array([np.abs(counts - day).mean(axis=0) for day in counts])
    return (distances - distances.mean(axis=0) / 2).ravel()


def mean_and_error(scores, n_rows):
    """The expected mean of so many consecutive scores, and its Monte Carlo error."""
    means = scores[: len(scores) // n_rows * n_rows].reshape(-1, n_rows).mean(axis=1)
    return means.mean(), means.std()
