"""Forward passes that follow the current visit, and so keep more than the likelihood needs.

`track_visits` gives the probability of each state and age at every row, and can carry moving
averages of the lengths of earlier visits. `predict_in_blocks` gives the state probabilities of
rolling forecasts. Both work on logarithms, so they stay exact where some hazards are 0 or 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime._arrays import Array
from .._runtime._compile import as_one_function
from ._blend import Blend, nearby_knots, node_weights
from ._chain import Chain, Layout
from ._groups import log_initial_at

_LOWEST = -1e300  # stands in for minus infinity where that would be subtracted from itself
_ENDLESS = -500.0  # A visit whose hazard has a lower logit than this has no long-run age.


def tight_width(thresholds: np.ndarray) -> int:
    """Choose a width for the tables that wastes little work, and that many thresholds share."""
    widest = int(thresholds.max())
    unit = max(2 ** (widest - 1).bit_length() // 8, 16)
    return 1 if widest == 1 else -(-widest // unit) * unit


class Carried(NamedTuple):
    """What the filter knows about a row before that row is seen."""

    log_masses: Array  # (K, W) the log probability of each sub-state
    ages: Array  # (K, W) the expected steps of the visit so far, given the sub-state
    averages: Array  # (K, W, P) the expected moving averages, given the sub-state

    @classmethod
    def blank(cls, thresholds: np.ndarray, n_averages: int = 0) -> "Carried":
        """Make placeholders of the right shapes, for rows that begin with a sequence's start."""
        table = len(thresholds), tight_width(thresholds)
        return cls(np.zeros(table), np.zeros(table), np.zeros((*table, n_averages)))


class Averaging(NamedTuple):
    """The rule of P moving averages, which are updated whenever a visit ends."""

    weights: Array  # (P, K) the weight that each average gives to a visit of each state
    value_of: Callable[[Array], Array]  # from (K, n) dwells to the values that are averaged


class Tracked(NamedTuple):
    """The filter's results at each row, given that row and the earlier ones."""

    masses: Array  # (T, K, W) the probability of each sub-state; NaN once the rows are impossible
    stays: Array  # (T, K, W) the chance that a visit goes on, or (0, K, W) if not asked for
    ages: Array  # (T,) the expected steps of the visit so far, that row included
    averages: Array  # (T, P)


class _Moved(NamedTuple):
    """The result of one step of the chain, with the shares that expected values need."""

    log_masses: Array  # (K, W)
    by_age: Array  # (K, W) the age of a visit, given that it ended in this step
    by_source: Array  # (K, K) the state that was left, given the state (last axis) that was entered
    share_held: Array  # (K,) the part of each tail's mass that was in the tail before the step


def _normalised(logs: Array, axis: int) -> tuple[Array, Array]:
    """Return the shares that these logarithms stand for, and the logarithm of their total."""
    top = jnp.maximum(logs.max(axis=axis, keepdims=True), _LOWEST)
    weights = jnp.exp(logs - top)
    total = weights.sum(axis=axis, keepdims=True)
    return weights * (1 / jnp.maximum(total, 1.0)), (top + jnp.log(total)).squeeze(axis)


def _older(entering: Array, staying: Array) -> Array:
    """Move each sub-state's value on to the next age, and put `entering` at the first."""
    return jnp.concatenate([entering[..., None], staying[..., :-1]], axis=-1)


def _blended(blend: Blend, t: Array) -> tuple[Array, Array]:
    """Return the chances to leave and to stay at row `t`, whose logits `logits_at` would give.

    This form has no gradient to keep finite, and XLA vectorises it inside a loop.
    """
    positions = blend.positions[:, t]
    knots = nearby_knots(positions, blend.tables.shape[1])
    cubic, weights = node_weights(knots, positions)
    tables = jnp.asarray(blend.tables)[jnp.arange(len(knots))[:, None], knots]
    leave = stay = jnp.zeros(())
    for node in range(3):
        odds = jnp.exp(sum(cubic[:, node, knot, None] * tables[:, knot] for knot in range(5)))
        share = weights[:, node] / (1 + odds)
        leave, stay = leave + share * odds, stay + share
    return leave, stay


