"""The emission families for measurements: real values, positive values and proportions."""

from collections.abc import Collection
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special, stats
from scipy.special import digamma, zeta

from .._runtime._arrays import Array
from ._base import ColumnBelief, Emission, Params, weighted_means
from ._special import gamma_log_pdf, log_rising, newton_step
from .laws import Beta, Gamma, Law, LogNormal

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_LEAST_LOG_SD = 1e-4
_NEWTON_STEPS = 3
_LARGEST_SHAPE = 1e12  # Beyond this, rounding error swamps the equation for a gamma law's shape.


class GaussianEmission(Emission):
    """Real values that are normal within each state.

    The family ``"gaussian"``, with the parameters ``mean`` and ``sd``.

    Examples
    --------
    >>> from skhsmm.families import GaussianEmission
    >>> law = GaussianEmission().distribution(mean=5.0, sd=2.0)
    >>> law.ppf([0.05, 0.95]).round(1).tolist()
    [1.7, 8.3]
    """

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(), "sd": belief.sd_law()}

    def log_density(self, y: Array, mean: Array, sd: Array) -> Array:
        return -0.5 * ((y - mean) * (1 / sd)) ** 2 - (jnp.log(sd) + _LOG_ROOT_TWO_PI)

    def distribution(self, mean: Array, sd: Array, **joint: Array) -> Any:
        return stats.norm(mean, sd)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        return {"mean": y.mean(), "sd": y.std()}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: dict[str, Array], tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if "mean" in tied:
            return None
        means, seen = weighted_means(y, weights), ~np.isnan(y)
        deviations = (np.where(seen, y - mean[:, None], 0.0) for mean in means)
        squares = np.stack(
            [deviation**2 @ share for deviation, share in zip(deviations, weights, strict=True)]
        )
        totals = weights @ seen.T
        if tied:
            squares[:] = np.nansum(squares, axis=0)
            totals[:] = totals.sum(axis=0)
        return {"mean": means, "sd": np.sqrt(squares / totals)}


class StudentTEmission(Emission):
    """Real values with heavy tails, so that an outlier need not get a state of its own.

    The family ``"student_t"``, with the parameters ``mean``, ``scale`` and ``df``, the degrees of
    freedom, which are above 1.

    Examples
    --------
    >>> from skhsmm.families import StudentTEmission
    >>> law = StudentTEmission().distribution(mean=0.0, scale=1.0, df=3.0)
    >>> round(float(law.sf(4.0)), 3)  # the chance of a value above 4
    0.014
    """

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        df = Gamma(2, 0.1, floor=1 + 1e-9)  # at 1, which EM can reach, there is no mean
        return {"mean": belief.mean_law(), "scale": belief.sd_law(), "df": df}

    def log_density(self, y: Array, mean: Array, scale: Array, df: Array) -> Array:
        constant = log_rising(df / 2, 0.5) - 0.5 * jnp.log(df * np.pi) - jnp.log(scale)
        return constant - (df + 1) / 2 * jnp.log1p(((y - mean) / scale) ** 2 / df)

    def distribution(self, mean: Array, scale: Array, df: Array) -> Any:
        return stats.t(df, mean, scale)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        return {"mean": np.median(y), "scale": stats.iqr(y) / 1.4, "df": 6.0}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        return None if tied else _student_t_step(y, weights, params)


def _student_t_step(y: np.ndarray, weights: np.ndarray, params: Params) -> dict[str, np.ndarray]:
    """Take an M-step for Student's t law, with arrays as in `Emission.maximise`.

    The mean and the scale are weighted averages in which far values count for less. Then the
    degrees of freedom take one Newton step.
    """
    seen = ~np.isnan(y)
    values = np.where(seen, y, 0.0)
    shares = weights[:, None] * seen
    shares /= shares.sum(axis=-1, keepdims=True)
    mean, scale, df = (params[name][..., None] for name in ("mean", "scale", "df"))
    precisions = shares / (df + ((values - mean) / scale) ** 2)
    precisions /= precisions.sum(axis=-1, keepdims=True)
    mean = (precisions * values).sum(axis=-1)
    squares = (values - mean[..., None]) ** 2
    variance = (precisions * squares).sum(axis=-1)
    slope = partial(_slope_in_df, squares / variance[..., None], shares)
    return {
        "mean": mean,
        "scale": np.sqrt(variance),
        "df": newton_step(slope, np.asarray(params["df"])),
    }


