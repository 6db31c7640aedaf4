"""From the law of the visit at each row to the chance that it lasts so many steps more."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._hsmm._draws import Draws
from .._hsmm._hazards import Hazards, unshifted_logits
from .._hsmm._predictor import time_last
from .._hsmm._rows import Rows
from ._clockwork import Clockwork
from ._remaining_laws import STEPS

_NEGLIGIBLE = 1e-10  # a visit with less probability is not followed further
_CHUNK = 64  # steps ahead that are worked out together
_MOST_VISITS = 2**12  # that are followed at once


class _Visits(NamedTuple):
    """Those that some rows may be in, in the order of the rows."""

    row: np.ndarray
    state: np.ndarray
    age: np.ndarray
    mass: np.ndarray

    def only(self, which: np.ndarray | slice) -> "_Visits":
        return _Visits(*(field[which] for field in self))

    def add_to(self, total: np.ndarray, columns: slice, survival: np.ndarray) -> None:
        rows, firsts = np.unique(self.row, return_index=True)
        total[rows, columns] += np.add.reduceat(self.mass[:, None] * survival, firsts)


class _Stays:
    """Tables of hazards that stay as they are. Each is that of a state, at some covariates."""

    def __init__(self, logits: np.ndarray, thresholds: np.ndarray) -> None:
        """`logits` has the shape (tables, W), and `thresholds` an entry for each table."""
        self._tails = thresholds - 1
        self._log_stays = _log_stays(logits)
        self._log_reached = np.pad(self._log_stays.cumsum(axis=1), ((0, 0), (1, 0)))

    def survival(self, table: np.ndarray, age: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Of shape (visits, steps): the chance that each visit has more than so many left."""
        table, age = table[:, None], age[:, None]
        tail, later = self._tails[table], age + steps + 1
        in_table = self._log_reached[table, np.minimum(later, tail)] - self._log_reached[table, age]
        return np.exp(in_table + np.maximum(later - tail, 0) * self._log_stays[table, tail])


def add_survival(
    total: np.ndarray, masses: np.ndarray, draw: Draws, rows: Rows, clocks: Clockwork | None
) -> None:
    """Add to each row's `total` the survival, at the `STEPS`, of its (K, W) masses under one draw.

    Terms keep their values in that row, but for the `clocks`.
    """
    if not draw.hsmm.dwells.predictors:
        _add_shared(total, masses, _Stays(draw.tables[0][0], draw.thresholds))
        return
    row, state, age = np.nonzero(masses > _NEGLIGIBLE)
    visits = _Visits(row, state, age, masses[row, state, age])
    hazards = Hazards(draw, rows.regressors)
    for first in range(0, len(visits.row), _MOST_VISITS):
        some = visits.only(slice(first, first + _MOST_VISITS))
        if clocks is None:
            _add_held(total, some, hazards)
        else:
            _add_clocked(total, some, hazards, clocks)


def _add_shared(total: np.ndarray, masses: np.ndarray, stays: _Stays) -> None:
    """All rows have the same hazards, so this is a product of matrices."""
    largest = masses.max(axis=0, initial=0.0)
    state, age = np.nonzero(largest > _NEGLIGIBLE)
    for chunk in _chunks():
        if not len(state):
            return
        survival = stays.survival(state, age, STEPS[chunk])
        total[:, chunk] += masses[:, state, age] @ survival
        alive = largest[state, age] * survival[:, -1] > _NEGLIGIBLE
        state, age = state[alive], age[alive]


def _add_held(total: np.ndarray, visits: _Visits, hazards: Hazards) -> None:
    thresholds = hazards.draws.thresholds
    pairs, table = np.unique(visits.row * len(thresholds) + visits.state, return_inverse=True)
    row, state = np.divmod(pairs, len(thresholds))
    stays = _Stays(hazards.by_age(0, state, row), thresholds[state])
    for chunk in _chunks():
        if not len(table):
            return
        survival = stays.survival(table, visits.age, STEPS[chunk])
        visits.add_to(total, chunk, survival)
        alive = visits.mass * survival[:, -1] > _NEGLIGIBLE
        visits, table = visits.only(alive), table[alive]


def _add_clocked(total: np.ndarray, visits: _Visits, now: Hazards, clocks: Clockwork) -> None:
    """Step by step as far as the clocks reach, and from there at each visit's average hazard."""
    running = Hazards(now.draws, time_last(clocks.x))
    log_survival, end = np.zeros(len(visits.row)), clocks.reach // _CHUNK * _CHUNK
    for first in range(0, end, _CHUNK):
        logits = _logits_ahead(visits, first + np.arange(_CHUNK), now, running, clocks.places)
        logs = log_survival[:, None] + _log_stays(logits).cumsum(axis=1)
        columns = slice(*np.searchsorted(STEPS, [first, first + _CHUNK]))
        visits.add_to(total, columns, np.exp(logs[:, STEPS[columns] - first]))
        alive = visits.mass * np.exp(logs[:, -1]) > _NEGLIGIBLE
        if not alive.any():
            return
        visits, log_survival = visits.only(alive), logs[alive, -1]
    columns = slice(np.searchsorted(STEPS, end), None)
    visits.add_to(total, columns, np.exp(np.outer(log_survival / end, STEPS[columns] + 1)))


def _logits_ahead(
    visits: _Visits, steps: np.ndarray, now: Hazards, running: Hazards, places: np.ndarray
) -> np.ndarray:
    """Of shape (visits, steps). `places` are those of the rows among the `running` clocks'."""
    row, state, age = (field[:, None] for field in visits[:3])

    def later(at_rows: np.ndarray, of_clocks: np.ndarray) -> np.ndarray:
        change = of_clocks[0, state, places[row] + steps] - of_clocks[0, state, places[row]]
        return at_rows[0, state, row] + change

    stretches = later(now.stretches, running.stretches) if now.stretches.size else None
    logits = unshifted_logits(now.draws, 0, state, age + steps, stretches)
    return logits + later(now.shifts, running.shifts) if now.shifts.size else logits


def _log_stays(logits: np.ndarray) -> np.ndarray:
    """A certain end is kept finite, since sums of these are subtracted."""
    return -np.log1p(np.exp(np.minimum(logits, 700)))


def _chunks() -> Iterator[slice]:
    return (slice(first, first + _CHUNK) for first in range(0, len(STEPS), _CHUNK))
