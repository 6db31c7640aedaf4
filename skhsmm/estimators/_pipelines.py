"""Reaching the HSMM inside a Pipeline or a selector."""

from inspect import signature
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from .._warn import warn
from ..exceptions import DataWarning


def layers(estimator: Any) -> tuple[list, Any]:
    """The transformers of a fitted estimator, in order, and the HSMM at its end."""
    steps: list = []
    while isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_"):
        if isinstance(estimator, Pipeline):
            steps += _transformers(estimator)
            estimator = estimator[-1]
        else:
            estimator = estimator.best_estimator_
    return steps, estimator


def unwrap(estimator: Any, X: Any = None, groups: Any = None) -> tuple[Any, Any]:
    """The HSMM at the end of a fitted estimator, and `X` as it reaches that HSMM."""
    steps, estimator = layers(estimator)
    if X is None or not steps:
        return estimator, X
    index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
    for step in steps:
        X = step.transform(X, **accepted(step.transform, groups=groups))
    subjects = isinstance(index, pd.MultiIndex) and groups is None
    dropped = index is not None and not isinstance(X, pd.DataFrame | pd.Series)
    if dropped and (subjects or hasattr(estimator, "period_")):
        warn(
            f"A step of the Pipeline drops the index of X, and with it the "
            f"{'subjects' if subjects else 'phase'}. Call set_output(transform='pandas') on it.",
            DataWarning,
        )
    return estimator, X


def last_step(estimator: Any) -> tuple[str, Any]:
    """The final step of nested Pipelines, and the prefix of its parameters."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        prefix, estimator = f"{prefix}{estimator.steps[-1][0]}__", estimator[-1]
    return prefix, estimator


def fit_with(estimator: Any, X: Any, **metadata: Any) -> Any:
    """Fit, giving each step the metadata that it takes, whether or not routing is on."""
    if not isinstance(estimator, Pipeline) or all(value is None for value in metadata.values()):
        return estimator.fit(X, **accepted(estimator.fit, **metadata))
    for step in _transformers(estimator):
        X = fit_with(step, X, **metadata).transform(X, **accepted(step.transform, **metadata))
    fit_with(estimator[-1], X, **metadata)
    return estimator


def accepted(method: Any, **metadata: Any) -> dict[str, Any]:
    """The metadata that is given and that `method` names."""
    names = signature(method).parameters
    return {name: value for name, value in metadata.items() if value is not None and name in names}


def _transformers(pipeline: Pipeline) -> list:
    return [step for _, step in pipeline.steps[:-1] if step not in (None, "passthrough")]
