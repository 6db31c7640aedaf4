"""The emission laws that SciPy does not offer, or not quickly, for arrays of parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._runtime._arrays import Array
from ._structured_laws import wrapped
from .laws import namespace


def tilted(probabilities: Array, logs: Array) -> Array:
    """The `probabilities` on the last axis, times ``exp(logs)`` and scaled to sum to 1 again."""
    weights = probabilities * namespace(logs).exp(logs - logs.max(axis=-1)[..., None])
    return weights / weights.sum(axis=-1, keepdims=True)


@dataclass
class Codes:
    """The codes 0, 1, 2, ... with the probabilities on the last axis."""

    probabilities: Array

    @property
    def _codes(self) -> np.ndarray:
        return np.arange(self.probabilities.shape[-1])

    def cdf(self, y: np.ndarray) -> Array:
        return (self.probabilities * np.greater_equal.outer(y, self._codes)).sum(axis=-1)

    def sf(self, y: np.ndarray) -> Array:
        return (self.probabilities * np.less.outer(y, self._codes)).sum(axis=-1)

    def ppf(self, q: np.ndarray) -> Array:
        below = self.probabilities.cumsum(axis=-1)[..., :-1] < np.asarray(q)[..., None]
        return below.sum(axis=-1).astype(float)

    def mean(self) -> Array:
        return self.probabilities @ self._codes


@dataclass
class VonMises:
    """Its cdf starts opposite the `direction`, and goes on rising by 1 with every turn."""

    direction: Array
    concentration: Array

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return stats.vonmises.cdf(y - self.direction, self.concentration)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return stats.vonmises.cdf(self.direction - y, self.concentration)

    def ppf(self, q: np.ndarray) -> Array:
        """By bisection, to within 1e-9."""
        offset = np.zeros(np.broadcast_shapes(np.shape(q), np.shape(self.concentration)))
        for step in np.pi / 2 ** np.arange(1, 33):
            offset += np.where(stats.vonmises.cdf(offset, self.concentration) < q, step, -step)
        return self.direction + offset

    def mean(self) -> np.ndarray:
        return np.angle(self.resultant())

    def resultant(self) -> np.ndarray:
        """The mean of exp(i y)."""
        length = special.i1e(self.concentration) / special.i0e(self.concentration)
        return length * np.exp(1j * self.direction)


@dataclass
class WrappedCauchy:
    """Its cdf runs as that of `VonMises` does."""

    direction: Array
    rho: Array

    def cdf(self, y: np.ndarray) -> np.ndarray:
        offset = wrapped(y - self.direction)
        turns = np.round((y - self.direction - offset) / (2 * np.pi))
        return turns + 0.5 + np.arctan((1 + self.rho) / (1 - self.rho) * np.tan(offset / 2)) / np.pi

    def sf(self, y: np.ndarray) -> np.ndarray:
        return 1 - self.cdf(y)

    def ppf(self, q: np.ndarray) -> Array:
        slope = (1 - self.rho) / (1 + self.rho)
        return self.direction + 2 * np.arctan(slope * np.tan(np.pi * (np.asarray(q) - 0.5)))

    def mean(self) -> np.ndarray:
        return np.angle(self.resultant())

    def resultant(self) -> Array:
        return self.rho * np.exp(1j * self.direction)
