"""The emission laws that SciPy does not offer, or not quickly, for arrays of parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats


@dataclass
class WithZeros:
    """A share `zero` of zeros, and the non-negative law `base` otherwise."""

    zero: np.ndarray
    base: Any

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self.zero * (y >= 0) + (1 - self.zero) * self.base.cdf(y)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return self.zero * (y < 0) + (1 - self.zero) * self.base.sf(y)

    def ppf(self, q: np.ndarray) -> np.ndarray:
        return np.where(q > self.zero, self.base.ppf((q - self.zero) / (1 - self.zero)), 0.0)

    def mean(self) -> np.ndarray:
        return (1 - self.zero) * self.base.mean()


@dataclass
class Codes:
    """The codes 0, 1, 2, ... with the probabilities on the last axis."""

    probabilities: np.ndarray

    @property
    def _codes(self) -> np.ndarray:
        return np.arange(self.probabilities.shape[-1])

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return (self.probabilities * np.greater_equal.outer(y, self._codes)).sum(axis=-1)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return (self.probabilities * np.less.outer(y, self._codes)).sum(axis=-1)

    def ppf(self, q: np.ndarray) -> np.ndarray:
        below = self.probabilities.cumsum(axis=-1)[..., :-1] < np.asarray(q)[..., None]
        return below.sum(axis=-1).astype(float)

    def mean(self) -> np.ndarray:
        return self.probabilities @ self._codes


@dataclass
class VonMises:
    """Its cdf starts opposite the `direction`, and goes on rising by 1 with every turn."""

    direction: np.ndarray
    concentration: np.ndarray

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return stats.vonmises.cdf(y - self.direction, self.concentration)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return stats.vonmises.cdf(self.direction - y, self.concentration)

    def ppf(self, q: np.ndarray) -> np.ndarray:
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
