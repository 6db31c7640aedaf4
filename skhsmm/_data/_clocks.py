"""Pairs of covariates that are the cosine and sine of a clock, and so are known at every step."""

from dataclasses import dataclass, replace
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
    zone: str | None = None  # whose local time it follows, or None if it follows elapsed time

    @property
    def frequency(self) -> float:
        """The number of cycles per step."""
        return float(np.angle(np.linalg.eigvals(self.step)).max() / (2 * np.pi))

    def fill(self, values: np.ndarray, grid: Grid) -> None:
        """Fill in the pair wherever it is missing, by turning on from the last row that has it."""
        pair, rows = values[:, self.columns], np.arange(len(values))
        known = ~np.isnan(pair).any(axis=1)
        latest = np.maximum.accumulate(np.where(known, rows, -1))
        lacking = ~known & (latest >= np.maximum.accumulate(np.where(grid.starts, rows, 0)))
        if not lacking.any():
            return
        time = rows + _clock_changes(grid, self.zone)
        turns, axes = np.linalg.eig(self.step)
        anchors = np.column_stack([pair[latest[lacking]], np.ones(lacking.sum())])
        angles = np.outer((time - time[latest])[lacking], np.angle(turns))
        turned = anchors @ axes * np.exp(1j * angles)
        values[np.ix_(lacking, self.columns)] = (turned @ np.linalg.inv(axes)).real[:, :2]


def _clock_changes(grid: Grid, zone: str | None) -> np.ndarray:
    """Count, at each step, by how many steps the local clock of `zone` has been put forward."""
    if zone is None or grid.axis.kind != "zoned":
        return np.zeros(len(grid.ticks))
    elapsed = grid.axis.steps(grid.ticks)
    return np.round(replace(grid.axis, zone=zone).local_steps(elapsed) - elapsed, 6)


def find_clocks(values: np.ndarray, grid: Grid, covariates: list[int]) -> tuple[Clock, ...]:
    """Find the neighbouring covariates that form a clock. `values` has a row for every step."""
    clocks: list[Clock] = []
    for first, second in pairwise(covariates):
        if clocks and first in clocks[-1].columns:
            continue
        points = np.column_stack([values[:, [first, second]], np.ones(len(values))])
        known = ~np.isnan(points).any(axis=1)
        moves = np.flatnonzero(known[:-1] & known[1:] & ~grid.starts[1:])
        at_a_change = np.diff(_clock_changes(grid, grid.axis.zone))[moves] != 0
        if len(plain := moves[~at_a_change]) < _LEAST_STEPS:
            continue
        step = np.linalg.lstsq(points[plain], points[plain + 1])[0]
        misfits = np.abs(points[moves] @ step - points[moves + 1]).max(axis=1)
        is_exact = misfits < _EXACT * np.ptp(points[moves], axis=0).max()
        turns = np.linalg.eigvals(step)
        steady = np.abs(np.abs(turns) - 1).max() < 1e-6 and turns.imag.max() > 1e-6
        if not (steady and is_exact[~at_a_change].all()):
            continue
        clock = Clock([first, second], step)
        # A change of the clocks among the training rows shows which time the columns follow.
        is_local = not is_exact.all() if at_a_change.any() else _seems_local(clock, clocks, grid)
        clocks.append(replace(clock, zone=grid.axis.zone) if is_local else clock)
    return tuple(clocks)


def _seems_local(clock: Clock, others: list[Clock], grid: Grid) -> bool:
    """Whether the clock has a period that follows local time, or is a harmonic of one that does."""
    multiples = np.array([clock.frequency / other.frequency for other in others if other.zone])
    is_harmonic = np.isclose(multiples, multiples.round()).any()
    return bool(is_harmonic) or grid.axis.is_local_period(1 / clock.frequency)
