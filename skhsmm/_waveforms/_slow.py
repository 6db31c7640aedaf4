"""Learn the few combinations of a signal's pattern rates that change most slowly.

This is slow feature analysis (Wiskott and Sejnowski, 2002). A combination is slow if it varies much
over the whole signal, and little from one window to the next, as it does where regimes persist.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import eigh

from .._data._sequences import Frame, Grid
from ._blocks import Blocks, Window, averaged
from ._kernels import Kernels

MAX_COMPONENTS = 100

_N_WINDOWS = 33  # The longest automatic window fits so many times into a signal of one column.
_SHORT_WINDOW = 16  # Even a short signal gets a window of so many rows, if five such fit.
_FEWEST_WINDOWS = 3  # A signal must have at least so many windows of observed rows.
_SHRINKING = 3  # Each window that is tried is so many times shorter than the one before.
_SHORTEST_TRIED = 64  # Windows of fewer rows would take the phases of one cycle for regimes.
_CLEARER = 2.0  # A shorter window is chosen if its first feature is so many times slower,
_CLEAR = 5.0  # and if its slowness is above this. Noise has about 2.
_MOST_WINDOWS = 1000  # The features of a longer signal are learnt on a sample of so many windows.
_RIDGE = 8.0  # With one column, so many times the noise's mean variance is added to its diagonal.
_MANY = 4  # Columns beyond so many no longer change the window or the ridge.
_BATCH = 8192  # The rates of so many blocks are held in memory at a time.


class TrainingWindows(NamedTuple):
    """The windows that slow features were learnt on, in order of time."""

    times: np.ndarray  # (n,) the centre of each window, in blocks
    rates: np.ndarray  # (n, patterns) each pattern's standardised rate in the window
    features: np.ndarray  # (n, components)


@dataclass(frozen=True)
class SlowFeatures:
    """All that is learnt of a signal to turn it, or another like it, into features."""

    centres: np.ndarray  # (columns,)
    scales: np.ndarray  # (columns,) infinite for a column that never varied, which is ignored
    block: int
    span: int
    kernels: Kernels
    means: np.ndarray  # (patterns,)
    directions: np.ndarray  # (patterns, components), the slowest first
    slowness: np.ndarray  # (components,) each one's variance over that of its noise

    @classmethod
    def learn(
        cls, frame: Frame, n_rows: float | None, n_components: int, seed: int
    ) -> tuple[Self, TrainingWindows]:
        """Learn features with a window of about `n_rows` rows, or choose one if that is None."""
        grid = frame.grid()
        centres, scales = _centres_and_scales(frame.values)
        values = _standardised(frame, grid, centres, scales)

        def with_window(window: Window, n_windows: int) -> tuple[Self, TrainingWindows]:
            signal = Blocks.of(values, grid, window)
            check_length(signal, _FEWEST_WINDOWS)
            kernels = Kernels.draw(signal, np.random.default_rng(seed))
            blocks, weights = signal.sample(n_windows)
            rates, ridge = (
                kernels.rates(signal, blocks),
                _RIDGE * min(values.shape[1], _MANY) ** 0.5,
            )
            *learnt, sample = _analyse(rates, weights, window.span, ridge, n_components)
            return cls(centres, scales, *window, kernels, *learnt), sample

        if n_rows is not None:
            return with_window(Window.of_about(n_rows), _MOST_WINDOWS)
        longest, *shorter = _windows_to_try(values, grid)
        if not shorter:
            return with_window(longest, _MOST_WINDOWS)
        usual: SlowFeatures = with_window(longest, _N_WINDOWS)[0]
        trials: list[SlowFeatures] = [with_window(window, _N_WINDOWS)[0] for window in shorter]
        slowest = max(trials, key=lambda trial: trial.slowness[0])
        is_clearer = slowest.slowness[0] > max(_CLEARER * usual.slowness[0], _CLEAR)
        return with_window(slowest.window if is_clearer else longest, _MOST_WINDOWS)

    @property
    def window(self) -> Window:
        return Window(self.block, self.span)

    def cut(self, frame: Frame, grid: Grid) -> Blocks:
        """Cut a signal into the blocks that `of_blocks` takes."""
        signal = Blocks.of(_standardised(frame, grid, self.centres, self.scales), grid, self.window)
        check_length(signal, 1)
        return signal

    def of_blocks(self, signal: Blocks) -> tuple[np.ndarray, np.ndarray]:
        """Compute each block's features, and the share of its window that is observed."""
        seen = np.flatnonzero(signal.weights)
        features = np.zeros((len(signal.weights), self.directions.shape[1]))
        for blocks in np.split(seen, range(_BATCH, len(seen), _BATCH)):
            features[blocks] = (self.kernels.rates(signal, blocks) - self.means) @ self.directions
        return averaged(features, signal.weights, self.span)


