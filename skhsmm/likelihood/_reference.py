"""The forward-backward sweep in pure JAX.

It works on logarithms throughout, so it cannot lose range. It keeps all T x K x W forward masses.
"""

import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid, logsumexp

from ._chain import Array, Chain, Extra, Layout, Sweep, sweep_shapes


class Moves:
    """One step of the expanded chain, without its A x A matrix."""

    def __init__(self, chain: Chain, thresholds: Array) -> None:
        self.chain = chain
        ages = jnp.arange(1, chain.logits.shape[1] + 1)
        self.tail, self.used = ages == thresholds[:, None], ages <= thresholds[:, None]
        self.logits = jnp.where(self.used, chain.logits, 0.0)
        self.leave, self.stay = log_sigmoid(self.logits), log_sigmoid(-self.logits)
        self.initial = jnp.where(self.used, chain.log_initial, -jnp.inf)

    def at(self, t: Array) -> tuple[Array, Array, Array]:
        """Log probabilities of leaving, of staying, and of each destination, after row `t`."""
        transitions = self.chain.log_transitions[jnp.minimum(t, len(self.chain[2]) - 1)]
        if not self.chain.shifts.size:
            return self.leave, self.stay, transitions
        logits = self.logits + self.chain.shifts[:, t, None]
        return log_sigmoid(logits), log_sigmoid(-logits), transitions

    def older(self, entering: Array, staying: Array) -> Array:
        """Move each sub-state's value to the next one, and put `entering` in the first."""
        return jnp.concatenate([entering[:, None], staying[:, :-1]], axis=1)

    def younger(self, later: Array) -> Array:
        """For each sub-state, the value of the one that a stay leads to."""
        return jnp.where(self.tail, later, jnp.roll(later, -1, axis=1))


def _minus(x: Array, total: Array) -> Array:
    """Normalise, and leave impossible data impossible, not NaN."""
    return x - jnp.where(jnp.isneginf(total), 0.0, total)


def _forward(log_emissions: Array, moves: Moves, layout: Layout) -> tuple[Array, Array]:
    """log P(sub-state at t | earlier rows), and log p(row t | earlier rows)."""

    def step(mass: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        mass = jnp.where(layout.starts[t], moves.initial, mass)
        leave, stay, transitions = moves.at(t)
        joint = mass + log_emissions[:, t, None]
        scale = logsumexp(joint)
        joint = _minus(joint, scale)
        exits, staying = logsumexp(joint + leave, axis=1), joint + stay
        aged = moves.older(logsumexp(exits[:, None] + transitions, axis=0), staying)
        held = jnp.logaddexp(aged, jnp.where(moves.tail, staying, -jnp.inf))
        return jnp.where(moves.used, held, -jnp.inf), (mass, scale)

    return lax.scan(step, moves.initial, jnp.arange(len(layout.starts)))[1]


def _backward(densities: Array, moves: Moves, ends: Array) -> Array:
    """log p(later rows | sub-state at t), relative to their predictive density."""

    def step(later: Array, t: Array) -> tuple[Array, Array]:
        leave, stay, transitions = moves.at(t)
        after_exit = logsumexp(transitions + later[:, 0], axis=1, keepdims=True)
        future = jnp.logaddexp(leave + after_exit, stay + moves.younger(later))
        future = jnp.where(ends[t], 0.0, future)
        return future + densities[:, t, None], future

    return lax.scan(step, jnp.zeros_like(moves.logits), jnp.arange(len(ends)), reverse=True)[1]


def sweep(log_emissions: Array, chain: Chain, layout: Layout, extra: Extra, linear: bool) -> Sweep:
    """Everything that the kernel computes, from the forward and backward variables."""
    shapes = sweep_shapes(log_emissions, chain, extra)
    zeros = Sweep(*(jnp.zeros(field.shape) for field in shapes))
    if not log_emissions.size:
        return zeros
    moves, rows = Moves(chain, layout.thresholds), jnp.arange(len(layout.starts))
    live, starts = rows < layout.n_rows, layout.starts | (rows == 0)
    ends = jnp.roll(starts, -1) | (rows + 1 >= layout.n_rows)
    log_emissions = jnp.where(live, log_emissions, 0.0)

    mass, scales = _forward(log_emissions, moves, layout)
    value = jnp.sum(jnp.where(live, scales, 0.0))
    densities = _minus(log_emissions, scales)
    future = _backward(densities, moves, ends)
    densities = densities.T[:, :, None]
    counted = (live & ~jnp.isneginf(value))[:, None, None]
    joint = jnp.where(counted, mass + densities, -jnp.inf)
    moving = jnp.where(ends[:, None, None], -jnp.inf, joint)
    beta = future + densities

    def expected_moves(t: Array) -> tuple[Array, Array, Array]:
        leave, stay, transitions = moves.at(t)
        later = beta[(t + 1) % len(rows)]
        after_exit = logsumexp(transitions + later[:, 0], axis=1, keepdims=True)

        def contrast(slope: Array) -> Array:
            base = moving[t] + slope
            return jnp.exp(base + after_exit) - jnp.exp(base + moves.younger(later))

        d_logits = contrast(leave + stay)
        switches = logsumexp(moving[t] + leave, axis=1, keepdims=True) + later[:, 0]
        if not linear:
            return d_logits, d_logits.sum(axis=1), jnp.exp(switches + transitions)
        shift = chain.shifts[:, t, None] if chain.shifts.size else 0.0
        slope = shift - 2 * jnp.logaddexp(moves.leave + shift, moves.stay)
        return contrast(slope), d_logits.sum(axis=1), jnp.exp(switches)

    d_logits, d_shifts, d_transitions = lax.map(expected_moves, rows, batch_size=len(rows))
    begun = jnp.where(counted & starts[:, None, None] & moves.used, beta, -jnp.inf)
    constant = len(chain.log_transitions) == 1
    result = zeros._replace(
        value=value,
        smoothed=jnp.exp(joint + future).sum(axis=2).T,
        d_logits=d_logits.sum(axis=0),
        d_shifts=d_shifts.T if chain.shifts.size else zeros.d_shifts,
        d_transitions=d_transitions.sum(axis=0, keepdims=True) if constant else d_transitions,
        d_initial=jnp.exp(begun if linear else begun + moves.initial).sum(axis=0),
    )
    if extra == "exposure":
        return result._replace(exposure=jnp.exp(moving + future).sum(axis=0))
    if extra == "filter":
        predicted, others = logsumexp(mass, axis=2).T, logsumexp(mass + future, axis=2).T
        return result._replace(
            log_predicted=_minus(predicted, logsumexp(predicted, axis=0)),
            held_out=jnp.exp(_minus(others, logsumexp(others, axis=0))),
            log_last=joint[layout.n_rows - 1],
        )
    return result
