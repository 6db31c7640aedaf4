"""The one place at which predictions depend on whether a model has random effects.

Every prediction in this package is written for subjects that all have the same parameters. Those
that must differ otherwise are marked as `replaceable`, and `_cohorts` gives their replacements.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from .._data._sequences import Frame
from ._model import FittedModel

F = TypeVar("F", bound=Callable)

_REPLACEMENTS: dict[Callable, Callable] = {}


def replaceable(function: F) -> F:
    """Mark a function whose first argument is a model as one that random effects replace."""

    @wraps(function)
    def chosen(model: FittedModel, *arguments: Any, **keywords: Any) -> Any:
        which = function if model.hsmm.effects is None else _REPLACEMENTS[chosen]
        return which(model, *arguments, **keywords)

    return cast(F, chosen)


def replaces(original: Callable) -> Callable[[F], F]:
    """Mark a function as what models with random effects call in place of the `original`."""

    def registered(function: F) -> F:
        _REPLACEMENTS[original] = function
        return function

    return registered


@replaceable
def subjects_are_alike(model: FittedModel) -> bool:
    """Whether all subjects have the same parameters, so that they can share work."""
    return True


@replaceable
def each_subject(
    model: FittedModel,
    function: Callable,
    frame: Frame,
    *by_row: np.ndarray | None,
    rng: np.random.Generator | None = None,
    with_draws: bool = True,
    axis: int = 0,
) -> np.ndarray:
    """Call ``function(model, frame, *by_row[, rng])``, whose result has the rows on `axis`.

    Under random effects, it is called for each subject with that subject's rows and parameters.
    Those are only a point estimate, unless the function is to be called `with_draws`.
    """
    return function(model, frame, *by_row, *([] if rng is None else [rng]))
