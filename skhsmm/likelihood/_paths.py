"""Paths of states, drawn backwards from one pass of the filter. This states it in pure JAX."""

import jax
import jax.numpy as jnp
from jax import lax

from .._runtime._arrays import Array
from ._chain import Chain, Layout
from ._moves import LOG, Moves
from ._reference import forward


def drawn_paths(
    log_emissions: Array, chain: Chain, layout: Layout, uniforms: Array
) -> tuple[Array, Array]:
    """The log-likelihood, and the (T, paths) states that these uniform numbers draw.

    Number ``(t, i)`` picks path i's sub-state at row t, given that at row t + 1. It inverts the
    cdf over all sub-states in a line, so both back ends draw the same paths.
    """
    moves = Moves(chain, layout.thresholds, LOG)
    log_masses, log_scales = forward(log_emissions.T, moves, layout)
    n_states, width = moves.initial.shape
    states, tails = jnp.arange(n_states), layout.thresholds - 1
    ends = layout.ends

    def step(i: Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        state, age, paths = carry
        t = layout.n_rows - 1 - i
        joint = log_masses[t] + log_emissions[:, t, None]
        leave, stay, _ = moves.hazards(t)
        staying = joint + stay
        into_first = joint + leave + moves.destinations(t).T[..., None]
        holds_in_first = (states[:, None] == states)[..., None] & moves.tail & (tails == 0)[:, None]
        into_first = jnp.logaddexp(into_first, moves.only(holds_in_first, staying))
        sources = jnp.where(ends[t], joint, into_first).reshape(n_states, -1)
        running = jnp.cumsum(jax.nn.softmax(sources, axis=1), axis=1)
        source = _inverse_cdf(running, uniforms[t])[state, jnp.arange(len(state))]

        just_reached = jax.nn.sigmoid(staying[states, tails - 1] - staying[states, tails])
        was_younger = (age < tails[state]) | (uniforms[t] < just_reached[state])
        jumps = ends[t] | (age == 0)
        state = jnp.where(jumps, source // width, state)
        age = jnp.where(jumps, source % width, age - was_younger)
        return state, age, paths.at[t].set(state.astype("int8"))

    nowhere = jnp.zeros(uniforms.shape[1], "int32")
    start = nowhere, nowhere, jnp.zeros(uniforms.shape, "int8")
    live = jnp.arange(len(log_scales)) < layout.n_rows
    return jnp.sum(log_scales, where=live), lax.fori_loop(0, layout.n_rows, step, start)[2]


def _inverse_cdf(running: Array, uniforms: Array) -> Array:
    """For each row of running sums, the place that each uniform number picks."""

    def places(sums: Array) -> Array:
        return jnp.searchsorted(sums, uniforms * sums[-1], side="right").astype("int32")

    return jax.vmap(places)(running)
