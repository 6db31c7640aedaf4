"""Simulation of many paths at once. Path i takes draw i, and the draws are used in turn."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.special import expit

from .._hsmm._draws import Draws
from .._hsmm._hazards import Hazards
from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._runtime._arrays import Array
from ..families._structured_laws import wrapped
from ._recall import PathMemories

_LOOK_AHEAD = 256  # steps of a visit that are tried at once


def simulate_states(
    draws: Draws,
    rows: Rows,
    n_paths: int,
    rng: np.random.Generator,
    log_start: np.ndarray | None = None,
    memories: PathMemories | None = None,
) -> np.ndarray:
    """Of shape (n_paths, rows), a visit at a time.

    `log_start` replaces the model's start law, and `memories` add to the rows' own terms.
    """
    rows, places = rows.with_lead_in()
    hsmm, hazards = draws.hsmm, Hazards(draws, rows.regressors)
    destinations = np.exp(hsmm.transitions.log_matrices(draws.params, rows.regressors))
    entered = np.full((n_paths, len(rows)), -1, np.int8)
    for first, end in pairwise([*np.flatnonzero(rows.starts), len(rows)]):
        path, t = np.arange(n_paths), np.full(n_paths, first)
        law = draws.log_start(rows, first) if log_start is None else log_start
        state, age = first_sub_states(draws, n_paths, rng, law)
        if memories:
            memories.forget()
        while len(path):
            entered[path, t] = state
            draw, steps = path % len(draws), np.arange(min(_LOOK_AHEAD, end - t.min()))
            ages, times = age[:, None] + steps, np.minimum(t[:, None] + steps, end - 1)
            recalled = memories.stretches(path, state)[:, None] if memories else None
            ahead = hazards.at(draw[:, None], state[:, None], ages, times, recalled)
            leaves = rng.random(ahead.shape) < expit(ahead)
            left = leaves.any(axis=1)
            stay = np.where(left, leaves.argmax(axis=1) + 1, len(steps))
            if memories:
                memories.record(path[left], state[left], (age + stay)[left])
            t, age = t + stay, np.where(left, 0, age + stay)
            row = np.minimum(t[left], destinations.shape[1]) - 1
            state[left] = choices(destinations[draw[left], row, state[left]], rng)
            path, t, state, age = (field[t < end] for field in (path, t, state, age))
    latest = np.maximum.accumulate(np.where(entered >= 0, np.arange(len(rows)), 0), axis=1)
    return np.take_along_axis(entered, latest, axis=1)[:, places].astype(np.int64)


def choices(masses: Array, rng: np.random.Generator) -> np.ndarray:
    """One from each row."""
    running = np.cumsum(masses, axis=1)
    return (running <= rng.random((len(masses), 1)) * running[:, -1:]).sum(axis=1)


def first_sub_states(
    draws: Draws, n_paths: int, rng: np.random.Generator, log_start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw each path's state and age from `log_start`, a (draw, K, ages) table of log masses."""
    masses = np.exp(log_start)
    chosen, uniform = np.empty(n_paths, np.int64), rng.random(n_paths)
    for i, running in enumerate(masses.reshape(len(draws), -1).cumsum(axis=1)):
        paths = slice(i, None, len(draws))
        chosen[paths] = running.searchsorted(uniform[paths] * running[-1], side="right")
    return np.divmod(chosen, masses.shape[2])


def _alike(draws: Draws, states: np.ndarray) -> Iterator[tuple[Params, tuple[np.ndarray, ...]]]:
    """The parameters of one draw and one state, with the paths and the times that have them."""
    for i in range(min(len(draws), len(states))):
        of_draw = states[i :: len(draws)]
        for state in np.unique(of_draw):
            turns, times = np.nonzero(of_draw == state)
            params = {name: values[None, i, state, None] for name, values in draws.params.items()}
            yield params, (i + turns * len(draws), times)


def draw_ranks(draws: Draws, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each value's place in its law, of shape (paths, rows, columns), given the states."""
    emissions = draws.hsmm.emissions
    ranks = np.empty((*states.shape, len(emissions.families)))
    for params, (paths, times) in _alike(draws, states):
        for block in emissions.blocks:
            uniform = rng.uniform(1e-16, 1, (len(block.members), len(times)))
            joint = {name: values[0, 0] for name, values in block.select(params).items()}
            ranks[paths, times, block.members[:, None]] = block.family.joint_ranks(uniform, joint)
    return ranks


def simulate_values(
    draws: Draws, states: np.ndarray, rows: Rows, rng: np.random.Generator
) -> np.ndarray:
    """Of shape (paths, rows, columns), given the states and the rows' regressors."""
    emissions, y = draws.hsmm.emissions, draw_ranks(draws, states, rng)
    for params, (paths, times) in _alike(draws, states):
        x = {one.name: rows.x[one.name][times] for one in emissions.predictors}
        for c, family in enumerate(emissions.families):
            law = family.distribution(**emissions.column(params, c, x))
            values = law.ppf(y[paths, times, c, None]).ravel()
            y[paths, times, c] = wrapped(values) if family.support == "circle" else values
    return y
