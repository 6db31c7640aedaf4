"""Crude labellings of the observed rows, from which searches start."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.cluster.vq import vq
from scipy.ndimage import uniform_filter1d
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.stats import rankdata

from .._hsmm._beliefs import clip_outliers
from ..families import CategoricalEmission, Emission
from ._degenerate import MANY_TIES

_WINDOWS = (1, 5, 3, 15, 45)
"""Rows to smooth over, by turns: long visits of close states show only in a smoothed series."""

N_FIXED = 5
"""Labellings that depend on no seed, so that seeds tend to agree on the best mode."""

_RANGE_WINDOW = 5
_K_MEANS_STEPS = 8
_TILT = 1.0  # the sd of the log of a column's weight, when a state is split
_LEAST_VARIANCE = 0.01  # of a feature within a state
_LESS_OFTEN = 3  # that a state is split by the lengths of its visits than by its values

View = Callable[[np.ndarray], np.ndarray]
"""From the labels to the columns by which a state can be split."""


def features_of(y: np.ndarray, families: Sequence[Emission], n_states: int) -> np.ndarray:
    """Columns without NaN, in which rows of one state should lie close together."""
    parts = []
    for column, family in zip(y.T, families, strict=True):
        if isinstance(family, CategoricalEmission):
            parts.append(symbol_scores(column, max(n_states - 1, 1)))
        elif family.support == "circle":
            parts.append(standardised(np.column_stack([np.cos(column), np.sin(column)])))
        else:
            parts.append(standardised(clip_outliers(column)[:, None]))
    return np.hstack(parts)


def standardised(y: np.ndarray) -> np.ndarray:
    spread = np.nanstd(y, axis=0)
    return np.nan_to_num((y - np.nanmean(y, axis=0)) / np.where(spread > 0, spread, 1.0))


def symbol_scores(codes: np.ndarray, count: int) -> np.ndarray:
    """Codes have no order, so symbols are scored by the company that they keep.

    The scores are those most strongly correlated, either way, from one row to the next.
    """
    seen = ~np.isnan(codes)
    _, symbols, counts = np.unique(codes[seen], return_inverse=True, return_counts=True)
    pairs = np.zeros((len(counts), len(counts)))
    np.add.at(pairs, (symbols[:-1], symbols[1:]), 1 / len(symbols))
    roots = np.sqrt(counts / len(symbols))
    excess = (pairs + pairs.T) / 2 / np.outer(roots, roots) - np.outer(roots, roots)
    correlations, vectors = np.linalg.eigh(excess)
    strongest = np.argsort(-np.abs(correlations))[:count]
    # A rare symbol that repeats would get a huge score, and a state to itself.
    scores = np.tanh(vectors[:, strongest] / roots[:, None]) * correlations[strongest]
    result = np.zeros((len(codes), len(strongest)))
    result[seen] = standardised(scores[symbols]) * np.abs(correlations[strongest])
    return result / max(result[:, 0].std(), 1e-12)


def by_value(
    features: np.ndarray, n_states: int, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Labellings that differ in how much the series is smoothed and where its range is cut."""
    widest = 1 + len(features) // (4 * n_states)
    yield _by_range(uniform_filter1d(features, min(_RANGE_WINDOW, widest), axis=0), n_states)
    for i in range(count - 1):
        smooth = uniform_filter1d(features, min(_WINDOWS[i % len(_WINDOWS)], widest), axis=0)
        even = np.full(n_states, 1 / n_states)
        shares = even if i < N_FIXED - 1 else rng.dirichlet(np.full(n_states, 2))
        labels = _cut(smooth, shares)
        yield _k_means(smooth, labels, n_states) if i % 3 < 2 else labels


def _by_range(features: np.ndarray, n_states: int) -> np.ndarray:
    """From equal parts of the range. Equal shares of the rows would split a state that has most."""
    score = _main_score(features)
    low, high = np.quantile(score, [0.005, 0.995])
    cuts = np.linspace(low, high, n_states + 1)[1:-1]
    labels = np.searchsorted(cuts, score)
    if not _all_used(labels, n_states):
        labels = _cut(features, np.full(n_states, 1 / n_states))
    return _k_means(features, labels, n_states)


