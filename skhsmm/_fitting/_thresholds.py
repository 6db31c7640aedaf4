"""The sizes that make the approximation good enough: thresholds, and the length of a lead-in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._hsmm import _dwell_laws as laws
from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._hsmm._specification import Specification
from .._limits import MAX_THRESHOLD
from ..inference._optimiser import Maximum
from ._search import Search
from ._target import Target

_MOST_ROUNDS = 8
_START_TOLERANCE = 1e-6  # in any probability of the periodic start law
_LONGEST_LEAD_IN = 2**14


@dataclass(frozen=True)
class Rule:
    """The ``thresholds`` argument: its name, or else the numbers."""

    wanted: str | np.ndarray

    @property
    def numbers(self) -> np.ndarray | None:
        return None if isinstance(self.wanted, str) else self.wanted

    def first(self, spec: Specification, rows: Rows, given: Params) -> np.ndarray:
        """Thresholds for the search, which are the same in states that it may swap."""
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
        """The thresholds that these parameters call for."""
        dwells, longest = target.hsmm.dwells, int(target.rows.lengths.max())
        if self.numbers is not None or self.wanted == "prior":
            return target.thresholds
        params = dwells.at_longest(params, target.rows.regressors)
        if self.wanted == "exact":
            return laws.exact_thresholds(dwells, params, longest)
        # A state that never ends in the data can ask for any threshold, to no purpose.
        return np.minimum(
            laws.sufficient_thresholds(dwells, params), max(256, 2 * longest, *dwells.shortest)
        )

    def settle(
        self, target: Target, maxima: list[Maximum], search: Search
    ) -> tuple[Target, list[Maximum]]:
        """The target whose sizes suit all these maxima, and the maxima again under those sizes.

        A low threshold biases the fit, so growth may take rounds. Only the first may shrink.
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
        """The target itself, unless its thresholds distort a law at one of these points."""
        thresholds = target.thresholds
        for point in points:
            if approximation_errors(target, point).max() >= laws.TOLERANCE:
                thresholds = np.maximum(thresholds, self.at(target, point))
        return target.with_thresholds(thresholds)


def approximation_errors(target: Target, params: Params) -> np.ndarray:
    """Of each state's dwell law, at the row where its mean is longest."""
    dwells = target.hsmm.dwells
    longest = dwells.at_longest(params, target.rows.regressors)
    return laws.approximation_errors(dwells, longest, target.thresholds)


def _with_lead_in(target: Target, points: Sequence[Params]) -> Target:
    """With a lead-in so long that a far longer one gives the same start law."""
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
