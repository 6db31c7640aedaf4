"""The states that a fitted model finds in a recording, with the edges of rest placed to the row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import ApproxHSMM
from .._prediction._paths import posterior_paths
from ._hsmm import NAP, NIGHT, OFF, public
from ._periods import average_day, find_periods, summarise
from ._signals import Signals
from ._steps import Stepped, long_runs, runs

_N_PATHS = 256  # a probability then has a standard error of at most 0.03


@dataclass(frozen=True)
class Decoded:
    """States on the model's steps, and rest on the finer ticks."""

    stepped: Stepped
    levels: pd.Series  # a step's activity over the floor and scale; NaN where missing or not worn
    rest: np.ndarray  # its probability at each tick
    waking: np.ndarray  # (step, 3): the probabilities of the other states, given that it is not
    margins: Callable[[list[tuple[int, int]]], np.ndarray]

    @property
    def observed(self) -> np.ndarray:
        return self.levels.notna().to_numpy()

    @cached_property
    def proba(self) -> pd.DataFrame:
        """The probability of each state at each step."""
        rest = self.rest.reshape(len(self.levels), -1).mean(axis=1)
        return pd.DataFrame(_joined(rest, self.waking), self.levels.index).add_prefix("state_")

    @cached_property
    def row_proba(self) -> np.ndarray:
        return _joined(self.rest[self.stepped.row_ticks], self.waking[self.stepped.places])

    @property
    def row_observed(self) -> np.ndarray:
        return self.observed[self.stepped.places]

    @cached_property
    def periods(self) -> pd.DataFrame:
        stepped = self.stepped
        rest = pd.Series(self.rest, stepped.ticks.index)
        observed = np.repeat(self.observed, stepped.ticks_per_step)
        return find_periods(rest, observed, stepped.tick, stepped.extent, self.margins)

    def summary(self) -> pd.Series:
        return summarise(self.proba, self.observed, self.periods, self.stepped.step)

    def daily_profile(self) -> pd.DataFrame:
        return average_day(self.proba, self.observed, self.stepped.step)


def likeliest(proba: np.ndarray) -> np.ndarray:
    """Rest is weighed against all waking states together, not against each one."""
    return np.where(proba[:, 0] > 0.5, 0, 1 + proba[:, 1:].argmax(axis=1))


def waking_shares(proba: np.ndarray) -> np.ndarray:
    waking = proba[:, 1:] + np.finfo(float).tiny
    return waking / waking.sum(axis=1, keepdims=True)


def smooth(
    hsmm: ApproxHSMM, signals: Signals, stepped: Stepped, least: pd.Timedelta | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """The steps, blank where the device was off for `least` or more, and the states' chances."""
    proba = hsmm.predict_proba(signals.observations(stepped.steps, stepped.step))
    worn = stepped.steps.copy()
    if least is not None:
        worn.loc[long_runs(proba[:, OFF] > 0.5, least / stepped.step)] = np.nan
    return worn, public(proba)


def sample_paths(
    hsmm: ApproxHSMM, X: pd.DataFrame, n_paths: int, rng: np.random.Generator
) -> np.ndarray:
    """As ``sample_states`` but at the posterior mean, so that one filter serves all the paths."""
    model = hsmm._model
    rows, _ = model.encode(model.read(X, None))
    return posterior_paths(model.point, rows, n_paths, rng)


def decode(
    hsmm: ApproxHSMM, signals: Signals, stepped: Stepped, least: pd.Timedelta | None
) -> Decoded:
    worn, proba = smooth(hsmm, signals, stepped, least)
    rng = np.random.default_rng(hsmm.random_state)
    # With non-wear blank, the paths say what the person did meanwhile, and not the device.
    paths = sample_paths(hsmm, signals.observations(worn, stepped.step), _N_PATHS, rng)
    seen = np.repeat(worn["activity"].notna().to_numpy(), stepped.ticks_per_step)
    fine = signals.levels(stepped.ticks).where(seen).to_numpy()
    visits = refine(np.isin(paths, [NIGHT, NAP]), fine, stepped.tick, rng)
    levels, rest = signals.levels(worn["activity"]), visits.probability(len(fine))
    return Decoded(stepped, levels, rest, waking_shares(proba), visits.margins)


def _joined(rest: np.ndarray, waking: np.ndarray) -> np.ndarray:
    return np.column_stack([rest, (1 - rest[:, None]) * waking])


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
