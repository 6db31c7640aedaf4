"""The emission families that add extra zeros to another family."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from ._base import ColumnBelief, Declaration, Emission, Params, Peak, weighted_means
from ._continuous import GammaEmission
from ._counts import NegativeBinomialEmission, PoissonEmission
from ._wrapper import Wrapper
from .laws import Beta, Law, namespace

_MOST_ZEROS = 1 - 1e-12  # At a share of exactly 1, the base's mean could not be recovered.


class ZeroInflated(Wrapper):
    """A share ``zero`` of exact zeros, and another family otherwise.

    Each column has its own zeros. ``mean`` counts them in, so that states are ordered by their true
    mean, and the other parameters are those of the base. A mean with the logit link is bounded, so
    it stays the base's own, under the name ``base_mean``. Terms on ``zero`` leave the base as it
    is, so a row's mean falls as its share of zeros rises.

    Parameters
    ----------
    base : str or Emission
        The law of the other values: a name in `EMISSIONS`, or any instance.

    Examples
    --------
    >>> from skhsmm.families import ZeroInflated
    >>> law = ZeroInflated("lognormal").distribution(mean=3.0, zero=0.25, log_sd=1.0)
    >>> float(law.cdf(0.0)), round(float(law.mean()), 6)
    (0.25, 3.0)
    """

    # In models saved in format 3, terms on the zeros kept the mean, and moved the base instead.
    _zeros_keep_mean = False

    def __init__(self, base: Emission | str) -> None:
        super().__init__(base)
        if self.base.support == "circle" or isinstance(self.base, ZeroInflated):
            raise ValueError(
                f"ZeroInflated takes no angles, and no family that has extra zeros; got {base!r}."
            )

    @property
    def support(self) -> str:  # type: ignore[override]
        return "non_negative" if self.base.support == "positive" else self.base.support

    @property
    def atoms(self) -> tuple[float, ...]:
        return () if self.discrete else tuple(sorted({0.0, *self.base.atoms}))

    @property
    def _base_has_zeros(self) -> bool:
        return self.base.discrete or 0 in self.base.atoms

    @property
    def _component_key(self) -> str | None:
        return self.base._component_key

    def for_values(self, y: np.ndarray) -> Self:
        others = y if self.base.discrete or not y.any() else y[y != 0]
        return self._on(self.base.for_values(others))

    def allowed(self, y: np.ndarray) -> tuple[str, np.ndarray]:
        if self.discrete or type(self.base).allowed is not Emission.allowed:
            words, allowed = self.base.allowed(y)
            return words if self.discrete else f"0, and {words}", allowed | (y == 0)
        return Emission.allowed(self, y)

    def _to_base(self, params: Params) -> Params:
        """Convert this family's parameters to the base's, whose mean leaves out the extra zeros."""
        inner = {name: value for name, value in params.items() if name != "zero"}
        if "mean" in inner:
            inner["mean"] = inner["mean"] / (1 - params["zero"])
        if "base_mean" in inner:
            inner["mean"] = inner.pop("base_mean")
        return inner

    def _from_base(self, inner: dict, zero: Array) -> dict:
        """Convert the base's parameters to this family's, given the share of extra zeros."""
        params = self._renamed(inner) | {"zero": zero}
        if "mean" in params:
            params["mean"] = params["mean"] * (1 - zero)
        return params

    def _renamed(self, inner: dict) -> dict:
        """Rename the base's mean to ``base_mean`` if it is a proportion, which stays unscaled."""
        renamed = {"mean": "base_mean"} if self.link == "logit" else {}
        return {renamed.get(name, name): value for name, value in inner.items()}

    def joint_priors(self, beliefs: Sequence[ColumnBelief]) -> dict[str, Law]:
        if len(beliefs) > 1 and self._base_has_zeros and not self.base._independent:
            raise ValueError(
                f"ZeroInflated cannot add zeros to the {len(beliefs)} dependent columns of "
                f"{self.base!r}, which has zeros of its own. Use Mixture(ZeroInflated(...))."
            )
        return self._renamed(self.base.joint_priors(beliefs)) | {
            "zero": Beta(np.ones(len(beliefs)), 1)
        }

    def declarations(self, laws: dict[str, Law]) -> dict[str, Declaration]:
        inner = {"mean" if name == "base_mean" else name: law for name, law in laws.items()}
        del inner["zero"]
        declared = self._renamed(self.base.declarations(inner))
        if "mean" not in declared:  # The level depends on the zeros too, so no parameter is it.
            declared = {
                n: Declaration("shape", d.link) if d.role == "location" else d
                for n, d in declared.items()
            }
        return declared | {"zero": Declaration("shape", "logit")}

    @property
    def _independent(self) -> bool:
        return self.base._independent

    def log_density(self, y: Array, **params: Array) -> Array:
        zero, at_zero = params["zero"], y == 0
        inside = y if self._base_has_zeros else jnp.where(at_zero, 1.0, y)
        other = jnp.log1p(-zero) + self.base.log_density(inside, **self._to_base(params))
        if self._base_has_zeros:
            return jnp.where(at_zero, jnp.logaddexp(jnp.log(zero), other), other)
        return jnp.where(at_zero, jnp.log(zero), other)

    def joint_log_density(self, y: Array, observed: Array, params: Params) -> Array:
        if self._independent or len(y) == 1:
            return super().joint_log_density(y, observed, params)
        # To a base with dependent columns, a zero is a missing value.
        zero, at_zero = params["zero"].reshape(len(y), -1), y == 0
        shares = jnp.where(at_zero, jnp.log(zero), jnp.log1p(-zero))
        if "mean" in params:
            params = params | {"mean": params["mean"].reshape(len(y), -1), "zero": zero}
        inside, inner = jnp.where(at_zero, 1.0, y), self._to_base(params)
        others = self.base.joint_log_density(inside, observed & ~at_zero, inner)
        return others + jnp.where(observed, shares, 0.0).sum(axis=0)

    def distribution(self, **params: Array) -> Any:
        return _WithZeros(params["zero"], self.base.distribution(**self._to_base(params)))

    def joint_ranks(self, uniform: np.ndarray, params: Params) -> np.ndarray:
        if self._independent or len(uniform) == 1:
            return uniform
        zero, inner = np.asarray(params["zero"])[:, None], self._to_base(params)
        extra = uniform < zero
        afresh = np.where(extra, uniform / zero, (uniform - zero) / (1 - zero))
        ranks = self.base.joint_ranks(afresh, inner)
        negative = self.base.distribution(**inner).cdf(0.0)[:, None]
        of_others = (1 - zero) * ranks + zero * (ranks > negative)
        return np.where(extra, (1 - zero) * negative + zero / 2, of_others)

    def joint_guess(self, y: np.ndarray) -> dict[str, np.ndarray]:
        n_seen = np.sum(~np.isnan(y), axis=1)
        shares = np.sum(y == 0, axis=1) / np.where(n_seen, n_seen, np.nan)
        inner = self.base.joint_guess(np.where(y == 0, np.nan, y))
        guess = self._from_base(inner, np.clip(shares, 0.05, 0.95))
        if (shares == 1).any() and "mean" in self._parameter_names:
            guess["mean"] = np.where(shares == 1, 0.0, guess.get("mean", np.nan))
        return guess

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: Params, tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if tied:
            return None
        inner = self._to_base(params)
        zeros = weighted_means(np.where(np.isnan(y), np.nan, y == 0), weights)
        if not self._base_has_zeros:
            best = self.base.maximise(np.where(y == 0, np.nan, y), weights, inner, tied)
            return best and self._from_base(_or_else(best, inner), zeros)
        if not self.discrete:
            return None
        # Each column's zeros are shared out between the base and the extra ones.
        from_base = (1 - params["zero"]) * self.base.distribution(**inner).cdf(0.0)
        extra = np.asarray(params["zero"] / (params["zero"] + from_base))
        columns = []
        for c, column in enumerate(y):
            left = weights * np.where(column == 0, 1 - extra[:, c, None], 1.0)
            before = {name: value[:, c, None] for name, value in inner.items()}
            if not (after := self.base.maximise(column[None], left, before, tied)):
                return None
            columns.append(after)
        best = {name: np.hstack([after[name] for after in columns]) for name in columns[0]}
        return self._from_base(_or_else(best, inner), zeros * extra)

    def expectation(self, params: Params) -> Array:
        if "mean" in params:
            return params["mean"]
        return (1 - params["zero"]) * self.base.expectation(self._to_base(params))

    def shifted(self, params: Params, by: Array) -> Params:
        if "mean" in params:
            return self.base.shifted(params, by)
        return self._from_base(self.base.shifted(self._to_base(params), by), params["zero"])

    @property
    def _mean_and_zeros(self) -> tuple[str, str] | None:
        return ("mean", "zero") if self.link == "log" and "mean" in self._parameter_names else None

    def _replaced(self, params: Params, name: str, value: Array) -> Params:
        if name != "zero" or "mean" not in params or self._zeros_keep_mean:
            return params | {name: value}
        zero = namespace(value).minimum(value, _MOST_ZEROS)
        return params | {"zero": zero, "mean": params["mean"] * (1 - zero) / (1 - params["zero"])}

    def _peaks(self, params: Params) -> list[Peak]:
        return self.base._peaks(self._to_base(params))

    def _correlations(self, params: Params) -> list[Array]:
        return self.base._correlations(self._to_base(params))


