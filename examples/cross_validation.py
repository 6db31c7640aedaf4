"""Cross-validate forecasts of a recording with scikit-learn's own tools."""

import argparse
from collections.abc import Sequence
from functools import partial

import pandas as pd
from sklearn.model_selection import TimeSeriesSplit, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline

from skhsmm import ApproxHSMM, DwellSelector, Prior, SqrtScaler
from skhsmm.actigraphy import read_recording
from skhsmm.datasets import make_actigraphy
from skhsmm.metrics import ForecastScorer


def make_scorers(horizon: str) -> dict[str, ForecastScorer]:
    """Two scores of the whole fold, and two of rolling forecasts."""
    # Like the paper, we score the square roots. By default, scores would be in counts.
    scorer = partial(ForecastScorer, original_scale=False)
    return {
        "log score": scorer("log_score"),
        "90% coverage": scorer("coverage"),
        # With a horizon, the model forecasts that far, sees those rows, and goes on.
        "rolling log score": scorer("log_score", horizon=horizon),
        "rolling -CRPS": scorer("neg_crps", horizon=horizon),
    }


def make_model(n_draws: int) -> Pipeline:
    """The square root, then an HSMM whose posterior is importance-sampled, which is quick."""
    prior = Prior(dwell_mean=["7.5h", "2h", "2h"], dwell_sd=["30min", "1.5h", "1.5h"])
    hsmm = ApproxHSMM(prior=prior, inference="importance", n_draws=n_draws, random_state=0)
    hsmm.set_params(emission="gaussian", dwell="negative_binomial", initial="stationary")
    return make_pipeline(SqrtScaler(), hsmm)


def main(argv: Sequence[str] | None = None) -> tuple[pd.DataFrame, DwellSelector]:
    """Print and return the scores of each fold, and a selector that ranks by them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a recording; by default a simulated one")
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--gap", type=int, default=12, help="rows left out before each test fold")
    parser.add_argument("--draws", type=int, default=500, help="a quarter of the draws of a fit")
    parser.add_argument("--horizon", default="2h", help="how far rolling forecasts look")
    args = parser.parse_args(argv)

    recording = read_recording(args.path) if args.path else make_actigraphy(random_state=0)
    X, model, scorers = recording[["activity"]], make_model(args.draws), make_scorers(args.horizon)
    # The test folds share the second half. X keeps its time index, so scorers know of the gap.
    cv = TimeSeriesSplit(args.folds, test_size=len(X) // (2 * args.folds), gap=args.gap)

    result = cross_validate(model, X, cv=cv, scoring=scorers, error_score="raise")
    scores = pd.DataFrame({name: result[f"test_{name}"] for name in scorers}).rename_axis("fold")
    print(f"{args.path or 'A simulated recording'}, negative binomial dwells\n{scores.round(3)}\n")

    selector = DwellSelector(model, criterion="cv", cv=cv, scoring=scorers["rolling log score"])
    selector.fit(X)
    columns = ["params", "cv_score", "standard_error", "converged", "rank"]
    print(selector.results_[columns].round(3).to_string(index=False))
    print(selector.verdict_)
    return scores, selector


if __name__ == "__main__":
    main()
