"""Simulation of many paths at once. Path i takes draw i, and the draws are used in turn."""

from itertools import pairwise

import numpy as np
from scipy.special import expit

from .._hsmm._draws import Draws
from .._hsmm._rows import Rows
from ..families._structured_laws import wrapped

_LOOK_AHEAD = 256  # steps of a visit that are tried at once


def simulate_states(
    draws: Draws,
    rows: Rows,
    n_paths: int,
    rng: np.random.Generator,
    log_start: np.ndarray | None = None,
) -> np.ndarray:
    """Of shape (n_paths, rows), a visit at a time. `log_start` replaces the model's start law."""
    rows, places = rows.with_lead_in()
    hsmm, (logits, own_start) = draws.hsmm, draws.tables
    shifts = hsmm.dwells.shifts(draws.params, rows.hazard_x.T)
    destinations = np.exp(hsmm.transitions.log_matrices(draws.params, rows.transition_x.T))
    first_masses = np.exp(own_start if log_start is None else log_start).reshape(len(draws), -1)
    entered = np.full((n_paths, len(rows)), -1, np.int8)
    for first, end in pairwise([*np.flatnonzero(rows.starts), len(rows)]):
        path, t = np.arange(n_paths), np.full(n_paths, first)
        state, age = np.divmod(_first_choices(first_masses, n_paths, rng), logits.shape[2])
        while len(path):
            entered[path, t] = state
            draw, steps = path % len(draws), np.arange(min(_LOOK_AHEAD, end - t.min()))
            where = draw[:, None], state[:, None]
            ahead = logits[*where, np.minimum(age[:, None] + steps, draws.thresholds[where[1]] - 1)]
            if shifts.size:
                ahead = ahead + shifts[*where, np.minimum(t[:, None] + steps, end - 1)]
            leaves = rng.random(ahead.shape) < expit(ahead)
            left = leaves.any(axis=1)
            stay = np.where(left, leaves.argmax(axis=1) + 1, len(steps))
            t, age = t + stay, np.where(left, 0, age + stay)
            row = np.minimum(t[left], destinations.shape[1]) - 1
            state[left] = _choices(destinations[draw[left], row, state[left]], rng)
            path, t, state, age = (field[t < end] for field in (path, t, state, age))
    latest = np.maximum.accumulate(np.where(entered >= 0, np.arange(len(rows)), 0), axis=1)
    return np.take_along_axis(entered, latest, axis=1)[:, places].astype(np.int64)


def _choices(masses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One from each row."""
    running = masses.cumsum(axis=1)
    return (running <= rng.random((len(masses), 1)) * running[:, -1:]).sum(axis=1)


def _first_choices(masses: np.ndarray, n_paths: int, rng: np.random.Generator) -> np.ndarray:
    """As `_choices`, for paths that share a few long rows."""
    chosen, uniform = np.empty(n_paths, np.int64), rng.random(n_paths)
    for i, running in enumerate(masses.cumsum(axis=1)):
        own = slice(i, None, len(masses))
        chosen[own] = running.searchsorted(uniform[own] * running[-1], side="right")
    return chosen


def simulate_values(
    draws: Draws, states: np.ndarray, rows: Rows, rng: np.random.Generator
) -> np.ndarray:
    """Of shape (paths, rows, columns), given the states. What lags add is still left out."""
    emissions = draws.hsmm.emissions
    y = np.empty((*states.shape, len(emissions.families)))
    for i in range(min(len(draws), len(states))):
        own_states, own_y = states[i :: len(draws)], y[i :: len(draws)]
        for state in np.unique(own_states):
            paths, times = np.nonzero(own_states == state)
            params = {name: values[None, i, state, None] for name, values in draws.params.items()}
            regressors = rows.emission_x[times], np.zeros((1, *rows.lagged.shape[1:]))
            for block in emissions.blocks:
                uniform = rng.uniform(1e-16, 1, (len(block.members), len(times)))
                joint = {name: values[0, 0] for name, values in block.own(params).items()}
                all_ranks = block.family.joint_ranks(uniform, joint)
                for c, ranks in zip(block.members, all_ranks, strict=True):
                    law = block.family.distribution(**emissions.column(params, c, *regressors))
                    values = law.ppf(ranks[:, None]).ravel()
                    on_circle = block.family.support == "circle"
                    own_y[paths, times, c] = wrapped(values) if on_circle else values
    return y


def add_lags(
    draws: Draws, states: np.ndarray, y: np.ndarray, known: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """Run the autoregression through `y`, in place, and return each row's lags.

    Values that are not NaN in the (rows, columns) array `known` stand as they are.
    """
    emissions = draws.hsmm.emissions
    n_lags, draw = emissions.n_lags, np.arange(len(y)) % len(draws)
    past = np.zeros((len(y), n_lags + y.shape[1], y.shape[2]))
    lagged = np.lib.stride_tricks.sliding_window_view(past, n_lags, axis=1)[:, :-1, :, ::-1]
    for t in range(y.shape[1] if n_lags else 0):
        y[:, t] += emissions.carried_over(draws.params, lagged[:, t], draw, states[:, t])
        y[:, t] = np.where(np.isnan(known[t]), y[:, t], known[t])
        past[:, n_lags + t] = y[:, t] - origins
    return lagged
