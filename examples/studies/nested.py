"""Evidence, AIC and BIC in choosing between an HMM and the negative binomial HSMM that holds it."""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from protocol import expected_warnings, read_options, streams
from simulation import Truth

from skhsmm import ApproxHSMM, EMApproxHSMM, Prior

_SHARED = {"means": [1, 4], "sds": np.sqrt([1, 1.5]), "transitions": [[0, 1], [1, 0]]}
TRUTHS = {
    # Staying with probabilities 0.7 and 0.6.
    "HMM": Truth(rates=[0.7 / 0.3, 0.6 / 0.4], dispersions=[1, 1], **_SHARED),
    "HSMM": Truth(rates=[3.33, 2.5], dispersions=[2, 0.5], **_SHARED),
}
# The paper does not print this study's prior. This one is comparable, and wide around both truths.
PRIOR = Prior(
    dwell_mean=4, dwell_sd=3, mean_loc=0, mean_scale=10, variance_shape=2, variance_scale=0.5
)
CRITERIA = ["evidence", "AIC", "BIC"]


def merits(X: np.ndarray, inference: str, **model: Any) -> tuple[np.ndarray, bool]:
    """The criteria on the scale of a log-likelihood, so higher is better; and if all converged."""
    model |= {"n_states": 2, "emission": "gaussian", "n_init": 2, "random_state": 0}
    with expected_warnings():
        em = EMApproxHSMM(**model).fit(X)
        bayes = ApproxHSMM(prior=PRIOR, inference=inference, n_chains=2, n_draws=250, **model)
        evidence = bayes.fit(X).log_evidence()
    values = np.array([evidence.value, -em.aic(X) / 2, -em.bic(X) / 2])
    return values, evidence.converged and em.converged_


def one_repeat(rng: np.random.Generator, args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """For each truth, length and threshold, the lead of the true model under each criterion."""
    for name, lengths in (("HMM", args.hmm_lengths), ("HSMM", args.hsmm_lengths)):
        for length in lengths:
            X = TRUTHS[name].simulate(length, rng)[0]
            hmm, settled = merits(X, args.inference, dwell="geometric")
            for threshold in args.thresholds:
                hsmm, converged = merits(
                    X, args.inference, dwell="negative_binomial", thresholds=threshold
                )
                leads = hmm - hsmm if name == "HMM" else hsmm - hmm
                case = {"truth": name, "length": length, "threshold": threshold}
                yield case | dict(
                    zip(CRITERIA, leads, strict=True), converged=settled and converged
                )


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print and return how often each criterion picks the true model, and its median lead."""
    args = read_options(
        __doc__,
        argv,
        repeats=(3, 20),
        hmm_lengths=([500], [500, 5000, 10_000]),
        hsmm_lengths=([200, 1000], [200, 1000, 5000]),
        thresholds=([5], [3, 5, 10]),
        inference=("importance", "nuts"),
    )
    results = pd.DataFrame(row for rng in streams(args.repeats) for row in one_repeat(rng, args))
    leads = results.set_index(["truth", "length", "threshold"])[CRITERIA]
    cases = leads.index.names
    parts = {"right": (leads > 0).groupby(cases).sum(), "lead": leads.groupby(cases).median()}
    table = pd.concat(parts, axis=1)
    print(f"{args.repeats} simulated series a row\n{table.round(1).to_string()}")
    print(f"{results['converged'].sum()} of {len(results)} comparisons converged")
    return table


if __name__ == "__main__":
    main()
