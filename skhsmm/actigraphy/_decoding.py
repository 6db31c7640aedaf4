"""The states that a fitted model finds in a recording, with the edges of rest placed to the row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import ApproxHSMM
from .._prediction._paths import posterior_paths
from ._hsmm import NAP, NIGHT, OFF, reported_proba
from ._periods import average_day, find_periods, summarise
from ._signals import Signals
from ._steps import Stepped, long_runs, runs

_N_PATHS = 256  # A probability then has a standard error of at most 0.03.
_REACH = pd.Timedelta("20min")  # An edge may move this far: the time to settle, or to get up.
_MEMORY = pd.Timedelta("5min")  # Rows within this time are correlated, and count as one.
_N_BINS = 8  # With this many bins of activity, each still gets dozens of a single day's minutes.
_INTERVAL = (0.05, 0.95)
_LYING_STILL = pd.Timedelta("10min")  # sd of the time between a change in movement and one in sleep


@dataclass(frozen=True)
class Decoded:
    """The probabilities of the states in one recording, and the tables that follow from them.

    The waking states are known for each of the model's steps. Rest is known for each tick, which is
    a part of a step that is about as long as a row of the recording.
    """

    stepped: Stepped
    levels: pd.Series  # each step's scaled activity, or NaN where it is missing or not worn
    rest: np.ndarray  # the probability of rest at each tick
    waking: np.ndarray  # (step, 3): the probabilities of the waking states, given no rest
    margins: Callable[[list[tuple[int, int]]], np.ndarray]

    @property
    def observed(self) -> np.ndarray:
        """Whether each step has data from a device that was worn."""
        return self.levels.notna().to_numpy()

    @cached_property
    def proba(self) -> pd.DataFrame:
        """The probability of each state at each step."""
        rest = self.rest.reshape(len(self.levels), -1).mean(axis=1)
        return pd.DataFrame(_joined(rest, self.waking), self.levels.index).add_prefix("state_")

    @cached_property
    def row_proba(self) -> np.ndarray:
        """The probability of each state at each row of the recording."""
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
    """Label a row as rest if that is likelier than not, and else by its likeliest waking state."""
    return np.where(proba[:, 0] > 0.5, 0, 1 + proba[:, 1:].argmax(axis=1))


def waking_shares(proba: np.ndarray) -> np.ndarray:
    """Compute the probability of each waking state, given that the person is awake."""
    waking = proba[:, 1:] + np.finfo(float).tiny
    return waking / waking.sum(axis=1, keepdims=True)


def smooth(
    hsmm: ApproxHSMM, signals: Signals, stepped: Stepped, least: pd.Timedelta | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Find the probabilities of the reported states, and blank the steps of non-wear.

    Non-wear is a stretch of at least `least` in which the device was probably off the wrist. The
    result is the steps without it, and the probabilities at every step.
    """
    proba = hsmm.predict_proba(signals.observations(stepped.steps, stepped.step))
    worn = stepped.steps.copy()
    if least is not None:
        worn.loc[long_runs(proba[:, OFF] > 0.5, least / stepped.step)] = np.nan
    return worn, reported_proba(proba)


def sample_paths(
    hsmm: ApproxHSMM, X: pd.DataFrame, n_paths: int, rng: np.random.Generator
) -> np.ndarray:
    """Sample paths of states at the posterior mean, so that one filtering pass serves them all."""
    model, rows, _ = hsmm._model.applied_to(hsmm._model.read(X, None))
    return posterior_paths(model.point, rows, n_paths, rng)


def decode(
    hsmm: ApproxHSMM, signals: Signals, stepped: Stepped, least: pd.Timedelta | None
) -> Decoded:
    """Find the states of a recording, placing the edges of rest by sampling many paths."""
    worn, proba = smooth(hsmm, signals, stepped, least)
    rng = np.random.default_rng(hsmm.random_state)
    # With non-wear made missing, the paths guess at what the person did during it.
    paths = sample_paths(hsmm, signals.observations(worn, stepped.step), _N_PATHS, rng)
    seen = np.repeat(worn["activity"].notna().to_numpy(), stepped.ticks_per_step)
    fine = signals.levels(stepped.ticks).where(seen).to_numpy()
    visits = refine(np.isin(paths, [NIGHT, NAP]), fine, stepped.tick, rng)
    levels, rest = signals.levels(worn["activity"]), visits.probability(len(fine))
    return Decoded(stepped, levels, rest, waking_shares(proba), visits.margins)


def _joined(rest: np.ndarray, waking: np.ndarray) -> np.ndarray:
    """Combine the probability of rest with those of the waking states given that there is none."""
    return np.column_stack([rest, (1 - rest[:, None]) * waking])


class RestVisits(NamedTuple):
    """Every stretch of rest in `n_paths` sampled paths, with its start and stop in ticks."""

    path: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    lags: np.ndarray  # (2, visit): ticks from start and stop to falling asleep and waking
    n_paths: int

    def probability(self, n_ticks: int) -> np.ndarray:
        """Compute the share of the paths that are at rest at each tick."""
        begun = np.bincount(self.start, minlength=n_ticks + 1)
        ended = np.bincount(self.stop, minlength=n_ticks + 1)
        return np.cumsum(begun - ended)[:-1] / self.n_paths

    def margins(self, spans: list[tuple[int, int]]) -> np.ndarray:
        """Find how far the 90% intervals of each period's onset, end and duration reach.

        The result has the shape that `find_periods` asks for. In each path, a period is matched to
        the stretch of rest that overlaps it most.
        """
        return np.reshape([self._margins(*span) for span in spans], (-1, 3, 2))

    def _margins(self, start: int, stop: int) -> np.ndarray:
        overlaps = np.minimum(self.stop, stop) - np.maximum(self.start, start)
        touching = np.flatnonzero(overlaps > 0)
        ranked = touching[np.argsort(-overlaps[touching], kind="stable")]
        best = ranked[np.unique(self.path[ranked], return_index=True)[1]]
        onsets = self.start[best] + self.lags[0, best] - start
        ends = self.stop[best] + self.lags[1, best] - stop
        lower, upper = np.quantile([onsets, ends, ends - onsets], _INTERVAL, axis=1)
        # Half a tick is added, because the change may have come anywhere within its row.
        return np.column_stack([-lower, upper]).clip(min=0) + 0.5


def refine(
    resting: np.ndarray, levels: np.ndarray, tick: pd.Timedelta, rng: np.random.Generator
) -> RestVisits:
    """Move the edges of rest in sampled paths from the model's steps to the finer ticks.

    `resting` has a row of booleans for each path, and `levels` is the activity at each tick, or
    NaN. Each edge is drawn again among the ticks near it, with a probability that grows with how
    well it separates resting levels from waking ones.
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
    return RestVisits(numbers, starts, stops, lags, len(resting))


def _evidence_of_rest(levels: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Compute the log-likelihood ratio of rest to waking at each tick, from histograms of levels.

    A tick whose level is missing gets 0.
    """
    seen, evidence = ~np.isnan(levels), np.zeros(len(levels))
    if not seen.any():
        return evidence
    cuts = np.quantile(levels[seen], np.arange(1, _N_BINS) / _N_BINS, method="lower")
    bins = np.searchsorted(cuts, levels[seen])
    at_rest = 1 + np.bincount(bins, rest[seen], _N_BINS)
    awake = 1 + np.bincount(bins, 1 - rest[seen], _N_BINS)
    evidence[seen] = np.log(at_rest / at_rest.sum() * awake.sum() / awake)[bins]
    return evidence