class _Stepper:
    """The steps of one chain, on a (K, W) table of log masses.

    It adds logarithms only within each state's tail, where the general `Moves` does so at every
    sub-state. With thresholds of 73, 38 and 21, `track_visits` took 1 microsecond a row.
    """

    def __init__(self, chain: Chain, thresholds: Array) -> None:
        self.chain, self.thresholds = jax.tree.map(jnp.asarray, chain), thresholds
        ages = jnp.arange(1, chain.logits.shape[1] + 1)
        self.is_tail, self.is_used = ages == thresholds[:, None], ages <= thresholds[:, None]
        self._steady = self._log_chances(chain.logits)

    def log_chances(self, t: Array) -> tuple[Array, Array]:
        """Return the log chances to leave and to stay after row `t`."""
        logits, shifts, _, _, blend = self.chain
        if blend is not None:
            leave, stay = _blended(blend, t)
            if not shifts.size:
                return jnp.log(leave), jnp.log(stay)
            logits = jnp.log(leave / stay)
        return self._log_chances(logits + shifts[:, t, None]) if shifts.size else self._steady

    def _log_chances(self, logits: Array) -> tuple[Array, Array]:
        logits = jnp.where(self.is_used, logits, 0.0)
        log_likelier = -jnp.log1p(jnp.exp(-jnp.abs(logits)))
        return log_likelier + jnp.minimum(logits, 0.0), log_likelier - jnp.maximum(logits, 0.0)

    def at_tail(self, table: Array) -> Array:
        """Pick each state's last sub-state from the last two axes of the table."""
        return table[..., jnp.arange(len(self.thresholds)), self.thresholds - 1]

    def moved(self, log_masses: Array, t: Array, log_chances: tuple[Array, Array]) -> _Moved:
        """Take the step from row `t` to the next."""
        log_leave, log_stay = log_chances
        matrices = self.chain.log_transitions
        by_age, log_exits = _normalised(log_masses + log_leave, axis=1)
        switches = log_exits[:, None] + matrices[t if len(matrices) > 1 else 0]
        by_source, log_entries = _normalised(switches, axis=0)
        staying = log_masses + log_stay
        aged = _older(log_entries, staying)
        into_tail = jnp.stack([self.at_tail(staying), self.at_tail(aged)])
        shares, log_tails = _normalised(into_tail, axis=0)
        moved = jnp.where(self.is_tail, log_tails[:, None], jnp.where(self.is_used, aged, -jnp.inf))
        return _Moved(moved, by_age, by_source, shares[0])


def _conditioned(log_masses: Array, log_emissions: Array) -> tuple[Array, Array, Array]:
    """Apply Bayes' rule for one row.

    Returns the new log masses, the same as probabilities, and the states' earlier log masses.
    """
    within_states, log_predicted = _normalised(log_masses, axis=1)
    of_states, log_density = _normalised(log_predicted + log_emissions, axis=0)
    of_states = jnp.where(jnp.isfinite(log_density), of_states, jnp.nan)
    log_filtered = log_masses + (log_emissions - log_density)[:, None]
    return log_filtered, within_states * of_states[:, None], log_predicted


