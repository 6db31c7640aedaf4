"""Calling an HSMM's methods through the Pipeline around it, in the terms of the user's X.

There is one rule. Rows, covariates and the names of columns are taken as they are in X, and pass
through the transformers with their dates and subjects. Values of the observed columns come back
through the transformers' inverses. Parameters and log-likelihoods stay those of the HSMM.
"""

from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from .._data._placing import read_key
from .._prediction import _forecasts, _scores
from .._prediction._effects import one_row, read_columns
from .._prediction._forecasts import Unit
from ..terms._steps import Column
from ._core import Core
from ._pipelines import check_generates, fitted_hsmm, layers, routed, unwrap, unwrap_continuation
from ._units import (
    as_input_rows,
    held_columns,
    in_units,
    input_name,
    traced_columns,
    transformed_covariates,
    units_of,
)

_CONTINUING = ("forecast_score", "evaluate_forecasts")  # their X comes after the training data
_ROUTED = ("predict", "predict_proba", "score")  # these can decline groups by a metadata request
_ROW_BY_ROW = ("evaluate_forecasts", "remaining_times")  # their tables have the index of X


def delegate(
    estimator: Any, method: str, original_scale: bool, /, *args: Any, **kwargs: Any
) -> Any:
    """Call a method of the HSMM at the end of a fitted estimator, by the rule of this module.

    Without `original_scale`, values of the observed columns stay on the scale that the HSMM sees.
    """
    hsmm = fitted_hsmm(estimator)
    call = signature(getattr(hsmm, method)).bind(*args, **kwargs)
    call.apply_defaults()
    given, seen = call.arguments, dict(call.arguments)
    if method in _ROUTED:
        seen["groups"] = routed(hsmm, method, groups=given["groups"]).get("groups")
    if not layers(estimator)[0]:
        return getattr(hsmm, method)(**seen)
    if method == "effect":
        return _effect(estimator, original_scale, **given)

    X, groups = given.get("X"), given.get("groups")
    if X is not None:
        reach = unwrap_continuation if method in _CONTINUING else unwrap
        seen["X"] = reach(estimator, X, groups)[1]
    if (covariates := given.get("covariates")) is not None:
        seen["covariates"] = (
            _held(estimator, "covariates", covariates)
            if method == "dwell_pmf"
            else transformed_covariates(estimator, covariates, seen.get("X"), groups)
        )
    if original_scale and method in _IN_UNITS:
        result = _IN_UNITS[method](hsmm, units_of(estimator), **seen)
    else:
        result = getattr(hsmm, method)(**seen)
    if original_scale and method == "sample":
        return as_input_rows(estimator, result[0], covariates), result[1]
    if method in _ROW_BY_ROW and isinstance(X, pd.DataFrame | pd.Series) and len(X) == len(result):
        return result.set_axis(X.index)
    return result


def _forecast(hsmm: Core, units: list[Unit], **arguments: Any) -> pd.DataFrame:
    return _forecasts.forecast(hsmm._model, **arguments, units=units)


def _evaluate_forecasts(hsmm: Core, units: list[Unit], **arguments: Any) -> pd.DataFrame:
    return _scores.evaluate(hsmm._model, **arguments, units=units)


def _forecast_score(hsmm: Core, units: list[Unit], **arguments: Any) -> float:
    scores = _evaluate_forecasts(hsmm, units, **arguments, level=0.9, metrics=["log_score"])
    return float(scores["log_score"].mean())


def _sample_forecast(hsmm: Any, units: list[Unit], **arguments: Any) -> tuple:
    values, states = hsmm.sample_forecast(**arguments)
    return in_units(values, units), states


def _sample_predictive(hsmm: Any, units: list[Unit], **arguments: Any) -> np.ndarray:
    return in_units(hsmm.sample_predictive(**arguments), units)


_IN_UNITS: dict[str, Callable] = {
    "forecast": _forecast,
    "evaluate_forecasts": _evaluate_forecasts,
    "forecast_score": _forecast_score,
    "sample_forecast": _sample_forecast,
    "sample_predictive": _sample_predictive,
}
"""The methods that answer with values of the observed columns, or with scores of such values."""


