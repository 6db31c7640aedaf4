"""The emission families."""

from collections.abc import Collection, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from scipy import special, stats

from .._limits import MAX_CATEGORIES, check_count
from .._runtime._arrays import Array
from . import _m_steps, _multivariate, laws
from ._base import ColumnBelief, Emission, Params, weighted_means
from ._distributions import Codes, VonMises, WrappedCauchy, tilted
from ._multivariate import Patterns
from ._special import gamma_log_pdf, log_rising, negative_binomial_log_pmf, poisson_log_pmf
from ._structured_laws import Angle, Correlation
from ._zero_inflated import ZeroInflated
from .laws import Law

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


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


class MultivariateGaussianEmission(GaussianEmission):
    """Several normal columns that are correlated within each state.

    The family ``"multivariate_gaussian"``. Each column has a ``mean`` and an ``sd``, and each state
    has a ``correlation`` matrix with an LKJ(2) prior. Any of a row's values may be missing.

    Examples
    --------
    >>> from skhsmm.families import ColumnBelief, MultivariateGaussianEmission
    >>> belief = ColumnBelief(mean_loc=0, mean_scale=2, variance_shape=1, variance_scale=1)
    >>> priors = MultivariateGaussianEmission().joint_priors([belief, belief])
    >>> {name: law.constrain(law.centre).shape for name, law in priors.items()}  # of one state
    {'mean': (2,), 'sd': (2,), 'correlation': (2, 2)}
    """

    def joint_priors(self, beliefs: Sequence[ColumnBelief]) -> dict[str, Law]:
        floor = _multivariate.LEAST_EIGENVALUE if beliefs[0].sd_floor else 0.0
        return super().joint_priors(beliefs) | {"correlation": Correlation(len(beliefs), floor)}

    def _mask(self, observed: np.ndarray) -> Patterns:
        return Patterns.distinct(observed)

    def joint_log_density(self, y: Array, observed: Array, params: dict[str, Array]) -> Array:
        patterns = observed if isinstance(observed, Patterns) else Patterns.by_row(observed)
        return _multivariate.log_density(y, patterns, **params)

    def _correlations(self, params: Params) -> list[Array]:
        return [params["correlation"]]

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
        df = laws.Gamma(2, 0.1, floor=1 + 1e-9)  # at 1, which EM can reach, there is no mean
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
        return None if tied else _m_steps.student_t(y, weights, params)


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

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        return None if tied else _m_steps.von_mises(y, weights)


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
        return {"mean": Angle(), "rho": laws.Beta(1, 1)}

    def log_density(self, y: Array, mean: Array, rho: Array) -> Array:
        distance = (1 - rho) ** 2 + 4 * rho * jnp.sin((y - mean) / 2) ** 2
        return jnp.log((1 - rho) * (1 + rho) / (2 * np.pi)) - jnp.log(distance)

    def distribution(self, mean: Array, rho: Array) -> Any:
        return WrappedCauchy(mean, rho)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        resultant = np.exp(1j * y).mean()
        return {"mean": np.angle(resultant), "rho": np.clip(abs(resultant), 0.05, 0.99)}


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
        return None if tied else _m_steps.gamma(y, weights)


class PoissonEmission(Emission):
    """Counts whose variance within a state equals their mean.

    The family ``"poisson"``, with the parameter ``mean`` and a log link.

    Examples
    --------
    >>> from skhsmm.families import PoissonEmission
    >>> PoissonEmission().distribution(mean=2.0).pmf([0, 1, 2]).round(2).tolist()
    [0.14, 0.27, 0.27]
    """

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
        return None if tied else {"mean": weighted_means(y, weights)}


class NegativeBinomialEmission(Emission):
    """Counts that vary more than Poisson counts do.

    The family ``"negative_binomial"``, with the parameters ``mean`` and ``dispersion``, and a log
    link. The variance is ``mean + mean**2 / dispersion``.

    Examples
    --------
    >>> from skhsmm.families import NegativeBinomialEmission
    >>> law = NegativeBinomialEmission().distribution(mean=10.0, dispersion=2.0)
    >>> round(float(law.var()))
    60
    """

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

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        dispersion = np.asarray(params["dispersion"])
        return None if tied else _m_steps.negative_binomial(y, weights, dispersion)


class _ZeroInflated(ZeroInflated):
    """One with a name, whose `base` is set on the class."""

    support, link = "counts", "log"

    def __init__(self) -> None:
        pass


class ZeroInflatedPoissonEmission(_ZeroInflated):
    """Poisson counts with extra zeros.

    The family ``"zero_inflated_poisson"``, with a log link. The parameter ``zero`` is the share of
    extra zeros, and ``mean`` is that of all values, zeros included.

    Examples
    --------
    >>> from skhsmm.families import ZeroInflatedPoissonEmission
    >>> law = ZeroInflatedPoissonEmission().distribution(mean=1.0, zero=0.5)
    >>> round(float(law.cdf(0)), 2), float(law.mean())  # the Poisson part has zeros too
    (0.57, 1.0)
    """

    base = PoissonEmission()


class ZeroInflatedNegativeBinomialEmission(_ZeroInflated):
    """Negative binomial counts with extra zeros, such as the counts of a wearable at rest.

    The family ``"zero_inflated_negative_binomial"``, with a log link. The parameter ``zero`` is the
    share of extra zeros, ``mean`` is that of all values, zeros included, and ``dispersion`` is that
    of the `NegativeBinomialEmission` part.

    Examples
    --------
    >>> from skhsmm.families import ZeroInflatedNegativeBinomialEmission
    >>> family = ZeroInflatedNegativeBinomialEmission()
    >>> law = family.distribution(mean=2.0, zero=0.5, dispersion=1.0)
    >>> round(float(law.cdf(0)), 2)  # the chance of a zero of either kind
    0.6
    """

    base = NegativeBinomialEmission()


class ZeroInflatedGammaEmission(_ZeroInflated):
    """Values that are either exactly zero or positive and skewed, such as rainfall.

    The family ``"zero_inflated_gamma"``, with a log link. The parameter ``zero`` is the share of
    zeros, ``mean`` is that of all values, zeros included, and ``sd`` is that of the positive ones.

    Examples
    --------
    >>> from skhsmm.families import ZeroInflatedGammaEmission
    >>> law = ZeroInflatedGammaEmission().distribution(mean=3.0, zero=0.25, sd=1.0)
    >>> float(law.cdf(0.0)), float(law.mean())
    (0.25, 3.0)
    """

    base = GammaEmission()
    support = "non_negative"


class CategoricalEmission(Emission):
    """One of a few categories, given as the codes 0, 1, 2, ... or as text.

    The family ``"categorical"``, whose parameter ``probabilities`` has one entry per category.
    States are ordered by their mean code, and covariates act on the adjacent-category logits.

    Parameters
    ----------
    n_categories : int, optional
        By default, one more than the largest code in the training data, and at least 2.

    Examples
    --------
    >>> from skhsmm.families import CategoricalEmission
    >>> import numpy as np
    >>> CategoricalEmission().for_values(np.array([0, 2, 1, 2]))
    CategoricalEmission(n_categories=3)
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
        codes = jnp.clip(y, 0, probabilities.shape[-1] - 1).astype(int)
        chosen = jnp.vectorize(jnp.take, signature="(n),()->()")(probabilities, codes)
        return jnp.log(jnp.where(codes == y, chosen, 0.0))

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
        return {"probabilities": tilted(params["probabilities"], by[..., None] * self._codes)}
