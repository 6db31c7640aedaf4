"""The search for the maxima of a target. benchmarks/search.py shows what each rule here earns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._runtime._threads import side_by_side
from ..families._structured_laws import wrapped
from ..inference._optimiser import Maximum
from ._em import closed_blocks, maximise_by_em
from ._spikes import Spikes
from ._starts import Starts
from ._target import Target

LOWEST_RIVAL = 12.0
"""In log density below the best. No lower mode is broad enough to matter."""

_LEGS = (5, 10)  # iterations after which the starts that lag far behind are dropped
_OPTIMISM = 10  # what a start may still gain, in multiples of its last two iterations' gain
_N_LEADERS = 4  # starts that then go on to their maximum
_ROUGH = 1e-2  # the tolerance within the search
_WORTH_A_ROUND = 0.5  # a gain in log density after which states are rearranged once more
_EXCERPTS = (8, 50)  # stretches in the first excerpt of a long series, and in a second try
_LEAST_STRETCH = 400  # rows, so that a stretch holds whole visits
_LARGEST_SHARE = 1 / 4  # of the rows; a larger excerpt would save too little
_CHANCE = 6  # times the gain that chance alone gives, beyond which an excerpt has missed something
_TOO_CLOSE = 3.0  # a lead in log density on an excerpt, which all rows could overturn
_SAME_PLACE = 0.2  # in the tanh of each coordinate, as near as rough maxima come to one another
_REARRANGEMENTS = 3  # per fresh start

Score = Callable[[Maximum], tuple[bool, float]]


@dataclass(frozen=True)
class Search:
    """`given` holds starting values, with NaN for the entries that are to be guessed."""

    n_init: int
    max_iter: int
    tol: float
    given: Params = field(default_factory=dict)

    def maxima(self, target: Target, rng: np.random.Generator) -> list[Maximum]:
        """All that were reached, the best first. Only that one is followed to the very top."""
        spikes = Spikes(target)
        score = partial(_score, target, spikes)
        found: list[Maximum] = []
        for n_stretches in _EXCERPTS:
            excerpt = _excerpt(target, n_stretches) if self.n_init > 1 else None
            if excerpt is None:
                found += self._explore(target, score, rng)
                break
            scouted = self._explore(replace(target, rows=excerpt), score, rng)
            found += self._extend(target, scouted)
            # By chance alone, all rows gain size / (2 * share) on the excerpt's maximum. Far more
            # than that means that the excerpt missed something, perhaps a whole regime.
            best, share = max(found, key=score), len(excerpt) / len(target.rows)
            if best.value - best.history[0] < _CHANCE * target.space.size / (2 * share):
                break
        best, *others = sorted(found, key=score, reverse=True)
        if not np.isfinite(best.value):
            raise ValueError(
                "The data have zero probability, or no finite gradient, at every starting point. "
                "Check for extreme values, and that any known states can follow one another."
            )
        best = self._resume(_method(target), target, best, self.tol)
        return [best, *(other for other in others if score(other)[0])]

    def ascend(self, target: Target, start: Maximum, tol: float | None = None) -> Maximum:
        """From a maximum of a target much like this one."""
        tol = self.tol if tol is None else tol
        return target.maximise(start.theta, start.curvature, max_iter=self.max_iter, tol=tol)

    def _resume(
        self, method: Callable, target: Target, start: Maximum, tol: float, most: float = np.inf
    ) -> Maximum:
        """Go on with an ascent, for at `most` so many of the iterations that it has left."""
        left = min(self.max_iter - max(len(start.history) - 1, 0), most)
        ascent = method(target, start.theta, start.curvature, max_iter=left, tol=tol)
        return ascent.after(start.history)

    def _explore(self, target: Target, score: Score, rng: np.random.Generator) -> list[Maximum]:
        """The leading starts, and then rearrangements of the best for as long as they gain."""
        starts = Starts(target, self.given)
        found = self._race(target, starts.fresh(self.n_init, rng), [], score)
        rearrange = self.n_init > 1 and found[0].converged and not self.given
        for _ in range(target.hsmm.n_states - 1 if rearrange else 0):
            best = found[0]
            points = starts.near(best.theta, _REARRANGEMENTS * self.n_init, rng)
            found = self._race(target, points, found, score)
            sound, value = score(found[0])
            if (sound, value - _WORTH_A_ROUND) < score(best):
                break
        return found

    def _race(
        self, target: Target, points: list[np.ndarray], found: list[Maximum], score: Score
    ) -> list[Maximum]:
        """Add to those `found` the rough maxima of the most promising points, the best first."""
        curvature = target.curvature(found[0].theta if found else points[0])
        runners = [Maximum(point, [], "out of iterations", curvature) for point in points]
        resume = partial(self._resume, _method(target), target, tol=_ROUGH)

        def advanced(most: float) -> list[Maximum]:
            def advance(runner: Maximum) -> Maximum:
                return runner if runner.converged else resume(runner, most=most)

            return sorted(side_by_side(advance, runners, target.n_threads), key=score, reverse=True)

        for leg in _LEGS:
            runners = _distinct(advanced(leg))
            leader = max([*found, *runners], key=score)
            bar = leader.value - LOWEST_RIVAL if score(leader)[0] else -np.inf
            runners = [runner for runner in runners if _hope(runner) >= bar]
        runners = runners[:_N_LEADERS]
        return sorted([*found, *advanced(np.inf)], key=score, reverse=True)

    def _extend(self, target: Target, scouted: list[Maximum]) -> list[Maximum]:
        """An excerpt's best maximum on all rows, with any that it could hardly be told from."""
        close = [one for one in _distinct(scouted) if one.value > scouted[0].value - _TOO_CLOSE]
        curvature = target.curvature(scouted[0].theta)
        starts = [one._replace(curvature=curvature) for one in close[:2] or scouted[:1]]
        return side_by_side(partial(self.ascend, target, tol=_ROUGH), starts, target.n_threads)


