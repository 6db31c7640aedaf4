"""The classes of a classifier: reading them from ``y``, and decoding them from its scores."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._data._labels import in_one_piece
from .._data._sequences import Frame
from .._hsmm._rows import Rows
from .._prediction._decoding import visits_along
from .._prediction._model import FittedModel
from .._warn import warn
from ..exceptions import DataWarning
from ._chain import UNKNOWN

_BLANK = ["", "nan"]  # as an array of text spells a missing value
_MINUS_ONE = [-1, "-1"]


def read_y(y: Any, X: Any, n_rows: int) -> pd.Series:
    """A label for each row, or a missing value. Whether -1 is one is yet to be settled."""
    if y is None:
        raise ValueError("HSMMClassifier requires y to be passed, but the target y is None.")
    y = in_one_piece(y, X, "y")
    if hasattr(y, "iloc") and hasattr(X, "iloc") and _is_reordered(y.index, X.index):
        raise ValueError("y has the index of X in another order: reindex it, or pass an array.")
    if isinstance(y, np.ma.MaskedArray):
        y = y.tolist()  # with None where it is masked
    if not isinstance(y, pd.Series | pd.Categorical):
        flat = column_or_1d(np.array(y, object) if isinstance(y, list | tuple) else y, warn=True)
        y = pd.Series(flat, dtype=flat.dtype if flat.dtype.kind in "biufc" else object)
    if len(y) != n_rows:
        raise ValueError(
            f"y must hold one label for each of the {n_rows} rows of X, got {len(y)}. Use None or "
            "NaN where a row has none."
        )
    labels = pd.Series(y).reset_index(drop=True)
    return labels.mask(blank) if (blank := labels.isin(_BLANK)).any() else labels


def _is_reordered(index: pd.Index, other: pd.Index) -> bool:
    is_alike = index.nlevels == other.nlevels and len(index) == len(other)
    return is_alike and not index.equals(other) and index.isin(other).all()


def classes_among(labels: pd.Series) -> np.ndarray:
    """In order. -1 is a class only beside other negative numbers, or beside a single class."""
    seen = pd.Series(np.asarray(labels.dropna().unique(), object), dtype=object)
    others = seen[~seen.isin(_MINUS_ONE)]
    has_negative = any(not isinstance(label, str) and label < 0 for label in others)
    if len(others) > 1 and not has_negative:
        if set(seen) == {-1, 0, 1}:
            warn(
                "y holds -1, 0 and 1, and -1 is taken to mean no label. If it is a class, pass "
                "y + 1. If not, None or NaN says so without this warning.",
                DataWarning,
            )
        seen = others
    if len({isinstance(label, str) for label in seen}) > 1:
        raise ValueError(f"y mixes text and numbers: {seen.tolist()[:10]}. Use one or the other.")
    classes = seen.infer_objects().to_numpy()
    check_classification_targets(classes.repeat(3))  # it warns if most labels are distinct
    if len(classes) < 2:
        raise ValueError(
            f"y has {len(classes)} class(es) among its labelled rows, {classes.tolist()}, and a "
            "classifier needs at least 2."
        )
    return np.sort(classes)


def codes_of(labels: pd.Series, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the classes or else `UNKNOWN`, and whether it has a label at all."""
    codes, seen = pd.factorize(labels)
    places = {label: place for place, label in enumerate(classes.tolist())}
    known = np.array([*(places.get(label, UNKNOWN) for label in seen), UNKNOWN])
    is_label = np.array([*(label in places or label not in _MINUS_ONE for label in seen), False])
    return known[codes], is_label[codes]


_DECISIVE = 1e9  # a factor on scores, beside which the chain's own terms only rule moves out


def smoothed(model: FittedModel, frame: Frame) -> np.ndarray:
    rows, grid = model.encode(frame)
    found = model.point.smoothed(rows)[grid.places]
    return found / found.sum(axis=1, keepdims=True)


def likeliest(model: FittedModel, frame: Frame) -> np.ndarray:
    rows, grid = model.encode(frame)
    return _path(model, rows)[grid.places]


def segments(model: FittedModel, frame: Frame) -> pd.DataFrame:
    rows, grid = model.encode(frame)
    return visits_along(_path(model, rows), model, frame, rows, grid).infer_objects()


def _path(model: FittedModel, rows: Rows) -> np.ndarray:
    """Of all allowed paths, the one with the greatest sum of its rows' probabilities."""
    proba = model.point.smoothed(rows)
    path = proba.argmax(axis=1)
    before, after = path[:-1], path[1:]
    if ((before == after) | rows.starts[1:] | model.hsmm.transitions.allowed[before, after]).all():
        return path
    ageless = replace(model.point, thresholds=np.ones_like(model.thresholds))
    return ageless.best_path(replace(rows, y=_DECISIVE * (proba - proba.max(axis=1)[:, None])))
