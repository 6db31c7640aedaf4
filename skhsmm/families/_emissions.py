"""The emission families."""

from collections.abc import Collection, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from scipy import special, stats

from .._limits import MAX_CATEGORIES, check_count
from ..likelihood._chain import Array
from . import _multivariate, laws
from ._base import ColumnBelief, Emission
from ._distributions import Codes, VonMises, WithZeros
from ._multivariate import Patterns
from ._special import gamma_log_pdf, log_rising, negative_binomial_log_pmf, poisson_log_pmf
from ._structured_laws import Angle, Correlation
from .laws import Law

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def _averages(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each state's weighted mean of each column's values, of shape (states, columns)."""
    seen = ~np.isnan(y)
    return weights @ np.where(seen, y, 0.0).T / (weights @ seen.T)


class GaussianEmission(Emission):
    """Normal, with ``mean`` and ``sd``."""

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
        means, seen = _averages(y, weights), ~np.isnan(y)
        deviations = (np.where(seen, y - mean[:, None], 0.0) for mean in means)
        squares = np.stack([own**2 @ share for own, share in zip(deviations, weights, strict=True)])
        totals = weights @ seen.T
        if tied:
            squares[:] = np.nansum(squares, axis=0)
            totals[:] = totals.sum(axis=0)
        return {"mean": means, "sd": np.sqrt(squares / totals)}


class MultivariateGaussianEmission(GaussianEmission):
    """Normal columns with a ``correlation`` matrix for each state."""

    def joint_priors(self, beliefs: Sequence[ColumnBelief]) -> dict[str, Law]:
        floor = _multivariate.LEAST_EIGENVALUE if beliefs[0].sd_floor else 0.0
        return super().joint_priors(beliefs) | {"correlation": Correlation(len(beliefs), floor)}

    def _mask(self, observed: np.ndarray) -> Patterns:
        return Patterns.distinct(observed)

    def joint_log_density(self, y: Array, observed: Array, params: dict[str, Array]) -> Array:
        patterns = observed if isinstance(observed, Patterns) else Patterns.by_row(observed)
        return _multivariate.log_density(y, patterns, **params)

    def joint_ranks(self, uniform: np.ndarray, params: dict[str, Array]) -> np.ndarray:
        return special.ndtr(np.linalg.cholesky(params["correlation"]) @ special.ndtri(uniform))

    def joint_guess(self, y: np.ndarray) -> dict[str, np.ndarray]:
        if not (guess := super().joint_guess(y)):
            return guess
        centred = np.nan_to_num(y - guess["mean"][:, None])
        # As many made-up uncorrelated rows as there are columns keep a small state regular.
        shrinkage = len(y) / (len(y) + y.shape[1])
        return guess | {"correlation": _multivariate.correlation_of(centred @ centred.T, shrinkage)}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: dict[str, Array], tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if set(tied) not in (set(), {"sd", "correlation"}):
            return None
        return _multivariate.maximise(y, weights, params, shared=bool(tied))


class StudentTEmission(Emission):
    """Heavy tails, with ``mean``, ``scale`` and ``df`` above 1."""

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        df = laws.Gamma(2, 0.1, floor=1 + 1e-9)  # at 1, which EM can reach, there is no mean
        return {"mean": belief.mean_law(), "scale": belief.sd_law(), "df": df}

    def log_density(self, y: Array, mean: Array, scale: Array, df: Array) -> Array:
        constant = log_rising(df / 2, 0.5) - 0.5 * jnp.log(df * np.pi) - jnp.log(scale)
        return constant - (df + 1) / 2 * jnp.log1p(((y - mean) / scale) ** 2 / df)

    def distribution(self, mean: Array, scale: Array, df: Array) -> Any:
        return stats.t(df, mean, scale)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        return {"mean": np.median(y), "scale": stats.iqr(y) / 1.4, "df": 6.0}


class VonMisesEmission(Emission):
    """Angles in radians, with a ``mean`` direction and a ``concentration`` around it."""

    support = "circle"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": Angle(), "concentration": laws.LogNormal(2, 1.5)}

    def log_density(self, y: Array, mean: Array, concentration: Array) -> Array:
        constant = jnp.log(2 * np.pi * i0e(concentration))
        return -2 * concentration * jnp.sin((y - mean) / 2) ** 2 - constant

    def distribution(self, mean: Array, concentration: Array) -> Any:
        return VonMises(mean, concentration)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        resultant = np.exp(1j * y).mean()
        length = np.clip(abs(resultant), 0.05, 0.999)
        # Close to the concentration whose mean resultant has this length.
        concentration = length * (2 - length**2) / (1 - length**2)
        return {"mean": np.angle(resultant), "concentration": concentration}


class GammaEmission(Emission):
    """Positive values, with ``mean`` and ``sd``."""

    support, link = "positive", "log"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(self.link), "sd": belief.sd_law()}

    def log_density(self, y: Array, mean: Array, sd: Array) -> Array:
        return gamma_log_pdf(y, mean, sd)

    def distribution(self, mean: Array, sd: Array) -> Any:
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        return {"mean": y.mean(), "sd": y.std()}


class PoissonEmission(Emission):
    """Counts, with ``mean``."""

    support, link = "counts", "log"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(self.link)}

    def log_density(self, y: Array, mean: Array) -> Array:
        return poisson_log_pmf(y, mean)

    def distribution(self, mean: Array) -> Any:
        return stats.poisson(mean)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        return {"mean": y.mean() + 0.1}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: dict[str, Array], tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        return None if tied else {"mean": _averages(y, weights)}


class NegativeBinomialEmission(Emission):
    """Counts with variance ``mean + mean**2 / dispersion``."""

    support, link = "counts", "log"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(self.link), "dispersion": laws.LogNormal(3, 1.5)}

    def log_density(self, y: Array, mean: Array, dispersion: Array) -> Array:
        return negative_binomial_log_pmf(y, mean, dispersion)

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        # SciPy's parameters lose the mean beyond this, where the law is Poisson anyway.
        dispersion = np.minimum(dispersion, 1e8 * (1 + mean))
        return stats.nbinom(dispersion, dispersion / (dispersion + mean))

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        mean = y.mean() + 0.1
        return {"mean": mean, "dispersion": mean**2 / max(y.var() - mean, mean**2 / 20)}


class _ZeroInflated(Emission):
    """A share ``zero`` of exact zeros, and the `base` law otherwise.

    ``mean`` counts the zeros in; the other parameters are those of the base law.
    """

    base: ClassVar[Emission]
    support, link = "counts", "log"

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return self.base.priors(belief) | {"zero": laws.Beta(1, 1)}

    def log_density(self, y: Array, mean: Array, zero: Array, **others: Array) -> Array:
        counts = self.base.support == "counts"
        inside = y if counts else jnp.where(y > 0, y, 1.0)
        other = jnp.log1p(-zero) + self.base.log_density(inside, mean / (1 - zero), **others)
        return jnp.where(y > 0, other, jnp.logaddexp(jnp.log(zero), other if counts else -jnp.inf))

    def distribution(self, mean: Array, zero: Array, **others: Array) -> Any:
        return WithZeros(zero, self.base.distribution(mean / (1 - zero), **others))

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        zero = np.clip(np.mean(y == 0), 0.05, 0.95)
        if not y.any():
            return {"mean": 0.0, "zero": zero}
        guess = self.base.guess(y[y > 0])
        return guess | {"mean": guess["mean"] * (1 - zero), "zero": zero}


class ZeroInflatedPoissonEmission(_ZeroInflated):
    """Poisson counts with a share ``zero`` of extra zeros, which ``mean`` includes."""

    base = PoissonEmission()


class ZeroInflatedNegativeBinomialEmission(_ZeroInflated):
    """Negative binomial counts with a share ``zero`` of extra zeros, which ``mean`` includes."""

    base = NegativeBinomialEmission()


class ZeroInflatedGammaEmission(_ZeroInflated):
    """A share ``zero`` of zeros, which ``mean`` includes, and gamma values with their ``sd``."""

    base = GammaEmission()
    support = "non_negative"


class CategoricalEmission(Emission):
    """Codes 0, 1, 2, ... with ``probabilities``.

    States are ordered by their mean code, and covariates act on the adjacent-category logits.

    Parameters
    ----------
    n_categories : int, optional
        By default, one more than the largest code in the training data.
    """

    support, link = "counts", "log"

    def __init__(self, n_categories: int | None = None) -> None:
        self.n_categories = n_categories

    def for_values(self, y: np.ndarray) -> Self:
        n_categories = self.n_categories or max(int(y.max(initial=0)) + 1, 2)
        return type(self)(check_count("The number of categories", n_categories, 2, MAX_CATEGORIES))

    @property
    def _codes(self) -> np.ndarray:
        return np.arange(self.n_categories or MAX_CATEGORIES)

    def allowed(self, y: np.ndarray) -> tuple[str, np.ndarray]:
        return f"the codes 0 to {self._codes[-1]}", np.isin(y, self._codes)

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"probabilities": laws.Dirichlet(np.ones(len(self._codes)))}

    def log_density(self, y: Array, probabilities: Array) -> Array:
        chosen = y[:, None] == np.arange(probabilities.shape[-1])
        return jnp.log(jnp.where(chosen, probabilities, 0.0).sum(axis=-1))

    def distribution(self, probabilities: Array) -> Any:
        return Codes(probabilities)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        counts = np.bincount(y.astype(int), minlength=len(self._codes)) + 1 + len(y) / 50
        return {"probabilities": counts / counts.sum()}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: dict[str, Array], tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if tied:
            return None
        counts = np.stack([weights @ (column[:, None] == self._codes) for column in y], axis=1)
        return {"probabilities": counts / counts.sum(axis=-1, keepdims=True)}

    def expectation(self, params: dict[str, Array]) -> Array:
        return params["probabilities"] @ self._codes

    def shifted(self, params: dict[str, Array], by: Array) -> dict[str, Array]:
        logs = by[..., None] * self._codes
        weights = params["probabilities"] * laws.namespace(by).exp(logs - logs.max(-1)[..., None])
        return {"probabilities": weights / weights.sum(axis=-1, keepdims=True)}
