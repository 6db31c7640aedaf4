"""A change of each coordinate that makes a skewed or heavy-tailed law more nearly normal."""

from typing import NamedTuple

import numpy as np

# A power of 0.5 makes an exponential tail normal: that of the logarithm of a rate or a probability
# of which the data say little. The other side of such a law is light, and needs a power above 1.
_POWERS = np.linspace(0.25, 1.5, 11)


class Warp(NamedTuple):
    """Yeo and Johnson's (2000) transformation of standard scores, with a power for each side.

    Fields have the shape (size,). A power below 1 draws its tail in.
    """

    location: np.ndarray
    scale: np.ndarray
    left_power: np.ndarray
    right_power: np.ndarray

    def apply(self, points: np.ndarray) -> np.ndarray:
        z = (points - self.location) / self.scale
        return _bend(z, self._power(z))

    def invert(self, warped: np.ndarray) -> np.ndarray:
        power = self._power(warped)
        z = np.sign(warped) * np.expm1(np.log1p(power * abs(warped)) / power)
        return self.location + self.scale * z

    def log_slopes(self, points: np.ndarray) -> np.ndarray:
        """The log derivative of `apply` in each coordinate."""
        z = (points - self.location) / self.scale
        return (self._power(z) - 1) * np.log1p(abs(z)) - np.log(self.scale)

    def gradients(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """From the gradients of a log density to those of the log density of the warped points."""
        z = (points - self.location) / self.scale
        of_log_slopes = np.sign(z) * (self._power(z) - 1) / (1 + abs(z)) / self.scale
        return (gradients - of_log_slopes) * np.exp(-self.log_slopes(points))

    def _power(self, z: np.ndarray) -> np.ndarray:
        return np.where(z < 0, self.left_power, self.right_power)

    @classmethod
    def fit(cls, points: np.ndarray, weights: np.ndarray) -> "Warp":
        """The powers of highest weighted likelihood, if each warped coordinate is normal."""
        location = weights @ points
        scale = np.sqrt(weights @ (points - location) ** 2)
        z = (points - location) / scale
        left = np.stack([_shares(np.minimum(z, 0), weights, power) for power in _POWERS], axis=1)
        right = np.stack([_shares(np.maximum(z, 0), weights, power) for power in _POWERS], axis=1)
        mean, square, log_slope = left[:, :, None] + right[:, None, :]  # each (left, right, size)
        log_likelihood = log_slope - np.log(square - mean**2) / 2
        best = log_likelihood.reshape(-1, len(location)).argmax(axis=0)
        best_left, best_right = np.divmod(best, len(_POWERS))
        return cls(location, scale, _POWERS[best_left], _POWERS[best_right])


def _bend(z: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    return np.sign(z) * np.expm1(power * np.log1p(abs(z))) / power


def _shares(z: np.ndarray, weights: np.ndarray, power: float) -> np.ndarray:
    """What one side adds to the mean, the mean square and the mean log slope of warped scores."""
    bent = _bend(z, power)
    return weights @ np.array([bent, bent**2, (power - 1) * np.log1p(abs(z))])
