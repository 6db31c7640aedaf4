"""The steps left in the current visit, at every row and from the past alone."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np
import pandas as pd
from scipy.special import softmax

from .._data._sequences import Frame
from .._hsmm._draws import Draws
from .._hsmm._rows import Rows
from .._limits import check_fraction
from ._filter import Filter
from ._model import FittedModel
from ._stepping import log_sum
from ._survival import NEGLIGIBLE, STEPS, RemainingLaws, Stays
from ._visits import Tracker

_CHUNK = 64  # steps ahead that are worked out together
_MOST_VISITS = 2**14  # that are followed at once

Part = tuple[np.ndarray, RemainingLaws]
"""The positions of some rows, and their laws."""


def remaining_times(model: FittedModel, frame: Frame, quantiles: Sequence[float]) -> pd.DataFrame:
    """A row for each of the frame's."""
    levels = [check_fraction("Each of quantiles", level) for level in np.ravel(quantiles).tolist()]
    table = np.empty((len(frame.values), len(levels) + 2))
    for which, laws in remaining_laws(model, frame, np.ones(len(table), bool)):
        table[which] = np.column_stack([laws.mean(), *map(laws.quantile, levels), laws.ages])
    return pd.DataFrame(table, columns=["mean", *(f"q{level:g}" for level in levels), "age"])


def remaining_laws(model: FittedModel, frame: Frame, wanted: np.ndarray) -> Iterator[Part]:
    """Those of the frame's rows that are `wanted`, some at a time."""
    if model.hsmm.effects is not None:
        for _, which in frame.each_subject():
            for among, laws in _of_subject(model, frame.alone(which), wanted[which]):
                yield which[among], laws
        return
    rows, grid = model.encode(frame)
    in_time = np.flatnonzero(wanted)[np.argsort(grid.places[wanted])]
    for among, laws in laws_at(model.draws, rows, grid.places[in_time]):
        yield in_time[among], laws


def _of_subject(model: FittedModel, frame: Frame, wanted: np.ndarray) -> Iterator[Part]:
    """A new subject's draws change as it is learnt, and then follow its rows from the start."""
    rows, grid = model.encode(frame)
    filter_, end = Filter(model), 0
    for stretch, _ in filter_.stretches(frame):
        draws, begin, end = filter_.draws, end, end + len(stretch)
        weights = softmax(log_sum(np.add(*filter_.take_in(stretch))), axis=0)
        which = np.flatnonzero(wanted & (grid.places >= begin) & (grid.places < end))
        places = grid.places[which]
        weights = weights[:, places - begin] if filter_.learns else None
        for among, laws in laws_at(draws, rows[:end], places, weights):
            yield which[among], laws


def laws_at(
    draws: Draws, rows: Rows, places: np.ndarray, weights: np.ndarray | None = None
) -> Iterator[Part]:
    """At these rising `places` among the rows. `weights` are those of each draw at each place."""
    rows, spelt_out = rows.with_lead_in()
    places = np.arange(len(rows))[spelt_out][places]
    tracker = Tracker(draws)
    for first in range(0, places.max(initial=-1) + 1, tracker.block):
        block = rows[first : first + tracker.block]
        among = np.arange(*np.searchsorted(places, [first, first + len(block)]))
        wanted = places[among] - first
        survival, ages = np.zeros((len(among), len(STEPS))), np.zeros(len(among))
        shares = (
            repeat(np.full(len(among), 1 / len(draws))) if weights is None else weights[:, among]
        )
        for i, (visits, share) in enumerate(zip(tracker.advance(block), shares, strict=False)):
            masses = visits.masses[wanted] * share[:, None, None]
            _add_survival(survival, masses, draws, i, block[wanted])
            ages += share * visits.ages[wanted]
        if len(among):
            n_used = np.count_nonzero(survival.any(axis=0)) + 2
            yield among, RemainingLaws(survival[:, :n_used], ages)


def _add_survival(total: np.ndarray, masses: np.ndarray, draws: Draws, i: int, rows: Rows) -> None:
    """Add to each row's `total` the survival of its (K, W) masses under draw i."""
    logits = draws.tables[0][i]
    shifts = draws.hsmm.dwells.shifts(draws[i], rows.regressors)
    if not shifts.size:
        _add_shared(total, masses, Stays(logits, draws.thresholds))
        return
    row, state = np.nonzero(masses.max(axis=2) > NEGLIGIBLE)
    stays = Stays(logits[state] + shifts[state, row, None], draws.thresholds[state])
    masses = masses[row, state]
    table, age = np.nonzero(masses > NEGLIGIBLE)
    for first in range(0, len(table), _MOST_VISITS):
        some = slice(first, first + _MOST_VISITS)
        _add_each(
            total, row[table[some]], masses[table[some], age[some]], stays, table[some], age[some]
        )


def _add_shared(total: np.ndarray, masses: np.ndarray, stays: Stays) -> None:
    """All rows have the same hazards, so this is a product of matrices."""
    largest = masses.max(axis=0, initial=0.0)
    state, age = np.nonzero(largest > NEGLIGIBLE)
    for chunk in _chunks():
        if not len(state):
            return
        survival = stays.survival(state, age, STEPS[chunk])
        total[:, chunk] += masses[:, state, age] @ survival
        alive = largest[state, age] * survival[:, -1] > NEGLIGIBLE
        state, age = state[alive], age[alive]


def _add_each(
    total: np.ndarray,
    row: np.ndarray,
    mass: np.ndarray,
    stays: Stays,
    table: np.ndarray,
    age: np.ndarray,
) -> None:
    for chunk in _chunks():
        if not len(row):
            return
        survival = mass[:, None] * stays.survival(table, age, STEPS[chunk])
        rows, firsts = np.unique(row, return_index=True)
        total[rows, chunk] += np.add.reduceat(survival, firsts)
        alive = survival[:, -1] > NEGLIGIBLE
        row, mass, table, age = row[alive], mass[alive], table[alive], age[alive]


def _chunks() -> Iterator[slice]:
    return (slice(first, first + _CHUNK) for first in range(0, len(STEPS), _CHUNK))
