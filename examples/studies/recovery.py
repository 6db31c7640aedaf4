"""How well EM and NUTS recover the parameters of a three-state HSMM from 200 simulated steps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from illustration import TRUTH, fit_both, simulate
from protocol import read_options, streams


def one_repeat(rng: np.random.Generator, n_draws: int) -> pd.DataFrame:
    """A row a method and parameter: the estimate, and whether its 95% interval holds the truth."""
    truth, tables = pd.Series(TRUTH.by_name()), []
    for method, model in fit_both(simulate(rng)[0], n_draws, rng).items():
        summary = model.summary(level=0.95).loc[truth.index]
        estimate = summary.iloc[:, 0]
        columns = {
            "method": method,
            "estimate": estimate,
            "error": (estimate - truth).abs(),
            "covered": truth.between(summary["lower"], summary["upper"]),
            "converged": model.converged_,
            "rules_out_a_move": (model.transitions_ + np.eye(3)).min() < 1e-3,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).rename_axis("parameter").reset_index()


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print and return the median estimate, the median absolute error and the coverage."""
    args = read_options(__doc__, argv, repeats=(5, 100), draws=(200, 500))
    results = pd.concat(one_repeat(rng, args.draws) for rng in streams(args.repeats))
    statistics = {"estimate": "median", "error": "median", "covered": "mean"}
    table = results.groupby(["parameter", "method"]).agg(statistics).unstack()
    table.insert(0, ("true", ""), pd.Series(TRUTH.by_name()))
    print(f"{args.repeats} simulated series\n{table.round(2).to_string()}\n\nShare of fits")
    print(results.groupby("method")[["converged", "rules_out_a_move"]].mean().round(2))
    return table


if __name__ == "__main__":
    main()
