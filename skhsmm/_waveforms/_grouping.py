"""Group the windows of a signal into states, and choose how many states there are.

A likelihood cannot choose here. Windows overlap, and their features were picked for being slow on
these very rows, so even noise would seem to have regimes. Instead the signal is cut into too many
pieces, which are merged two at a time. Each grouping on the way gets a score, from `_score`.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import diags_array
from sklearn.cluster import AgglomerativeClustering

from .._hsmm._rows import bucket
from ..likelihood import viterbi
from ._slow import TrainingWindows

MAX_AUTOMATIC = 10

_MOST_POINTS = 3000  # The windows of a longer sample are thinned to so many.
_FIRST_GROUPS = 12  # Merging starts from so many states.
_PIECE = 2.75  # The first pieces are so many windows long on average.
_SWITCH = 2.0  # The cost of a change of state, in units of a whole window's log density.
_COMPRESSION = 0.25  # Each point is divided by this power of its squared distance from the centre.
_N_NEIGHBOURS = 3
_APART = 1.5  # A window's neighbours lie at least so many windows away from it in time.
_TIGHTNESS = 0.3  # A fall of 1 in the log variance within states is worth so much agreement.
_ONE_STATE = 0.65  # This stands in for the agreement of a single state, which is always perfect.
_MARGIN = 0.12  # Several states must beat one by so much in a signal that is short or like noise.
_SHORT = 30  # A signal is short if it has fewer windows than this.
_LIKE_NOISE = 0.3  # It is like noise if its autocorrelations are all smaller than this.


def group(
    sample: TrainingWindows, span: int, n_states: int | None, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give some of the sample's windows a state each, and return their features and their states.

    There are `n_states` states or, if that is None, as many as get the best score. `values`
    is the raw signal.
    """
    thinning = -(-len(sample.times) // _MOST_POINTS)
    times, rates, features = (field[::thinning] for field in sample)
    points, width = _compressed(features), span / thinning
    if n_states is None and all(map(_is_one_pure_tone, values.T)):
        return features, np.zeros(len(features), int)
    groupings = _merged(points, width, n_states or 1)
    if n_states is not None:
        *_, states = groupings
        return features, states
    neighbours = _neighbours(rates, times / span)
    candidates = [states for states in groupings if states.max() < MAX_AUTOMATIC]
    scores = [_score(states, points, neighbours) for states in candidates]
    if len(points) < _SHORT * width or _autocorrelation(values) < _LIKE_NOISE:
        scores[-1] += _MARGIN
    return features, candidates[np.argmax(scores)]


def _is_one_pure_tone(column: np.ndarray) -> bool:
    """Whether each value follows exactly from the ten before it, as in a sum of a few sines.

    Without any noise, the faint beat between such a tone and the blocks would pass for regimes.
    """
    column = column[~np.isnan(column)]
    if len(column) < 100:
        return not len(column)
    column = column - column.mean()
    runs = sliding_window_view(column[:1000], 11)
    weights = np.linalg.lstsq(runs[:, :-1], runs[:, -1])[0]
    errors = np.correlate(column, np.append(weights, -1))
    return bool(np.abs(errors).max() <= 1e-6 * np.ptp(column))


def _autocorrelation(values: np.ndarray) -> float:
    """Find the largest size of any column's rank autocorrelation at the first few lags."""
    ranks = pd.DataFrame(values[:100_000]).rank()
    centred = (ranks - ranks.mean()).fillna(0.0).to_numpy()
    sums = [(centred[lag:] * centred[: len(centred) - lag]).sum(axis=0) for lag in range(6)]
    return float(np.max(np.abs(sums[1:]) / np.maximum(sums[0], 1)))


def _compressed(features: np.ndarray) -> np.ndarray:
    """Draw far points towards the centre, so that one odd regime does not hide the others."""
    squares = np.square(features).sum(axis=1, keepdims=True) + 1e-12
    return features * (squares.mean() / squares) ** _COMPRESSION


def _merged(points: np.ndarray, width: float, fewest: int) -> Iterator[np.ndarray]:
    """Yield groupings with ever fewer states, down to `fewest`. A window is `width` points long."""
    most = min(max(_FIRST_GROUPS, fewest + 4), len(points))
    states = _first_groups(points, max(round(len(points) / width / _PIECE), most), most)
    while True:
        for _ in range(2):
            decoded = _decoded(points, states, most, _SWITCH * width)
            states = decoded if decoded.max() + 1 >= fewest else states
        yield states
        if states.max() < fewest:
            return
        kept, dropped = _cheapest_merge(points, states)
        states = _renumbered(np.where(states == dropped, kept, states))


def _first_groups(points: np.ndarray, n_pieces: int, n_groups: int) -> np.ndarray:
    """Cut the points into unbroken pieces by Ward's method, and gather similar pieces in groups."""
    in_time = diags_array([1.0, 1.0], offsets=[-1, 1], shape=(len(points),) * 2)
    pieces = AgglomerativeClustering(n_pieces, connectivity=in_time).fit_predict(points)
    levels = state_means(points, pieces)[pieces]
    return _renumbered(AgglomerativeClustering(n_groups).fit_predict(levels))


def _decoded(points: np.ndarray, states: np.ndarray, most: int, switch: float) -> np.ndarray:
    """Give each point to the nearest state's mean, where each change of state costs `switch`.

    The arrays are padded to `most` states and a round length, so that one program serves all calls.
    """
    means = state_means(points, states)
    scores = np.full((bucket(len(points), 512, 8), most), -np.inf)
    scores[:, : len(means)] = 0.0
    scores[: len(points), : len(means)] = points @ means.T - np.square(means).sum(axis=1) / 2
    # Only the ratio of the scores to the cost matters, so both are scaled to make the cost 10.
    leaving = (most - 1) / (most - 1 + np.exp(10.0))
    chain = np.full(most, leaving), (1 - np.eye(most)) / (most - 1), np.full(most, 1 / most)
    path = viterbi(scores * 10 / switch, *chain, thresholds=(1,) * most)
    return _renumbered(np.asarray(path)[: len(points)])


def _cheapest_merge(points: np.ndarray, states: np.ndarray) -> tuple[int, int]:
    """Find the two states whose merger adds the least variance for each change that it removes."""
    means, sizes = state_means(points, states), np.bincount(states)
    added = np.square(means[:, None] - means).sum(axis=2) / (1 / sizes[:, None] + 1 / sizes)
    moves = count_moves(states)
    costs = added / (moves + moves.T + 1)
    np.fill_diagonal(costs, np.inf)
    return divmod(int(costs.argmin()), len(costs))


def _neighbours(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Find the windows most like each window, among those that lie well away from it in time."""
    distances = np.square(rates).sum(axis=1) - 2 * rates @ rates.T
    distances[np.abs(times[:, None] - times) <= _APART] = np.inf
    return np.argpartition(distances, _N_NEIGHBOURS)[:, :_N_NEIGHBOURS]


def _score(states: np.ndarray, points: np.ndarray, neighbours: np.ndarray) -> float:
    """Score a grouping by how tight its states are, and by how well they can be told apart.

    The second is its agreement: the share of a state's windows' `neighbours` that lie in the same
    state, averaged over states. Neighbours are found from the raw rates, and not from the slow
    features, so a state that those have invented gets little agreement.
    """
    agrees = (states[neighbours] == states[:, None]).mean(axis=1, keepdims=True)
    agreement = state_means(agrees, states).mean() if states.any() else _ONE_STATE
    variance = np.square(points - state_means(points, states)[states]).mean()
    return float(agreement - _TIGHTNESS * np.log(variance + 1e-9))


def state_means(points: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Average the points of each state."""
    members = np.eye(states.max() + 1)[states]
    return members.T @ points / members.sum(axis=0)[:, None]


def count_moves(states: np.ndarray) -> np.ndarray:
    """Count how often each state is followed by each state."""
    moves = np.zeros((states.max() + 1,) * 2)
    np.add.at(moves, (states[:-1], states[1:]), 1)
    return moves


def _renumbered(states: np.ndarray) -> np.ndarray:
    """Number the states from 0 in order of appearance."""
    _, firsts, codes = np.unique(states, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[codes]
