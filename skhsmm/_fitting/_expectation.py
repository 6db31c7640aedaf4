"""EM's E-step, as a by-product of the log density's gradient. One program serves both."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hsmm._model import HSMM
from .._hsmm._padded import Padded
from .._hsmm._parameter import Params
from .._hsmm._space import Maps
from .._runtime._arrays import Array
from .._runtime._compile import compiled
from ..inference._density import Density
from ..likelihood._sweep import sweep

# A call costs as much as a pass over a short series, so it serves several points where they fit.
_MOST_AT_ONCE = 8
_CELLS_AT_ONCE = 2**17
_CELLS_FOR_A_THREAD = 2**15


class Expectation(NamedTuple):
    """What the data say of the hidden process, at one point."""

    value: float
    gradient: np.ndarray
    states: np.ndarray  # (K, T) P(state | all rows)
    exits: np.ndarray  # (K,) the expected number of visits that end
    by_transitions: np.ndarray  # (K, K) the gradient by the log of each probability
    logits: np.ndarray  # (K, W) of the hazards


def _at_point(
    log_prior: Callable,
    hsmm: HSMM,
    theta: Array,
    whole: Array,
    arguments: tuple[Maps, Padded, Array],
) -> tuple[Array, Array, Array]:
    """The gradient with the value, the probabilities of the states, and the rest in one table."""
    maps, data, weight = arguments
    params, to_theta = jax.vjp(maps.constrain, theta)
    log_emissions = partial(hsmm.log_emissions, data=data)
    chain, from_chain = jax.vjp(partial(hsmm.chain, data=data), params)
    found = sweep(log_emissions(params), chain, data.layout, hsmm.backend)

    def from_emissions() -> Params:
        return jax.vjp(log_emissions, params)[1](found.smoothed)[0]

    (by_chain,) = from_chain(found.d_chain)
    by_emissions = jax.lax.cond(whole, from_emissions, lambda: jax.tree.map(jnp.zeros_like, params))
    (gradient,) = to_theta(jax.tree.map(jnp.add, by_chain, by_emissions))
    prior, by_prior = jax.value_and_grad(log_prior)(theta, maps, weight)

    exits = found.d_transitions.sum(axis=(0, 2))
    by_transitions = hsmm.transitions.matrix(by_chain) * hsmm.transitions.matrix(params)
    table = jnp.column_stack([exits, by_transitions, chain.logits])
    return jnp.append(gradient + by_prior, found.value + prior), found.smoothed, table


def _at_points(
    log_prior: Callable,
    static: tuple,
    n_tables: int,
    thetas: Array,
    options: Array,
    arguments: tuple,
) -> tuple[Array, Array]:
    """A row for each point in use, and a table of by-products for each, if there are so few."""
    count, whole = options
    hsmm, data = static[0], arguments[1]

    def one(i: Array, results: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        prior = partial(log_prior, *static)
        row, states, table = _at_point(prior, hsmm, thetas[i], whole > 0, arguments)
        rows, tables = results
        return rows.at[i].set(row), tables.at[i % n_tables].set(jnp.hstack([table, states]))

    width = 1 + hsmm.n_states + len(data.ages) + data.y.shape[1]
    rows = jnp.zeros((len(thetas), thetas.shape[1] + 1))
    tables = jnp.zeros((n_tables, hsmm.n_states, width))
    return jax.lax.fori_loop(0, count, one, (rows, tables))


@dataclass(frozen=True)
class ExpectingDensity(Density):
    """The density of an HSMM, whose `function` is the log-likelihood plus `log_prior`."""

    log_prior: Callable = field(kw_only=True)
    n_ages: int = field(kw_only=True)
    places: slice | np.ndarray = field(kw_only=True)  # of the rows, on the padded time axis
    n_cells: int = field(kw_only=True)  # states times padded rows

    @property
    def at_once(self) -> int:
        """The most points that `expect_each` takes."""
        return max(min(_CELLS_AT_ONCE // self.n_cells, _MOST_AT_ONCE, self._batch_size), 1)

    @property
    def worth_a_thread(self) -> int:
        return max(_CELLS_FOR_A_THREAD // self.n_cells, 1)

    @cached_property
    def _program(self) -> Callable:
        examples = np.zeros((self._batch_size, self.size)), np.zeros(2, int), self.arguments
        return compiled(_at_points, (self.log_prior, self.static, self.at_once), *examples)

    def _run(self, thetas: np.ndarray, whole: bool) -> tuple[np.ndarray, Array]:
        padded = np.zeros((self._batch_size, self.size))
        padded[: len(thetas)] = thetas
        rows, by_products = self._program(padded, np.array([len(thetas), whole]), self.arguments)
        return np.asarray(rows)[: len(thetas)], by_products

    def _batch(self, thetas: np.ndarray) -> np.ndarray:
        return self._run(thetas, whole=True)[0]

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """Without the cost of the emissions' gradient."""
        return self._at_each(lambda batch: self._run(batch, whole=False)[0], thetas)[0]

    def expect(self, theta: np.ndarray, *, whole: bool) -> Expectation:
        """Unless the gradient is to be `whole`, it leaves out the emissions, which cost most."""
        return self.expect_each(theta[None], whole=whole)[0]

    def expect_each(self, thetas: np.ndarray, *, whole: bool) -> list[Expectation]:
        rows, tables = self._run(thetas, whole)
        return list(map(self._expectation, rows, np.asarray(tables)))

    def _expectation(self, row: np.ndarray, table: np.ndarray) -> Expectation:
        first_age = 1 + len(table)
        first_row = first_age + self.n_ages
        return Expectation(
            value=float(row[-1]) if np.isfinite(row).all() else -np.inf,
            gradient=row[:-1],
            states=table[:, first_row:][:, self.places],
            exits=table[:, 0],
            by_transitions=table[:, 1:first_age],
            logits=table[:, first_age:first_row],
        )
