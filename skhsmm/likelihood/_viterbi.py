"""The most probable path of the expanded chain."""

import jax.numpy as jnp
from jax import lax

from ._chain import Array, Chain, Layout
from ._moves import LOG, Moves


def best_path(log_emissions: Array, chain: Chain, layout: Layout) -> Array:
    """The state at each row, as a (T,) array.

    Each sub-state carries the row at which its visit began, so the way back needs T x K numbers
    and not T x A.
    """
    moves = Moves(chain, layout.thresholds, LOG)
    rows = jnp.arange(len(layout.starts), dtype="int32")
    ends = jnp.roll(layout.starts, -1) | (rows + 1 >= layout.n_rows)
    states = jnp.arange(len(log_emissions))

    def forward(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
        score = jnp.where(layout.starts[t], moves.initial, carry[0]) + log_emissions[:, t, None]
        began = jnp.where(layout.starts[t], t, carry[1])
        (leave, stay, _), transitions = moves.hazards(t), moves.destinations(t)
        # The last visit of a sequence is censored: it need not end, and goes nowhere.
        leaving = score + jnp.where(ends[t], 0.0, leave)
        age = _argmax(leaving)
        options = leaving[states, age][:, None] + jnp.where(ends[t], 0.0, transitions)
        source = _argmax(options.T)
        staying = score + stay
        aged = moves.older(options[source, states], staying)
        holds = moves.tail & (staying > aged)
        score = jnp.where(holds, staying, jnp.where(moves.used, aged, -jnp.inf))
        onward = jnp.where(holds, began, moves.older(jnp.full_like(states, t + 1, "int32"), began))
        return (score, onward), jnp.stack([source.astype("int32"), began[states, age]])

    def backward(visit: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (state, began), (t, (source, beginnings)) = visit, row
        over = (t < began) | ends[t]
        state = jnp.where(over, source[state], state)
        return (state, jnp.where(over, beginnings[state], began)), state

    _, links = lax.scan(forward, (moves.initial, jnp.zeros_like(moves.initial, "int32")), rows)
    return lax.scan(backward, (jnp.int32(0), jnp.int32(0)), (rows, links), reverse=True)[1]


def _argmax(table: Array) -> Array:
    """Of each row. JAX's own fails on float64 inside a program that is compiled for float32."""
    width = table.shape[1]
    lower = table < table.max(axis=1, keepdims=True)
    return jnp.where(lower, width, jnp.arange(width, dtype="int32")).min(axis=1)
