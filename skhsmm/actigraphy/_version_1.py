"""Decoding for models that were saved in format version 1, so that they find the same nights.

Those models have four states, with none for naps or non-wear. Fixed rules therefore remove non-wear
before the model is applied, and add naps afterwards.
"""

from functools import partial

import numpy as np
import pandas as pd

from .. import ApproxHSMM
from ._decoding import Decoded, waking_shares
from ._signals import CEILING, stuck
from ._steps import HOUR, Stepped, long_runs, nearly_unbroken, runs

_ROUNDING_ERROR = 1e-6
_FAINT = 0.003
_QUIET = 0.02
_LONGER_THAN_A_NIGHT = 16 * HOUR
_MOSTLY = 0.95
_LIKE_REST = 1.25  # If the quiet state's mean is under this multiple of rest's, it holds naps.
_SHORTEST_NAP = 1.5 * HOUR
_TAIL = 0.05


def worn(
    levels: pd.Series, step: pd.Timedelta, least: pd.Timedelta | None, still_nights: bool
) -> pd.Series:
    """Blank the steps of non-wear: long stretches that are motionless, stuck or very quiet."""
    if least is None:
        return levels
    quiet = (levels < _QUIET).to_numpy() | stuck(levels)
    off = nearly_unbroken(quiet, _LONGER_THAN_A_NIGHT // step, _MOSTLY)
    if not still_nights:
        off |= long_runs((levels <= _FAINT).to_numpy(), least / step)
        off |= long_runs(stuck(levels), least / step)
    return levels.mask(off)


def decode(hsmm: ApproxHSMM, levels: pd.Series, stepped: Stepped) -> Decoded:
    """Find the states of a recording, counting long quiet spells as naps if they look like rest."""
    step = stepped.step
    roots = np.sqrt(levels.mask(levels < _ROUNDING_ERROR, 0.0)).clip(upper=CEILING)
    elapsed = pd.timedelta_range(0, periods=len(levels), freq=step)
    proba = np.array(hsmm.predict_proba(roots.set_axis(elapsed).to_frame("root_activity")))
    if hsmm.means_[1, 0] < _LIKE_REST * hsmm.means_[0, 0]:
        for start, stop in runs(proba[:, 0] + proba[:, 1] > 0.5):
            if levels.iloc[start:stop].count() * step >= _SHORTEST_NAP:
                proba[start:stop, 0] += proba[start:stop, 1]
                proba[start:stop, 1] = 0.0
    rest = np.minimum(proba[:, 0], 1.0)
    coarse = stepped._replace(ticks=stepped.steps["activity"], row_ticks=stepped.places)
    return Decoded(coarse, levels, rest, waking_shares(proba), partial(_margins, rest))


def _margins(p: np.ndarray, spans: list[tuple[int, int]]) -> np.ndarray:
    """Find how far the intervals of each period reach, from the probability of rest `p`.

    An edge's interval spans the steps over which `p` rises from 0.05 to 0.95, and stops halfway to
    the next period.
    """
    starts, stops = np.array(spans, int).reshape(-1, 2).T
    fences = np.concatenate([[0], (stops[:-1] + starts[1:]) // 2, [len(p)]])
    margins = []
    for (start, stop), low, high in zip(spans, fences, fences[1:], strict=False):
        before, after_onset = _around(p[low:stop], start - low)
        beyond, before_end = _around(p[start:high][::-1], high - stop)
        shorter, longer = np.hypot(after_onset, before_end), np.hypot(before, beyond)
        margins.append([(before, after_onset), (before_end, beyond), (shorter, longer)])
    return np.reshape(margins, (-1, 3, 2))


def _around(p: np.ndarray, edge: int) -> tuple[float, float]:
    """Count the steps before and after an `edge` over which the probability `p` is still rising."""
    outward = np.append(p[:edge][::-1] <= _TAIL, True).argmax()
    inward = (p[edge:] >= min(1 - _TAIL, p[edge:].max())).argmax()
    return float(outward + 0.5), float(inward + 0.5)
