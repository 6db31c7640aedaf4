"""Forecasts in the units of the user's own X, through the inverses of a Pipeline's steps."""

from typing import Any

import pandas as pd

from .._data._tables import as_table
from .._prediction import _forecasts, _scores
from .._prediction._forecasts import Unit
from .._prediction._model import FittedModel
from ._inverses import unit_through
from ._pipelines import fitted_hsmm, layers, unwrap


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
    Values that a step could not have made, such as a negative square root, are taken at the edge
    of its range. Clock features are continued, so they need not be given.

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
    seen, covariates = (
        unwrap(estimator, X, groups)[1],
        transformed_covariates(estimator, covariates),
    )
    return _forecasts.forecast(model, horizon, seen, groups, covariates, level, units)


def transformed_covariates(estimator: Any, covariates: Any) -> Any:
    """From the user's units to the HSMM's."""
    steps, covariates = layers(estimator)[0], as_table(covariates)
    if covariates is None or not steps:
        return covariates
    if not isinstance(covariates, pd.DataFrame) or not hasattr(steps[0], "feature_names_in_"):
        raise ValueError("Through a Pipeline, X and covariates must be DataFrames with names.")
    return unwrap(estimator, covariates.reindex(columns=steps[0].feature_names_in_))[1]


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
    model, steps = fitted_hsmm(estimator)._model, layers(estimator)[0]
    if not steps:
        return model, _forecasts.own_units(model)
    values = model.history("a forecast").values
    return model, [unit_through(steps, values, column) for column in model.design.roles.observed]
