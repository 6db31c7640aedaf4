"""Simulation, a visit at a time."""

from itertools import pairwise

import numpy as np
from scipy.special import expit

from .._model import Model, Params, blocks, log_destinations, under, with_diagonal
from .._rows import Padded, Rows, pad
from ..likelihood._chain import Array
from ._compile import run
from ._predictive import column_law

_LOOK_AHEAD = 256


def _hidden_process(model: Model, params: Params, data: Padded) -> tuple[Array, Array]:
    chain = model.chain(params, data)
    return chain.logits, chain.log_initial


def simulate_states(
    model: Model, params: Params, thresholds: np.ndarray, rows: Rows, rng: np.random.Generator
) -> np.ndarray:
    """A path of states at the times, and under the covariates, of `rows`."""
    data = pad(rows.take(slice(1)), thresholds, "native")
    logits, log_initial = run(_hidden_process, (model,), params, data)
    n_rows, states = len(rows.y), np.empty(len(rows.y), np.int64)
    shifts = np.broadcast_to(0.0, (model.n_states, n_rows))
    if "hazard_coef" in params:
        shifts = params["hazard_coef"] @ rows.hazard_x.T
    with np.errstate(divide="ignore"):
        matrices = with_diagonal(np.exp(log_destinations(params, rows.transition_x)))
    cumulative = matrices.cumsum(axis=-1)

    def choose(running_total: np.ndarray) -> int:
        return int(running_total.searchsorted(rng.random() * running_total[-1], side="right"))

    bounds = np.append(np.flatnonzero(rows.starts), n_rows)
    for t, end in pairwise(bounds):
        state, age = divmod(choose(np.exp(log_initial).cumsum()), logits.shape[1])
        while t < end:
            steps = np.arange(min(_LOOK_AHEAD, end - t))
            ahead = logits[state, np.minimum(age + steps, thresholds[state] - 1)]
            leaves = rng.random(len(steps)) < expit(ahead + shifts[state, t + steps])
            stay = leaves.argmax() + 1 if leaves.any() else len(steps)
            states[t : t + stay] = state
            t, age = t + stay, age + stay
            if leaves.any():
                state, age = choose(cumulative[min(t, len(cumulative)) - 1, state]), 0
    return states


def simulate_values(
    model: Model, params: Params, states: np.ndarray, rows: Rows, rng: np.random.Generator
) -> np.ndarray:
    """Observations of shape (rows, columns), given the states."""
    y = np.empty((len(states), len(model.emissions)))
    for state in np.unique(states):
        here = np.flatnonzero(states == state)
        own = {k: v[None, state, None] for k, v in params.items() if k.startswith("emission")}
        for prefix, family, columns in blocks(model.emissions, "emission"):
            uniform = rng.uniform(1e-16, 1, (len(columns), len(here)))
            joint = {name: value[state] for name, value in under(params, prefix).items()}
            for c, ranks in zip(columns, family.joint_ranks(uniform, joint), strict=True):
                y[here, c] = (
                    column_law(model, own, rows.emission_x[here], c).ppf(ranks[:, None]).ravel()
                )
    return y
