"""A dwell law's survival function from its log pmf, without the rounding of ``1 - cdf``."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from .._runtime._arrays import Array

NEVER = -1e30
"""A finite stand-in for log(0), which would put NaN in differences and gradients."""

IMPOSSIBLE = -1e20
"""A log-likelihood below this holds a `NEVER`, and so stands for a probability of 0."""

_TERMS, _NODES = 32, 32


def dwell_table(log_pmf: Callable[[Array], Array], length: int) -> tuple[Array, Array]:
    """Tabulate log P(D = d) for d = 1..length, and log P(D > d) for d = 0..length.

    Survival is summed from the far end, so it only ever adds positive terms. The mass beyond the
    table is the complement of the rest while that is accurate, and is otherwise summed directly.
    """
    beyond, weights = _tail_rule(length)
    logs = jnp.maximum(log_pmf(np.concatenate([np.arange(1.0, length + 1), beyond])), NEVER)
    head, tail = logs[:length], logs[length:]
    complement = 1 - jnp.exp(head).sum()
    large = complement > 1e-4
    summed = logsumexp(jnp.where(large, 0.0, tail), b=weights)
    rest = jnp.where(large, jnp.log(jnp.where(large, complement, 1.0)), summed)
    return head, _log_sums_from_the_end(jnp.append(head, rest))


def _tail_rule(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Give points and weights that sum a smooth, falling pmf over all dwells beyond `length`.

    The first terms are taken one by one, and the others as an integral with Gregory's correction.
    """
    terms = np.arange(1.0, _TERMS + 1) + length
    weights = np.ones(_TERMS)
    weights[-4:] = np.array([1, 1, 0, 0]) + np.array([17, -291, 291, -17]) / 5760
    nodes, masses = np.polynomial.legendre.leggauss(_NODES)
    scale = 8 + length / 2
    points = terms[-3] + 0.5 + scale * (1 + nodes) / (1 - nodes)
    return np.append(terms, points), np.append(weights, 2 * scale * masses / (1 - nodes) ** 2)


@jax.custom_vjp
def _log_sums_from_the_end(logs: Array) -> Array:
    """Compute the log of the sum of exp(logs) from each position to the end."""

    # The running sum is exp(peak) * total. With the peaks known, the loop needs no exp or log.
    def highest(peak: Array, log: Array) -> tuple[Array, Array]:
        return (jnp.maximum(peak, log),) * 2

    peaks = lax.scan(highest, logs[-1], logs, reverse=True)[1]
    carried = jnp.exp(jnp.append(peaks[1:], peaks[-1]) - peaks)
    return peaks + jnp.log(_recurrence(carried, jnp.exp(logs - peaks), reverse=True))


def _recurrence(factors: Array, terms: Array, reverse: bool) -> Array:
    """Run ``total = total * factor + term`` along the arrays, and give each total."""

    def step(total: jax.Array, pair: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        factor, term = pair
        total = total * factor + term
        return total, total

    return lax.scan(step, jnp.zeros(()), (factors, terms), reverse=reverse)[1]


def _forward(logs: Array) -> tuple[Array, tuple[Array, Array]]:
    sums = _log_sums_from_the_end(logs)
    return sums, (logs, sums)


def _backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array]:
    """Give the gradient of `_log_sums_from_the_end`, by one recurrence the other way."""
    logs, sums = saved
    surviving = jnp.exp(sums - jnp.append(sums[0], sums[:-1]))
    return (jnp.exp(logs - sums) * _recurrence(surviving, cotangent, reverse=False),)


_log_sums_from_the_end.defvjp(_forward, _backward)
