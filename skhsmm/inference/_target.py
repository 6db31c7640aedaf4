"""The log density that every method of inference works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np

from .._model import Model
from .._rows import Padded, Rows, pad
from .._space import Space
from ..likelihood._chain import Array
from ..likelihood._sweep import chain_log_likelihood
from ._compile import compiled, on_device
from ._threads import side_by_side


def log_density(model: Model, theta: Array, space: Space, data: Padded, weight: Array) -> Array:
    """The log-likelihood plus `weight` times the log prior."""
    params = space.constrain(theta)
    arrays = model.log_emissions(params, data), model.chain(params, data), data.layout
    likelihood = chain_log_likelihood(*arrays, model.backend)
    return likelihood + model.log_order(params, weight > 0) + weight * space.log_prior(theta)


def _value_and_gradient(model: Model, *arguments: Array) -> Array:
    value, gradient = jax.value_and_grad(partial(log_density, model))(*arguments)
    return jax.numpy.append(gradient, value)


@dataclass(frozen=True)
class Target:
    """A log posterior or, without `bayesian`, a log-likelihood, as a function of `theta`."""

    model: Model
    space: Space
    rows: Rows
    thresholds: np.ndarray
    bayesian: bool = True
    n_threads: int = 1

    @cached_property
    def arguments(self) -> tuple[Space, Padded, Array]:
        """What follows `theta` in the arguments of `log_density`."""
        data = pad(self.rows, self.thresholds, self.model.backend)
        return on_device((self.space, data, np.float64(self.bayesian)))

    @cached_property
    def _program(self) -> Callable:
        return compiled(_value_and_gradient, (self.model,), self.space.centre(), *self.arguments)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient. Where either is not finite, the value is -inf."""
        both = np.asarray(self._program(theta, *self.arguments))
        return float(both[-1]) if np.isfinite(both).all() else -np.inf, both[:-1]

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """The value at each row of `thetas`."""
        parts = np.array_split(thetas, min(self.n_threads, len(thetas)))
        values = side_by_side(lambda part: [self(theta)[0] for theta in part], parts, len(parts))
        return np.concatenate(values)

    def with_thresholds(self, thresholds: np.ndarray) -> "Target":
        return replace(self, thresholds=thresholds)
