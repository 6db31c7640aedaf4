"""The search for the maxima of a log density, from many starting points.

Many starting points ascend together, and those that lag behind or repeat another drop out. The
states of the best are then merged and split into new starting points, for as long as that gains.
On a long series all this happens on an excerpt. benchmarks/search.py shows what each rule earns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._hsmm._symmetry import Symmetry
from .._runtime._threads import one_blas_thread, side_by_side
from ..families._structured_laws import wrapped
from ..inference._optimiser import Maximum
from ._degenerate import Ties
from ._em import ROUGH, Ascent, Ascents, maximise_fully
from ._starts import Starts
from ._target import Target

_OPTIMISM = 8  # An ascent may still gain this many times what its last two iterations did.
_REALISM = 2  # It is likely to gain this many times as much.
_KEPT = 0.8  # Of many ascents, this share goes on to the next round.
_CROWD = 12  # Up to this many ascents may all go on.
_SAME_VALUE = 0.05  # Log densities that differ by less than this count as equal.
_SAME_STATES = 0.97  # the correlation over the rows from which two states are taken for one


class Ranking:
    """The order of merit of maxima: by their value, with all degenerate ones last."""

    def __init__(self, target: Target) -> None:
        self.space = target.space
        self.ties = Ties(target)
        self.has_mixtures = any(one._component_key for one in target.hsmm.emissions.families)
        self._soundness: dict[bytes, bool] = {}

    def is_sound(self, maximum: Maximum) -> bool:
        """Whether a maximum is finite, and has no state that closes in on a few tied values."""
        if not np.isfinite(maximum.value):
            return False
        key = maximum.theta.tobytes()
        if key not in self._soundness:
            self._soundness[key] = not self.ties.is_degenerate(self.space.constrain(maximum.theta))
        return self._soundness[key]

    def merit(self, maximum: Maximum) -> tuple[bool, float]:
        return self.is_sound(maximum), maximum.value

    def improves(self, new: Maximum, old: Maximum, *, by: float) -> bool:
        if self.is_sound(new) != self.is_sound(old):
            return self.is_sound(new)
        return new.value >= old.value + by

    def ranked(self, ascents: Sequence[Ascent]) -> list[Ascent]:
        return sorted(ascents, key=lambda ascent: self.merit(ascent.reached), reverse=True)


def shortlist(
    going: Sequence[Ascent],
    found: Sequence[Ascent],
    ranking: Ranking,
    symmetry: Symmetry,
    margin: float,
) -> list[Ascent]:
    """Keep the ascents that may yet end within `margin` of the best, and repeat no other."""
    ranked = sorted([*found, *going], key=lambda ascent: ascent.value, reverse=True)
    leader = next((ascent for ascent in ranked if ranking.is_sound(ascent.reached)), None)
    if leader is not None:
        from_the_leader, least = ranked[ranked.index(leader) :], leader.value - margin
        ranked = [one for one in from_the_leader if projected_value(one, _OPTIMISM) >= least]
    repeats = repeated([ascent.states for ascent in ranked], symmetry)
    if ranking.has_mixtures:
        # The same states may be split into other components, which only the values show.
        repeats &= -np.diff([ascent.value for ascent in ranked], prepend=np.inf) < _SAME_VALUE
    distinct = [ascent for ascent, repeat in zip(ranked, repeats, strict=True) if not repeat]
    return _thinned([ascent for ascent in distinct if ascent in going], len(going))


def _thinned(ascents: list[Ascent], n_before: int) -> list[Ascent]:
    """Keep the first and the most promising ascents, since only a few can run to the end."""
    n_kept = max(_CROWD, math.ceil(_KEPT * n_before))
    if len(ascents) <= n_kept:
        return ascents
    prospects = [np.inf, *(projected_value(ascent, _REALISM) for ascent in ascents[1:])]
    least = sorted(prospects)[-n_kept]
    return [one for one, prospect in zip(ascents, prospects, strict=True) if prospect >= least]


def projected_value(ascent: Ascent, multiple: float) -> float:
    """Predict the value that an ascent reaches if it gains a multiple of its latest gains."""
    if ascent.reached.ending != "out of iterations":
        return ascent.value
    if len(ascent.last_gains) < 2:
        return np.inf
    return ascent.value + multiple * sum(ascent.last_gains)


def repeated(each: Sequence[np.ndarray], symmetry: Symmetry) -> np.ndarray:
    """Mark each (K, rows) table of probabilities that equals an earlier one up to relabelling."""
    n_tables, n_states = len(each), len(each[0])
    shares = np.concatenate(each, dtype=np.float32)
    shares -= shares.mean(axis=1, keepdims=True)
    shares[np.abs(shares) < 1e-9] = 0.0  # their products would be denormal, which is slow
    products = shares @ shares.T
    norms = np.sqrt(np.diag(products))
    alike = (products > _SAME_STATES * np.outer(norms, norms)).reshape((n_tables, n_states) * 2)
    alike = alike.swapaxes(1, 2) & symmetry.orbits
    all_matched = (alike.any(axis=2) & alike.any(axis=3)).all(axis=2)
    repeats = np.zeros(n_tables, bool)
    for i in range(1, n_tables):
        repeats[i] = (all_matched[i, :i] & ~repeats[:i]).any()
    return repeats


N_STRETCHES = (8, 50)
"""The number of stretches in the first excerpt, and in a second if the first misses something."""

_LEAST_STRETCH = 400  # A stretch has at least this many rows, so that it holds whole visits.
_LARGEST_SHARE = 1 / 4  # An excerpt with a larger share of the rows would save too little.
_CHANCE = 6  # An excerpt has missed something if all rows gain this many times what chance gives.


def excerpt_of(target: Target, n_stretches: int) -> Target | None:
    """Cut the target down to evenly spread stretches, or give None if those cannot serve."""
    rows, hsmm = target.rows, target.hsmm
    length = max(_LEAST_STRETCH, 2 * int(target.thresholds.max()))
    observed = np.flatnonzero(rows.observed)
    if n_stretches * length >= _LARGEST_SHARE * len(observed):
        return None
    any_row_could_be_first = hsmm.transitions.irreducible and not hsmm.start.is_a_parameter
    if not any_row_could_be_first:
        return None
    parts = []
    for first in observed[np.linspace(0, len(observed) - length, n_stretches).astype(int)]:
        part = rows[first : first + length]
        parts.append(replace(part, starts=part.starts | (np.arange(length) == 0)))
    excerpt = Rows.join(parts)
    every_column_is_seen = (~np.isnan(excerpt.y)).any(axis=0).all()
    return replace(target, rows=excerpt) if every_column_is_seen else None


def missed_something(excerpt: Target, target: Target, extended: Maximum) -> bool:
    """Whether moving from an excerpt's maximum to that of all rows gained far more than chance.

    Chance gives half the number of parameters, over the excerpt's share of the rows. Far more than
    that may be a whole regime.
    """
    share = len(excerpt.rows) / len(target.rows)
    by_chance = target.space.size / (2 * share)
    return not extended.value - extended.history[0] < _CHANCE * by_chance


LOWEST_RIVAL = 12.0
"""A mode that is this far below the best in log density is never broad enough to matter."""

_ROUNDS = (5, 0, 0, 0) * 3
"""In each round, an ascent takes one step of EM or, once it has left EM, so many other steps."""

_N_LEADERS = 4
_LEG = 10  # quasi-Newton steps between comparisons of the leaders
_MIN_GAIN = 0.5  # After this gain in log density, the states are rearranged once more.
_TOO_CLOSE = 3.0  # a lead in log density on an excerpt, which all rows could overturn
_REARRANGEMENTS = 3  # So many rearrangements are tried for each fresh start.
_FEW_STATES = 5  # Each state beyond this number earns another round of rearrangements.
_MOST_FAILURES = 3  # The search ends after at most this many rounds without a gain.


@dataclass(frozen=True)
class Search:
    """The plan of a search. `given` holds starting values, with NaN for those to be guessed."""

    n_init: int
    max_iter: int
    tol: float
    given: Params = field(default_factory=dict)
    path: np.ndarray | None = None  # If these states are given, the only start is made from them.

    @one_blas_thread()
    def maxima(self, target: Target, rng: np.random.Generator) -> list[Maximum]:
        """Find maxima, the best first. Only the best is located to the full tolerance."""
        ranking = Ranking(target)
        best, *others = self._rough_maxima(target, ranking, rng)
        if not np.isfinite(best.value):
            raise ValueError(
                "The data have zero probability, or no finite gradient, at every starting point. "
                "Check for extreme values, and that any known states can follow one another."
            )
        return [
            maximise_fully(target, best, self.max_iter, self.tol),
            *filter(ranking.is_sound, others),
        ]

    def ascend(self, target: Target, start: Maximum, tol: float | None = None) -> Maximum:
        """Climb to the maximum of this target, from a maximum of a very similar one."""
        tol = self.tol if tol is None else tol
        return maximise_fully(target, start._replace(history=[]), self.max_iter, tol)

    def _rough_maxima(
        self, target: Target, ranking: Ranking, rng: np.random.Generator
    ) -> list[Maximum]:
        """Search on an excerpt if that can stand for all rows, and otherwise on all of them."""
        found: list[Maximum] = []
        for n_stretches in N_STRETCHES:
            excerpt = excerpt_of(target, n_stretches) if self.n_init > 1 else None
            if excerpt is None:
                found += self._explore(target, ranking, rng)
                break
            found += self._extend(target, self._explore(excerpt, ranking, rng))
            if not missed_something(excerpt, target, max(found, key=ranking.merit)):
                break
        return sorted(found, key=ranking.merit, reverse=True)

    def _explore(self, target: Target, ranking: Ranking, rng: np.random.Generator) -> list[Maximum]:
        """Ascend from fresh starts, and then from rearrangements of the best while they gain."""
        starts = Starts(target, self.given)
        points = starts.fresh(self.n_init, rng) if self.path is None else [starts.along(self.path)]
        ascents = Ascents(target, points[0], self.max_iter)
        begun = ascents.begin(points)
        if len(begun) > self.n_init:
            begun = ranking.ranked(begun)[: self.n_init]
        found = follow(ascents, begun, [], ranking)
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
            found = follow(ascents, ascents.begin(points), found, ranking)
            failures_left -= not ranking.improves(found[0].reached, best, by=_MIN_GAIN)
            if not failures_left:
                break
        return [ascent.reached for ascent in found]

    def _extend(self, target: Target, scouted: list[Maximum]) -> list[Maximum]:
        """Move an excerpt's best maximum, and a close second if there is one, to all rows."""
        best = scouted[0]
        close = [best, *(one for one in scouted[1:2] if one.value > best.value - _TOO_CLOSE)]
        starts = [one._replace(curvature=None) for one in close]
        return side_by_side(partial(self.ascend, target, tol=ROUGH), starts, target.n_threads)


