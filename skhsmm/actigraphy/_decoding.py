"""What a fitted model makes of one recording."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .. import ApproxHSMM
from .._prediction._paths import posterior_paths
from ._hsmm import NAP, NIGHT, OFF, public
from ._paths import refine
from ._periods import find_periods
from ._signals import Signals
from ._steps import Stepped, long_runs
from ._summaries import average_day, summarise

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
