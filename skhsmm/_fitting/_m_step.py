"""EM's M-step: from the expectations at some points to a move from each.

A move is only a proposal, which the ascent checks. So it may ignore a prior, or the start law.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._hsmm._blocks import Block
from .._hsmm._parameter import Params
from ..families import Emission
from ..families._structured_laws import wrapped
from ._expectation import Expectation
from ._target import Target

_LONGEST_MOVE = 1.5  # of a coordinate without a closed form
_LEAST_SHARE = 0.1  # of a transition's probability that is kept, since 0 would be for good
_LEAST_LOGIT = -30.0  # of a hazard, so that an endless visit has finite moments


class Statistics(NamedTuple):
    """What the M-step needs of an `Expectation`, in a size that does not grow with the rows."""

    gradient: np.ndarray
    exits: np.ndarray
    by_transitions: np.ndarray
    logits: np.ndarray
    emissions: list[Params]  # each block's closed form


class MStep:
    """Closed forms for emissions and transitions, and Fisher scoring for the dwell laws.

    Any other coordinate follows its gradient, times the `scales` of `moves`.
    """

    def __init__(self, target: Target) -> None:
        self.target = target
        self.blocks = closed_blocks(target)
        self.names = sorted({block.prefix + name for block in self.blocks for name in block.shapes})

    @cached_property
    def needs_whole_gradient(self) -> bool:
        return self.target.spec.bayesian or len(self.blocks) < len(
            self.target.hsmm.emissions.blocks
        )

    @cached_property
    def needs_scales(self) -> bool:
        return not (self._solved | self.target.of_dwells).all()

    def statistics(self, params: Params, found: Expectation) -> Statistics:
        """At one point, whose `params` hold at least those in `names`."""
        emissions = [
            _closed_form(self.target, block, block.select(params), found.states)
            or block.select(params)
            if np.isfinite(found.value)
            else block.select(params)
            for block in self.blocks
        ]
        logits = found.logits[:, : self.target.thresholds.max()].copy()
        small = found.gradient, found.exits.copy(), found.by_transitions.copy()
        return Statistics(*small, logits, emissions)

    def moves(
        self, thetas: np.ndarray, each: Sequence[Statistics], scales: np.ndarray | float
    ) -> np.ndarray:
        """For each row of `thetas`. All are worked out together, which costs as much as one."""
        space = self.target.space
        *arrays, emissions = zip(*each, strict=True)
        gradients, exits, by_transitions, logits = map(np.stack, arrays)
        scales = np.where(self.target.of_dwells, 1 / self._information(exits, logits), scales)
        moved = thetas + np.clip(scales * gradients, -_LONGEST_MOVE, _LONGEST_MOVE)

        params = self._emissions(moved, emissions)
        params |= self._transitions(thetas, exits, by_transitions)
        moves = np.where(self._solved, space.unconstrain(params), moved) - thetas
        moves = np.where(space.angles, wrapped(moves), moves)
        if self.target.spec.bayesian:
            # The likelihood may take a shape to the end of its range, which a prior forbids.
            limited = np.clip(moves, -_LONGEST_MOVE, _LONGEST_MOVE) * (moves * gradients > 0)
            moves = np.where(self._of_emission_shapes, limited, moves)
        return moves

    @cached_property
    def _solved(self) -> np.ndarray:
        space = self.target.space
        return space.coordinates(space.parameters[name] for name in (*self.names, "transitions"))

    @cached_property
    def _of_mean_dwells(self) -> np.ndarray:
        return self.target.of_dwells & self.target.space.of_kind("location")

    @cached_property
    def _of_emission_shapes(self) -> np.ndarray:
        space = self.target.space
        closed = space.coordinates(space.parameters[name] for name in self.names)
        return closed & space.of_kind("shape")

    def _emissions(self, thetas: np.ndarray, each: Sequence[list[Params]]) -> Params:
        """The parameters at `thetas`, with the closed forms in place of what they cover."""
        params = self.target.space.constrain(thetas, self.names)
        for block, forms in zip(self.blocks, zip(*each, strict=True), strict=True):
            for name, before in block.select(params).items():
                after = np.stack([form[name] for form in forms])
                # What no rows speak of, as in an empty state, stays as it is.
                block.update(params, {name: np.where(np.isfinite(after), after, before)})
        return params

    def _information(self, exits: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """Fisher's, for each coordinate of the dwell laws, if the visits were known.

        A visit gives 0.5 to 1.4 for a shape. For the log of a mean it gives the inverse square of
        the coefficient of variation, exactly so in an exponential family.
        """
        spec = self.target.spec
        visits = exits + 1
        of_means = visits * regularity(logits, self.target.thresholds) + 0.5
        of_shapes = 0.75 * visits
        if spec.bayesian:
            prior = spec.beliefs.prior
            of_means = of_means + ((prior.dwell_mean - 1) / prior.dwell_sd) ** 2
            of_shapes = of_shapes + 1

        def by_coordinate(by_state: np.ndarray) -> np.ndarray:
            # A coordinate that states share has the owner -1, and so gets their sum.
            return np.column_stack([by_state, by_state.sum(axis=1)])[:, spec.space.owners]

        return np.where(self._of_mean_dwells, by_coordinate(of_means), by_coordinate(of_shapes))

    def _transitions(self, thetas: np.ndarray, exits: np.ndarray, slopes: np.ndarray) -> Params:
        """The expected counts of the moves, as the gradient gives them."""
        spec = self.target.spec
        transitions = spec.hsmm.transitions
        matrices = transitions.matrix(spec.space.constrain(thetas, ["transitions"]))
        totals = exits[..., None] + 1e-9
        counts = slopes + matrices * (totals - slopes.sum(axis=-1, keepdims=True))
        counts = np.maximum(counts, _LEAST_SHARE * matrices * totals)
        if spec.bayesian:
            counts = counts + spec.beliefs.prior.transitions
        return transitions.with_matrix(counts)


def regularity(logits: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The squared mean of each dwell minus 1, over its variance, from (..., K, W) logits."""
    ages = np.arange(logits.shape[-1])
    tails = thresholds[:, None] - 1
    with np.errstate(over="ignore"):
        hazards = 1 / (1 + np.exp(-np.maximum(logits, _LEAST_LOGIT)))
    hazards = np.where(ages <= tails, hazards, 1.0)
    reached = np.ones_like(hazards)
    reached[..., 1:] = np.cumprod(1 - hazards[..., :-1], axis=-1)
    # All visits that reach the tail end there, after a geometric number of further steps.
    in_tail = ages == tails
    shares = np.where(in_tail, reached, reached * hazards) * (ages <= tails)
    further = in_tail * (1 / hazards - 1)
    means = (shares * (ages + further)).sum(axis=-1)
    spreads = (ages + further - means[..., None]) ** 2 + further / hazards
    return means**2 / ((shares * spreads).sum(axis=-1) + 1e-9)


def closed_blocks(target: Target) -> list[Block[Emission]]:
    """The emission families whose M-step has a closed form in this model."""
    spec = target.spec
    if spec.order_constraints or spec.hsmm.emissions.has_regressors:
        return []
    blank = target.space.constrain(target.space.centre)
    even = np.ones((spec.hsmm.n_states, len(target.rows)))
    closed = []
    for block in spec.hsmm.emissions.blocks:
        if any(block.prefix + name in spec.fixed for name in block.shapes):
            continue
        found = _closed_form(target, block, block.select(blank), even)
        if found is not None and found.keys() == block.shapes.keys():
            closed.append(block)
    return closed


def _closed_form(
    target: Target, block: Block[Emission], params: Params, states: np.ndarray
) -> Params | None:
    tied = [name for name in block.shapes if block.prefix + name in target.spec.tied]
    with np.errstate(invalid="ignore", divide="ignore"):
        best = block.family.maximise(target.rows.y.T[block.members], states, params, tied)
    return None if best is None else dict(best)
