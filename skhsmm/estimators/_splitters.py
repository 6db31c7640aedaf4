"""Asking any of scikit-learn's ``cv`` arguments for its folds."""

from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator, BaseShuffleSplit, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from ._pipelines import routed


def split(cv: Any, X: Any, y: Any, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The training and test rows of each fold. Only a splitter that uses groups gets them."""
    splitter = check_cv(cv)
    groups = None if _ignores_groups(splitter) else groups
    groups = routed(splitter, "split", groups=groups).get("groups")
    return list(splitter.split(X, groups=groups) if y is None else splitter.split(X, y, groups))


def _ignores_groups(splitter: Any) -> bool:
    """Whether its ``split`` is one of scikit-learn's that warn of groups, which the fits need."""
    split = type(splitter).split
    passes_them_on = split in (BaseCrossValidator.split, BaseShuffleSplit.split)
    if passes_them_on or not split.__module__.startswith("sklearn."):
        return False
    return not get_routing_for_object(splitter).consumes("split", ["groups"])
