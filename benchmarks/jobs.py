"""The jobs that fits.py times. ``python jobs.py NAME [S16.csv]`` runs one in this process.

A job yields, for each row of the table, the clock time at which it began and a note on its quality.
A start of None stands for the start of the process, so that imports count.
"""

import io
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import skhsmm
from skhsmm.cli import main
from skhsmm.datasets import make_actigraphy

WEEK = 7 * 24 * 60


class Done(NamedTuple):
    title: str
    began: float | None
    note: str = ""
    count: int = 1  # of the repeats that the time covers


def case_study(path: str | None) -> tuple[np.ndarray, Any]:
    """The paper's series and prior; without a path, a simulated series of the same length."""
    table = pd.read_csv(path) if path else make_actigraphy()[:1150]
    y = table[["activity"]].interpolate().to_numpy() ** 0.5
    return y, skhsmm.Prior(
        dwell_mean=[90, 24, 24],
        dwell_sd=[6, 18, 18],
        mean_loc=y.mean(),
        mean_scale=2,
        variance_shape=2,
        variance_scale=0.5,
        transitions=[[0, 112.25, 112.25], [0.7407, 0, 2.9630], [0.7407, 2.9630, 0]],
    )


PAPERS_MODEL = {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}
PAPERS_DWELLS = {"dwell": ["geometric", "poisson", "negative_binomial"]}


def recording(seed: int = 0, n_days: int = 4) -> pd.DataFrame:
    return make_actigraphy(n_days, random_state=seed)[["activity"]] ** 0.5


def bayesian(n_states: int = 3, **options: Any) -> Any:
    return skhsmm.ApproxHSMM(n_states, random_state=0, verbose=False, **PAPERS_MODEL | options)


def ess(model: Any) -> str:
    return f"smallest ESS {model.diagnostics_.min_ess:,.0f}"


def selection(inference: str, later: bool, path: str | None) -> Iterator[Done]:
    selector = skhsmm.DwellSelector(bayesian(inference=inference), PAPERS_DWELLS)
    results = selector.fit(recording(seed=int(later))).results_
    method = "importance sampling" if inference == "importance" else "NUTS and bridge sampling"
    title = "the same in a later process, on other data"
    if not later:
        title = f"choose among three dwell laws by {method}, first process ever"
    error, n_converged = results["standard_error"].max(), results["converged"].sum()
    yield Done(title, None, f"{n_converged} of 3 converged, errors up to {error:.2f}")


def refrigerator(bayes: bool, later: bool, path: str | None) -> Iterator[Done]:
    """It needs the public data, which lie beside the case study's."""
    source = Path(path or "").parent / "series" / "fridge_1.csv.gz"
    if not source.exists():
        print(f"The refrigerator is skipped: {source} is missing.", file=sys.stderr)
        return
    week = pd.read_csv(source)[["watts"]][WEEK * later :][:WEEK].to_numpy()
    model = (
        bayesian(inference="importance")
        if bayes
        else skhsmm.EMApproxHSMM(random_state=0, **PAPERS_MODEL)
    )
    grid = {"n_states": [2, 3, 4], "dwell": ["geometric", "gamma", "negative_binomial"]}
    selector = skhsmm.DwellSelector(model.set_params(emission="zero_inflated_gamma"), grid)
    results = selector.fit(week).results_
    score = results["log_evidence" if bayes else "log_likelihood"][selector.best_index_]
    method = "importance sampling" if bayes else "EM"
    title = f"choose among nine models for a refrigerator's week by {method}, first process ever"
    if later:
        title = "the same in a later process, on other rows"
    yield Done(title, None, f"{selector.best_params_} at {score:.1f}")


def bayesian_fit(path: str | None) -> Iterator[Done]:
    y, prior = case_study(path)
    model = bayesian(prior=prior, thresholds=(250, 50, 50))
    yield Done("NUTS on the case study, first process ever", None, ess(model.fit(y)))
    yield Done("the same, warm", time.time(), ess(model.fit(y)))


def five_states(path: str | None) -> Iterator[Done]:
    truth = skhsmm.EMApproxHSMM.from_params(
        emission_params={"mean": [1, 2, 3.5, 6, 10], "sd": [1, 0.5, 0.75, 1.5, 2.5]},
        dwell="poisson",
        dwell_params={"mean": [3, 6, 26, 2, 5]},
    )
    y, _ = truth.sample(5000, exact=True, random_state=0)
    model = bayesian(5, dwell="poisson", thresholds=(10, 10, 30, 10, 10))
    yield Done("NUTS on 5,000 rows of five states, first process ever", None, ess(model.fit(y)))


def long_dwells(path: str | None) -> Iterator[Done]:
    y = np.random.default_rng(0).normal(np.repeat([0.0, 4.0], 3000))[:, None]
    model = bayesian(2).fit(y)
    title = "NUTS on 6,000 rows with two visits of 3,000, first process ever"
    yield Done(title, None, f"{ess(model)}, thresholds {model.thresholds_.tolist()}")


def em(path: str | None) -> Iterator[Done]:
    y, _ = case_study(path)
    model = skhsmm.EMApproxHSMM(random_state=0, **PAPERS_MODEL).fit(y)
    began = time.time()
    for _ in range(5):
        model.fit(y)
    yield Done("EM on the case study, warm", began, f"{model.log_likelihood_:.2f}", count=5)

    selector = skhsmm.DwellSelector(model, {"n_states": range(2, 7)}).fit(y)
    began = time.time()
    chosen = selector.fit(y).best_params_["n_states"]
    yield Done("choose among 2 to 6 states by EM, warm", began, f"{chosen} states")


def prediction(path: str | None) -> Iterator[Done]:
    X = recording(n_days=5)
    past, future = X[:-288], X[-288:]
    model = bayesian(inference="importance").fit(past)
    stream = model.stream(past)
    first, *rows = (future[t : t + 1] for t in range(len(future)))
    stream.update(first)
    began = time.time()
    for row in rows:
        stream.update(row)
    yield Done("Bayesian `stream().update`, one row", began, count=len(rows))

    model.evaluate_forecasts(future, horizon=6)
    began = time.time()
    scores = model.evaluate_forecasts(future, horizon=6)
    title = "Bayesian `evaluate_forecasts`, 288 rows, horizon 6"
    yield Done(title, began, f"CRPS {scores['crps'].mean():.4f}")


def report(path: str | None) -> Iterator[Done]:
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        week = Path(folder, "simulated.csv")
        make_actigraphy(n_days=7, epoch="1min")[["activity"]].to_csv(week)
        if main(["analyze", str(week), "--out", folder]):
            raise RuntimeError("The recording was not analyzed.")
    yield Done("`skhsmm analyze` on a week of minutes, first process ever", None)


JOBS = {
    "importance": partial(selection, "importance", False),
    "importance, later": partial(selection, "importance", True),
    "nuts": partial(selection, "nuts", False),
    "nuts, later": partial(selection, "nuts", True),
    "refrigerator": partial(refrigerator, False, False),
    "refrigerator, later": partial(refrigerator, False, True),
    "refrigerator, importance": partial(refrigerator, True, False),
    "refrigerator, importance, later": partial(refrigerator, True, True),
    "case study": bayesian_fit,
    "five states": five_states,
    "long dwells": long_dwells,
    "report": report,
    "em": em,
    "prediction": prediction,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # what they would say is in the notes
    name, *path = sys.argv[1:]
    for done in JOBS[name](path[0] if path else None):
        print(json.dumps([time.time(), *done]), flush=True)
