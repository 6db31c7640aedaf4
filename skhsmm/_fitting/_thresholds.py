"""The sizes that make the approximation good enough: thresholds, and the length of a lead-in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._hsmm import _dwell_laws as laws
from .._hsmm._dwells import LARGEST_STRETCH
from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._hsmm._specification import Specification
from .._limits import MAX_THRESHOLD
from ..inference._optimiser import Maximum
from ._search import Search
from ._target import Target

DISTORTED = 0.05
"""A dwell law is distorted if its error in total variation is above this."""

_MOST_ROUNDS = 8
_START_TOLERANCE = 1e-6  # the error allowed in any probability of a periodic start law
_LONGEST_LEAD_IN = 2**14
_NEAR_THE_LIMIT = 0.995 * LARGEST_STRETCH
_MANY_ENDS, _LARGE_SHARE = 10, 0.1  # Fewer visits can end at extreme rows without much harm.
_OLDEST = 20  # The ages of first visits are counted up to so many times the longest sequence.
_ODDS_RANGE = -20.0, 5.0  # Log odds are held this near their median, to keep running sums exact.


@dataclass(frozen=True)
class Rule:
    """The way in which thresholds are chosen: the name of a rule, or the user's own numbers."""

    wanted: str | np.ndarray

    @property
    def numbers(self) -> np.ndarray | None:
        """The thresholds that the user gave as numbers, or None under a named rule."""
        return None if isinstance(self.wanted, str) else self.wanted

    def first(self, spec: Specification, rows: Rows, given: Params) -> np.ndarray:
        """Choose thresholds for the search, which are equal in any states that it may swap."""
        dwells, longest = spec.hsmm.dwells, int(rows.lengths.max())
        if not isinstance(self.wanted, str):
            return self.wanted
        if self.wanted == "prior":
            return laws.prior_thresholds(dwells, spec.space)
        if self.wanted == "exact" and longest > MAX_THRESHOLD:
            raise ValueError(
                f"thresholds='exact' takes sequences up to the limit of {MAX_THRESHOLD:,} steps, "
                f"got {longest:,}. Use 'auto'."
            )
        means = spec.beliefs.prior.dwell_mean
        for stated in (given, spec.fixed):
            stated_means = dwells.means(stated)
            means = np.where(np.isfinite(stated_means), stated_means, means)
        means = (spec.symmetry.orbits * means).max(axis=1)
        first = np.minimum(2 * means + 10, min(longest + 4, MAX_THRESHOLD))
        return laws.capped(dwells, np.maximum(first.astype(int), dwells.shortest))

    def at(self, target: Target, params: Params) -> np.ndarray:
        """Return the thresholds that the rule calls for at these parameters."""
        dwells, longest = target.hsmm.dwells, int(target.rows.lengths.max())
        if self.numbers is not None or self.wanted == "prior":
            return target.thresholds
        if self.wanted == "auto":
            return automatic_thresholds(target, params)
        stretched = dwells.at_longest(params, target.rows.regressors)
        return laws.exact_thresholds(dwells, stretched, longest, _lowest_shift(target, params))

    def settle(
        self, target: Target, maxima: list[Maximum], search: Search
    ) -> tuple[Target, list[Maximum]]:
        """Adjust the thresholds and the lead-in to suit the maxima, and find those again.

        A low threshold biases the fit, so this may take several rounds. Only the first round may
        lower a threshold.
        """
        for round_ in range(_MOST_ROUNDS):
            points = [target.space.constrain(one.theta) for one in maxima]
            wanted = np.max([self.at(target, point) for point in points], axis=0)
            wanted = np.maximum(wanted, target.thresholds) if round_ else wanted
            suited = _with_lead_in(target.with_thresholds(wanted), points)
            if suited is target:
                break
            target = suited
            maxima = [search.ascend(target, one) for one in maxima]
        return target, maxima

    def widened(self, target: Target, points: Sequence[Params]) -> Target:
        """Raise any thresholds that distort a dwell law at one of these points."""
        thresholds = target.thresholds
        for point in points:
            if approximation_errors(target, point).max() >= laws.TOLERANCE:
                thresholds = np.maximum(thresholds, self.at(target, point))
        return target.with_thresholds(thresholds)


