"""How long it is from a sequence's last row until its visit ends, or until a state is reached."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data._future import horizon_steps, share_out, steps_covered
from .._data._sequences import Frame
from .._hsmm._transitions import reachable
from .._limits import MAX_HORIZON
from ._filter import Filter
from ._forecasts import each_filter
from ._model import FittedModel
from ._stepping import Move, moves

_BLOCK = 256  # rows whose moves are worked out together
_BATCH_CELLS = 2**16  # masses that are moved on together, few enough to stay in the cache
_LEFT_OVER = 1e-4  # the probability at which an open-ended table stops


class _Chances(NamedTuple):
    """A `Move` of several sequences. No rows are weighed here, so it needs no logarithms."""

    leave: np.ndarray  # (sequence, draw, K, W)
    stay: np.ndarray
    transitions: np.ndarray  # (sequence, draw, K, K)

    @classmethod
    def of(cls, each: Sequence[Move]) -> "_Chances":
        fields = [(move.log_leave, move.log_stay, move.log_transitions) for move in each]
        return cls(*map(np.exp, zip(*fields, strict=True)))

    def moved(self, masses: np.ndarray, thresholds: np.ndarray, with_entries: bool) -> np.ndarray:
        staying, moved = masses * self.stay, np.zeros_like(masses)
        for state, count in enumerate(thresholds):
            moved[..., state, 1:count] = staying[..., state, : count - 1]
            moved[..., state, count - 1] += staying[..., state, count - 1]
        if with_entries:
            moved[..., 0] += np.einsum(
                "sdj,sdjk->sdk", np.vecdot(masses, self.leave), self.transitions
            )
        return moved


def remaining_time(
    model: FittedModel,
    horizon: object,
    X: object,
    groups: object,
    covariates: object,
    until: object,
) -> pd.DataFrame:
    target = _target(model, until)
    history = model.read_or_recall(X, groups, "a forecast")
    each = each_filter(model, history, horizon, covariates)
    if _needs_future_rows(model, target):
        curves = [_curve(filter_, horizon, share, target) for filter_, share in each]
        return _table(history.labels, curves)
    curves, filters = [], (filter_ for filter_, _ in each)
    size = max(1, _BATCH_CELLS // model.draws.tables[0].size)
    while batch := list(islice(filters, size)):
        curves += _steady_curves(batch, horizon, target)
    return _table(history.labels, curves)


def remaining_from(
    filter_: Filter, horizon: object, covariates: object, until: object
) -> pd.DataFrame:
    labels, target = filter_.timeline.last.labels, _target(filter_.model, until)
    if _needs_future_rows(filter_.model, target):
        return _table(labels, [_curve(filter_, horizon, covariates, target)])
    return _table(labels, _steady_curves([filter_], horizon, target))


def _target(model: FittedModel, until: object) -> int | None:
    return None if until is None else model.state_number("until", until)


def _needs_future_rows(model: FittedModel, target: int | None) -> bool:
    """Whether the moves that matter change from row to row. A memory is held, so it does not."""
    design = model.design
    keys = ("dwell_mean", "hazard") if target is None else ("dwell_mean", "hazard", "transitions")
    if any(placed.target in keys for placed in design.feedback):
        raise ValueError(
            "remaining_time has no exact table where lags act on switching. Count along the paths "
            "of sample_forecast."
        )
    return any(placed.target in keys and placed is not design.memory for placed in design.terms)


def _most_steps(last: Frame, horizon: object) -> int:
    return MAX_HORIZON if horizon is None else horizon_steps(last.axis, horizon)


def _steady_curves(filters: list[Filter], horizon: object, target: int | None) -> list[np.ndarray]:
    chances = _Chances.of([next(moves(one.draws, one.latest.row)) for one in filters])
    count = _most_steps(filters[0].timeline.last, horizon)
    return _survival(filters, repeat(chances), count, target, horizon is None)


def _curve(filter_: Filter, horizon: object, covariates: object, target: int | None) -> np.ndarray:
    last = filter_.timeline.last
    covariates, count = share_out(covariates, last.labels, None)[0], _most_steps(last, horizon)
    if horizon is None and covariates is not None:
        count = steps_covered(covariates, last)
    rows = filter_.latest.followed_by(filter_.future(count, covariates)[1])
    blocks = (rows[first : first + _BLOCK] for first in range(0, count, _BLOCK))
    chances = (_Chances.of([move]) for block in blocks for move in moves(filter_.draws, block))
    return _survival([filter_], chances, count, target, horizon is None)[0]


def _survival(
    filters: list[Filter],
    chances: Iterator[_Chances],
    count: int,
    target: int | None,
    stops_early: bool,
) -> list[np.ndarray]:
    """For each sequence, the chance that the wait is longer than 0, 1, ... steps."""
    model = filters[0].model
    masses = np.exp([one.latest.log_masses + one.log_weights[:, None, None] for one in filters])
    can_end, lengths = _can_end(model, target), np.full(len(filters), count)
    survival: list[np.ndarray] = []
    while len(survival) < lengths.max():
        # A visit goes on for 0 more steps if the next row is elsewhere; a state is 0 away if now.
        if survival or target is None:
            masses = next(chances).moved(masses, model.thresholds, target is not None)
        if target is not None:
            masses[:, :, target] = 0.0
        by_state = masses.sum(axis=3).sum(axis=1)
        survival.append(np.minimum(by_state.sum(axis=1), 1.0))
        if stops_early:
            is_over = by_state[:, can_end].sum(axis=1) < _LEFT_OVER
            lengths[is_over] = np.minimum(lengths[is_over], len(survival))
    return [curve[:length] for curve, length in zip(np.transpose(survival), lengths, strict=True)]


def _can_end(model: FittedModel, target: int | None) -> np.ndarray:
    """The states from which the wait may yet be over."""
    if target is None:
        return ~model.hsmm.dwells.absorbing
    return reachable(model.hsmm.transitions.matrix(model.posterior.point) > 0)[:, target]


def _table(labels: list, curves: Iterable[np.ndarray]) -> pd.DataFrame:
    tables = []
    for survival in curves:
        probability = np.maximum(-np.diff(survival, prepend=1.0), 0)
        steps = pd.RangeIndex(len(survival), name="steps")
        tables.append(pd.DataFrame({"probability": probability, "survival": survival}, steps))
    return tables[0] if labels == [None] else pd.concat(tables, keys=labels)
