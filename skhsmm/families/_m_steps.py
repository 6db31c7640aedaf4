"""Weighted maximum likelihood for all states at once, as `Emission.maximise` takes and gives it.

Values are (columns, rows) with NaN where missing, weights are (states, rows), and parameters are
(states, columns). A step need not reach the maximum, but it must stay there.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import digamma, i0e, i1e, zeta

from ._base import Params, weighted_means

_NEWTON_STEPS = 3
_STEP = 1e-3  # of a finite difference
_LARGEST_SHAPE = 1e12  # of a gamma law, beyond which its equation is all rounding


def gamma(y: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The shape comes from a close approximation, and Newton's steps in its inverse."""
    mean = weighted_means(y, weights)
    gap = np.maximum(np.log(mean) - weighted_means(np.log(y), weights), 0.5 / _LARGEST_SHAPE)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(_NEWTON_STEPS):
        miss = np.log(shape) - digamma(shape) - gap
        better = 1 / (1 / shape + miss / (shape - shape**2 * zeta(2, shape)))
        shape = np.where(shape < 1e4, better, shape)  # a larger one is exact already
    return {"mean": mean, "sd": mean / np.sqrt(shape)}


def von_mises(y: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    cosine, sine = weighted_means(np.cos(y), weights), weighted_means(np.sin(y), weights)
    length = np.clip(np.hypot(cosine, sine), 1e-6, 1 - 1e-6)
    concentration = length * (2 - length**2) / (1 - length**2)
    for _ in range(_NEWTON_STEPS):
        reached = i1e(concentration) / i0e(concentration)
        slope = 1 - reached**2 - reached / concentration
        concentration = concentration + (length - reached) / slope
    return {"mean": np.arctan2(sine, cosine), "concentration": concentration}


def negative_binomial(
    y: np.ndarray, weights: np.ndarray, dispersion: np.ndarray
) -> dict[str, np.ndarray]:
    """Special functions are evaluated once for each distinct count."""
    mean = weighted_means(y, weights)
    columns = []
    for c, column in enumerate(y):
        seen = ~np.isnan(column)
        counts, places = np.unique(column[seen], return_inverse=True)
        shares = np.stack([np.bincount(places, state[seen], len(counts)) for state in weights])
        shares = shares / shares.sum(axis=1, keepdims=True)
        slope = partial(_by_dispersion, counts, shares, mean[:, c])
        columns.append(_uphill(slope, dispersion[:, c]))
    return {"mean": mean, "dispersion": np.column_stack(columns)}


def _by_dispersion(
    counts: np.ndarray, shares: np.ndarray, mean: np.ndarray, dispersion: np.ndarray
) -> np.ndarray:
    rising = (shares * digamma(dispersion[:, None] + counts)).sum(axis=1) - digamma(dispersion)
    return rising - np.log1p(mean / dispersion)


def student_t(y: np.ndarray, weights: np.ndarray, params: Params) -> dict[str, np.ndarray]:
    """Far values count for less in the mean and the scale. Then `df` takes a Newton step."""
    seen = ~np.isnan(y)
    values = np.where(seen, y, 0.0)
    shares = weights[:, None] * seen
    shares /= shares.sum(axis=-1, keepdims=True)
    mean, scale, df = (params[name][..., None] for name in ("mean", "scale", "df"))
    precisions = shares / (df + ((values - mean) / scale) ** 2)
    precisions /= precisions.sum(axis=-1, keepdims=True)
    mean = (precisions * values).sum(axis=-1)
    squares = (values - mean[..., None]) ** 2
    variance = (precisions * squares).sum(axis=-1)
    slope = partial(_by_df, squares / variance[..., None], shares)
    return {
        "mean": mean,
        "scale": np.sqrt(variance),
        "df": _uphill(slope, np.asarray(params["df"])),
    }


def _by_df(squares: np.ndarray, shares: np.ndarray, df: np.ndarray) -> np.ndarray:
    ratios = squares / df[..., None]
    by_row = (1 + 1 / df[..., None]) * ratios / (1 + ratios) - np.log1p(ratios)
    return (digamma((df + 1) / 2) - digamma(df / 2) - 1 / df + (shares * by_row).sum(axis=-1)) / 2


def _uphill(slope: Callable[[np.ndarray], np.ndarray], value: np.ndarray) -> np.ndarray:
    """Newton's step in the log of a positive value, of at most 1, given the slope by the value."""
    nearby = value * np.exp(_STEP)
    here, beyond = value * slope(value), nearby * slope(nearby)
    bend = np.maximum((here - beyond) / _STEP, np.abs(here) + 1e-300)
    return value * np.exp(here / bend)
