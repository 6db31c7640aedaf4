"""Forecasts of real series beside baselines: people, appliances, wind, taxis and cows.

Takes the folder of public recordings. Each method forecasts a block of rows, sees it, and repeats.
People are forecast over their last two days, as square roots of 10-minute means over their 90th
percentile. Taxis are forecast over the first 28 days of October, and the other series over their
last 40%, in their own units. A dishwasher's runs are timed after its first 13 days.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import baselines
import numpy as np
import pandas as pd
from baselines import Task, weighted_scores
from people import DAY, square_roots
from sklearn.ensemble import RandomForestRegressor

from skhsmm import EMApproxHSMM, HarmonicApproxHSMM
from skhsmm.metrics import RemainingTimeScorer
from skhsmm.terms import Lag, Memory, Periodic

TRAINING_SHARE = 0.6
ON_ABOVE = 40  # watts
APPLIANCE = EMApproxHSMM(
    2, emission="histogram", dwell="log_t", terms={"dwell_mean": [Memory()]}, random_state=0
)
TURBINE = EMApproxHSMM(
    3,
    emission="histogram",
    dwell="geometric",
    terms={"emission_mean": [Lag(2)]},
    n_init=3,
    random_state=0,
)
WEEKS = Lag(["1D", "7D", "8D", "14D", "15D", "21D", "22D"])  # whole weeks, and the day before each
DAYS = Lag(["1D", "2D", "3D", "4D"])
RUNNING_ABOVE, HEATING_ABOVE = 20, 1000  # watts
PHASES = {"idle": 1300, "fill": 4, "heat": 20, "wash": 35, "heat again": 13}  # rough minutes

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


def people(data: Path, variants: list[str]) -> None:
    methods: dict[str, Callable[[pd.DataFrame], Scores]]
    methods = {"the same time of day": same_time_of_day, "a quantile forest": quantile_forest}
    methods |= {name: partial(hsmm, VARIANTS[name]) for name in variants}
    series = [X / X[:-HELD_OUT].quantile(0.9) for X in square_roots(data).values()]
    print(f"| mean CRPS (coverage of 90% intervals) | {' | '.join(HORIZONS)} |\n|---|---|---|---|")
    for name, method in methods.items():
        each = [{horizon: rows.mean() for horizon, rows in method(X).items()} for X in series]
        means = [pd.DataFrame([one[horizon] for one in each]).mean() for horizon in HORIZONS]
        cells = [f"{mean['crps']:.4f} ({mean['coverage']:.2f})" for mean in means]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def read(data: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(data / "series" / f"{name}.csv.gz", index_col=0, parse_dates=True)


def scores_of(model: EMApproxHSMM, task: Task) -> pd.Series:
    later = task.series[task.n_training :].to_frame()
    return model.evaluate_forecasts(
        later, horizon=task.horizon, metrics=["crps", "coverage"]
    ).mean()


def print_table(title: str, columns: dict[str, dict[str, pd.Series]]) -> None:
    """Each column has every method's scores."""
    print(f"\n| {title} | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for method in next(iter(columns.values())):
        cells = (
            f"{one[method]['crps']:#.3g}".rstrip(".") + f" ({one[method]['coverage']:.2f})"
            for one in columns.values()
        )
        print(f"| {method} | {' | '.join(cells)} |", flush=True)


def appliances(data: Path) -> None:
    columns, remaining = {}, {}
    for name in (f"fridge_{i}" for i in range(1, 5)):
        X = read(data, name)
        task = Task(X["watts"], int(TRAINING_SHARE * len(X)), horizon=60)
        lags = baselines.lags(task)
        expert = np.hstack([lags, baselines.cycle(task, ON_ABOVE)])
        model = APPLIANCE.fit(X[: task.n_training])
        columns[name] = {
            "persistence": baselines.persistence(task),
            "a forest on lags": baselines.quantile_forest(task, lags, leaf_sizes=(3, 12)),
            "an expert's forest": baselines.quantile_forest(task, expert, leaf_sizes=(3, 12)),
            "the recipe": scores_of(model, task),
        }
        is_on = (task.series > ON_ABOVE).astype(float).where(task.series.notna())
        later = slice(task.n_training, None)
        remaining[name] = {
            "the empirical law": baselines.empirical_remaining(is_on, task.n_training),
            "the recipe": -RemainingTimeScorer()(model, X[later], is_on[later]),
        }
    print_table("next hour: CRPS in watts (coverage of 90% intervals)", columns)
    for forest in ("a forest on lags", "an expert's forest"):
        ratios = [one["the recipe"]["crps"] / one[forest]["crps"] for one in columns.values()]
        print(f"Geometric mean of the recipe over {forest}: {np.exp(np.log(ratios).mean()):.2f}")
    print(f"\nCRPS of the minutes left in a visit:\n{pd.DataFrame(remaining).round(2)}")


def wind(data: Path) -> None:
    X = read(data, "wind").resample("1h").mean()
    n_training, columns = int(TRAINING_SHARE * len(X)), {}
    model = TURBINE.fit(X[:n_training])
    for hours in (6, 24):
        task = Task(X["kw"], n_training, hours)
        columns[f"{hours} h"] = {
            "persistence": baselines.persistence(task),
            "a forest on lags": baselines.quantile_forest(task, baselines.lags(task), (50, 200)),
            "the recipe": scores_of(model, task),
        }
    print_table("hourly wind: CRPS in kW (coverage of 90% intervals)", columns)


def seasonal_model(lags: Lag) -> EMApproxHSMM:
    terms = {"emission_mean": [lags], "emission_sd": [Periodic("1D", 2)]}
    named = {"emission": "gaussian", "dwell": "geometric", "initial": "stationary"}
    return EMApproxHSMM(2, terms=terms, n_init=3, random_state=0, **named)


def seasons(data: Path) -> None:
    taxi = read(data, "taxi")["passengers"][:"2014-10-28"].astype(float)
    n_training = len(taxi[:"2014-09-30"])
    gappy = taxi.mask(np.random.default_rng(0).random(len(taxi)) < 0.03)
    cows = pd.read_csv(data / "reprocows.csv")
    cow = cows[cows["id"] == cows.groupby("id")["activity"].count().idxmax()]["activity"]
    cow = cow.set_axis(pd.timedelta_range(0, periods=len(cow), freq="h"))
    tasks = {
        "taxis": (Task(taxi, n_training, 48), 7 * 48, WEEKS),
        "with 3% removed": (Task(gappy, n_training, 48), 7 * 48, WEEKS),
        "a cow's activity": (Task(cow, int(TRAINING_SHARE * len(cow)), 24), 24, DAYS),
    }
    columns = {}
    for name, (task, period, lags) in tasks.items():
        training = task.series[: task.n_training].to_frame()
        columns[name] = {
            "the last season's value": baselines.last_season(task, period),
            "lags 1 and 2": scores_of(seasonal_model(Lag(2)).fit(training), task),
            "seasonal lags": scores_of(seasonal_model(lags).fit(training), task),
        }
    print_table("next day: CRPS (coverage of 90% intervals)", columns)


def dishwasher(data: Path) -> None:
    """A run lasts from its first minute above 20 W to its last, across any short pauses."""
    table = pd.read_csv(data / "series/dishwasher.csv.gz", parse_dates=["time"])
    watts, n_training = table.set_index(["day", "time"])["watts"], 13 * 1440
    X = pd.cut(watts, [-np.inf, RUNNING_ABOVE, HEATING_ABOVE, np.inf], labels=False).to_frame()
    model = EMApproxHSMM(
        len(PHASES),
        emission="categorical",
        dwell=["geometric"] + ["gamma"] * 4,
        allowed_transitions="cycle",
        initial="stationary",
        start_params={"dwell_mean": list(PHASES.values())},
        n_init=1,
        random_state=0,
    ).fit(X[:n_training])
    medians = model.remaining_times(X, until=0)["q0.5"].to_numpy()

    on = np.flatnonzero(watts > RUNNING_ABOVE)
    each = np.split(on, np.flatnonzero(np.diff(on) > 40) + 1)
    runs = [np.arange(run[0], run[-1] + 1) for run in each if run[-1] < len(watts) - 1]
    usual = np.median([len(run) for run in runs if run[0] < n_training])
    later = [run for run in runs if run[0] >= n_training]
    left = np.concatenate([run[-1] + 1 - run for run in later])
    answers = {
        "a fixed timer": np.concatenate([np.maximum(usual + run[0] - run, 1) for run in later]),
        "`remaining_times(X, until=0)`": medians[np.concatenate(later)],
    }
    print(f"\n| minutes until a run ends, in {len(later)} runs | mean absolute error |\n|---|---|")
    for name, answer in answers.items():
        print(f"| {name} | {np.abs(answer - left).mean():.2f} |")


if __name__ == "__main__":
    parts = ("people", "appliances", "wind", "seasons", "dishwasher")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--variants", nargs="*", choices=VARIANTS, default=list(VARIANTS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # forecasts are judged by their scores alone
    runs = {
        "people": partial(people, variants=args.variants),
        "appliances": appliances,
        "wind": wind,
        "seasons": seasons,
        "dishwasher": dishwasher,
    }
    for part in args.only:
        runs[part](args.data)