def follow(
    ascents: Ascents, going: list[Ascent], found: list[Ascent], ranking: Ranking
) -> list[Ascent]:
    """Ascend the most promising starts to rough maxima, and rank them with those `found`."""
    while going:
        leaders, dropped = _leaders(ascents, going, found, ranking)
        found = ranking.ranked([*found, *leaders])
        if ranking.is_sound(found[0].reached):
            break
        # A leader that ends on a degenerate maximum should not have made the others drop out.
        going = [ascent for ascent in dropped if ranking.is_sound(ascent.reached)]
    return found


def _leaders(
    ascents: Ascents, going: list[Ascent], found: list[Ascent], ranking: Ranking
) -> tuple[list[Ascent], list[Ascent]]:
    """Run ascents in rounds, and give those that reached their end and those that dropped out."""
    symmetry = ascents.target.spec.symmetry
    margin = LOWEST_RIVAL if ascents.target.spec.bayesian else _TOO_CLOSE
    dropped: list[Ascent] = []

    def after(going: list[Ascent], n_steps: int) -> list[Ascent]:
        advanced = ascents.advance(going, n_steps)
        kept = shortlist(advanced, found, ranking, symmetry, margin)
        dropped.extend(ascent for ascent in advanced if ascent not in kept)
        return kept

    for n_steps in _ROUNDS:
        going = after(going, n_steps)
        is_decided = not going if found else len(going) == 1
        if is_decided:
            break
    going = ranking.ranked(going)
    dropped += going[_N_LEADERS:]
    going = ascents.to_quasi_newton(going[:_N_LEADERS])
    while not all(map(ascents.is_over, going)):
        going = after(going, _LEG)
    return going, dropped


def numbered(target: Target, maximum: Maximum) -> tuple[Maximum, np.ndarray]:
    """Put the states of a maximum in their final order, and give that order too."""
    space = target.space
    theta = np.where(space.angles, wrapped(maximum.theta), maximum.theta)
    order = target.numbering(space.constrain(theta))
    if (order == np.arange(len(order))).all():
        return maximum._replace(theta=theta), order
    theta = target.relabelled(theta[None], order[None])[0]
    return maximum._replace(theta=theta, curvature=None), order
