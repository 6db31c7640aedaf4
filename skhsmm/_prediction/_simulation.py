"""Simulation of many paths at once. Path i takes draw i, and the draws are used in turn.

The forecasts of saved autoregressions depend on the order in which random numbers are drawn here.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from .._data._design import Design
from .._hsmm._draws import Draws
from .._hsmm._hazards import Hazards, unshifted_logits
from .._hsmm._parameter import Params
from .._hsmm._predictor import regressors_at
from .._hsmm._rows import Rows
from .._runtime._arrays import Array
from .._runtime._progress import progress
from ..families._structured_laws import wrapped
from ..terms._steps import Column, Steps
from ._memory import PathMemories

# Each round tries some steps of every path's visit at once. Few paths take many steps, to spare
# rounds. Many paths take few, since the steps after a visit's end are wasted.
_MANY_STEPS, _FEW_STEPS, _MOST_CELLS = 256, 16, 2**20
_PIECE = 2**15


def simulate_states(
    draws: Draws,
    rows: Rows,
    n_paths: int,
    rng: np.random.Generator,
    log_start: np.ndarray | None = None,
    memories: PathMemories | None = None,
    feedback: "Feedback | None" = None,
) -> np.ndarray:
    """Simulate the states of the rows, as an int8 array of shape (n_paths, rows).

    `log_start` replaces the model's start law, and `memories` add to the rows' own terms. If the
    switching depends on past values, `feedback` simulates each row's values before the next move.
    """
    rows, places = rows.with_lead_in()
    is_crowded = n_paths * min(_MANY_STEPS, len(rows)) > _MOST_CELLS
    window = 1 if feedback else _FEW_STEPS if is_crowded else _MANY_STEPS
    switching = _FedSwitching(feedback) if feedback else _Switching(draws, rows, window)
    changes, latest = np.zeros((n_paths, len(rows)), np.int8), np.zeros(n_paths, np.int64)
    with progress("Simulating states", n_paths * len(rows)) as advance:
        for first, end in pairwise([*np.flatnonzero(rows.starts), len(rows)]):
            path, t = np.arange(n_paths), np.full(n_paths, first)
            law = draws.log_start(rows, first) if log_start is None else log_start
            state, age = _first_sub_states(law, n_paths, rng)
            if memories:
                memories.forget()
            while len(path):
                changes[path, t], latest[path] = state - latest[path], state
                if feedback:
                    feedback.reach(t[0], state, rng)
                draw, n_steps = path % len(draws), min(window, end - t.min())
                recalled = memories.stretches(path, state) if memories else None
                chances = switching.chances(draw, state, age, t, n_steps, recalled)
                leaves = rng.random(chances.shape) < chances
                last = leaves.argmax(axis=1)
                left = leaves[np.arange(len(path)), last]
                stay = np.where(left, last + 1, n_steps)
                if memories:
                    memories.record(path[left], state[left], (age + stay)[left])
                t, age = t + stay, np.where(left, 0, age + stay)
                state[left] = switching.destinations(draw, state, t - 1, left, rng)
                advance(int((stay - np.maximum(t - end, 0)).sum()))
                path, t, state, age = (field[t < end] for field in (path, t, state, age))
    return changes.cumsum(axis=1, dtype=np.int8)[:, places]


def _first_sub_states(
    log_start: np.ndarray, n_paths: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw each path's state and age from a (draw, K, ages) table of log masses."""
    chosen, uniform = np.empty(n_paths, np.int64), rng.random(n_paths)
    for i, running in enumerate(np.exp(log_start).reshape(len(log_start), -1).cumsum(axis=1)):
        paths = slice(i, None, len(log_start))
        chosen[paths] = running.searchsorted(uniform[paths] * running[-1], side="right")
    return np.divmod(chosen, log_start.shape[2])


def _choices(masses: Array, rng: np.random.Generator) -> np.ndarray:
    """Draw a column for each row, with chances in proportion to the row's masses."""
    running = np.cumsum(masses, axis=1)
    return (running <= rng.random((len(masses), 1)) * running[:, -1:]).sum(axis=1)


