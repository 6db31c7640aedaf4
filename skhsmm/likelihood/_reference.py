"""The forward and backward passes, and random paths of states, in pure JAX.

This is the plainest statement of the algorithm, and it takes any chain. Unlike the C++ kernel, it
keeps the forward masses of all T x K x W sub-states in memory.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from .._runtime._arrays import Array
from .._runtime._compile import as_one_function
from . import _countdown
from ._blend import Blend, blended_logits, nearby_knots
from ._chain import Chain, Layout, Sweep, sweep_shapes
from ._moves import LOG, SCALED, Moves, relative_densities

_LARGEST = 1e240  # the largest backward variable that `sweep` accepts


def sweep(log_emissions: Array, chain: Chain, layout: Layout, filters: bool, linear: bool) -> Sweep:
    """Run both passes on scaled probabilities, and again on logarithms if the range fell short.

    Underflow changes a forward mass by at most 1e-300, and so the likelihood by at most that times
    the backward variable of the same sub-state. A small probe, added at each step, makes that
    variable an upper bound which cannot underflow itself. If it stays below 1e240, nothing that
    was lost could have mattered.
    """
    zeros = jax.tree.map(jnp.zeros_like, sweep_shapes(log_emissions, chain, filters))
    if not log_emissions.size:
        return zeros
    chain = chain.from_linear() if linear else chain

    def in_log_space() -> Sweep:
        return _sweep(log_emissions, Moves(chain, layout.thresholds, LOG), layout, zeros, linear)[0]

    def scaled() -> tuple[Sweep, Array]:
        if _countdown.applies(chain, layout) and not (filters or linear):
            return _countdown.sweep(log_emissions, chain, layout, zeros)
        return _sweep(log_emissions, Moves(chain, layout.thresholds, SCALED), layout, zeros, linear)

    result, in_range = scaled()
    return lax.cond(in_range, lambda: result, in_log_space)


def _forward(densities: Array, moves: Moves, layout: Layout) -> tuple[Array, Array]:
    """Return each row's P(sub-state | earlier rows), and its density given those rows."""
    s = moves.arithmetic

    def step(t: Array, carry: tuple[Array, jax.Array, jax.Array]) -> tuple:
        mass, masses, scales = carry
        mass = jnp.where(layout.starts[t], moves.initial, mass)
        leave, stay, _ = moves.hazards(t)
        scale = s.total(s.times(s.total(mass, axis=1), densities[t]))
        joint = s.times(mass, s.over(densities[t], scale)[:, None])
        exits, staying = s.total(s.times(joint, leave), axis=1), s.times(joint, stay)
        entering = s.total(s.times(exits[:, None], moves.destinations(t)), axis=0)
        onward = s.plus(moves.older(entering, staying), moves.only(moves.tail, staying))
        return moves.only(moves.used, onward), masses.at[t].set(mass), scales.at[t].set(scale)

    masses = jnp.full((len(densities), *moves.initial.shape), s.one)
    start = moves.initial, masses, jnp.full(len(densities), s.one)
    return as_one_function(lambda: lax.fori_loop(0, layout.n_rows, step, start)[1:])


def _with_row_added(blend: Blend, gradient: Blend, t: Array, by_logit: Array) -> Blend:
    """Add to the `gradient` by a blend what follows from the gradient by row t's logits."""
    positions = blend.positions[:, t]
    knots = nearby_knots(positions, blend.tables.shape[1])
    nearby = jnp.arange(len(knots))[:, None], knots
    _, pull_back = jax.vjp(partial(blended_logits, knots), blend.tables[nearby], positions)
    by_table, by_position = pull_back(by_logit)
    return Blend(
        jnp.asarray(gradient.tables).at[nearby].add(by_table),
        jnp.asarray(gradient.positions).at[:, t].set(by_position),
    )


