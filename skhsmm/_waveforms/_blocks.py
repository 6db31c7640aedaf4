"""Cut a signal into blocks of a few rows, and average over a window of such blocks."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._data._sequences import Grid
from .._limits import check_cells

_BLOCKS_IN_A_WINDOW = 13
_STRETCH = 33  # A long signal is sampled in stretches of so many windows.


class Window(NamedTuple):
    """The part of a signal that describes one block: an odd number of blocks, centred on it."""

    block: int  # the rows in a block
    span: int  # the blocks in the window

    @classmethod
    def of_about(cls, n_rows: float) -> Self:
        block = max(round(n_rows / _BLOCKS_IN_A_WINDOW), 1)
        return cls(block, max(2 * int(n_rows / block / 2) + 1, 3))

    @property
    def n_rows(self) -> int:
        return self.block * self.span


@dataclass(frozen=True)
class Blocks:
    """All sequences of a signal on one line of blocks, with a window of padding around each.

    The padding and the gaps are filled in, so that a kernel can be laid anywhere. It is `weights`
    that keeps those made-up values out of the averages.
    """

    window: Window
    values: np.ndarray  # (blocks * rows in a block, columns)
    weights: np.ndarray  # (blocks,) the share of each block's rows that counts as observed
    sequences: np.ndarray  # (blocks,) the number of each block's sequence, or -1 in the padding
    places: np.ndarray  # (steps of the grid,) where each step lies among `values`

    @classmethod
    def of(cls, values: np.ndarray, grid: Grid, window: Window) -> Self:
        """Lay out `values`, which has a row for each step of the `grid`, and NaN where missing."""
        block, span = window
        numbers, firsts = np.cumsum(grid.starts) - 1, np.flatnonzero(grid.starts)
        n_blocks = -(-np.diff(firsts, append=len(values)) // block)
        ends = np.cumsum(n_blocks + span)
        places = np.arange(len(values)) + ((ends - n_blocks) * block - firsts)[numbers]
        length = (ends[-1] + span) * block
        check_cells("The padded signal", length * values.shape[1], "Use a shorter window.")

        line = np.full((values.shape[1], length), np.nan, np.float32)
        line[:, places] = values.T
        observed = np.logical_and.reduce([_fill(column, block) for column in line])
        sequences = np.full(length // block, -1)
        sequences[places // block] = numbers
        return cls(window, line.T, observed.reshape(-1, block).mean(axis=1), sequences, places)

    def sample(self, n_windows: int) -> tuple[np.ndarray, np.ndarray]:
        """Pick about so many windows' worth of blocks, in stretches from all over the signal.

        Return the blocks and their weights. Each stretch begins with a window of weight 0, so that
        no average reaches from one stretch into the next.
        """
        span, seen = self.window.span, np.flatnonzero(self.weights)
        if len(seen) <= 1.2 * n_windows * span:
            chosen = seen
        else:
            count, length = max(n_windows // _STRETCH, 1), _STRETCH * span
            firsts = (np.arange(count) + 0.5) * len(seen) / count - length / 2
            chosen = seen[(firsts.astype(int)[:, None] + np.arange(length)).ravel()]
        places = np.cumsum(np.minimum(np.diff(chosen, prepend=chosen[0]), span + 1))
        blocks, weights = np.full(places[-1] + 1, chosen[0]), np.zeros(places[-1] + 1)
        blocks[places], weights[places] = chosen, self.weights[chosen]
        return blocks, weights


def _fill(column: np.ndarray, shortest_gap: int) -> np.ndarray:
    """Fill the NaN of `column` in place, and mark the rows that can count as observed.

    A gap of fewer than `shortest_gap` rows, or of one, is bridged by a line and counts as observed.
    A longer gap mirrors the rows on each side of it, which carries on the way that they move.
    """
    counts = ~np.isnan(column)
    seen, missing = np.flatnonzero(counts), np.flatnonzero(~counts)
    if not len(seen):
        column[:] = 0
        return counts
    following = np.searchsorted(seen, missing)
    before, after = seen[np.maximum(following - 1, 0)], seen[np.minimum(following, len(seen) - 1)]
    column[missing] = np.interp(missing, seen, column[seen])
    bridged = (before < after) & (after - before <= max(shortest_gap, 2))
    counts[missing[bridged]] = True
    nearer = np.where(missing - before <= after - missing, before, after)
    mirrored = np.clip(2 * nearer - missing, 0, len(column) - 1)
    column[missing[~bridged]] = column[mirrored[~bridged]]
    return counts


def averaged(values: np.ndarray, weights: np.ndarray, span: int) -> tuple[np.ndarray, np.ndarray]:
    """Take the weighted mean of `values` over `span` blocks around each block.

    Return the means, and the share of each window that is observed. The mean of nothing is 0.
    """
    shares = uniform_filter1d(weights, span, mode="constant").round(9)
    sums = uniform_filter1d(
        values * weights[:, None].astype(values.dtype), span, 0, mode="constant"
    )
    sums /= np.where(shares > 0, shares, np.inf)[:, None]
    return sums, shares
