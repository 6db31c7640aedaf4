"""Reaching the HSMM inside a Pipeline or a selector, and handing each step its metadata."""

from collections.abc import Sequence
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.model_selection import BaseCrossValidator, BaseShuffleSplit, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from .._data._labels import in_one_piece
from .._data._periodicity import following
from .._data._sequences import Frame
from .._data._tables import as_table, counts_from_zero, without_time
from .._prediction._scores import UNKNOWN, remaining_crps
from .._warn import warn
from ..exceptions import DataWarning
from ._core import Core


def layers(estimator: Any) -> tuple[list, Any]:
    """The transformers of a fitted estimator, in order, and the HSMM at its end."""
    if hasattr(estimator, "best_estimator_"):
        return layers(estimator.best_estimator_)
    if not isinstance(estimator, Pipeline):
        return [], estimator
    later, last = layers(estimator[-1])
    return [*_transformers(estimator), *later], last


def flattened(steps: list) -> list:
    """The transformers among these, with each Pipeline replaced by its own."""
    flat = []
    for step in steps:
        if isinstance(step, Pipeline):
            flat += flattened([inner for _, inner in step.steps])
        elif step not in (None, "passthrough"):
            flat.append(step)
    return flat


def fitted_hsmm(estimator: Any) -> Core:
    """The one at its end, or else an error."""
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
    return hasattr(estimator, "verdict_")


def unwrap(
    estimator: Any, X: Any = None, groups: Any = None, after: Frame | None = None
) -> tuple[Any, Any]:
    """The HSMM at the end of a fitted estimator, and `X` as it reaches that HSMM.

    Rows without times follow straight on from the sequence `after`, if that is given.
    """
    steps, hsmm = layers(estimator)
    if X is None or not steps:
        return hsmm, X
    if is_selector(estimator) and not hasattr(X, "iloc"):  # as in its fit
        X = as_table(X)
    seen = transformed(steps, X, groups, after)
    indexed = isinstance(X, pd.DataFrame | pd.Series)
    subjects = indexed and X.index.nlevels > 1 and groups is None
    needs_index = subjects or (indexed and hasattr(hsmm, "period_"))
    if needs_index and not isinstance(as_table(seen), pd.DataFrame):
        warn(
            f"A step of the Pipeline drops the index of X, and with it the "
            f"{'subjects' if subjects else 'phase'}. Call set_output(transform='pandas') on it.",
            DataWarning,
        )
    return hsmm, seen


def unwrap_continuation(estimator: Any, X: Any, groups: Any) -> tuple[Any, Any]:
    """As `unwrap`, for rows that come after the training data."""
    training = fitted_hsmm(estimator)._model.training
    is_single = training is not None and training.labels == [None] and groups is None
    return unwrap(estimator, X, groups, training if is_single else None)


def transformed(steps: list, X: Any, groups: Any = None, after: Frame | None = None) -> Any:
    """`X` at the end of these steps."""
    seen = X
    with following(after):
        for step in steps:
            seen = step.transform(seen, **routed(step, "transform", groups=groups))
    # With pandas output, scikit-learn numbers the rows of an array. Those numbers are no times.
    if counts_from_zero(seen) and not counts_from_zero(X):
        return without_time(seen)
    return seen


def last_step(estimator: Any) -> tuple[str, Any]:
    """The final step of nested Pipelines, and the prefix of its parameters."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        prefix, estimator = f"{prefix}{estimator.steps[-1][0]}__", estimator[-1]
    return prefix, estimator


def fit_with(estimator: Any, X: Any, **metadata: Any) -> Any:
    """Fit, giving each step the metadata that is meant for it."""
    if not isinstance(estimator, Pipeline) or _follows_requests(estimator) or not _given(metadata):
        return estimator.fit(X, **routed(estimator, "fit", **metadata))
    # Without routing, a Pipeline has no way to give metadata to a step's transform.
    last, seen, its_metadata = fit_transformers(estimator, X, **metadata)
    last.fit(seen, **its_metadata)
    return estimator


def fit_transformers(estimator: Any, X: Any, **metadata: Any) -> tuple[Any, Any, dict[str, Any]]:
    """Fit all steps but the last. Give that step, with the rows and metadata for its ``fit``."""
    while isinstance(estimator, Pipeline):
        for step in _transformers(estimator):
            X = fit_with(step, X, **metadata).transform(X, **routed(step, "transform", **metadata))
        estimator = estimator[-1]
    return estimator, X, routed(estimator, "fit", **metadata)


def _follows_requests(consumer: Any) -> bool:
    """Whether scikit-learn's metadata routing is on, and has a say about this object."""
    return get_config()["enable_metadata_routing"] and hasattr(consumer, "get_metadata_routing")


def routed(consumer: Any, method: str, **metadata: Any) -> dict[str, Any]:
    """The metadata that a method requests or, without routing, that it names."""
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
    """As `routed`, for an object that is called. One that takes any keyword gets them all."""
    if _follows_requests(scorer):
        return routed(scorer, "score", **metadata)
    names = signature(scorer).parameters
    takes_any = any(one.kind is Parameter.VAR_KEYWORD for one in names.values())
    return {name: value for name, value in _given(metadata).items() if takes_any or name in names}


def _transformers(pipeline: Pipeline) -> list:
    return flattened([step for _, step in pipeline.steps[:-1]])


def _given(metadata: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in metadata.items() if value is not None}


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


def remaining_times(
    estimator: Any, X: Any, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, groups: Any = None
) -> pd.DataFrame:
    """The steps left in the visit at every row, through any preprocessing.

    A Pipeline has no ``remaining_times`` method, so this passes `X` through its transformers.

    Parameters
    ----------
    estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
        The model to ask.
    X, quantiles, groups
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
    >>> hsmm = EMApproxHSMM(2, dwell="geometric", random_state=0)
    >>> list(remaining_times(make_pipeline(SqrtScaler(), hsmm).fit(X), X))
    ['mean', 'q0.05', 'q0.5', 'q0.95', 'age']
    """
    fitted_hsmm(estimator)
    hsmm, seen = unwrap(estimator, X, groups)
    table = hsmm.remaining_times(seen, quantiles, groups=groups)
    return table.set_axis(X.index) if hasattr(X, "iloc") and len(X) == len(table) else table


def mean_crps(estimator: Any, X: Any, y: Any, groups: Any) -> float:
    """Of the steps left, against the labels `y` or else the decoded visits."""
    hsmm, seen = unwrap_continuation(estimator, X, groups)
    model = hsmm._model
    frame = model.read(hsmm._modelled(seen), groups, continues=True)
    labels = None if y is None else _codes(in_one_piece(y, X), len(frame.values), model.state_names)
    scores = remaining_crps(model, frame, labels)
    if np.isnan(scores).all():
        raise ValueError(
            "No observed row of X is followed by a step whose state is known, so there is nothing "
            "to score."
        )
    return float(np.nanmean(scores))


def _codes(y: Any, n_rows: int, state_names: list | None) -> np.ndarray:
    """Number the labels in `y`. As in ``known_states``, -1 is unknown unless it names a state."""
    labels = np.asarray(y, object)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"y must hold one label for each of the {n_rows} rows of X, got shape {labels.shape}."
        )
    codes, names = pd.factorize(labels.ravel())
    if UNKNOWN in (state_names or ()):
        return codes
    return np.where(np.isin(codes, np.flatnonzero(names == UNKNOWN)), UNKNOWN, codes)
