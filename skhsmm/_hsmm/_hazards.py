"""The hazards of some draws at some rows, under all their terms, in NumPy."""

from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import expit

from .._runtime._arrays import Array
from ..likelihood._blend import blended_logits, logits_at, nearby_knots
from ._draws import Draws
from ._dwells import bounded
from ._predictor import Regressors


class Hazards:
    """The logit of the chance that a visit ends, for each draw, state, age and row.

    Indices of those four broadcast together. Ages count from 0.
    """

    def __init__(self, draws: Draws, x: Regressors) -> None:
        dwells = draws.hsmm.dwells
        self.draws, self._knots = draws, dwells.knots
        self.shifts = np.asarray(dwells.shifts(draws.params, x))
        self.stretches = np.asarray(dwells.stretches(draws.params, x))

    @property
    def have_terms(self) -> bool:
        """Whether any term acts on the hazards or on the mean dwells."""
        return bool(self.shifts.size or self.stretches.size)

    def change_at(self, row: int) -> bool:
        """Whether the hazards at this row differ from those at the row before."""
        parts = (part for part in (self.shifts, self.stretches) if part.size)
        return any((part[..., row] != part[..., row - 1]).any() for part in parts)

    def table(self, row: int) -> np.ndarray:
        """Return the logits at one row, of shape (draw, K, largest threshold)."""
        logits = self._stretched_table(row)
        return logits + self.shifts[..., row, None] if self.shifts.size else logits

    def by_age(self, draw: np.ndarray | int, state: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return the logits for these draws, states and rows, with age on a new last axis."""
        if self.stretches.size:
            places = self._knots.positions(self.stretches[draw, state, row])
            knots = nearby_knots(places, self._knots.n_knots)
            nearby = self.draws.knot_tables[np.expand_dims(draw, -1), state[..., None], knots]
            logits = np.asarray(blended_logits(knots, nearby, places))
        else:
            logits = self.draws.tables[0][draw, state]
        return logits + self.shifts[draw, state, row, None] if self.shifts.size else logits

    def at(
        self,
        draw: np.ndarray,
        state: np.ndarray,
        age: np.ndarray,
        row: np.ndarray,
        more_stretch: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the logits of single visits. `more_stretch` adds to each one's stretch."""
        if self._steady_table is not None and more_stretch is None:
            logits = self._steady_table[
                draw, state, np.minimum(age, self.draws.thresholds[state] - 1)
            ]
        else:
            stretches = self.stretches[draw, state, row]
            stretches = stretches if more_stretch is None else stretches + more_stretch
            logits = unshifted_logits(self.draws, draw, state, age, stretches)
        return logits + self.shifts[draw, state, row] if self.shifts.size else logits

    def mean_dwells(self, n_rows: int) -> np.ndarray:
        """Return the (draw, row, K) mean dwells, if the terms kept their values at each row.

        Under terms on the hazard they are those of the model's laws, which end in geometric tails.
        """
        draws, dwells = self.draws, self.draws.hsmm.dwells
        if self.stretches.size and not self.shifts.size:
            stretches = bounded(np.swapaxes(self.stretches, 1, 2))
            return np.asarray(
                dwells.stretched_means(dwells.means(draws.params)[:, None], stretches)
            )
        means = np.full((len(draws), n_rows, len(draws.thresholds)), np.inf)
        for draw, state in product(range(len(draws)), np.flatnonzero(~dwells.absorbing)):
            logits = self.by_age(draw, np.full(n_rows, state), np.arange(n_rows))
            logits = logits[:, : draws.thresholds[state]]
            survival = np.cumprod(expit(-logits), axis=1)
            tail = survival[:, -1] / np.maximum(expit(logits[:, -1]), 1e-300)
            means[draw, :, state] = 1 + survival[:, :-1].sum(axis=1) + tail
        return means

    @cached_property
    def _steady_table(self) -> np.ndarray | None:
        """The logits before any shifts, if those are the same at every row; else None."""
        return (
            self._stretched_table(0) if (self.stretches == self.stretches[..., :1]).all() else None
        )

    def _stretched_table(self, row: int) -> np.ndarray:
        """Return one row's logits under the terms on the mean dwell, before any shifts."""
        if not self.stretches.size:
            return self.draws.tables[0]
        places = self._knots.positions(self.stretches[..., row])
        return np.asarray(logits_at(self.draws.knot_tables, places))


def unshifted_logits(
    draws: Draws,
    draw: np.ndarray | int,
    state: np.ndarray,
    age: np.ndarray,
    stretches: Array | None,
) -> np.ndarray:
    """Return the logits of single visits at their `stretches`, before terms on the hazard."""
    age = np.minimum(age, draws.thresholds[state] - 1)
    if stretches is None:
        return draws.tables[0][draw, state, age]
    places = draws.hsmm.dwells.knots.positions(stretches)
    knots = nearby_knots(places, draws.hsmm.dwells.knots.n_knots)
    nearby = draws.knot_tables[np.expand_dims(draw, -1), state[..., None], knots, age[..., None]]
    return np.asarray(blended_logits(knots, nearby[..., None], places))[..., 0]
