"""What each rule of the search for modes earns: the hard problems, with one rule off at a time.

Takes the folder of public recordings. A gap is the log density that a fit falls short of the best
that any fit reached. Work is the rows of all passes over the data, as a multiple of that with every
rule on: the geometric mean over the problems, and the most. Each rule has a problem that needs it,
so the table says why a rule is there, and not how often it helps.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.base import clone

from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm._fitting import _em, _search, _starts
from skhsmm._fitting._starts import Starts
from skhsmm._fitting._target import ExpectingDensity, Target
from skhsmm._hsmm._space import Space
from skhsmm.inference._optimiser import Curvature

MISSED = 0.5

RULES: dict[str, list[tuple[Any, str, Any]]] = {
    "(all on)": [],
    "smoothing": [(_starts, "_WINDOWS", (1,))],
    "k-means": [(_starts, "_K_MEANS_STEPS", 0)],
    "scores for symbols": [
        (
            _starts,
            "symbol_scores",
            lambda codes, _: _starts.standardised(codes[:, None]),
        )
    ],
    "equal parts of the range": [
        (_starts, "_by_range", lambda x, n: _starts._cut(x, np.full(n, 1 / n)))
    ],
    "a state for a heap": [(_starts, "above_a_heap", lambda *_: [])],
    "lowest scales": [(Starts, "_lowest", -np.inf)],
    "residuals": [(Starts, "_residuals", lambda starts, _: starts.features)],
    "merging and splitting": [(Starts, "near", lambda *_: [])],
    "splits by visit length": [(_starts, "visit_lengths", lambda x: np.zeros((len(x), 1)))],
    "tilted splits": [(_starts, "_TILT", 0.0)],
    "further chances": [(_search, "_MOST_FAILURES", 1)],
    "retiming": [(Starts, "retimed", lambda *_: [])],
    "dropping laggards": [(_search, "_OPTIMISM", 1e300)],
    "thinning a crowd": [(_search, "_KEPT", 1.0)],
    "untried starts": [(Starts, "_is_new", lambda *_: True)],
    "ratios of shares": [(Space, "simplices", [])],
    "dropping repeats": [(_search, "_SAME_STATES", 2.0)],
    "several leaders": [(_search, "_N_LEADERS", 1)],
    "a second excerpt": [(_search, "N_STRETCHES", _search.N_STRETCHES[:1])],
    "EM steps": [(_em, "closed_blocks", lambda _: [])],
    "extrapolation": [(_em, "_GROWTH", 1.0)],
    "fresh Hessians": [(_em, "_SHORTEST_LEG", 10**9)],
    "probed scales": [
        (Target, "curvature", lambda _, x: Curvature.diagonal(np.full(len(x), 0.01)))
    ],
}


def simulated(
    means: list, dwells: list, count: int, sds: Any = 1.0, cycle: bool = False
) -> np.ndarray:
    rng, n_states = np.random.default_rng(0), len(means)
    states = (
        np.cumsum(np.ones(count, int) if cycle else rng.integers(1, n_states, count)) % n_states
    )
    path = np.repeat(states, 1 + rng.poisson(np.take(dwells, states) - 1))
    return rng.normal(np.take(means, path), np.broadcast_to(sds, n_states)[path])[:, None]


def problems(data: Path) -> Iterator[tuple[str, Any, Any]]:
    def read(name: str, *columns: str) -> pd.DataFrame:
        return pd.read_csv(data / name)[list(columns)]

    def hmm(n_states: int, **options: Any) -> EMApproxHSMM:
        return EMApproxHSMM(n_states, dwell="geometric", **options)

    def activity(person: int, epoch: int) -> pd.DataFrame:
        minutes = read(f"sleep/{person}.csv.gz", "activity")
        return minutes.groupby(minutes.index // epoch).mean() ** 0.5

    def motion(number: str) -> np.ndarray:
        return pd.read_csv(data / f"mocap/amc_86_{number}.csv.gz").drop(columns="label").values[::8]

    recording = read("S16.csv", "activity") ** 0.5
    yield "case study", EMApproxHSMM(3), recording
    yield "case study, 5 states", hmm(5), recording
    yield "case study, 6 states", EMApproxHSMM(6), recording
    yield "case study, Bayesian Poisson", ApproxHSMM(dwell="poisson"), recording
    yield "case study, Poisson", EMApproxHSMM(3, dwell="poisson"), recording
    yield "case study, Poisson, 4 states", EMApproxHSMM(4, dwell="poisson"), recording
    yield "earthquakes", hmm(4, emission="poisson"), read("earthquakes.csv", "count")
    yield "muskox", EMApproxHSMM(3, emission="gamma"), read("muskox.csv", "step")[:1000]
    yield "interest rates", hmm(2, lags=1, tied="emission_sd"), read("fedfunds.csv", "fedfunds")
    taylor = hmm(3, lags=1, covariates=["ogap", "inf"], tied="emission_sd")
    yield "Taylor rule", taylor, read("series/taylor.csv", "fedfunds", "ogap", "inf")[3:].fillna(0)
    elk = hmm(3, emission=["zero_inflated_gamma", "von_mises"], initial="fitted")
    yield "elk", elk, pd.read_csv(data / "elk.csv", index_col=["ID", "t"])[["step", "angle"]]
    yield "motion capture", hmm(7), motion("03")
    yield "motion capture, 4 states", hmm(4), motion("10")
    wind = pd.read_csv(data / "series/wind.csv.gz").iloc[:, -1:]
    yield "wind", hmm(4, emission="zero_inflated_gamma"), wind
    week = activity(201, 10)
    yield "a week, Bayesian", ApproxHSMM(4, dwell="geometric", emission="zero_inflated_gamma"), week
    yield "a week, coded", hmm(3, emission="categorical"), (week // 12).fillna(0)
    yield "small values above zeros", ApproxHSMM(dwell="geometric"), activity(222, 10)
    yield "scattered zeros", ApproxHSMM(dwell="geometric"), activity(214, 5)
    letters = [
        c if c.isalpha() else " " for c in " ".join(" ".join(topics.values()).lower().split())
    ]
    yield "text", hmm(2, emission="categorical"), letters[:8000]
    yield "other text", hmm(2, emission="categorical"), letters[20_000:25_000]
    cycle = simulated([3, 0, 2.5, 0], [6, 10, 5, 25], 160, cycle=True)
    yield "twins in a cycle", EMApproxHSMM(4, dwell="poisson"), cycle
    five = simulated([1, 2, 3.5, 6, 10], [3, 6, 26, 2, 5], 150, [1, 0.5, 0.75, 1.5, 2.5])
    yield "five states", EMApproxHSMM(5, dwell="poisson"), five
    yield "equal means", hmm(3), simulated([0, 0, 0], [40, 40, 40], 30, [1, 2, 4])
    yield "close, long states", EMApproxHSMM(2, dwell="poisson"), simulated([0, 0.4], [80, 50], 20)
    stages = simulated([1, 0, 1, 0.5], [20, 20, 20, 20], 4 * 30, cycle=True)
    wear = hmm(4, allowed_transitions="left_to_right", initial=[1, 0, 0, 0])
    yield "stages", wear, np.array_split(stages, 30)
    unequal = simulated([0, 2, 4], [80, 25, 13], 100)
    yield "unequal shares, one start", EMApproxHSMM(3, dwell="gamma", n_init=1), unequal
    rare = simulated([0, 4], [12, 8], 2000)
    rare[1000:1300] += 30
    yield "a rare regime", hmm(3), rare
    rarer = simulated([0, 4], [12, 8], 10_000)
    rarer[5000:5300] += 30
    yield "a rarer regime", hmm(3), rarer


class Reached(Exception):
    """Ends a fit at the best maximum of its search."""


def reached(model: Any, X: Any) -> tuple[float, int]:
    """The best value, and the work that it took."""
    search, evaluate = _search.Search.maxima, ExpectingDensity._run
    work = []

    def counted(density: ExpectingDensity, thetas: np.ndarray, whole: bool) -> Any:
        work.append(len(thetas) * density.n_cells)
        return evaluate(density, thetas, whole)

    def stop(*arguments: Any) -> None:
        raise Reached(search(*arguments)[0].value)

    try:
        with (
            mock.patch.object(_search.Search, "maxima", stop),
            mock.patch.object(ExpectingDensity, "_run", counted),
        ):
            model.fit(X)
    except Reached as end:
        return end.args[0], sum(work)
    raise AssertionError("the fit did not search")


def run(data: Path, rules: list[str], n_seeds: int) -> pd.DataFrame:
    rows = []
    for name, model, X in problems(data):
        if model.emission == "auto":  # The problems were made for Gaussian states.
            model.set_params(emission="gaussian")
        for rule in rules:
            patches = [mock.patch.object(*patch) for patch in RULES[rule]]
            for patch in patches:
                patch.start()
            for seed in range(n_seeds):
                seeded = clone(model).set_params(random_state=seed, n_jobs=1)
                rows.append((name, rule, *reached(seeded, X)))
            mock.patch.stopall()
    table = pd.DataFrame(rows, columns=["problem", "rule", "value", "work"])
    return table.assign(gap=table.groupby("problem")["value"].transform("max") - table["value"])


def report(table: pd.DataFrame) -> None:
    gaps = table.pivot_table("gap", "rule", "problem", sort=False)
    work = table.pivot_table("work", "rule", "problem", sort=False)
    print("| rule that is off | fits that miss | work | worse on (mean gap) | better on |")
    print("|---|---|---|---|---|")
    for rule, own in gaps.iterrows():
        change = own - gaps.iloc[0] if rule != gaps.index[0] else own
        worse, better = (
            ", ".join(f"{name} ({abs(gap):.3g})" for name, gap in change[which].items())
            for which in (change > MISSED, change < -MISSED)
        )
        misses = (table["gap"][table["rule"] == rule] > MISSED).sum()
        ratios = work.loc[rule] / work.iloc[0]
        cost = f"{gmean(ratios):.2f} ({ratios.max():.2f})"
        print(f"| {rule} | {misses} | {cost} | {worse} | {better} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    report(run(args.data, args.rules, args.seeds))
