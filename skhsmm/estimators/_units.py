"""Forecasts in the units of the user's own X, through the inverses of a Pipeline's steps."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer

from .._data._design import Design
from .._data._other_frames import with_columns
from .._data._sequences import Frame
from .._data._tables import as_table, is_dated, without_time
from .._prediction import _forecasts, _scores
from .._prediction._forecasts import Unit
from .._prediction._model import FittedModel
from ._inverses import input_names, unit_through
from ._pipelines import (
    check_generates,
    fitted_hsmm,
    layers,
    transformed,
    unwrap,
    unwrap_continuation,
)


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