def _held(estimator: Any, argument: str, given: Any) -> dict:
    """Transform one value for each of some columns of X. Other names, such as "time", pass."""
    of_input, others = _split_inputs(estimator, one_row(argument, given))
    if not of_input:
        return others
    return held_columns(estimator, pd.DataFrame([of_input])).iloc[0].to_dict() | others


def _split_inputs(estimator: Any, held: Any) -> tuple[dict, dict]:
    """Separate the entries for columns of X, now under their names, from all the others."""
    names = {key: input_name(estimator, key) for key in held}
    of_input = {names[key]: value for key, value in held.items() if names[key] is not None}
    return of_input, {key: value for key, value in held.items() if names[key] is None}


def _effect(
    estimator: Any,
    original_scale: bool,
    quantity: str,
    along: Column,
    at: Any,
    values: Sequence | None,
    level: float,
) -> pd.DataFrame:
    """Compute an effect along a column of X, with `at` and `values` in the units of X."""
    hsmm: Any = fitted_hsmm(estimator)
    design, at = hsmm._model.design, one_row("at", {} if at is None else at)
    units = units_of(estimator) if original_scale and quantity.startswith("emission_") else []
    for unit, modelled in zip(units, design.observed_names, strict=False):
        if quantity.endswith(f"[{unit.name}]"):
            quantity = f"{quantity.partition('[')[0]}[{modelled}]"
            break

    def along_column(column: Column, held: dict, grid: Any) -> pd.DataFrame:
        return hsmm.effect(quantity, column, held, grid, level)

    if (name := input_name(estimator, along)) is None:
        table = along_column(along, _held(estimator, "at", at), values)
    elif values is None:
        table = _over_training_range(estimator, along_column, name, at)
    else:
        table = _at_values(estimator, along_column, name, at, values)
    return _emission_in_units(hsmm, table, quantity, units) if units else table


def _over_training_range(estimator: Any, effect: Callable, name: str, at: Any) -> pd.DataFrame:
    """Follow the HSMM's column that is made from the column `name` of X, and relabel its values."""
    model = fitted_hsmm(estimator)._model
    traced = traced_columns(estimator, read := read_columns(model))
    made = [column for column, unit in traced.items() if unit.name == name]
    if len(made) != 1:
        raise ValueError(
            f"along={name!r} does not reach the model's terms as one column that maps back to it, "
            "so its training range is unknown. Give values."
        )
    table, rescale = effect(made[0], _held(estimator, "at", at), None), traced[made[0]].rescale
    labels = table.index.get_level_values(0)
    values = labels if rescale is None else rescale(labels.to_numpy(float))
    if {*read} - {*traced, *model.design.clock_columns}:
        # A column without a way back, such as a square, may be made from this one too.
        return _at_values(estimator, effect, name, at, values)
    return _relabelled(table, name, values)


def _at_values(estimator: Any, effect: Callable, name: str, at: Any, values: Any) -> pd.DataFrame:
    """Pass each value through the steps, which may make several columns of it, as one-hot codes."""
    grid = pd.unique(np.array(values, object, ndmin=1).ravel())
    of_input, others = _split_inputs(estimator, at)
    seen = held_columns(estimator, pd.DataFrame([of_input | {name: value} for value in grid]))
    moving = list(seen.columns[(seen.nunique() > 1) | (len(grid) == 1)])
    if not moving:
        raise ValueError(f"along={name!r} changes no column that the model's terms read.")
    first = seen[moving[0]]
    if len(moving) == 1 and first.is_unique:
        table = effect(first.name, seen.iloc[0].to_dict() | others, first.tolist())
        places = pd.Index(first).get_indexer(table.index.get_level_values(0))
        return _relabelled(table, name, grid[places].tolist())
    rows = seen.to_dict("records")
    tables = [effect(first.name, row | others, [row[first.name]]) for row in rows]
    labels = grid.repeat([len(table) for table in tables])
    return _relabelled(pd.concat(tables), name, labels.tolist())


