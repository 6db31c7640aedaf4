"""The search for the maxima of a log density, from many starting points.

Starts (`_starts`) ascend together (`_em`), and those that lag or repeat another drop out
(`_shortlist`). The states of the best are then rearranged into new starts, for as long as that
gains. On a long series all this happens on an excerpt (`_excerpts`).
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
from ._em import ROUGH, Ascent, Ascents, to_the_top
from ._starts import Starts
from ._target import Target

_OPTIMISM = 8  # what an ascent may still gain, in multiples of its last two iterations' gain
_REALISM = 2  # the same, for what it is likely to gain
_KEPT = 0.8  # the share of a crowd that goes on to the next round
_CROWD = 12  # ascents; so many may all go on
_SAME_VALUE = 0.05  # in log density
_SAME_STATES = 0.97  # the correlation over the rows from which two states are taken for one


class Judge:
    """Higher is better, but a degenerate maximum, on a few tied values, counts for nothing."""

    def __init__(self, target: Target) -> None:
        self.space = target.space
        self.ties = Ties(target)
        self.has_mixtures = any(one._component_key for one in target.hsmm.emissions.families)
        self._soundness: dict[bytes, bool] = {}

    def is_sound(self, maximum: Maximum) -> bool:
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
    judge: Judge,
    symmetry: Symmetry,
    margin: float,
) -> list[Ascent]:
    """Those `going` that may yet end within `margin` of the best, and that follow no other."""
    ranked = sorted([*found, *going], key=lambda ascent: ascent.value, reverse=True)
    leader = next((ascent for ascent in ranked if judge.is_sound(ascent.reached)), None)
    if leader is not None:
        from_the_leader, least = ranked[ranked.index(leader) :], leader.value - margin
        ranked = [one for one in from_the_leader if projected_value(one, _OPTIMISM) >= least]
    repeats = repeated([ascent.states for ascent in ranked], symmetry)
    if judge.has_mixtures:
        # The same states may be split into other components, which only the values show.
        repeats &= -np.diff([ascent.value for ascent in ranked], prepend=np.inf) < _SAME_VALUE
    distinct = [ascent for ascent, repeat in zip(ranked, repeats, strict=True) if not repeat]
    return _thinned([ascent for ascent in distinct if ascent in going], len(going))


def _thinned(ascents: list[Ascent], n_before: int) -> list[Ascent]:
    """The first, and the most promising others. Only a few can be followed to the end anyway."""
    n_kept = max(_CROWD, math.ceil(_KEPT * n_before))
    if len(ascents) <= n_kept:
        return ascents
    prospects = [np.inf, *(projected_value(ascent, _REALISM) for ascent in ascents[1:])]
    least = sorted(prospects)[-n_kept]
    return [one for one, prospect in zip(ascents, prospects, strict=True) if prospect >= least]


def projected_value(ascent: Ascent, multiple: float) -> float:
    """What it reaches if it gains that multiple of its last two iterations' gain."""
    if ascent.reached.ending != "out of iterations":
        return ascent.value
    if len(ascent.last_gains) < 2:
        return np.inf
    return ascent.value + multiple * sum(ascent.last_gains)


def repeated(each: Sequence[np.ndarray], symmetry: Symmetry) -> np.ndarray:
    """Whether each (K, rows) table of probabilities is an earlier one, up to a relabelling."""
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
"""In the first excerpt, and in a second try."""

_LEAST_STRETCH = 400  # rows, so that a stretch holds whole visits
_LARGEST_SHARE = 1 / 4  # of the rows; a larger excerpt would save too little
_CHANCE = 6  # times the gain that chance alone gives, beyond which an excerpt has missed something


def excerpt_of(target: Target, n_stretches: int) -> Target | None:
    """The target on evenly spread stretches of its rows, unless those cannot stand for all."""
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
    """Whether all rows gained far more than by chance, on the way from the excerpt's maximum.

    Chance gives half the number of parameters, over the excerpt's share of the rows. Far more than
    that may be a whole regime.
    """
    share = len(excerpt.rows) / len(target.rows)
    by_chance = target.space.size / (2 * share)
    return not extended.value - extended.history[0] < _CHANCE * by_chance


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
    """The plan of a search. `given` holds starting values, with NaN for those to be guessed."""

    n_init: int
    max_iter: int
    tol: float
    given: Params = field(default_factory=dict)
    path: np.ndarray | None = None  # If these states are given, the only start is made from them.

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
        for n_stretches in N_STRETCHES:
            excerpt = excerpt_of(target, n_stretches) if self.n_init > 1 else None
            if excerpt is None:
                found += self._explore(target, judge, rng)
                break
            found += self._extend(target, self._explore(excerpt, judge, rng))
            if not missed_something(excerpt, target, max(found, key=judge.merit)):
                break
        return sorted(found, key=judge.merit, reverse=True)

    def _explore(self, target: Target, judge: Judge, rng: np.random.Generator) -> list[Maximum]:
        """The leading starts, and then rearrangements of the best for as long as they gain."""
        starts = Starts(target, self.given)
        points = starts.fresh(self.n_init, rng) if self.path is None else [starts.along(self.path)]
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
