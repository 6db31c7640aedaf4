"""Accuracy and time against the threshold, for five Poisson states, beside the exact HSMM.

The cost of an exact fit grows with the square of the length, so only the first repeats have one.
``--inference`` is "em", "importance" or "nuts"; an exact fit of 5,000 steps by NUTS takes hours.
"""

import argparse
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from protocol import WEAK, expected_warnings, read_options, streams
from simulation import Truth

from skhsmm import ApproxHSMM, EMApproxHSMM

_SHARED = {
    "means": [1, 2, 3.5, 6, 10],
    "sds": [1, 0.5, 0.75, 1.5, 2.5],
    "transitions": (1 - np.eye(5)) / 4,  # the paper does not print its own
}
TRUTHS = {
    "short dwells": Truth(rates=[2, 5, 8, 1, 4], **_SHARED),
    "one long dwell": Truth(rates=[2, 5, 25, 1, 4], **_SHARED),
}
THRESHOLDS = {"all 10": 10, "one 30": (10, 10, 30, 10, 10), "auto": "auto", "exact": "exact"}


def make_model(thresholds: Any, args: argparse.Namespace) -> ApproxHSMM | EMApproxHSMM:
    """The estimator that the options ask for."""
    shared = {
        "emission": "gaussian",
        "dwell": "poisson",
        "thresholds": thresholds,
        "random_state": 0,
    }
    if args.inference == "em":
        return EMApproxHSMM(5, n_init=args.n_init, **shared)
    effort = {"n_init": args.n_init, "n_chains": 2, "n_draws": args.draws}
    return ApproxHSMM(5, prior=WEAK, inference=args.inference, **effort, **shared)


def measure(X: np.ndarray, truth: Truth, thresholds: Any, args: argparse.Namespace) -> dict:
    """CPU time, and the squared errors of the estimates, summed over states."""
    model = make_model(thresholds, args)
    began = time.process_time()
    with expected_warnings():
        model.fit(X)
    seconds = time.process_time() - began
    variances = model.params_["emission_sd"].ravel() ** 2
    return {
        "time": seconds,
        "means": np.sum((model.means_.ravel() - truth.means) ** 2),
        "variances": np.sum((variances - np.square(truth.sds)) ** 2),
        "rates": np.sum((model.dwell_means_ - 1 - truth.rates) ** 2),
        "longest_dwell": model.dwell_means_.max(),
        "converged": model.converged_,
    }


def measurements(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """A row a fit. Its time is a multiple of that with all thresholds 10, on the same series."""
    for repeat, rng in enumerate(streams(args.repeats)):
        for data, truth in TRUTHS.items():
            X, unit = truth.simulate(args.length, rng)[0], None
            if repeat == 0 and data == "short dwells":
                measure(X, truth, "auto", args)  # so that compiling is not in the unit of time
            for name, thresholds in THRESHOLDS.items():
                if name != "exact" or repeat < args.exact_repeats:
                    row = measure(X, truth, thresholds, args)
                    unit = unit or row["time"]
                    case = {"repeat": repeat, "data": data, "thresholds": name}
                    yield case | row | {"time": row["time"] / unit}


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Medians over repeats, and the number of fits that converged."""
    statistics = dict.fromkeys(["time", "means", "variances", "rates", "longest_dwell"], "median")
    return results.groupby(["data", "thresholds"], sort=False).agg(
        statistics | {"converged": "sum"}
    )


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print the summaries, and return the row of every fit."""
    args = read_options(
        __doc__,
        argv,
        repeats=(1, 5),
        exact_repeats=(1, 1),
        length=(1000, 5000),
        draws=(250, 500),
        n_init=(10, 10),
        inference=("em", "nuts"),
    )
    results = pd.DataFrame(measurements(args))
    paired = min(args.exact_repeats, args.repeats)
    if paired:
        table = summarise(results[results["repeat"] < paired])
        print(f"The first {paired} simulated series\n{table.round(4).to_string()}\n")
    if paired < args.repeats:
        table = summarise(results[results["thresholds"] != "exact"])
        print(f"All {args.repeats} simulated series\n{table.round(4).to_string()}")
    return results


if __name__ == "__main__":
    main()