def _sweep(
    log_emissions: Array, moves: Moves, layout: Layout, zeros: Sweep, linear: bool
) -> tuple[Sweep, Array]:
    """Run both passes in one arithmetic, and tell whether the range of float64 sufficed."""
    s = moves.arithmetic
    rows = jnp.arange(len(layout.starts))
    live, starts = rows < layout.n_rows, layout.starts | (rows == 0)
    ends = layout.ends
    densities, peaks = relative_densities(log_emissions, s)
    densities = densities.T
    masses, scales = _forward(densities, moves, layout)
    value = jnp.sum(jnp.where(live, s.to_log(scales) + peaks, 0.0))
    densities = moves.only(~jnp.isneginf(value), s.over(densities, scales[:, None]))

    def derivative(by_probability: Array, slope: Array) -> Array:
        return s.to_float(by_probability if linear else s.times(by_probability, slope))

    def step(i: Array, carry: tuple[Array, jax.Array, Array, Sweep]) -> tuple:
        """Go back one row. `later` is the log-likelihood's derivative by the next row's masses."""
        later, weights, reach, out = carry
        t = layout.n_rows - 1 - i
        leave, stay, slope = moves.hazards(t)
        destinations = moves.destinations(t)
        after_exit = s.total(s.times(destinations, later[:, 0]), axis=1)[:, None]
        after_stay, density = moves.younger(later), densities[t][:, None]
        future = s.plus(s.times(leave, after_exit), s.times(stay, after_stay))
        future = moves.only(moves.used, jnp.where(ends[t], s.one, future))
        beta = s.times(future, density)
        joint = s.times(masses[t], moves.only(~ends[t], density))

        def contrast(factor: Array | float) -> Array:
            base = s.times(joint, factor)
            return s.to_float(s.times(base, after_exit)) - s.to_float(s.times(base, after_stay))

        by_logit = contrast(s.times(leave, stay))
        switches = s.times(s.total(s.times(joint, leave), axis=1)[:, None], later[:, 0])
        row = t if len(moves.transitions) > 1 else 0
        if moves.blend is None or out.d_blend is None:
            out = out._replace(d_logits=out.d_logits + (contrast(slope) if linear else by_logit))
        else:
            out = out._replace(d_blend=_with_row_added(moves.blend, out.d_blend, t, by_logit))
        by_transition = derivative(switches, destinations)
        out = out._replace(
            d_transitions=jnp.asarray(out.d_transitions).at[row].add(by_transition),
            d_initial=out.d_initial + derivative(moves.only(starts[t], beta), moves.initial),
        )
        if out.d_shifts.size:
            out = out._replace(
                d_shifts=jnp.asarray(out.d_shifts).at[:, t].set(by_logit.sum(axis=1))
            )
        weights = weights.at[t].set(s.total(s.times(masses[t], future), axis=1))
        return s.plus(beta, s.probe), weights, jnp.maximum(reach, s.plus(beta, future)), out

    empty = jnp.full_like(moves.initial, s.zero)
    start = (empty, jnp.full_like(densities, s.zero), empty, zeros)
    _, weights, reach, out = as_one_function(lambda: lax.fori_loop(0, layout.n_rows, step, start))
    smoothed = jnp.where(live, s.to_float(s.times(weights, densities)).T, 0.0)
    out = out._replace(value=value, smoothed=smoothed)
    if out.log_last.size:
        predicted, last = s.total(masses, axis=2).T, layout.n_rows - 1
        out = out._replace(
            log_predicted=s.to_log(s.over(predicted, s.total(predicted, axis=0))),
            held_out=s.to_float(s.over(weights.T, s.total(weights, axis=1))),
            log_last=s.to_log(s.times(masses[last], densities[last][:, None])),
        )
    return out, reach.sum() + (1 / scales).sum() < _LARGEST


def drawn_paths(
    log_emissions: Array, chain: Chain, layout: Layout, uniforms: Array
) -> tuple[Array, Array]:
    """Return the log-likelihood, and the (T, paths) states that these uniform numbers draw.

    Number ``(t, i)`` picks path i's sub-state at row t, given that at row t + 1. It inverts the
    cdf over all sub-states in a line, so both back ends draw the same paths.
    """
    moves = Moves(chain, layout.thresholds, LOG)
    log_masses, log_scales = _forward(log_emissions.T, moves, layout)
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
    paths = as_one_function(lambda: lax.fori_loop(0, layout.n_rows, step, start)[2])
    return jnp.sum(log_scales, where=live), paths


def _inverse_cdf(running: Array, uniforms: Array) -> Array:
    """For each row of cumulative probabilities, find the entry that each uniform number picks."""

    def places(sums: Array) -> Array:
        return jnp.searchsorted(sums, uniforms * sums[-1], side="right").astype("int32")

    return jax.vmap(places)(running)
