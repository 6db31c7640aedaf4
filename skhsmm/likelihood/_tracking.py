"""A forward pass that keeps more than the likelihood needs: the law of the visit at every row.

Beside each sub-state's mass it carries expected values given that sub-state. One is the age of the
visit, which the last sub-state no longer tells. The others are whatever the caller remembers of
earlier visits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp

from .._runtime._arrays import Array
from ._chain import Chain, Layout
from ._groups import log_initial_at
from ._moves import LOG, Moves

Remember = Callable[[Array, Array], Array]
"""From (K, W, P) memories and (K, W) ages, to the memories once each of those visits has ended."""


class Prospect(NamedTuple):
    """What is known of a row before it is seen."""

    log_masses: Array  # (K, W)
    ages: Array  # (K, W) steps of the visit so far, that row included
    memories: Array  # (K, W, P)


class Track(NamedTuple):
    """Each row's results, given that row and earlier ones."""

    masses: Array  # (T, K, W), NaN once the rows are impossible
    ages: Array  # (T,)
    memories: Array  # (T, P)


def opening(chain: Chain, thresholds: Array, stationary: bool, n_memories: int = 0) -> Prospect:
    """That of a sequence's first row. In the long run, a visit is older than its tail's age."""
    moves = Moves(chain, thresholds, LOG)
    n_states, width = chain.logits.shape
    ages = jnp.tile(jnp.arange(1.0, width + 1), (n_states, 1))
    if stationary and n_states > 1:
        can_end = chain.logits > -500.0  # an endless visit has no long run, and counts as new
        ages += jnp.where(moves.tail & can_end, jnp.exp(-jnp.maximum(chain.logits, -500.0)), 0.0)
    return Prospect(moves.initial, ages, jnp.zeros((n_states, width, n_memories)))


def track(
    log_emissions: Array,
    chain: Chain,
    layout: Layout,
    first: Prospect,
    carried: Prospect,
    remember: Remember | None = None,
) -> tuple[Track, Prospect]:
    """Go on from the `carried` prospect, or from the `first` where a sequence starts.

    The prospect that is returned is that of the row after the last.
    """
    moves = Moves(chain, layout.thresholds, LOG)

    def step(t: Array, carry: tuple[Track, Prospect]) -> tuple[Track, Prospect]:
        found, now = carry
        fresh = first._replace(log_masses=moves.only(moves.used, log_initial_at(chain, layout, t)))
        now = jax.tree.map(lambda new, old: jnp.where(layout.starts[t], new, old), fresh, now)
        joint = now.log_masses + log_emissions[:, t, None]
        now = now._replace(log_masses=joint - logsumexp(joint))
        masses = jnp.exp(now.log_masses)
        row = Track(masses, jnp.sum(masses * now.ages), _average(masses, now.memories, (0, 1)))
        found = jax.tree.map(lambda rows, value: rows.at[t].set(value), found, row)
        return found, _moved(now, moves, t, remember)

    n_rows, table = len(layout.starts), first.ages.shape
    n_memories = first.memories.shape[2]
    blank = Track(jnp.zeros((n_rows, *table)), jnp.zeros(n_rows), jnp.zeros((n_rows, n_memories)))
    return lax.fori_loop(0, layout.n_rows, step, (blank, carried))


def _moved(now: Prospect, moves: Moves, t: Array, remember: Remember | None) -> Prospect:
    leave, stay, _ = moves.hazards(t)
    leaving, staying = now.log_masses + leave, now.log_masses + stay
    exits = logsumexp(leaving, axis=1)
    switches = exits[:, None] + moves.destinations(t)
    entering = logsumexp(switches, axis=0)

    aged, held = moves.older(entering, staying), moves.only(moves.tail, staying)
    log_masses = moves.only(moves.used, jnp.logaddexp(aged, held))
    share_held = jnp.exp(LOG.over(held, log_masses))

    aged_ages = moves.older(jnp.zeros_like(exits), now.ages)
    ages = 1 + (1 - share_held) * aged_ages + share_held * now.ages
    if remember is None:
        return Prospect(log_masses, ages, now.memories)
    by_age = jnp.exp(LOG.over(leaving, exits[:, None]))
    by_source = jnp.exp(LOG.over(switches, entering))
    on_entering = by_source.T @ _average(by_age, remember(now.memories, now.ages), (1,))
    aged_memories = moves.older(on_entering, now.memories)
    memories = aged_memories + share_held[..., None] * (now.memories - aged_memories)
    return Prospect(log_masses, ages, memories)


def _average(weights: Array, memories: Array, axes: tuple[int, ...]) -> Array:
    return jnp.sum(weights[..., None] * memories, axis=axes)
