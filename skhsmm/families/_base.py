"""What a dwell family and an emission family must provide."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._former_paths import PicklesByPublicName
from .._runtime._arrays import Array
from ._survival import dwell_table
from .laws import Gamma, InverseGamma, Law, Link, LogNormal, Normal, Role, namespace

Params = dict[str, Array]


class Peak(NamedTuple):
    """The centre and width of a part of a density, which could collapse onto a repeated value."""

    centre: Array
    width: Array  # NaN where it cannot collapse


class Declaration(NamedTuple):
    """What one of a family's parameters is, and the scale on which terms act on it."""

    role: Role
    link: Link | None  # None if it takes no terms


def _same(first: object, second: object) -> bool:
    """Whether two attributes are equal. One that cannot be pickled equals only itself."""
    if first is second or isinstance(first, Family):
        return first is second or first == second
    try:
        return pickle.dumps(first) == pickle.dumps(second)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False


class Family(PicklesByPublicName):
    """What dwell and emission families share.

    Two families with the same class and attributes are equal, and so share compiled programs.
    """

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or vars(other).keys() != vars(self).keys():
            return False
        return all(_same(value, vars(other)[name]) for name, value in vars(self).items())

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        public = (item for item in vars(self).items() if not item[0].startswith("_"))
        options = ", ".join(f"{name}={value!r}" for name, value in public)
        return f"{type(self).__name__}({options})"

    def declarations(self, laws: dict[str, Law]) -> dict[str, Declaration]:
        """A dict of each parameter's ``role`` and ``link``, given the `laws` from its priors.

        By default ``mean`` is the location, and the others are what their laws say. A ``"scale"``
        is a spread in the column's units, which is watched for closing in on a repeated value.
        """
        return {
            name: Declaration("location" if name == "mean" else law.role, law.link)
            for name, law in laws.items()
        }


@dataclass(frozen=True)
class DwellBelief:
    """What the prior says about one state's dwell, in steps.

    An estimator makes one from its `skhsmm.Prior` and hands it to `Dwell.priors`, so you need it
    only to write a family of your own.

    Parameters
    ----------
    mean : float
        Prior mean of the mean dwell, above 1.
    sd : float
        Prior standard deviation of the mean dwell.
    dispersion_shape, dispersion_rate : float, default=2.0
        Shape and rate of the gamma prior of 1 / dispersion.

    Examples
    --------
    >>> from skhsmm.families import DwellBelief
    >>> law = DwellBelief(mean=20, sd=5).mean_law()
    >>> round(float(law.constrain(law.centre)))
    20
    """

    mean: float
    sd: float
    dispersion_shape: float = 2.0
    dispersion_rate: float = 2.0

    def mean_law(self) -> Law:
        """The law of the mean dwell: 1 plus a gamma variable, with this `mean` and `sd` in all."""
        excess = self.mean - 1
        return Gamma((excess / self.sd) ** 2, excess / self.sd**2, floor=1.0)

    def dispersion_law(self) -> Law:
        """The law of a dispersion whose inverse is Gamma(`dispersion_shape`, `dispersion_rate`)."""
        return InverseGamma(self.dispersion_shape, self.dispersion_rate)


