"""Ascents from many starts at once: accelerated EM while it gains, then quasi-Newton steps.

EM's move is only a proposal, which an ascent checks. So it may ignore a prior or the start law.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from .._hsmm._blocks import Block
from .._hsmm._parameter import Params
from .._runtime._threads import in_batches, side_by_side
from ..families import Emission
from ..families._structured_laws import wrapped
from ..inference._optimiser import Curvature, Maximum, at_bound, maximise, newton_scales
from ._target import Expectation, Target

_LONGEST_MOVE = 1.5  # the longest step of a coordinate that has no closed form
_LEAST_SHARE = 0.1  # A transition keeps this share of its probability, since 0 would be final.
_LEAST_LOGIT = -30.0  # A hazard's logit is held above this, so that a visit has finite moments.


class Statistics(NamedTuple):
    """The sufficient statistics of one E-step, whose size does not grow with the rows."""

    gradient: np.ndarray
    exits: np.ndarray
    by_transitions: np.ndarray
    logits: np.ndarray
    emissions: list[Params]  # each block's closed form


class MStep:
    """EM's M-step: closed forms for emissions and transitions, and Fisher scoring for dwells.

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
        """Reduce the E-step at one point to its sufficient statistics."""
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
        """Work out EM's move from each row of `thetas`, for all rows at once."""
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
        """A mask of the coordinates whose M-step has a closed form."""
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
        """Give the emission parameters at `thetas`, with each closed-form update put in."""
        params = self.target.space.constrain(thetas, self.names)
        for block, forms in zip(self.blocks, zip(*each, strict=True), strict=True):
            for name, before in block.select(params).items():
                after = np.stack([form[name] for form in forms])
                # A parameter that no rows inform, as in an empty state, stays as it is.
                block.update(params, {name: np.where(np.isfinite(after), after, before)})
        return params

    def _information(self, exits: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """Approximate the Fisher information of each dwell coordinate, as if visits were known.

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
        """Recover the expected counts of the moves between states from the gradient."""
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
    """Give each dwell's squared (mean - 1) over its variance, from (..., K, W) hazard logits."""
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
    """List the blocks of emission families whose M-step has a closed form in this model."""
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


ROUGH = 1e-2
"""The tolerance in log density to which a search locates its candidate maxima."""

_GROWTH = 2.0  # the most by which an extrapolation may exceed the last
_MOST_FAILURES = 2  # After so many failed steps of EM, quasi-Newton steps take over.
_QUICK_RATE = 0.5  # An ascent stays with EM while each gain is under this share of the last.
_SLOW_GAIN = 2e-3  # It also stays while a step gains more than this for each row.
_WIDE = 200  # With more coordinates than this, quasi-Newton steps learn too slowly to beat EM.
_SHORTEST_LEG = 20  # the fewest quasi-Newton steps between two measurements of the Hessian
_SAMPLED_ROWS = 2048  # Two ascents are compared by their states at this many rows.


@dataclass(frozen=True, eq=False)
class Ascent:
    """One starting point on its way to a maximum."""

    reached: Maximum
    states: np.ndarray  # (K, rows) the probabilities of the states at a sample of the rows
    move: np.ndarray | None  # EM's next move, or None once quasi-Newton steps have taken over
    stretch: float = 1.0  # the multiple of that move which is tried next
    n_failures: int = 0
    gradient: np.ndarray | None = None  # the gradient at the end of the last quasi-Newton step

    @property
    def value(self) -> float:
        return self.reached.value

    @property
    def last_gains(self) -> list[float]:
        """The gains in log density of the last two iterations, or of as many as there were."""
        return [after - before for before, after in pairwise(self.reached.history[-3:])]


class Ascents:
    """An optimiser that advances many ascents of one target, for at most `max_iter` iterations.

    Until they are among the best, all share the curvature that is measured at the `typical` point.
    """

    def __init__(self, target: Target, typical: np.ndarray, max_iter: int) -> None:
        self.target = target
        self.typical = typical
        self.max_iter = max_iter
        self.m_step = MStep(target)
        observed = np.flatnonzero(target.rows.observed)
        self._sample = observed[:: 1 + len(observed) // _SAMPLED_ROWS]

    @cached_property
    def curvature(self) -> Curvature:
        """The shared curvature, which is measured only if needed since it costs a dozen passes."""
        return self.target.curvature(self.typical)

    def begin(self, points: Sequence[np.ndarray]) -> list[Ascent]:
        """Start an ascent at each point, and evaluate the density there."""
        return self._evaluated(np.array(points)) if len(points) else []

    def is_over(self, ascent: Ascent) -> bool:
        reached = ascent.reached
        return reached.ending != "out of iterations" or len(reached.history) > self.max_iter

    def advance(self, ascents: Sequence[Ascent], n_quasi_newton: int) -> list[Ascent]:
        """Take each ascent one step of EM further or, if it has left EM, so many other steps."""
        result = list(ascents)
        going = [i for i, ascent in enumerate(ascents) if not self.is_over(ascent)]
        by_em = [i for i in going if ascents[i].move is not None]
        others = [i for i in going if ascents[i].move is None and n_quasi_newton]
        step = partial(self._quasi_newton, most=n_quasi_newton)
        advanced = self._em_steps([ascents[i] for i in by_em])
        scaled = [self._with_shared_scales(ascents[i]) for i in others]
        advanced += side_by_side(step, scaled, self.target.n_threads)
        for i, ascent in zip(by_em + others, advanced, strict=True):
            result[i] = ascent
        return result

    def to_quasi_newton(self, ascents: Sequence[Ascent]) -> list[Ascent]:
        """Take steps of EM while they gain enough, and then measure each ascent's own curvature."""
        result = []
        while ascents:
            result += [ascent for ascent in ascents if not self._em_pays(ascent)]
            ascents = self._em_steps([ascent for ascent in ascents if self._em_pays(ascent)])
        return [self._with_own_scales(ascent) for ascent in result]

    def _with_own_scales(self, ascent: Ascent) -> Ascent:
        reached = ascent.reached
        if reached.curvature is None and not self.is_over(ascent):
            reached = reached._replace(curvature=self.target.curvature(reached.theta))
        return replace(ascent, reached=reached, move=None)

    def _with_shared_scales(self, ascent: Ascent) -> Ascent:
        curvature = ascent.reached.curvature or self.curvature
        return replace(ascent, reached=ascent.reached._replace(curvature=curvature))

    def _em_pays(self, ascent: Ascent) -> bool:
        if ascent.move is None or self.is_over(ascent):
            return False
        if len(ascent.last_gains) < 2:
            return True
        before, last = ascent.last_gains
        if self.target.space.size > _WIDE:
            return last > ROUGH
        return last > _SLOW_GAIN * len(self.target.rows) or ROUGH < last < _QUICK_RATE * before

    def _quasi_newton(self, ascent: Ascent, most: int) -> Ascent:
        """Take at most so many quasi-Newton steps, without evaluating any point twice."""
        start, target = ascent.reached, self.target
        known = {}
        if ascent.gradient is not None:
            known[start.theta.tobytes()] = start.value, ascent.gradient, ascent.states

        def at(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            if (key := theta.tobytes()) not in known:
                found = target.density.expect(theta, whole=True)
                known[key] = found.value, found.gradient, found.states[:, self._sample]
            return known[key]

        reached = maximise(
            lambda theta: at(theta)[:2],
            start.theta,
            start.curvature or self.curvature,
            max_iter=min(self.max_iter + 1 - len(start.history), most),
            tol=ROUGH,
            box=target.box,
        )
        _, gradient, states = at(reached.theta)
        return Ascent(reached.after(start.history), states, move=None, gradient=gradient)

    def _em_steps(self, ascents: Sequence[Ascent]) -> list[Ascent]:
        if not ascents:
            return []
        trials = [one.reached.theta + one.stretch * np.asarray(one.move) for one in ascents]
        tried = self._evaluated(np.array(trials))
        return [_after(ascent, trial) for ascent, trial in zip(ascents, tried, strict=True)]

    def _evaluated(self, thetas: np.ndarray) -> list[Ascent]:
        """Run the E-step at each point, and give an ascent that holds EM's next move."""
        target, m_step = self.target, self.m_step
        thetas = target.boxed(thetas)
        params = target.space.constrain(thetas, m_step.names)

        def expect(numbers: np.ndarray) -> list[tuple[float, np.ndarray, Statistics]]:
            each = target.density.expect_each(thetas[numbers], whole=m_step.needs_whole_gradient)
            return list(map(summarised, numbers, each))

        def summarised(i: int, found: Expectation) -> tuple[float, np.ndarray, Statistics]:
            point = {name: values[i] for name, values in params.items()}
            return found.value, found.states[:, self._sample], m_step.statistics(point, found)

        sizes = {"least": target.density.worth_a_thread, "most": target.density.at_once}
        batches = in_batches(expect, np.arange(len(thetas)), target.n_threads, **sizes)
        values, states, statistics = zip(*chain(*batches), strict=True)
        moves = np.full_like(thetas, np.nan)
        if m_step.blocks:
            scales = self.curvature.scales if m_step.needs_scales else 0.0
            with np.errstate(all="ignore"):  # a point without a finite value has no move
                moves = m_step.moves(thetas, statistics, scales)
            moves = target.boxed(thetas + moves) - thetas
        ascents = []
        for theta, value, shares, move in zip(thetas, values, states, moves, strict=True):
            reached = Maximum(theta, [value], "out of iterations")
            if not np.isfinite(value):
                reached = reached._replace(ending="stuck")
            ascents.append(Ascent(reached, shares, move if np.isfinite(move).all() else None))
        return ascents


def maximise_fully(target: Target, start: Maximum, max_iter: int, tol: float) -> Maximum:
    """Take quasi-Newton steps to the maximum, and measure the Hessian afresh now and then.

    The curvature that the steps learn goes stale where coordinates run to the ends of their ranges.
    """
    size, reached = target.space.size, start
    leg = max_iter if size > _WIDE else max(size, _SHORTEST_LEG)
    while True:
        left = max_iter - max(len(reached.history) - 1, 0)
        further = target.maximise(
            reached.theta, reached.curvature, max_iter=min(leg, left), tol=tol
        )
        reached = further.after(reached.history)
        if reached.ending != "out of iterations" or left <= leg:
            return reached
        held = at_bound(reached.theta, target.box)
        curvature = Curvature.diagonal(newton_scales(target.density, reached.theta, held))
        reached = reached._replace(curvature=curvature)


def _after(ascent: Ascent, trial: Ascent) -> Ascent:
    """Move an ascent to the trial point if that is higher, and otherwise shorten its next step."""
    if not trial.value > ascent.value:
        if ascent.stretch > 1:
            return replace(ascent, stretch=1.0)
        if ascent.n_failures + 1 == _MOST_FAILURES:
            return replace(ascent, move=None)
        return replace(ascent, stretch=0.4, n_failures=ascent.n_failures + 1)
    reached = trial.reached._replace(history=[*ascent.reached.history, trial.value])
    stretch = 1.0
    if trial.move is not None and ascent.last_gains:
        taken = trial.reached.theta - ascent.reached.theta
        longest = _GROWTH * max(ascent.stretch, 1.0)
        stretch = min(extrapolation(taken, trial.move - ascent.move), longest)
    return replace(trial, reached=reached, stretch=stretch, n_failures=ascent.n_failures)


def extrapolation(taken: np.ndarray, change: np.ndarray) -> float:
    """Find by how much to lengthen EM's move, from its `change` over the step just `taken`.

    This is the step length of Barzilai and Borwein (1988), on which SQUAREM rests too.
    """
    easing = -(taken @ change)
    if not easing > 0:  # the moves are growing, as on the way off a plateau
        return np.inf
    return max(easing / (change @ change), 1.0)
