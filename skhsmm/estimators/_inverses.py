"""One observed column, followed back through the steps of a Pipeline."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer

from .._prediction._forecasts import Unit
from ..preprocessing import CircadianFeatures

_N_PROBES = 32  # training values on which each inverse is checked
_REACH = 1000  # times their range: how far beyond them an inverse is followed
_N_HALVINGS = 60


@dataclass(frozen=True)
class _Inverse:
    """Of one step, for one column, with the others at typical values."""

    step: Any
    typical: np.ndarray  # a row of the step's output
    column: int  # in its output
    origin: int  # in its input
    limits: tuple[float, float]  # of what the step can give

    def __call__(self, values: np.ndarray) -> np.ndarray:
        rows = _rows(self.typical, self.column, np.clip(values, *self.limits).ravel())
        return _backward(self.step, rows)[:, self.origin].reshape(np.shape(values))


def unit_through(steps: list, training: np.ndarray, column: int) -> Unit:
    """`training` holds the rows that came out of the last step."""
    typical = np.nanquantile(training, 0.5, axis=0, method="lower")
    probes = np.nanquantile(training[:, column], np.linspace(0, 1, _N_PROBES), method="lower")
    after, inverses = _rows(typical, column, np.unique(probes)), []
    for step in reversed(steps):
        if isinstance(step, CircadianFeatures):
            after = after[:, : step.n_features_in_]
        elif not (isinstance(step, SimpleImputer) and after.shape[1] == step.n_features_in_):
            before = _backward(step, after)
            origin = _origin(step, before, after)
            low, high = sorted(_limit(step, before, origin, end)[column] for end in (0, -1))
            if not np.array_equal(before[:, origin], after[:, column]):
                inverses.append(_Inverse(step, after[0], column, origin, (low, high)))
            after, column = before, origin
    name = getattr(steps[0], "feature_names_in_", [f"x{c}" for c in range(after.shape[1])])[column]
    return Unit(str(name), partial(_in_turn, inverses) if inverses else None)


def _in_turn(inverses: list[_Inverse], values: np.ndarray) -> np.ndarray:
    for inverse in inverses:
        values = inverse(values)
    return values


def _origin(step: Any, before: np.ndarray, after: np.ndarray) -> int:
    """The one column of the step's input that moves, and only one way."""
    ranges = np.ptp(before, axis=0)
    moved = np.flatnonzero(ranges > 1e-9 * ranges.max())
    monotone = len(moved) == 1 and not np.ptp(np.sign(np.diff(before[:, moved[0]])))
    # A FunctionTransformer without an inverse passes values through, and says nothing.
    again = _forward(step, before)
    if monotone and np.allclose(again, after, rtol=1e-6, atol=1e-6 * np.ptp(after, axis=0).max()):
        return int(moved[0])
    raise ValueError(
        f"The step {step!r} has no inverse that maps each column back on its own, so there is no "
        "forecast in the units of X. Give it one, such as FunctionTransformer's inverse_func, or "
        "use the HSMM's own forecast."
    )


def _limit(step: Any, before: np.ndarray, origin: int, end: int) -> np.ndarray:
    """The step's output for the furthest input beyond one `end` of the probes that it takes."""

    def output(value: float) -> np.ndarray:
        return _forward(step, _rows(before[0], origin, np.array([value])))[0]

    taken = before[end, origin]
    trial = refused = taken + _REACH * (taken - before[-1 - end, origin])
    for _ in range(_N_HALVINGS):
        if np.isnan(output(trial)).any():
            refused = trial
        else:
            taken = trial
        if taken == refused:
            break
        trial = (taken + refused) / 2
    return output(taken)


def _rows(typical: np.ndarray, column: int, values: np.ndarray) -> np.ndarray:
    rows = np.tile(typical, (len(values), 1))
    rows[:, column] = values
    return rows


def _forward(step: Any, rows: np.ndarray) -> np.ndarray:
    """NaN where the step refuses them."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(step.transform(_as_fitted(step, rows)), float)
    except ValueError:
        return np.full((len(rows), 1), np.nan)


def _backward(step: Any, rows: np.ndarray) -> np.ndarray:
    if not hasattr(step, "inverse_transform"):
        raise ValueError(
            f"The step {step!r} has no inverse_transform, so there is no forecast in the units of "
            "X. Use the HSMM's own forecast, which is on the scale that it sees."
        )
    return np.asarray(step.inverse_transform(_as_fitted(step, rows)), float)


def _as_fitted(step: Any, rows: np.ndarray) -> Any:
    """With the names that the step was fitted to, or it might warn of their absence."""
    names = getattr(step, "feature_names_in_", ())
    return pd.DataFrame(rows, columns=names) if len(names) == rows.shape[1] else rows
