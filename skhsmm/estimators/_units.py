"""The maps between the columns of the user's X and those that the HSMM in a Pipeline sees.

Covariates go forward through the steps. An observed column goes back through their inverses, each
of which is first tried on training values, to make sure that it maps that column on its own.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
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
from .._prediction._effects import read_columns
from .._prediction._forecasts import Unit, modelled_units
from ..preprocessing import CircadianFeatures, SqrtScaler
from ..terms._steps import Column, position_of
from ._pipelines import fitted_hsmm, flattened, layers, transformed

_N_PROBES = 32  # training values on which each inverse is checked
_REACH = 1000  # an inverse is followed up to so many times their range beyond them
_N_HALVINGS = 60  # of the search for the edge of what a step accepts


@dataclass(frozen=True)
class _Inverse:
    """One step's inverse as a function of one column, with the others held at typical values."""

    step: Any
    typical: np.ndarray  # a row of the step's output
    column: int  # its position in the step's output
    origin: int  # its position in the step's input
    limits: tuple[float, float]  # the least and the greatest value that the step can give

    def __call__(self, values: np.ndarray) -> np.ndarray:
        rows = _rows(self.typical, self.column, np.clip(values, *self.limits).ravel())
        return _backward(self.step, rows)[:, self.origin].reshape(np.shape(values))


@dataclass(frozen=True)
class _Trace:
    """A column of the HSMM's, as far back through the Pipeline as it has been followed."""

    rows: np.ndarray  # test rows at this point of the Pipeline, in which only that column varies
    column: int
    name: str
    inverses: tuple[_Inverse, ...] = ()  # from the HSMM back to this point

    @property
    def values(self) -> np.ndarray:
        return self.rows[:, self.column]


def units_of(estimator: Any) -> list[Unit]:
    """Give each observed column its name in X, and the map back to its units there."""
    model, steps = fitted_hsmm(estimator)._model, layers(estimator)[0]
    if not steps or not model.hsmm.emissions.families:
        return modelled_units(model)
    return [_unit(estimator, column) for column in model.design.roles.observed]


def traced_columns(estimator: Any, columns: Iterable[int]) -> dict[int, Unit]:
    """Trace the HSMM's columns at these positions back to X, and skip those with no way back."""
    traced = {}
    for column in columns:
        with suppress(ValueError):
            traced[column] = _unit(estimator, column)
    return traced


def in_units(values: np.ndarray, units: Sequence[Unit]) -> np.ndarray:
    """Map values back to the units of X. Their last axis runs over the observed columns."""
    result = values.copy()
    for column, unit in enumerate(units):
        if unit.rescale is not None:
            result[..., column] = unit.rescale(values[..., column].astype(float))
    return result


def as_input_rows(estimator: Any, rows: Any, covariates: Any) -> Any:
    """Turn the HSMM's simulated `rows` into rows of X, beside the `covariates` that were given."""
    first, roles = layers(estimator)[0][0], fitted_hsmm(estimator)._model.design.roles
    table, names = pd.DataFrame(rows), input_names(first)
    units = traced_columns(estimator, roles.covariates)
    units |= dict(zip(roles.observed, units_of(estimator), strict=True))
    columns = {
        unit.name: (unit.rescale or np.asarray)(table.iloc[:, column].to_numpy())
        for column, unit in units.items()
    }
    if covariates is not None:
        given = _named_covariates(estimator, covariates).dropna(axis=1, how="all")
        observed = [units[column].name for column in roles.observed]
        columns |= {name: given[name].array for name in given if name not in observed}
    result = pd.DataFrame(columns, table.index).reindex(columns=names or list(columns))
    if hasattr(first, "feature_names_in_"):
        return result
    is_table = isinstance(rows, pd.DataFrame)
    return result.set_axis(range(result.shape[1]), axis=1) if is_table else result.to_numpy()


def _unit(estimator: Any, column: int) -> Unit:
    """Follow one of the HSMM's columns back through all the steps."""
    model, steps = fitted_hsmm(estimator)._model, layers(estimator)[0]
    name = model.design.columns.names[column]
    if model.training is None:  # The states' means stand in for the training rows.
        training = model.hsmm.emissions.levels(model.posterior.point)
    else:
        training = model.training.values
    training = np.where(np.isnan(training).all(axis=0), 1.0, training)  # columns that are left out
    typical = np.nanquantile(training, 0.5, axis=0, method="lower")
    probes = np.nanquantile(training[:, column], np.linspace(0, 1, _N_PROBES), method="lower")
    trace = _back_through(steps, _Trace(_rows(typical, column, np.unique(probes)), column, name))
    return Unit(trace.name, partial(_in_turn, trace.inverses) if trace.inverses else None)


