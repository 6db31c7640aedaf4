"""Each row's class, under a model of scores. Those are finite, so no rows are impossible."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data._sequences import Frame
from .._hsmm._rows import Rows
from ._decoding import visits_along
from ._model import FittedModel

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
