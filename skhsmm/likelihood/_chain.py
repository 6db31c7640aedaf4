"""The arrays that go into and come out of a *sweep*: one forward and one backward pass.

There are K states and T rows, and time is the last axis. Each state is split into sub-states, one
for each age of a visit up to the state's threshold. They sit in a (K, W) table whose row ``j`` is
used up to ``thresholds[j]``. Thresholds and the number of rows are values and not shapes, so one
compiled program serves many fits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from ._blend import Blend


class Chain(NamedTuple):
    """The hidden Markov chain of sub-states: its hazards, its transitions and its start law.

    Row ``t`` of an array that varies in time rules the move from row t to row t + 1.
    """

    logits: Array  # (K, W) logit of the hazard
    shifts: Array  # (K, T) added to a state's logits at each row, or (K, 0)
    log_transitions: Array  # (1, K, K) or (T, K, K)
    log_initial: Array  # (K, W), or (G, K, W) if the layout has G groups
    blend: Blend | None = None  # gives each row its own logits, before the shifts

    @property
    def is_steady(self) -> bool:
        """Whether the hazards and the transitions are the same at every row."""
        return self.blend is None and not self.shifts.size and len(self.log_transitions) == 1

    @property
    def is_markov(self) -> bool:
        """Whether the chain is steady and no state has ages, as in a plain hidden Markov model."""
        return self.is_steady and self.logits.shape[1] == 1

    def from_linear(self) -> "Chain":
        """Convert a chain that holds plain probabilities to one of logits and logarithms."""
        hazards, shifts, transitions, initial, blend = self
        logits = jnp.log(hazards) - jnp.log1p(-hazards)
        return Chain(logits, shifts, jnp.log(transitions), jnp.log(initial), blend)


class Groups(NamedTuple):
    """The groups of sequences that share a start law. Those of like length form a batch."""

    of_rows: Array  # (T,) the group of each row; groups are numbered through the batches in turn
    batches: tuple[Array, ...]  # each (groups, length): the rows of each group, padded with T
    places: Array  # (T,) of each row in all batches laid end to end; padding lies beyond them

    @property
    def first_rows(self) -> Array:
        """The first row of each of the G groups."""
        firsts = jnp.concatenate([rows[:, 0] for rows in self.batches])
        return jnp.where(firsts < len(self.of_rows), firsts, 0)


class Layout(NamedTuple):
    """Which ages and rows of the padded arrays are in use, and where the sequences begin."""

    thresholds: Array  # (K,) int32
    starts: Array  # (T,) bool, true where a new sequence begins
    n_rows: Array | np.int32  # () int32
    groups: Groups | None = None  # None if all sequences have one start law

    @property
    def ends(self) -> Array:
        """A mask of the T rows that is true at the last of each sequence, and in the padding."""
        next_rows = jnp.arange(1, len(self.starts) + 1, dtype="int32")
        return jnp.roll(self.starts, -1) | (next_rows >= self.n_rows)


class Sweep(NamedTuple):
    """The log-likelihood and its gradient, whose entries are the E-step's expected counts.

    Each field that begins with ``d_`` is the gradient by that part of the `Chain`.
    """

    value: Array  # ()
    smoothed: Array  # (K, T) P(state | all rows): the gradient by the log emissions
    d_logits: Array
    d_shifts: Array
    d_transitions: Array
    d_initial: Array
    d_blend: Blend | None
    # The rest have no columns unless the sweep is asked to filter.
    log_predicted: Array  # (K, T) log P(state | earlier rows)
    held_out: Array  # (K, T) P(state | all other rows)
    log_last: Array  # (K, W) log P(sub-state at the last row | all rows)

    @property
    def d_chain(self) -> Chain:
        """The gradient by the chain, arranged as a `Chain`."""
        return Chain(self.d_logits, self.d_shifts, self.d_transitions, self.d_initial, self.d_blend)


def sweep_shapes(
    log_emissions: Array, chain: Chain, filters: bool, time_first: bool = False
) -> Sweep:
    """Return the shape and type of each field of the sweep of these arrays.

    With `time_first`, the smoothed probabilities have the shape (T, K).
    """
    by_row, table, absent = log_emissions.shape, chain.logits.shape, (len(log_emissions), 0)
    filtered = [by_row, by_row, table] if filters else [absent] * 3
    d_chain = jax.tree.map(lambda part: _floats(part.shape), chain)
    smoothed = _floats(by_row[::-1] if time_first else by_row)
    return Sweep._make([_floats(()), smoothed, *d_chain, *map(_floats, filtered)])


def _floats(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)
