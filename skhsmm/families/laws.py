"""Prior laws for the parameters of a family.

A law also says how its parameter is mapped to the real line, where EM, NUTS and the evidence all
work. The laws are ours and not numpyro's because they run on NumPy arrays too: starting values
and draws are then converted without compiling anything.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from scipy.special import betaln, gammaln

from ..likelihood._chain import Array

__all__ = ["Beta", "Dirichlet", "Gamma", "InverseGamma", "Law", "LogNormal", "Normal", "Odds"]

_TINY = 1e-12


def namespace(*arrays: Array) -> Any:
    """``jax.numpy`` if any of the arrays belongs to JAX, and else ``numpy``."""
    return jax.numpy if any(isinstance(array, jax.Array) for array in arrays) else np


def _softplus(u: Array) -> Array:
    return namespace(u).logaddexp(u, 0.0)


class Law(ABC):
    """A normalised prior, and a map from free real numbers `u` to the parameter.

    All attributes are arrays. `centre` is a typical `u` and gives its shape; `constant` is the
    logarithm of the normalising factor. Leading axes of `u` are draws.
    """

    centre: Array
    constant: Array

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
        """One law with a new first axis, for independent parameters of the same kind."""
        return jax.tree.map(lambda *fields: np.stack(fields), *laws)

    @abstractmethod
    def constrain(self, u: Array) -> Array:
        """The parameter for these free numbers."""

    @abstractmethod
    def unconstrain(self, value: Array) -> Array:
        """The free numbers for this parameter, in NumPy."""

    @abstractmethod
    def log_kernel(self, u: Array) -> Array:
        """Terms that sum, with `constant`, to the log density of `u`."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """One draw of `u`."""


def _arrays(*values: Array) -> list[np.ndarray]:
    return [np.array(value, float) for value in np.broadcast_arrays(*values)]


class Normal(Law):
    """A real parameter with this mean and standard deviation."""

    def __init__(self, loc: Array, scale: Array) -> None:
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
    """A parameter above `floor`, where log(parameter - floor) is Normal(log(median), scale)."""

    def __init__(self, median: Array, scale: Array, *, floor: Array = 0.0) -> None:
        median, scale, self.floor = _arrays(median, scale, floor)
        super().__init__(np.log(median), scale)

    def constrain(self, u: Array) -> Array:
        return self.floor + namespace(u).exp(super().constrain(u))

    def unconstrain(self, value: Array) -> Array:
        return super().unconstrain(np.log(np.maximum(value - self.floor, _TINY * np.exp(self.loc))))


class Gamma(Law):
    """A parameter above `floor`, where ``(parameter - floor) ** power`` is Gamma(shape, rate)."""

    def __init__(self, shape: Array, rate: Array, *, floor: Array = 0.0, power: Array = 1.0):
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
    """As `Gamma`, for an inverse gamma law. ``power=2`` puts a variance's prior on an sd."""

    def __init__(self, shape: Array, scale: Array, *, floor: Array = 0.0, power: Array = 1.0):
        super().__init__(shape, scale, floor=floor, power=-np.asarray(power))


class Beta(Law):
    """A probability that is Beta(a, b)."""

    def __init__(self, a: Array, b: Array) -> None:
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
    """A parameter that is `floor` plus the odds of a Beta(a, b) probability."""

    def __init__(self, a: Array, b: Array, *, floor: Array = 0.0) -> None:
        a, b, self.floor = _arrays(a, b, floor)
        super().__init__(a, b)

    def constrain(self, u: Array) -> Array:
        return self.floor + namespace(u).exp(u)

    def unconstrain(self, value: Array) -> Array:
        return np.log(np.maximum(value - self.floor, _TINY))


class Dirichlet(Law):
    """Probabilities that sum to 1 along the last axis."""

    def __init__(self, concentration: Array) -> None:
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