class Dwell(Family, ABC):
    """The base class of dwell families: laws of the length of a visit, on 1, 2, 3, ...

    To write your own, subclass it and define `priors` and `log_pmf`; JAX finds the gradients.
    Methods see one state. One of the parameters must be ``mean``, the mean dwell in steps.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jax.scipy.special import gammaln
    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.families import Dwell
    >>> class ShiftedPoisson(Dwell):
    ...     def priors(self, belief):
    ...         return {"mean": belief.mean_law()}
    ...
    ...     def log_pmf(self, dwell, mean):
    ...         return (dwell - 1) * jnp.log(mean - 1) - (mean - 1) - gammaln(dwell)
    >>> EMApproxHSMM(dwell=ShiftedPoisson())
    EMApproxHSMM(dwell=ShiftedPoisson())
    """

    _is_peaked = False  # If so, terms on its mean interpolate between more closely spaced tables.

    @property
    def _known_mean(self) -> float:
        """The mean dwell of a family that has no parameter ``mean``, and NaN for any other."""
        return np.nan

    @property
    def exact_threshold(self) -> int | None:
        """The dwell from which the hazard is constant, or None if there is no such dwell."""
        return None

    @abstractmethod
    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        """A dict of each parameter's `~skhsmm.families.laws.Law`, given a state's `belief`.

        This names the parameters and fixes their ranges. EM uses the ranges and not the densities.
        """

    @abstractmethod
    def log_pmf(self, dwell: Array, *args: Any, **params: Any) -> Array:
        """The log probability of each dwell, in JAX.

        Parameters
        ----------
        dwell : array of shape (n,)
            Dwells in steps. Those between whole numbers must work too, to integrate the far tail.
        **params
            One state's parameters, by their names in `priors`.

        Returns
        -------
        array of shape (n,)
            The log probabilities.
        """

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        """The law up to some dwell, with its survival function. Override it for a closed form.

        Parameters
        ----------
        length : int
            The last dwell in the table.
        **params
            As in `log_pmf`.

        Returns
        -------
        log_pmf : array of shape (length,)
            log P(D = d) for d = 1, ..., length.
        log_survival : array of shape (length + 1,)
            log P(D > d) for d = 0, ..., length.
        """
        return dwell_table(lambda dwell: self.log_pmf(dwell, **params), length)


@dataclass(frozen=True)
class ColumnBelief:
    """What the prior says about the emissions of one column, on the data's scale.

    An estimator makes one from its `skhsmm.Prior` and hands it to `Emission.priors`, so you need it
    only to write a family of your own.

    Parameters
    ----------
    mean_loc, mean_scale : float
        Location and scale of the prior of a state's mean.
    variance_shape, variance_scale : float
        Shape and scale of the inverse gamma prior of a state's variance.
    sd_floor : float, default=0.0
        Under EM, the least standard deviation of a state.

    Examples
    --------
    >>> from skhsmm.families import ColumnBelief
    >>> belief = ColumnBelief(mean_loc=10, mean_scale=2, variance_shape=1, variance_scale=1)
    >>> float(belief.mean_law().constrain(1.0))  # one prior sd above the centre
    12.0
    """

    mean_loc: float
    mean_scale: float
    variance_shape: float
    variance_scale: float
    sd_floor: float = 0.0

    def mean_law(self, link: str = "identity") -> Law:
        """The law of the mean: normal if `link` is ``"identity"``, and lognormal if ``"log"``."""
        if link == "identity":
            return Normal(self.mean_loc, self.mean_scale)
        if self.mean_loc <= 0:
            raise ValueError(f"mean_loc must be positive for this emission, got {self.mean_loc}.")
        return LogNormal(self.mean_loc, np.log1p(self.mean_scale / self.mean_loc))

    def sd_law(self) -> Law:
        """The law of an sd whose excess over `sd_floor`, squared, has the variance's prior."""
        return InverseGamma(self.variance_shape, self.variance_scale, floor=self.sd_floor, power=2)


ANY_BELIEF = ColumnBelief(1.0, 1.0, 1.0, 1.0)
"""An arbitrary prior, for finding out the names, shapes and ranges of a family's parameters."""


def moved(value: Array, by: Array, link: Link) -> Array:
    """Add `by` to a `value` on the scale of the `link`, and go back to the value's own scale."""
    xp = namespace(value, by)
    if link == "log":
        return value * xp.exp(by)
    if link == "logit":
        return value / (value + (1 - value) * xp.exp(xp.minimum(-by, 300.0)))
    return value + by


