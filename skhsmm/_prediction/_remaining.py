"""The time left in a visit, or until a state is reached, as the estimators report it.

`remaining_time` gives the whole law after a sequence's last row. `remaining_times` summarises the
law at every row, from that row and the earlier ones. Both take it from `_survival`.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from .._data._future import horizon_steps, share_out, steps_covered
from .._data._sequences import Frame, Grid
from .._hsmm._draws import Draws, check_possible
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._predictor import PlacedTerm
from .._hsmm._rows import Padded, Rows, bucket
from .._limits import MAX_HORIZON, check_cells, check_fraction
from .._runtime._arrays import Array
from .._runtime._compile import Shared, compiled
from .._runtime._progress import progress
from ..likelihood._visits import Carried, Tracked, track_visits
from ._filter import Filter
from ._forecasts import each_filter
from ._hook import replaceable, subjects_are_alike
from ._memory import tightly_padded
from ._model import FittedModel
from ._survival import FutureTerms, Origins, Wait
from ._widening import Widening, each_width


def read_targets(model: FittedModel, until: object) -> np.ndarray | None:
    """Turn the argument `until`, which names one state or several, into a mask of the states."""
    if until is None:
        return None
    is_several = isinstance(until, Iterable) and not isinstance(until, str)
    states = list(until) if is_several else [until]  # type: ignore[call-overload]
    if not states:
        raise ValueError(f"until must name at least one state or be None, got {until!r}.")
    numbers = [model.state_number("until", state) for state in states]
    return np.isin(np.arange(model.hsmm.n_states), numbers)


def _terms_that_matter(model: FittedModel, targets: np.ndarray | None) -> list[PlacedTerm]:
    """List the terms that act on the wait. Transitions matter only if there are targets."""
    keys = ("dwell_mean", "hazard") if targets is None else ("dwell_mean", "hazard", "transitions")
    return [placed for placed in model.design.terms if placed.target in keys]


_LEFT_OVER = 1e-4  # the chance of a later end at which an open-ended table stops
_NEGLIGIBLE_IN_TABLE = 1e-15
_SEQUENCES = 64  # that are worked out together


def remaining_time(
    model: FittedModel,
    horizon: object,
    X: object,
    groups: object,
    covariates: object,
    until: object,
) -> pd.DataFrame:
    """Tabulate the law of the wait after the last row of each sequence."""
    targets = read_targets(model, until)
    history = model.read_or_recall(X, groups, "a forecast")
    each = each_filter(model, history, horizon, covariates)
    share_hazards = subjects_are_alike(model) and not _needs_future_rows(model, targets)
    curves: list[np.ndarray] = []
    while batch := list(islice(each, _SEQUENCES if share_hazards else 1)):
        curves += _last_curves([filter_ for filter_, _ in batch], horizon, batch[0][1], targets)
    return _table(history.labels, curves)


def remaining_from(
    filter_: Filter, horizon: object, covariates: object, until: object
) -> pd.DataFrame:
    """Tabulate the law of the wait after the last row that a filter has seen."""
    curves = _last_curves([filter_], horizon, covariates, read_targets(filter_.model, until))
    return _table(filter_.timeline.last.labels, curves)


def _needs_future_rows(model: FittedModel, targets: np.ndarray | None) -> bool:
    """Say whether the wait depends on terms that change after the last row. A `Memory` is held."""
    terms = _terms_that_matter(model, targets)
    if any(placed is fed for placed in terms for fed in model.design.feedback):
        raise ValueError(
            "remaining_time has no exact table where lags act on switching. Count along the paths "
            "of sample_forecast."
        )
    return any(placed is not model.design.memory for placed in terms)


def _last_curves(
    filters: list[Filter], horizon: object, covariates: object, targets: np.ndarray | None
) -> list[np.ndarray]:
    """Give, for each filter, the chance that the wait is longer than 0, 1, ... steps.

    Several filters must have the same draws, and need no future rows.
    """
    first, future = filters[0], None
    draws = first.draws.widened(np.max([one.draws.thresholds for one in filters], axis=0))
    x = _on_switching(first.model, Rows.join([one.latest.row for one in filters]).x)
    model, last = first.model, first.timeline.last
    count = MAX_HORIZON if horizon is None else horizon_steps(last.axis, horizon)
    if _needs_future_rows(model, targets):
        covariates = share_out(covariates, last.labels, None)[0]
        if horizon is None and covariates is not None:
            count = steps_covered(covariates, last)
        rows = first.future(count, covariates)[1]
        draws, latest = first.ready_for(rows)
        future = FutureTerms(_on_switching(model, latest.followed_by(rows).x), np.zeros(1, int))
    leftover = _LEFT_OVER if horizon is None else 0.0
    wait = Wait(model.hsmm, targets, np.arange(count), count, _NEGLIGIBLE_IN_TABLE, leftover)
    log_masses = [
        one.latest.widened(draws.thresholds).log_masses + one.log_weights[:, None, None]
        for one in filters
    ]
    curves = wait.curves(len(filters))
    wait.add(curves, draws, Origins(np.exp(np.stack(log_masses, axis=1)), x, future))
    table = np.minimum(curves.total(), 1.0).T
    if horizon is not None:
        return list(np.pad(table, ((0, 0), (0, count - table.shape[1]))))
    is_over = table - (0.0 if wait.can_end.all() else table[:, -1:]) < _LEFT_OVER
    lengths = np.where(is_over.any(axis=1), is_over.argmax(axis=1) + 1, count)
    return [curve[:length].copy() for curve, length in zip(table, lengths, strict=True)]


def _on_switching(model: FittedModel, x: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Keep the regressors of the dwells and of the transitions."""
    predictors = [*model.hsmm.dwells.predictors, model.hsmm.transitions.choice]
    return {one.name: x[one.name] for one in predictors if one is not None}


