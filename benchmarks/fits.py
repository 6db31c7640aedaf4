"""Whole jobs. Each runs in a new process, so that imports and compilation can count."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import jobs
import numpy as np
from hmmlearn.hmm import GaussianHMM
from peers import unit

from skhsmm import EMApproxHSMM

# The jobs of a group share a cache of programs, which is empty at first.
GROUPS = [
    ["importance", "importance, later"],
    ["nuts", "nuts, later"],
    ["refrigerator", "refrigerator, later"],
    ["refrigerator, importance", "refrigerator, importance, later"],
    ["case study"],
    ["five states"],
    ["report"],
    ["em"],
    ["prediction"],
]


def timed_group(names: list[str], path: str | None) -> Iterator[tuple[str, float, str]]:
    """The title, the units and the note of each row."""
    with tempfile.TemporaryDirectory() as cache:
        for name in names:
            command = [sys.executable, jobs.__file__, name, *([path] if path else [])]
            environment = os.environ | {"SKHSMM_CACHE_DIR": cache}
            before, launched = unit(rounds=1), time.time()
            output = subprocess.check_output(command, text=True, env=environment)
            yardstick = (before + unit(rounds=1)) / 2
            for ended, title, began, note, count in map(json.loads, output.splitlines()):
                yield title, (ended - (began or launched)) / count / yardstick, note


def print_medians(names: list[str], path: str | None, repeats: int) -> None:
    runs = [list(timed_group(names, path)) for _ in range(repeats)]
    for rows in zip(*runs, strict=True):
        title, units, note = sorted(rows)[repeats // 2]
        print(f"| {title} | {units:.3g} | {note} |", flush=True)


def em_against_hmmlearn() -> None:
    """The median over five seeds, each fitted by all three in turn."""
    emissions = {"mean": [0, 3, 6], "sd": [1, 1, 1]}
    dwells = {"dwell": "geometric", "dwell_params": {"mean": [20, 20, 20]}}
    truth = EMApproxHSMM.from_params(emission_params=emissions, **dwells)
    X = truth.sample(100_000, random_state=0)[0]
    EMApproxHSMM(emission="gaussian", dwell="geometric", random_state=0).fit(X)

    def timed(model: Any) -> tuple[float, Any]:
        began = time.perf_counter()
        model.fit(X)
        return time.perf_counter() - began, model

    runs: dict[str, list] = {"log": [], "scaling": []}
    for seed in range(5):
        own, model = timed(EMApproxHSMM(emission="gaussian", dwell="geometric", random_state=seed))
        for kind, results in runs.items():
            other, peer = timed(GaussianHMM(3, n_iter=200, implementation=kind, random_state=seed))
            peer.startprob_ = peer.get_stationary_distribution()  # so that the models are the same
            results.append((other / own, model.log_likelihood_ - peer.score(X)))
    for kind, results in runs.items():
        speeds, gains = np.transpose(results)
        print(
            f"EM on 100,000 rows is {np.median(speeds):.2f} times as fast as GaussianHMM.fit "
            f"({kind}). Its log-likelihood is higher by {gains.round(3).tolist()}."
        )


def report(path: str | None) -> None:
    print("| job | units | result |\n|---|---|---|")
    for names in GROUPS:
        print_medians(names, path, repeats=3)
    print_medians(["long dwells"], path, repeats=1)
    print()
    em_against_hmmlearn()
    print()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time some of the jobs once, with one cache.")
    parser.add_argument("path", help="S16.csv, in the folder of public data")
    parser.add_argument("jobs", nargs="+", choices=jobs.JOBS)
    args = parser.parse_args()
    print_medians(args.jobs, args.path, repeats=1)
