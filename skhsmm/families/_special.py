"""Special functions that stay accurate where the textbook forms cancel."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from .._runtime._arrays import Array

_SHIFT = 8  # from here on, five terms of Stirling's series leave an error below 3e-13
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def _series(x: Array, coefficients: tuple[float, ...]) -> Array:
    total: Array | float = coefficients[-1]
    square = 1 / x**2
    for coefficient in coefficients[-2::-1]:
        total = total * square + coefficient
    return total / x


@jax.custom_jvp
def log_rising(a: Array, k: Array) -> Array:
    """log Γ(a + k) - log Γ(a), also for a huge `a`. It is differentiable in `a` alone."""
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
    """The law with variance ``mean + mean**2 / dispersion``."""
    odds = k * (jnp.log(mean) - jnp.log(mean + dispersion))
    coefficient = log_rising(dispersion, k) - gammaln(k + 1)
    return coefficient + odds - dispersion * jnp.log1p(mean / dispersion)


def gamma_log_pdf(x: Array, mean: Array, sd: Array) -> Array:
    """All states share the logarithm of `x`, which is most of the cost."""
    shape, rate = (mean / sd) ** 2, mean / sd**2
    return (shape - 1) * jnp.log(x) - rate * x + (shape * jnp.log(rate) - gammaln(shape))
