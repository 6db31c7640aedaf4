"""The three laws of the first sub-state."""

import jax.numpy as jnp
from jax.nn import log_sigmoid, logsumexp

from .._runtime._arrays import Array

STARTS = ("stationary", "uniform", "entry")


def log_start(
    kind: str, logits: Array, log_survival: Array, transitions: Array, thresholds: Array
) -> Array:
    """The (K, W) log start distribution; ``log_survival[j, r]`` is log P(dwell > r)."""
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
    """The (K, W) log of the steps that a visit is expected to spend at each age.

    That is its chance to get so far. One that reaches the tail stays for 1 / hazard steps.
    """
    ages, limits = jnp.arange(1, logits.shape[1] + 1), thresholds[:, None]
    tail = log_sigmoid(jnp.where(ages == limits, logits, 0.0).sum(axis=1, keepdims=True))
    steps = log_survival - jnp.where(ages == limits, tail, 0.0)
    return jnp.where(ages <= limits, steps, -jnp.inf)


def _log_visit_rates(transitions: Array) -> Array:
    """The stationary law of the embedded chain, up to a constant."""
    n = len(transitions)
    rates = jnp.linalg.solve((jnp.eye(n) - transitions + 1.0).T, jnp.ones(n))
    reached = rates > 0
    return jnp.where(reached, jnp.log(jnp.where(reached, rates, 1.0)), -jnp.inf)
