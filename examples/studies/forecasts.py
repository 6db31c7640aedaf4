"""Forecasts that integrate over the posterior, against those that plug in the EM estimate.

The score is minus the log forecast density, summed over the horizon: lower is better.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from illustration import fit_both, simulate
from protocol import read_options, streams

HORIZONS = [100, 300, 500]


def one_repeat(rng: np.random.Generator, n_draws: int) -> pd.DataFrame:
    """A row a horizon, with each method's score of the steps that follow one training series."""
    past, future = simulate(rng, extra=max(HORIZONS))
    fits, scores = fit_both(past, n_draws, rng), {}
    for method, model in fits.items():
        densities = model.evaluate_forecasts(future, metrics=["log_score"])["log_score"]
        scores[method] = [-densities[:horizon].sum() for horizon in HORIZONS]
    table = pd.DataFrame(scores, index=pd.Index(HORIZONS, name="horizon"))
    return table.assign(converged=all(model.converged_ for model in fits.values()))


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print and return the median scores, and what the Bayesian forecast gains."""
    args = read_options(__doc__, argv, repeats=(5, 100), draws=(200, 500))
    results = pd.concat(one_repeat(rng, args.draws) for rng in streams(args.repeats))
    results["gain"] = results["EM"] - results["Bayes"]
    table = results.groupby("horizon").agg(
        EM=("EM", "median"),
        Bayes=("Bayes", "median"),
        median_gain=("gain", "median"),
        mean_gain=("gain", "mean"),
        gain_error=("gain", "sem"),
        Bayes_wins=("gain", lambda gain: (gain > 0).mean()),
        converged=("converged", "mean"),
    )
    print(f"{args.repeats} simulated series\n{table.round(2).to_string()}")
    return table


if __name__ == "__main__":
    main()
