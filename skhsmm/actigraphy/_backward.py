"""Many paths of states from one forward pass.

`sample_states` filters afresh for each path, which takes too long for the hundreds that an
interval needs.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from .. import ApproxHSMM

_TINY = np.finfo(float).tiny


def sample_paths(
    hsmm: ApproxHSMM, X: pd.DataFrame, n_paths: int, rng: np.random.Generator
) -> np.ndarray:
    """Of shape (n_paths, rows), at the posterior mean. `X` has a row for every step."""
    chain = _Chain(hsmm, X)
    filtered = chain.filtered()
    current = rng.choice(len(chain.states), n_paths, p=filtered[-1])
    paths = [chain.states[current]]
    for t in reversed(range(len(X) - 1)):
        targets, which = np.unique(current, return_inverse=True)
        running = np.cumsum(chain.moves_into(targets, t) * filtered[t], axis=1)[which]
        current = (running <= rng.random((n_paths, 1)) * running[:, -1:]).sum(axis=1)
        paths.append(chain.states[current])
    return np.column_stack(paths[::-1])


class _Chain:
    """The sub-states in one line, each a state and the age of its visit."""

    def __init__(self, hsmm: ApproxHSMM, X: pd.DataFrame) -> None:
        model, thresholds = hsmm._model, hsmm.thresholds_
        rows, _ = model.encode(model.read(X, None))
        self.states, ages = np.nonzero(np.arange(thresholds.max()) < thresholds[:, None])
        self.first = ages == 0
        self.older = np.arange(len(ages)) + (ages < thresholds[self.states] - 1)
        self.logits, self.log_start = model.point.tables[:, 0, self.states, ages]
        self.emissions = softmax(model.point.first_pass(rows).log_emissions, axis=1) + _TINY
        params = hsmm.params_
        self.shifts = model.hsmm.dwells.shifts(params, X[hsmm.hazard_covariates].to_numpy().T).T
        covariates = X[hsmm.transition_covariates].to_numpy().T
        self.destinations = np.exp(model.hsmm.transitions.log_matrices(params, covariates))

    def leave(self, t: int) -> np.ndarray:
        return expit(self.logits + self.shifts[t, self.states])

    def filtered(self) -> np.ndarray:
        """P(sub-state | rows so far), of shape (rows, sub-states)."""
        predicted, found = np.exp(self.log_start), []
        for t, emissions in enumerate(self.emissions):
            joint = predicted * emissions[self.states]
            now, leave = joint / joint.sum(), self.leave(t)
            predicted = np.bincount(self.older, now * (1 - leave))
            predicted[self.first] += np.bincount(self.states, now * leave) @ self.destinations[t]
            found.append(now)
        return np.array(found)

    def moves_into(self, targets: np.ndarray, t: int) -> np.ndarray:
        """The chance of reaching each target from each sub-state, after row `t`."""
        leave = self.leave(t)
        entering = self.destinations[t].T[self.states[targets]][:, self.states]
        staying = self.older == targets[:, None]
        return self.first[targets, None] * entering * leave + staying * (1 - leave)
