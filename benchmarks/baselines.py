"""Forecasts without an HSMM, from rolling origins: forecast some rows, see them, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

N_BINS = 400  # of the values that a forest's law is made of
N_PAIRS = 30_000  # of an origin and a later row, that a forest learns from


def weighted_scores(values: np.ndarray, weights: np.ndarray, y: float) -> tuple[float, float]:
    """The CRPS of a discrete law, and whether its 90% interval holds `y`."""
    order = np.argsort(values)
    values, weights = values[order], weights[order] / weights.sum()
    cdf = np.cumsum(weights)
    crps = weights @ np.abs(values - y) - (weights * values) @ (2 * cdf - weights - 1)
    low, high = values[np.searchsorted(cdf, [0.05, 0.95])]
    return crps, float(low <= y <= high) if np.isfinite(y) else np.nan


@dataclass(frozen=True)
class Task:
    """An origin is the first row of its block, so the row before it is the last one seen."""

    series: pd.Series
    n_training: int
    horizon: int

    @cached_property
    def y(self) -> np.ndarray:
        return self.series.to_numpy()

    @cached_property
    def latest(self) -> pd.Series:
        """The last value that was observed."""
        return self.series.ffill().fillna(0.0)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.arange(self.n_training, len(self.y))

    @cached_property
    def origins(self) -> np.ndarray:
        return self.rows - (self.rows - self.n_training) % self.horizon

    def scores(self, law: Callable[[int], tuple[np.ndarray, np.ndarray]]) -> pd.Series:
        """The means over the held-out rows. ``law(i)`` gives the i-th one's values and weights."""
        each = [weighted_scores(*law(i), self.y[t]) for i, t in enumerate(self.rows)]
        return pd.DataFrame(each, columns=["crps", "coverage"]).mean()


def persistence(task: Task) -> pd.Series:
    """The last value, plus the errors that this made in training at the same lead."""
    training, latest = task.y[: task.n_training], task.latest.to_numpy()
    levels = (np.arange(N_BINS) + 0.5) / N_BINS
    errors = [
        np.nanquantile(training[lead:] - training[:-lead], levels)
        for lead in range(1, task.horizon + 1)
    ]

    def law(i: int) -> tuple[np.ndarray, np.ndarray]:
        values = latest[task.origins[i] - 1] + errors[task.rows[i] - task.origins[i]]
        return np.clip(values, np.nanmin(training), np.nanmax(training)), np.ones(N_BINS)

    return task.scores(law)


def last_season(task: Task, period: int) -> pd.Series:
    """The latest value at the same point of the season, plus the errors that this made in training.

    The `period` must be at least the horizon.
    """
    earlier = task.series.groupby(np.arange(len(task.y)) % period).ffill().shift(period).to_numpy()
    levels = (np.arange(N_BINS) + 0.5) / N_BINS
    errors = np.nanquantile((task.y - earlier)[: task.n_training], levels)
    return task.scores(lambda i: (earlier[task.rows[i]] + errors, np.ones(N_BINS)))


def lags(task: Task) -> np.ndarray:
    """At each row: values up to three horizons back, and means over as long."""
    reaches = np.unique(np.geomspace(1, max(3 * task.horizon, 48), 16).round().astype(int))
    earlier = [task.latest.shift(reach - 1).fillna(0.0) for reach in reaches]
    means = [task.latest.rolling(reach, min_periods=1).mean() for reach in reaches[3::4]]
    return np.column_stack([*earlier, *means])


def cycle(task: Task, on_above: float) -> np.ndarray:
    """At each row: on or off, the visit's age, and the lengths of the two visits before it."""
    is_on = task.latest > on_above
    visit = (is_on != is_on.shift()).cumsum()
    lengths = visit.value_counts()
    earlier = [(visit - back).map(lengths).fillna(0.0) for back in (1, 2)]
    return np.column_stack([is_on, visit.groupby(visit).cumcount() + 1, *earlier])


def quantile_forest(task: Task, past: np.ndarray, leaf_sizes: tuple[int, ...]) -> pd.Series:
    """On the `past` at the origin, the lead and the clock. Its best leaf size is chosen unfairly,
    in its favour, on the held-out rows."""
    time = task.series.index
    angles = 2 * np.pi * ((time - time.normalize()) / pd.Timedelta("1D")).to_numpy()

    def features(origins: np.ndarray, rows: np.ndarray) -> np.ndarray:
        clock = np.cos(angles[rows]), np.sin(angles[rows])
        return np.column_stack([past[origins - 1], rows - origins, *clock])

    rng = np.random.default_rng(0)
    seen = np.flatnonzero(np.isfinite(task.y[: task.n_training]))
    rows = rng.choice(seen[seen > task.horizon], N_PAIRS)
    X, y = features(rows - rng.integers(task.horizon, size=N_PAIRS), rows), task.y[rows]
    bins = np.searchsorted(np.quantile(y, np.arange(1, N_BINS) / N_BINS), y)
    values = np.bincount(bins, y, N_BINS) / np.maximum(np.bincount(bins, minlength=N_BINS), 1)

    def scores(leaf_size: int) -> pd.Series:
        forest = RandomForestRegressor(
            60, min_samples_leaf=leaf_size, max_features=0.5, max_samples=0.5, random_state=0
        ).fit(X, y)
        weights = np.zeros((len(task.rows), N_BINS))
        later = forest.apply(features(task.origins, task.rows))
        for leaves, later_leaves in zip(forest.apply(X).T, later.T, strict=True):
            counts = np.zeros((leaves.max() + 1, N_BINS))
            np.add.at(counts, (leaves, bins), 1)
            weights += counts[later_leaves] / counts.sum(axis=1)[later_leaves, None]
        return task.scores(lambda i: (values, weights[i]))

    return min(map(scores, leaf_sizes), key=lambda found: found["crps"])


def empirical_remaining(labels: pd.Series, n_training: int) -> float:
    """The CRPS of the steps left, by the state's earlier visits that lasted at least as long.

    It knows each visit's true state and age, and goes on learning after the training rows. Like
    `RemainingTimeScorer`, it scores a row only as far as the labels go on.
    """
    filled = labels.ffill().bfill().to_numpy()
    begins = np.flatnonzero(np.diff(filled, prepend=np.nan) != 0)
    lengths, unknown = np.diff(begins, append=len(labels)), labels.isna().to_numpy()
    is_whole = ~np.logical_or.reduceat(unknown, begins) & (begins > 0)
    view_ends = np.flatnonzero(np.append(unknown, True))
    scores = []
    for t in n_training + np.flatnonzero(~unknown[n_training:]):
        visit = np.searchsorted(begins, t, side="right") - 1
        age = t + 1 - begins[visit]
        earlier = lengths[:visit][is_whole[:visit] & (filled[begins[:visit]] == filled[t])]
        left = earlier[earlier >= age] - age if (earlier >= age).any() else np.zeros(1, int)
        in_view = view_ends[np.searchsorted(view_ends, t)] - 1 - t
        steps = np.arange(min(in_view, max(left.max(), lengths[visit])))
        if in_view:
            survival = np.mean(left[:, None] > steps, axis=0)
            scores.append(np.sum((survival - (lengths[visit] - age > steps)) ** 2))
    return float(np.mean(scores))
