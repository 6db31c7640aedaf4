"""The automatic ``emission_weight``: how much one row of a smooth series counts as evidence."""

import numpy as np

from .._hsmm._beliefs import clip_outliers

_LEVELLED = 1.5  # the variogram's growth as the lag doubles, once it has mostly levelled off
_BY_JUMPS = 0.1  # A column moves by jumps if a typical step is under this share of their rms.
_KEPT = 0.8  # the share of changes that are taken to lie within a visit, from the smallest up


def automatic_weight(y: np.ndarray) -> float:
    """Estimate the weight as one over the correlation time within a visit, in the median column.

    A plain autocorrelation would count the visits themselves. This follows the variogram of the
    smaller changes instead, as far as the lag where it levels off.
    """
    return float(1 / np.median([_correlation_time(column) for column in y.T]))


def _correlation_time(column: np.ndarray) -> float:
    """Estimate how many rows of one column count as a single independent row."""
    steps = np.nan_to_num(np.diff(clip_outliers(column)))
    if _typical_change(column, 1) < _BY_JUMPS * np.sqrt(np.mean(steps**2)):
        # Its swings are too small to be taken for a switch, and its variogram is that of the jumps.
        return 1.0
    lag, growth = 1, _growth(column, 1)
    if growth <= _LEVELLED:  # In a first-order autoregression it is 1 plus the coefficient.
        return max(growth / (2 - growth), 1.0)
    while lag < len(column) / 20:
        later = lag + 1 + lag // 4
        next_growth = _growth(column, later)
        if next_growth <= _LEVELLED:
            return 1 + 2 * float(np.interp(_LEVELLED, [next_growth, growth], [later, lag]))
        lag, growth = later, next_growth
    return 1 + 2.0 * lag


def _growth(column: np.ndarray, lag: int) -> float:
    """Measure the factor by which the variogram grows when this lag is doubled."""
    near, far = _typical_change(column, lag), _typical_change(column, 2 * lag)
    return (far / near) ** 2 if near > 0 else 1.0


def _typical_change(column: np.ndarray, lag: int) -> float:
    """Average the absolute changes over `lag` rows, without the largest, which are switches."""
    changes = np.abs(column[lag:] - column[:-lag])
    changes = np.sort(changes[~np.isnan(changes)])
    return float(changes[: int(np.ceil(_KEPT * len(changes)))].mean()) if len(changes) else 0.0
