"""Which ascents are worth following further, and which of them is best."""

import math
from collections.abc import Sequence

import numpy as np

from .._hsmm._symmetry import Symmetry
from ..inference._optimiser import Maximum
from ._degenerate import Ties
from ._em import Ascent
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
