"""The two emission laws that SciPy does not offer for arrays of parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np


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