def _slope_in_df(squares: np.ndarray, shares: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Differentiate the weighted t log likelihood by `df`, given squared standardised values."""
    ratios = squares / df[..., None]
    by_row = (1 + 1 / df[..., None]) * ratios / (1 + ratios) - np.log1p(ratios)
    return (digamma((df + 1) / 2) - digamma(df / 2) - 1 / df + (shares * by_row).sum(axis=-1)) / 2


class GammaEmission(Emission):
    """Positive values that are skewed to the right, such as speeds.

    The family ``"gamma"``, with the parameters ``mean`` and ``sd``, and a log link. For data with
    exact zeros, use `ZeroInflatedGammaEmission`.

    Examples
    --------
    >>> from skhsmm.families import GammaEmission
    >>> law = GammaEmission().distribution(mean=2.0, sd=2.0)
    >>> law.ppf([0.05, 0.5, 0.95]).round(1).tolist()
    [0.1, 1.4, 6.0]
    """

    support, link = "positive", "log"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(self.link), "sd": belief.sd_law()}

    def log_density(self, y: Array, mean: Array, sd: Array) -> Array:
        return gamma_log_pdf(y, mean, sd)

    def distribution(self, mean: Array, sd: Array) -> Any:
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        return {"mean": y.mean(), "sd": y.std()}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        return None if tied else _gamma_step(y, weights)


def _gamma_step(y: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Take the M-step for a gamma law, with arrays as in `Emission.maximise`.

    The shape starts at a close approximation, and Newton's method refines its inverse.
    """
    mean = weighted_means(y, weights)
    gap = np.maximum(np.log(mean) - weighted_means(np.log(y), weights), 0.5 / _LARGEST_SHAPE)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(_NEWTON_STEPS):
        miss = np.log(shape) - digamma(shape) - gap
        better = 1 / (1 / shape + miss / (shape - shape**2 * zeta(2, shape)))
        shape = np.where(shape < 1e4, better, shape)  # For large shapes the start is exact.
    return {"mean": mean, "sd": mean / np.sqrt(shape)}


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


class BetaEmission(Emission):
    """Proportions strictly between 0 and 1.

    The family ``"beta"``, with the parameters ``mean``, whose prior is uniform, and ``precision``,
    the sum of the two shapes. For data with exact zeros, use ``ZeroInflated("beta")``.

    Examples
    --------
    >>> from skhsmm.families import BetaEmission
    >>> law = BetaEmission().distribution(mean=0.2, precision=10.0)
    >>> law.ppf([0.05, 0.95]).round(2).tolist()
    [0.04, 0.43]
    """

    support, link = "positive", "logit"

    def allowed(self, y: np.ndarray) -> tuple[str, np.ndarray]:
        return "values above 0 and below 1", (y > 0) & (y < 1)

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": Beta(1, 1), "precision": LogNormal(10, 1.5)}

    def log_density(self, y: Array, mean: Array, precision: Array) -> Array:
        y = jnp.where(y < 1, y, 0.5)  # A missing value arrives as 1, which has no density.
        a, b = mean * precision, (1 - mean) * precision
        constant = gammaln(precision) - gammaln(a) - gammaln(b)
        return constant + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)

    def distribution(self, mean: Array, precision: Array) -> Any:
        return stats.beta(mean * precision, (1 - mean) * precision)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        most = y.mean() * (1 - y.mean())
        return {"mean": y.mean(), "precision": max(most / (y.var() + 1e-4 * most) - 1, 0.1)}