def automatic_thresholds(target: Target, params: Params) -> np.ndarray:
    """Give thresholds that approximate each dwell law well, even where terms stretch it most."""
    hsmm, rows = target.hsmm, target.rows
    # A state that never ends in the data can ask for any threshold, to no purpose. Visits that
    # began before their sequences can be older than any sequence is long.
    longest = int(rows.lengths.max())
    begun_before = min(_OLDEST * longest, len(rows)) if hsmm.start.has_long_run_ages else 0
    most = min(max(256, 2 * longest, begun_before, *hsmm.dwells.shortest), MAX_THRESHOLD)
    stretched = hsmm.dwells.at_longest(params, rows.regressors)
    return laws.sufficient_thresholds(hsmm.dwells, stretched, _lowest_shift(target, params), most)


def approximation_errors(target: Target, params: Params) -> np.ndarray:
    """Return the error of each state's dwell law, where the terms make its visits longest."""
    dwells, lowest = target.hsmm.dwells, _lowest_shift(target, params)
    stretched = dwells.at_longest(params, target.rows.regressors)
    return laws.approximation_errors(dwells, stretched, target.thresholds, lowest)


def check_stretches(target: Target, params: Params, states: np.ndarray) -> None:
    """Refuse a fit in which many visits end where terms on the mean dwell are at their limit.

    The effect of those terms would be cut off there. `states` holds the (K, T) probabilities.
    """
    dwells, rows = target.hsmm.dwells, target.rows
    if dwells.stretch is None:
        return
    at_limit = np.abs(dwells.stretches(params, rows.regressors))[:, :-1] > _NEAR_THE_LIMIT
    ends = np.maximum(-np.diff(states), 0) * ~rows.starts[1:]
    many = np.maximum(_MANY_ENDS, _LARGE_SHARE * ends.sum(axis=1))
    if (cut_off := np.flatnonzero((ends * at_limit).sum(axis=1) > many)).size:
        raise ValueError(
            f"The terms on 'dwell_mean' reach their limit in state {cut_off[0]}: they can change a "
            f"mean dwell by a factor of {np.exp(LARGEST_STRETCH):.0f} either way from its value "
            "where they are 0. Put them on 'hazard', which has no limit. Or centre the covariates, "
            "and make a middling level of each factor the first of its categories."
        )


def _lowest_shift(target: Target, params: Params) -> laws.LowestShift | None:
    """Return how low the terms on the hazard keep it, or None if there are no such terms.

    A single row with a low hazard hardly lengthens a visit. What counts is the mean odds of ending
    over a run of rows within one sequence, or over the whole of a shorter sequence.
    """
    dwells, rows = target.hsmm.dwells, target.rows
    if dwells.hazard is None or all(family.exact_threshold for family in dwells.families):
        return None
    shifts = np.asarray(dwells.shifts(params, rows.regressors))
    typical = np.median(shifts, axis=1)
    odds = np.exp(np.clip(shifts - typical[:, None], *_ODDS_RANGE))
    sums = np.pad(np.cumsum(odds, axis=1), ((0, 0), (1, 0)))
    firsts = np.union1d(0, np.flatnonzero(rows.ages == 0))
    lengths = np.diff(firsts, append=len(rows))
    begins, ends = firsts.repeat(lengths), (firsts + lengths).repeat(lengths)

    def lowest(state: int, n_steps: int | None) -> float:
        if n_steps is None:
            return typical[state] + np.log(odds[state].mean())
        last = np.minimum(np.arange(len(rows)) + n_steps, ends)
        first = np.maximum(last - n_steps, begins)
        means = (sums[state, last] - sums[state, first]) / (last - first)
        return typical[state] + np.log(max(means.min(), odds[state].min()))

    return lowest


def _with_lead_in(target: Target, points: Sequence[Params]) -> Target:
    """Lengthen any lead-in until a far longer one would give the same start law."""
    lead_in = target.rows.lead_in
    if lead_in is None:
        return target
    first_rows = target.rows[np.flatnonzero(target.rows.starts)[:8]].unseen()

    def start_laws(length: int) -> np.ndarray:
        rows = replace(first_rows, lead_in=replace(lead_in, length=length))
        return np.exp([target.at(point).first_pass(rows).log_predicted for point in points])

    length = lead_in.length
    while length < _LONGEST_LEAD_IN:
        if np.abs(start_laws(length) - start_laws(2 * length + 1)).max() < _START_TOLERANCE:
            break
        length += length // 2
    if length == lead_in.length:
        return target
    return replace(target, rows=replace(target.rows, lead_in=replace(lead_in, length=length)))