def numbered(target: Target, maximum: Maximum) -> tuple[Maximum, np.ndarray]:
    """The maximum with its states in their final order, and that order."""
    space = target.space
    theta = np.where(space.angles, wrapped(maximum.theta), maximum.theta)
    order = target.numbering(space.constrain(theta))
    if (order == np.arange(len(order))).all():
        return maximum._replace(theta=theta), order
    theta = target.relabelled(theta[None], order[None])[0]
    curvature = target.with_thresholds(target.thresholds[order]).curvature(theta)
    return maximum._replace(theta=theta, curvature=curvature), order


def _method(target: Target) -> Callable[..., Maximum]:
    closed = closed_blocks(target)
    return partial(maximise_by_em, closed) if closed else Target.maximise


def _score(target: Target, spikes: Spikes, maximum: Maximum) -> tuple[bool, float]:
    """Higher is better, but a spike on a few tied values is no maximum at all."""
    if not np.isfinite(maximum.value):
        return False, -np.inf
    return not spikes.is_artefact(target.space.constrain(maximum.theta)), maximum.value


def _hope(runner: Maximum) -> float:
    if runner.converged or not np.isfinite(runner.value):
        return runner.value
    return runner.value + _OPTIMISM * (runner.value - runner.history[-3:][0])


def _distinct(ranked: list[Maximum]) -> list[Maximum]:
    kept: list[Maximum] = []
    for one in ranked:
        if not any(_alike(one, other) for other in kept):
            kept.append(one)
    return kept


def _alike(one: Maximum, other: Maximum) -> bool:
    """In value and in place, whatever the labelling and however far a coordinate has run away."""
    if not math.isclose(one.value, other.value, rel_tol=0, abs_tol=2 * _ROUGH):
        return False
    places = [np.sort(np.tanh(own.theta)) for own in (one, other)]
    return np.allclose(places[0], places[1], atol=_SAME_PLACE)


def _excerpt(target: Target, count: int) -> Rows | None:
    """Evenly spread stretches of a long series, enough to tell good starts from poor ones."""
    rows, hsmm = target.rows, target.hsmm
    length = max(_LEAST_STRETCH, 2 * int(target.thresholds.max()))
    observed = np.flatnonzero(rows.observed)
    any_row_could_be_first = hsmm.transitions.irreducible and not hsmm.start.is_a_parameter
    if count * length >= _LARGEST_SHARE * len(observed) or not any_row_could_be_first:
        return None
    parts = []
    for first in observed[np.linspace(0, len(observed) - length, count).astype(int)]:
        part = rows[first : first + length]
        parts.append(replace(part, starts=part.starts | (np.arange(length) == 0)))
    excerpt = Rows.join(parts)
    return excerpt if (~np.isnan(excerpt.y)).any(axis=0).all() else None
