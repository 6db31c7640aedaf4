"""The paper's three-state illustration, which the recovery and the forecast study share."""

from typing import Any

import numpy as np
from protocol import WEAK, expected_warnings
from simulation import Truth

from skhsmm import ApproxHSMM, EMApproxHSMM

LENGTH = 200
TRUTH = Truth(
    means=[5, 14, 30],
    sds=[1, 2, 1],
    rates=[20, 30, 20],
    transitions=[[0, 0.3, 0.7], [0.2, 0, 0.8], [0.1, 0.9, 0]],
)


def simulate(rng: np.random.Generator, extra: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A training series that visits every state, as the paper's does, and `extra` more steps."""
    while True:
        values, states = TRUTH.simulate(LENGTH + extra, rng)
        if np.bincount(states[:LENGTH], minlength=3).min() >= 5:
            return values[:LENGTH], values[LENGTH:]


def fit_both(X: np.ndarray, n_draws: int, rng: np.random.Generator) -> dict[str, Any]:
    """The maximum-likelihood and the Bayesian fit, with the paper's thresholds and prior."""
    shared = {
        "emission": "gaussian",
        "dwell": "poisson",
        "thresholds": 30,
        "random_state": int(rng.integers(2**31)),
    }
    with expected_warnings():
        return {
            "EM": EMApproxHSMM(**shared).fit(X),
            "Bayes": ApproxHSMM(prior=WEAK, n_chains=2, n_draws=n_draws, **shared).fit(X),
        }
