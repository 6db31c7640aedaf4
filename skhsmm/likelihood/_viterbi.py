"""The most probable path of states, by Viterbi's recursion. Both back ends use this JAX code."""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime._arrays import Array
from .._runtime._compile import as_one_function
from ._chain import Chain, Layout
from ._moves import LOG, Moves


def best_path(log_emissions: Array, chain: Chain, layout: Layout) -> Array:
    """Return the (T,) states of the most probable path, or all -1 if no path is possible."""
    moves = Moves(chain, layout.thresholds, LOG)
    viterbi = _best_markov_path if chain.is_markov else _best_path_of_visits
    ends = layout.ends
    path, possible = as_one_function(lambda: viterbi(log_emissions, moves, layout, ends))
    return jnp.where(possible, path, -1)


def _best_path_of_visits(
    log_emissions: Array, moves: Moves, layout: Layout, ends: Array
) -> tuple[Array, Array]:
    """Run Viterbi's recursion on the sub-states, and tell whether any path is possible.

    It records only where visits began and which state they came from, so that memory is T x K and
    not T x A.
    """
    n_states, n_padded = log_emissions.shape
    tails = layout.thresholds - 1

    def forward(t: Array, carry: tuple) -> tuple:
        score, tail_began, links, possible = carry
        score = jnp.where(layout.starts[t], moves.initial, score) + log_emissions[:, t, None]
        leave, stay, _ = moves.hazards(t)
        # The last visit of a sequence is censored: it need not end, and goes nowhere.
        age, leaving = _largest(score + jnp.where(ends[t], 0.0, leave))
        options = leaving[:, None] + jnp.where(ends[t], 0.0, moves.destinations(t))
        source, entering = _largest(options.T)
        staying = score + stay
        aged = moves.older(entering, staying)
        reaching, holding = (table[jnp.arange(n_states), tails] for table in (aged, staying))
        tail = jnp.maximum(reaching, holding)
        score = jnp.where(moves.tail, tail[:, None], moves.only(moves.used, aged))
        began = jnp.where(age == tails, tail_began, t - age)
        tail_began = jnp.where(holding > reaching, tail_began, t + 1 - tails)
        possible &= ~(ends[t] & jnp.isneginf(entering[0]))
        return score, tail_began, links.at[t].set(jnp.stack([source, began])), possible

    def backward(i: Array, carry: tuple) -> tuple:
        state, began, path = carry
        t = layout.n_rows - 1 - i
        over = (t < began) | ends[t]
        state = jnp.where(over, links[t, 0, state], state)
        return state, jnp.where(over, links[t, 1, state], began), path.at[t].set(state)

    start = moves.initial, jnp.zeros_like(tails), jnp.zeros((n_padded, 2, n_states), "int32"), True
    *_, links, possible = lax.fori_loop(jnp.int32(0), layout.n_rows, forward, start)
    end = jnp.int32(0), jnp.int32(0), jnp.zeros(n_padded, "int32")
    return lax.fori_loop(jnp.int32(0), layout.n_rows, backward, end)[2], possible


def _best_markov_path(
    log_emissions: Array, moves: Moves, layout: Layout, ends: Array
) -> tuple[Array, Array]:
    """Run Viterbi's recursion for a plain Markov chain, and tell whether any path is possible.

    `_best_path_of_visits` finds the same path, but takes 3 times as long for 3 states, and 6
    times as long for 10.
    """
    n_states, n_padded = log_emissions.shape
    number = np.min_scalar_type(n_states).type
    matrix = moves.markov_matrix(jnp.maximum)

    def best(options: Iterable[Array]) -> tuple[Array, Array]:
        # XLA vectorises this chain of comparisons, but not a reduction.
        (_, top), *others = enumerate(options)
        source = jnp.zeros_like(top, number)
        for state, option in others:
            source = jnp.where(option > top, number(state), source)
            top = jnp.where(option > top, option, top)
        return source, top

    def step(carry: tuple) -> tuple:
        t, score, sources = carry
        source, score = best((score + log_emissions[:, t])[:, None] + matrix)
        return t + 1, score, sources.at[t].set(source)

    def sequence(carry: tuple) -> tuple:
        first, sources, possible = carry
        start = first, moves.initial[:, 0], sources
        last, score, sources = lax.while_loop(lambda carry: ~ends[carry[0]], step, start)
        state, top = best(score + log_emissions[:, last])
        return last + 1, sources.at[last].set(state), possible & ~jnp.isneginf(top)

    def backward(i: Array, carry: tuple) -> tuple:
        # Unsigned indices and a plain update need fewer checks, which halves the time of this loop.
        t = (layout.n_rows - 1 - i).astype("uint32")
        state = sources[t, carry[0]].astype("uint32")
        return state, lax.dynamic_update_index_in_dim(carry[1], state.astype("int32"), t, 0)

    start: tuple = jnp.int32(0), jnp.zeros((n_padded, n_states), number), True
    _, sources, possible = lax.while_loop(lambda carry: carry[0] < layout.n_rows, sequence, start)
    end = jnp.uint32(0), jnp.zeros(n_padded, "int32")
    return lax.fori_loop(jnp.int32(0), layout.n_rows, backward, end)[1], possible


def _largest(table: Array) -> tuple[Array, Array]:
    """Return the column of each row's largest entry, and that entry."""
    # JAX's argmax fails on float64 inside a program that is compiled for float32.
    top, width = _fold(jnp.maximum, table).max(axis=1), table.shape[1]
    columns = jnp.where(table < top[:, None], width, jnp.arange(width, dtype="int32"))
    return _fold(jnp.minimum, columns).min(axis=1), top


def _fold(combine: Callable, table: Array) -> Array:
    """Narrow a table by combining its halves, which is 3 times as quick as XLA's reduction."""
    for _ in range(4):
        if table.shape[1] % 16 == 0:
            table = combine(*jnp.split(table, 2, axis=1))
    return table
