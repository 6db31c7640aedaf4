"""The steps left in the current visit, at every row and from the past alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import softmax

from .._data._sequences import Frame, Grid
from .._hsmm._draws import Draws, check_possible
from .._hsmm._hazards import Hazards, unshifted_logits
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._predictor import PlacedTerm, time_last
from .._hsmm._rows import Padded, Rows, table_width
from .._limits import MAX_HORIZON, check_cells, check_fraction
from .._runtime._compile import Shared, run
from ..likelihood._tracking import Prospect, Track, opening, track
from ._filter import Filter
from ._model import FittedModel
from ._stepping import log_sum

_NEVER = 1e-6  # the chance of an endless visit from which a mean is infinite


def _grid(n_exact: int = 512, growth: float = 1 + 1 / 128, last: float = 1e8) -> np.ndarray:
    n_spaced = int(np.log(last / n_exact) / np.log(growth))
    return np.append(np.arange(n_exact), np.rint(n_exact * growth ** np.arange(n_spaced)))


STEPS = _grid().astype(np.int64)
"""Where survival is worked out: at every step at first, and then under 1% apart."""


class RemainingLaws(NamedTuple):
    """One law for each row."""

    survival: np.ndarray  # (rows, n) P(more than STEPS[i] steps are left), and then next to none
    ages: np.ndarray  # (rows,)

    def mean(self) -> np.ndarray:
        never = self.survival[:, -1:]
        total = _sums_below(self.survival - never)[:, -1]
        return np.where(never[:, 0] > _NEVER, np.inf, total)

    def quantile(self, level: float) -> np.ndarray:
        """The fewest steps within which the visit ends with this probability."""
        after = np.count_nonzero(self.survival > 1 - level, axis=1)
        is_reached = after < self.survival.shape[1]
        after = np.where(is_reached, after, 0)
        before, rows = np.maximum(after - 1, 0), np.arange(len(after))
        high, low = np.log(np.maximum(self.survival[rows, [before, after]], 1e-300))
        share = (high - np.log1p(-level)) / np.maximum(high - low, 1e-300) * (after > 0)
        steps = STEPS[before] + np.ceil(np.minimum(share, 1) * (STEPS[after] - STEPS[before]))
        return np.where(is_reached, steps, np.inf)

    def crps(self, left: np.ndarray, in_view: np.ndarray) -> np.ndarray:
        """The sum of (survival - truth)² over the steps `in_view`, which include those `left`."""
        squares = _at(_sums_below(self.survival**2), in_view)
        return squares - 2 * _at(_sums_below(self.survival), left) + left


def _sums_below(values: np.ndarray) -> np.ndarray:
    """For each of the `STEPS`, the sum over all earlier steps of a curve through the values."""
    gaps = np.diff(STEPS[: values.shape[1]])
    cells = (values[:, :-1] * (gaps + 1) + values[:, 1:] * (gaps - 1)) / 2
    return np.pad(cells.cumsum(axis=1), ((0, 0), (1, 0)))


def _at(sums: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each row's sum at its own number of steps."""
    rows, n = np.arange(len(sums)), sums.shape[1]
    place = np.interp(steps, STEPS[:n], np.arange(n))
    before = np.minimum(place.astype(int), n - 2)
    return sums[rows, before] + (place - before) * (sums[rows, before + 1] - sums[rows, before])


_NEGLIGIBLE = 1e-10  # a visit with less probability is not followed further
_CHUNK = 64  # steps ahead that are worked out together
_MOST_VISITS = 2**12  # that are followed at once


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


_BLOCK_CELLS = 2**20  # rows times sub-states, of the masses that are held at once
_FEWEST_ROWS, _MOST_ROWS = 32, 1024


class Visits(NamedTuple):
    """Under one draw, at some rows, given each row and those before it."""

    masses: np.ndarray  # (rows, K, largest threshold)
    ages: np.ndarray  # (rows,) the expected steps of the visit so far, that row included


def _program(hsmm: HSMM, params: Params, data: Padded, carried: Prospect) -> tuple[Track, Prospect]:
    chain = hsmm.chain(params, data)
    first = opening(chain, data.layout.thresholds, hsmm.start.has_long_run_ages)
    log_emissions = jnp.asarray(hsmm.log_emissions(params, data))
    return track(log_emissions, chain, data.layout, first, carried)


class Tracker:
    """Follows each draw through consecutive blocks of rows, from the start of a sequence."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws
        self._hsmm = replace(draws.hsmm, backend="jax")  # whose tables have less padding
        table = draws.hsmm.n_states, table_width(draws.thresholds, "jax")
        self.block = int(np.clip(_BLOCK_CELLS // np.prod(table), _FEWEST_ROWS, _MOST_ROWS))
        blank = Prospect(np.zeros(table), np.zeros(table), np.zeros((*table, 0)))
        self._carried = [blank] * len(draws)

    def advance(self, rows: Rows) -> Iterator[Visits]:
        """Each draw's visits at the next `block` of rows or fewer, with any lead-in spelt out."""
        data = Shared.of(self._hsmm.pad(rows, self.draws.thresholds, self.block)[0])
        n_rows, width = len(rows), self.draws.thresholds.max()
        for i, carried in enumerate(self._carried):
            found, self._carried[i] = run(_program, (self._hsmm,), self.draws[i], data, carried)
            check_possible(found.ages)
            yield Visits(np.asarray(found.masses)[:n_rows, :, :width], found.ages[:n_rows])


_FEWEST_STEPS, _MEANS_AHEAD = 2048, 32  # that the clocks run on for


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
