"""Reaching the HSMM inside a Pipeline or a selector, with the index of X and its metadata.

Most of scikit-learn's transformers return arrays, and so drop the dates and subjects of X. Wherever
we run a Pipeline's steps ourselves, we put that index back for the steps that read it.
"""

from collections.abc import Callable
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import BaseCrossValidator, BaseShuffleSplit, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from .._data._periodicity import following
from .._data._sequences import Frame
from .._data._tables import as_table, counts_from_zero, has_no_time, tells_time, without_time
from .._data._time_axis import plain_times
from ..preprocessing import CircadianFeatures, _KeepsIndex
from ._core import Core


def layers(estimator: Any) -> tuple[list, Any]:
    """Take a fitted estimator apart into its transformers, in order, and the HSMM at its end."""
    if isinstance(estimator, FrozenEstimator):
        return layers(estimator.estimator)
    if hasattr(estimator, "best_estimator_"):
        return layers(estimator.best_estimator_)
    if not isinstance(estimator, Pipeline):
        return [], estimator
    later, last = layers(estimator[-1])
    return [*flattened([step for _, step in estimator.steps[:-1]]), *later], last


def flattened(steps: list, thaw: bool = True) -> list:
    """List the transformers among these steps, with each Pipeline replaced by its own.

    With `thaw`, a frozen step is replaced by what it holds, which must then not be fitted again.
    """
    flat = []
    for step in steps:
        step = step.estimator if thaw and isinstance(step, FrozenEstimator) else step
        if isinstance(step, Pipeline):
            flat += flattened([inner for _, inner in step.steps], thaw)
        elif step not in (None, "passthrough"):
            flat.append(step)
    return flat


def fitted_hsmm(estimator: Any) -> Core:
    """Find the fitted HSMM at the end of an estimator, or raise an error."""
    last = layers(estimator)[1]
    check_is_fitted(last)
    if not isinstance(last, Core):
        raise ValueError(
            "estimator must be a fitted HSMM, or a Pipeline or a refitted selector around one; got "
            f"{type(last).__name__}."
        )
    return last


def check_generates(estimator: Any, purpose: str) -> None:
    """Refuse all but a fitted HSMM that has laws of the observed values."""
    hsmm = fitted_hsmm(estimator)
    if not hsmm._model.hsmm.emissions.families:
        raise ValueError(
            f"{purpose} needs a model of the values in X, such as EMApproxHSMM, but an "
            f"{type(hsmm).__name__} models only their classes."
        )


def is_selector(estimator: Any) -> bool:
    """Whether this is a fitted `DwellSelector`, which this layer cannot import."""
    return hasattr(estimator, "verdict_")


def unwrap(
    estimator: Any, X: Any = None, groups: Any = None, after: Frame | None = None
) -> tuple[Any, Any]:
    """Return the HSMM at the end of a fitted estimator, and `X` as it reaches that HSMM.

    Rows without times follow straight on from the sequence `after`, if that is given.
    """
    steps, hsmm = layers(estimator)
    if X is None or not steps:
        return hsmm, X
    if is_selector(estimator) and not hasattr(X, "iloc"):  # as in its fit
        X = as_table(X)
    return hsmm, transformed(estimator, X, groups, after)


def unwrap_continuation(estimator: Any, X: Any, groups: Any) -> tuple[Any, Any]:
    """Do as `unwrap` does, for rows that come after the training data."""
    training = fitted_hsmm(estimator)._model.training
    is_single = training is not None and training.labels == [None] and groups is None
    return unwrap(estimator, X, groups, training if is_single else None)


def transformed(estimator: Any, X: Any, groups: Any = None, after: Frame | None = None) -> Any:
    """Pass `X` through the transformers of a fitted estimator, and keep its dates and subjects."""
    steps, last = layers(estimator)
    model = last._model if isinstance(last, Core) else None  # A segmenter holds its HSMM inside.

    def transform(step: Any, rows: Any) -> Any:
        return step.transform(rows, **routed(step, "transform", groups=groups))

    # A bare Pipeline's own fit cannot restore the index, so its later steps know no times.
    index, training = _index_of(X), None if model is None else model.training
    is_dated = index is not None and plain_times(index.get_level_values(-1)).dtype.kind in "mM"
    had_times = bool(training and training.timed and is_dated == (training.axis.kind != "integer"))
    with following(after):
        seen, dropped = _in_turn(steps, X, transform, restore=had_times)
    if dropped is None or had_times:
        return _with_index(seen, dropped)
    axes = [step._axis for step in steps if isinstance(step, CircadianFeatures)]
    uses_time = model is not None and model.design.uses_time
    counts_rows = uses_time or any(axis.kind == "integer" for axis in axes)
    # Dates can still label the answers, unless a clock counts rows or the step cannot be told.
    is_untimed_stream = after is not None and after is not training and not after.timed
    shows_step = len(dropped) > 1 or getattr(dropped, "freq", None) or (after and after.timed)
    keeps_times = is_dated and shows_step and not (counts_rows or is_untimed_stream)
    return _with_index(seen, dropped if keeps_times else _subjects_of(dropped))


