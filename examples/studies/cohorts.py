"""Whether 90% intervals hold a cohort's population values, spreads and group effects.

Each cohort has two states and two groups. The group lengthens both dwells, and has no effect on
the emission means.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from protocol import expected_warnings, read_options, streams
from simulation import Truth

from skhsmm import ApproxHSMM

MEANS, MEAN_SPREAD = np.array([0.0, 4.0]), 0.5
RATES, DWELL_SPREAD, EFFECT = np.array([7.0, 5.0]), 0.3, 0.4

TRUTH = pd.Series(
    {
        (kind, label.format(state)): np.broadcast_to(values, 2)[state]
        for kind, label, values in [
            ("population values", "emission_mean[{}]", MEANS),
            ("population values", "emission_sd[{}]", 1.0),
            ("population values", "dwell_mean[{}]", 1 + RATES),
            ("spreads", "emission_mean_spread[{}]", MEAN_SPREAD),
            ("spreads", "dwell_mean_spread[{}]", DWELL_SPREAD),
            ("true effects", "dwell_mean_effect[{}, patient]", EFFECT),
            ("effects that are 0", "emission_mean_effect[{}, patient]", 0.0),
        ]
        for state in range(2)
    }
).rename_axis(["kind", "parameter"])


def subject(patient: int, length: int, rng: np.random.Generator) -> pd.DataFrame:
    rates = RATES * rng.lognormal(EFFECT * patient, DWELL_SPREAD, 2)
    truth = Truth(rng.normal(MEANS, MEAN_SPREAD), [1, 1], rates, 1 - np.eye(2), [1, 1])
    return pd.DataFrame({"y": truth.simulate(length, rng)[0][:, 0], "patient": patient})


def one_repeat(rng: np.random.Generator, size: int, length: int, n_draws: int) -> pd.DataFrame:
    X = pd.concat({i: subject(i % 2, length, rng) for i in range(size)}, names=["subject", "time"])
    model = ApproxHSMM(
        2,
        dwell="geometric",
        emission="gaussian",
        initial="stationary",
        random_effects=["emission_mean", "dwell_mean"],
        subject_covariates=["patient"],
        n_chains=2,
        n_draws=n_draws,
        random_state=rng,
    )
    with expected_warnings():
        summary = model.fit(X).summary(0.9).reindex(TRUTH.index, level="parameter")
    covered = TRUTH.between(summary["lower"], summary["upper"])
    return pd.DataFrame({"covered": covered, "converged": model.converged_})


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print the coverage of each kind of parameter, and return each interval's."""
    args = read_options(
        __doc__, argv, repeats=(4, 100), subjects=(20, 20), length=(120, 120), draws=(300, 300)
    )
    fits = [
        one_repeat(rng, args.subjects, args.length, args.draws) for rng in streams(args.repeats)
    ]
    results = pd.concat(dict(enumerate(fits)), names=["repeat"])
    by_fit = results["covered"].groupby(["repeat", "kind"], sort=False).mean().unstack()
    by_fit["all"] = results["covered"].groupby("repeat").mean()
    print(by_fit.agg(["mean", "sem"]).T.round(3).to_string())
    print(f"{results['converged'].mean():.0%} of {args.repeats} fits converged")
    return results


if __name__ == "__main__":
    main()
