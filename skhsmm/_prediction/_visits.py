"""The law of the current visit at every row: its state and its age, from the past alone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._hsmm._draws import Draws, check_possible
from .._hsmm._model import HSMM
from .._hsmm._padded import Padded, table_width
from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._runtime._compile import run
from .._runtime._shared import Shared
from ..likelihood._tracking import Prospect, Track, opening, track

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
