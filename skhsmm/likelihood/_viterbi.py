"""The most probable path of the expanded chain."""

import jax.numpy as jnp
from jax import lax

from .._runtime._arrays import Array
from ._chain import Chain, Layout
from ._moves import LOG, Moves


def _largest(table: Array) -> tuple[Array, Array]:
    """The column of each row's largest entry, and that entry."""
    # JAX's argmax fails on float64 inside a program that is compiled for float32.
    top, width = table.max(axis=1, keepdims=True), table.shape[1]
    columns = jnp.where(table < top, width, jnp.arange(width, dtype="int32"))
    return columns.min(axis=1), top[:, 0]


def best_path(log_emissions: Array, chain: Chain, layout: Layout) -> Array:
    """The state at each row, as a (T,) array; all -1 if no path is possible.

    It records where visits began and came from, so memory is T x K and not T x A.
    """
    moves = Moves(chain, layout.thresholds, LOG)
    rows = jnp.arange(len(layout.starts), dtype="int32")
    ends = layout.ends
    states, tails = jnp.arange(len(log_emissions)), layout.thresholds - 1

    def forward(carry: tuple[Array, Array], t: Array) -> tuple[tuple, tuple]:
        score, tail_began = carry
        score = jnp.where(layout.starts[t], moves.initial, score) + log_emissions[:, t, None]
        leave, stay, _ = moves.hazards(t)
        # The last visit of a sequence is censored: it need not end, and goes nowhere.
        age, leaving = _largest(score + jnp.where(ends[t], 0.0, leave))
        options = leaving[:, None] + jnp.where(ends[t], 0.0, moves.destinations(t))
        source, entering = _largest(options.T)
        staying = score + stay
        aged = moves.older(entering, staying)
        held, tail = _largest(jnp.stack([aged[states, tails], staying[states, tails]], axis=1))
        score = jnp.where(moves.tail, tail[:, None], moves.only(moves.used, aged))
        began = jnp.where(age == tails, tail_began, t - age)
        tail_began = jnp.where(held == 1, tail_began, t + 1 - tails)
        stranded = ends[t] & (t < layout.n_rows) & jnp.isneginf(leaving).all()
        return (score, tail_began), (jnp.stack([source, began]), stranded)

    def backward(visit: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        state, began = visit
        t, (source, beginnings) = row
        over = (t < began) | ends[t]
        state = jnp.where(over, source[state], state)
        return (state, jnp.where(over, beginnings[state], began)), state

    _, (links, stranded) = lax.scan(forward, (moves.initial, jnp.zeros_like(tails)), rows)
    _, path = lax.scan(backward, (jnp.int32(0), jnp.int32(0)), (rows, links), reverse=True)
    return jnp.where(stranded.any(), -1, path)
