"""Forecasts of each person's last two days, beside two baselines.

Takes the folder of public recordings. Values are square roots of 10-minute means, over the
person's 90th percentile. Each method forecasts a block of 1, 6 or 24 hours, sees it, and repeats.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from people import DAY, square_roots
from sklearn.ensemble import RandomForestRegressor

from skhsmm import HarmonicApproxHSMM

HORIZONS = {"1 h": 6, "6 h": 36, "24 h": DAY}
HELD_OUT = 2 * DAY

RECIPE = {
    "n_states": 4,
    "period": "24h",
    "n_harmonics": 2,
    "harmonics_on": ("hazard", "transition"),
    "dwell": "geometric",
    "emission": "zero_inflated_gamma",
}
BRIEF = {"n_chains": 2, "n_warmup": 80, "n_draws": 64, "n_init": 4}  # forecasts need few draws
VARIANTS = {
    "the recipe": {},
    "3 states": {"n_states": 3},
    "5 states": {"n_states": 5},
    "negative binomial dwells": {"dwell": "negative_binomial"},
    "Gaussian emissions": {"emission": "gaussian"},
    "3 Gaussian states": {"n_states": 3, "emission": "gaussian"},
    "the clock on emissions too": {"harmonics_on": ("emission", "hazard", "transition")},
    "the clock on emissions alone": {"harmonics_on": ("emission",)},
}

Scores = dict[str, pd.DataFrame]
"""By horizon: the ``crps`` and ``coverage`` of each held-out row."""


def weighted_scores(values: np.ndarray, weights: np.ndarray, y: float) -> tuple[float, float]:
    order = np.argsort(values)
    values, weights = values[order], weights[order] / weights.sum()
    cdf = np.cumsum(weights)
    crps = weights @ np.abs(values - y) - (weights * values) @ (2 * cdf - weights - 1)
    low, high = values[np.searchsorted(cdf, [0.05, 0.95])]
    return crps, float(low <= y <= high) if np.isfinite(y) else np.nan


def rolling(y: np.ndarray, horizon: int, law: Callable) -> pd.DataFrame:
    """``law(origins, rows)`` gives values and a row of weights for each forecast."""
    rows = np.arange(len(y) - HELD_OUT, len(y))
    values, weights = law(rows[0] + (rows - rows[0]) // horizon * horizon, rows)
    scores = [weighted_scores(values, own, y[t]) for own, t in zip(weights, rows, strict=True)]
    return pd.DataFrame(scores, columns=["crps", "coverage"])


def same_time_of_day(X: pd.DataFrame) -> Scores:
    """The person's own earlier values within an hour of that time of day."""
    y = X["activity"].to_numpy()
    seen = np.flatnonzero(np.isfinite(y))

    def law(origins: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = np.abs((rows[:, None] - seen + DAY // 2) % DAY - DAY // 2) <= 6
        return y[seen], 1.0 * (near & (seen < np.minimum(origins, rows - DAY // 2)[:, None]))

    return {name: rolling(y, horizon, law) for name, horizon in HORIZONS.items()}


def quantile_forest(X: pd.DataFrame) -> Scores:
    """On the means of the last 10 minutes to 6 hours, the lead and the clock."""
    y = X["activity"].to_numpy()
    means = [
        X["activity"].rolling(n, min_periods=1).mean().ffill().bfill() for n in (1, 3, 6, 18, 36)
    ]
    recent = np.column_stack(means)

    def features(origins: np.ndarray, rows: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * rows / DAY
        return np.column_stack(
            [recent[origins - 1], rows - origins, np.cos(angles), np.sin(angles)]
        )

    def scores(horizon: int) -> pd.DataFrame:
        rows = np.flatnonzero(np.isfinite(y[:-HELD_OUT]))[1:].repeat(4)
        origins = np.maximum(rows - np.random.default_rng(0).integers(horizon, size=len(rows)), 1)
        forest = RandomForestRegressor(100, min_samples_leaf=40, max_features=0.5, random_state=0)
        leaves = forest.fit(features(origins, rows), y[rows]).apply(features(origins, rows))

        def law(origins: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shared = (leaves == own for own in forest.apply(features(origins, later)))
            return y[rows], np.array([own @ (1 / own.sum(axis=0)) for own in shared])

        return rolling(y, horizon, law)

    return {name: scores(horizon) for name, horizon in HORIZONS.items()}


def hsmm(settings: dict, X: pd.DataFrame) -> Scores:
    model = HarmonicApproxHSMM(**RECIPE | BRIEF | settings, random_state=0, verbose=False)
    model.fit(X[:-HELD_OUT])
    evaluate = partial(model.evaluate_forecasts, X[-HELD_OUT:], metrics=["crps", "coverage"])
    return {name: evaluate(horizon=horizon) for name, horizon in HORIZONS.items()}


def report(data: Path, methods: dict[str, Callable[[pd.DataFrame], Scores]]) -> None:
    people = [X / X[:-HELD_OUT].quantile(0.9) for X in square_roots(data).values()]
    print(f"| mean CRPS (coverage of 90% intervals) | {' | '.join(HORIZONS)} |\n|---|---|---|---|")
    for name, method in methods.items():
        each = [{horizon: own.mean() for horizon, own in method(X).items()} for X in people]
        means = [pd.DataFrame([own[horizon] for own in each]).mean() for horizon in HORIZONS]
        cells = [f"{own['crps']:.4f} ({own['coverage']:.2f})" for own in means]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--variants", nargs="*", choices=VARIANTS, default=list(VARIANTS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # forecasts are judged by their scores alone
    baselines = {"the same time of day": same_time_of_day, "a quantile forest": quantile_forest}
    report(args.data, baselines | {name: partial(hsmm, VARIANTS[name]) for name in args.variants})