def input_name(estimator: Any, column: Column) -> str | None:
    """Name the column of X that is given by name or position. Return None for any other name."""
    names = input_names(layers(estimator)[0][0])
    if isinstance(column, str):
        return column if column in names else None
    return names[position_of("The position of a column", column, names)]


def input_names(step: Any, count: int = 0) -> list[str]:
    """Name the columns that a step takes. If it does not say how many, there are `count`."""
    made_up = [f"x{c}" for c in range(getattr(step, "n_features_in_", count))]
    return list(map(str, getattr(step, "feature_names_in_", made_up)))


def _in_turn(inverses: tuple[_Inverse, ...], values: np.ndarray) -> np.ndarray:
    for inverse in inverses:
        values = inverse(values)
    return values


def _back_through(steps: list, trace: _Trace) -> _Trace:
    """Follow a column from the output of these steps to their input."""
    for step in reversed(steps):
        if isinstance(step, CircadianFeatures | SqrtScaler):
            # They put waves, and any columns that carry the index, after those that they took.
            if trace.column >= step.n_features_in_:
                raise _no_inverse(step)
            trace = replace(trace, rows=trace.rows[:, : step.n_features_in_])
        imputes = isinstance(step, SimpleImputer) and trace.rows.shape[1] == step.n_features_in_
        if isinstance(step, ColumnTransformer):
            trace = _back_through_branch(step, trace)
        elif not (imputes or isinstance(step, CircadianFeatures)):
            trace = _back_through_step(step, trace)
        trace = replace(trace, name=input_names(step, trace.rows.shape[1])[trace.column])
    return trace


def _back_through_branch(step: ColumnTransformer, trace: _Trace) -> _Trace:
    """Follow a column through the one branch that makes it, so that others need no inverse."""
    column = trace.column
    n_outputs = max(place.stop for place in step.output_indices_.values())
    if n_outputs != trace.rows.shape[1]:  # A column of dates has since become the time axis.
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
    """Find the position, among all the step's inputs, of a column of a branch's `chosen` ones."""
    names = input_names(step)
    if hasattr(step, "feature_names_in_") and inner.name in names:
        return names.index(inner.name)
    return int(np.atleast_1d(np.arange(len(names))[chosen])[inner.column])


def _back_through_step(step: Any, trace: _Trace) -> _Trace:
    """Follow a column through one step, and note the step's inverse if it changes the values."""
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
    """Yield rows that the step may have been given, with the one column that varies in them."""
    before = None
    if hasattr(step, "inverse_transform"):
        with suppress(ValueError, TypeError):  # An encoder's inverse gives text, for example.
            before = _backward(step, trace.rows)
    if before is not None:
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
        "answer in the units of X. Give it one, such as FunctionTransformer's inverse_func. To "
        "work on the transformed scale, set original_scale=False on the selector, scorer, filter "
        "or plot, or call the HSMM's own method."
    )


def _limit(step: Any, before: np.ndarray, origin: int, column: int, end: int) -> float:
    """Find the edge of the step's range beyond one `end` of the test rows, by bisection.

    A square root, for example, refuses inputs below 0, and so its outputs stop at 0. A square
    or a reciprocal takes them, but its outputs turn back there, which is an edge too.
    """

    def output(value: float) -> float:
        return _forward(step, _rows(before[0], origin, np.array([value])), column)[0]

    taken = before[end, origin]
    trial = refused = taken + _REACH * (taken - before[-1 - end, origin])
    edge = output(taken)
    outwards = np.sign(edge - output(before[-1 - end, origin]))
    for _ in range(_N_HALVINGS):
        if (found := output(trial)) * outwards >= edge * outwards:
            taken, edge = trial, found
        else:
            refused = trial
        if taken == refused:
            break
        trial = (taken + refused) / 2
    return edge


def _rows(typical: np.ndarray, column: int, values: np.ndarray) -> np.ndarray:
    """Repeat a `typical` row, with each of the `values` in one column."""
    rows = np.tile(typical, (len(values), 1))
    rows[:, column] = values
    return rows


def _forward(step: Any, rows: np.ndarray, column: int) -> np.ndarray:
    """Transform rows and keep one column of the output, which is NaN if the step refuses them."""
    try:
        with np.errstate(all="ignore"):
            output = pd.DataFrame(as_table(step.transform(_as_fitted(step, rows))))
            return output.iloc[:, column].to_numpy(float)
    except (ValueError, TypeError):
        return np.full(len(rows), np.nan)


