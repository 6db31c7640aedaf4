"""How well the defaults find regimes, beside hmmlearn. Takes the folder of public recordings."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from hmmlearn.hmm import GaussianHMM
from peers import seconds, unit
from sklearn.metrics import adjusted_mutual_info_score

from skhsmm import EMApproxHSMM

Labelled = tuple[np.ndarray, np.ndarray]
FLAWS = ("none", "outliers", "a second mode", "ten subjects", "drifting means", "regular dwells")
SHAPES = {2: ([0.5, 4], [0.7, 2.5], 10), 3: ([1, 3, 5.5], [1.5, 4, 12], 5)}
"""By the number of states: the means and shapes of gamma emissions, and the mean dwell."""


def real_series(data: Path) -> dict[str, list[Labelled]]:
    """Five kinds of series, each with a label of 0 or 1 that is NaN where it is unknown."""
    kinds: dict[str, list] = {k: [] for k in ("refrigerators", "eyes", "office", "pumps", "sleep")}
    for path in sorted(data.glob("series/fridge_*")):
        watts = pd.read_csv(path)[["watts"]].dropna()[:5000]
        kinds["refrigerators"].append((watts, watts["watts"] > 40))
    for _, trial in pd.read_csv(data / "labelled/eyes.csv.gz").groupby("trial"):
        fixation = (trial["label"] == "fixation").where(trial["speed"].notna())
        kinds["eyes"].append((trial[["speed"]], fixation))
    office = pd.read_csv(data / "labelled/office.csv.gz", index_col=0)
    kinds["office"].append((office.drop(columns="label"), office["label"]))
    for _, pump in pd.read_csv(data / "labelled/pumps.csv.gz").groupby("series"):
        kinds["pumps"].append((pump.filter(like="sensor"), pump["label"]))
    for path in sorted(data.glob("sleep/*")):
        means = pd.read_csv(path, index_col=0, parse_dates=True).resample("5min").mean()
        kinds["sleep"].append((means[["activity"]], means["diary_sleep"].round()))
    return {
        kind: [(X.to_numpy(float), y.to_numpy(float)) for X, y in series]
        for kind, series in kinds.items()
    }


def path_of(n_rows: int, lengths: np.ndarray, n_states: int, rng: np.random.Generator):
    """Visits of these lengths, each to a random other state."""
    states = np.cumsum(rng.integers(1, n_states, len(lengths))) % n_states
    return np.repeat(states, lengths)[:n_rows]


def flawed(n_states: int, flaw: str, seed: int, n_rows: int = 5000) -> np.ndarray:
    """Simulate gamma states, with one thing that a model of them would leave out."""
    rng, rows = np.random.default_rng([seed, n_states, FLAWS.index(flaw)]), np.arange(n_rows)
    levels, shapes, dwell = SHAPES[n_states]
    lengths = rng.geometric(1 / dwell, n_rows)
    if flaw == "regular dwells":
        lengths = rng.gamma(25, dwell / 25, n_rows).round().clip(1).astype(int)
    path = path_of(n_rows, lengths, n_states, rng)
    means, shapes = np.take(levels, path), np.take(shapes, path)
    if flaw == "ten subjects":
        means *= rng.lognormal(0, 0.2, (10, n_states))[rows * 10 // n_rows, path]
    if flaw == "drifting means":
        means *= np.exp(np.sin(4 * np.pi * rows / n_rows + rng.uniform(0, 6, n_states)[path]) / 4)
    if flaw == "a second mode":
        means *= np.where((path == n_states - 1) & (rng.random(n_rows) < 0.25), 2.2, 1)
    values = rng.gamma(shapes, means / shapes)
    if flaw == "outliers":
        values = np.where(rng.random(n_rows) < 0.005, rng.uniform(10, 40, n_rows), values)
    return values[:, None]


def levels(n_states: int, seed: int, n_rows: int = 5000) -> np.ndarray:
    """Simulate levels that lie four standard deviations apart."""
    rng = np.random.default_rng(seed)
    return rng.normal(4 * path_of(n_rows, rng.geometric(1 / 20, n_rows), n_states, rng))[:, None]


def peer(X: np.ndarray, n_states: int, n_starts: int) -> GaussianHMM:
    """The best of hmmlearn's starts. It takes no missing rows, so those must be left out."""
    settings = {"n_iter": 100, "implementation": "scaling"}
    fits = []
    for seed in range(n_starts):
        try:
            fit = GaussianHMM(n_states, random_state=seed, **settings).fit(X)
            fits.append((fit.score(X), seed, fit))
        except ValueError:  # This start has lost a state.
            continue
    return max(fits)[2] if fits else peer(X, n_states - 1, n_starts)


def peer_states(X: np.ndarray) -> np.ndarray:
    seen, states = ~np.isnan(X).any(axis=1), np.full(len(X), -1)
    scaled = (X[seen] - X[seen].mean(axis=0)) / X[seen].std(axis=0)
    states[seen] = peer(scaled, 2, 10).predict(scaled)
    return pd.Series(states).where(seen).ffill().bfill().to_numpy()