def above_a_heap(features: np.ndarray, n_states: int) -> Iterator[np.ndarray]:
    """If many rows share the lowest score, a state for those, and equal parts of a log scale.

    Values just above such a heap can be a regime that is too narrow for any other cut to find.
    """
    score = _main_score(features)
    heights = score - score.min()
    if n_states < 3 or not MANY_TIES <= np.mean(heights == 0) < 1:
        return
    low, high = np.quantile(heights[heights > 0], [0.005, 0.995])
    # The heap's state takes the very lowest others too, or it would start without any spread.
    labels = np.searchsorted(np.geomspace(low, high, n_states)[:-1], heights)
    if _all_used(labels, n_states):
        yield labels


def rearranged(
    features: np.ndarray,
    views: Sequence[View],
    labels: np.ndarray,
    n_states: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Labellings in which two neighbouring states are merged and one is split, in random order.

    A poor mode typically spends two states on one regime and one state on two. No small step
    leads out of that, and with many states few random starts avoid it.
    """
    neighbours = np.transpose(
        minimum_spanning_tree(_merging_costs(features, labels, n_states)).nonzero()
    )
    states = range(n_states)
    moves = [(*pair, split, view) for pair in neighbours for split in states for view in views]
    moves = [move for move in moves if move[1] != move[2]]
    lots = rng.random(len(moves)) * [
        _LESS_OFTEN if move[3] is visit_lengths else 1 for move in moves
    ]
    for move in np.argsort(lots):
        kept, freed, split, view = moves[move]
        new = np.where(labels == freed, kept, labels)
        members = np.flatnonzero(new == split)
        if len(members) >= 4:
            columns = standardised(view(new)[members])
            # The main axis alone would offer the same split again in every round.
            columns = columns * rng.lognormal(0, _TILT, columns.shape[1])
            halves = _k_means(columns, _cut(columns, np.array([0.5, 0.5])), 2)
            new[members[halves == 1]] = freed
            yield new


def _merging_costs(features: np.ndarray, labels: np.ndarray, n_states: int) -> np.ndarray:
    """For each pair of states, 1 plus what a normal law for both loses against one for each."""
    counts = np.bincount(labels, minlength=n_states)[:, None] + 1e-9
    sums, squares = (counts * _centres(x, labels, n_states) for x in (features, features**2))

    def loss(counts: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
        variances = squares / counts - (sums / counts) ** 2 + _LEAST_VARIANCE
        return (counts * np.log(variances)).sum(axis=-1) / 2

    apart = loss(counts, sums, squares)
    together = loss(*(part[:, None] + part for part in (counts, sums, squares)))
    return 1 + np.maximum(together - apart[:, None] - apart, 0)


def visit_lengths(labels: np.ndarray) -> np.ndarray:
    lengths = np.diff(np.flatnonzero(np.diff(labels, prepend=-1)), append=len(labels))
    return np.log(lengths).repeat(lengths)[:, None]


def _main_score(features: np.ndarray) -> np.ndarray:
    axis = np.linalg.eigh(features.T @ features)[1][:, -1]
    return features @ (axis if axis[0] >= 0 else -axis)


def _cut(features: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Cut the main axis of the features into these shares of its rows."""
    score, cuts = _main_score(features), np.cumsum(shares)[:-1]
    labels = np.searchsorted(np.quantile(score, cuts), score)
    if _all_used(labels, len(shares)):
        return labels
    return np.searchsorted(cuts, (rankdata(score, "ordinal") - 0.5) / len(score))


def _k_means(features: np.ndarray, labels: np.ndarray, n_states: int) -> np.ndarray:
    for _ in range(_K_MEANS_STEPS):
        nearest = vq(features, _centres(features, labels, n_states), check_finite=False)[0]
        if (nearest == labels).all() or not _all_used(nearest, n_states):
            break
        labels = nearest
    return labels


def _centres(features: np.ndarray, labels: np.ndarray, n_states: int) -> np.ndarray:
    members = (labels == np.arange(n_states)[:, None]).astype(float)
    return members @ features / np.maximum(members.sum(axis=1), 1)[:, None]


def _all_used(labels: np.ndarray, n_states: int) -> bool:
    return np.bincount(labels, minlength=n_states).min() >= 2
