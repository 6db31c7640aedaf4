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
_ELBOW = 6.0  # In between, it is one if it adds this many times as much as the next state does.
_UNDIMINISHED = 0.7  # If no next state is on offer, it must add this share of what the last did.
_ABRUPT = 0.9  # Under switches that are less abrupt, gains fade slowly and show no such elbow.
_APART = 4.0  # States this many standard deviations apart cannot be the halves of one regime.
_SAME_LEVEL = 0.05  # Switches between levels whose squared distance is under this count as abrupt.


class Regimes(NamedTuple):
    """What one fitted model says about the regimes of its rows."""

    n_states: int
    n_rows: int
    persistence: float
    abruptness: float  # from 0 if the signal glides from one state into the next, to 1 if it jumps


def regimes_of(sweep: Pass, rows: Rows) -> Regimes:
    """Measure a model from its sweep over the rows."""
    smoothed, logs = sweep.smoothed[rows.observed], sweep.log_emissions[rows.observed]
    highest = logs.max(axis=1)
    independent = np.log(np.exp(logs - highest[:, None]) @ smoothed.mean(axis=0)) + highest
    abruptness = _abruptness(rows.y[rows.observed], smoothed.argmax(axis=1))
    return Regimes(smoothed.shape[1], len(logs), sweep.value - independent.sum(), abruptness)


def _abruptness(y: np.ndarray, path: np.ndarray) -> float:
    """Give the share of the way between two states' levels that is covered in the step of a switch.

    A smooth signal that is cut into bands gains persistence with every band, but it only glides
    across their borders. States that lie far apart count as abrupt, however they are reached.
    """
    values = standardised(np.column_stack([clip_outliers(column) for column in y.T]))
    states, path = np.unique(path, return_inverse=True)
    members = [values[path == state] for state in range(len(states))]
    levels = np.array([rows.mean(axis=0) for rows in members])
    spreads = np.array([rows.std(axis=0) for rows in members])
    first, second = np.triu_indices(len(states), 1)
    distances = 2 * (levels[first] - levels[second]) / (spreads[first] + spreads[second] + 1e-9)
    if (np.linalg.norm(distances, axis=1) >= _APART).all():
        return 1.0
    switches = np.flatnonzero(np.diff(path))
    ways = levels[path[switches + 1]] - levels[path[switches]]
    steps = values[switches + 1] - values[switches]
    padding = _SAME_LEVEL * len(switches)
    return float(np.clip((np.sum(steps * ways) + padding) / (np.sum(ways**2) + padding), 0, 1))


def count_regimes(models: Iterable[Regimes]) -> int:
    """Choose among models with more and more states. Only those that are needed are looked at."""
    remaining = iter(models)
    last = next(remaining)
    count, last_gain, is_undiminished = last.n_states, 0.0, False
    for model in remaining:
        gain = (model.persistence - last.persistence) / (model.n_states - last.n_states)
        if last_gain and last_gain > _ELBOW * gain:
            count = last.n_states
        by_chance = (model.n_states + 1) * np.log(model.n_rows)
        if gain < max(by_chance, _SMALL_SHARE * last.persistence):
            return count
        if count == last.n_states and model.abruptness * gain >= _LARGE_SHARE * last.persistence:
            count = model.n_states
        elif model.abruptness < _ABRUPT:
            return count
        is_undiminished = 0 < _UNDIMINISHED * last_gain < gain
        last, last_gain = model, gain
    return last.n_states if is_undiminished else count
