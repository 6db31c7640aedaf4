"""Warm times of forecasts, scores and the time left, and of terms on the mean dwell.

``python prediction.py [DATA]`` adds a real dishwasher if it is given the folder of public data. All
other series are simulated. With ``--cpu`` it counts processor time, for a busy machine.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from peers import Problem, hmmlearn_e_step
from sklearn.model_selection import TimeSeriesSplit, cross_val_score

from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm.metrics import ForecastScorer
from skhsmm.terms import Memory, Periodic

CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter
LENGTHS = (2000, 20_000)  # of the series whose gradients are timed
NAMED = {
    "emission": "gaussian",
    "dwell": "negative_binomial",
    "initial": "stationary",
    "random_state": 0,
}

Jobs = Iterator[tuple[str, Callable]]
"""Titles and calls. Each model is fitted just before the jobs that need it."""


def warm(call: Callable, repeats: int = 3) -> float:
    """Return the least time of some calls after the first."""
    times = []
    for _ in range(repeats + 1):
        began = CLOCK()
        call()
        times.append(CLOCK() - began)
    return min(times[1:])


def simulated(means: list[int], n_rows: int) -> pd.DataFrame:
    """Simulate a row a minute, from states 3 sds apart whose visits have these mean lengths."""
    truth = EMApproxHSMM.from_params(
        emission_params={"mean": 3.0 * np.arange(len(means)), "sd": 1},
        dwell="negative_binomial",
        dwell_params={"mean": means, "dispersion": 5},
    )
    y = truth.sample(n_rows, random_state=0)[0][:, 0]
    return pd.DataFrame({"y": y}, pd.date_range("2025-01-01", periods=n_rows, freq="min"))


def long_series() -> Jobs:
    X, plain = simulated([40, 20, 12], 50_000), EMApproxHSMM(3, **NAMED)
    scorer, folds = ForecastScorer("neg_crps", horizon=6), TimeSeriesSplit(5)
    yield (
        "five-fold `cross_val_score` of the CRPS at horizon 6, on 50,000 rows",
        lambda: cross_val_score(plain, X, cv=folds, scoring=scorer),
    )
    lagged = EMApproxHSMM(3, lags=2, n_init=2, **NAMED).fit(X)
    yield "`forecast(144)` after them, with two lags", lambda: lagged.forecast(144)
    plain.fit(X)
    yield "`remaining_times` of those rows", lambda: plain.remaining_times(X)
    yield "the same, `until` a state", lambda: plain.remaining_times(X, until=0)
    drifting = EMApproxHSMM(3, terms={"dwell_mean": [Memory()]}, n_init=2, **NAMED).fit(X)
    yield "the same, with `Memory`", lambda: drifting.remaining_times(X)
    bayes = ApproxHSMM(3, inference="importance", n_init=2, verbose=False, **NAMED).fit(X[:5000])
    yield "the same of a Bayesian fit, on 5,000 rows", lambda: bayes.remaining_times(X[:5000])


def daily_clock() -> Jobs:
    X = simulated([480, 960], 14 * 1440)
    model = EMApproxHSMM(2, terms={"hazard": [Periodic("24h")]}, n_init=1, **NAMED).fit(X)
    yield (
        "the same on 1,440 rows under a daily clock, with visits of 480 and 960",
        lambda: model.remaining_times(X[-1440:]),
    )


def dishwasher(data: Path) -> Jobs:
    """A whole fit takes minutes. This one is brief, with the thresholds that 13 days call for."""
    X = pd.read_csv(data / "series/dishwasher.csv.gz")[["watts"]]
    model = EMApproxHSMM(2, emission="auto", dwell="log_t", terms={"dwell_mean": [Memory()]})
    model.set_params(initial="stationary", thresholds=(2719, 693), n_init=1, max_iter=1)
    model.set_params(random_state=0).fit(X[: 5 * 1440])
    title = f"the same with `Memory`, on a dishwasher's {len(X):,} rows, its days laid end to end"
    yield title, lambda: model.remaining_times(X)


def many_sequences() -> Jobs:
    model = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 2, 4], "sd": [1, 1, 1]},
        dwell="negative_binomial",
        dwell_params={"mean": [90, 24, 24], "dispersion": [5, 3, 3]},
    )
    X, _ = model.sample(100_000, random_state=0)
    groups = np.arange(len(X)) // 100
    yield "forecast 1,000 sequences 100 steps ahead", lambda: model.forecast(100, X, groups=groups)
    yield "their `remaining_time`", lambda: model.remaining_time(X, groups=groups)
    yield "100 paths through 100,000 rows", lambda: model.sample_states(X, n_paths=100)


def predictions(data: Path | None) -> None:
    unit = warm(hmmlearn_e_step(Problem.simulate(1150, (250, 50, 50))), repeats=2)
    print("| job, warm | seconds | units |\n|---|---|---|")
    for jobs in (long_series(), daily_clock(), dishwasher(data) if data else (), many_sequences()):
        for title, job in jobs:
            seconds = warm(job, repeats=1)
            print(f"| {title} | {seconds:.2f} | {seconds / unit:.2g} |", flush=True)


def gradient(X: pd.DataFrame, terms: dict | None) -> float:
    """Time the log-likelihood's gradient, for two states with visits near 45 and 30."""
    start = {"emission_mean": [0, 4], "dwell_mean": [45, 30]}
    model = EMApproxHSMM(
        2,
        emission="gaussian",
        dwell="gamma",
        initial="stationary",
        thresholds=(100, 70),
        observed="y",
        terms=terms,
        start_params=start,
    )
    target = model.set_params(n_init=1).fit(X)._target("a benchmark")
    params = model.params_ | ({"dwell_mean_coef": np.full((2, 1), 0.2)} if terms else {})
    theta = target.space.unconstrain(params)
    return warm(lambda: target.density(theta), repeats=50)


def stretching() -> None:
    truth = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 4], "sd": [1, 1]},
        dwell="gamma",
        dwell_params={"mean": [45, 30], "cv": [0.2, 0.2]},
    )
    print("\n| rows | a gradient with a covariate on the mean dwell, over one without |\n|---|---|")
    for length in LENGTHS:
        y = truth.sample(length, random_state=0)[0][:, 0]
        X = pd.DataFrame({"y": y, "load": np.sin(np.arange(length) / 100)})
        ratio = gradient(X, {"dwell_mean": ["load"]}) / gradient(X, None)
        print(f"| {length:,} | {ratio:.1f} |", flush=True)


def report(path: str | None = None, data: Path | None = None) -> None:
    """Print both tables. `run.py` passes every part the `path` of the paper's recording."""
    with warnings.catch_warnings(action="ignore"):  # These fits are only timed.
        predictions(data)
        stretching()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--cpu", action="store_true")
    report(data=parser.parse_args().data)
