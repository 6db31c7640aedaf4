"""Covariates that turn like a clock, and so are known at absent and future rows."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ._sequences import Grid

_EXACT = 1e-8  # the misfit, relative to the amplitude, that rounding can explain
_LEAST_STEPS = 8  # from fewer, any two columns could seem to turn


@dataclass(frozen=True)
class Clock:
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


def find_clocks(values: np.ndarray, grid: Grid, covariates: list[int]) -> tuple[Clock, ...]:
    """Among neighbouring covariates, whose `values` lie on the grid."""
    clocks: list[Clock] = []
    for first, second in pairwise(covariates):
        if clocks and first in clocks[-1].columns:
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
            clocks.append(Clock([first, second], step))
    return tuple(clocks)
