"""Random effects: their cost, and what they gain. Takes the folder of public recordings."""

import argparse
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from peers import seconds, unit
from people import DAY, square_roots
from scaling import peak_megabytes
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

from skhsmm import ApproxHSMM
from skhsmm._cohorts._effects import Transport
from skhsmm._cohorts._posterior import Cohort

EFFECTS = ["emission_mean", "dwell_mean"]
MODEL = ApproxHSMM(
    3,
    emission="gaussian",
    dwell="negative_binomial",
    initial="stationary",
    random_effects=EFFECTS,
    random_state=0,
    verbose=False,
)
BRIEF = {"n_chains": 2, "n_draws": 200}


def thirteen(data: Path) -> pd.DataFrame:
    return pd.concat(square_roots(data), names=["subject"])


def timed_fit(model: ApproxHSMM, X: pd.DataFrame) -> tuple[float, float, float]:
    """Seconds, the largest R-hat and the smallest ESS of the population's values."""
    began = time.perf_counter()
    model.fit(X)
    elapsed, summary = time.perf_counter() - began, model.summary()
    return elapsed, summary["rhat"].max(), summary["ess"].min()


def real(data: Path) -> None:
    yardstick, (elapsed, r_hat, ess) = unit(), timed_fit(clone(MODEL), thirteen(data))
    print(f"13 people: {elapsed / yardstick:.0f} units, R-hat {r_hat:.3f}, ESS {ess:.0f}\n")


def new_people(data: Path) -> None:
    """Scores of people who were left out: of all their rows, and of their second day."""
    X, scores = thirteen(data), []
    for train, test in GroupKFold(3).split(X, groups=X.index.get_level_values("subject")):
        cohort = clone(MODEL).set_params(**BRIEF)
        pooled = clone(cohort).set_params(random_effects=None)
        models = {"random effects": cohort.fit(X.iloc[train]), "pooled": pooled.fit(X.iloc[train])}
        for _, own in X.iloc[test].groupby("subject"):
            alone = clone(pooled).fit(own[:DAY])
            for name, model in (models | {"the first day alone": alone}).items():
                score = model.score(own) if name in models else np.nan
                unseen = own[0 if name in models else DAY : 2 * DAY]
                scores.append({"model": name, "log score a row": score} | last_day(model, unseen))
    print(pd.DataFrame(scores).groupby("model", sort=False).mean().round(4).T.to_string(), "\n")


def last_day(model: ApproxHSMM, unseen: pd.DataFrame) -> dict[str, float]:
    means = {}
    for name, horizon in {"1 h": 6, "24 h": DAY}.items():
        table = model.evaluate_forecasts(unseen, horizon=horizon)[-DAY:]
        means |= {f"{score}, {name}": table[score].mean() for score in ("log_score", "crps")}
    return means


def simulated(n_people: int, seed: int = 0) -> pd.DataFrame:
    """A day each, of two states."""
    rng, people = np.random.default_rng(seed), {}
    for i in range(n_people):
        dwells = 1 + rng.poisson(rng.lognormal(np.log([11, 7]), 0.3), (DAY, 2))
        path = np.tile([0, 1], DAY).repeat(dwells.ravel())[-DAY:]
        people[f"{seed}-{i}"] = pd.DataFrame({"y": rng.normal(rng.normal([0, 4], 0.6)[path])})
    return pd.concat(people, names=["subject", "time"])


def of_simulated() -> ApproxHSMM:
    return clone(MODEL).set_params(n_states=2, thresholds=30, **BRIEF)


def job(n_people: int) -> list[float]:
    X, model = simulated(n_people), of_simulated()
    fit, fitted = timed_fit(model, X), model._model
    subjects = [fitted.encode(fitted.read(own, None))[0] for _, own in X.groupby("subject")]
    cohort = Cohort(fitted.spec, subjects, np.empty((n_people, 0)), np.asarray(model.thresholds_))
    density = cohort.density(Transport.none(*cohort.shape))
    point = np.append(fitted.spec.space.unconstrain(model.params_), np.zeros(cohort.shape))
    return [*fit, seconds({"": lambda: density(point)})[""], peak_megabytes()]


def growth(data: Path) -> None:
    print("| people | fit, units | R-hat | ESS | a gradient, units | peak memory, MB |")
    print("|---|---|---|---|---|---|")
    yardstick = unit()
    for n_people in (20, 200):
        command = [sys.executable, __file__, str(data), "--job", str(n_people)]
        elapsed, r_hat, ess, gradient, memory = json.loads(subprocess.check_output(command))
        cells = f"{elapsed / yardstick:.0f} | {r_hat:.3f} | {ess:.0f} | {gradient / yardstick:.4f}"
        print(f"| {n_people} | {cells} | {memory:.0f} |", flush=True)


def cluster(_: Path) -> None:
    from dask.distributed import Client, LocalCluster

    model, X = of_simulated().fit(simulated(20)), simulated(1000, seed=1)
    began = time.perf_counter()
    expected = model.predict(X)
    in_series = time.perf_counter() - began
    local = LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with local, Client(local), joblib.parallel_config(backend="dask"):
        began = time.perf_counter()
        same = np.array_equal(model.predict(X), expected)
        ratio = (time.perf_counter() - began) / in_series
    print(f"1,000 new people: {in_series / unit():.0f} units in series.")
    print(f"Two Dask workers take {ratio:.2f} of that. The same states: {same}\n")


PARTS = {part.__name__: part for part in (real, new_people, growth, cluster)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--job", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the tables give R-hat and ESS
    if args.job:
        print(json.dumps(job(args.job)))
    else:
        for part in args.only:
            PARTS[part](args.data)
