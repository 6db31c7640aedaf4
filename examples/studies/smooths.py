"""Whether smooth effects are recovered, and whether their 90% bands cover, on simulated series."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from protocol import expected_warnings, read_options, streams
from scipy.special import expit

from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm.terms import Spline

TERMS = {
    "hazard": [Spline("u")],
    "emission_sd": [Spline("wave")],
    "emission_mean": [Spline("idle")],
}
ESTIMATORS = {"em": EMApproxHSMM, "nuts": ApproxHSMM}


def mean_dwell(u: np.ndarray) -> np.ndarray:
    """The hazard's logit is U-shaped."""
    return 1 / expit(2 * u**2 - 3)


def spread(wave: np.ndarray) -> np.ndarray:
    return np.exp(np.sin(1.5 * np.pi * wave) / 2)


def simulate(rng: np.random.Generator, n_rows: int = 3000) -> pd.DataFrame:
    """Two states, at 0 and at 4. The covariate ``idle`` has no effect."""
    X = pd.DataFrame(rng.uniform(-1, 1, (n_rows, 3)), columns=["u", "wave", "idle"])
    leaves = rng.random(n_rows) < 1 / mean_dwell(X["u"])
    states = leaves.shift(fill_value=False).cumsum() % 2
    return X.assign(y=rng.normal(4 * states, spread(X["wave"])))


def one_repeat(rng: np.random.Generator, method: str) -> pd.DataFrame:
    """For each effect: the share of its band that covers, and its root mean square error."""
    model = ESTIMATORS[method](
        2, dwell="geometric", emission="gaussian", terms=TERMS, random_state=rng
    )
    with expected_warnings():
        model.fit(simulate(rng))
    rows = {}
    for quantity, along, truth_at, link in (
        ("dwell_mean", "u", lambda u, state: mean_dwell(u), np.log),
        ("emission_sd", "wave", lambda wave, state: spread(wave), np.log),
        ("emission_mean", "idle", lambda idle, state: 4.0 * state, np.asarray),
    ):
        table = model.effect(quantity, along).reset_index()
        truth = truth_at(table[along], table["state"])
        rows[quantity] = {
            "covered": truth.between(table["lower"], table["upper"]).mean(),
            "error": np.sqrt(np.mean((link(table["estimate"]) - link(truth)) ** 2)),
            "converged": float(model.converged_),
        }
    return pd.DataFrame(rows).T.rename_axis("effect").reset_index().assign(method=method)


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print and return the means over the repeats, with their standard errors."""
    args = read_options(__doc__, argv, repeats=(5, 40), methods=(["em"], ["em", "nuts"]))
    repeats = (one_repeat(rng, name) for name in args.methods for rng in streams(args.repeats))
    table = pd.concat(repeats).groupby(["method", "effect"]).agg(["mean", "sem"])
    print(f"{args.repeats} simulated series\n{table.round(3).to_string()}")
    return table


if __name__ == "__main__":
    main()