def _table(labels: list, curves: Iterable[np.ndarray]) -> pd.DataFrame:
    tables = []
    for survival in curves:
        probability = np.maximum(-np.diff(survival, prepend=1.0), 0)
        steps = pd.RangeIndex(len(survival), name="steps")
        tables.append(pd.DataFrame({"probability": probability, "survival": survival}, steps))
    return tables[0] if labels == [None] else pd.concat(tables, keys=labels)


def _grid(n_exact: int = 512, growth: float = 1 + 1 / 128, last: float = 1e8) -> np.ndarray:
    n_spaced = int(np.log(last / n_exact) / np.log(growth))
    return np.append(np.arange(n_exact), np.rint(n_exact * growth ** np.arange(n_spaced)))


STEPS = _grid().astype(np.int64)
"""The steps at which each row's survival is worked out: all at first, and then under 1% apart."""

_NEVER = 1e-6  # From this chance that the wait never ends, its mean is given as infinite.


class RemainingLaws(NamedTuple):
    """The law of the wait at each of some rows."""

    survival: np.ndarray  # (n, rows) P(the wait is longer than STEPS[i]); constant from there on
    ages: np.ndarray  # (rows,) the expected steps of the visit so far

    def mean(self) -> np.ndarray:
        """Sum each survival function over all steps, taking it as linear between the `STEPS`."""
        never, gaps = self.survival[-1], np.diff(STEPS[: len(self.survival)])
        weights = (np.append(gaps + 1, 0) + np.append(0, gaps - 1)) / 2
        return np.where(never > _NEVER, np.inf, weights @ self.survival - weights.sum() * never)

    def quantile(self, level: float) -> np.ndarray:
        """Find the fewest steps within which the wait ends with this probability."""
        n, rows = len(self.survival), np.arange(len(self.ages))
        after = np.zeros(len(rows), int)  # It becomes the number of points above 1 - level.
        for jump in 2 ** np.arange(n.bit_length())[::-1]:
            is_above = self.survival[np.minimum(after + jump, n) - 1, rows] > 1 - level
            after = np.minimum(after + jump * is_above, n)
        is_reached = after < n
        after = np.where(is_reached, after, 0)
        before = np.maximum(after - 1, 0)
        high, low = np.log(np.maximum(self.survival[[before, after], rows], 1e-300))
        share = (high - np.log1p(-level)) / np.maximum(high - low, 1e-300) * (after > 0)
        steps = STEPS[before] + np.ceil(np.minimum(share, 1) * (STEPS[after] - STEPS[before]))
        return np.where(is_reached, steps, np.inf)

    def crps(self, left: np.ndarray, in_view: np.ndarray) -> np.ndarray:
        """Sum (survival - truth)² over the steps `in_view`, which include those truly `left`."""
        return _sum_below(self.survival**2, in_view) - 2 * _sum_below(self.survival, left) + left