class _Switching:
    """The hazards and the transitions at some rows whose regressors are known beforehand."""

    def __init__(self, draws: Draws, rows: Rows, window: int) -> None:
        self._thresholds, self._n_rows = draws.thresholds, len(rows)
        self._hazards = Hazards(draws, rows.regressors)
        self._matrices = np.exp(draws.hsmm.transitions.log_matrices(draws.params, rows.regressors))
        if not self._hazards.have_terms:
            ages = np.minimum(
                np.arange(draws.thresholds.max() + window), draws.thresholds[:, None] - 1
            )
            by_age = expit(np.take_along_axis(draws.tables[0], ages[None], axis=2))
            self._windows = sliding_window_view(by_age, window, axis=2)

    def chances(
        self,
        draw: np.ndarray,
        state: np.ndarray,
        age: np.ndarray,
        t: np.ndarray,
        n_steps: int,
        more_stretch: np.ndarray | None,
    ) -> np.ndarray:
        """Return the (paths, n_steps) hazards of each path's visit, from its row `t` onwards."""
        if not self._hazards.have_terms:
            return self._windows[draw, state, np.minimum(age, self._thresholds[state]), :n_steps]
        steps = np.arange(n_steps)
        ages, times = age[:, None] + steps, np.minimum(t[:, None] + steps, self._n_rows - 1)
        more_stretch = None if more_stretch is None else more_stretch[:, None]
        return expit(self._hazards.at(draw[:, None], state[:, None], ages, times, more_stretch))

    def destinations(
        self,
        draw: np.ndarray,
        state: np.ndarray,
        t: np.ndarray,
        left: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw the next states of the paths that have `left` their state after the row `t`."""
        row = np.minimum(t[left], self._matrices.shape[1] - 1)
        return _choices(self._matrices[draw[left], row, state[left]], rng)


class _FedSwitching:
    """The same as `_Switching`, for paths that move in step and have regressors of their own."""

    def __init__(self, feedback: "Feedback") -> None:
        self._feedback, self._draws = feedback, feedback.draws

    def _shifts(self, name: str, draw: np.ndarray, state: np.ndarray) -> np.ndarray:
        coefficients = self._draws.params[name][draw, state]
        return np.einsum("n...p,np->n...", coefficients, self._feedback.x[name])

    def chances(
        self,
        draw: np.ndarray,
        state: np.ndarray,
        age: np.ndarray,
        t: np.ndarray,
        n_steps: int,
        more_stretch: np.ndarray | None,
    ) -> np.ndarray:
        dwells, stretches = self._draws.hsmm.dwells, None
        if dwells.stretch is not None:
            stretches = self._shifts(dwells.stretch.name, draw, state)
            stretches += 0.0 if more_stretch is None else more_stretch
        logits = unshifted_logits(self._draws, draw, state, age, stretches)
        if dwells.hazard is not None:
            logits = logits + self._shifts(dwells.hazard.name, draw, state)
        return expit(logits)[:, None]

    def destinations(
        self,
        draw: np.ndarray,
        state: np.ndarray,
        t: np.ndarray,
        left: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        transitions = self._draws.hsmm.transitions
        masses = transitions.matrix(self._draws.params)[draw, state]
        if transitions.choice is not None:
            shifts = self._shifts(transitions.choice.name, draw, state)
            masses = masses * np.exp(shifts - shifts.max(axis=-1, keepdims=True))
        return _choices(masses, rng)[left]


def _ranks_by_state(
    draws: Draws, states: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[Params, slice, np.ndarray, np.ndarray]]:
    """Draw each value's place in its law, from 0 to 1, for one draw and one state at a time.

    Yields those parameters, the paths of that draw, the mask of where those paths are in that
    state, and the (columns, values) ranks there.
    """
    emissions = draws.hsmm.emissions
    for i, state in np.ndindex(min(len(draws), len(states)), draws.hsmm.n_states):
        paths = slice(i, None, len(draws))
        mask = states[paths] == state
        if not (count := np.count_nonzero(mask)):
            continue
        params = {name: values[None, i, state, None] for name, values in draws.params.items()}
        ranks = np.empty((len(emissions.families), count))
        for block in emissions.blocks:
            uniform = rng.uniform(1e-16, 1, (len(block.members), count))
            joint = {name: values[0, 0] for name, values in block.select(params).items()}
            ranks[block.members] = block.family.joint_ranks(uniform, joint)
        yield params, paths, mask, ranks


def _ranks(draws: Draws, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the (columns, paths, rows) places of the values in their laws, given the states."""
    found = np.empty((len(draws.hsmm.emissions.families), *states.shape))
    for _, paths, mask, ranks in _ranks_by_state(draws, states, rng):
        found[:, paths][:, mask] = ranks
    return found


def _values_at(draws: Draws, params: Params, x: dict, column: int, ranks: np.ndarray) -> np.ndarray:
    """Turn one column's ranks into values, by the quantile function of its law."""
    emissions = draws.hsmm.emissions
    family = emissions.families[column]
    of_column = emissions.column(params, column, x)
    law = family.distribution(**of_column)
    # One law for many ranks takes them in pieces, whose working arrays stay in the cache.
    is_one_law = all(np.shape(value)[:2] == (1, 1) for value in of_column.values())
    pieces = np.array_split(ranks, len(ranks) // _PIECE + 1) if is_one_law else [ranks]
    values = np.concatenate([law.ppf(piece).ravel() for piece in pieces])
    return wrapped(values) if family.support == "circle" else values


def simulate_values(
    draws: Draws, states: np.ndarray, rows: Rows, rng: np.random.Generator
) -> np.ndarray:
    """Simulate the (paths, rows, columns) values, given the states and the rows' regressors."""
    emissions = draws.hsmm.emissions
    y = np.empty((*states.shape, len(emissions.families)))
    x = {one.name: rows.x[one.name] for one in emissions.predictors}
    rows_differ = any((columns != columns[:1]).any() for columns in x.values())
    for params, paths, mask, ranks in _ranks_by_state(draws, states, rng):
        times = np.nonzero(mask)[1] if rows_differ else slice(1)
        at_times = {name: columns[times] for name, columns in x.items()}
        for c, of_column in enumerate(ranks):
            y[paths, :, c][mask] = _values_at(draws, params, at_times, c, of_column[:, None])
    return y


class Feedback:
    """Many paths of values through the same rows, for terms that read the values before them.

    Only the rows at the rising positions `simulated` get values for each path. There, the observed
    values in the rows' table stand as they are, and those that are NaN are drawn. The states have
    a row for each of those from number `n_before` on, and the earlier ones share the first state.
    """

    def __init__(
        self,
        draws: Draws,
        design: Design,
        rows: Rows,
        n_paths: int,
        simulated: np.ndarray,
        n_before: int = 0,
    ) -> None:
        self.draws, self.design, self.n_paths = draws, design, n_paths
        self.rows, self._simulated, self._n_before = (
            _with_first_lags(rows, design),
            simulated,
            n_before,
        )
        self.slots = dict(zip(simulated.tolist(), range(len(simulated)), strict=True))
        self.drawn = np.empty((len(simulated), len(design.roles.observed), n_paths))
        self.x: dict[str, np.ndarray] = {}  # each path's regressors at the row last reached
        self._draw = np.arange(n_paths) % len(draws)
        self._unfed = {name: np.nan_to_num(columns[simulated]) for name, columns in rows.x.items()}
        for placed in design.feedback:
            self._unfed[placed.name][placed.index] = 0.0

    @property
    def values(self) -> np.ndarray:
        """The values at the simulated rows, of shape (paths, rows, observed columns)."""
        return self.drawn.transpose(2, 0, 1)

    def regressors(self, slot: int) -> dict[str, np.ndarray]:
        """Make each path's regressors at one of the simulated rows, from its values before that."""
        steps = _PathSteps(self, self._simulated[slot])
        fed = regressors_at(self.design.feedback, steps, self.rows.row_shapes)
        return {name: np.nan_to_num(x) + self._unfed[name][slot] for name, x in fed.items()}

    def reach(self, t: int, states: np.ndarray, rng: np.random.Generator) -> None:
        """Simulate the values at the row `t` of the states, when each path is in these."""
        for slot in range(self._n_before + t if t else 0, self._n_before + t + 1):
            self.x = self.regressors(slot)
            self._emit(slot, states, _ranks(self.draws, states[:, None], rng)[..., 0], self.x)

    def along(self, states: np.ndarray, rng: np.random.Generator) -> None:
        """Simulate all the values, given the (paths, rows) states."""
        states = np.pad(states, ((0, 0), (self._n_before, 0)), mode="edge")
        with progress("Simulating values", len(self._simulated), "row") as advance:
            each_row = self._added(states, rng) if self._only_adds() else self._emitted(states, rng)
            for _ in each_row:
                advance()

    def _only_adds(self) -> bool:
        """Say whether the past merely moves each law along the line, which is far quicker."""
        families = self.draws.hsmm.emissions.families
        fed = [placed for placed in self.design.feedback if not placed.on_switching]
        return all(
            p.target == "emission_mean" and families[c]._adds for p in fed for c in p.columns
        )

    def _added(self, states: np.ndarray, rng: np.random.Generator) -> Iterator[None]:
        """Draw all values without their lags, and then add the lags' effects row by row."""
        unfed = replace(self.rows[self._simulated], x=self._unfed)
        self.drawn[:] = simulate_values(self.draws, states, unfed, rng).transpose(1, 2, 0)
        terms = [placed for placed in self.design.feedback if not placed.on_switching]
        first_state = self._draw * self.draws.hsmm.n_states
        for slot, state in enumerate(np.ascontiguousarray(states.T)):
            steps, component = _PathSteps(self, self._simulated[slot]), first_state + state
            for placed in terms:
                coefficients = self.draws.params[placed.name][..., placed.span]
                for p, lags in enumerate(placed.at(steps).T):
                    known = np.nan_to_num(lags) if np.isnan(lags).any() else lags
                    for c in placed.columns:
                        self.drawn[slot, c] += coefficients[..., c, p].take(component) * known
            self._keep_known(slot)
            yield

    def _emitted(self, states: np.ndarray, rng: np.random.Generator) -> Iterator[None]:
        """Draw the values row by row, each path from its own law."""
        ranks = _ranks(self.draws, states, rng)
        for slot in range(len(self._simulated)):
            self._emit(slot, states[:, slot], ranks[..., slot], self.regressors(slot))
            yield

    def _emit(self, slot: int, states: np.ndarray, ranks: np.ndarray, x: dict) -> None:
        """Turn the (columns, paths) ranks of one row into values, under each path's regressors."""
        # Each path passes for a draw of a model with one state, at one row.
        params = {name: v[self._draw, states, None] for name, v in self.draws.params.items()}
        x = {name: columns[:, None] for name, columns in x.items()}
        for c in np.flatnonzero(np.isnan(self._known(slot))).tolist():
            self.drawn[slot, c] = _values_at(self.draws, params, x, c, ranks[c, :, None, None])
        self._keep_known(slot)

    def _known(self, slot: int) -> np.ndarray:
        return self.rows.table[self._simulated[slot], self.design.roles.observed]

    def _keep_known(self, slot: int) -> None:
        known = self._known(slot)
        self.drawn[slot, ~np.isnan(known)] = known[~np.isnan(known), None]


def _with_first_lags(rows: Rows, design: Design) -> Rows:
    """Put a column's median in place of missing values that come too early to have lags."""
    table, ages = rows.table.copy(), np.minimum(rows.ages, np.arange(len(rows)))
    for values in (table[:, column] for column in design.roles.observed):
        missing = np.isnan(values)
        if (lacking := missing & (ages < design.n_conditioned)).any() and not missing.all():
            values[lacking] = np.quantile(values[~missing], 0.5, method="lower")
    return replace(rows, table=table, ages=ages)


class _PathSteps(Steps):
    """The same row of every path, where terms read the values that the path has drawn."""

    def __init__(self, feedback: Feedback, row: int) -> None:
        rows, schema = feedback.rows, feedback.design.schema
        time, age, at = rows.time[[row]], rows.ages[[row]], np.array([row])
        self._one = Steps(rows.table, time, age, at, schema)
        time, age, at = (np.broadcast_to(one, feedback.n_paths) for one in (time, age, at))
        super().__init__(rows.table, time, age, at, schema)
        self._feedback, self._row = feedback, row

    def values(self, column: Column, lag: int = 0) -> np.ndarray:
        shared, position = self._one.values(column, lag), self._position(column)
        slot, observed = self._feedback.slots.get(self._row - lag), list(self._schema.observed)
        if slot is None or position not in observed or lag > self._ages[0]:
            return shared.repeat(len(self))
        return self._feedback.drawn[slot, observed.index(position)].copy()