def _in_turn(
    steps: list, X: Any, apply: Callable[[Any, Any], Any], restore: bool
) -> tuple[Any, pd.Index | None]:
    """Apply each step to the output of the last. Also return the index, if a step has dropped it.

    With `restore`, our own transformers get that index back. Other steps get what a Pipeline would
    give them, since they may count on an array.
    """
    rows, dropped = X, None
    for step in steps:
        if restore and dropped is not None and isinstance(step, _KeepsIndex):
            rows, dropped = _with_index(rows, dropped), None
        output = apply(step, rows)
        if dropped is None and not hasattr(output, "iloc") and not tells_time(as_table(output)):
            dropped = _index_of(rows)
        rows = output
    # With pandas output, scikit-learn numbers the rows of an array. Those numbers are no times.
    if counts_from_zero(rows) and not counts_from_zero(X):
        rows = without_time(rows)
    return rows, dropped


def _index_of(rows: Any) -> pd.Index | None:
    """The index of these rows, in whatever container they are, or None if they have none."""
    table = rows if hasattr(rows, "iloc") else as_table(rows)
    return table.index if hasattr(table, "iloc") and not has_no_time(table) else None


def _subjects_of(index: pd.Index) -> pd.Index | None:
    """Replace the times of a (subject, time) index by blanks. Other indexes hold no subjects."""
    if index.nlevels == 1:
        return None
    subjects = [index.get_level_values(level) for level in range(index.nlevels - 1)]
    return pd.MultiIndex.from_arrays([*subjects, np.full(len(index), "")], names=index.names)


def _with_index(rows: Any, index: pd.Index | None) -> Any:
    """Put an index back on transformed rows, unless the step has changed their number."""
    if index is None or issparse(rows) or len(rows) != len(index):
        return rows
    return pd.DataFrame(as_table(rows)).set_axis(index)


def last_step(estimator: Any) -> tuple[str, Any]:
    """Return the prefix of the parameters of the final step of nested Pipelines, and that step."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        prefix, estimator = f"{prefix}{estimator.steps[-1][0]}__", estimator[-1]
    return prefix, estimator


def fit_with(estimator: Any, X: Any, **metadata: Any) -> Any:
    """Fit an estimator or a Pipeline, giving each step the index and the metadata that it reads."""
    last, seen, its_metadata = fit_transformers(estimator, X, **metadata)
    last.fit(seen, None, **its_metadata)
    return estimator


def fit_transformers(estimator: Any, X: Any, **metadata: Any) -> tuple[Any, Any, dict[str, Any]]:
    """Fit all steps but the last. Return that step, with the rows and metadata for its ``fit``."""
    if not isinstance(estimator, Pipeline):
        return estimator, X, routed(estimator, "fit", **metadata)

    def fit_transform(step: Any, rows: Any) -> Any:
        step.fit(rows, None, **routed(step, "fit", **metadata))
        return step.transform(rows, **routed(step, "transform", **metadata))

    *steps, last = flattened([estimator], thaw=False)
    seen = _with_index(*_in_turn(steps, X, fit_transform, restore=True))
    return last, seen, routed(last, "fit", **metadata)


def _follows_requests(consumer: Any) -> bool:
    """Whether scikit-learn's metadata routing is on, and has a say about this object."""
    return get_config()["enable_metadata_routing"] and hasattr(consumer, "get_metadata_routing")


def routed(consumer: Any, method: str, **metadata: Any) -> dict[str, Any]:
    """Pick the metadata that a method requests or, without routing, that it has arguments for."""
    given = _given(metadata)
    if not given:
        return given
    if _follows_requests(consumer):
        mapping = MethodMapping().add(caller=method, callee=method)
        router = MetadataRouter(owner="skhsmm").add(consumer=consumer, method_mapping=mapping)
        return dict(router.route_params(caller=method, params=given)["consumer"][method])
    names = signature(getattr(consumer, method)).parameters
    return {name: value for name, value in given.items() if name in names}


def routed_to_scorer(scorer: Any, **metadata: Any) -> dict[str, Any]:
    """Pick the metadata for a scorer as `routed` does. One that takes any keyword gets them all."""
    if _follows_requests(scorer):
        return routed(scorer, "score", **metadata)
    names = signature(scorer).parameters
    takes_any = any(one.kind is Parameter.VAR_KEYWORD for one in names.values())
    return {name: value for name, value in _given(metadata).items() if takes_any or name in names}


def _given(metadata: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in metadata.items() if value is not None}


def split(cv: Any, X: Any, y: Any, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the training and test rows of each fold. Only a splitter that uses groups gets them."""
    splitter = check_cv(cv)
    groups = None if _ignores_groups(splitter) else groups
    groups = routed(splitter, "split", groups=groups).get("groups")
    return list(splitter.split(X, groups=groups) if y is None else splitter.split(X, y, groups))


def _ignores_groups(splitter: Any) -> bool:
    """Whether this is one of scikit-learn's splitters that warn if they are given groups."""
    split = type(splitter).split
    passes_them_on = split in (BaseCrossValidator.split, BaseShuffleSplit.split)
    if passes_them_on or not split.__module__.startswith("sklearn."):
        return False
    return not get_routing_for_object(splitter).consumes("split", ["groups"])