def _sum_below(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Sum each row's curve, given at the `STEPS`, over all steps before that row's own `steps`."""
    n, rows = len(values), np.arange(len(steps))
    gaps = np.diff(STEPS[:n])[:, None]
    cells = (values[:-1] * (gaps + 1) + values[1:] * (gaps - 1)) / 2
    place = np.interp(steps, STEPS[:n], np.arange(n))
    before = np.minimum(place.astype(int), n - 2)
    return cells.cumsum(axis=0)[before, rows] - (before + 1 - place) * cells[before, rows]


_NEGLIGIBLE = 1e-10  # A visit with less probability than this is not followed.
_DRAWS_UNDER_TERMS = 32  # Under terms each row has hazards of its own, which cost far more.
_FEWEST_STEPS, _MEANS_AHEAD = 2048, 32  # how far changing hazards are followed

Part = tuple[np.ndarray, RemainingLaws]
"""The positions of some rows, and their laws."""


def remaining_times(
    model: FittedModel, frame: Frame, quantiles: Sequence[float], until: object = None
) -> pd.DataFrame:
    """Summarise the law of the wait at each of the frame's rows."""
    levels = [check_fraction("Each of quantiles", level) for level in np.ravel(quantiles).tolist()]
    targets, table = read_targets(model, until), np.empty((len(frame.values), len(levels) + 2))
    for which, laws in remaining_laws(model, frame, np.ones(len(table), bool), targets):
        table[which] = np.column_stack([laws.mean(), *map(laws.quantile, levels), laws.ages])
    return pd.DataFrame(table, columns=["mean", *(f"q{level:g}" for level in levels), "age"])


def remaining_laws(
    model: FittedModel, frame: Frame, wanted: np.ndarray, targets: np.ndarray | None = None
) -> Iterator[Part]:
    """Yield the laws at the frame's rows that are `wanted`, some rows at a time."""
    wait = Wait(model.hsmm, targets, STEPS, _reach(model, targets), _NEGLIGIBLE)
    with progress("Time left", int(wanted.sum()), "row") as advance:
        for which, laws in laws_by_row(model, frame, wanted, wait, targets):
            yield which, laws
            advance(len(which))


def _reach(model: FittedModel, targets: np.ndarray | None) -> int:
    """Choose how many steps to follow, which is many times as long as the wait usually is."""
    means = np.nan_to_num(model.hsmm.dwells.means(model.posterior.point), posinf=0.0)
    usual = means.max() if targets is None else means[~targets].sum()
    steps = max(_MEANS_AHEAD * usual, 2 * model.thresholds.max())
    return int(np.clip(steps, _FEWEST_STEPS, MAX_HORIZON))


@replaceable
def laws_by_row(
    model: FittedModel, frame: Frame, wanted: np.ndarray, wait: Wait, targets: np.ndarray | None
) -> Iterator[Part]:
    """Yield the laws of the `wait` at the rows that are `wanted`, with the rows' numbers."""
    rows, grid = model.encode(frame)
    draws = model.thinned(_DRAWS_UNDER_TERMS) if _terms_that_matter(model, targets) else model.draws
    clocks = running_clocks(model, frame, rows, grid, wait.reach, targets)
    in_time = np.flatnonzero(wanted)[np.argsort(grid.places[wanted])]
    places = grid.places[in_time]
    for among, laws in laws_at(model, draws, rows, places, wait, clocks, model.widening):
        yield in_time[among], laws


def laws_at(
    model: FittedModel,
    draws: Draws,
    rows: Rows,
    places: np.ndarray,
    wait: Wait,
    clocks: FutureTerms | None,
    widening: Widening,
    weights: np.ndarray | None = None,
) -> Iterator[Part]:
    """Yield the laws at these rising `places` among the rows.

    `weights` holds the weight of each draw at each place, if the draws do not count alike. Each
    law has thresholds that suit its own row and the earlier ones, so that later rows have no say.
    """
    needed = widening.along(rows)
    if clocks is None:
        needed = np.maximum(needed, widening.holding(rows.regressors))
    for thresholds, which in each_width(needed[places] if len(needed) > 1 else needed):
        numbers = np.arange(len(places))[which]
        own_weights = None if weights is None else weights[:, which]
        arguments = draws.widened(thresholds), rows, places[which], wait, clocks, own_weights
        for among, laws in _laws_under(model, *arguments):
            yield numbers[among], laws


def _laws_under(
    model: FittedModel,
    draws: Draws,
    rows: Rows,
    places: np.ndarray,
    wait: Wait,
    clocks: FutureTerms | None,
    weights: np.ndarray | None,
) -> Iterator[Part]:
    """Do what `laws_at` does, for places that all have the thresholds of these draws."""
    longer, real = rows.with_lead_in()
    spelt_out = np.arange(len(longer))[real][places]
    hazards_are_held = bool(draws.hsmm.dwells.predictors) and clocks is None
    tracker = _Tracker(draws, len(longer), with_stays=hazards_are_held)
    each_draw = (
        [draws] if len(draws) == 1 else [draws.only(slice(i, i + 1)) for i in range(len(draws))]
    )
    firsts = range(0, spelt_out.max(initial=-1) + 1, tracker.block)
    blocks = [replace(longer[first : first + tracker.block], lead_in=None) for first in firsts]
    results = tracker.follow(blocks)
    for first, block in zip(firsts, blocks, strict=True):
        of_block = islice(results, len(draws))
        among = np.arange(*np.searchsorted(spelt_out, [first, first + len(block)]))
        if not len(among):
            deque(of_block, maxlen=0)  # The filter must pass these rows, but no law is wanted.
            continue
        wanted = _as_slice(spelt_out[among] - first)
        x = _on_switching(model, block[wanted].x)
        future = clocks and FutureTerms(clocks.x, clocks.places[places[among]])
        curves, ages = wait.curves(len(among)), np.zeros(len(among))
        for i, found in enumerate(of_block):
            shares = 1.0 if weights is None else len(draws) * weights[i, among]
            masses = np.asarray(found.masses)[wanted]
            masses = masses if weights is None else masses * np.reshape(shares, (-1, 1, 1))
            stays = np.asarray(found.stays)[wanted][None] if hazards_are_held else None
            wait.add(curves, each_draw[i], Origins(masses[None], x, future, stays))
            ages += shares * found.ages[wanted]
        survival = curves.total()
        survival /= len(draws)
        yield among, RemainingLaws(survival, ages / len(draws))


def _as_slice(rising: np.ndarray) -> np.ndarray | slice:
    """Turn consecutive positions into a slice, which selects without copying."""
    is_consecutive = rising[-1] - rising[0] + 1 == len(rising)
    return slice(rising[0], rising[-1] + 1) if is_consecutive else rising


_BLOCK_CELLS = 2**20  # rows times sub-states, of the masses that are held at once
_FEWEST_ROWS = 32


def _track(
    hsmm: HSMM,
    with_stays: bool,
    params: Params,
    knot_tables: Array | None,
    data: Padded,
    carried: Carried,
) -> tuple[Tracked, Carried]:
    arrays = hsmm.log_emissions(params, data), hsmm.chain(params, data, knot_tables), data.layout
    return track_visits(
        *arrays,
        carried,
        long_run=hsmm.start.has_long_run_ages,
        start_follows_terms=hsmm.start.follows_terms,
        with_stays=with_stays,
    )


class _Tracker:
    """Filters consecutive blocks of rows under each draw, from the start of a sequence."""

    def __init__(self, draws: Draws, n_rows: int, with_stays: bool) -> None:
        self.draws = draws
        self._static = replace(draws.hsmm, backend="jax"), with_stays  # The kernel plays no part.
        self._carried = [Carried.blank(draws.thresholds)] * len(draws)
        n_states, width = self._carried[0].log_masses.shape
        self._knot_tables: list = [None] * len(draws)
        if draws.hsmm.dwells.stretch is not None:  # They cost far more than a block's filter does.
            padding = [(0, 0), (0, 0), (0, width - draws.thresholds.max())]
            self._knot_tables = [Shared.of(np.pad(one, padding)) for one in draws.knot_tables]
        most = max(_BLOCK_CELLS // (n_states * max(width, 64)), _FEWEST_ROWS)
        # Each call costs time for all of its padding, so many draws get blocks of equal length.
        even = -(-n_rows // -(-n_rows // most))
        self.block = min(most, bucket(n_rows, 1024, 8) if len(draws) == 1 else bucket(even, 320, 2))

    def follow(self, blocks: Iterable[Rows]) -> Iterator[Tracked]:
        """Yield each block's results under each draw in turn. Any lead-in must be spelt out."""
        # JAX works in the background, so the next call is begun before this one is handed over.
        for begun, _ in pairwise(chain(self._begin(blocks), [None])):
            found = jax.tree.map(np.asarray, begun)
            check_possible(found.ages)
            yield found

    def _begin(self, blocks: Iterable[Rows]) -> Iterator[Tracked]:
        """Start the same calls one by one, without waiting for their results."""
        for rows in blocks:
            data = Shared.of(tightly_padded(self.draws, rows, self.block))
            for i, carried in enumerate(self._carried):
                arguments = self.draws[i], self._knot_tables[i], data, carried
                found, self._carried[i] = compiled(_track, self._static, *arguments)(*arguments)
                yield found


def running_clocks(
    model: FittedModel, frame: Frame, rows: Rows, grid: Grid, reach: int, targets: np.ndarray | None
) -> FutureTerms | None:
    """Lay out the terms of clocks over each sequence's rows and `reach` steps beyond them.

    The `rows` and `grid` are those of the `frame`. Returns None if no clock acts on the wait.
    """
    terms = [p for p in _terms_that_matter(model, targets) if _is_of_a_clock(model, p)]
    if not terms:
        return None
    places = np.arange(len(rows)) + reach * (np.cumsum(grid.starts) - 1)
    length = places[-1] + reach + 1
    check_cells("Running the clock on", 8 * length, "Give fewer sequences at a time.")
    x = {
        name: np.zeros((length, *one.shape[1:]))
        for name, one in _on_switching(model, rows.x).items()
    }
    for placed in terms:
        x[placed.name][placed.index][places] = rows.x[placed.name][placed.index]
    in_time = np.argsort(grid.places)
    ends = np.flatnonzero(np.append(grid.starts[1:], True))
    for end, last in zip(ends, in_time[np.searchsorted(grid.places[in_time], ends)], strict=True):
        ahead = _rows_from(model, frame.alone(np.array([last])), reach)[1:]
        for placed in terms:
            later = slice(places[end] + 1, places[end] + 1 + reach)
            x[placed.name][placed.index][later] = ahead.x[placed.name][placed.index]
    return FutureTerms(x, places)


def _is_of_a_clock(model: FittedModel, placed: PlacedTerm) -> bool:
    """Say whether the term reads only the time, or columns that were recognised as a clock."""
    if placed.term.depth:
        return False
    inputs = set(model.design.inputs(placed))
    return inputs <= set(model.design.clock_columns) if inputs else placed.term._is_of_time


def _rows_from(model: FittedModel, last: Frame, count: int) -> Rows:
    """Encode the `last` row and `count` more, which are like it except for the clocks."""
    frame = last.take(np.zeros(count + 1, int))
    frame.values[1:, model.design.clock_columns] = np.nan
    frame = replace(frame, ticks=frame.ticks + frame.axis.step * np.arange(count + 1))
    return model.design.encode(frame, model.hsmm)[0]
