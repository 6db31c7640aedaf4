"""The choice that ``emission="auto"`` makes for a column.

It goes by the support and by how the values move from row to row. It does not compare likelihoods,
since those of probabilities, densities and atoms are in different units.
"""

import numpy as np

from .._limits import MAX_CATEGORIES
from ._angles import VonMisesEmission
from ._base import Emission
from ._continuous import GammaEmission, LogNormalEmission, StudentTEmission
from ._counts import BernoulliEmission, CategoricalEmission, NegativeBinomialEmission
from ._histogram import HistogramEmission, find_edges, heaps, usual
from ._zero_inflated import (
    ZeroInflated,
    ZeroInflatedGammaEmission,
    ZeroInflatedNegativeBinomialEmission,
)

_LARGEST_CODE = 20
_FEWEST_ROWS = 200  # for a histogram that no heap calls for
_BINS_PER_STATE = 6
_FEWEST_SPIKES = 5


def choose_emission(y: np.ndarray, n_states: int) -> Emission:
    """A family for the values `y`, which are in the order of time and not missing."""
    whole = y.min() >= 0 and (y == np.round(y)).all()
    # Two states are an appliance's on and off, for which fewer bins are safer. More need detail.
    bins = None if n_states <= 2 else min(_BINS_PER_STATE * n_states, MAX_CATEGORIES)
    if whole and y.max() <= 1:
        return BernoulliEmission()
    if y.min() == y.max():
        return HistogramEmission()
    if whole and _are_codes(y):
        return CategoricalEmission()
    if (whole or _are_amounts(y)) and _has_spikes(y):
        return HistogramEmission(bins)
    if whole and _are_counts(y) and not _has_far_strays(y) and not _is_switched(y):
        return (
            ZeroInflatedNegativeBinomialEmission() if 0 in heaps(y) else NegativeBinomialEmission()
        )
    if not whole and not heaps(y).any() and _are_amounts(y):
        if _has_far_strays(y):
            return LogNormalEmission() if y.all() else ZeroInflated(LogNormalEmission())
        return GammaEmission() if y.all() else ZeroInflatedGammaEmission()
    if _are_angles(y):
        return VonMisesEmission()
    if heaps(y).size or _has_plateaus(y):
        return HistogramEmission(bins)
    return StudentTEmission()


def _are_codes(y: np.ndarray) -> bool:
    """Counts thin out towards the largest. The last of a few codes is as common as any other."""
    if y.max() > _LARGEST_CODE:
        return False
    counts = np.bincount(y.astype(int))
    return bool(counts[1:].all() and counts[-1] >= max(10, 0.02 * len(y)))


def _are_counts(y: np.ndarray) -> bool:
    """Counts change from row to row at least as Poisson counts do. Rounded readings change less."""
    for value in heaps(y):
        if value and np.sum(y == value) > 2 * np.sum(np.abs(y - value) == 1):
            return False
    totals = y[1:] + y[:-1]
    telling = totals >= 4
    scores = np.abs(np.diff(y))[telling] / np.sqrt(totals[telling])
    # For Poisson counts of any one rate the scores are about half-normal, and this mean is 0.78.
    return bool(len(scores) < 10 or np.minimum(scores, 2).mean() > 0.55)


def _are_amounts(y: np.ndarray) -> bool:
    """Rainfall or step lengths come near zero, and vary in proportion to their size."""
    low, high = np.quantile(y, [0.05, 0.95])
    if y.min() < 0 or low > high / 5:
        return False
    capped = np.minimum(y, np.quantile(y[y > 0], 0.98))
    totals = capped[1:] + capped[:-1]
    changes = np.abs(np.diff(y)) / np.maximum(y[1:] + y[:-1], np.finfo(float).tiny)
    # Within 4% of their sum lie a twenty-fifth of exponential pairs, and most pairs on a plateau.
    return bool(totals[changes < 0.04].sum() < totals.sum() / 4)


def _is_switched(y: np.ndarray) -> bool:
    """Whether the column rests at zero between plateaus far above it, as noisy whole watts do."""
    return (
        0 in heaps(y)
        and _has_plateaus(y)
        and not _are_amounts(y)
        and np.median(y[y > 0]) > _LARGEST_CODE
    )


def _has_spikes(y: np.ndarray) -> bool:
    """Whether single rows jump to the higher of two clear levels, where visits are otherwise long.

    Under a law with light tails, each of those would end a visit.
    """
    is_high = y > find_edges(y, 2)[0]
    bounds = np.flatnonzero(np.diff(is_high, prepend=False, append=False))
    runs = bounds[1::2] - bounds[::2]
    n_spikes, n_short = np.sum(runs == 1), np.sum((runs == 2) | (runs == 3))
    if not max(_FEWEST_SPIKES, 2 * n_short) <= n_spikes < 0.1 * is_high.sum():
        return False
    low, high = np.median(y[~is_high]), np.median(y[is_high])
    is_between = np.abs(y - (low + high) / 2) < (high - low) / 6
    return bool(is_between.sum() < 0.2 * min(is_high.sum(), (~is_high).sum()))


def _are_angles(y: np.ndarray) -> bool:
    """Radians reach -pi and pi with several values each, and go no further."""
    near_the_ends = min(np.sum(y < 0.2 - np.pi), np.sum(y > np.pi - 0.2))
    return bool(near_the_ends >= 3 and np.abs(y).max() < np.pi + 1e-3)


def _has_far_strays(y: np.ndarray) -> bool:
    """Whether a law with an exponential tail would have to spend a state on the largest values."""
    return bool(y.max() > 10 * np.quantile(y[y > 0], 0.98, method="lower"))


def _has_plateaus(y: np.ndarray) -> bool:
    """Whether 80% of the values lie in a third of the range, and change little from row to row."""
    steady = usual(y)
    low, high = np.quantile(steady, [0.005, 0.995])
    if len(y) < _FEWEST_ROWS or np.median(np.abs(np.diff(y))) > 0.03 * (high - low):
        return False
    counts = np.sort(np.histogram(steady, 48, (low, high))[0])
    return bool(counts[-16:].sum() > 0.8 * counts.sum())
