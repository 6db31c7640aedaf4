"""A compiled log density, which is all that optimisers and samplers know of a model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from .._runtime._compile import Shared, compiled
from .._runtime._threads import in_batches

_BATCH = 32  # points per call, since calling a program can cost as much as running it
_BATCH_CELLS = 8192  # numbers in a batch, beyond which points are evaluated one at a time


def _values_and_gradients(
    function: Callable, static: tuple, thetas: Array, count: Array, arguments: tuple
) -> Array:
    """Evaluate the first `count` points. Each gets a row with its gradient and then its value."""

    def one(i: Array, results: jax.Array) -> jax.Array:
        value, gradient = jax.value_and_grad(lambda x: function(*static, x, *arguments))(thetas[i])
        return results.at[i].set(jnp.append(gradient, value))

    return jax.lax.fori_loop(0, count, one, jnp.zeros((len(thetas), thetas.shape[1] + 1)))


@dataclass(frozen=True)
class Density:
    """The log density ``function(*static, theta, *arguments)`` of a vector of `size` numbers.

    Calling it returns the value and the gradient. Where either is not finite, the value is -inf.
    """

    function: Callable
    static: tuple
    arguments: Shared | tuple
    size: int
    n_threads: int = 1

    @property
    def worth_a_thread(self) -> int:
        """The fewest points whose evaluation takes longer than starting a thread does."""
        return 1

    @property
    def _batch_size(self) -> int:
        return _BATCH if _BATCH * self.size <= _BATCH_CELLS else 1

    @cached_property
    def _program(self) -> Callable:
        examples = np.zeros((self._batch_size, self.size)), np.int64(0), self.arguments
        return compiled(_values_and_gradients, (self.function, self.static), *examples)

    def _batch(self, thetas: np.ndarray) -> np.ndarray:
        """Evaluate one batch of points. Each gets a row with its gradient and then its value."""
        # The result is one array, because each costs time to fetch.
        padded = np.zeros((self._batch_size, self.size))
        padded[: len(thetas)] = thetas
        results = self._program(padded, np.int64(len(thetas)), self.arguments)
        return np.asarray(results)[: len(thetas)]

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        both = self._batch(theta[None])[0]
        return float(both[-1]) if np.isfinite(both).all() else -np.inf, both[:-1]

    def values_and_gradients(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density and its gradient at each row of `thetas`."""
        return self._at_each(self._batch, thetas)

    def _at_each(self, run: Callable, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Share the points among threads in batches, and split the results of `run` in two."""
        sizes = {"least": self.worth_a_thread, "most": self._batch_size}
        both = np.vstack(in_batches(run, thetas, self.n_threads, **sizes))
        return np.where(np.isfinite(both).all(axis=1), both[:, -1], -np.inf), both[:, :-1]

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log density at each row of `thetas`."""
        return self.values_and_gradients(thetas)[0]
