"""The emission families for whole numbers: counts, flags and categories."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import stats
from scipy.special import digamma

from .._limits import MAX_CATEGORIES, check_count
from .._runtime._arrays import Array
from ._base import ColumnBelief, Declaration, Emission, Params, moved, weighted_means
from ._special import negative_binomial_log_pmf, newton_step, poisson_log_pmf, tilted
from .laws import Beta, Dirichlet, Law, LogNormal, namespace

_MOST_TRIALS = 10**12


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
        return {"mean": belief.mean_law(self.link), "dispersion": LogNormal(3, 1.5)}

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
        return None if tied else _negative_binomial_step(y, weights, dispersion)


def _negative_binomial_step(
    y: np.ndarray, weights: np.ndarray, dispersion: np.ndarray
) -> dict[str, np.ndarray]:
    """Take an M-step for a negative binomial law, with arrays as in `Emission.maximise`.

    The mean is exact, and the dispersion takes one Newton step. To save time, the weights of equal
    counts are pooled first.
    """
    mean = weighted_means(y, weights)
    columns = []
    for c, column in enumerate(y):
        seen = ~np.isnan(column)
        counts, places = np.unique(column[seen], return_inverse=True)
        shares = np.stack([np.bincount(places, state[seen], len(counts)) for state in weights])
        shares = shares / shares.sum(axis=1, keepdims=True)
        slope = partial(_slope_in_dispersion, counts, shares, mean[:, c])
        columns.append(newton_step(slope, dispersion[:, c]))
    return {"mean": mean, "dispersion": np.column_stack(columns)}


def _slope_in_dispersion(
    counts: np.ndarray, shares: np.ndarray, mean: np.ndarray, dispersion: np.ndarray
) -> np.ndarray:
    """Differentiate the log likelihood by the dispersion, given each distinct count's share."""
    rising = (shares * digamma(dispersion[:, None] + counts)).sum(axis=1) - digamma(dispersion)
    return rising - np.log1p(mean / dispersion)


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


def _logs(probability: Array) -> tuple[Array, Array]:
    """Compute the log chances of success and failure, kept finite at a probability of 0 or 1."""
    probability = jnp.clip(probability, 1e-300, 1 - 2e-16)
    return jnp.log(probability), jnp.log1p(-probability)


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
        """Give the number of trials: each row's if they come from a column, or else the family's.

        A row that is absent from the data gets the column's mean, so that is rounded.
        """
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
        failures = jnp.maximum(count - y, 0)  # The filler for a missing value may exceed the count.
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


