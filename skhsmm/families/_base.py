"""What a dwell family and an emission family must provide."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..likelihood._chain import Array
from ._survival import dwell_table
from .laws import Gamma, InverseGamma, Law, LogNormal, Normal, namespace


class Family:
    """Families with the same class and attributes are equal, and share compiled programs."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and pickle.dumps(vars(other)) == pickle.dumps(vars(self))

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


@dataclass(frozen=True)
class DwellBelief:
    """What the prior says about one state's dwell, in steps."""

    mean: float
    """Prior mean of the mean dwell."""
    sd: float
    """Prior standard deviation of the mean dwell."""
    dispersion_shape: float = 2.0
    dispersion_rate: float = 2.0

    def mean_law(self) -> Law:
        """The comparable prior: mean - 1 is gamma, with the moments that were asked for."""
        excess = self.mean - 1
        return Gamma((excess / self.sd) ** 2, excess / self.sd**2, floor=1.0)

    def dispersion_law(self) -> Law:
        """1 / dispersion is Gamma(`dispersion_shape`, `dispersion_rate`)."""
        return InverseGamma(self.dispersion_shape, self.dispersion_rate)


class Dwell(Family, ABC):
    """A law of the length of a visit, on 1, 2, 3, ...

    Methods see one state. One of the parameters must be ``mean``, the mean dwell in steps.
    """

    @property
    def exact_threshold(self) -> int | None:
        """The dwell from which the hazard is constant, if there is one."""
        return None

    @abstractmethod
    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        """The law of each parameter, by name."""

    @abstractmethod
    def log_pmf(self, dwell: Array, *args: Any, **params: Any) -> Array:
        """log P(dwell), in JAX. It must also take real dwells, to integrate the far tail."""

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        """log P(D = d) for d = 1..length, and log P(D > d) for d = 0..length."""
        return dwell_table(lambda dwell: self.log_pmf(dwell, **params), length)


@dataclass(frozen=True)
class ColumnBelief:
    """What the prior says about the emissions of one column, on the data's scale."""

    mean_loc: float
    mean_scale: float
    variance_shape: float
    variance_scale: float
    sd_floor: float = 0.0
    """Under EM, the least standard deviation of a state."""

    def mean_law(self, link: str = "identity") -> Law:
        """Normal on the scale of the link."""
        if link == "identity":
            return Normal(self.mean_loc, self.mean_scale)
        if self.mean_loc <= 0:
            raise ValueError(f"mean_loc must be positive for this emission, got {self.mean_loc}.")
        return LogNormal(self.mean_loc, np.log1p(self.mean_scale / self.mean_loc))

    def sd_law(self) -> Law:
        """The variance is InverseGamma(`variance_shape`, `variance_scale`)."""
        return InverseGamma(self.variance_shape, self.variance_scale, floor=self.sd_floor, power=2)


SUPPORTS: dict[str, tuple[str, Callable]] = {
    "real": ("any number", np.isfinite),
    "positive": ("values above 0", lambda y: y > 0),
    "non_negative": ("values of 0 or more", lambda y: y >= 0),
    "circle": ("angles in radians, from -2 pi to 2 pi", lambda y: np.abs(y) <= 2 * np.pi + 1e-3),
    "counts": ("whole numbers of 0 or more", lambda y: (y >= 0) & (y == np.round(y))),
}


class Emission(Family, ABC):
    """A law of an observed column, given the state.

    The four abstract methods see one state and one column. The parameter ``mean`` orders the
    states, and covariates act on it through the link.
    """

    support: ClassVar[str] = "real"
    """``"real"``, ``"positive"``, ``"non_negative"``, ``"counts"`` or ``"circle"``."""
    link: ClassVar[str] = "identity"
    """``"identity"`` or ``"log"``."""

    @abstractmethod
    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        """The law of each parameter, by name."""

    @abstractmethod
    def log_density(self, y: Array, *args: Any, **params: Any) -> Array:
        """The log density or log probability of each value, in JAX."""

    @abstractmethod
    def distribution(self, *args: Any, **params: Any) -> Any:
        """The same law for arrays of parameters, with SciPy's ``cdf, sf, ppf, mean``."""

    @abstractmethod
    def guess(self, y: np.ndarray) -> dict[str, Any]:
        """Rough parameters for a few values. Those left out start at their prior's centre."""

    def for_values(self, y: np.ndarray) -> Self:
        """This family, with any options that depend on the training values filled in."""
        return self

    def allowed(self, y: np.ndarray) -> tuple[str, np.ndarray]:
        """The support in words, and which of the values are in it."""
        words, test = SUPPORTS[self.support]
        return words, test(y)

    def expectation(self, params: dict[str, Array]) -> Array:
        """The mean of the law."""
        return params["mean"]

    def shifted(self, params: dict[str, Array], by: Array) -> dict[str, Array]:
        """The parameters once covariates have added `by` on the scale of the link."""
        mean = params["mean"]
        return params | {"mean": mean * namespace(by).exp(by) if self.link == "log" else mean + by}

    # The joint methods see all columns of this family at once, on the first axis of every array.
    # A family overrides them to make its columns dependent.

    def joint_priors(self, beliefs: Sequence[ColumnBelief]) -> dict[str, Law]:
        """The laws of all columns' parameters."""
        laws = [self.priors(belief) for belief in beliefs]
        return {name: Law.stack([column[name] for column in laws]) for name in laws[0]}

    def joint_log_density(self, y: Array, observed: Array, params: dict[str, Array]) -> Array:
        """The log density of each row's observed values."""
        each = jax.vmap(lambda values, own: self.log_density(values, **own))(y, params)
        return jnp.where(observed, each, 0.0).sum(axis=0)

    def joint_ranks(self, uniform: np.ndarray, params: dict[str, Array]) -> np.ndarray:
        """Turn independent uniform numbers into the ranks of a joint draw."""
        return uniform

    def joint_guess(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Rough parameters for a few rows, with NaN where a column has no value."""
        seen = [column[~np.isnan(column)] for column in y]
        guesses = [self.guess(values) if len(values) else {} for values in seen]
        blanks = {name: np.nan * np.asarray(v) for own in guesses for name, v in own.items()}
        return {
            name: np.array([own.get(name, blank) for own in guesses])
            for name, blank in blanks.items()
        }

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: dict[str, Array], tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        """EM's M-step for all states, if it has a closed form. Otherwise EM finds it numerically.

        Parameters
        ----------
        y : array of shape (columns, rows)
            With NaN where a value is missing.
        weights : array of shape (states, rows)
            The probability of each state.
        params : dict of arrays of shape (states, columns, ...)
            The current parameters. The result has the same form.
        tied : collection of str
            The parameters that all states share.
        """
        return None

    def _mask(self, observed: np.ndarray) -> Any:
        """The `observed` that `joint_log_density` gets in a fit, worked out once beforehand."""
        return observed
