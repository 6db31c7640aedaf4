"""The thresholds that new rows need when their visits are longer than the fit allowed for.

A fit chooses thresholds that suit its training rows. New rows can stretch a mean dwell further, or
keep a hazard lower, and a new subject can have longer visits. The geometric tail would then distort
the dwell law. So we measure that distortion, and double a threshold until it is gone.

Results have a row of thresholds for each row of data, or a single row if that suits them all.
"""

import numpy as np

from .._fitting._thresholds import DISTORTED
from .._hsmm._draws import Draws
from .._hsmm._dwell_laws import TOLERANCE, dwell_laws
from .._hsmm._dwells import LARGEST_STRETCH, bounded
from .._hsmm._predictor import Regressors
from .._hsmm._rows import Rows
from .._limits import MAX_THRESHOLD
from .._warn import warn
from ..exceptions import ThresholdWarning

# Stretches and shifts are rounded to these steps, so that few dwell laws have to be tabulated.
_STRETCH_STEP, _SHIFT_STEP = 0.05, 0.25
_WORTH_GROWING = 4 * TOLERANCE
_SHIFT_RANGE = -12.0, 6.0  # Outside it a visit is endless or single, and sums of odds lose digits.


class Widening:
    """Works out the thresholds that one set of parameters needs under given values of the terms.

    Thresholds that the user named are part of the model, so those cannot grow.
    """

    def __init__(self, point: Draws, training_errors: np.ndarray, can_grow: bool) -> None:
        self._dwells, self._params, self._fitted = point.hsmm.dwells, point[0], point.thresholds
        # A threshold grows sooner than one would warn of it, but not at rows like the fitted ones.
        least = _WORTH_GROWING if can_grow else DISTORTED
        self._allowed, self._can_grow = np.maximum(least, 2 * training_errors), can_grow
        self._known: dict[tuple[int, int, int], int] = {}

    def along(self, rows: Rows, earlier_shifts: np.ndarray | None = None) -> np.ndarray:
        """Return the thresholds to use at some consecutive rows, and warn if they cannot suit."""
        if not self._dwells.predictors:
            return self._fitted[None]
        # The words are the same for every block of rows, so that Python shows them once.
        x = rows.regressors
        if np.abs(self._dwells.stretches(self._params, x)).max(initial=0) > LARGEST_STRETCH:
            warn(
                "At some of these rows, terms would change a mean dwell by more than the limit, a "
                f"factor of {np.exp(LARGEST_STRETCH):.0f}. It is held there.",
                ThresholdWarning,
            )
        needed = self.needed(x, earlier_shifts)
        if self._can_grow:
            return needed
        if states := np.flatnonzero(needed[-1] > self._fitted).tolist():
            warn(
                f"At some of these rows, terms take the visits of the states {states} beyond the "
                f"thresholds that you gave, {self._fitted.tolist()}, which distorts their laws. "
                "Fit with larger ones, or with 'auto'.",
                ThresholdWarning,
            )
        return self._fitted[None]

    def holding(self, x: Regressors) -> np.ndarray:
        """Return the thresholds to use if each row's terms keep their values for a whole visit."""
        if self._can_grow and self._dwells.predictors:
            return self._by_row(x, self.shifts(x))
        return self._fitted[None]

    def without_terms(self) -> np.ndarray:
        """Return the thresholds to use if no terms act on the dwells."""
        return self.needed({})[0] if self._can_grow else self._fitted

    def needed(self, x: Regressors, earlier_shifts: np.ndarray | None = None) -> np.ndarray:
        """Return the thresholds that suit each of some consecutive rows, and all before it.

        A single row with a low hazard hardly lengthens a visit, so what counts is the mean odds of
        ending over as many rows as the threshold. Those may go back into the `earlier_shifts`.
        """
        shifts = self.shifts(x)
        if n_rows := shifts.shape[1]:
            shifts = shifts if earlier_shifts is None else np.hstack([earlier_shifts, shifts])
            shifts = np.array(list(map(_lasting, shifts, self._fitted)))[:, -n_rows:]
        return np.maximum.accumulate(self._by_row(x, shifts))

    def shifts(self, x: Regressors) -> np.ndarray:
        """Return what terms add to the hazards' logits, as (K, rows), or (K, 0) without any."""
        return np.clip(self._dwells.shifts(self._params, x), *_SHIFT_RANGE)

    def _by_row(self, x: Regressors, shifts: np.ndarray) -> np.ndarray:
        """Return the thresholds that each row needs, given its regressors and these shifts."""
        stretches = bounded(self._dwells.stretches(self._params, x))
        none = np.zeros((len(self._fitted), 1))
        stretches = np.rint(stretches / _STRETCH_STEP) if stretches.size else none
        shifts = np.rint(shifts / _SHIFT_STEP) if shifts.size else none
        extremes = zip(stretches.max(axis=1), shifts.min(axis=1), strict=True)
        at_extremes = [self._threshold(state, *pair) for state, pair in enumerate(extremes)]
        distorted = np.flatnonzero(at_extremes > self._fitted).tolist()
        if not distorted:
            return self._fitted[None]
        terms = np.stack(np.broadcast_arrays(stretches, shifts), axis=-1)
        thresholds = np.tile(self._fitted, (terms.shape[1], 1))
        for state in distorted:
            pairs, which = np.unique(terms[state], axis=0, return_inverse=True)
            thresholds[:, state] = np.take([self._threshold(state, *pair) for pair in pairs], which)
        return thresholds

    def _threshold(self, state: int, stretch: float, shift: float) -> int:
        """Return one state's threshold at a stretch and a shift, which are counted in steps."""
        key, threshold = (state, int(stretch), int(shift)), int(self._fitted[state])
        if threshold >= (self._dwells.families[state].exact_threshold or MAX_THRESHOLD):
            return threshold
        if key not in self._known:
            by = _STRETCH_STEP * stretch * (np.arange(len(self._fitted)) == state)
            law = dwell_laws(self._dwells, self._dwells.stretched(self._params, by))[state]
            law = law.shifted(_SHIFT_STEP * shift)
            if law.error(threshold) > self._allowed[state]:
                while law.error(threshold) > TOLERANCE:
                    threshold *= 2
            self._known[key] = min(threshold, MAX_THRESHOLD)
        return self._known[key]


def _lasting(shifts: np.ndarray, n_rows: int) -> np.ndarray:
    """Return the log of the mean odds over each row and those before it, `n_rows` in all.

    The first rows are too few to keep a visit going for that long, so they count as at least 0.
    """
    sums = np.append(0, np.cumsum(np.exp(shifts)))
    ends = np.arange(1, len(sums))
    counts = np.minimum(ends, n_rows)
    floors = np.where(ends < n_rows, 1.0, np.exp(_SHIFT_RANGE[0]))
    return np.log(np.maximum((sums[ends] - sums[ends - counts]) / counts, floors))


def each_width(thresholds: np.ndarray) -> list[tuple[np.ndarray, np.ndarray | slice]]:
    """List the distinct rows of some (rows, K) thresholds, each with the rows that have it."""
    if len(thresholds) == 1:
        return [(thresholds[0], slice(None))]
    distinct, which = np.unique(thresholds, axis=0, return_inverse=True)
    return [(one, which == i) for i, one in enumerate(distinct)]
