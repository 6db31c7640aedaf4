"""The forward recursion for all draws at once, a step at a time and on logarithms.

For a few rows this is quicker than a call of the kernel for each draw. It also keeps masses of any
smallness, which the next row of a stream may need.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._hsmm._draws import FEW_ROWS, Draws
from .._hsmm._hazards import Hazards
from .._hsmm._rows import Rows
from .._runtime._arrays import Array

_LOWEST = np.finfo(float).min

# Rough costs, in the time that a step spends on one sub-state of one draw.
_STEP, _KERNEL_CALL = 5_000, 50_000


def is_worth_stepping(draws: Draws, n_rows: int) -> bool:
    cells = len(draws) * len(draws.thresholds) * draws.thresholds.max()
    return n_rows <= FEW_ROWS or n_rows * (_STEP + cells) < len(draws) * _KERNEL_CALL


def log_sum(logs: np.ndarray, axis: int = -1) -> np.ndarray:
    """SciPy's ``logsumexp``, without the checks that take most of its time on small arrays."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), _LOWEST)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def by_state(log_masses: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The (draw, K) log totals. Most of the table may be padding, which is passed over."""
    states = enumerate(thresholds)
    return np.column_stack([log_sum(log_masses[:, state, :count]) for state, count in states])


class Move(NamedTuple):
    """From one row to the next. Masses and hazards have the shape (draw, K, largest threshold)."""

    log_leave: np.ndarray
    log_stay: np.ndarray
    log_transitions: Array  # (draw, K, K)
    thresholds: np.ndarray

    def of(self, log_masses: np.ndarray) -> np.ndarray:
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


def moves(draws: Draws, rows: Rows) -> Iterator[Move]:
    """The move after each row."""
    hazards, (log_leave, log_stay) = Hazards(draws, rows.regressors), draws.log_hazards
    matrices = draws.hsmm.transitions.log_matrices(draws.params, rows.regressors)
    for t in range(len(rows)):
        if hazards.have_terms and (t == 0 or hazards.change_at(t)):
            logits = hazards.table(t)
            log_leave, log_stay = -np.logaddexp(0, -logits), -np.logaddexp(0, logits)
        yield Move(log_leave, log_stay, matrices[:, t % matrices.shape[1]], draws.thresholds)
