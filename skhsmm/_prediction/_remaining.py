"""The steps left in the current visit, at every row and from the past alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from .._data._sequences import Frame
from .._hsmm._draws import Draws
from .._hsmm._rows import Rows
from .._limits import check_fraction
from ._clockwork import Clockwork, clockwork_of
from ._filter import Filter
from ._model import FittedModel
from ._remaining_laws import STEPS, RemainingLaws
from ._stepping import log_sum
from ._survival import add_survival
from ._visits import Tracker

_DRAWS_UNDER_TERMS = 32  # there each row has hazards of its own, which cost far more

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
    draws = model.thinned(_DRAWS_UNDER_TERMS) if model.hsmm.dwells.predictors else model.draws
    clockwork = clockwork_of(model, frame, rows, grid)
    in_time = np.flatnonzero(wanted)[np.argsort(grid.places[wanted])]
    for among, laws in laws_at(draws, rows, grid.places[in_time], clockwork=clockwork):
        yield in_time[among], laws


def _of_subject(model: FittedModel, frame: Frame, wanted: np.ndarray) -> Iterator[Part]:
    """A new subject's draws change as it is learnt, and then follow its rows from the start."""
    rows, grid = model.encode(frame)
    clockwork = clockwork_of(model, frame, rows, grid)
    filter_, end = Filter(model), 0
    for stretch, _ in filter_.stretches(frame):
        draws, begin, end = filter_.draws, end, end + len(stretch)
        weights = softmax(log_sum(np.add(*filter_.take_in(stretch))), axis=0)
        which = np.flatnonzero(wanted & (grid.places >= begin) & (grid.places < end))
        places = grid.places[which]
        weights = weights[:, places - begin] if filter_.learns else None
        for among, laws in laws_at(draws, rows[:end], places, weights, clockwork):
            yield which[among], laws


def laws_at(
    draws: Draws,
    rows: Rows,
    places: np.ndarray,
    weights: np.ndarray | None = None,
    clockwork: Clockwork | None = None,
) -> Iterator[Part]:
    """At these rising `places` among the rows. `weights` are those of each draw at each place."""
    if weights is None:
        weights = np.broadcast_to(1 / len(draws), (len(draws), len(places)))
    longer, real = rows.with_lead_in()
    spelt_out = np.arange(len(longer))[real][places]
    tracker, each_draw = Tracker(draws), [draws.only(slice(i, i + 1)) for i in range(len(draws))]
    for first in range(0, spelt_out.max(initial=-1) + 1, tracker.block):
        block = replace(longer[first : first + tracker.block], lead_in=None)
        each_visits = tracker.advance(block)
        among = np.arange(*np.searchsorted(spelt_out, [first, first + len(block)]))
        wanted = spelt_out[among] - first
        clocks = clockwork.at(places[among]) if clockwork and len(among) else None
        survival, ages = np.zeros((len(among), len(STEPS))), np.zeros(len(among))
        for draw, visits, shares in zip(each_draw, each_visits, weights[:, among], strict=True):
            masses = visits.masses[wanted] * shares[:, None, None]
            add_survival(survival, masses, draw, block[wanted], clocks)
            ages += shares * visits.ages[wanted]
        if len(among):
            n_used = np.count_nonzero(survival.any(axis=0)) + 2
            yield among, RemainingLaws(survival[:, :n_used], ages)