def peer_count(X: np.ndarray, most: int) -> int:
    X = X[~np.isnan(X).any(axis=1)]
    fits = [peer(X / X.std(axis=0), n_states, 2) for n_states in range(1, most + 1)]
    return min(fits, key=lambda fit: fit.bic(X / X.std(axis=0))).n_components


def report_states(data: Path) -> None:
    kinds = real_series(data)
    methods: dict[str, Callable] = {
        "skhsmm's defaults": EMApproxHSMM(2, random_state=0).fit_predict,
        "hmmlearn, best of ten starts": peer_states,
    }
    print(f"| AMI, given two states | {' | '.join(kinds)} | mean |\n{'|---' * (len(kinds) + 2)}|")
    for name, method in methods.items():
        scores = [np.mean([agreement(method(X), y) for X, y in each]) for each in kinds.values()]
        cells = " | ".join(f"{score:.3f}" for score in [*scores, np.mean(scores)])
        print(f"| {name} | {cells} |", flush=True)


def agreement(states: np.ndarray, labels: np.ndarray) -> float:
    known = ~np.isnan(labels)
    return adjusted_mutual_info_score(labels[known].astype(int), states[known].astype(int))


def problems(data: Path, n_seeds: int) -> Iterator[tuple[str, list[tuple[np.ndarray, set[int]]]]]:
    """Groups of series, each with the numbers of states that count as right."""
    seeds, normal = range(n_seeds), lambda seed: np.random.default_rng(seed).normal(size=(5000, 1))
    for flaw in FLAWS:
        yield (
            f"2 or 3 states; flaw: {flaw}",
            [(flawed(k, flaw, s), {k}) for k in SHAPES for s in seeds],
        )
    yield "bell-shaped noise", [(normal(seed), {1}) for seed in seeds]
    yield "skewed noise", [(np.exp(normal(seed)), {1}) for seed in seeds]
    yield "seven levels", [(levels(7, seed), {7}) for seed in seeds]
    kinds = real_series(data)
    for kind in ("refrigerators", "eyes", "sleep"):
        yield f"{kind}: 2 or 3", [(X, {2, 3}) for X, _ in kinds[kind]]


def report_counts(data: Path, n_seeds: int, n_for_peer: int) -> None:
    """hmmlearn is offered up to two states too many, and gets only some series of each group."""
    print("| right number of states | skhsmm | hmmlearn with BIC |\n|---|---|---|")
    model = EMApproxHSMM("auto", random_state=0)
    for name, series in problems(data, n_seeds):
        ours = [model.fit(X).n_states_ in right for X, right in series]
        some = series[:: -(-len(series) // n_for_peer)]
        theirs = [peer_count(X, max(right) + 2) in right for X, right in some]
        cells = (f"{sum(found)} of {len(found)}" for found in (ours, theirs))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def report_times(data: Path) -> None:
    real = real_series(data)
    jobs = {f"{kind}, the first": (series[0][0], 2) for kind, series in real.items()}
    jobs |= {f"three levels, {n:,} rows": (levels(3, 0, n), 3) for n in (2000, 10_000)}
    jobs["three gamma states with outliers"] = flawed(3, "outliers", 0), 3
    print("| warm fit | defaults, over the same choices named |\n|---|---|")
    for name, (X, n_states) in jobs.items():
        model = EMApproxHSMM(n_states, random_state=0).fit(X)
        chosen = {"emission": model.emissions_, "dwell": model.dwells_, "initial": model.initial_}
        named = EMApproxHSMM(n_states, min_dwell=model.min_dwell_, random_state=0, **chosen)
        times = seconds({"ours": partial(model.fit, X), "named": partial(named.fit, X)}, 3)
        print(f"| {name} | {times['ours'] / times['named']:.2f} |", flush=True)
    print('\n| n_states="auto" on 10,000 rows, warm | units |\n|---|---|')
    jobs = {f"{n_states} levels": levels(n_states, 0, 10_000) for n_states in (3, 7)}
    jobs["three gamma states with drift"] = flawed(3, "drifting means", 0, 10_000)
    jobs["a refrigerator"] = pd.read_csv(data / "series/fridge_1.csv.gz")[["watts"]][:10_000]
    for name, X in jobs.items():
        fit = partial(EMApproxHSMM("auto", random_state=0).fit, X)
        print(f"| {name} | {seconds({'': fit}, 1)[''] / unit(1):.1f} |", flush=True)


if __name__ == "__main__":
    parts = ("states", "counts", "times")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--for-peer", type=int, default=4, help="series of each group for hmmlearn")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # The fits are judged by their scores alone.
    if "states" in args.only:
        report_states(args.data)
    if "counts" in args.only:
        report_counts(args.data, args.seeds, args.for_peer)
    if "times" in args.only:
        report_times(args.data)
