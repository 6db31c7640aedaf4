"""The search for the maxima of a target. benchmarks/search.py shows what each rule earns.

Starts (`_starts`) ascend together (`_em`), and those that lag or repeat another drop out
(`_shortlist`). The states of the best are then rearranged into new starts, for as long as that
gains. On a long series all this happens on an excerpt (`_excerpts`).
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._hsmm._parameter import Params
from .._runtime._blas import one_blas_thread
from .._runtime._threads import side_by_side
from ..families._structured_laws import wrapped
from ..inference._optimiser import Maximum
from . import _excerpts
from ._em import ROUGH, Ascent, Ascents, to_the_top
from ._shortlist import Judge, shortlist
from ._starts import Starts
from ._target import Target

LOWEST_RIVAL = 12.0
"""In log density below the best. No lower mode is broad enough to matter."""

_ROUNDS = (5, 0, 0, 0) * 3
"""Each is one step of EM, or else so many quasi-Newton steps. Then only the leaders go on."""

_N_LEADERS = 4
_LEG = 10  # quasi-Newton steps between comparisons of the leaders
_MIN_GAIN = 0.5  # in log density, after which states are rearranged once more
_TOO_CLOSE = 3.0  # a lead in log density on an excerpt, which all rows could overturn
_REARRANGEMENTS = 3  # per fresh start
_FEW_STATES = 5  # each further one has so many rearrangements that it earns another round
_MOST_FAILURES = 3  # rounds without a gain


@dataclass(frozen=True)
class Search:
    """`given` holds starting values, with NaN for the entries that are to be guessed."""

    n_init: int
    max_iter: int
    tol: float
    given: Params = field(default_factory=dict)

    @one_blas_thread()
    def maxima(self, target: Target, rng: np.random.Generator) -> list[Maximum]:
        """All that were reached, the best first. Only that one is followed to the very top."""
        judge = Judge(target)
        best, *others = self._rough_maxima(target, judge, rng)
        if not np.isfinite(best.value):
            raise ValueError(
                "The data have zero probability, or no finite gradient, at every starting point. "
                "Check for extreme values, and that any known states can follow one another."
            )
        return [to_the_top(target, best, self.max_iter, self.tol), *filter(judge.is_sound, others)]

    def ascend(self, target: Target, start: Maximum, tol: float | None = None) -> Maximum:
        """From a maximum of a target much like this one."""
        tol = self.tol if tol is None else tol
        return to_the_top(target, start._replace(history=[]), self.max_iter, tol)

    def _rough_maxima(
        self, target: Target, judge: Judge, rng: np.random.Generator
    ) -> list[Maximum]:
        found: list[Maximum] = []
        for n_stretches in _excerpts.N_STRETCHES:
            excerpt = _excerpts.excerpt_of(target, n_stretches) if self.n_init > 1 else None
            if excerpt is None:
                found += self._explore(target, judge, rng)
                break
            found += self._extend(target, self._explore(excerpt, judge, rng))
            if not _excerpts.missed_something(excerpt, target, max(found, key=judge.merit)):
                break
        return sorted(found, key=judge.merit, reverse=True)

    def _explore(self, target: Target, judge: Judge, rng: np.random.Generator) -> list[Maximum]:
        """The leading starts, and then rearrangements of the best for as long as they gain."""
        starts = Starts(target, self.given)
        points = starts.fresh(self.n_init, rng)
        ascents = Ascents(target, points[0], self.max_iter)
        begun = ascents.begin(points)
        if len(begun) > self.n_init:
            begun = judge.ranked(begun)[: self.n_init]
        found = follow(ascents, begun, [], judge)
        if self.n_init == 1 or self.given or not found[0].reached.converged:
            return [ascent.reached for ascent in found]
        n_states = target.hsmm.n_states
        failures_left = min(1 + max(n_states - _FEW_STATES, 0), _MOST_FAILURES)
        for _ in range(n_states - 1):
            best = found[0].reached
            expected = target.density.expect(best.theta, whole=False)
            points = starts.near(best.theta, expected.states, _REARRANGEMENTS * self.n_init, rng)
            points += starts.retimed(best.theta, expected.logits)
            ascents = Ascents(target, best.theta, self.max_iter)
            found = follow(ascents, ascents.begin(points), found, judge)
            failures_left -= not judge.improves(found[0].reached, best, by=_MIN_GAIN)
            if not failures_left:
                break
        return [ascent.reached for ascent in found]

    def _extend(self, target: Target, scouted: list[Maximum]) -> list[Maximum]:
        """An excerpt's best maximum on all rows, with any that it could hardly be told from."""
        best = scouted[0]
        close = [best, *(one for one in scouted[1:2] if one.value > best.value - _TOO_CLOSE)]
        starts = [one._replace(curvature=None) for one in close]
        return side_by_side(partial(self.ascend, target, tol=ROUGH), starts, target.n_threads)


def follow(
    ascents: Ascents, going: list[Ascent], found: list[Ascent], judge: Judge
) -> list[Ascent]:
    """Add to those `found` the rough maxima of the most promising ascents, the best first."""
    while going:
        leaders, dropped = _leaders(ascents, going, found, judge)
        found = judge.ranked([*found, *leaders])
        if judge.is_sound(found[0].reached):
            break
        # A leader that ends on a degenerate maximum has put the others out unfairly.
        going = [ascent for ascent in dropped if judge.is_sound(ascent.reached)]
    return found


def _leaders(
    ascents: Ascents, going: list[Ascent], found: list[Ascent], judge: Judge
) -> tuple[list[Ascent], list[Ascent]]:
    """Those that were followed to their end, and those that dropped out on the way."""
    symmetry = ascents.target.spec.symmetry
    margin = LOWEST_RIVAL if ascents.target.spec.bayesian else _TOO_CLOSE
    dropped: list[Ascent] = []

    def after(going: list[Ascent], n_steps: int) -> list[Ascent]:
        advanced = ascents.advance(going, n_steps)
        kept = shortlist(advanced, found, judge, symmetry, margin)
        dropped.extend(ascent for ascent in advanced if ascent not in kept)
        return kept

    for n_steps in _ROUNDS:
        going = after(going, n_steps)
        is_decided = not going if found else len(going) == 1
        if is_decided:
            break
    going = judge.ranked(going)
    dropped += going[_N_LEADERS:]
    going = ascents.to_quasi_newton(going[:_N_LEADERS])
    while not all(map(ascents.is_over, going)):
        going = after(going, _LEG)
    return going, dropped


def numbered(target: Target, maximum: Maximum) -> tuple[Maximum, np.ndarray]:
    """The maximum with its states in their final order, and that order."""
    space = target.space
    theta = np.where(space.angles, wrapped(maximum.theta), maximum.theta)
    order = target.numbering(space.constrain(theta))
    if (order == np.arange(len(order))).all():
        return maximum._replace(theta=theta), order
    theta = target.relabelled(theta[None], order[None])[0]
    return maximum._replace(theta=theta, curvature=None), order
