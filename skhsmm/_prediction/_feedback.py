"""Simulation a step at a time, for terms that read the values which came before."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from .._data._design import Design
from .._hsmm._draws import Draws
from .._hsmm._hazards import unshifted_logits
from .._hsmm._parameter import Params
from .._hsmm._predictor import regressors_at
from .._hsmm._rows import Rows
from ..families._structured_laws import wrapped
from ..terms import Steps
from ._recall import PathMemories
from ._simulation import choices, draw_ranks, first_sub_states, simulate_values


class Histories:
    """Many paths through the same rows. Path i takes draw i, and the draws are used in turn.

    The observed values in the rows' table stand as they are, and those that are NaN are simulated.
    """

    def __init__(self, draws: Draws, design: Design, rows: Rows, n_paths: int) -> None:
        self.draws, self.design, self.rows = draws, design, rows
        self._tables = np.tile(rows.table, (n_paths, 1, 1))
        self._draw = np.arange(n_paths) % len(draws)
        self._fed = {placed.name: rows.row_shapes[placed.name] for placed in design.feedback}
        self._unfed = {name: columns.copy() for name, columns in rows.x.items()}
        for placed in design.feedback:
            self._unfed[placed.name][placed.index] = 0.0

    @property
    def values(self) -> np.ndarray:
        """Of shape (paths, rows, observed columns)."""
        return self._tables[..., self.design.roles.observed]

    def regressors(self, paths: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        """A row for each path at its time, from the values that it has before then."""
        fed = self._fed_regressors(paths, times)
        return {
            name: np.nan_to_num(x[times]) + fed.get(name, 0.0) for name, x in self._unfed.items()
        }

    def _fed_regressors(self, paths: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        rows, table = self.rows, self._tables.reshape(-1, self._tables.shape[2])
        ages, at = np.minimum(rows.ages[times], times), paths * len(rows) + times
        steps = Steps(table, rows.time[times], ages, at, self.design.schema)
        fed = regressors_at(self.design.feedback, steps, self._fed)
        return {name: np.nan_to_num(x) for name, x in fed.items()}

    def _now(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self._draw)), np.full(len(self._draw), t)

    def along(self, states: np.ndarray, rng: np.random.Generator) -> None:
        """Simulate the values in these (paths, rows) states."""
        if self._only_adds():
            self._add_up(states, rng)
            return
        ranks = draw_ranks(self.draws, states, rng)
        for t in range(len(self.rows)):
            self._emit(t, states[:, t], ranks[:, t])

    def _only_adds(self) -> bool:
        """Whether the past merely moves each law along the line, which is far quicker."""
        families = self.draws.hsmm.emissions.families
        fed = [placed for placed in self.design.feedback if not placed.on_switching]
        return all(
            p.target == "emission_mean" and families[c]._adds for p in fed for c in p.columns
        )

    def _add_up(self, states: np.ndarray, rng: np.random.Generator) -> None:
        y = simulate_values(self.draws, states, replace(self.rows, x=self._unfed), rng)
        predictors = [p for p in self.draws.hsmm.emissions.predictors if p.name in self._fed]
        for t in range(len(self.rows)):
            x = self._fed_regressors(*self._now(t))
            for predictor in predictors:
                coefficients = self.draws.params[predictor.name][self._draw, states[:, t]]
                regressors = x[predictor.name].reshape(len(states), -1, predictor.width)
                y[:, t] += (coefficients * regressors).sum(axis=-1)
            self._record(t, y[:, t])

    def _emit(self, t: int, states: np.ndarray, ranks: np.ndarray) -> None:
        if not np.isnan(self.rows.table[t, self.design.roles.observed]).any():
            return
        emissions, x = self.draws.hsmm.emissions, self.regressors(*self._now(t))
        # Each path passes for a draw of a model with one state, at one row.
        params = {name: values[:, None] for name, values in self._of_paths(states).items()}
        x = {name: columns[:, None] for name, columns in x.items()}
        y = np.empty_like(ranks)
        for c, family in enumerate(emissions.families):
            law = family.distribution(**emissions.column(params, c, x))
            values = law.ppf(ranks[:, c, None, None]).ravel()
            y[:, c] = wrapped(values) if family.support == "circle" else values
        self._record(t, y)

    def _of_paths(self, states: np.ndarray) -> Params:
        """Each path's parameters in its state."""
        return {name: values[self._draw, states] for name, values in self.draws.params.items()}

    def _record(self, t: int, y: np.ndarray) -> None:
        observed = self.design.roles.observed
        known = self.rows.table[t, observed]
        self._tables[:, t, observed] = np.where(np.isnan(known), y, known)

    def with_states(
        self,
        rng: np.random.Generator,
        log_start: np.ndarray | None = None,
        first: int = 0,
        memories: PathMemories | None = None,
    ) -> np.ndarray:
        """Simulate states and values in turn, and give the states.

        `log_start` replaces the model's start law. It holds at the row `first`, whose state the
        earlier rows share. `memories` add to the rows' own terms.
        """
        draws, n_paths = self.draws, len(self._draw)
        states = np.empty((n_paths, len(self.rows)), np.int64)
        for t in range(len(self.rows)):
            if self.rows.starts[t]:
                law = draws.log_start(self.rows, t) if log_start is None else log_start
                state, age = first_sub_states(draws, n_paths, rng, law)
                if memories:
                    memories.forget()
            elif t > first:
                state, age = self._moved(t - 1, state, age, rng, memories)
            states[:, t] = state
            self._emit(t, state, draw_ranks(draws, state[:, None], rng)[:, 0])
        return states

    def _moved(
        self,
        t: int,
        state: np.ndarray,
        age: np.ndarray,
        rng: np.random.Generator,
        memories: PathMemories | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sub-states that follow those at the row `t`."""
        draws, hsmm = self.draws, self.draws.hsmm
        params, x = self._of_paths(state), self.regressors(*self._now(t))
        paths, stretches = np.arange(len(state)), None
        if (stretch := hsmm.dwells.stretch) is not None:
            stretches = (params[stretch.name] * x[stretch.name]).sum(axis=-1)
            stretches += memories.stretches(paths, state) if memories else 0.0
        logits = unshifted_logits(draws, self._draw, state, age, stretches)
        if (hazard := hsmm.dwells.hazard) is not None:
            logits = logits + (params[hazard.name] * x[hazard.name]).sum(axis=-1)
        masses = hsmm.transitions.matrix(params)
        if (choice := hsmm.transitions.choice) is not None:
            shifts = (params[choice.name] * x[choice.name][:, None]).sum(axis=-1)
            masses = masses * np.exp(shifts - shifts.max(axis=-1, keepdims=True))
        leaves = rng.random(len(state)) < expit(logits)
        if memories:
            memories.record(paths[leaves], state[leaves], age[leaves] + 1)
        return np.where(leaves, choices(masses, rng), state), np.where(leaves, 0, age + 1)
