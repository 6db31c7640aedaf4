"""The forward-backward sweep in pure JAX. Unlike the kernel, it keeps all T x K x W masses."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from .._runtime._arrays import Array
from ._blend import Blend, blended_logits, nearby_knots
from ._chain import Chain, Layout, Sweep, sweep_shapes
from ._moves import LOG, SCALED, Moves

_LARGEST = 1e240  # of a backward variable; see `sweep`


def sweep(log_emissions: Array, chain: Chain, layout: Layout, filters: bool, linear: bool) -> Sweep:
    """Sweep on scaled probabilities, and again on logarithms if those had too little range.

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

    moves = Moves(chain, layout.thresholds, SCALED)
    result, reach = _sweep(log_emissions, moves, layout, zeros, linear)
    return lax.cond(reach < _LARGEST, lambda: result, in_log_space)


def forward(densities: Array, moves: Moves, layout: Layout) -> tuple[Array, Array]:
    """P(sub-state at t | earlier rows), and the density of row t given those rows."""
    s = moves.space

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
    return lax.fori_loop(0, layout.n_rows, step, (moves.initial, masses, masses[:, 0, 0]))[1:]


def _credited(blend: Blend, gradient: Blend, t: Array, by_logit: Array) -> Blend:
    """The gradient by the blend, with that of row t's logits added."""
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
    """The sweep in one space, and how large its backward variables and inverse scales grew."""
    s = moves.space
    rows = jnp.arange(len(layout.starts))
    live, starts = rows < layout.n_rows, layout.starts | (rows == 0)
    ends = layout.ends
    peaks = jnp.maximum(log_emissions.max(axis=0), jnp.finfo(log_emissions.dtype).min)
    densities = s.from_log(log_emissions - peaks).T
    masses, scales = forward(densities, moves, layout)
    value = jnp.sum(jnp.where(live, s.to_log(scales) + peaks, 0.0))
    densities = moves.only(~jnp.isneginf(value), s.over(densities, scales[:, None]))

    def derivative(by_probability: Array, slope: Array) -> Array:
        return s.to_float(by_probability if linear else s.times(by_probability, slope))

    def step(i: Array, carry: tuple[Array, jax.Array, Array, Sweep]) -> tuple:
        """`later` is the derivative of the log-likelihood by the masses of row t + 1."""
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
            out = out._replace(d_blend=_credited(moves.blend, out.d_blend, t, by_logit))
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
    _, weights, reach, out = lax.fori_loop(0, layout.n_rows, step, start)
    smoothed = jnp.where(live, s.to_float(s.times(weights, densities)).T, 0.0)
    out = out._replace(value=value, smoothed=smoothed)
    if out.log_last.size:
        predicted, last = s.total(masses, axis=2).T, layout.n_rows - 1
        out = out._replace(
            log_predicted=s.to_log(s.over(predicted, s.total(predicted, axis=0))),
            held_out=s.to_float(s.over(weights.T, s.total(weights, axis=1))),
            log_last=s.to_log(s.times(masses[last], densities[last][:, None])),
        )
    return out, reach.sum() + (1 / scales).sum()
