"""Compare every dwell family, with and without switching that follows the clock.

The data and the prior are those of case_study.py, so the evidence can be set beside its figures.
"""

import argparse
from collections.abc import Sequence
from itertools import product
from typing import Any

import pandas as pd
from case_study import INFORMATIVE, prepare
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from skhsmm import ApproxHSMM, CircadianFeatures, DwellSelector
from skhsmm.actigraphy import read_recording
from skhsmm.datasets import make_actigraphy
from skhsmm.families import DWELLS
from skhsmm.metrics import ForecastScorer

FAMILIES: dict[str, Any] = {name: name for name in DWELLS}
FAMILIES["rest_mixture"] = ["mixture", "negative_binomial", "negative_binomial"]
SWITCHING = ["constant", "clock"]


def candidate(family: str, switching: str, **settings: Any) -> Any:
    """An HSMM; under "clock", the chance that a visit ends rises and falls over 24 hours."""
    hsmm = ApproxHSMM(
        emission="gaussian", dwell=FAMILIES[family], prior=INFORMATIVE, random_state=0, **settings
    )
    if switching == "constant":
        return hsmm
    hsmm.set_params(hazard_covariates=["cos_1", "sin_1"])
    return make_pipeline(CircadianFeatures(period="24h"), hsmm)


def by_evidence(X: pd.DataFrame, names: list[tuple[str, str]], **settings: Any) -> pd.DataFrame:
    """The log evidence of each candidate."""
    selector = DwellSelector([candidate(*name, **settings) for name in names], refit=False)
    results = selector.fit(X).results_.rename(columns={"standard_error": "error"})
    return results[["log_evidence", "error", "converged"]]


def by_forecasts(
    X: pd.DataFrame, names: list[tuple[str, str]], folds: int, horizon: str, **settings: Any
) -> pd.DataFrame:
    """The mean log forecast density over the second half, and its gap to the first candidate's."""
    selector = DwellSelector(
        [candidate(*name, **settings) for name in names],
        criterion="cv",
        cv=TimeSeriesSplit(folds, test_size=len(X) // (2 * folds)),
        scoring=ForecastScorer("log_score", horizon=horizon),
        refit=False,
    )
    results = selector.fit(X).results_
    scores = pd.DataFrame(results["fold_scores"].tolist())
    gains = scores - scores.iloc[0]  # paired, since some folds are hard for every model
    return results[["cv_score"]].assign(
        gain=gains.mean(axis=1), gain_error=gains.sem(axis=1), cv_converged=results["converged"]
    )


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print and return the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a recording; by default a simulated one")
    parser.add_argument("--families", nargs="+", choices=[*FAMILIES], default=[*FAMILIES])
    parser.add_argument("--inference", choices=["nuts", "importance", "auto"], default="nuts")
    parser.add_argument(
        "--cv-inference", choices=["nuts", "importance", "auto"], default="importance"
    )
    parser.add_argument("--draws", type=int, default=250, help="draws in each of four chains")
    parser.add_argument("--n-init", type=int, default=10, help="starts of the search for the mode")
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--horizon", default="2h", help="how far ahead forecasts look")
    args = parser.parse_args(argv)

    X = prepare(read_recording(args.path) if args.path else make_actigraphy(random_state=0))
    names = list(product(args.families, SWITCHING))
    effort = {"n_draws": args.draws, "n_init": args.n_init}
    table = by_evidence(X, names, inference=args.inference, **effort).join(
        by_forecasts(X, names, args.folds, args.horizon, inference=args.cv_inference, **effort)
    )
    table.index = pd.MultiIndex.from_tuples(names, names=["dwell", "switching"])
    print(f"{args.path or 'A simulated recording'}\n{table.round(3).to_string()}")
    return table


if __name__ == "__main__":
    main()
