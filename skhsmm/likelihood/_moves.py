"""The parts of one step of the chain in JAX, on probabilities or on their logarithms."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.nn import log_sigmoid, logsumexp

from .._runtime._arrays import Array
from ._blend import logits_at
from ._chain import Chain

LEAST_LOG = -690.0  # the log of about 1e-300, which a double still holds in full


class Arithmetic(NamedTuple):
    """The operations on probabilities that are held in one way: as they are, or as logarithms."""

    zero: float
    one: float
    probe: float  # added to each backward variable for the range check of `_reference.sweep`
    plus: Callable
    times: Callable
    over: Callable
    total: Callable
    from_log: Callable
    to_log: Callable
    to_float: Callable


def _same(x: Array) -> Array:
    return x


def _exp_above_underflow(x: Array) -> Array:
    """Exponentiate, but give 1e-300 in place of an underflow, so that the range check sees it."""
    return jnp.where(jnp.isneginf(x), 0.0, jnp.exp(jnp.maximum(x, LEAST_LOG)))


def _log_ratio(x: Array, total: Array) -> Array:
    """Divide on the log scale, but leave `x` as it is if the total is 0, which would give NaN."""
    return x - jnp.where(jnp.isneginf(total), 0.0, total)


SCALED = Arithmetic(
    zero=0.0,
    one=1.0,
    probe=1e-30,
    plus=operator.add,
    times=operator.mul,
    over=operator.truediv,
    total=jnp.sum,
    from_log=_exp_above_underflow,
    to_log=jnp.log,
    to_float=_same,
)
LOG = Arithmetic(
    zero=-jnp.inf,
    one=0.0,
    probe=-jnp.inf,
    plus=jnp.logaddexp,
    times=operator.add,
    over=_log_ratio,
    total=logsumexp,
    from_log=_same,
    to_log=_same,
    to_float=jnp.exp,
)


def relative_densities(log_emissions: Array, arithmetic: Arithmetic) -> tuple[Array, Array]:
    """Return the (K, T) densities over each row's largest one, and the logs of those largest."""
    lowest = jnp.full(log_emissions.shape[1], jnp.finfo(log_emissions.dtype).min)
    # A chain of maxima takes a third of the time of XLA's reduction over so short an axis.
    peaks = functools.reduce(jnp.maximum, list(log_emissions), lowest)
    return arithmetic.from_log(log_emissions - peaks), peaks


class Moves:
    """The probabilities of a chain's moves in some `Arithmetic`, without its A x A matrix.

    The masks `used` and `tail` mark each state's sub-states, and the last of them.
    """

    def __init__(self, chain: Chain, thresholds: Array, arithmetic: Arithmetic) -> None:
        self.arithmetic = arithmetic
        ages = jnp.arange(1, chain.logits.shape[1] + 1)
        self.tail, self.used = ages == thresholds[:, None], ages <= thresholds[:, None]
        self.leave, self.stay = self._odds(jnp.where(self.used, chain.logits, 0.0))
        self.blend = chain.blend
        self.shifts = self._odds(chain.shifts) if chain.shifts.size else None
        self.transitions = arithmetic.from_log(chain.log_transitions)
        self.initial = self.only(self.used, arithmetic.from_log(chain.log_initial))

    def _odds(self, logits: Array) -> tuple[Array, Array]:
        """Turn logits into the probabilities of yes and of no, each accurate when it is tiny."""
        return self.arithmetic.from_log(log_sigmoid(logits)), self.arithmetic.from_log(
            log_sigmoid(-logits)
        )

    def only(self, where: Array, values: Array) -> Array:
        """Keep the values where the mask is true, and put a probability of zero elsewhere."""
        return jnp.where(where, values, self.arithmetic.zero)

    def hazards(self, t: Array) -> tuple[Array, Array, Array | float]:
        """Return the chances that a visit ends and that it goes on after row `t`.

        The third result is the derivative of the hazard by what it would be without the row's
        shift.
        """
        leave, stay = self.leave, self.stay
        if self.blend is not None:
            leave, stay = self._odds(logits_at(self.blend.tables, self.blend.positions[:, t]))
        if self.shifts is None:
            return leave, stay, self.arithmetic.one
        times, over = self.arithmetic.times, self.arithmetic.over
        yes, no = (side[:, t, None] for side in self.shifts)
        total = self.arithmetic.plus(times(leave, yes), times(stay, no))
        yes, no = over(yes, total), over(no, total)
        return times(leave, yes), times(stay, no), times(yes, no)

    def destinations(self, t: Array) -> Array:
        """Return the (K, K) chances of the next state, for a visit that ends after row `t`."""
        return self.transitions[t if len(self.transitions) > 1 else 0]

    def markov_matrix(self, combine: Callable) -> Array:
        """Return the (K, K) moves of a chain that `is_markov`.

        A state can follow itself by a stay or by a new visit, and `combine` joins those two ways.
        """
        switching = self.arithmetic.times(self.leave, self.transitions[0])
        return combine(switching, self.only(jnp.eye(len(switching), dtype=bool), self.stay))

    @staticmethod
    def older(entering: Array, staying: Array) -> Array:
        """Move each sub-state's value to the next age, and put `entering` at the first age."""
        return jnp.concatenate([entering[:, None], staying[:, :-1]], axis=1)

    def younger(self, later: Array) -> Array:
        """Give each sub-state the value of the one that its visit reaches by staying a step."""
        return jnp.where(self.tail, later, jnp.roll(later, -1, axis=1))
