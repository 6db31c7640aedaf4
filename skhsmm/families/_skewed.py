"""Emission families for positive values whose spread is in proportion to their mean."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special, stats

from .._runtime._arrays import Array
from ._base import ColumnBelief, Emission, Params, weighted_means
from .laws import Law, LogNormal

_LEAST_LOG_SD = 1e-4


class LogNormalEmission(Emission):
    """Positive values whose logarithm is normal, such as response times.

    The family ``"lognormal"``, with a log link. Its parameters are ``mean``, that of the values
    themselves, and ``log_sd``, the standard deviation of their logarithm.

    Examples
    --------
    >>> from skhsmm.families import LogNormalEmission
    >>> law = LogNormalEmission().distribution(mean=2.0, log_sd=1.0)
    >>> law.ppf([0.05, 0.5, 0.95]).round(1).tolist()
    [0.2, 1.2, 6.3]
    """

    support, link = "positive", "log"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        log_sd = LogNormal(0.5, 1.25, floor=_LEAST_LOG_SD)
        return {"mean": belief.mean_law(self.link), "log_sd": log_sd}

    def log_density(self, y: Array, mean: Array, log_sd: Array) -> Array:
        scores = (jnp.log(y) - jnp.log(mean)) / log_sd + log_sd / 2
        return -(scores**2) / 2 - jnp.log(log_sd) - jnp.log(y * np.sqrt(2 * np.pi))

    def distribution(self, mean: Array, log_sd: Array) -> Any:
        return stats.lognorm(log_sd, scale=mean * np.exp(-(log_sd**2) / 2))

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        log_sd = max(np.log(y).std(), 0.01)
        return {"mean": np.exp(np.log(y).mean() + log_sd**2 / 2), "log_sd": log_sd}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if tied:
            return None
        logs = np.log(y)
        centres = weighted_means(logs, weights)
        variances = np.maximum(weighted_means(logs**2, weights) - centres**2, _LEAST_LOG_SD**2)
        return {"mean": np.exp(centres + variances / 2), "log_sd": np.sqrt(variances)}


class WeibullEmission(Emission):
    """Positive values with a Weibull law, such as wind speeds or step lengths.

    The family ``"weibull"``, with the parameters ``mean`` and ``shape``, and a log link. A shape of
    1 is the exponential law, and a larger one is narrower.

    Examples
    --------
    >>> from skhsmm.families import WeibullEmission
    >>> law = WeibullEmission().distribution(mean=8.0, shape=2.0)
    >>> law.ppf([0.05, 0.5, 0.95]).round(1).tolist()
    [2.0, 7.5, 15.6]
    """

    support, link = "positive", "log"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(self.link), "shape": LogNormal(2, 1, floor=0.05)}

    def log_density(self, y: Array, mean: Array, shape: Array) -> Array:
        log_power = shape * (jnp.log(y) - jnp.log(mean) + gammaln(1 + 1 / shape))
        # Beyond the cap the density is 0 in any case, and the gradient would overflow.
        return jnp.log(shape) - jnp.log(y) + log_power - jnp.exp(jnp.minimum(log_power, 200.0))

    def distribution(self, mean: Array, shape: Array) -> Any:
        return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        # The logarithm of a Weibull value has an sd of 1.28 / shape.
        return {"mean": y.mean(), "shape": 1.28 / max(np.log(y).std(), 0.05)}
