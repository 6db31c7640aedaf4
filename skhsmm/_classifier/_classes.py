"""The classes of a classifier: reading them from ``y``, and decoding them from its scores."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._data._labels import in_one_piece
from .._data._sequences import Frame, is_reordered
from .._hsmm._rows import Rows
from .._prediction._decoding import visits_along
from .._prediction._model import FittedModel
from ..families._survival import NEVER
from ._chain import UNKNOWN, LabelledVisits

_DECISIVE = 1e9
"""A factor that makes scores so large that the chain's only effect is to rule paths out."""


def read_y(y: Any, X: Any, n_rows: int) -> pd.Series:
    """Read `y` as one label for each row of `X`. Only None and NaN mean that a row has none."""
    if y is None:
        raise ValueError("HSMMClassifier requires y to be passed, but the target y is None.")
    y = in_one_piece(y, X, "y")
    if hasattr(y, "iloc") and hasattr(X, "iloc") and is_reordered(y.index, X.index):
        raise ValueError("y has the index of X in another order: reindex it, or pass an array.")
    if isinstance(y, np.ma.MaskedArray):
        y = y.tolist()  # This puts None in the masked places.
    if not isinstance(y, pd.Series | pd.Categorical):
        flat = column_or_1d(np.array(y, object) if isinstance(y, list | tuple) else y, warn=True)
        y = pd.Series(flat, dtype=flat.dtype if flat.dtype.kind in "biufc" else object)
    if len(y) != n_rows:
        raise ValueError(
            f"y must hold one label for each of the {n_rows} rows of X, got {len(y)}. Use None or "
            "NaN where a row has none."
        )
    return pd.Series(y).reset_index(drop=True)


def classes_among(labels: pd.Series) -> np.ndarray:
    """List the distinct labels in sorted order, and check that they can serve as classes."""
    seen = pd.Series(np.asarray(labels.dropna().unique(), object), dtype=object)
    if len({isinstance(label, str) for label in seen}) > 1:
        raise ValueError(
            f"y mixes text and numbers: {seen.tolist()[:10]}. Use one or the other, with None or "
            "NaN where a row has no label."
        )
    classes = seen.infer_objects().to_numpy()
    # Repeating the classes avoids the warning of scikit-learn that most labels are distinct.
    check_classification_targets(classes.repeat(3))
    if len(classes) < 2:
        raise ValueError(
            f"y has {len(classes)} class(es) among its labelled rows, {classes.tolist()}, and a "
            "classifier needs at least 2. Rows whose sample_weight is 0 do not count."
        )
    return np.sort(classes)


def codes_of(labels: pd.Series, classes: np.ndarray) -> np.ndarray:
    """Code each label by its position among the classes, or as `UNKNOWN` if it is none of them."""
    codes, seen = pd.factorize(labels)
    places = {label: place for place, label in enumerate(classes.tolist())}
    return np.array([*(places.get(label, UNKNOWN) for label in seen), UNKNOWN])[codes]


def positions_of(until: Any, classes: np.ndarray) -> list[int]:
    """Find the positions among the classes of the one or several labels in ``until``."""
    codes = codes_of(pd.Series(np.array(until, object, ndmin=1)), classes)
    if (codes == UNKNOWN).any():
        raise ValueError(f"until must be among the classes {classes.tolist()}, got {until!r}.")
    return codes.tolist()


def smoothed(model: FittedModel, frame: Frame) -> np.ndarray:
    """Compute each row's class probabilities, given the scores of its whole sequence."""
    rows, grid = model.encode(frame)
    found = model.point.smoothed(rows)[grid.places]
    return found / found.sum(axis=1, keepdims=True)


def likeliest(model: FittedModel, frame: Frame) -> np.ndarray:
    """Decode the position of each row's class among the sorted classes."""
    rows, grid = model.encode(frame)
    return _path(model, rows)[grid.places]


def segments(model: FittedModel, frame: Frame) -> pd.DataFrame:
    """Decode the classes, and list their visits in a table."""
    rows, grid = model.encode(frame)
    return visits_along(_path(model, rows), model, frame, rows, grid).infer_objects()


def _path(model: FittedModel, rows: Rows) -> np.ndarray:
    """Find the allowed path of classes that is expected to get the most rows right.

    That is each row's likeliest class if the model allows it, and else needs a Viterbi pass.
    """
    proba = model.point.smoothed(rows)
    path, shortest = proba.argmax(axis=1), shortest_visits(model)
    visits = LabelledVisits.of(path, rows.starts)
    ended = visits.only(visits.ended)
    too_short = ended.began & (ended.lengths < shortest[ended.states])
    if model.hsmm.transitions.allowed[ended.states, ended.following].all() and not too_short.any():
        return path
    # Only the ages up to the shortest visit can rule a path out, so the others are dropped.
    reduced = replace(model.point, thresholds=shortest)
    return reduced.best_path(replace(rows, y=_DECISIVE * (proba - proba.max(axis=1)[:, None])))


def shortest_visits(model: FittedModel) -> np.ndarray:
    """Find each class's shortest possible visit: the first age at which its hazard is not 0."""
    possible = model.posterior.point["dwell_logits"] > NEVER / 2
    return np.asarray(possible).argmax(axis=1) + 1
