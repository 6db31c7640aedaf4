"""The likelihood and its gradient in pure JAX, for a chain that is the same at every row.

Here a visit draws its length as it begins, and then counts down. That gives the same likelihood as
the chain of ages in `_reference`, but the backward pass needs only a few numbers of each row and
not its whole table of masses. On 10,000 rows with three thresholds of 60 it takes a quarter of the
time. `_countdown.h` is the same method in C++.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid

from .._runtime._arrays import Array
from .._runtime._compile import as_one_function
from ._chain import Chain, Layout, Sweep
from ._moves import LEAST_LOG, SCALED, relative_densities

# Together with masses that are wrong by at most 1e-300, these limits keep any error below 1e-60.
_LARGEST_ENTRY = 1e40
_LARGEST_BACKWARD = 1e200


class _Countdown(NamedTuple):
    """A value for each number of rows that a visit of each state may have left."""

    cells: jax.Array  # (K, W) for 0 to W - 1 rows after the present one
    tail: jax.Array  # (K,) for more rows than that

    def total(self) -> jax.Array:
        """Sum each state's values."""
        # XLA vectorises a product with ones, but not a sum.
        return self.cells @ jnp.ones(self.cells.shape[1]) + self.tail


class _Laws(NamedTuple):
    """The chain restated for the countdown, with laws of the rows left in place of hazards."""

    first: _Countdown  # the joint law of a sequence's first state and the rows left in that visit
    dwell: _Countdown  # the law of the rows left in a visit that has just begun
    tail_leave: jax.Array  # (K,) the hazard from the threshold on
    tail_stay: jax.Array
    transitions: jax.Array  # (K, K)


class _Row(NamedTuple):
    """What the forward pass records of a row for the backward pass. Each field has shape (K,)."""

    density: jax.Array  # of the row in each state, over its density given the earlier rows
    # The others are probabilities given the earlier rows.
    predicted: jax.Array  # of being in the state
    entering: jax.Array  # of beginning a visit at this row, which is 0 at a sequence's first row
    leaving: jax.Array  # of ending a visit at this row
    in_tail: jax.Array  # of having W or more rows left


def applies(chain: Chain, layout: Layout) -> bool:
    """Tell whether the chain is steady, has ages to count, and has fewer of them than rows."""
    return chain.is_steady and 1 < chain.logits.shape[1] <= len(layout.starts)


def sweep(log_emissions: Array, chain: Chain, layout: Layout, zeros: Sweep) -> tuple[Sweep, Array]:
    """Return the log-likelihood and its gradient, and whether float64 had enough range for them.

    `zeros` is a blank result, which supplies the fields that a steady chain does not use.
    """
    densities, peaks = relative_densities(log_emissions, SCALED)

    def both_passes() -> tuple:
        laws, pull_back, largest_entry = jax.vjp(
            lambda chain: _laws(chain, layout.thresholds), chain, has_aux=True
        )
        rows, scales = _forward(densities, laws, layout)
        gradient, smoothed, largest = _backward(rows, laws, layout)
        return scales, smoothed, *pull_back(gradient), largest_entry, largest

    scales, smoothed, by_chain, largest_entry, largest = as_one_function(both_passes)
    live = jnp.arange(len(scales)) < layout.n_rows
    value = jnp.sum(jnp.where(live, jnp.log(scales) + peaks, 0.0))
    in_range = (largest_entry < _LARGEST_ENTRY) & (largest + (1 / scales).sum() < _LARGEST_BACKWARD)
    result = zeros._replace(
        value=value,
        smoothed=smoothed.T,
        d_logits=by_chain.logits,
        d_transitions=by_chain.log_transitions,
        d_initial=by_chain.log_initial,
    )
    return result, in_range


def _laws(chain: Chain, thresholds: Array) -> tuple[_Laws, Array]:
    """Turn hazards into laws of the rows left. Also return the largest weight of a past entry."""
    ages, limits = jnp.arange(1, chain.logits.shape[1] + 1), thresholds[:, None]
    last = jnp.where(ages == limits, chain.logits, 0.0).sum(axis=1)
    logits = jnp.where(ages <= limits, chain.logits, last[:, None])
    log_beyond = jnp.cumsum(log_sigmoid(-logits), axis=1)
    log_reached = jnp.pad(log_beyond[:, :-1], ((0, 0), (1, 0)))
    dwell = _Countdown(jnp.exp(log_reached + log_sigmoid(logits)), jnp.exp(log_beyond[:, -1]))
    leave, stay = jax.nn.sigmoid(last), jax.nn.sigmoid(-last)
    laws = _Laws(dwell, dwell, leave, stay, jnp.exp(chain.log_transitions[0]))

    # The first visit is what remains of visits that began in unobserved rows before the sequence.
    log_initial = jnp.where(ages <= limits, chain.log_initial, -jnp.inf)
    entries = jnp.exp(log_initial - jnp.maximum(log_reached, LEAST_LOG))
    first, _ = lax.scan(
        lambda masses, entering: (_advance(masses, jnp.ones_like(last), entering, laws), None),
        jax.tree.map(jnp.zeros_like, dwell),
        entries.T,
        reverse=True,
    )
    return laws._replace(first=first), entries.max()


