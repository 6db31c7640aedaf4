"""How many regimes a series has.

A likelihood gains from any further state that mends the shape of the emissions, so the evidence
tends to take all that it is offered. A regime is a state that lasts. States are therefore judged
here by their *persistence*: the log-likelihood that the model gains over the same states drawn
independently at each row. A state for outliers, skew or a second mode adds next to nothing to it.
benchmarks/regimes.py shows how the rule fares.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._hsmm._beliefs import clip_outliers
from .._hsmm._draws import Pass
from .._hsmm._rows import Rows
from ._starts import standardised

MOST_REGIMES = 10

_LARGE_SHARE = 0.18  # A state that adds this share to the persistence is a regime.
_SMALL_SHARE = 0.05  # One that adds less than this never is.
_DISTINCT = 2.5  # In between, it is one only if all levels lie so many standard deviations apart,
_ELBOW = 6.0  # and if it adds this many times as much as the next state does.
_UNDIMINISHED = 0.7  # If no next state is on offer, it must add this share of what the last did.
_ABRUPT = 0.9  # Under switches that are less abrupt, gains fade slowly and show no such elbow.
_APART = (
    4.0  # States this many standard deviations apart count as abrupt, however they are reached.
)
_SAME_LEVEL = 0.05  # Switches between levels whose squared distance is under this count as abrupt.


class Regimes(NamedTuple):
    """What one fitted model says about the regimes of its rows."""

    n_states: int
    n_rows: int
    persistence: float
    separation: float  # the distance between the two closest levels, in standard deviations
    abruptness: float  # from 0 if the signal glides from one state into the next, to 1 if it jumps


def regimes_of(sweep: Pass, rows: Rows) -> Regimes:
    """Measure a model from its sweep over the rows."""
    smoothed, logs = sweep.smoothed[rows.observed], sweep.log_emissions[rows.observed]
    highest = logs.max(axis=1)
    independent = np.log(np.exp(logs - highest[:, None]) @ smoothed.mean(axis=0)) + highest
    persistence = sweep.value - independent.sum()
    levels = _levels(rows.y[rows.observed], smoothed.argmax(axis=1))
    return Regimes(smoothed.shape[1], len(logs), persistence, *levels)


def _levels(y: np.ndarray, path: np.ndarray) -> tuple[float, float]:
    """Measure how far apart the levels of the states lie, and how abruptly they are reached.

    The abruptness is the share of the way between two levels that is covered in the very step of a
    switch. A smooth signal that is cut into bands gains persistence with every band, but it only
    glides across their borders.
    """
    values = standardised(np.column_stack([clip_outliers(column) for column in y.T]))
    states, path = np.unique(path, return_inverse=True)
    members = [values[path == state] for state in range(len(states))]
    levels = np.array([rows.mean(axis=0) for rows in members])
    spreads = np.array([rows.std(axis=0) for rows in members])
    first, second = np.triu_indices(len(states), 1)
    distances = 2 * (levels[first] - levels[second]) / (spreads[first] + spreads[second] + 1e-9)
    separation = float(np.linalg.norm(distances, axis=1).min(initial=np.inf))
    if separation >= _APART:
        return separation, 1.0
    switches = np.flatnonzero(np.diff(path))
    ways = levels[path[switches + 1]] - levels[path[switches]]
    steps = values[switches + 1] - values[switches]
    padding = _SAME_LEVEL * len(switches)
    covered = (np.sum(steps * ways) + padding) / (np.sum(ways**2) + padding)
    return separation, float(np.clip(covered, 0, 1))


def count_regimes(models: Iterable[Regimes]) -> int:
    """Choose among models with more and more states. Only those that are needed are looked at."""
    remaining = iter(models)
    last = next(remaining)
    count, last_gain, is_undiminished = last.n_states, 0.0, False
    for model in remaining:
        gain = (model.persistence - last.persistence) / (model.n_states - last.n_states)
        if last.separation >= _DISTINCT and last_gain > max(_ELBOW * gain, 0):
            count = last.n_states
        by_chance = (model.n_states + 1) * np.log(model.n_rows)
        if gain < max(by_chance, _SMALL_SHARE * last.persistence):
            return count
        if count == last.n_states and model.abruptness * gain >= _LARGE_SHARE * last.persistence:
            count = model.n_states
        elif model.abruptness < _ABRUPT:
            return count
        is_undiminished = model.separation >= _DISTINCT and 0 < _UNDIMINISHED * last_gain < gain
        last, last_gain = model, gain
    return last.n_states if is_undiminished else count