def weighted_means(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average (columns, rows) values with (states, rows) weights, leaving out any NaN."""
    seen = ~np.isnan(y)
    return weights @ np.where(seen, y, 0.0).T / (weights @ seen.T.astype(float))


SUPPORTS: dict[str, tuple[str, Callable]] = {
    "real": ("any number", np.isfinite),
    "positive": ("values above 0", lambda y: y > 0),
    "non_negative": ("values of 0 or more", lambda y: y >= 0),
    "circle": ("angles in radians, from -2 pi to 2 pi", lambda y: np.abs(y) <= 2 * np.pi + 1e-3),
    "counts": ("whole numbers of 0 or more", lambda y: (y >= 0) & (y == np.round(y))),
}


class Emission(Family, ABC):
    """The base class of emission families: laws of an observed column, given the state.

    To write your own, subclass it and define `priors`, `log_density`, `distribution` and `guess`,
    which see one state and one column. The parameter ``mean`` orders the states, and covariates act
    on it through the `link`. Set `support` and `link` if the defaults do not suit.

    The ``joint_`` methods see all of the family's columns at once. Override them to make the
    columns dependent.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import numpy as np
    >>> from scipy import stats
    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.families import Emission
    >>> class Logistic(Emission):
    ...     def priors(self, belief):
    ...         return {"mean": belief.mean_law(), "scale": belief.sd_law()}
    ...
    ...     def log_density(self, y, mean, scale):
    ...         z = (y - mean) / scale
    ...         return -jnp.logaddexp(0, z) - jnp.logaddexp(0, -z) - jnp.log(scale)
    ...
    ...     def distribution(self, mean, scale):
    ...         return stats.logistic(mean, scale)
    ...
    ...     def guess(self, y):
    ...         return {"mean": np.median(y), "scale": y.std() / 1.8}
    >>> EMApproxHSMM(emission=Logistic())
    EMApproxHSMM(emission=Logistic())
    """

    support: str = "real"
    """``"real"``, ``"positive"``, ``"non_negative"``, ``"counts"`` or ``"circle"``."""
    link: Link = "identity"
    """That of the mean: ``"identity"``, ``"log"`` or ``"logit"``."""

    @property
    def discrete(self) -> bool:
        """Whether every value has a probability, and none a density."""
        return self.support == "counts"

    @property
    def atoms(self) -> tuple[float, ...]:
        """The values at which a law that is not `discrete` has a probability, and not a density.

        By default that is 0, if the support is ``"non_negative"`` and the cdf is above 0 there.
        """
        if self.support != "non_negative":
            return ()
        laws = self.joint_priors([ANY_BELIEF])
        typical = {name: law.constrain(law.centre)[0] for name, law in laws.items()}
        return (0.0,) if np.any(self.distribution(**typical).cdf(np.zeros(1)) > 0) else ()

    @abstractmethod
    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        """A dict of each parameter's `~skhsmm.families.laws.Law`, given a column's `belief`.

        This names the parameters and fixes their ranges. EM uses the ranges and not the densities.
        """

    @abstractmethod
    def log_density(self, y: Array, *args: Any, **params: Any) -> Array:
        """The log density or log probability of each value, in JAX.

        Parameters
        ----------
        y : array of shape (rows,)
            The values of one column.
        **params
            One state's parameters, by their names in `priors`. One that terms act on has a further
            first axis, of rows.

        Returns
        -------
        array of shape (rows,)
            The log densities.
        """

    @abstractmethod
    def distribution(self, *args: Any, **params: Any) -> Any:
        """The same law as an object with SciPy's ``cdf``, ``sf``, ``ppf`` and ``mean``.

        It serves forecasts, residuals and simulation. The `params` come by name, as NumPy arrays.
        """

    @abstractmethod
    def guess(self, y: np.ndarray) -> dict[str, Any]:
        """A dict of rough parameters for the few values in `y`, to start a fit from.

        Parameters that are left out start at the centre of their prior.
        """

    def declarations(self, laws: dict[str, Law]) -> dict[str, Declaration]:
        declared = super().declarations(laws)
        if "mean" in declared:
            declared["mean"] = Declaration("location", self.link)
        return declared

    def for_values(self, y: np.ndarray) -> Self:
        """This family, with any options that depend on the training values `y` filled in."""
        return self

    def allowed(self, y: np.ndarray) -> tuple[str, np.ndarray]:
        """The support in words, and a mask of the values of `y` that are in it."""
        words, test = SUPPORTS[self.support]
        return words, test(y)

    def expectation(self, params: dict[str, Array]) -> Array:
        """The mean of the law, given the dict `params`."""
        return params["mean"]

    def shifted(self, params: dict[str, Array], by: Array) -> dict[str, Array]:
        """The dict `params` once covariates have added `by` on the scale of the link."""
        return params | {"mean": moved(params["mean"], by, self.link)}

    # In the joint methods, the columns are on the first axis of every array.

    def joint_priors(self, beliefs: Sequence[ColumnBelief]) -> dict[str, Law]:
        """A dict of the laws of all columns' parameters, given `beliefs` with one per column."""
        laws = [self.priors(belief) for belief in beliefs]
        return {name: Law.stack([column[name] for column in laws]) for name in laws[0]}

    def joint_log_density(self, y: Array, observed: Array, params: dict[str, Array]) -> Array:
        """The log density of each row's observed values, of shape (rows,).

        `y` and its mask `observed` have shape (columns, rows). The arrays in `params` are one
        state's, with the columns first, and then the rows if terms act on them.
        """
        each = jax.vmap(lambda values, of_column: self.log_density(values, **of_column))(y, params)
        return jnp.where(observed, each, 0.0).sum(axis=0)

    def joint_ranks(self, uniform: np.ndarray, params: dict[str, Array]) -> np.ndarray:
        """Turn the independent numbers in `uniform` into the ranks of a joint draw under `params`.

        Both `uniform` and the result have the columns first.
        """
        return uniform

    def joint_guess(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """A dict of rough parameters for `y` of shape (columns, rows); NaN for an empty column."""
        seen = [column[~np.isnan(column)] for column in y]
        guesses = [self.guess(values) if len(values) else {} for values in seen]
        blanks = {name: np.nan * np.asarray(v) for guess in guesses for name, v in guess.items()}
        return {
            name: np.array([guess.get(name, blank) for guess in guesses])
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

        Returns
        -------
        dict of arrays, or None
            The best parameters, or None to have them found numerically.
        """
        return None

    def _replaced(self, params: Params, name: str, value: Array) -> Params:
        """Give one parameter the `value` that terms moved it to, and adjust any that include it."""
        return params | {name: value}

    @property
    def _mean_and_zeros(self) -> tuple[str, str] | None:
        """The names of a mean on the log link and of a share of extra zeros that it counts in."""
        return None

    def _check_together(self, y: np.ndarray) -> None:
        """Refuse (columns, rows) values that are each in the support, but not all together."""

    def _comparable(self, y: np.ndarray) -> np.ndarray:
        """Rescale (columns, rows) values so that the rows of one state are alike, for guesses."""
        return y

    def _mask(self, observed: np.ndarray) -> Any:
        """Turn the mask of observed values into the form that `joint_log_density` gets in a fit."""
        return observed

    @property
    def _parameter_names(self) -> list[str]:
        return list(self.joint_priors([ANY_BELIEF]))

    @property
    def _independent(self) -> bool:
        """Whether the columns are independent, given the state."""
        return type(self).joint_log_density is Emission.joint_log_density

    @property
    def _adds(self) -> bool:
        """Whether terms on the mean add to the values, and leave the law's shape as it is."""
        is_plain = type(self).shifted is Emission.shifted
        return is_plain and (self.support, self.link) == ("real", "identity")

    @property
    def _component_key(self) -> str | None:
        """The parameter that puts a mixture's components in order; None for any other family."""
        return None

    @property
    def _trials_column(self) -> str | None:
        """The column of X, if any, whose values the methods get as a parameter named ``trials``."""
        return None

    def _peaks(self, params: Params) -> list[Peak]:
        """List the places where this density could collapse onto a repeated value.

        The widths are the scale parameters or, without any, the sd that the quartiles imply.
        """
        declared = self.declarations(self.joint_priors([ANY_BELIEF]))
        widths = [params[name] for name in declared if declared[name].role == "scale"]
        if widths:
            return [Peak(self.expectation(params), width) for width in widths]
        if self.discrete or self.support == "circle":
            return []
        law, centre = self.distribution(**params), self.expectation(params)
        width = (law.ppf(0.75) - law.ppf(0.25)) / 1.35
        # Such a law may be narrow beside the whole column only because its level is low.
        return [Peak(centre, np.where(width < np.abs(centre) / 100, width, np.nan))]

    def _correlations(self, params: Params) -> list[Array]:
        """List any correlation matrices, since a singular one would make the density infinite."""
        return []
