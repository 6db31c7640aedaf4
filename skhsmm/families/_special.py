"""Numerical formulas that several families share, in forms that do not lose precision."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from .._runtime._arrays import Array
from .laws import namespace

_SHIFT = 8  # For arguments above this, five terms of Stirling's series are accurate to 3e-13.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_DIFFERENCE = 1e-3  # The step of a finite difference, on the log scale.


def _series(x: Array, coefficients: tuple[float, ...]) -> Array:
    """Sum the coefficients times 1/x, 1/x**3, 1/x**5, ... by Horner's rule."""
    total: Array | float = coefficients[-1]
    square = 1 / x**2
    for coefficient in coefficients[-2::-1]:
        total = total * square + coefficient
    return total / x


@jax.custom_jvp
def log_rising(a: Array, k: Array) -> Array:
    """Compute log Γ(a + k) - log Γ(a), even for a huge `a`. Only `a` has a derivative."""
    x, y = a + _SHIFT, a + _SHIFT + k
    product: Array | float = 1.0
    for i in range(_SHIFT):
        product *= 1 + k / (a + i)
    leading = (y - 0.5) * jnp.log1p(k / x) + k * (jnp.log(x) - 1)
    return leading + _series(y, _STIRLING) - _series(x, _STIRLING) - jnp.log(product)


@log_rising.defjvp
def _log_rising_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    a, k = primals
    x, y = a + _SHIFT, a + _SHIFT + k
    slopes = tuple((2 * n + 1) * c for n, c in enumerate(_STIRLING))
    slope = jnp.log1p(k / x) + 0.5 * k / (x * y) + _series(x, slopes) / x - _series(y, slopes) / y
    slope += sum(k / ((a + i) * (a + i + k)) for i in range(_SHIFT))
    return log_rising(a, k), slope * tangents[0]


def poisson_log_pmf(k: Array, mean: Array) -> Array:
    return k * jnp.log(mean) - mean - gammaln(k + 1)


def negative_binomial_log_pmf(k: Array, mean: Array, dispersion: Array) -> Array:
    """The log probability of the count `k`, whose variance is ``mean + mean**2 / dispersion``."""
    odds = k * (jnp.log(mean) - jnp.log(mean + dispersion))
    coefficient = log_rising(dispersion, k) - gammaln(k + 1)
    return coefficient + odds - dispersion * jnp.log1p(mean / dispersion)


def gamma_log_pdf(x: Array, mean: Array, sd: Array) -> Array:
    """The gamma log density, written so that all states share the costly logarithm of `x`."""
    shape, rate = (mean / sd) ** 2, mean / sd**2
    return (shape - 1) * jnp.log(x) - rate * x + (shape * jnp.log(rate) - gammaln(shape))


def tilted(probabilities: Array, logs: Array) -> Array:
    """Multiply the `probabilities` on the last axis by ``exp(logs)``, and make them sum to 1."""
    weights = probabilities * namespace(logs).exp(logs - logs.max(axis=-1)[..., None])
    return weights / weights.sum(axis=-1, keepdims=True)


def newton_step(slope: Callable[[np.ndarray], np.ndarray], value: np.ndarray) -> np.ndarray:
    """Move a positive `value` towards the maximum of a function whose derivative is `slope`.

    This is one step of Newton's method on the log scale, which changes the log by at most 1.
    """
    nearby = value * np.exp(_DIFFERENCE)
    here, beyond = value * slope(value), nearby * slope(nearby)
    bend = np.maximum((here - beyond) / _DIFFERENCE, np.abs(here) + 1e-300)
    return value * np.exp(here / bend)
