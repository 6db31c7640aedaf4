"""Forecasts in the units of the user's own X, through the inverses of a Pipeline's steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer

from .._data._design import Design
from .._data._sequences import Frame
from .._data._tables import as_table, is_dated, with_columns, without_time
from .._prediction import _forecasts, _scores
from .._prediction._forecasts import Unit
from .._prediction._model import FittedModel
from ..preprocessing import CircadianFeatures, SqrtScaler
from ._pipelines import (
    check_generates,
    fitted_hsmm,
    flattened,
    layers,
    transformed,
    unwrap,
    unwrap_continuation,
)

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


def forecast(
    estimator: Any,
    horizon: Any,
    X: Any = None,
    *,
    groups: Any = None,
    covariates: Any = None,
    level: float = 0.9,
) -> pd.DataFrame:
    """Forecast in the units of your own data, through any preprocessing.

    A Pipeline has no ``forecast`` method, and the HSMM at its end answers on the transformed
    scale. Here quantiles go back through the steps' ``inverse_transform``, and the mean is the
    mean on the original scale. Values that a step could not have made, such as a negative square
    root, are taken at the edge of its range. Clock features are continued, so they need not be
    given.

    Parameters
    ----------
    estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
        The model to forecast from.
    horizon : int or duration
        How far to look, in steps or as in ``"12h"``.
    X, groups : optional
        The history, as it would be passed to ``fit``; by default the training data.
    covariates : DataFrame or array, optional
        Future values of the input's other columns, in its own units. Through a Pipeline, an array
        must hold the only such column, or else whole rows of `X`.
    level : float, default=0.9
        Probability of the central interval.

    Returns
    -------
    DataFrame
        One row per future step, with the columns of `ApproxHSMM.forecast`.

    Raises
    ------
    ValueError
        If a step changes an observed column and has no inverse, or mixes it with other columns.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skhsmm import EMApproxHSMM, SqrtScaler, forecast
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]]
    >>> hsmm = EMApproxHSMM(2, dwell="geometric", random_state=0)
    >>> table = forecast(make_pipeline(SqrtScaler(), hsmm).fit(X), "1h")
    >>> list(table)
    ['mean', 'lower', 'upper', 'state_0', 'state_1']
    >>> table["mean"].round().tolist()
    [16.0, 16.0]
    """
    model, units = _model_and_units(estimator)
    seen = unwrap(estimator, X, groups)[1]
    covariates = transformed_covariates(estimator, covariates, seen, groups)
    return _forecasts.forecast(model, horizon, seen, groups, covariates, level, units)


def transformed_covariates(estimator: Any, covariates: Any, seen: Any, groups: Any) -> Any:
    """From the user's units to the HSMM's, for the steps after the rows that it has `seen`."""
    if covariates is None or not layers(estimator)[0]:
        return covariates
    history = fitted_hsmm(estimator)._model.read_or_recall(seen, groups, "a forecast")
    if isinstance(covariates, dict):
        return _held_values(estimator, covariates, history)
    return covariates_after(estimator, covariates, history)


def covariates_after(estimator: Any, covariates: Any, history: Frame) -> Any:
    """As `transformed_covariates`, for a history that has been read."""
    steps, table = layers(estimator)[0], as_table(covariates)
    if table is None or not steps:
        return table
    design, names = fitted_hsmm(estimator)._model.design, input_names(steps[0])
    if not isinstance(table, pd.DataFrame) or not hasattr(steps[0], "feature_names_in_"):
        index = table.index if hasattr(table, "iloc") else None
        table = pd.DataFrame(np.asarray(table), index, _array_columns(estimator, table, names))
    elif not table.columns.isin(names).any():
        return table  # These are columns that the Pipeline makes, and none that it takes.

    _check_complete(table, steps, design)
    if table.index.name in names and not hasattr(covariates, "iloc"):
        # The first step takes the dates as a column.
        return _through(estimator, with_columns(covariates, names), table.index, history)
    return _through(estimator, _whole_rows(table, steps[0]), table.index, history)


def _held_values(estimator: Any, values: dict, history: Frame) -> dict:
    """Those of the input's columns are transformed. Any other, such as the time, stays."""
    first, design = layers(estimator)[0][0], fitted_hsmm(estimator)._model.design
    others = {name: value for name, value in values.items() if name not in input_names(first)}
    if len(others) == len(values):
        return values
    row = pd.DataFrame([values])
    seen = _through(estimator, _whole_rows(row, first), row.index, history).iloc[0]
    held = {design.columns.names[c]: seen.iloc[c] for c in design.roles.covariates}
    return {name: value for name, value in held.items() if pd.notna(value)} | others


