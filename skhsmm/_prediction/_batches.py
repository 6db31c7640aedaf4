"""The states ahead of many sequences, from one pass over them all."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data._sequences import Frame
from .._hsmm._rows import Rows
from ._model import FittedModel
from ._recall import remembered, with_columns
from ._timeline import frame_after

_MOST_CELLS = 2**22  # in a batch: states times the steps, each future one once for every draw


class Outlook(NamedTuple):
    """The future rows of some sequences, one sequence after another."""

    frame: Frame
    rows: Rows
    weights: np.ndarray  # (draw, rows, K) the probability of each draw and state


def can_batch(model: FittedModel) -> bool:
    """Subjects with random effects have draws of their own, and lags call for simulation."""
    return model.hsmm.effects is None and not model.design.depth


def outlooks(
    model: FittedModel, history: Frame, count: int, covariates: Sequence[object]
) -> Iterator[Outlook]:
    """`count` steps after each sequence, which has its own entry of `covariates`."""
    each = [rows for _, rows in history.each_subject()]
    sizes = [len(rows) + count * len(model.draws) for rows in each]
    batches = np.cumsum(sizes) * model.hsmm.n_states // _MOST_CELLS
    for subjects in np.split(np.arange(len(each)), np.flatnonzero(np.diff(batches)) + 1):
        past = history.take(np.concatenate([each[i] for i in subjects]))
        labels = [history.labels[i] for i in subjects]
        past = replace(past, subjects=past.subjects - subjects[0], labels=labels)
        lasts = (history.take(each[i][-1:]) for i in subjects)
        futures = [
            frame_after(model, last, count, covariates[i])
            for i, last in zip(subjects, lasts, strict=True)
        ]
        future = replace(
            past,
            values=np.concatenate([one.values for one in futures]),
            ticks=np.concatenate([one.ticks for one in futures]),
            subjects=np.arange(len(subjects)).repeat(count),
        )
        yield _outlook(model, past, future)


def _outlook(model: FittedModel, past: Frame, future: Frame) -> Outlook:
    rows, grid = model.design.encode(past.followed_by(future), model.hsmm)
    ahead = grid.places[len(past.values) :]
    if (memory := model.design.memory) is not None:
        is_past = np.ones(len(rows), bool)
        is_past[ahead] = False
        columns = remembered(rows[is_past], memory).x[memory.name][memory.index]
        rows = with_columns(rows, memory, columns[np.cumsum(is_past) - 1])
    passes = model.draws.possible_passes(model.checked(rows))
    weights = np.exp([one.log_predicted[ahead] for one in passes]) / len(model.draws)
    return Outlook(future, rows[ahead], weights)
