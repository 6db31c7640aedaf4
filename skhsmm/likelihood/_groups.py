"""Passes over sequences that do not all have the same start law.

A back end takes one start law. So the sequences that share a law form a group, each group is passed
over on its own, and the results are put back in the order of the rows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._runtime._arrays import Array
from ._blend import Blend
from ._chain import Chain, Groups, Layout, Sweep


def log_initial_at(chain: Chain, layout: Layout, t: Array | int) -> Array:
    """Return the (K, W) log start law of the sequence that row `t` belongs to."""
    if layout.groups is None:
        return chain.log_initial
    return jnp.asarray(chain.log_initial)[jnp.asarray(layout.groups.of_rows)[t]]


def by_group(
    function: Callable, zeros: Any, log_emissions: Array, chain: Chain, layout: Layout, *more: Array
) -> tuple[Any, Any, Any]:
    """Call ``function(log_emissions, chain, layout, *more)`` on the rows of each group.

    It returns three trees of arrays, and so does this. The first is summed over the groups,
    starting from `zeros`. The second is stacked, with one entry for each group. The third has the
    rows on its last axis, as have the arrays in `more`, and is put back in the order of the rows.
    """
    groups, n_padded = layout.groups, len(layout.starts)
    assert groups is not None

    def one_group(total: Any, group: tuple[Array, Array]) -> tuple[Any, tuple]:
        rows, log_initial = group
        n_rows = jnp.sum(rows < n_padded, dtype="int32")
        starts = _take(layout.starts, rows) & (rows < n_padded)
        # A group that is only padding is given one row, whose results are dropped.
        its_layout = Layout(layout.thresholds, starts.at[0].set(True), jnp.maximum(n_rows, 1))
        its_chain = _chain_at(chain, rows)._replace(log_initial=log_initial)
        its_more = (_take(array, rows) for array in more)
        summed, *kept = function(_take(log_emissions, rows), its_chain, its_layout, *its_more)
        total = jax.tree.map(lambda old, new: jnp.where(n_rows > 0, old + new, old), total, summed)
        stacked = jax.tree.map(lambda part: jnp.where(n_rows > 0, part, 0), kept[0])
        return total, (stacked, kept[1])

    total, batches, first = zeros, [], 0
    for rows in groups.batches:
        laws, first = chain.log_initial[first : first + len(rows)], first + len(rows)
        total, results = lax.scan(one_group, total, (rows, laws))
        batches.append(results)
    stacked, by_row = zip(*batches, strict=True)
    return (
        total,
        jax.tree.map(lambda *parts: jnp.concatenate(parts), *stacked),
        jax.tree.map(lambda *parts: _in_row_order(parts, groups), *by_row),
    )


def grouped_sweep(sweep: Callable, log_emissions: Array, chain: Chain, layout: Layout) -> Sweep:
    """Run ``sweep(log_emissions, chain, layout)`` on each group, and join the results."""
    transitions_vary = len(chain.log_transitions) > 1

    def one_group(*arrays: Any) -> tuple:
        found = sweep(*arrays)
        d_tables, d_positions = found.d_blend or (None, None)
        shared_moves = None if transitions_vary else found.d_transitions
        moves = jnp.moveaxis(found.d_transitions, 0, -1) if transitions_vary else None
        filtered = found.log_predicted, found.held_out
        return (
            (found.value, found.d_logits, shared_moves, d_tables),
            (found.d_initial, found.log_last),
            (found.smoothed, found.d_shifts, moves, d_positions, filtered),
        )

    shared_moves = None if transitions_vary else chain.log_transitions
    shared = 0.0, chain.logits, shared_moves, chain.blend and chain.blend.tables
    zeros = jax.tree.map(lambda part: jnp.zeros(jnp.shape(part)), shared)
    summed, (d_initial, log_last), by_row = by_group(one_group, zeros, log_emissions, chain, layout)
    value, d_logits, d_transitions, d_tables = summed
    smoothed, d_shifts, moves, d_positions, (log_predicted, held_out) = by_row
    assert layout.groups is not None
    return Sweep(
        value,
        smoothed,
        d_logits,
        d_shifts,
        jnp.moveaxis(moves, -1, 0) if transitions_vary else d_transitions,
        d_initial,
        chain.blend and Blend(d_tables, d_positions),
        log_predicted,
        held_out,
        log_last[jnp.asarray(layout.groups.of_rows)[layout.n_rows - 1]],
    )


def _take(array: Array, rows: Array) -> jax.Array:
    """Select some rows on the last axis. An array that has no rows stands for an absent one."""
    return jnp.take(array, rows, axis=-1, mode="clip") if array.shape[-1] else jnp.asarray(array)


def _chain_at(chain: Chain, rows: Array) -> Chain:
    """Select some rows of each part of the chain that varies in time."""
    transitions, blend = chain.log_transitions, chain.blend
    if len(transitions) > 1:
        transitions = jnp.take(transitions, rows, axis=0, mode="clip")
    return chain._replace(
        shifts=_take(chain.shifts, rows),
        log_transitions=transitions,
        blend=blend and blend._replace(positions=_take(blend.positions, rows)),
    )


def _in_row_order(batches: tuple[Array, ...], groups: Groups) -> Array:
    """Turn each batch's (groups, ..., rows) results into one (..., T) array, padded with 0."""
    if not batches[0].shape[-1]:
        return batches[0][0]
    flat = [jnp.moveaxis(batch, 0, -2).reshape(*batch.shape[1:-1], -1) for batch in batches]
    return jnp.take(jnp.concatenate(flat, axis=-1), groups.places, axis=-1, fill_value=0)
