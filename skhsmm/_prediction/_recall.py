"""The columns of a `Memory`: from its pilot's filter over real rows, or along simulated paths."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from .._hsmm._draws import FEW_ROWS, Draws, check_possible
from .._hsmm._dwell_laws import dwell_laws
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._predictor import PlacedTerm
from .._hsmm._rows import Padded, Rows, table_width
from .._runtime._arrays import Array
from .._runtime._compile import run
from ..likelihood._tracking import Prospect, opening, track
from ..terms import Memory
from ..terms._memory import after_visit

_BLOCK = 2048  # rows that one call of the filter takes
_STRAY = 0.025  # the share of the pilot's dwells at each end that may be pulled in
_LEAST_REACH = 2.0  # a dwell within this factor of the median never is


def follow_pilot(term: Memory, pilot: Draws) -> None:
    """Give the term its pilot, and the dwells that are usual under it."""
    laws = dwell_laws(pilot.hsmm.dwells, pilot[0])
    typical, ranges = [], []
    for law in (laws[state] for state in term.states_):
        median, pmf = law.quantile(0.5), np.exp(law.log_pmf)
        shortest = max(min(law.quantile(_STRAY), median / _LEAST_REACH), 1.0)
        longest = max(law.quantile(1 - _STRAY), median * _LEAST_REACH)
        logs = np.log(np.clip(np.arange(1, len(pmf) + 1), shortest, longest))
        typical.append(np.exp(pmf @ logs + np.exp(law.log_survival[-1]) * logs[-1]))
        ranges.append((shortest, longest))
    term._follow(pilot, np.array(typical), np.array(ranges, float))


def _program(
    hsmm: HSMM, params: Params, rule: dict, data: Padded, carried: Prospect
) -> tuple[Array, Prospect]:
    def remember(memories: Array, ages: Array) -> Array:
        return after_visit(rule, memories, jnp.arange(hsmm.n_states)[:, None], ages)

    chain, stationary = hsmm.chain(params, data), hsmm.start.kind == "stationary"
    first = opening(chain, data.layout.thresholds, stationary, len(rule["states"]))
    log_emissions = hsmm.log_emissions(params, data)
    found, carried = track(log_emissions, chain, data.layout, first, carried, remember)
    return found.memories, carried


def with_columns(rows: Rows, placed: PlacedTerm, columns: np.ndarray | float) -> Rows:
    """The rows, with these in the place of the term's own."""
    regressors = rows.x[placed.name].copy()
    regressors[placed.index] = columns
    return replace(rows, x=rows.x | {placed.name: regressors})


@dataclass(frozen=True)
class Recall:
    """What the pilot's filter knows after the rows so far."""

    placed: PlacedTerm
    columns: np.ndarray  # at the last of them
    prospect: Prospect

    @classmethod
    def blank(cls, placed: PlacedTerm) -> "Recall":
        """Before any rows."""
        pilot, width = _pilot(placed), len(placed.labels)
        table = np.zeros((pilot.hsmm.n_states, table_width(pilot.thresholds, "jax")))
        return cls(placed, np.zeros(width), Prospect(table, table, np.zeros((*table.shape, width))))

    def state(self) -> list[np.ndarray]:
        return [self.columns, *map(np.asarray, self.prospect)]

    def resumed(self, state: list[np.ndarray]) -> "Recall":
        return Recall(self.placed, state[0], Prospect(*state[1:]))

    def held(self, rows: Rows) -> Rows:
        """The next rows, as a forecast takes them."""
        return with_columns(rows, self.placed, self.columns)

    def through(self, rows: Rows) -> tuple[Rows, "Recall"]:
        """The next rows with their columns, and what is known after them."""
        pilot, prospect, rule = _pilot(self.placed), self.prospect, _term(self.placed)._rule
        # Labels constrain a fit but no prediction, and the columns must be the same in both.
        longer, places = replace(rows, ruled_out=rows.ruled_out[:, :0]).with_lead_in()
        length, parts = FEW_ROWS if len(longer) <= FEW_ROWS else _BLOCK, []
        for first in range(0, len(longer), length):
            block = replace(longer[first : first + length], lead_in=None)
            data, _ = pilot.hsmm.pad(block, pilot.thresholds, length)
            columns, prospect = run(_program, (pilot.hsmm,), pilot[0], rule, data, prospect)
            parts.append(columns[: len(block)])
        columns = np.concatenate(parts)[places]
        check_possible(columns)
        return with_columns(rows, self.placed, columns), Recall(self.placed, columns[-1], prospect)


def remembered(rows: Rows, placed: PlacedTerm | None) -> Rows:
    """Whole sequences, with the columns of the `Memory` if there is one."""
    return rows if placed is None else Recall.blank(placed).through(rows)[0]


class PathMemories:
    """Those of simulated paths, which know their own visits."""

    def __init__(self, placed: PlacedTerm, draws: Draws, n_paths: int) -> None:
        self._rule = _term(placed)._rule
        self._coefficients = draws.params[placed.name][placed.index]
        self._columns = np.zeros((n_paths, len(placed.labels)))

    def forget(self) -> None:
        self._columns[:] = 0.0

    def record(self, paths: np.ndarray, states: np.ndarray, dwells: np.ndarray) -> None:
        """These paths' visits have ended."""
        self._columns[paths] = after_visit(self._rule, self._columns[paths], states, dwells)

    def stretches(self, paths: np.ndarray, states: np.ndarray) -> np.ndarray:
        coefficients = self._coefficients[paths % len(self._coefficients), states]
        return np.sum(coefficients * self._columns[paths], axis=1)


def _term(placed: PlacedTerm) -> Memory:
    assert isinstance(placed.term, Memory)
    return placed.term


def _pilot(placed: PlacedTerm) -> Draws:
    pilot = _term(placed)._pilot
    assert pilot is not None
    return pilot