def _backward(step: Any, rows: np.ndarray) -> np.ndarray:
    return np.asarray(step.inverse_transform(_as_fitted(step, rows)), float)


def _as_fitted(step: Any, rows: np.ndarray) -> Any:
    """Give rows the column names that the step was fitted to, lest it warn of their absence."""
    names = getattr(step, "feature_names_in_", ())
    return pd.DataFrame(rows, columns=names) if len(names) == rows.shape[1] else rows


def transformed_covariates(estimator: Any, covariates: Any, seen: Any, groups: Any) -> Any:
    """Transform the covariates of the steps that follow the rows which the HSMM has `seen`."""
    if covariates is None or not layers(estimator)[0]:
        return covariates
    history = fitted_hsmm(estimator)._model.read_or_recall(seen, groups, "a forecast")
    return covariates_after(estimator, covariates, history)


def covariates_after(estimator: Any, covariates: Any, history: Frame) -> Any:
    """Transform the covariates of the steps that follow a `history` which has been read."""
    if covariates is None or not (steps := layers(estimator)[0]):
        return covariates
    table, names = _named_covariates(estimator, covariates), input_names(steps[0])
    if names and not table.columns.isin(names).any():
        return table  # These are columns that the Pipeline makes, and none that it takes.

    _check_complete(table, steps, fitted_hsmm(estimator)._model.design)
    if table.index.name in names and not hasattr(covariates, "iloc"):
        # The first step takes the dates as a column.
        return _through(estimator, with_columns(covariates, names), table.index, history)
    return _through(estimator, _whole_rows(table, steps[0]), table.index, history)


def _named_covariates(estimator: Any, covariates: Any) -> pd.DataFrame:
    """Put covariates in a table whose columns are named as the first step names its input."""
    first, table = layers(estimator)[0][0], as_table(covariates)
    if isinstance(table, pd.DataFrame) and hasattr(first, "feature_names_in_"):
        return table
    index = table.index if hasattr(table, "iloc") else None
    names = _array_columns(estimator, table, input_names(first))
    return pd.DataFrame(np.asarray(table), index, names)


def held_columns(estimator: Any, rows: pd.DataFrame) -> pd.DataFrame:
    """Transform values of some columns of X, and keep the results that the model's terms read."""
    first, model = layers(estimator)[0][0], fitted_hsmm(estimator)._model
    history = model.history("a covariate's value")
    try:
        seen = _through(estimator, _whole_rows(rows, first), rows.index, history)
    except ValueError as error:
        error.add_note(f"The Pipeline got only {list(rows)}. Give values of its other columns too.")
        raise
    read = read_columns(model)
    return seen.iloc[:, read].set_axis(model.design.named(read), axis=1).dropna(axis=1)


def _whole_rows(table: pd.DataFrame, step: Any) -> Any:
    """Complete the rows as the step takes them, with NaN in the columns that are not given."""
    rows = (table if is_dated(table) else without_time(table)).reindex(columns=input_names(step))
    return rows if hasattr(step, "feature_names_in_") else rows.to_numpy()


def _through(estimator: Any, rows: Any, index: pd.Index, history: Frame) -> pd.DataFrame:
    """Transform future rows, and put them under their own `index` if the steps drop it."""
    design = fitted_hsmm(estimator)._model.design
    # The HSMM continues the clocks that it knows, for each sequence from its own end.
    after = history if len(history.labels) == 1 or design.clock_columns else None
    seen = pd.DataFrame(as_table(transformed(estimator, rows, after=after)))
    seen = seen if is_dated(seen) else seen.set_axis(index)
    for column in design.clock_columns:
        seen.isetitem(column, np.nan)
    return seen


def _check_complete(table: pd.DataFrame, steps: list, design: Design) -> None:
    """Refuse a table that lacks a covariate, which an imputer would otherwise fill in unnoticed."""
    names, known = input_names(steps[0]), {*design.clock_columns, *design.roles.of_subjects}
    keeps_places = not design.columns.named and len(design.columns.names) == len(names)
    keeps_places &= not any(isinstance(step, ColumnTransformer) for step in steps)
    seen_as = names if keeps_places else design.columns.names
    for name in (seen_as[c] for c in design.roles.covariates if c not in known):
        if name in names and name not in table.columns:
            raise ValueError(f"covariates lacks the column {name!r}.")


def _array_columns(estimator: Any, covariates: Any, names: list[str]) -> list[str]:
    """Work out which columns of X are meant by covariates that have no names."""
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
