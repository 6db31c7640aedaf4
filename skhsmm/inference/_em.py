"""Expectation-maximisation, with a quasi-Newton finish."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model import Model, Params
from .._rows import Padded
from .._space import Space
from ..likelihood._chain import Array
from ..likelihood._sweep import sweep
from ._ascent import Peak, ascend
from ._compile import compiled
from ._target import Target, value_and_gradient


class Counts(NamedTuple):
    """What the E-step expects of the hidden path."""

    states: Array  # (K, T) the state at each row
    exposure: Array  # (K, W) rows spent in each sub-state with a chance to leave
    exits: Array  # (K, W) how many of them did
    switches: Array  # (1, K, K)
    first: Array  # (K, W) the first sub-state of each sequence


def _steady(params: Params) -> Params:
    """Covariates on switching stay at 0 during EM, whose M-step for them needs T x A counts."""
    return {k: v for k, v in params.items() if k not in ("hazard_coef", "transition_coef")}


def _expectation(model: Model, theta: Array, space: Space, data: Padded) -> tuple[Array, Counts]:
    params = _steady(space.constrain(theta))
    chain = model.chain(params, data)
    found = sweep(model.log_emissions(params, data), chain, data.layout, model.backend, "exposure")
    exits = found.d_logits + found.exposure * jax.nn.sigmoid(chain.logits)
    counts = Counts(found.smoothed, found.exposure, exits, found.d_transitions, found.d_initial)
    return found.value, counts


def _complete_data(model: Model, theta: Array, space: Space, data: Padded, counts: Counts) -> Array:
    """The gradient and value of Q. Its term for the start keeps a stationary fit monotone."""

    def q(theta: Array) -> Array:
        params = _steady(space.constrain(theta))
        chain = model.chain(params, data)
        terms = (
            (counts.states, model.log_emissions(params, data)),
            (counts.exits, jax.nn.log_sigmoid(chain.logits)),
            (counts.exposure - counts.exits, jax.nn.log_sigmoid(-chain.logits)),
            (counts.switches, chain.log_transitions),
            (counts.first, chain.log_initial),
        )
        total = sum(jnp.sum(count * jnp.where(count > 0, log, 0.0)) for count, log in terms)
        return total + model.log_order(params)

    value, gradient = jax.value_and_grad(q)(theta)
    return jnp.append(gradient, value)


def climb_by_em(
    target: Target, theta: np.ndarray, *, max_iter: int, tol: float, covariance: np.ndarray | None
) -> Peak:
    """Iterate EM while it is quick, then finish on the likelihood itself.

    EM finds the right hill from a poor start but creeps along ridges, such as a dispersion on its
    way to infinity. Neither phase ever lowers the likelihood.
    """
    space, data, _ = target.arguments
    e_step = compiled(_expectation, (target.model,), theta, space, data)
    value, counts = e_step(theta, space, data)
    q = compiled(_complete_data, (target.model,), theta, space, data, counts)

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        return value_and_gradient(np.asarray(q(theta, space, data, counts)))

    history = [float(value)]
    slow = max(tol, 2e-3 * len(target.rows.y))
    while np.isfinite(history[-1]) and len(history) <= max_iter:
        # Q's curvature hardly changes between iterations, so each M-step starts from the last's.
        step = ascend(objective, theta, max_iter=30, tol=slow / 4, covariance=covariance)
        value, counts = e_step(step.theta, space, data)
        if not float(value) > history[-1]:
            break
        theta, covariance = step.theta, step.covariance
        history.append(float(value))
        if history[-1] - history[-2] < slow:
            break
    rest = ascend(
        target, theta, max_iter=max_iter + 1 - len(history), tol=tol, covariance=covariance
    )
    return rest._replace(history=history[:-1] + rest.history)
