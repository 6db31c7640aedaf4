"""Emission families for flags, counts out of a total, and proportions. All have the logit link."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import stats

from .._limits import check_count
from .._runtime._arrays import Array
from ._base import ColumnBelief, Declaration, Emission, Params, moved, weighted_means
from .laws import Beta, Law, LogNormal, namespace

_MOST_TRIALS = 10**12


def _logs(probability: Array) -> tuple[Array, Array]:
    """Of success and of failure. They stay finite where the probability has rounded to 0 or 1."""
    probability = jnp.clip(probability, 1e-300, 1 - 2e-16)
    return jnp.log(probability), jnp.log1p(-probability)


class BernoulliEmission(Emission):
    """Flags that are 0 or 1, on as many columns as you like.

    The family ``"bernoulli"``. Its parameter ``mean`` is the chance of a 1, with a uniform prior.

    Examples
    --------
    >>> from skhsmm.families import BernoulliEmission
    >>> BernoulliEmission().distribution(mean=0.25).pmf([0, 1]).round(2).tolist()
    [0.75, 0.25]
    """

    support, link = "counts", "logit"
    _independent = True

    def allowed(self, y: np.ndarray) -> tuple[str, np.ndarray]:
        return "0 and 1", (y == 0) | (y == 1)

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"mean": Beta(1, 1)}

    def log_density(self, y: Array, mean: Array) -> Array:
        return jnp.where(y > 0, *_logs(mean))

    def joint_log_density(self, y: Array, observed: Array, params: Params) -> Array:
        if params["mean"].ndim > 1:
            return super().joint_log_density(y, observed, params)
        success, failure = _logs(params["mean"])
        return success @ jnp.where(observed, y, 0.0) + failure @ jnp.where(observed, 1 - y, 0.0)

    def distribution(self, mean: Array) -> Any:
        return stats.bernoulli(mean)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        return {"mean": (y.sum() + 0.5) / (len(y) + 1)}

    def joint_guess(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {"mean": (np.nansum(y, axis=1) + 0.5) / (np.sum(~np.isnan(y), axis=1) + 1)}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        return None if tied else {"mean": weighted_means(y, weights)}


class BinomialEmission(Emission):
    """Counts of successes out of a known number of trials.

    Its parameter ``probability`` is the chance of each success, with a uniform prior. Terms on the
    mean act on its logit.

    Parameters
    ----------
    trials : int or str
        The number of trials in every row, or the name of the column of `X` that holds it (``"x1"``
        for the second of an array). That column is a covariate, so forecasts need its future, and
        ``means_`` is then the mean for one trial.

    Examples
    --------
    >>> from skhsmm.families import BinomialEmission
    >>> float(BinomialEmission(trials=20).distribution(probability=0.25).mean())
    5.0
    """

    support, link = "counts", "logit"

    def __init__(self, trials: int | str) -> None:
        self.trials = (
            trials if isinstance(trials, str) else check_count("trials", trials, high=_MOST_TRIALS)
        )

    @property
    def _trials_column(self) -> str | None:
        return self.trials if isinstance(self.trials, str) else None

    def _count(self, trials: Array | None = None) -> Any:
        """Those of the rows, if given. An absent row has the others' mean, hence the rounding."""
        if trials is not None:
            return namespace(trials).round(trials)
        return 1 if isinstance(self.trials, str) else self.trials

    def allowed(self, y: np.ndarray) -> tuple[str, np.ndarray]:
        words, whole = super().allowed(y)
        if isinstance(self.trials, str):
            return words, whole
        return f"whole numbers from 0 to {self.trials}", whole & (y <= self.trials)

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"probability": Beta(1, 1)}

    def declarations(self, laws: dict[str, Law]) -> dict[str, Declaration]:
        return {"probability": Declaration("location", "logit")}

    def log_density(self, y: Array, probability: Array, trials: Array | None = None) -> Array:
        success, failure = _logs(probability)
        count = self._count(trials)
        failures = jnp.maximum(count - y, 0)  # a stand-in for a missing value may be too large
        ways = gammaln(y + failures + 1) - gammaln(y + 1) - gammaln(failures + 1)
        return ways + y * success + failures * failure

    def distribution(self, probability: Array, trials: Array | None = None) -> Any:
        return stats.binom(self._count(trials), probability)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        return {"probability": (y.sum() + 0.5) / (self._count() * len(y) + 1)}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if tied or isinstance(self.trials, str):
            return None
        return {"probability": weighted_means(y, weights) / self.trials}

    def expectation(self, params: Params) -> Array:
        return self._count(params.get("trials")) * params["probability"]

    def shifted(self, params: Params, by: Array) -> Params:
        return params | {"probability": moved(params["probability"], by, "logit")}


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
        y = jnp.where(y < 1, y, 0.5)  # a missing value comes as a 1
        a, b = mean * precision, (1 - mean) * precision
        constant = gammaln(precision) - gammaln(a) - gammaln(b)
        return constant + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)

    def distribution(self, mean: Array, precision: Array) -> Any:
        return stats.beta(mean * precision, (1 - mean) * precision)

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        most = y.mean() * (1 - y.mean())
        return {"mean": y.mean(), "precision": max(most / (y.var() + 1e-4 * most) - 1, 0.1)}
