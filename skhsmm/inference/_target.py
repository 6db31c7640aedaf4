"""The log density that every method of inference works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from .._model import Model
from .._rows import Padded, Rows, pad
from .._space import Space
from ..likelihood._chain import Array
from ..likelihood._sweep import chain_log_likelihood
from ._compile import compiled, on_device
from ._threads import side_by_side

_BATCH = 32  # points a call, since calling a program can cost as much as running it


def log_density(model: Model, theta: Array, space: Space, data: Padded, weight: Array) -> Array:
    """The log-likelihood plus `weight` times the log prior."""
    params = space.constrain(theta)
    arrays = model.log_emissions(params, data), model.chain(params, data), data.layout
    likelihood = chain_log_likelihood(*arrays, model.backend)
    return likelihood + model.log_order(params, weight > 0) + weight * space.log_prior(theta)


def _values_and_gradients(model: Model, thetas: Array, count: Array, *arguments: Array) -> Array:
    """A row for each of the first `count` points: the gradient, then the value."""

    def one(i: Array, results: Array) -> Array:
        value, gradient = jax.value_and_grad(partial(log_density, model))(thetas[i], *arguments)
        return results.at[i].set(jnp.append(gradient, value))

    return jax.lax.fori_loop(0, count, one, jnp.zeros((len(thetas), thetas.shape[1] + 1)))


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
        examples = np.zeros((_BATCH, self.space.size)), np.int64(0), *self.arguments
        return compiled(_values_and_gradients, (self.model,), *examples)

    def _batch(self, thetas: np.ndarray) -> np.ndarray:
        padded, count = np.resize(thetas, (_BATCH, thetas.shape[1])), np.int64(len(thetas))
        return np.asarray(self._program(padded, count, *self.arguments))[:count]

    def _many(self, thetas: np.ndarray) -> np.ndarray:
        batches = np.split(thetas, range(_BATCH, len(thetas), _BATCH))
        return np.vstack(side_by_side(self._batch, batches, self.n_threads))

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient. Where either is not finite, the value is -inf."""
        return value_and_gradient(self._batch(theta[None])[0])

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """The value at each row of `thetas`."""
        return np.array([value_and_gradient(both)[0] for both in self._many(thetas)])

    def gradients(self, thetas: np.ndarray) -> np.ndarray:
        return self._many(thetas)[:, :-1]

    def with_thresholds(self, thresholds: np.ndarray) -> "Target":
        return replace(self, thresholds=thresholds)


def value_and_gradient(both: np.ndarray) -> tuple[float, np.ndarray]:
    """Split a program's result, which is one array because each costs time to fetch."""
    return float(both[-1]) if np.isfinite(both).all() else -np.inf, both[:-1]
