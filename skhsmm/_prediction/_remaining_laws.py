"""Laws of the steps that are left in a visit, for many rows at once."""

from typing import NamedTuple

import numpy as np

_NEVER = 1e-6  # the chance of an endless visit from which a mean is infinite


def _grid(n_exact: int = 512, growth: float = 1 + 1 / 128, last: float = 1e8) -> np.ndarray:
    n_spaced = int(np.log(last / n_exact) / np.log(growth))
    return np.append(np.arange(n_exact), np.rint(n_exact * growth ** np.arange(n_spaced)))


STEPS = _grid().astype(np.int64)
"""Where survival is worked out: at every step at first, and then under 1% apart."""


class RemainingLaws(NamedTuple):
    """One law for each row."""

    survival: np.ndarray  # (rows, n) P(more than STEPS[i] steps are left), and then next to none
    ages: np.ndarray  # (rows,)

    def mean(self) -> np.ndarray:
        never = self.survival[:, -1:]
        total = _sums_below(self.survival - never)[:, -1]
        return np.where(never[:, 0] > _NEVER, np.inf, total)

    def quantile(self, level: float) -> np.ndarray:
        """The fewest steps within which the visit ends with this probability."""
        after = np.count_nonzero(self.survival > 1 - level, axis=1)
        is_reached = after < self.survival.shape[1]
        after = np.where(is_reached, after, 0)
        before, rows = np.maximum(after - 1, 0), np.arange(len(after))
        high, low = np.log(np.maximum(self.survival[rows, [before, after]], 1e-300))
        share = (high - np.log1p(-level)) / np.maximum(high - low, 1e-300) * (after > 0)
        steps = STEPS[before] + np.ceil(np.minimum(share, 1) * (STEPS[after] - STEPS[before]))
        return np.where(is_reached, steps, np.inf)

    def crps(self, left: np.ndarray, in_view: np.ndarray) -> np.ndarray:
        """The sum of (survival - truth)² over the steps `in_view`, which include those `left`."""
        squares = _at(_sums_below(self.survival**2), in_view)
        return squares - 2 * _at(_sums_below(self.survival), left) + left


def _sums_below(values: np.ndarray) -> np.ndarray:
    """For each of the `STEPS`, the sum over all earlier steps of a curve through the values."""
    gaps = np.diff(STEPS[: values.shape[1]])
    cells = (values[:, :-1] * (gaps + 1) + values[:, 1:] * (gaps - 1)) / 2
    return np.pad(cells.cumsum(axis=1), ((0, 0), (1, 0)))


def _at(sums: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each row's sum at its own number of steps."""
    rows, n = np.arange(len(sums)), sums.shape[1]
    place = np.interp(steps, STEPS[:n], np.arange(n))
    before = np.minimum(place.astype(int), n - 2)
    return sums[rows, before] + (place - before) * (sums[rows, before + 1] - sums[rows, before])
