"""Prior laws for the parameters of a family.

A law also says how its parameter is mapped to the real line, where EM, NUTS and the evidence all
work. The laws are ours and not numpyro's because they run on NumPy arrays too: starting values
and draws are then converted without compiling anything.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln

from .._runtime._arrays import Array

__all__ = ["Beta", "Dirichlet", "Gamma", "InverseGamma", "Law", "LogNormal", "Normal", "Odds"]

_TINY = 1e-12

Link = Literal["identity", "log", "logit", "softmax"]
Role = Literal["location", "scale", "shape"]


def namespace(*arrays: Array) -> Any:
    """Return ``jax.numpy`` if any of the arrays belongs to JAX, and otherwise ``numpy``."""
    return jax.numpy if any(isinstance(array, jax.Array) for array in arrays) else np


def _softplus(u: Array) -> Array:
    return namespace(u).logaddexp(u, 0.0)


class Law(ABC):
    """The base class of prior laws: a density for a parameter, which also fixes its range.

    Fits work on free real numbers `u`, so a law holds the map from those to the parameter, and the
    normalised density of `u`. All attributes of a law must be arrays. Leading axes of `u` are
    draws.

    Attributes
    ----------
    centre : array
        A typical `u`, which also gives its shape.
    constant : array
        The logarithm of the factor that normalises `log_kernel`.
    link : {"identity", "log", "logit", "softmax", None}
        Set on the class: the scale on which the parameter can be shifted without leaving its
        range. With None, the default, it takes no terms.
    floor : array
        Under the log link, the lower end of the range. It is the excess over this that is scaled.
    role : {"location", "scale", "shape"}
        Set on the class: what a parameter with this law is, unless its family says otherwise.

    Examples
    --------
    >>> from skhsmm.families.laws import Beta
    >>> law = Beta(2, 2)
    >>> u = law.unconstrain(0.9)
    >>> round(float(u), 2), round(float(law.constrain(u)), 2)
    (2.2, 0.9)
    >>> round(float(law.log_kernel(u) + law.constant), 2)  # the log density of u
    -3.02
    """

    centre: Array
    constant: Array
    floor: Array | float = 0.0
    link: ClassVar[Link | None] = None
    role: ClassVar[Role] = "shape"

    def __init_subclass__(cls) -> None:
        # The numbers in a law are arguments of the compiled programs, not constants in them.
        def flatten(law: Law) -> tuple[list, tuple]:
            return list(vars(law).values()), tuple(vars(law))

        def unflatten(names: tuple, values: Any) -> Law:
            law = object.__new__(cls)
            vars(law).update(zip(names, values, strict=True))
            return law

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @classmethod
    def stack(cls, laws: Sequence[Self]) -> Self:
        """Join `laws` of one kind into one law of independent parameters, on a new first axis."""
        return jax.tree.map(lambda *fields: np.stack(fields), *laws)

    @property
    def _distinct(self) -> np.ndarray:
        """A mask of the parameter's entries that repeat no other, and so belong in a summary."""
        return np.ones(np.shape(self.constrain(self.centre)), bool)

    def part(self, index: int) -> Self:
        """The law at this `index` of the first axis, which undoes `stack`."""
        return jax.tree.map(lambda field: field[index], self)

    @abstractmethod
    def constrain(self, u: Array) -> Array:
        """The parameter that the free numbers `u` stand for, in NumPy or JAX as `u` is."""

    @abstractmethod
    def unconstrain(self, value: Array) -> Array:
        """The free numbers that stand for this `value` of the parameter, in NumPy."""

    @abstractmethod
    def log_kernel(self, u: Array) -> Array:
        """Terms that sum, with `constant`, to the log density of `u`."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """One draw of `u` from the NumPy generator `rng`, in the shape of `centre`."""


def _arrays(*values: ArrayLike) -> list[np.ndarray]:
    return [np.array(value, float) for value in np.broadcast_arrays(*values)]


class Normal(Law):
    """A normal prior, for a parameter that may be any real number.

    Parameters
    ----------
    loc, scale : float or array
        Its mean and standard deviation.

    Examples
    --------
    >>> from skhsmm.families.laws import Normal
    >>> float(Normal(10, 2).constrain(1.5))  # the free number is the z-score
    13.0
    """

    link: ClassVar[Link | None] = "identity"

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.loc, self.scale = _arrays(loc, scale)
        self.centre, self.constant = _arrays(0 * self.loc, -0.5 * np.log(2 * np.pi))

    def constrain(self, u: Array) -> Array:
        return self.loc + self.scale * u

    def unconstrain(self, value: Array) -> Array:
        return (value - self.loc) / self.scale

    def log_kernel(self, u: Array) -> Array:
        return -0.5 * u**2

    def sample(self, rng: np.random.Generator) -> Array:
        return rng.normal(size=self.centre.shape)


class LogNormal(Normal):
    """A lognormal prior, for a positive parameter whose order of magnitude is uncertain.

    Parameters
    ----------
    median : float or array
        The median of the parameter less its floor.
    scale : float or array
        The standard deviation of the logarithm of that.
    floor : float or array, default=0.0
        The lower end of the parameter's range.

    Examples
    --------
    >>> from skhsmm.families.laws import LogNormal
    >>> law = LogNormal(3, 1.5, floor=1)
    >>> round(float(law.constrain(law.centre)), 2)  # the median
    4.0
    """

    link: ClassVar[Link | None] = "log"

    def __init__(self, median: ArrayLike, scale: ArrayLike, *, floor: ArrayLike = 0.0) -> None:
        median, scale, self.floor = _arrays(median, scale, floor)
        super().__init__(np.log(median), scale)

    def constrain(self, u: Array) -> Array:
        return self.floor + namespace(u).exp(super().constrain(u))

    def unconstrain(self, value: Array) -> Array:
        return super().unconstrain(np.log(np.maximum(value - self.floor, _TINY * np.exp(self.loc))))


class Gamma(Law):
    """A gamma prior, for a positive parameter.

    In general, it is ``(parameter - floor) ** power`` that has the gamma law.

    Parameters
    ----------
    shape, rate : float or array
        Those of the gamma law, whose mean is ``shape / rate``.
    floor : float or array, default=0.0
        The lower end of the parameter's range.
    power : float or array, default=1.0
        The power of the parameter that has this law.

    Examples
    --------
    >>> from skhsmm.families.laws import Gamma
    >>> law = Gamma(2, 0.1)
    >>> round(float(law.constrain(law.centre)), 2)  # the mean
    20.0
    """

    link: ClassVar[Link | None] = "log"

    def __init__(
        self, shape: ArrayLike, rate: ArrayLike, *, floor: ArrayLike = 0.0, power: ArrayLike = 1.0
    ) -> None:
        self.shape, rate, self.floor, self.power = _arrays(shape, rate, floor, power)
        self.typical = (self.shape / rate) ** (1 / self.power)
        self.centre = np.zeros_like(rate)
        self.constant = self.shape * np.log(self.shape) - gammaln(self.shape)
        self.constant += np.log(abs(self.power))

    def constrain(self, u: Array) -> Array:
        return self.floor + self.typical * namespace(u).exp(u)

    def unconstrain(self, value: Array) -> Array:
        return np.log(np.maximum((value - self.floor) / self.typical, _TINY))

    def log_kernel(self, u: Array) -> Array:
        return self.shape * (self.power * u - namespace(u).exp(self.power * u))

    def sample(self, rng: np.random.Generator) -> Array:
        return np.log(np.maximum(rng.gamma(self.shape) / self.shape, 1e-300)) / self.power


class InverseGamma(Gamma):
    """An inverse gamma prior, for a positive parameter such as a variance.

    In general, it is ``(parameter - floor) ** power`` that has the inverse gamma law.

    Parameters
    ----------
    shape, scale : float or array
        Those of the inverse gamma law: its inverse is gamma with this shape, and `scale` as rate.
    floor : float or array, default=0.0
        The lower end of the parameter's range.
    power : float or array, default=1.0
        ``power=2`` puts a variance's prior on a standard deviation.

    Examples
    --------
    >>> from skhsmm.families.laws import InverseGamma
    >>> law = InverseGamma(1, 9, power=2)
    >>> round(float(law.constrain(law.centre)), 2)  # a typical sd
    3.0
    """

    role = "scale"

    def __init__(
        self, shape: ArrayLike, scale: ArrayLike, *, floor: ArrayLike = 0.0, power: ArrayLike = 1.0
    ) -> None:
        super().__init__(shape, scale, floor=floor, power=-np.asarray(power))


class Beta(Law):
    """A beta prior, for a probability. Its free number is the logit.

    Parameters
    ----------
    a, b : float or array
        The two shapes. The mean is ``a / (a + b)``.

    Examples
    --------
    >>> from skhsmm.families.laws import Beta
    >>> law = Beta(1, 3)
    >>> round(float(law.constrain(law.centre)), 2)  # the mean
    0.25
    """

    link: ClassVar[Link | None] = "logit"

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self.a, self.b = _arrays(a, b)
        self.centre, self.constant = np.log(self.a / self.b), -betaln(self.a, self.b)

    def constrain(self, u: Array) -> Array:
        return namespace(u).exp(-_softplus(-u))

    def unconstrain(self, value: Array) -> Array:
        return np.log(np.maximum(value, _TINY)) - np.log(np.maximum(1 - value, _TINY))

    def log_kernel(self, u: Array) -> Array:
        return self.a * u - (self.a + self.b) * _softplus(u)

    def sample(self, rng: np.random.Generator) -> Array:
        return np.log(rng.gamma(self.a) / rng.gamma(self.b))


class Odds(Beta):
    """A prior for a positive parameter that is the odds, p / (1 - p), of a beta probability.

    A geometric dwell's mean is 1 plus the odds of staying, so this is its prior.

    Parameters
    ----------
    a, b : float or array
        The two shapes of the beta law of p.
    floor : float or array, default=0.0
        Added to the odds.

    Examples
    --------
    >>> from skhsmm.families.laws import Odds
    >>> law = Odds(9, 1, floor=1)
    >>> round(float(law.constrain(law.centre)), 2)  # at p = 0.9
    10.0
    """

    link: ClassVar[Link | None] = "log"

    def __init__(self, a: ArrayLike, b: ArrayLike, *, floor: ArrayLike = 0.0) -> None:
        a, b, self.floor = _arrays(a, b, floor)
        super().__init__(a, b)

    def constrain(self, u: Array) -> Array:
        return self.floor + namespace(u).exp(u)

    def unconstrain(self, value: Array) -> Array:
        return np.log(np.maximum(value - self.floor, _TINY))


class Dirichlet(Law):
    """A Dirichlet prior, for probabilities that sum to 1.

    Parameters
    ----------
    concentration : array of shape (..., n)
        One positive weight per probability, along the last axis. There are n - 1 free numbers.

    Examples
    --------
    >>> from skhsmm.families.laws import Dirichlet
    >>> law = Dirichlet([1, 1, 2])
    >>> law.constrain(law.centre).round(2).tolist()  # the mean
    [0.25, 0.25, 0.5]
    """

    link: ClassVar[Link | None] = "softmax"

    def __init__(self, concentration: ArrayLike) -> None:
        self.concentration = np.array(concentration, float)
        self.centre = self.unconstrain(self.concentration)
        total = self.concentration.sum(axis=-1)
        self.constant = gammaln(total) - gammaln(self.concentration).sum(axis=-1)

    def _logs(self, u: Array) -> Array:
        xp = namespace(u)
        logits = xp.concatenate([xp.zeros((*u.shape[:-1], 1)), u], axis=-1)
        if xp is not np:
            return jax.nn.log_softmax(logits)
        return logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True)

    def constrain(self, u: Array) -> Array:
        return namespace(u).exp(self._logs(u))

    def unconstrain(self, value: Array) -> Array:
        logs = np.log(np.maximum(value, 1e-300))
        return logs[..., 1:] - logs[..., :1]

    def log_kernel(self, u: Array) -> Array:
        return self.concentration * self._logs(u)

    def sample(self, rng: np.random.Generator) -> Array:
        return self.unconstrain(rng.gamma(self.concentration))
