"""Ascents from many starts at once: accelerated EM while it gains, then quasi-Newton steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, pairwise

import numpy as np

from .._runtime._threads import in_batches, side_by_side
from ..inference._hessian import newton_scales
from ..inference._optimiser import Curvature, Maximum, at_bound, maximise
from ._expectation import Expectation
from ._m_step import MStep, Statistics
from ._target import Target

ROUGH = 1e-2
"""The tolerance within the search."""

_GROWTH = 2.0  # the most by which an extrapolation may exceed the last
_MOST_FAILURES = 2  # of plain EM steps, after which quasi-Newton steps take over
_QUICK_RATE = 0.5  # a leader stays with EM while each gain is under this share of the last
_SLOW_GAIN = 2e-3  # or while it gains more than this for each row
_WIDE = 200  # coordinates, from which quasi-Newton steps learn too slowly to beat EM's
_SHORTEST_LEG = 20  # quasi-Newton steps before a fresh Hessian
_SAMPLED_ROWS = 2048  # by whose states two ascents are compared


@dataclass(frozen=True, eq=False)
class Ascent:
    """A start on its way to a maximum."""

    reached: Maximum
    states: np.ndarray  # (K, rows) their probabilities there, at a sample of the rows
    move: np.ndarray | None  # EM's from there, or None once quasi-Newton steps have taken over
    stretch: float = 1.0  # the multiple of that move which is tried next
    n_failures: int = 0
    gradient: np.ndarray | None = None  # where quasi-Newton steps have left it

    @property
    def value(self) -> float:
        return self.reached.value

    @property
    def last_gains(self) -> list[float]:
        """Of the last two iterations, or of as many as there were."""
        return [after - before for before, after in pairwise(self.reached.history[-3:])]


class Ascents:
    """Takes ascents of one target forward. None has more than `max_iter` iterations.

    Until they are leaders, they share the curvature at the `typical` point.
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
        """It costs a dozen passes over the data, and EM's closed forms do without it."""
        return self.target.curvature(self.typical)

    def begin(self, points: Sequence[np.ndarray]) -> list[Ascent]:
        """At each point, with its value."""
        return self._evaluated(np.array(points)) if len(points) else []

    def is_over(self, ascent: Ascent) -> bool:
        reached = ascent.reached
        return reached.ending != "out of iterations" or len(reached.history) > self.max_iter

    def advance(self, ascents: Sequence[Ascent], n_quasi_newton: int) -> list[Ascent]:
        """Each after one step of EM, or else after so many quasi-Newton steps."""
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
        """Each after as many steps of EM as pay, and with the scales of its own surroundings."""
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
        """Each pass is remembered, so that neither end of a leg needs a second one."""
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


def to_the_top(target: Target, start: Maximum, max_iter: int, tol: float) -> Maximum:
    """Quasi-Newton steps, with a fresh Hessian whenever they have cost as much as one.

    What they have learnt goes stale where coordinates run off to the ends of their ranges.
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
    """The ascent, moved to the trial if that is higher, and otherwise more careful."""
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
    """The multiple of EM's move that ends its crawl, from the `change` in it over the last step.

    This is the step length of Barzilai and Borwein (1988), on which SQUAREM rests too.
    """
    easing = -(taken @ change)
    if not easing > 0:  # the moves are growing, as on the way off a plateau
        return np.inf
    return max(easing / (change @ change), 1.0)
