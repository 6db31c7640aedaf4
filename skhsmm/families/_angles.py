"""The emission families for directions on a circle."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from scipy import special, stats

from .._runtime._arrays import Array
from ._base import ColumnBelief, Emission, Params, weighted_means
from ._structured_laws import Angle, wrapped
from .laws import Beta, Law, LogNormal

_NEWTON_STEPS = 3


class VonMisesEmission(Emission):
    """Angles in radians, such as headings, that cluster around one direction in each state.

    The family ``"von_mises"``, with the parameters ``mean``, the direction, and ``concentration``,
    which is larger for a tighter cluster.

    Examples
    --------
    >>> from skhsmm.families import VonMisesEmission
    >>> law = VonMisesEmission().distribution(mean=0.0, concentration=4.0)
    >>> round(float(law.cdf(1.0) - law.cdf(-1.0)), 2)  # within a radian of the mean
    0.93
    """

    support = "circle"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": Angle(), "concentration": LogNormal(2, 1.5)}

    def log_density(self, y: Array, mean: Array, concentration: Array) -> Array:
        constant = jnp.log(2 * np.pi * i0e(concentration))
        return -2 * concentration * jnp.sin((y - mean) / 2) ** 2 - constant

    def distribution(self, mean: Array, concentration: Array) -> Any:
        return VonMises(mean, concentration)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        resultant = np.exp(1j * y).mean()
        length = np.clip(abs(resultant), 0.05, 0.999)
        return {"mean": np.angle(resultant), "concentration": _rough_concentration(length)}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        return None if tied else _von_mises_step(y, weights)


def _rough_concentration(length: np.ndarray) -> np.ndarray:
    """Approximate the von Mises concentration at which the mean resultant has this length."""
    return length * (2 - length**2) / (1 - length**2)


def _von_mises_step(y: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Take the M-step for a von Mises law, with arrays as in `Emission.maximise`."""
    cosine, sine = weighted_means(np.cos(y), weights), weighted_means(np.sin(y), weights)
    length = np.clip(np.hypot(cosine, sine), 1e-6, 1 - 1e-6)
    concentration = _rough_concentration(length)
    for _ in range(_NEWTON_STEPS):
        reached = special.i1e(concentration) / special.i0e(concentration)
        slope = 1 - reached**2 - reached / concentration
        concentration = concentration + (length - reached) / slope
    return {"mean": np.arctan2(sine, cosine), "concentration": concentration}


@dataclass
class VonMises:
    """The von Mises distribution, for arrays of parameters.

    Its cdf is 0 opposite the `direction`, and goes on rising by 1 with every turn.
    """

    direction: Array
    concentration: Array

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return stats.vonmises.cdf(y - self.direction, self.concentration)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return stats.vonmises.cdf(self.direction - y, self.concentration)

    def ppf(self, q: np.ndarray) -> Array:
        """Find the quantiles by bisection, to within 1e-9."""
        offset = np.zeros(np.broadcast_shapes(np.shape(q), np.shape(self.concentration)))
        for step in np.pi / 2 ** np.arange(1, 33):
            offset += np.where(stats.vonmises.cdf(offset, self.concentration) < q, step, -step)
        return self.direction + offset

    def mean(self) -> np.ndarray:
        return np.angle(self.resultant())

    def resultant(self) -> np.ndarray:
        """Compute the mean of exp(i y), whose angle is the mean direction."""
        length = special.i1e(self.concentration) / special.i0e(self.concentration)
        return length * np.exp(1j * self.direction)


class WrappedCauchyEmission(Emission):
    """Angles in radians with a sharp peak and heavy tails, such as an animal's turns.

    The family ``"wrapped_cauchy"``, with the parameters ``mean``, the direction, and ``rho``, which
    runs from 0 for a uniform law to 1 for a point. Both have uniform priors.

    Examples
    --------
    >>> from skhsmm.families import WrappedCauchyEmission
    >>> law = WrappedCauchyEmission().distribution(mean=0.0, rho=0.8)
    >>> round(float(law.cdf(1.0) - law.cdf(-1.0)), 2)  # within a radian of the mean
    0.87
    """

    support = "circle"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": Angle(), "rho": Beta(1, 1)}

    def log_density(self, y: Array, mean: Array, rho: Array) -> Array:
        distance = (1 - rho) ** 2 + 4 * rho * jnp.sin((y - mean) / 2) ** 2
        return jnp.log((1 - rho) * (1 + rho) / (2 * np.pi)) - jnp.log(distance)

    def distribution(self, mean: Array, rho: Array) -> Any:
        return WrappedCauchy(mean, rho)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        resultant = np.exp(1j * y).mean()
        return {"mean": np.angle(resultant), "rho": np.clip(abs(resultant), 0.05, 0.99)}


@dataclass
class WrappedCauchy:
    """The wrapped Cauchy distribution, whose cdf is 0 opposite the `direction` too."""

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
