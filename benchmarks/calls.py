"""The time of every public method, for each kind of model and several sizes of simulated data.

    python calls.py --models plain lags --sizes 200 short --methods predict score
    python calls.py --peers

The first form times a part of the whole grid. The second compares a few calls with hmmlearn's.
"""

import argparse
import compileall
import copy
import inspect
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hmmlearn.hmm import GaussianHMM
from peers import seconds
from sklearn.linear_model import LogisticRegression

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM, HSMMClassifier
from skhsmm.terms import Memory, Periodic, Spline

SIZES = {"200": (1, 200), "5000": (1, 5000), "50000": (1, 50_000), "short": (250, 20)}
"""The number of sequences, and the rows in each."""

NAMED = {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}
em = partial(EMApproxHSMM, 3, observed="y", random_state=0, **NAMED)
bayes = partial(ApproxHSMM, 3, observed="y", inference="importance", random_state=0, **NAMED)
MODELS: dict[str, Callable[[], Any]] = {
    "defaults": partial(EMApproxHSMM, observed="y", random_state=0),
    "plain": partial(em, dwell="geometric"),
    "semi-markov": em,
    "pure-jax": partial(em, backend="jax"),
    "lags": partial(em, lags=2),
    "clock": partial(em, terms={"hazard": [Periodic(48)]}),
    "spline": partial(em, terms={"hazard": [Spline("x")]}),
    "memory": partial(em, terms={"dwell_mean": [Memory()]}),
    "bayesian": bayes,
    "cohort": partial(bayes, dwell="geometric", inference="nuts", random_effects=["emission_mean"]),
    "classifier": lambda: HSMMClassifier(LogisticRegression()),
}
HORIZON = 24
N_IN_A_COHORT = 5  # Random effects need subjects, so one long series is cut into so many.


def simulate(n_rows: int, dwell: str = "negative_binomial") -> tuple[np.ndarray, np.ndarray]:
    """Draw values and states from three states whose visits last 40, 20 and 12 steps."""
    shape = {"cv": [0.3] * 3} if dwell == "gamma" else {"dispersion": [5] * 3}
    truth = EMApproxHSMM.from_params(
        emission="gaussian",
        emission_params={"mean": [0, 3, 6], "sd": [1, 1, 1]},
        dwell=dwell,
        dwell_params={"mean": [40, 20, 12]} | shape,
    )
    return truth.sample(n_rows, random_state=0)


def series(kind: str, n_sequences: int, length: int) -> tuple[pd.DataFrame, ...]:
    """Return simulated rows, the `HORIZON` rows that follow each sequence, and the rows' states."""
    if kind == "cohort" and n_sequences == 1:
        n_sequences, length = N_IN_A_COHORT, length // N_IN_A_COHORT
    steps = np.arange(length + HORIZON)
    index = pd.MultiIndex.from_product([range(n_sequences), steps], names=["subject", "time"])
    y, states = simulate(len(index))
    X = pd.DataFrame({"y": y[:, 0], "x": np.sin(np.arange(len(y)) / 30)}, index)
    X = X if kind == "spline" else X[["y"]]
    X = X if n_sequences > 1 else X.droplevel(0)
    is_past = np.tile(steps < length, n_sequences)
    return X[is_past], X[~is_past], states[is_past]


def calls_of(model: Any, X: pd.DataFrame, later: pd.DataFrame, states: Any) -> dict[str, Callable]:
    """Give every public method of the model arguments that suit it, with `fit` first."""
    ahead = {"covariates": later[["x"]]} if "x" in X else {}
    given = {"covariates": X[["x"]].to_numpy()} if ahead else {}
    first = X.loc[0] if X.index.nlevels > 1 else X
    labels = (states,) if isinstance(model, HSMMClassifier) else ()
    special: dict[str, Callable] = {
        "fit": lambda: model.fit(X, *labels),
        "score": lambda: model.score(X, *labels),
        "forecast": lambda: model.forecast(HORIZON, X, **ahead),
        "sample_forecast": lambda: model.sample_forecast(HORIZON, X, **ahead),
        "remaining_time": lambda: model.remaining_time(X, horizon=HORIZON, **ahead),
        "forecast_score": lambda: model.forecast_score(later, horizon=6),
        "evaluate_forecasts": lambda: model.evaluate_forecasts(later, horizon=6),
        "sample": lambda: model.sample(len(X), **given),
        "stream": lambda: model.stream(first[:-1]).update(first[-1:]),
        "effect": lambda: model.effect("dwell_mean", "x"),
        "partial_fit": lambda: copy.copy(model).partial_fit(later),
        "save": lambda: saved(model),
    }
    calls = {"fit": special["fit"]}
    for name, _ in inspect.getmembers(type(model), callable):
        if not name.startswith(("_", "get_", "set_", "from_", "fit")) and hasattr(model, name):
            method = getattr(model, name)
            takes_rows = "X" in inspect.signature(method).parameters
            calls[name] = special.get(name, partial(method, X) if takes_rows else method)
    if not ahead:
        calls.pop("effect", None)
    return calls


