"""Fitted dwell laws as NumPy tables, and the thresholds that they call for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._limits import MAX_THRESHOLD
from .._runtime._compile import run
from ._dwells import Dwells, hazard_logits
from ._parameter import Params
from ._space import Space

TOLERANCE = 0.005
"""The total variation that ``thresholds="auto"`` stays under."""

LowestShift = Callable[[int, int | None], float]
"""Given a state and a number of steps, the least that terms add to its hazard's logit for so long.

For None in place of the steps, it gives what they add on average.
"""


class DwellLaw(NamedTuple):
    """One state's dwell law, as the logs of P(dwell = d) from d = 1 and P(dwell > d) from 0."""

    log_pmf: np.ndarray
    log_survival: np.ndarray

    @classmethod
    def of_logits(cls, logits: np.ndarray) -> "DwellLaw":
        """Build the law whose hazard at each age has these logits."""
        log_survival = np.append(0.0, -np.cumsum(np.logaddexp(0, logits)))
        return cls(log_survival[:-1] - np.logaddexp(0, -logits), log_survival)

    def logits(self) -> np.ndarray:
        """Return the logit of the hazard at each age."""
        return np.asarray(hazard_logits(*self))

    def quantile(self, level: float) -> int:
        """Return the least dwell whose cdf reaches `level`, or else the end of the table."""
        return int(np.clip(np.sum(self.log_survival > np.log1p(-level)), 1, len(self.log_pmf)))

    def approximated(self, threshold: int) -> "DwellLaw":
        """Return the law that the model really uses, which is geometric from the threshold on."""
        ages = np.minimum(np.arange(len(self.log_pmf)), threshold - 1)
        return DwellLaw.of_logits(self.logits()[ages])

    def shifted(self, by: float) -> "DwellLaw":
        """Return the law that results from adding `by` to the logit of every hazard."""
        return DwellLaw.of_logits(self.logits() + by)

    def error(self, threshold: int) -> float:
        """Return the total variation between the law and its approximation at this threshold."""
        if threshold >= len(self.log_pmf):
            return 0.0
        other = self.approximated(threshold)
        inside = np.abs(np.exp(self.log_pmf) - np.exp(other.log_pmf)).sum()
        beyond = abs(np.exp(self.log_survival[-1]) - np.exp(other.log_survival[-1]))
        return float(inside + beyond) / 2

    def sufficient_threshold(self) -> int:
        """Find a threshold with half the tolerated error, that nine visits in ten stay within.

        The second condition keeps nearby laws accurate too: without it, a negative binomial that
        happens to be geometric would get threshold 1, and its dispersion could not be learnt.
        Fewer than 16 sub-states would save no time.
        """
        threshold = self.quantile(0.9)
        while self.error(threshold) > TOLERANCE / 2:
            threshold += 1 + threshold // 10
        return min(max(threshold + 1, 16), MAX_THRESHOLD)


def dwell_laws(
    dwells: Dwells, params: Params, at_least: int = 1, left_out: float = 1e-4
) -> list[DwellLaw]:
    """Tabulate each state's law, for at least so many steps and all but `left_out` of its mass.

    The tables stop at twice the largest threshold that is allowed, whatever mass is left.
    """
    plain, of_families = Dwells(dwells.families), dwells.family_params(params)
    for length in (2048, 16_384, 2 * MAX_THRESHOLD):
        if length >= at_least or length > MAX_THRESHOLD:
            log_pmf, log_survival = run(Dwells.tables, (plain, length), of_families)
            if (dwells.absorbing | (log_survival[:, -1] < np.log(left_out))).all():
                break
    return [DwellLaw(*state) for state in zip(log_pmf, log_survival, strict=True)]


def capped(dwells: Dwells, thresholds: np.ndarray | list[int]) -> np.ndarray:
    """Where a family's hazard becomes constant at some age, make that age its threshold."""
    pairs = zip(dwells.families, thresholds, strict=True)
    return np.array([family.exact_threshold or threshold for family, threshold in pairs])


def sufficient_thresholds(
    dwells: Dwells, params: Params, lowest: LowestShift | None = None, most: int = MAX_THRESHOLD
) -> np.ndarray:
    """Return the thresholds that ``"auto"`` asks for at these parameters, up to `most`."""
    thresholds = capped(dwells, [0] * len(dwells.families))
    if thresholds.all():
        return thresholds
    laws = dwell_laws(dwells, params)
    for state in np.flatnonzero(thresholds == 0).tolist():
        law = laws[state]
        threshold = (law.shifted(lowest(state, None)) if lowest else law).sufficient_threshold()
        while lowest and threshold < most:
            if law.shifted(lowest(state, threshold)).error(threshold) <= TOLERANCE / 2:
                break
            threshold += 1 + threshold // 10
        thresholds[state] = min(threshold, most)
    return thresholds


def exact_thresholds(
    dwells: Dwells, params: Params, longest: int, lowest: LowestShift | None = None
) -> np.ndarray:
    """Return thresholds that no visit begun in the data reaches, and next to none begun before."""
    laws = dwell_laws(dwells, params, left_out=1e-12)
    if lowest:
        laws = [law.shifted(lowest(state, longest)) for state, law in enumerate(laws)]
    ends = [min(law.quantile(1 - 1e-12), MAX_THRESHOLD) for law in laws]
    return capped(dwells, np.maximum(ends, longest))


def approximation_errors(
    dwells: Dwells, params: Params, thresholds: np.ndarray, lowest: LowestShift | None = None
) -> np.ndarray:
    """Return the total variation between each state's dwell law and its approximation."""
    pairs = list(zip(dwells.families, thresholds, strict=True))
    if all(threshold >= (family.exact_threshold or np.inf) for family, threshold in pairs):
        return np.zeros(len(dwells.families))
    laws = dwell_laws(dwells, params)
    if lowest:
        laws = [law.shifted(lowest(state, thresholds[state])) for state, law in enumerate(laws)]
    return np.array([law.error(a) for law, a in zip(laws, thresholds, strict=True)])


def prior_thresholds(dwells: Dwells, space: Space) -> np.ndarray:
    """Give thresholds that cover 90% of each state's dwells a priori, as Hadj-Amar et al. do."""
    rng = np.random.default_rng(0)  # These draws only do an integral, so every fit uses the same.
    draws = [space.constrain(space.sample(rng)) for _ in range(1000)]
    for length in (2048, 16_384, MAX_THRESHOLD):
        tables = (dwell_laws(dwells, params, length, left_out=2.0) for params in draws)
        survival = sum(np.exp([law.log_survival for law in laws]) for laws in tables) / len(draws)
        thresholds = capped(dwells, np.sum(np.asarray(survival) > 0.1, axis=1))
        if thresholds.max() < length:
            break
    return np.minimum(thresholds, MAX_THRESHOLD)
