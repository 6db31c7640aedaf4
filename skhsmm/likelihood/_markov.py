"""The likelihood and the smoothed probabilities of a plain hidden Markov model, in pure JAX.

Both back ends decode with these passes, which need no gradient and so do less than a sweep.
On 100,000 rows with 10 states, the likelihood takes a quarter of the time of the C++ sweep, and the
probabilities half. With 3 states the probabilities take about as long either way.

Each function also tells whether its result can be trusted. That is so if every state keeps a mass
far above the 1e-300 that underflow can lose, as it does unless some moves are forbidden.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import lax

from .._runtime._arrays import Array
from .._runtime._compile import as_one_function
from ._chain import Chain, Layout
from ._moves import SCALED, Moves, relative_densities

_RESCALE_BELOW = 1e-80
_LEAST_MASS = 1e-135  # so that a forward mass times a backward one is far above 1e-300 too


def log_likelihood(log_emissions: Array, chain: Chain, layout: Layout) -> tuple[Array, Array]:
    """Return the log-likelihood, and whether float64 had enough range for it."""
    return as_one_function(
        lambda: _forward(log_emissions, chain, layout, None, lambda *_: None)[:2]
    )


def smoothed(log_emissions: Array, chain: Chain, layout: Layout) -> tuple[tuple, Array]:
    """Return the log-likelihood with the (T, K) P(state | all rows), and whether they hold."""
    return as_one_function(lambda: _smoothed(log_emissions, chain, layout))


def _smoothed(log_emissions: Array, chain: Chain, layout: Layout) -> tuple[tuple, Array]:
    """Run the forward pass, and multiply its records by the backward variables."""

    def keep(rows: Any, t: Array, mass: Array, density: Array) -> Array:
        return rows.at[t].set(mass * density)

    def combine(rows: Any, t: Array, future: Array, density: Array) -> Array:
        joint = rows[t] * future
        return rows.at[t].set(joint / joint.sum())

    blank = jnp.zeros(log_emissions.shape[::-1])
    value, in_range, rows = _forward(log_emissions, chain, layout, blank, keep)
    densities, _ = relative_densities(log_emissions, SCALED)
    matrix = Moves(chain, layout.thresholds, SCALED).markov_matrix(jnp.add)
    ones = jnp.ones(len(matrix))
    _, also_in_range, rows = _pass(densities, matrix.T, ones, layout, rows, combine, backward=True)
    return (value, rows), in_range & also_in_range


def _forward(
    log_emissions: Array, chain: Chain, layout: Layout, records: Any, record: Callable
) -> tuple[Array, Array, Any]:
    """Run `_pass` forwards, and return the log-likelihood, the range check and the records."""
    densities, peaks = relative_densities(log_emissions, SCALED)
    moves = Moves(chain, layout.thresholds, SCALED)
    matrix, first = moves.markov_matrix(jnp.add), moves.initial[:, 0]
    value, in_range, records = _pass(densities, matrix, first, layout, records, record)
    value += jnp.where(jnp.arange(len(peaks)) < layout.n_rows, peaks, 0.0).sum()
    return value, in_range, records


def _pass(
    densities: Array,
    matrix: Array,
    first: Array,
    layout: Layout,
    records: Any,
    record: Callable,
    backward: bool = False,
) -> tuple[Array, Array, Any]:
    """Carry masses through each sequence from `first`, weighing them and moving them by `matrix`.

    At each row, ``record(records, t, masses, densities)`` returns the new records. The results are
    the log of all the factors that were scaled away, whether the range sufficed, and the records.
    """
    begins, ends = jnp.asarray(layout.starts).at[0].set(True), layout.ends
    opens, closes, direction = (ends, begins, -1) if backward else (begins, ends, 1)

    def step(carry: tuple) -> tuple:
        t, _, mass, records = carry
        # XLA vectorises a chain of additions better than a product with so small a matrix.
        onward = reduce(jnp.add, (mass * densities[:, t])[:, None] * matrix)
        goes_on = ~closes[t] & (onward.min() > _RESCALE_BELOW)
        return t + direction, goes_on, onward, record(records, t, mass, densities[:, t])

    def until_rescaling(carry: tuple) -> tuple:
        t, mass, log_scale, _, records = carry
        start = t, True, jnp.where(opens[t], first, mass), records
        t, _, mass, records = lax.while_loop(lambda carry: carry[1], step, start)
        total = mass.sum()
        return t, mass / total, log_scale + jnp.log(total), mass.min() > _LEAST_MASS, records

    def unfinished(carry: tuple) -> Array:
        t, _, _, in_range, _ = carry
        return (t >= 0) & (t < layout.n_rows) & in_range

    start: tuple = jnp.int32(layout.n_rows - 1 if backward else 0), first, 0.0, True, records
    return lax.while_loop(unfinished, until_rescaling, start)[2:]