def _relabelled(table: pd.DataFrame, name: str, labels: Any) -> pd.DataFrame:
    """Replace the first level of the table's index."""
    inner = [table.index.get_level_values(level) for level in range(1, table.index.nlevels)]
    return table.set_axis(pd.MultiIndex.from_arrays([pd.Index(labels, name=name), *inner]))


def _emission_in_units(
    hsmm: Core, table: pd.DataFrame, quantity: str, units: list[Unit]
) -> pd.DataFrame:
    """Map a mean back through the inverses, and a spread by their slope. Shapes have no units."""
    model = hsmm._model
    design, emissions = model.design, model.hsmm.emissions
    target, columns = read_key("quantity", quantity, design, emissions, ())
    parameter, numbers = target.removeprefix("emission_"), table.to_numpy(copy=True)
    for column in columns:
        declared = emissions.block_of(column).declarations.get(parameter)
        role, rescale = "location" if declared is None else declared.role, units[column].rescale
        if rescale is None or role == "shape":
            continue
        rows = np.ones(len(table), bool)
        if len(columns) > 1:
            rows = table.index.get_level_values("column") == design.observed_names[column]
        if role == "location":
            numbers[rows] = rescale(numbers[rows])
            continue
        y = model.history("an effect").values[:, design.roles.observed[column]]
        probes = np.linspace(np.nanmin(y), np.nanmax(y), 9)
        slopes = np.diff(rescale(probes)) / np.diff(probes)
        if not np.allclose(slopes, slopes[0], rtol=1e-6, atol=0):
            raise ValueError(
                f"{target} is a spread of the transformed {units[column].name!r}, and has no "
                "counterpart in the units of X, since the transform is not linear. Set "
                "original_scale=False to get it on the transformed scale."
            )
        numbers[rows] *= abs(slopes[0])
    numbers[:, 1:3].sort(axis=1)  # A falling transform swaps the ends of the interval.
    names = dict(zip(design.observed_names, (unit.name for unit in units), strict=True))
    table = pd.DataFrame(numbers, table.index, table.columns)
    return table.rename(index=names, level="column") if len(columns) > 1 else table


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
    given. The dates and subjects of `X` are kept even if a step drops its index.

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
    >>> hsmm = EMApproxHSMM(2, emission="gaussian", dwell="geometric", random_state=0)
    >>> table = forecast(make_pipeline(SqrtScaler(), hsmm).fit(X), "1h")
    >>> list(table)
    ['mean', 'lower', 'upper', 'state_0', 'state_1']
    >>> table["mean"].round().tolist()
    [16.0, 16.0]
    """
    check_generates(estimator, "A forecast")
    arguments = {"groups": groups, "covariates": covariates, "level": level}
    return delegate(estimator, "forecast", True, horizon, X, **arguments)


def remaining_times(
    estimator: Any,
    X: Any,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    *,
    groups: Any = None,
    until: Any = None,
) -> pd.DataFrame:
    """Predict the steps left in the visit at every row, through any preprocessing.

    A Pipeline has no ``remaining_times`` method, so this passes `X` through its transformers.

    Parameters
    ----------
    estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
        The model to ask.
    X, quantiles, groups, until
        As in `ApproxHSMM.remaining_times`.

    Returns
    -------
    DataFrame
        One row per row of `X`, with the columns of `ApproxHSMM.remaining_times`.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skhsmm import EMApproxHSMM, SqrtScaler, remaining_times
    >>> from skhsmm.datasets import make_actigraphy
    >>> X = make_actigraphy(epoch="30min")[["activity"]]
    >>> hsmm = EMApproxHSMM(2, emission="gaussian", dwell="geometric", random_state=0)
    >>> list(remaining_times(make_pipeline(SqrtScaler(), hsmm).fit(X), X))
    ['mean', 'q0.05', 'q0.5', 'q0.95', 'age']
    """
    return delegate(estimator, "remaining_times", True, X, quantiles, groups=groups, until=until)
