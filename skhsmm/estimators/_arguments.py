"""Reading the arguments that all estimators share."""

import copy
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._clock import Clock, name_rows
from .._limits import MAX_THRESHOLD, check_choice, check_count
from .._model import Model
from ..families import DWELLS, EMISSIONS, Dwell, Emission
from ..families._dwells import EndlessDwell
from ..priors import as_objects
from ._core import Roles


def _families(name: str, given: Any, table: dict, base: type, count: int, each: str) -> list:
    several = isinstance(given, list | tuple | np.ndarray)
    if several and len(given) != count:
        raise ValueError(f"{name} must name one family, or one {each} ({count}); got {len(given)}.")
    return [
        copy.deepcopy(one) if isinstance(one, base) else table[check_choice(name, one, table)]()
        for one in (given if several else [given] * count)
    ]


def read_dwells(dwell: Any, n_states: int) -> tuple[Dwell, ...]:
    dwells = _families("dwell", dwell, DWELLS, Dwell, n_states, "a state")
    return tuple(dwells) if n_states > 1 else (EndlessDwell(),)


def read_emissions(emission: Any, y: np.ndarray) -> tuple[Emission, ...]:
    emissions = _families(
        "emission", emission, EMISSIONS, Emission, y.shape[1], "an observed column"
    )
    return tuple(
        family.for_values(column[~np.isnan(column)])
        for family, column in zip(emissions, y.T, strict=True)
    )


def read_thresholds(thresholds: Any, model: Model, clock: Clock, rules: tuple) -> Any:
    """One of the named `rules`, or an array with one threshold a state."""
    if isinstance(thresholds, str) and not any(map(str.isdigit, thresholds)):
        return check_choice("thresholds", thresholds, rules)
    given = as_objects(thresholds)
    if given.shape not in ((), (model.n_states,)):
        raise ValueError(
            f"thresholds must be one of {rules}, one whole number, or one a state "
            f"({model.n_states}); got {thresholds!r}."
        )
    result = []
    for value, family in zip(np.broadcast_to(given, model.n_states), model.dwells, strict=True):
        steps = clock.to_steps("thresholds", value)
        whole = np.isfinite(steps) and (steps.is_integer() or not isinstance(value, float))
        threshold = check_count("thresholds", round(steps) if whole else value, high=MAX_THRESHOLD)
        result.append(min(threshold, family.exact_threshold or threshold))
    return np.array(result)


def read_roles(values: np.ndarray, subjects: np.ndarray, names: Any, **covariates: Any) -> Roles:
    """Which columns are covariates of which kind, in the order of `Roles`; others are observed."""
    n_columns = values.shape[1]
    names = [f"x{i}" for i in range(n_columns)] if names is None else list(names)

    def position(argument: str, column: Any) -> int:
        if isinstance(column, str) and column in names:
            return names.index(column)
        whole = isinstance(column, Integral) and not isinstance(column, bool)
        if whole and -n_columns <= column < n_columns:
            return int(column) % n_columns
        raise ValueError(
            f"{argument} holds {column!r}, which is no name or position among {names}."
        )

    kinds = [
        list(dict.fromkeys(position(argument, c) for c in np.array(given, object).ravel()))
        if given is not None
        else []
        for argument, given in covariates.items()
    ]
    observed = [c for c in range(n_columns) if not any(c in kind for kind in kinds)]
    if not observed:
        raise ValueError("Every column of X is a covariate, which leaves none to be observed.")
    seen = np.count_nonzero(~np.isnan(values), axis=0)
    emission, hazard, transition = kinds
    typical = np.nansum(values, axis=0) / np.maximum(seen, 1)
    # Intercepts far outside the data would get their order and their prior where nothing is seen.
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    origins = np.where(np.maximum(low, -high) > high - low, typical, 0.0)
    for c in {*emission, *hazard, *transition}:
        by_subject = pd.Series(values[:, c]).groupby(subjects)
        if not (by_subject.max() > by_subject.min()).any():
            typical[c] = np.nan
    return Roles(names, observed, emission, hazard, transition, typical, origins)


def check_training_data(values: np.ndarray, roles: Roles, n_states: int) -> None:
    """Refuse data from which nothing can be learnt."""
    for c in roles.observed:
        seen, name = values[~np.isnan(values[:, c]), c], roles.names[c]
        if not len(seen):
            raise ValueError(f"Column {name!r} is all NaN: every value is missing.")
        if len(seen) < max(2, n_states):
            raise ValueError(
                f"Column {name!r} has {len(seen)} sample(s) that are not missing, too few for "
                f"n_states={n_states}."
            )
        if seen.min() == seen.max():
            raise ValueError(f"Column {name!r} is constant, at {seen[0]:g}, so it shows no states.")
        if not 1e-100 < np.abs(seen).max() < 1e100:
            raise ValueError(f"Column {name!r} is too large or too small to square; rescale it.")


def read_known_states(known: Any, X: Any, n_rows: int, n_states: int) -> np.ndarray | None:
    """The (rows, K) mask of states that are ruled out."""
    if known is None:
        return None
    if hasattr(known, "iloc") and hasattr(X, "iloc") and not known.index.equals(X.index):
        raise ValueError("known_states has another index than X: reindex it, or pass an array.")
    if hasattr(known, "to_numpy") and known.ndim == 1:
        known = known.to_numpy(float, na_value=np.nan)
    if np.shape(known) == (n_rows, n_states):
        ruled_out = ~np.asarray(known, bool)
    elif np.shape(known) == (n_rows,):
        labels = np.nan_to_num(np.asarray(known, float), nan=-1)[:, None]
        ruled_out = (labels != -1) & (labels != np.arange(n_states))
    else:
        raise ValueError(
            f"known_states must have shape ({n_rows},), a state a row, or ({n_rows}, {n_states}), "
            f"true for the states that a row may be in; got shape {np.shape(known)}."
        )
    if (impossible := ruled_out.all(axis=1)).any():
        raise ValueError(
            f"known_states allows no state at {name_rows(impossible)}. Use 0 to {n_states - 1}, "
            "and -1 or NaN where the state is unknown."
        )
    return ruled_out


def check_label_order(y: np.ndarray, ruled_out: np.ndarray) -> None:
    """States are numbered by their mean, and a fit cannot satisfy labels that say otherwise."""
    sure = ((~ruled_out).sum(axis=1) == 1) & ~np.isnan(y)
    labelled = ((j, y[sure & ~column]) for j, column in enumerate(ruled_out.T))
    for (j, lower), (k, upper) in pairwise(pair for pair in labelled if len(pair[1]) >= 10):
        error = np.sqrt(lower.var() / len(lower) + upper.var() / len(upper))
        if lower.mean() - upper.mean() > 4 * error:
            raise ValueError(
                f"States are numbered by rising mean, but known_states puts values near "
                f"{lower.mean():.3g} in state {j} and near {upper.mean():.3g} in state {k}. "
                "Renumber the labels."
            )
