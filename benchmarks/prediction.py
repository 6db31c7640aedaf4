"""Forecasts of many sequences, paths through a long one, and terms on the mean dwell.

All data are simulated. ``python prediction.py --cpu`` counts processor time, for a busy machine.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from peers import Problem, hmmlearn_e_step

from skhsmm import EMApproxHSMM

CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter
LENGTHS = (2000, 20_000)  # of the series whose gradients are timed


def warm(call: Callable, repeats: int = 3) -> float:
    """The least time of some calls after the first."""
    times = []
    for _ in range(repeats + 1):
        began = CLOCK()
        call()
        times.append(CLOCK() - began)
    return min(times[1:])


def predictions() -> None:
    unit = warm(hmmlearn_e_step(Problem.simulate(1150, (250, 50, 50))), repeats=2)
    model = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 2, 4], "sd": [1, 1, 1]},
        dwell_params={"mean": [90, 24, 24], "dispersion": [5, 3, 3]},
    )
    X, _ = model.sample(100_000, random_state=0)
    groups = np.arange(len(X)) // 100
    jobs = {
        "forecast 1,000 sequences 100 steps ahead": lambda: model.forecast(100, X, groups=groups),
        "their `remaining_time`": lambda: model.remaining_time(X, groups=groups),
        "100 paths through 100,000 rows": lambda: model.sample_states(X, n_paths=100),
        "`remaining_times` of those rows": lambda: model.remaining_times(X),
    }
    print("| job, warm | units |\n|---|---|")
    for title, job in jobs.items():
        print(f"| {title} | {warm(job, repeats=1) / unit:.2g} |", flush=True)


def gradient(X: pd.DataFrame, terms: dict | None) -> float:
    """The time of the log-likelihood's gradient, for two states with visits near 45 and 30."""
    start = {"emission_mean": [0, 4], "dwell_mean": [45, 30]}
    model = EMApproxHSMM(
        2, dwell="gamma", thresholds=(100, 70), observed="y", terms=terms, start_params=start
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


def report(path: str | None = None) -> None:
    predictions()
    stretching()


if __name__ == "__main__":
    report()
