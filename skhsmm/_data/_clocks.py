"""Covariates that come from time itself, and so are known at absent and future rows."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._hsmm._rows import LeadIn
from ._sequences import Grid

_FIRST_LEAD_IN = 48  # steps; a fit lengthens it until the start law has settled
_EXACT = 1e-8  # the misfit, relative to the amplitude, that rounding can explain
_LEAST_STEPS = 8  # from fewer, any two columns could seem to turn


def waves(steps: np.ndarray, frequency: float, count: int) -> np.ndarray:
    """Columns cos 1, sin 1, cos 2, sin 2, ..."""
    angles = 2 * np.pi * frequency * np.outer(steps, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(steps), 2 * count)


def wave_names(count: int) -> list[str]:
    return [f"{wave}_{n}" for n in range(1, count + 1) for wave in ("cos", "sin")]


@dataclass(frozen=True)
class Harmonics:
    """The harmonic estimator's waves, and the parts of the model that they act `on`."""

    frequency: float
    count: int
    on: tuple[str, ...]
    frequency_draws: np.ndarray | None

    def count_on(self, part: str) -> int:
        return self.count if part in self.on else 0

    def lead_in(self) -> LeadIn | None:
        counts = self.count_on("hazard"), self.count_on("transition")
        return LeadIn(_FIRST_LEAD_IN, self.frequency, *counts) if any(counts) else None


@dataclass(frozen=True)
class Dial:
    """Two columns of X that go round an ellipse, as the cosine and sine of a clock do.

    It is recognised by its values, so it survives any scaler and needs no names.
    """

    columns: list[int]
    step: np.ndarray  # (3, 3), which takes a row's (first, second, 1) to the next row's

    def fill(self, values: np.ndarray, grid: Grid) -> None:
        """Carry on from the latest row that has both columns, wherever one lacks them."""
        pair, rows = values[:, self.columns], np.arange(len(values))
        known = ~np.isnan(pair).any(axis=1)
        latest = np.maximum.accumulate(np.where(known, rows, -1))
        lacking = ~known & (latest >= np.maximum.accumulate(np.where(grid.starts, rows, 0)))
        if not lacking.any():
            return
        turns, axes = np.linalg.eig(self.step)
        anchors = np.column_stack([pair[latest[lacking]], np.ones(lacking.sum())])
        turned = anchors @ axes * np.exp(1j * np.outer((rows - latest)[lacking], np.angle(turns)))
        values[np.ix_(lacking, self.columns)] = (turned @ np.linalg.inv(axes)).real[:, :2]


def find_dials(values: np.ndarray, grid: Grid, covariates: list[int]) -> tuple[Dial, ...]:
    """Among neighbouring covariates, whose `values` lie on the grid."""
    dials: list[Dial] = []
    for first, second in pairwise(covariates):
        if dials and first in dials[-1].columns:
            continue
        points = np.column_stack([values[:, [first, second]], np.ones(len(values))])
        known = ~np.isnan(points).any(axis=1)
        moves = np.flatnonzero(known[:-1] & known[1:] & ~grid.starts[1:])
        if len(moves) < _LEAST_STEPS:
            continue
        step = np.linalg.lstsq(points[moves], points[moves + 1])[0]
        misfit = np.abs(points[moves] @ step - points[moves + 1]).max()
        turns = np.linalg.eigvals(step)
        steady = np.abs(np.abs(turns) - 1).max() < 1e-6 and turns.imag.max() > 1e-6
        if steady and misfit < _EXACT * np.ptp(points[moves], axis=0).max():
            dials.append(Dial([first, second], step))
    return tuple(dials)