class _NamedZeroInflated(ZeroInflated):
    """A zero-inflated family that has a name of its own, and whose `base` is set on the class."""

    support, link = "counts", "log"

    def __init__(self) -> None:
        pass


class ZeroInflatedPoissonEmission(_NamedZeroInflated):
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


class ZeroInflatedNegativeBinomialEmission(_NamedZeroInflated):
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


class ZeroInflatedGammaEmission(_NamedZeroInflated):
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


def _or_else(best: dict[str, np.ndarray], before: Params) -> dict[str, np.ndarray]:
    """Keep the earlier value where the M-step found none, as in a state that holds only zeros."""
    return {name: np.where(np.isfinite(new), new, before[name]) for name, new in best.items()}


@dataclass
class _WithZeros:
    """The distribution that is 0 with probability `zero`, and otherwise follows `base`."""

    zero: Array
    base: Any

    def cdf(self, y: np.ndarray) -> Array:
        return self.zero * (y >= 0) + (1 - self.zero) * self.base.cdf(y)

    def sf(self, y: np.ndarray) -> Array:
        return self.zero * (y < 0) + (1 - self.zero) * self.base.sf(y)

    def ppf(self, q: np.ndarray) -> np.ndarray:
        up_to_zero = (1 - self.zero) * self.base.cdf(-np.finfo(float).tiny)
        beyond = q > up_to_zero + self.zero
        with np.errstate(divide="ignore", invalid="ignore"):
            others = self.base.ppf((q - self.zero * beyond) / (1 - self.zero))
        return np.where(beyond | (q < up_to_zero), others, 0.0)

    def mean(self) -> Array:
        return (1 - self.zero) * self.base.mean()
