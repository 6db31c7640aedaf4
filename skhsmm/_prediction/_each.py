"""Running a prediction for each subject of a cohort."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from .._data._sequences import Frame
from ._model import FittedModel
from ._subjects import Subject

_CHUNK = 16  # subjects in one task


def map_subjects(function: Callable, model: FittedModel, frame: Frame, *each: Iterable) -> list:
    """``function(model, one subject's frame, ...)`` through joblib, so a cluster can take it."""
    frames = (frame.alone(rows) for _, rows in frame.each_subject())
    tasks = list(zip(frames, *each, strict=False))
    chunks = [tasks[first : first + _CHUNK] for first in range(0, len(tasks), _CHUNK)]
    calls = (delayed(_in_turn)(function, model, chunk) for chunk in chunks)
    results = Parallel(prefer="threads")(calls)
    return [result for chunk in results for result in chunk]


def _in_turn(function: Callable, model: FittedModel, tasks: list[tuple]) -> list:
    return [function(model, *task) for task in tasks]


def as_itself(
    function: Callable, with_draws: bool, model: FittedModel, frame: Frame, *rest: Any
) -> Any:
    """Apply a function of pooled models to one subject, with that subject's own parameters."""
    return function(Subject(model, frame).alone(with_draws), frame, *rest)


def in_input_order(parts: list[np.ndarray], frame: Frame, axis: int = 0) -> np.ndarray:
    order = np.argsort(np.concatenate([rows for _, rows in frame.each_subject()]))
    return np.concatenate(parts, axis=axis).take(order, axis=axis)


def split_by_subject(by_row: np.ndarray | None, frame: Frame) -> list:
    """Give each subject its own rows of an array, or None if there is no array."""
    return [None if by_row is None else by_row[rows] for _, rows in frame.each_subject()]


def each_subject(
    function: Callable,
    model: FittedModel,
    frame: Frame,
    *by_row: np.ndarray | None,
    rng: np.random.Generator | None = None,
    with_draws: bool = True,
    axis: int = 0,
) -> np.ndarray:
    """Call ``function(model, frame, *by_row[, rng])``, whose result has the rows on `axis`.

    Under random effects, it is called for each subject with that subject's rows and parameters.
    """
    if model.hsmm.effects is None:
        return function(model, frame, *by_row, *([] if rng is None else [rng]))
    each = [split_by_subject(array, frame) for array in by_row]
    each += [] if rng is None else [rng.spawn(len(frame.labels))]
    parts = map_subjects(partial(as_itself, function, with_draws), model, frame, *each)
    return in_input_order(parts, frame, axis)
