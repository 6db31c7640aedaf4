"""Forecasts in the units of the user's own X, through the inverses of a Pipeline's steps."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from .._prediction import _forecasts, _scores
from .._prediction._forecasts import Unit
from .._prediction._model import FittedModel
from .._warn import caught
from ..exceptions import DataWarning
from ..preprocessing import CircadianFeatures
from ._core import Core
from ._pipelines import layers, unwrap

_N_PROBES = 32  # values of each column on which the inverses are checked


def forecast(
    estimator: Any,
    horizon: Any,
    X: Any = None,
    *,
    groups: Any = None,
    covariates: Any = None,
    level: float = 0.9,
) -> pd.DataFrame:
    """Forecast from an HSMM, a Pipeline or a selector, in the units of its input.

    Quantiles go through the steps' ``inverse_transform``, and the mean is the mean on that scale.
    Clock features are continued, so they need not be given.

    Parameters
    ----------
    estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
    horizon : int or duration
        How far to look, in steps or as in ``"12h"``.
    X, groups : optional
        The history, as it would be passed to ``fit``; by default the training data.
    covariates : DataFrame or array, optional
        Future values of the input's other columns, in its own units. Through a Pipeline it must be
        a DataFrame with the future times as its index.
    level : float, default=0.9
        Probability of the central interval.

    Returns
    -------
    DataFrame
        As from the HSMM's ``forecast``.

    Raises
    ------
    ValueError
        If a step has no inverse, or mixes columns.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skhsmm import EMApproxHSMM, SqrtScaler
    >>> from skhsmm.datasets import make_actigraphy
    >>> hsmm = EMApproxHSMM(dwell="geometric", random_state=0)
    >>> pipeline = make_pipeline(SqrtScaler(), hsmm).fit(make_actigraphy()[["activity"]])
    >>> forecast(pipeline, "1h").shape
    (12, 6)
    """
    model, units = _model_and_units(estimator)
    if covariates is not None and (steps := layers(estimator)[0]):
        if not isinstance(covariates, pd.DataFrame) or not hasattr(steps[0], "feature_names_in_"):
            raise ValueError("Through a Pipeline, X and covariates must be DataFrames with names.")
        covariates = unwrap(estimator, covariates.reindex(columns=steps[0].feature_names_in_))[1]
    seen = unwrap(estimator, X, groups)[1]
    return _forecasts.forecast(model, horizon, seen, groups, covariates, level, units)


def evaluate_forecasts(
    estimator: Any, X: Any, groups: Any, horizon: Any, level: float, metrics: list[str]
) -> pd.DataFrame:
    """The HSMM's ``evaluate_forecasts``, in the units of `X`."""
    model, units = _model_and_units(estimator)
    seen = unwrap(estimator, X, groups)[1]
    return _scores.evaluate(model, seen, groups, horizon, level, metrics, units)


def units_of(estimator: Any) -> list[Unit]:
    """The input's name for each observed column, and the map back to it."""
    return _model_and_units(estimator)[1]


def _model_and_units(estimator: Any) -> tuple[FittedModel, list[Unit]]:
    steps, last = layers(estimator)
    if not isinstance(last, Core):
        raise ValueError(
            "estimator must be a fitted HSMM, or a Pipeline or a refitted selector around one; got "
            f"{type(last).__name__}."
        )
    model = last._model
    if not steps:
        return model, _forecasts.own_units(model)
    values = model.history("a forecast").values
    typical = np.nanquantile(values, 0.5, axis=0, method="lower")
    return model, [_unit(steps, typical, values[:, c], c) for c in model.design.roles.observed]


def _unit(steps: list, typical: np.ndarray, column: np.ndarray, position: int) -> Unit:
    """Follow one column back through the steps, with the others at their `typical` values."""
    probes = np.nanquantile(column, np.linspace(0, 1, _N_PROBES), method="lower")
    after = _rows(typical, position, np.unique(probes))
    unchanged = True
    for step in reversed(_flattened(steps)):
        before = _inverse(step, after)
        moved = np.flatnonzero(np.ptp(before, axis=0) > 1e-9 * np.ptp(before, axis=0).max())
        rises = np.sign(np.diff(before[:, moved], axis=0))
        if len(moved) != 1 or np.ptp(rises) or not _undoes(step, before, after):
            raise ValueError(
                f"The step {step!r} has no inverse that maps each column back on its own, so there "
                "is no forecast in the units of X. Give it one, such as FunctionTransformer's "
                "inverse_func, or use the HSMM's own forecast."
            )
        unchanged &= np.array_equal(before[:, moved[0]], np.unique(probes))
        after = before
    name = str(
        getattr(steps[0], "feature_names_in_", [f"x{c}" for c in range(after.shape[1])])[moved[0]]
    )
    return Unit(name, None if unchanged else partial(_rescaled, steps, typical, position, moved[0]))


def _flattened(steps: list) -> list:
    nested = (
        _flattened([own for _, own in step.steps]) if isinstance(step, Pipeline) else [step]
        for step in steps
    )
    return [step for own in nested for step in own if step not in (None, "passthrough")]


def _rows(typical: np.ndarray, position: int, values: np.ndarray) -> np.ndarray:
    rows = np.tile(typical, (len(values), 1))
    rows[:, position] = values
    return rows


def _inverse(step: Any, values: np.ndarray) -> np.ndarray:
    if not hasattr(step, "inverse_transform"):
        raise ValueError(
            f"The step {step!r} has no inverse_transform, so there is no forecast in the units of "
            "X. Use the HSMM's own forecast, which is on the scale that it sees."
        )
    return np.asarray(step.inverse_transform(_as_fitted(step, values)), float)


def _as_fitted(step: Any, values: np.ndarray) -> Any:
    """With the names that the step was fitted to, or it might warn of their absence."""
    names = getattr(step, "feature_names_in_", ())
    return pd.DataFrame(values, columns=names) if len(names) == values.shape[1] else values


def _undoes(step: Any, before: np.ndarray, after: np.ndarray) -> bool:
    """A FunctionTransformer without an inverse passes values through, and says nothing."""
    if isinstance(step, CircadianFeatures):  # its transform needs times, and changes no value
        return True
    with caught(DataWarning), np.errstate(all="ignore"):
        again = np.asarray(step.transform(_as_fitted(step, before)), float)
    return bool(np.allclose(again, after, rtol=1e-6, atol=1e-6 * np.ptp(after, axis=0).max()))


def _rescaled(
    steps: list, typical: np.ndarray, position: int, origin: int, values: np.ndarray
) -> np.ndarray:
    rows = _rows(typical, position, np.ravel(values))
    for step in reversed(_flattened(steps)):
        rows = _inverse(step, rows)
    return rows[:, origin].reshape(np.shape(values))