def saved(model: Any) -> None:
    """Save the model to a file, and delete that."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.skhsmm"))


def timed(call: Callable) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def grid(kinds: Sequence[str], sizes: Sequence[str], methods: Sequence[str] | None) -> None:
    """Print the time of each call when it is first made on that model and size, and again."""
    print("| model | rows | method | first, ms | warm, ms |\n|---|---|---|---|---|")
    for kind in kinds:
        for size in sizes:
            for name, call in calls_of(MODELS[kind](), *series(kind, *SIZES[size])).items():
                if methods and name not in methods:
                    if name == "fit":
                        call()
                    continue
                try:
                    first = timed(call)
                    warm = min(timed(call) for _ in range(1 if first > 2 else 3))
                    times = f"{1000 * first:,.1f} | {1000 * warm:,.1f}"
                except (ValueError, TypeError, ImportError) as refusal:
                    times = f"refused | {str(refusal)[:60]}"
                print(f"| {kind} | {size} | {name} | {times} |", flush=True)


def decoding(n_states: int, n_rows: int) -> Iterator[str]:
    """Time a plain HMM against hmmlearn's, after checking that the two give the same answers."""
    means, rng = 2.0 * np.arange(n_states), np.random.default_rng(0)
    X = rng.normal(rng.choice(means, n_rows // 20).repeat(20))[:, None]
    ours = EMApproxHSMM.from_params(
        emission="gaussian",
        emission_params={"mean": means, "sd": np.ones(n_states)},
        dwell="geometric",
        dwell_params={"mean": np.full(n_states, 20.0)},
    )
    peer = GaussianHMM(n_states, implementation="scaling")
    peer.startprob_ = np.full(n_states, 1 / n_states)
    peer.transmat_ = 0.95 * np.eye(n_states) + 0.05 * ours.transitions_
    peer.means_, peer.covars_ = means[:, None], np.ones((n_states, 1))
    for name, factor in {"predict": 1, "predict_proba": 1, "score": n_rows}.items():
        calls = {"ours": partial(getattr(ours, name), X), "peer": partial(getattr(peer, name), X)}
        np.testing.assert_allclose(factor * calls["ours"](), calls["peer"](), atol=1e-9)
        times = seconds(calls)
        yield f"{times['peer'] / times['ours']:.2f} ({1000 * times['ours']:.2g} ms)"


def pure_jax_fit() -> str:
    X, _ = simulate(10_000, "gamma")
    models = {name: em(observed=None, dwell="gamma", backend=name) for name in ("jax", "native")}
    times = seconds({name: partial(model.fit, X) for name, model in models.items()}, rounds=3)
    return f"{times['jax'] / times['native']:.1f} ({times['jax']:.2f} s)"


SCRIPTS = {
    "ours": """
from skhsmm import EMApproxHSMM
EMApproxHSMM(random_state=0).fit(X).predict(X)
""",
    "peer": """
from hmmlearn.hmm import GaussianHMM
options = {"n_iter": 200, "implementation": "scaling"}
fits = [GaussianHMM(3, random_state=seed, **options).fit(X) for seed in range(10)]
max(fits, key=lambda fit: fit.score(X)).predict(X)
""",
}


def first_script(rounds: int = 3) -> str:
    """Time whole processes: ours with an empty cache of programs, ours again, and hmmlearn's."""
    compileall.compile_dir(Path(skhsmm.__file__).parent, quiet=2)  # as pip does when it installs
    runs = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "X.npy"), simulate(2000)[0])
            environment = os.environ | {"SKHSMM_CACHE_DIR": folder}
            environment.pop("JAX_COMPILATION_CACHE_DIR", None)
            run = partial(subprocess.run, cwd=folder, env=environment, check=True)
            codes = ["import numpy; X = numpy.load('X.npy')" + code for code in SCRIPTS.values()]
            commands = [[sys.executable, "-c", code] for code in (codes[0], *codes)]
            runs.append([timed(partial(run, command)) for command in commands])
    empty, full, peer = np.median(runs, axis=0)
    return f"{empty / peer:.1f} ({empty:.1f} s); {full / peer:.1f} ({full:.1f} s)"


def report(path: str | None = None) -> None:
    """Print the comparison with hmmlearn. Our own time is in brackets."""
    print("| job | result |\n|---|---|")
    for n_states, n_rows in [(3, 100_000), (10, 100_000), (3, 200)]:
        title = (
            "`predict`, `predict_proba`, `score` of a plain HMM, as times hmmlearn's speed: "
            f"{n_rows:,} rows, {n_states} states"
        )
        print(f"| {title} | {', '.join(decoding(n_states, n_rows))} |", flush=True)
    title = "a warm fit of 10,000 rows with gamma dwells in pure JAX, over the kernel's time"
    print(f"| {title} | {pure_jax_fit()} |", flush=True)
    title = (
        "a script that imports, fits 2,000 rows with the defaults and predicts, over one with ten "
        "hmmlearn starts: empty cache; full cache"
    )
    print(f"| {title} | {first_script()} |\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--peers", action="store_true", help="print the comparison with hmmlearn")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--methods", nargs="+", help="by default all")
    args = parser.parse_args()
    if args.peers:
        report()
    else:
        os.environ["SKHSMM_CACHE_DIR"] = ""  # so that a first call includes its compilation
        warnings.simplefilter("ignore")  # The smallest series are too short for good fits.
        grid(args.models, args.sizes, args.methods)