def _whole_rows(table: pd.DataFrame, step: Any) -> Any:
    """As the step takes them, with NaN in the columns that are not given."""
    rows = (table if is_dated(table) else without_time(table)).reindex(columns=input_names(step))
    return rows if hasattr(step, "feature_names_in_") else rows.to_numpy()


def _through(estimator: Any, rows: Any, index: pd.Index, history: Frame) -> pd.DataFrame:
    """Future rows as they reach the HSMM, under their own `index` if the steps drop it."""
    steps, design = layers(estimator)[0], fitted_hsmm(estimator)._model.design
    # The HSMM continues the clocks that it knows, for each sequence from its own end.
    after = history if len(history.labels) == 1 or design.clock_columns else None
    seen = pd.DataFrame(as_table(transformed(steps, rows, after=after)))
    seen = seen if is_dated(seen) else seen.set_axis(index)
    for column in design.clock_columns:
        seen.isetitem(column, np.nan)
    return seen


def _check_complete(table: pd.DataFrame, steps: list, design: Design) -> None:
    """An imputer would fill in a covariate that is left out, and so hide that from the HSMM."""
    names, known = input_names(steps[0]), {*design.clock_columns, *design.roles.of_subjects}
    keeps_places = not design.columns.named and len(design.columns.names) == len(names)
    keeps_places &= not any(isinstance(step, ColumnTransformer) for step in steps)
    seen_as = names if keeps_places else design.columns.names
    for name in (seen_as[c] for c in design.roles.covariates if c not in known):
        if name in names and name not in table.columns:
            raise ValueError(f"covariates lacks the column {name!r}.")


def _array_columns(estimator: Any, covariates: Any, names: list[str]) -> list[str]:
    """The input's columns that covariates without names stand for."""
    if np.shape(covariates)[1:] == (len(names),):
        return names
    observed = [unit.name for unit in units_of(estimator)]
    others = [name for name in names if name not in observed]
    if len(others) == 1 and np.shape(covariates)[1:] == (1,):
        return others
    raise ValueError(
        f"Through a Pipeline, covariates of shape {np.shape(covariates)} do not say which of "
        f"{others} they hold. Pass a DataFrame with the names that X had, or whole rows of "
        f"{len(names)} columns with NaN for the observed ones."
    )


def evaluate_forecasts(
    estimator: Any, X: Any, groups: Any, horizon: Any, level: float, metrics: list[str]
) -> pd.DataFrame:
    """The HSMM's ``evaluate_forecasts``, in the units of `X`."""
    model, units = _model_and_units(estimator)
    seen = unwrap_continuation(estimator, X, groups)[1]
    return _scores.evaluate(model, seen, groups, horizon, level, metrics, units)


def units_of(estimator: Any) -> list[Unit]:
    """The input's name for each observed column, and the map back to it."""
    return _model_and_units(estimator)[1]


def _model_and_units(estimator: Any) -> tuple[FittedModel, list[Unit]]:
    check_generates(estimator, "A forecast")
    model, steps = fitted_hsmm(estimator)._model, layers(estimator)[0]
    if not steps:
        return model, _forecasts.modelled_units(model)
    values, names = model.history("a forecast").values, model.design.columns.names
    observed = model.design.roles.observed
    return model, [unit_through(steps, values, column, names[column]) for column in observed]
