"""Proposals for importance and bridge sampling, and how they are fitted to a posterior."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import gammaln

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
        """Turn the gradients of a log density into those of the warped points' log density."""
        z = (points - self.location) / self.scale
        of_log_slopes = np.sign(z) * (self._power(z) - 1) / (1 + abs(z)) / self.scale
        return (gradients - of_log_slopes) * np.exp(-self.log_slopes(points))

    def _power(self, z: np.ndarray) -> np.ndarray:
        return np.where(z < 0, self.left_power, self.right_power)

    @classmethod
    def fit(cls, points: np.ndarray, weights: np.ndarray) -> "Warp":
        """Choose the powers under which the weighted points are most nearly normal once warped."""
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
    """Apply Yeo and Johnson's transformation with this power to both sides of 0."""
    return np.sign(z) * np.expm1(power * np.log1p(abs(z))) / power


def _shares(z: np.ndarray, weights: np.ndarray, power: float) -> np.ndarray:
    """Return what one side adds to the warped scores' mean, mean square and mean log slope."""
    bent = _bend(z, power)
    return weights @ np.array([bent, bent**2, (power - 1) * np.log1p(abs(z))])


DEGREES = 7  # of freedom: tails heavier than a posterior's, yet few points are wasted in them

# Hesterberg's (1995) defensive component bounds the weights where the fitted law is too narrow,
# as in a funnel. It is twice as variable and has the heaviest tails that leave it a variance.
_DEFENSIVE_SHARE = 0.25
_DEFENSIVE_SPREAD = 2
_DEFENSIVE_DEGREES = 3

# Gradients mislead where a density is flat between walls, or plunges in a far tail. So they may
# change the variance of the points by at most this factor, and their mean by one sd per axis.
_TRUST = 2


class Elliptical(NamedTuple):
    """A multivariate normal or, with finite `degrees`, Student-t law."""

    centre: np.ndarray
    covariance: np.ndarray
    degrees: float = np.inf

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        z = rng.normal(size=(count, len(self.centre)))
        if np.isfinite(self.degrees):
            z /= np.sqrt(rng.chisquare(self.degrees, (count, 1)) / self.degrees)
        return self.centre + z @ np.linalg.cholesky(self.covariance).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        # SciPy's versions call a covariance singular when scales differ as much as ours can.
        factor, size, df = np.linalg.cholesky(self.covariance), len(self.centre), self.degrees
        squares = (np.linalg.solve(factor, (points - self.centre).T) ** 2).sum(axis=0)
        constant = -np.log(np.diag(factor)).sum() - size / 2 * np.log(2 * np.pi)
        if np.isinf(df):
            return constant - squares / 2
        constant += gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df / 2)
        return constant - (df + size) / 2 * np.log1p(squares / df)

    @classmethod
    def around(cls, points: np.ndarray, degrees: float = np.inf) -> "Elliptical":
        """Make the law that has the mean and the covariance of the points."""
        covariance = np.atleast_2d(np.cov(points.T))
        ridge = 1e-9 if len(points) > 2 * len(covariance) else 0.5
        covariance += np.diag(ridge * np.diag(covariance) + 1e-20)
        return cls(points.mean(axis=0), covariance, degrees)


class Independent(NamedTuple):
    """Independent Student-t variables, shifted and multiplied by `factor`.

    In many dimensions a multivariate Student-t hardly ever strays far in one coordinate alone.
    This law does, as does a posterior with a few ill-determined parameters.
    """

    centre: np.ndarray
    factor: np.ndarray

    @property
    def degrees(self) -> float:
        """The degrees of freedom, which rise with the dimension so that few points are wasted.

        Heavy tails cost effective draws in proportion to the dimension over the squared degrees.
        """
        return max(DEGREES, np.sqrt(2 * len(self.centre)))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        z = rng.standard_t(self.degrees, (count, len(self.centre)))
        return self.centre + z @ self.factor.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        z = np.linalg.solve(self.factor, (points - self.centre).T)
        log_volume = np.linalg.slogdet(self.factor).logabsdet
        return stats.t.logpdf(z, self.degrees).sum(axis=0) - log_volume

    @classmethod
    def along_axes(cls, centre: np.ndarray, covariance: np.ndarray) -> "Independent":
        """Make a law with this scale matrix whose variables each stay close to one coordinate.

        The symmetric square root of the correlation matrix does that best.
        """
        scales = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
        return cls(centre, scales[:, None] * (axes * np.sqrt(variances) @ axes.T))


class Skewed(NamedTuple):
    """The law of points that, once warped, come from a mixture of two symmetric laws."""

    warp: Warp
    main: Independent
    defensive: Elliptical

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        defends = rng.random((count, 1)) < _DEFENSIVE_SHARE
        warped = np.where(defends, self.defensive.draw(count, rng), self.main.draw(count, rng))
        return self.warp.invert(warped)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        warped = self.warp.apply(points)
        main = np.log1p(-_DEFENSIVE_SHARE) + self.main.log_density(warped)
        defensive = np.log(_DEFENSIVE_SHARE) + self.defensive.log_density(warped)
        return np.logaddexp(main, defensive) + self.warp.log_slopes(points).sum(axis=1)

    @classmethod
    def fit(cls, points: np.ndarray, gradients: np.ndarray, weights: np.ndarray) -> "Skewed":
        """Fit the law to points with normalised weights, and to the log posterior's gradients."""
        warp = Warp.fit(points, weights)
        warped = warp.apply(points)
        centre, covariance = _match_normal(warped, warp.gradients(points, gradients), weights)
        defensive = Elliptical(centre, _DEFENSIVE_SPREAD * covariance, _DEFENSIVE_DEGREES)
        return cls(warp, Independent.along_axes(centre, covariance), defensive)


Proposal = Elliptical | Skewed


def _match_normal(
    points: np.ndarray, gradients: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the mean and covariance of the normal law whose gradients best match those given.

    The covariance is the geometric mean of that of the points and the inverse of that of the
    gradients. It is far less noisy than either: for a normal posterior their errors cancel.
    """
    factor = np.linalg.cholesky(_covariance(points, weights))
    ratios, axes = np.linalg.eigh(_covariance(gradients @ factor, weights))
    directions = factor @ axes
    variances = np.maximum(ratios, _TRUST**-2) ** -0.5
    newton_step = np.clip(variances * (weights @ gradients @ directions), -1, 1)
    variances = np.maximum(variances, 1 / _TRUST)
    return weights @ points + directions @ newton_step, directions * variances @ directions.T


def _covariance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    centred = values - weights @ values
    return centred.T * weights @ centred