def check_length(signal: Blocks, n_windows: int) -> None:
    """Refuse a signal that has too few observed rows, or no sequence as long as its window."""
    needed = signal.window.n_rows
    n_observed = round(signal.weights.sum() * signal.window.block)
    longest = np.bincount(signal.sequences[signal.places // signal.window.block]).max()
    if n_observed < n_windows * needed or longest < needed:
        raise ValueError(
            f"X is too short for a window of {needed:,} rows: it has {n_observed:,} observed rows, "
            f"and {longest:,} in its longest sequence, but needs {n_windows * needed:,} and "
            f"{needed:,}. Give a longer recording, or fit with a shorter window."
        )


def _centres_and_scales(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure each column's middle and spread, in ways that a few glitches do not change."""
    centres, scales = np.zeros(values.shape[1]), np.full(values.shape[1], np.inf)
    for place, column in enumerate(values.T):
        if len(seen := column[~np.isnan(column)]) and np.ptp(seen):
            low, centres[place], high = np.quantile(seen, [0.05, 0.5, 0.95])
            scales[place] = (high - low) or np.ptp(seen)
    if np.isinf(scales).all():
        raise ValueError("X is constant or all NaN, so it has no waveform to describe.")
    return centres, scales


def _standardised(frame: Frame, grid: Grid, centres: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Put the columns that vary on a common scale, with a row for every step of the grid."""
    used = np.isfinite(scales)
    values = np.clip((frame.values[:, used] - centres[used]) / scales[used], -1e6, 1e6)
    return grid.spread(values.astype(np.float32), np.nan)


def _windows_to_try(values: np.ndarray, grid: Grid) -> list[Window]:
    """List the automatic windows from the longest, which also has to fit into the sequences."""
    lengths = np.bincount(np.cumsum(grid.starts), ~np.isnan(values).all(axis=1))
    total, typical = lengths.sum(), lengths @ lengths / lengths.sum()
    # Several columns say more in each row, so their window can be up to twice as short.
    n_windows = _N_WINDOWS * np.sqrt(min(values.shape[1], _MANY))
    sizes = [min(max(total / n_windows, _SHORT_WINDOW), typical / 5)]
    while sizes[-1] / _SHRINKING >= _SHORTEST_TRIED:
        sizes.append(sizes[-1] / _SHRINKING)
    return [Window.of_about(size) for size in sizes]


def _analyse(
    rates: np.ndarray, weights: np.ndarray, span: int, ridge: float, n_components: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, TrainingWindows]:
    """Find the mean of the `rates`, their slowest directions, and how slow those are.

    There are more patterns than windows, so without a heavy `ridge` noise itself would look slow.
    """
    means = np.average(rates, 0, weights).astype(np.float32)
    rates = rates - means
    spreads = np.sqrt(np.mean(_changes(rates, weights, span // 2) ** 2, axis=0))
    spreads += 0.1 * spreads.mean() + 1e-6
    rates /= spreads

    # Noise is measured over a whole window, and over a short part of it, which shows the cycles.
    noise = np.zeros((rates.shape[1],) * 2, np.float32)
    for lag in (span, max(span // 4, 1)):
        changes = _changes(rates, weights, lag)
        noise += changes.T @ changes * (lag / span / 4 / len(changes))
    noise[np.diag_indices_from(noise)] += ridge * max(noise.diagonal().mean(), 1e-3)

    smooth, shares = averaged(rates, weights, span)
    times = np.flatnonzero((weights > 0) & (shares >= min(0.25, shares.max())))
    smooth, slowest = smooth[times], (len(noise) - n_components, len(noise) - 1)
    slowness, directions = eigh(smooth.T @ smooth / len(smooth), noise, subset_by_index=slowest)
    directions = directions[:, ::-1] * np.sign(directions.sum(axis=0))[::-1]
    sample = TrainingWindows(times, smooth, (smooth @ directions).astype(float))
    return means, directions / spreads[:, None], slowness[::-1], sample


def _changes(rates: np.ndarray, weights: np.ndarray, lag: int) -> np.ndarray:
    """Take the differences between the mean rates of adjacent runs of `lag` observed blocks."""
    means, shares = averaged(rates, weights, lag)
    observed = np.minimum(shares[lag:], shares[:-lag])
    kept = np.flatnonzero(observed >= observed.max() / 2)[:: max(lag // 3, 1)]
    return means[kept + lag] - means[kept]