def _advance(masses: _Countdown, density: Array, entering: Array, laws: _Laws) -> _Countdown:
    """Weigh the masses by a row's density, count them down by one, and add the new visits."""
    cells = jnp.concatenate([masses.cells[:, 1:], (masses.tail * laws.tail_leave)[:, None]], axis=1)
    return _Countdown(
        cells * density[:, None] + entering[:, None] * laws.dwell.cells,
        masses.tail * laws.tail_stay * density + entering * laws.dwell.tail,
    )


def _forward(densities: Array, laws: _Laws, layout: Layout) -> tuple[Array, Array]:
    """Return the (T, 5, K) fields of each `_Row`, and each row's density given the earlier ones."""
    n_states, n_rows = densities.shape
    ends = layout.ends

    def step(carry: tuple) -> tuple:
        t, _, masses, entering, rows, scales = carry
        predicted = masses.total()
        scale = jnp.sum(predicted * densities[:, t])
        density = jnp.asarray(densities[:, t] / scale)
        row = _Row(density, predicted, entering, masses.cells[:, 0], masses.tail)
        entering = jnp.sum((row.leaving * density)[:, None] * laws.transitions, axis=0)
        records = rows.at[t].set(jnp.stack(row)), scales.at[t].set(scale)
        return t + 1, ~ends[t], _advance(masses, density, entering, laws), entering, *records

    def sequence(carry: tuple) -> tuple:
        start = carry[0], True, laws.first, jnp.zeros(n_states), *carry[1:]
        t, *_, rows, scales = lax.while_loop(lambda carry: carry[1], step, start)
        return t, rows, scales

    blank = jnp.int32(0), jnp.zeros((n_rows, len(_Row._fields), n_states)), jnp.ones(n_rows)
    return lax.while_loop(lambda carry: carry[0] < layout.n_rows, sequence, blank)[1:]


def _backward(rows: Array, laws: _Laws, layout: Layout) -> tuple[_Laws, Array, Array]:
    """Return the gradient by the laws, P(state | all rows), and a bound on backward variables."""

    def step(carry: tuple) -> tuple:
        # `later` and `after_exit` are the derivatives of the log-likelihood by the masses of row
        # t + 1 and by those that leave after row t. `staying` is P(no exit after row t | all rows).
        t, _, later, after_exit, staying, gradient, smoothed, largest = carry
        row = _Row(*rows[t])
        oldest, leaving = later.cells[:, -1], row.leaving * row.density
        cells = jnp.concatenate([after_exit[:, None], later.cells[:, :-1]], axis=1)
        tail = laws.tail_leave * oldest + laws.tail_stay * later.tail
        beta = _Countdown(
            cells * row.density[:, None] + SCALED.probe, tail * row.density + SCALED.probe
        )
        of_entry = jax.tree.map(jnp.multiply, laws.dwell, beta).total()

        # A state's probability is a running sum of its exits less its entries. The upper bound
        # keeps that sum's rounding away from rows which the state cannot explain, where a log
        # density has a huge gradient.
        bound = later.total() + after_exit
        share = jnp.clip(staying + leaving * after_exit, 0.0, row.predicted * row.density * bound)

        in_tail = jnp.where(ends[t], 0.0, row.in_tail * row.density)
        before = _Row(*rows[t - 1])
        left_before = jnp.where(begins[t], 0.0, before.leaving * before.density)
        gradient = gradient._replace(
            dwell=_Countdown(
                gradient.dwell.cells + row.entering[:, None] * beta.cells,
                gradient.dwell.tail + row.entering * beta.tail,
            ),
            tail_leave=gradient.tail_leave + in_tail * oldest,
            tail_stay=gradient.tail_stay + in_tail * later.tail,
            transitions=gradient.transitions + left_before[:, None] * of_entry,
        )
        after_exit = jnp.sum(laws.transitions * of_entry, axis=1)
        results = gradient, smoothed.at[t].set(share), largest + bound * (1 + row.density)
        return t - 1, ~begins[t], beta, after_exit, share - row.entering * of_entry, *results

    def sequence(carry: tuple) -> tuple:
        # The last visit is censored, so at the last row all masses count alike.
        last, ones = _Row(*rows[carry[0]]), jax.tree.map(jnp.ones_like, laws.first)
        staying = (last.predicted - last.leaving) * last.density
        start: tuple = carry[0], True, ones, ones.tail, staying, *carry[1:]
        t, _, beta, _, _, gradient, *rest = lax.while_loop(lambda carry: carry[1], step, start)
        return t, gradient._replace(first=jax.tree.map(jnp.add, gradient.first, beta)), *rest

    begins, ends = jnp.asarray(layout.starts).at[0].set(True), layout.ends
    zeros = jax.tree.map(jnp.zeros_like, (laws, rows[:, 0], rows[0, 0]))
    _, gradient, smoothed, largest = lax.while_loop(
        lambda carry: carry[0] >= 0, sequence, (jnp.int32(layout.n_rows - 1), *zeros)
    )
    return gradient, smoothed, largest.sum()