def track_visits(
    log_emissions: Array,
    chain: Chain,
    layout: Layout,
    carried: Carried,
    *,
    long_run: bool,
    start_follows_terms: bool = False,
    with_stays: bool = False,
    averaging: Averaging | None = None,
) -> tuple[Tracked, Carried]:
    """Filter some rows, and return their results with what is known about the row after them.

    The filter goes on from `carried`, and begins anew wherever a sequence starts. With `long_run`,
    a sequence's first visit is taken to be under way, so one in the tail is older than the
    threshold, by as much as the hazards at its first row imply if the `start_follows_terms`.
    `with_stays` keeps each row's chances to stay. With `averaging`, the masses are not kept.
    """
    layout, log_emissions = jax.tree.map(jnp.asarray, (layout, log_emissions))
    stepper, table = _Stepper(chain, layout.thresholds), chain.logits.shape
    ages, youngest_in_tail = jnp.arange(1.0, table[1] + 1), layout.thresholds.astype(float)
    values = averaging.value_of(jnp.broadcast_to(ages, table)) if averaging else ages

    def first_tail_ages(log_leave: Array, log_stay: Array) -> Array:
        """Return the expected age of each state's tail, in a sequence that starts with these."""
        if not long_run or table[0] == 1:
            return youngest_in_tail
        logits = stepper.at_tail(log_leave) - stepper.at_tail(log_stay)
        logits = logits if start_follows_terms else stepper.at_tail(stepper.chain.logits)
        return youngest_in_tail + jnp.where(logits > _ENDLESS, jnp.exp(-logits), 0.0)

    def averaged(moved: _Moved, averages: Array, tail_ages: Array) -> Array:
        """Update the (P, K, W) moving averages of the visits that end, and age the others."""
        assert averaging is not None
        of_tails = averaging.value_of(tail_ages[:, None])[:, 0]
        latest = jnp.sum(moved.by_age * jnp.where(stepper.is_tail, of_tails[:, None], values), 1)
        before = jnp.sum(moved.by_age * averages, axis=2)
        after = before + averaging.weights * (latest - before)
        aged = _older(jnp.sum(after[:, :, None] * moved.by_source, axis=1), averages)
        share_held = jnp.where(stepper.is_tail, moved.share_held[:, None], 0.0)
        return aged + share_held * (averages - aged)

    def step(t: Array, carry: tuple) -> tuple:
        found, log_masses, tail_ages, averages = carry
        first_masses = jnp.where(stepper.is_used, log_initial_at(chain, layout, t), -jnp.inf)
        log_masses = jnp.where(layout.starts[t], first_masses, log_masses)
        log_chances = stepper.log_chances(t)
        tail_ages = jnp.where(layout.starts[t], first_tail_ages(*log_chances), tail_ages)
        averages = jnp.where(layout.starts[t], 0.0, averages)
        log_masses, masses, _ = _conditioned(log_masses, log_emissions[:, t])
        age = jnp.sum(masses * jnp.where(stepper.is_tail, tail_ages[:, None], ages))
        row = Tracked(masses, jnp.exp(log_chances[1]), age, jnp.sum(masses * averages, (1, 2)))
        found = jax.tree.map(
            lambda rows, one: rows.at[t].set(one) if rows.size else rows, found, row
        )

        moved = stepper.moved(log_masses, t, log_chances)
        if averaging is not None:
            averages = averaged(moved, averages, tail_ages)
        tail_ages = youngest_in_tail + moved.share_held * (tail_ages + 1 - youngest_in_tail)
        return found, moved.log_masses, tail_ages, averages

    n_rows = len(layout.starts)
    n_tables = 0 if averaging else n_rows
    blank = Tracked(
        masses=jnp.zeros((n_tables, *table)),
        stays=jnp.zeros((n_tables * with_stays, *table)),
        ages=jnp.zeros(n_rows),
        averages=jnp.zeros((n_rows, carried.averages.shape[2])),
    )
    by_average = jnp.moveaxis(carried.averages, 2, 0)
    first = blank, carried.log_masses, stepper.at_tail(carried.ages), by_average
    found, log_masses, tail_ages, averages = as_one_function(
        lambda: lax.fori_loop(0, layout.n_rows, step, first)
    )
    all_ages = jnp.where(stepper.is_tail, tail_ages[:, None], ages)
    return found, Carried(log_masses, all_ages, jnp.moveaxis(averages, 0, 2))


def predict_in_blocks(
    log_emissions: Array, chain: Chain, blind: Chain, layout: Layout, log_first: Array, block: Array
) -> Array:
    """Return the (T, K) log probabilities of the states, as rolling forecasts give them.

    The first row has the (K, W) log masses `log_first`. The others are forecast `block` at a time,
    from the rows before their block. Within a block the chain is `blind`, whose terms must not
    depend on that block's values.
    """
    log_emissions = jnp.asarray(log_emissions)
    seeing, guessing = _Stepper(chain, layout.thresholds), _Stepper(blind, layout.thresholds)

    def step(t: Array, carry: tuple) -> tuple:
        found, seen, guessed = carry
        guessed = jnp.where((t - 1) % block == 0, seen, guessed)
        found = found.at[t].set(_normalised(guessed, axis=1)[1])
        seen = _conditioned(seen, log_emissions[:, t])[0]
        seen = seeing.moved(seen, t, seeing.log_chances(t)).log_masses
        return found, seen, guessing.moved(guessed, t, guessing.log_chances(t)).log_masses

    first = jnp.zeros(log_emissions.shape[::-1]), log_first, log_first
    return as_one_function(lambda: lax.fori_loop(0, layout.n_rows, step, first))[0]
