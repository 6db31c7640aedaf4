"""Single steps of the chain in NumPy, for many draws of the parameters at once.

A stream takes one row at a time, and a wait is followed for as many steps as it turns out to need.
For so little work, a compiled call for each draw costs more than the arithmetic: one row under 128
draws took 0.4 ms here, and 36 ms through the kernel.
"""

from typing import NamedTuple

import numpy as np

from .._runtime._arrays import Array

_LOWEST = np.finfo(float).min


def log_sum(logs: np.ndarray, axis: int = -1) -> np.ndarray:
    """Do what SciPy's ``logsumexp`` does, without the checks that are slow on small arrays."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), _LOWEST)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def by_state(log_masses: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Sum (draw, K, W) log masses over each state's ages, and skip the padding beyond them."""
    states = enumerate(thresholds)
    return np.column_stack([log_sum(log_masses[:, state, :count]) for state, count in states])


class LogStep(NamedTuple):
    """One step on logarithms, which keep the tiny masses that a later row may prove right."""

    log_leave: np.ndarray  # (draw, K, W)
    log_stay: np.ndarray
    log_transitions: Array  # (draw, K, K)
    thresholds: np.ndarray

    def forward(self, log_masses: np.ndarray) -> np.ndarray:
        """Return the (draw, K, W) log masses at the next row."""
        leaving = by_state(log_masses + self.log_leave, self.thresholds)
        entering = np.logaddexp.reduce(leaving[:, :, None] + self.log_transitions, axis=1)
        staying = log_masses + self.log_stay
        moved = np.full_like(staying, -np.inf)
        for state, count in enumerate(self.thresholds):
            moved[:, state, 1:count] = staying[:, state, : count - 1]
        tails = np.s_[:, np.arange(len(self.thresholds)), self.thresholds - 1]
        moved[tails] = np.logaddexp(moved[tails], staying[tails])
        moved[..., 0] = np.logaddexp(moved[..., 0], entering)
        return moved


class Step(NamedTuple):
    """One step on probabilities, for steps at which nothing is observed.

    It was measured to take 0.4 times as long as a `LogStep`, and it can also run backwards.
    Mass is lost where a row of the `transitions` sums to less than 1.
    """

    leave: np.ndarray  # (..., K, W)
    grow_older: np.ndarray  # the chance to stay, at the ages before the tail
    stay_in_tail: np.ndarray
    transitions: np.ndarray  # (..., K, K)

    @classmethod
    def of(cls, logits: np.ndarray, transitions: np.ndarray, thresholds: np.ndarray) -> "Step":
        """Build it from the (..., K, W) logits of the hazards."""
        odds = np.exp(np.minimum(logits, 700))
        stay, ages = 1 / (1 + odds), np.arange(1, logits.shape[-1] + 1)
        limits = thresholds[:, None]
        leave = np.where(ages <= limits, odds * stay, 0.0)
        older, held = np.where(ages < limits, stay, 0.0), np.where(ages == limits, stay, 0.0)
        return cls(leave, older, held, transitions)

    def forward(self, masses: np.ndarray) -> np.ndarray:
        """Return the (..., K, W) masses one step later."""
        moved = masses * self.stay_in_tail
        moved[..., 1:] += masses[..., :-1] * self.grow_older[..., :-1]
        exits = np.vecdot(masses, self.leave)
        moved[..., 0] += (exits[..., None, :] @ self.transitions)[..., 0, :]
        return moved

    def backward(self, values: np.ndarray) -> np.ndarray:
        """Return, for each sub-state, the expectation of the (..., K, W) values one step later."""
        expected = values * self.stay_in_tail + self.leave * (self.transitions @ values[..., :1])
        expected[..., :-1] += values[..., 1:] * self.grow_older[..., :-1]
        return expected
