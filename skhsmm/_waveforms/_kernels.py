"""Describe how a signal moves by how often it matches each of many random patterns.

A kernel is a weighted sum of a few evenly spaced rows, and its flag says whether that sum exceeds a
cut. A pattern is one of the 16 ways in which a group of four flags can be set. Random kernels, cut
at random quantiles, are those of MiniRocket (Dempster, Schmidt and Webb, 2021).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ._blocks import Blocks

_N_TAPS = 9  # A kernel combines so many rows.
_N_DILATIONS = 8  # The spacing of those rows, which is called the dilation, takes so many values.
_N_KERNELS = 24  # There are so many kernels at each dilation.
_N_LEVELS = 2  # So many of them read a single row, and see the signal's level. The rest ignore it.
_N_FLAGS = 4  # A pattern is made of so many kernels' flags.
_REACH = 0.8  # The widest kernel covers this share of the window.
_COLUMN_SHARE = 0.1  # A kernel reads one column, and each other one with this probability.
_N_CUT_ROWS = 1000  # The cuts are quantiles of the kernels' sums at so many rows.
_MAX_BLOCK_ROWS = 128  # Only so many rows of a longer block are tried.
_BATCH = 2**19  # So many numbers are gathered at a time, which is few enough for a CPU's cache.


@dataclass(frozen=True)
class Kernels:
    """Random kernels, with the cut above which each one's flag is set."""

    dilations: np.ndarray  # (dilations,)
    weights: np.ndarray  # (dilations, kernels, columns * taps)
    cuts: np.ndarray  # (dilations, kernels)

    @classmethod
    def draw(cls, signal: Blocks, rng: np.random.Generator) -> Self:
        """Draw kernels that fit in the signal's window, and cut each at a random quantile."""
        widest = max(_REACH * signal.window.n_rows / (_N_TAPS - 1), 1)
        dilations = np.geomspace(1, widest, _N_DILATIONS).round().astype(int)
        shape, n_columns = (_N_DILATIONS, _N_KERNELS), signal.values.shape[1]

        weights = rng.normal(size=(*shape, n_columns, _N_TAPS))
        weights[:, :_N_LEVELS] *= np.arange(_N_TAPS) == _N_TAPS // 2
        weights[:, _N_LEVELS:] -= weights[:, _N_LEVELS:].mean(axis=-1, keepdims=True)
        is_own = rng.integers(n_columns, size=(*shape, 1)) == np.arange(n_columns)
        weights *= (is_own | (rng.random(is_own.shape) < _COLUMN_SHARE))[..., None]

        uncut = cls(dilations, weights.reshape(*shape, -1).astype(np.float32), np.zeros(0))

        blocks = rng.choice(
            len(signal.weights), _N_CUT_ROWS, p=signal.weights / signal.weights.sum()
        )
        rows = blocks * signal.window.block + rng.integers(signal.window.block, size=len(blocks))
        sums = np.sort([uncut._sums(signal, rows, level) for level in range(_N_DILATIONS)])
        ranks = (rng.uniform(0.05, 0.95, (*shape, 1)) * _N_CUT_ROWS).astype(int)
        # A cut is put a little above its quantile, so that rounding cannot decide the ties there.
        return replace(uncut, cuts=np.take_along_axis(sums, ranks, -1)[..., 0] + 1e-4)

    def rates(self, signal: Blocks, blocks: np.ndarray) -> np.ndarray:
        """Compute the share of rows that match each pattern, in each of these blocks."""
        size = signal.window.block
        offsets = np.random.default_rng(0).permutation(size)[:_MAX_BLOCK_ROWS]
        n_levels, n_kernels = self.cuts.shape
        counts = np.empty((n_levels, 2**_N_FLAGS, n_kernels // _N_FLAGS, len(blocks)), np.uint8)
        count = max(_BATCH // (len(offsets) * max(self.weights.shape[1:])), 1)
        for first in range(0, len(blocks), count):
            batch = slice(first, first + count)
            rows = np.sort(offsets)[:, None] + size * blocks[batch]
            for level in range(n_levels):
                flags = self._sums(signal, rows.ravel(), level) > self.cuts[level, :, None]
                bits = flags.view(np.uint8).reshape(_N_FLAGS, -1, *rows.shape)
                codes = sum(bit * np.uint8(2**place) for place, bit in enumerate(bits))
                for code in range(2**_N_FLAGS):
                    matches = np.equal(codes, code).view(np.uint8)
                    counts[level, code, :, batch] = matches.sum(axis=1, dtype=np.uint8)
        return np.ascontiguousarray(counts.reshape(-1, len(blocks)).T) / np.float32(len(offsets))

    def _sums(self, signal: Blocks, rows: np.ndarray, level: int) -> np.ndarray:
        """Apply the kernels of one dilation around these rows, giving shape (kernels, rows)."""
        taps = self.dilations[level] * (np.arange(_N_TAPS) - _N_TAPS // 2)
        gathered = signal.values.T.take(taps[:, None] + rows, axis=1, mode="clip")
        return self.weights[level] @ gathered.reshape(-1, len(rows))
