"""Sampled paths of rest, with their edges moved from the model's steps to the recording's rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._steps import runs

_REACH = pd.Timedelta("20min")  # about the time that it takes to settle, or to get up
_MEMORY = pd.Timedelta("5min")  # rows within this time are one movement, and count as one
_N_BINS = 8  # of the rows' levels: each still gets dozens of a single day's minutes
_INTERVAL = (0.05, 0.95)
_LYING_STILL = pd.Timedelta("10min")  # sd of the time between a change in movement and one in sleep


class Visits(NamedTuple):
    """Every stretch of rest in `n_paths` paths. A tick is a part of a step, as long as a row."""

    path: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    lags: np.ndarray  # (2, visit): ticks from start and stop to falling asleep and waking
    n_paths: int

    def probability(self, n_ticks: int) -> np.ndarray:
        """The share of the paths that rest at each tick."""
        begun = np.bincount(self.start, minlength=n_ticks + 1)
        ended = np.bincount(self.stop, minlength=n_ticks + 1)
        return np.cumsum(begun - ended)[:-1] / self.n_paths

    def margins(self, spans: list[tuple[int, int]]) -> np.ndarray:
        """For `find_periods`. A span is matched to the visit of each path that it overlaps most."""
        return np.reshape([self._margins(*span) for span in spans], (-1, 3, 2))

    def _margins(self, start: int, stop: int) -> np.ndarray:
        overlaps = np.minimum(self.stop, stop) - np.maximum(self.start, start)
        touching = np.flatnonzero(overlaps > 0)
        ranked = touching[np.argsort(-overlaps[touching], kind="stable")]
        best = ranked[np.unique(self.path[ranked], return_index=True)[1]]
        onsets = self.start[best] + self.lags[0, best] - start
        ends = self.stop[best] + self.lags[1, best] - stop
        lower, upper = np.quantile([onsets, ends, ends - onsets], _INTERVAL, axis=1)
        # The half tick is for where in its row the change came.
        return np.column_stack([-lower, upper]).clip(min=0) + 0.5


def refine(
    resting: np.ndarray, levels: np.ndarray, tick: pd.Timedelta, rng: np.random.Generator
) -> Visits:
    """From (path, step) booleans and the level at each tick, which is NaN where there is none.

    Each switch is drawn again from the ticks near it, by how well it divides their levels.
    """
    per_step, reach = len(levels) // resting.shape[1], _REACH // tick
    evidence = _evidence_of_rest(levels, np.repeat(resting.mean(axis=0), per_step))
    so_far = np.append(0, np.cumsum(evidence)) * min(tick / _MEMORY, 1)
    edges = []
    for path in resting:
        coarse = np.array(runs(path), int).reshape(-1, 2, 1) * per_step
        choices = np.clip(coarse + np.arange(-reach, reach + 1), 0, len(levels))
        # Rest that is under way at an end of the recording has no switch there.
        choices = np.where((coarse == 0) | (coarse == len(levels)), coarse, choices)
        log_weights = so_far[choices] * [[-1], [1]]
        drawn = (log_weights + rng.gumbel(size=choices.shape)).argmax(axis=2, keepdims=True)
        fine = np.take_along_axis(choices, drawn, axis=2).ravel()
        # A switch stops at the one before it, so that a path's visits never overlap.
        edges.append(np.maximum.accumulate(fine).reshape(-1, 2))
    numbers = np.repeat(np.arange(len(edges)), [len(of_path) for of_path in edges])
    starts, stops = np.concatenate(edges).T
    lags = rng.normal(0, _LYING_STILL / tick, (2, len(starts)))
    return Visits(numbers, starts, stops, lags, len(resting))


def _evidence_of_rest(levels: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The log ratio of how common each tick's level is at rest and awake; 0 without a level."""
    seen, evidence = ~np.isnan(levels), np.zeros(len(levels))
    if not seen.any():
        return evidence
    cuts = np.quantile(levels[seen], np.arange(1, _N_BINS) / _N_BINS, method="lower")
    bins = np.searchsorted(cuts, levels[seen])
    at_rest = 1 + np.bincount(bins, rest[seen], _N_BINS)
    awake = 1 + np.bincount(bins, 1 - rest[seen], _N_BINS)
    evidence[seen] = np.log(at_rest / at_rest.sum() * awake.sum() / awake)[bins]
    return evidence
