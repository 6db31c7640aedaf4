"""Time and peak memory as the data grow. Each size runs in a process of its own."""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from peers import unit

from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm.datasets import make_actigraphy

SIZES = {
    "1x": (1, 1),
    "10x the length": (10, 1),
    "100x the length": (100, 1),
    "10x the subjects": (1, 10),
}


def peak_megabytes() -> float:
    """Linux's own figure, since getrusage would report the parent's peak if that were higher."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def job(length: int, subjects: int) -> list[float]:
    """Seconds for a warm EM fit and for Bayesian smoothing, and the process's peak memory."""
    X = make_actigraphy(4 * length * subjects)[["activity"]].to_numpy() ** 0.5
    groups = np.arange(len(X)) // (len(X) // subjects)
    options = {"thresholds": (250, 50, 50), "random_state": 0}
    options |= {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}
    bayes = ApproxHSMM(inference="importance", **options).fit(X[:1152])
    times = []
    for call in (EMApproxHSMM(**options).fit, bayes.predict_proba):
        for _ in range(2):
            began = time.perf_counter()
            call(X, groups=groups)
        times.append(time.perf_counter() - began)
    return [*times, peak_megabytes()]


def year() -> list[float]:
    X, began = make_actigraphy(365, epoch="1min")[["activity"]] ** 0.5, time.perf_counter()
    EMApproxHSMM(
        emission="gaussian", dwell="negative_binomial", thresholds=(600, 200, 200), random_state=0
    ).fit(X)
    return [time.perf_counter() - began, peak_megabytes()]


def in_new_process(*arguments: int) -> list[float]:
    return json.loads(subprocess.check_output([sys.executable, __file__, *map(str, arguments)]))


def report(path: str | None) -> None:
    print("| rows | EM fit, units | Bayesian `predict_proba`, units | peak memory against 1x |")
    print("|---|---|---|---|")
    yardstick, first = unit(), None
    for name, size in SIZES.items():
        fit, smooth, memory = in_new_process(*size)
        first = first or memory
        print(
            f"| {name} | {fit / yardstick:.1f} | {smooth / yardstick:.2f} | {memory / first:.2f} |",
            flush=True,
        )
    elapsed, memory = in_new_process()
    print(
        f"\nThe peak at 1x is {first:.0f} MB. EM on a year of minutes, with thresholds that sum to"
    )
    print(f"1,000, takes {elapsed / yardstick:.0f} units and {memory:.0f} MB.\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(job(*map(int, sys.argv[1:])) if sys.argv[1:] else year()))
