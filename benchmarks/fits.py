"""Whole fits. Each job runs in a new process, so that imports and compilation count."""

import json
import subprocess
import sys
import time
import warnings
from typing import Any

ROWS = {
    "fit": ("case study, negative binomial, a=(250,50,50), new process", 35),
    "refit": ("the same, second fit in the process", 12),
    "quick": ('selector over three families, `inference="importance"`, new process', 25),
    "bridge": ("selector over three families, NUTS and bridge sampling, new process", 70),
    "long": ("T=5000, K=5, a=(10,10,30,10,10), new process", 100),
}


def case_study(path: str | None) -> tuple[Any, Any]:
    """The paper's series and prior; without a path, a simulated series of the same length."""
    import pandas as pd

    from skhsmm import Prior
    from skhsmm.datasets import make_actigraphy

    table = pd.read_csv(path) if path else make_actigraphy()[:1150]
    y = table[["activity"]].interpolate().to_numpy() ** 0.5
    return y, Prior(
        dwell_mean=[90, 24, 24],
        dwell_sd=[6, 18, 18],
        mean_loc=y.mean(),
        mean_scale=2,
        variance_shape=2,
        variance_scale=0.5,
        transitions=[[0, 112.25, 112.25], [0.7407, 0, 2.9630], [0.7407, 2.9630, 0]],
    )


def job(name: str, path: str | None) -> None:
    """Print the clock time at which each fit ends, and a note on its quality."""
    from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM

    def done(row: str, note: str) -> None:
        print(json.dumps([row, time.time(), note]), flush=True)

    y, prior = case_study(path)
    model = ApproxHSMM(prior=prior, random_state=0, verbose=False)
    if name in ("quick", "bridge"):
        model.set_params(inference="importance" if name == "quick" else "nuts")
        results = DwellSelector(model, n_jobs=2).fit(y).results_
        error, sound = results["standard_error"].max(), results["converged"].sum()
        return done(name, f"{sound} of 3 converged, errors up to {error:.2f}")
    model.set_params(thresholds=(250, 50, 50))
    if name == "long":
        emissions = {"mean": [1, 2, 3.5, 6, 10], "sd": [1, 0.5, 0.75, 1.5, 2.5]}
        dwells = {"dwell": "poisson", "dwell_params": {"mean": [3, 6, 26, 2, 5]}}
        truth = EMApproxHSMM.from_params(emission_params=emissions, **dwells)
        y = truth.sample(5000, exact=True, random_state=0)[0]
        model.set_params(n_states=5, dwell="poisson", thresholds=(10, 10, 30, 10, 10), prior=None)
    for row in ["fit", "refit"] if name == "fit" else [name]:
        done(row, f"smallest ESS {model.fit(y).diagnostics_.min_ess:.0f}")


def em_against_hmmlearn() -> str:
    """The median over five seeds, each fitted by all three in turn."""
    import numpy as np
    from hmmlearn.hmm import GaussianHMM

    from skhsmm import EMApproxHSMM

    emissions = {"mean": [0, 3, 6], "sd": [1, 1, 1]}
    dwells = {"dwell": "geometric", "dwell_params": {"mean": [20, 20, 20]}}
    truth = EMApproxHSMM.from_params(emission_params=emissions, **dwells)
    X = truth.sample(100_000, random_state=0)[0]
    EMApproxHSMM(dwell="geometric", random_state=0).fit(X)

    def timed(model: Any) -> tuple[float, Any]:
        began = time.perf_counter()
        model.fit(X)
        return time.perf_counter() - began, model

    runs: dict[str, list] = {"log": [], "scaling": []}
    for seed in range(5):
        own, model = timed(EMApproxHSMM(dwell="geometric", random_state=seed))
        for kind, results in runs.items():
            other, peer = timed(GaussianHMM(3, n_iter=200, implementation=kind, random_state=seed))
            peer.startprob_ = peer.get_stationary_distribution()  # so that the models are the same
            results.append((other / own, model.log_likelihood_ - peer.score(X)))
    return "\n".join(
        f"EM on 100,000 rows is {np.median(speeds):.2f} times as fast as GaussianHMM.fit ({kind}; "
        f"target 2). Its log-likelihood is higher by {np.round(gains, 3).tolist()}."
        for kind, (speeds, gains) in ((kind, np.transpose(rows)) for kind, rows in runs.items())
    )


def report(path: str | None) -> None:
    from peers import unit

    print("| fit, median of 3 | units | target | |\n|---|---|---|---|")
    for name in ("fit", "quick", "bridge", "long"):
        runs: dict[str, list] = {}
        for _ in range(3):
            before, began = unit(), time.time()
            output = subprocess.check_output(
                [sys.executable, __file__, name, path or ""], text=True
            )
            yardstick = (before + unit()) / 2
            for row, ended, note in map(json.loads, output.splitlines()):
                runs.setdefault(row, []).append(((ended - began) / yardstick, note))
                began = ended
        for row, results in runs.items():
            (title, target), (units, note) = ROWS[row], sorted(results)[1]
            print(f"| {title} | {units:.1f} | {target} | {note} |", flush=True)
    print(f"\n{em_against_hmmlearn()}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # what they would say is in the notes
    job(sys.argv[1], sys.argv[2])
