"""The terms on dwells whose future is known at every row: those of time, and of clocks' columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data._sequences import Frame, Grid
from .._hsmm._regressors import PlacedTerm
from .._hsmm._rows import Rows
from .._limits import MAX_HORIZON, check_cells
from ._model import FittedModel

_FEWEST_STEPS, _MEANS_AHEAD = 2048, 32  # that the clocks run on for


class Clockwork(NamedTuple):
    """Each sequence's rows, and then `reach` more, in which all other terms are 0."""

    x: dict[str, np.ndarray]  # by predictor, with the rows first
    places: np.ndarray  # of the real rows among those
    reach: int

    def at(self, which: np.ndarray) -> "Clockwork":
        """For some of the real rows, in rising order."""
        first, end = self.places[which[0]], self.places[which[-1]] + self.reach + 1
        x = {name: columns[first:end] for name, columns in self.x.items()}
        return Clockwork(x, self.places[which] - first, self.reach)


def clockwork_of(model: FittedModel, frame: Frame, rows: Rows, grid: Grid) -> Clockwork | None:
    """None for a model without such terms. The `rows` and `grid` are those of the `frame`."""
    terms = [placed for placed in model.design.terms if _is_of_a_clock(model, placed)]
    if not terms:
        return None
    means = model.hsmm.dwells.means(model.posterior.point)
    reach = int(np.clip(_MEANS_AHEAD * means[np.isfinite(means)].max(), _FEWEST_STEPS, MAX_HORIZON))
    sequences = np.cumsum(grid.starts) - 1
    places = np.arange(len(rows)) + reach * sequences
    length = places[-1] + reach + 1
    check_cells("Running the clock on", 8 * length, "Give fewer sequences at a time.")
    names = [predictor.name for predictor in model.hsmm.dwells.predictors]
    x = {name: np.zeros((length, *rows.row_shapes[name])) for name in names}
    for placed in terms:
        x[placed.name][placed.index][places] = rows.x[placed.name][placed.index]
    in_time = np.argsort(grid.places)
    ends = np.flatnonzero(np.append(grid.starts[1:], True))
    for end, last in zip(ends, in_time[np.searchsorted(grid.places[in_time], ends)], strict=True):
        ahead = _rows_from(model, frame.alone(np.array([last])), reach)[1:]
        for placed in terms:
            later = slice(places[end] + 1, places[end] + 1 + reach)
            x[placed.name][placed.index][later] = ahead.x[placed.name][placed.index]
    return Clockwork(x, places, reach)


def _is_of_a_clock(model: FittedModel, placed: PlacedTerm) -> bool:
    if placed.target not in ("dwell_mean", "hazard") or placed.term.depth:
        return False
    inputs = set(model.design.inputs(placed))
    return inputs <= set(model.design.clock_columns) if inputs else placed.term._is_of_time


def _rows_from(model: FittedModel, last: Frame, count: int) -> Rows:
    """The `last` row and `count` more, which are like it but for the clocks."""
    frame = last.take(np.zeros(count + 1, int))
    frame.values[1:, model.design.clock_columns] = np.nan
    frame = replace(frame, ticks=frame.ticks + frame.axis.step * np.arange(count + 1))
    return model.design.encode(frame, model.hsmm)[0]
