"""How often importance sampling passes its check, and how far it then is from bridge sampling.

    python benchmarks/quick_route.py DATA

DATA is the data folder, or its ``sleep`` folder. Each person's square roots of 10-minute mean
activity are fitted with geometric and with negative binomial dwells, by both routes.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skhsmm import ApproxHSMM
from skhsmm.actigraphy import read_recording
from skhsmm.exceptions import RepeatedValueWarning

DWELLS = ("geometric", "negative_binomial")


def fit(X, **settings):
    """The model, its evidence, and the seconds that both took."""
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the table shows each failure
        warnings.simplefilter("ignore", RepeatedValueWarning)  # some people have many zeros
        model = ApproxHSMM(emission="gaussian", verbose=False, **settings).fit(X)
        evidence = model.log_evidence()
    return model, evidence, time.perf_counter() - start


def compare(X, **settings):
    model, quick, quick_seconds = fit(X, inference="importance", **settings)
    _, bridge, nuts_seconds = fit(X, inference="nuts", **settings)
    return {
        "passed": quick.converged,
        "Pareto k": model.diagnostics_.pareto_k,
        "error": quick.standard_error,
        "gap": quick.value - bridge.value,
        "NUTS passed": bridge.converged,
        "seconds": quick_seconds,
        "NUTS seconds": nuts_seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--states", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    folder = arguments.data / "sleep" if (arguments.data / "sleep").is_dir() else arguments.data
    if not (paths := sorted(folder.glob("*.csv.gz"))):
        parser.error(f"{folder} holds no .csv.gz files")

    settings = {
        "n_states": arguments.states,
        "random_state": arguments.seed,
        "n_jobs": arguments.jobs,
    }
    rows = {}
    for path in paths:
        X = np.sqrt(read_recording(path)[["activity"]].resample("10min").mean())
        for dwell in DWELLS:
            rows[path.name.split(".")[0], dwell] = compare(X, dwell=dwell, **settings)

    table = pd.DataFrame.from_dict(rows, orient="index")
    passed = table[table["passed"]]
    print(table.round(2).to_string())
    print(f"\nPassed: {len(passed)} of {len(table)} ({len(passed) / len(table):.0%})")
    print(f"Largest gap to bridge sampling among those: {passed['gap'].abs().max():.2f}")


if __name__ == "__main__":
    main()
