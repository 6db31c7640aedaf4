"""A linear map under which a posterior is close to a standard normal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array


class Whitening(NamedTuple):
    """A dense factor for the first coordinates, and a scale for each of the rest."""

    factor: Array
    scales: Array

    @classmethod
    def of(cls, covariance: np.ndarray, size: int) -> "Whitening":
        """Coordinates beyond those of the covariance are taken to have an sd of 1."""
        return cls(np.linalg.cholesky(covariance), np.ones(size - len(covariance)))

    def _times(self, x: Array, matrix: Array, scales: Array) -> Array:
        if not scales.size:
            return x @ matrix
        parts = x[..., : len(matrix)] @ matrix, x[..., len(matrix) :] * scales
        return (jnp if isinstance(x, jax.Array) else np).concatenate(parts, axis=-1)

    def offset(self, white: Array) -> Array:
        return self._times(white, self.factor.T, self.scales)

    def white_gradient(self, gradient: Array) -> Array:
        return self._times(gradient, self.factor, self.scales)

    def inverse(self) -> "Whitening":
        return Whitening(np.linalg.inv(self.factor), 1 / self.scales)

    def refined(self, points: np.ndarray, gradients: np.ndarray) -> "Whitening":
        """Rescaled so that draws and gradients have the same covariance, as a standard normal's do.

        Using both needs far fewer draws than the covariance of the draws alone.
        """
        draws = np.asarray(self.inverse().offset(points))
        gradients = np.asarray(self.white_gradient(gradients))
        size = len(self.factor)
        of_draws, of_gradients = _covariance(draws[:, :size]), _covariance(gradients[:, :size])
        root = _power(of_gradients, 0.5)
        factor = self.factor @ _power(of_gradients, -0.5) @ _power(root @ of_draws @ root, 0.25)
        ratios = _variances(draws[:, size:]) / _variances(gradients[:, size:])
        return Whitening(factor, self.scales * ratios**0.25)


def _covariance(x: np.ndarray) -> np.ndarray:
    """Shrunk to the identity, by as many made-up draws as there are coordinates."""
    centred, size = x - x.mean(axis=0), x.shape[1]
    return (centred.T @ centred + size * np.eye(size)) / (len(x) + size)


def _variances(x: np.ndarray) -> np.ndarray:
    return (len(x) * x.var(axis=0) + 1) / (len(x) + 1)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12 * values.max()) ** exponent @ vectors.T