class MultinomialEmission(Emission):
    """Counts over several columns, such as words or reads, given each row's total.

    The family ``"multinomial"``. Its parameter ``share`` is each column's share of the total, with
    a uniform prior, and it takes no terms. The totals may differ from row to row, and say nothing
    about the state. A row with missing counts is modelled by those that it has.

    Parameters
    ----------
    trials : int, optional
        The total, if every row has the same. Forecasts, simulation and residuals need it. Without
        it, ``means_`` holds the shares.

    Examples
    --------
    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.families import MultinomialEmission
    >>> model = EMApproxHSMM.from_params(
    ...     emission=MultinomialEmission(trials=10),
    ...     emission_params={"share": [[0.1, 0.2, 0.7], [0.6, 0.3, 0.1]]},
    ...     dwell="geometric",
    ...     dwell_params={"mean": [5, 5]},
    ... )
    >>> model.predict([[1, 1, 8], [0, 3, 7], [7, 2, 1]]).tolist()
    [0, 0, 1]
    """

    support, link = "counts", "logit"

    def __init__(self, trials: int | None = None) -> None:
        self.trials = None if trials is None else check_count("trials", trials, high=_MOST_TRIALS)

    def _check_together(self, y: np.ndarray) -> None:
        if len(y) < 2:
            raise ValueError(
                "A multinomial needs 2 or more columns of counts, but it has 1. For one column of "
                "codes use emission='categorical', and for successes use BinomialEmission."
            )
        if self.trials is None:
            return
        totals = np.nansum(y, axis=0)
        wrong = (totals > self.trials) | ((totals < self.trials) & ~np.isnan(y).any(axis=0))
        if wrong.any():
            raise ValueError(
                f"{self!r} takes rows whose counts add up to {self.trials}, but those of row "
                f"{wrong.argmax()} add up to {totals[wrong][0]:g}. If the totals differ, use "
                "emission='multinomial'."
            )

    def _comparable(self, y: np.ndarray) -> np.ndarray:
        totals = np.nansum(y, axis=0)
        return y / np.where(totals > 0, totals, np.nan)

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {"share": Beta(1, 1)}

    def joint_priors(self, beliefs: Sequence[ColumnBelief]) -> dict[str, Law]:
        return {"share": Dirichlet(np.ones(len(beliefs)))}

    def declarations(self, laws: dict[str, Law]) -> dict[str, Declaration]:
        return {"share": Declaration("shape", None)}

    def log_density(self, y: Array, share: Array) -> Array:
        return self._one_column().log_density(y, share)

    def distribution(self, share: Array) -> Any:
        return self._one_column().distribution(share)

    def _one_column(self) -> BinomialEmission:
        """Give the law of one column on its own, which exists only if the total is known."""
        if self.trials is None:
            raise ValueError(
                "emission='multinomial' takes each row's total as given, so it has no forecasts, "
                "simulated values or residuals. If every row has the same total, use "
                "MultinomialEmission(trials=total)."
            )
        return BinomialEmission(self.trials)

    def joint_log_density(self, y: Array, observed: Array, params: Params) -> Array:
        share, counts = params["share"], jnp.where(observed, y, 0.0)
        total = counts.sum(axis=0)
        logs = _logs(share)[0] @ counts - gammaln(counts + 1).sum(axis=0)
        if self.trials is None:
            # The observed counts are multinomial given their own total.
            return logs + gammaln(total + 1) - total * _logs(share @ observed)[0]
        # The missing counts add up to the rest of the trials, and act as one more column.
        rest = self.trials - total
        logs += rest * _logs(share @ ~observed)[0] - gammaln(rest + 1)
        return logs + gammaln(self.trials + 1.0)

    def joint_ranks(self, uniform: np.ndarray, params: Params) -> np.ndarray:
        share = np.asarray(params["share"])
        law, left = self.distribution(share), np.full(uniform.shape[1], self.trials)
        counts = np.empty(uniform.T.shape)
        # Each count is binomial, given the trials and the shares that earlier columns leave.
        for c, unused in enumerate(np.cumsum(share[::-1])[::-1]):
            counts[:, c] = stats.binom.ppf(uniform[c], left, share[c] / unused if unused else 0.0)
            left = left - counts[:, c]
        return (law.cdf(counts - 1) + law.cdf(counts)).T / 2

    def guess(self, y: np.ndarray) -> dict[str, Any]:
        return {"share": (y.sum() + 0.1) / (len(y) + 1)}

    def joint_guess(self, y: np.ndarray) -> dict[str, np.ndarray]:
        sums = np.nansum(y, axis=1) + 0.1
        return {"share": sums / sums.sum()}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if tied:
            return None
        share, missing, counts = np.asarray(params["share"]), np.isnan(y), np.nan_to_num(y)
        # A missing count is replaced by its expectation: its share times the row's implied total.
        some = missing.any(axis=0) & ~missing.all(axis=0)
        lost, total = share @ missing[:, some], counts[:, some].sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            implied = total / (1 - lost) if self.trials is None else (self.trials - total) / lost
            sums = weights @ counts.T + share * ((weights[:, some] * implied) @ missing[:, some].T)
            return {"share": sums / sums.sum(axis=1, keepdims=True)}

    def expectation(self, params: Params) -> Array:
        return (self.trials or 1) * params["share"]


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
        return {"probabilities": Dirichlet(np.ones(len(self._codes)))}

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


@dataclass
class Codes:
    """The distribution of the codes 0, 1, 2, ..., whose probabilities are on the last axis."""

    probabilities: Array

    @property
    def _codes(self) -> np.ndarray:
        return np.arange(self.probabilities.shape[-1])

    def cdf(self, y: np.ndarray) -> Array:
        return (self.probabilities * np.greater_equal.outer(y, self._codes)).sum(axis=-1)

    def sf(self, y: np.ndarray) -> Array:
        return (self.probabilities * np.less.outer(y, self._codes)).sum(axis=-1)

    def ppf(self, q: np.ndarray) -> Array:
        below = self.probabilities.cumsum(axis=-1)[..., :-1] < np.asarray(q)[..., None]
        return below.sum(axis=-1).astype(float)

    def mean(self) -> Array:
        return self.probabilities @ self._codes
