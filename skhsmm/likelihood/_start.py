"""The laws of a sequence's first sub-state: stationary, uniform, or at the start of a visit."""

import jax.numpy as jnp
from jax.nn import log_sigmoid, logsumexp

from .._runtime._arrays import Array

STARTS = ("stationary", "uniform", "entry")


def log_start(
    kind: str, logits: Array, log_survival: Array, transitions: Array, thresholds: Array
) -> Array:
    """Return the (K, W) log start law of this `kind`.

    ``log_survival[j, r]`` is the log probability that a visit to state j lasts more than r steps.
    """
    ages, limits = jnp.arange(1, logits.shape[1] + 1), thresholds[:, None]
    weights: Array
    if kind == "entry" or len(logits) == 1:
        weights = jnp.where(ages == 1, jnp.zeros_like(logits), -jnp.inf)
    elif kind == "uniform":
        weights = jnp.zeros_like(logits)
    else:
        # A sub-state's share of time is the rate of visits to its state, times its steps in each.
        steps = log_ages(logits, log_survival, thresholds)
        weights = _log_visit_rates(transitions)[:, None] + steps
    weights = jnp.where(ages <= limits, weights, -jnp.inf)
    return weights - logsumexp(weights)


def log_ages(logits: Array, log_survival: Array, thresholds: Array) -> Array:
    """Return the (K, W) log of the number of steps that a visit is expected to spend at each age.

    That is its chance to get so far, except that a visit which reaches the last sub-state stays
    there for 1 / hazard steps.
    """
    ages, limits = jnp.arange(1, logits.shape[1] + 1), thresholds[:, None]
    tail = log_sigmoid(jnp.where(ages == limits, logits, 0.0).sum(axis=1, keepdims=True))
    steps = log_survival - jnp.where(ages == limits, tail, 0.0)
    return jnp.where(ages <= limits, steps, -jnp.inf)


def _log_visit_rates(transitions: Array) -> Array:
    """Return the log of each state's long-run share of the visits, up to a constant."""
    n = len(transitions)
    rates = jnp.linalg.solve((jnp.eye(n) - transitions + 1.0).T, jnp.ones(n))
    reached = rates > 0
    return jnp.where(reached, jnp.log(jnp.where(reached, rates, 1.0)), -jnp.inf)
