"""One observed column, followed back through the steps of a Pipeline."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer

from .._data._tables import as_table
from .._prediction._forecasts import Unit
from ..preprocessing import CircadianFeatures, SqrtScaler
from ._pipelines import flattened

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


@dataclass(frozen=True)
class _Trace:
    """The column at some point of a Pipeline."""

    rows: np.ndarray  # in which it alone varies
    column: int
    name: str
    inverses: tuple[_Inverse, ...] = ()  # from the HSMM back to this point

    @property
    def values(self) -> np.ndarray:
        return self.rows[:, self.column]


def unit_through(steps: list, training: np.ndarray, column: int, name: str) -> Unit:
    """`training` holds the rows that came out of the last step."""
    training = np.where(np.isnan(training).all(axis=0), 1.0, training)  # columns that are left out
    typical = np.nanquantile(training, 0.5, axis=0, method="lower")
    probes = np.nanquantile(training[:, column], np.linspace(0, 1, _N_PROBES), method="lower")
    trace = _back_through(steps, _Trace(_rows(typical, column, np.unique(probes)), column, name))
    return Unit(trace.name, partial(_in_turn, trace.inverses) if trace.inverses else None)


def input_names(step: Any, count: int = 0) -> list[str]:
    """Of the columns that a step takes, which are `count` if it does not say."""
    made_up = [f"x{c}" for c in range(getattr(step, "n_features_in_", count))]
    return list(map(str, getattr(step, "feature_names_in_", made_up)))


def _in_turn(inverses: tuple[_Inverse, ...], values: np.ndarray) -> np.ndarray:
    for inverse in inverses:
        values = inverse(values)
    return values


def _back_through(steps: list, trace: _Trace) -> _Trace:
    for step in reversed(steps):
        if isinstance(step, CircadianFeatures | SqrtScaler):
            # They put waves, and any columns that carry the index, after those that they took.
            trace = replace(trace, rows=trace.rows[:, : step.n_features_in_])
        imputes = isinstance(step, SimpleImputer) and trace.rows.shape[1] == step.n_features_in_
        if isinstance(step, ColumnTransformer):
            trace = _back_through_branch(step, trace)
        elif not (imputes or isinstance(step, CircadianFeatures)):
            trace = _back_through_step(step, trace)
        trace = replace(trace, name=input_names(step, trace.rows.shape[1])[trace.column])
    return trace


def _back_through_branch(step: ColumnTransformer, trace: _Trace) -> _Trace:
    """Only the branch that makes the column is followed, so the others need no inverse."""
    column = trace.column
    n_outputs = max(place.stop for place in step.output_indices_.values())
    if n_outputs != trace.rows.shape[1]:  # one of them has since become the time axis
        column = list(step.get_feature_names_out()).index(trace.name)
    for name, branch, chosen in step.transformers_:
        place = step.output_indices_[name]
        if place.start <= column < place.stop:
            rows = _rows(np.ones(n_outputs), column, trace.values)[:, place]
            inner = replace(trace, rows=rows, column=column - place.start)
            inner = _back_through(flattened([branch]), inner)
            origin = _position(step, chosen, inner)
            rows = _rows(np.ones(step.n_features_in_), origin, inner.values)
            return replace(inner, rows=rows, column=origin)
    raise _no_inverse(step)


def _position(step: ColumnTransformer, chosen: Any, inner: _Trace) -> int:
    """Of a branch's column among all that the step takes."""
    names = input_names(step)
    if hasattr(step, "feature_names_in_") and inner.name in names:
        return names.index(inner.name)
    return int(np.atleast_1d(np.arange(len(names))[chosen])[inner.column])


def _back_through_step(step: Any, trace: _Trace) -> _Trace:
    for before, origin in _candidate_inputs(step, trace):
        if not _makes_column(step, before, origin, trace):
            continue
        inverses = trace.inverses
        if not np.array_equal(before[:, origin], trace.values):
            low, high = sorted(_limit(step, before, origin, trace.column, end) for end in (0, -1))
            inverses += (_Inverse(step, trace.rows[0], trace.column, origin, (low, high)),)
        return replace(trace, rows=before, column=origin, inverses=inverses)
    raise _no_inverse(step)


def _candidate_inputs(step: Any, trace: _Trace) -> Iterator[tuple[np.ndarray, int]]:
    """Rows that the step may have been given, each with the one column that varies in them."""
    if hasattr(step, "inverse_transform"):
        before = _backward(step, trace.rows)
        ranges = np.nan_to_num(np.ptp(before, axis=0))
        moved = np.flatnonzero(ranges > 1e-9 * ranges.max())
        if len(moved) == 1 and not np.ptp(np.sign(np.diff(before[:, moved[0]]))):
            yield before, int(moved[0])
    # A step that lets the column pass as it is needs no inverse.
    n_inputs = len(input_names(step, trace.rows.shape[1]))
    for origin in range(n_inputs):
        yield _rows(np.ones(n_inputs), origin, trace.values), origin


def _makes_column(step: Any, before: np.ndarray, origin: int, trace: _Trace) -> bool:
    """Whether the step makes the column from this one of its input, whatever the others are."""

    def agrees(made: np.ndarray) -> bool:
        return np.allclose(made, trace.values, rtol=1e-6, atol=1e-6 * np.ptp(trace.values))

    if not agrees(_forward(step, before, trace.column)):
        return False
    moved = _forward(step, _rows(before[0] + 1, origin, before[:, origin]), trace.column)
    return agrees(moved) or bool(np.isnan(moved).all())


def _no_inverse(step: Any) -> ValueError:
    return ValueError(
        f"The step {step!r} has no inverse that maps each column back on its own, so there is no "
        "forecast in the units of X. Give it one, such as FunctionTransformer's inverse_func, or "
        "use the HSMM's own forecast."
    )


def _limit(step: Any, before: np.ndarray, origin: int, column: int, end: int) -> float:
    """The step's output for the furthest input beyond one `end` of the probes that it takes."""

    def output(value: float) -> float:
        return _forward(step, _rows(before[0], origin, np.array([value])), column)[0]

    taken = before[end, origin]
    trial = refused = taken + _REACH * (taken - before[-1 - end, origin])
    for _ in range(_N_HALVINGS):
        if np.isnan(output(trial)):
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


def _forward(step: Any, rows: np.ndarray, column: int) -> np.ndarray:
    """One column of the step's output, which is NaN if it refuses the rows."""
    try:
        with np.errstate(all="ignore"):
            output = pd.DataFrame(as_table(step.transform(_as_fitted(step, rows))))
            return output.iloc[:, column].to_numpy(float)
    except (ValueError, TypeError):
        return np.full(len(rows), np.nan)


def _backward(step: Any, rows: np.ndarray) -> np.ndarray:
    return np.asarray(step.inverse_transform(_as_fitted(step, rows)), float)


def _as_fitted(step: Any, rows: np.ndarray) -> Any:
    """With the names that the step was fitted to, or it might warn of their absence."""
    names = getattr(step, "feature_names_in_", ())
    return pd.DataFrame(rows, columns=names) if len(names) == rows.shape[1] else rows
