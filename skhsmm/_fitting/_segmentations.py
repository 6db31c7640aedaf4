"""Crude labellings of the observed rows, from which searches start."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from .._hsmm._beliefs import clip_outliers
from ..families import CategoricalEmission, Emission

_WINDOWS = (1, 5, 3, 15, 45)
"""Rows to smooth over, by turns: long visits of close states show only in a smoothed series."""

_N_FIXED = 4  # labellings that depend on no seed, so that seeds tend to agree on the best mode
_K_MEANS_STEPS = 8


def features_of(y: np.ndarray, families: Sequence[Emission], n_states: int) -> np.ndarray:
    """Columns without NaN, in which rows of one state should lie close together."""
    parts = []
    for column, family in zip(y.T, families, strict=True):
        if isinstance(family, CategoricalEmission):
            parts.append(_symbol_scores(column, max(n_states - 1, 1)))
        elif family.support == "circle":
            parts.append(standardised(np.column_stack([np.cos(column), np.sin(column)])))
        else:
            parts.append(standardised(clip_outliers(column)[:, None]))
    return np.hstack(parts)


def standardised(y: np.ndarray) -> np.ndarray:
    spread = np.nanstd(y, axis=0)
    return np.nan_to_num((y - np.nanmean(y, axis=0)) / np.where(spread > 0, spread, 1.0))


def _symbol_scores(codes: np.ndarray, count: int) -> np.ndarray:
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
    for i in range(count):
        window = min(_WINDOWS[i % len(_WINDOWS)], 1 + len(features) // (4 * n_states))
        smooth = uniform_filter1d(features, window, axis=0)
        even = np.full(n_states, 1 / n_states)
        shares = even if i < _N_FIXED else rng.dirichlet(np.full(n_states, 2))
        labels = _cut(smooth, shares)
        yield _k_means(smooth, labels, n_states) if i % 3 < 2 else labels


def rearranged(
    features: np.ndarray, labels: np.ndarray, n_states: int, most: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Labellings in which two neighbouring states are merged and one is split.

    A poor mode typically spends two states on one regime and one state on two. No small step
    leads out of that, and with many states few random starts avoid it.
    """
    centres = _centres(features, labels, n_states)
    neighbours = np.transpose(minimum_spanning_tree(cdist(centres, centres) + 1).nonzero())
    states = range(n_states)
    moves = [(*pair, split, view) for pair in neighbours for split in states for view in _VIEWS]
    moves = [move for move in moves if move[1] != move[2]]
    for move in np.sort(rng.permutation(len(moves))[:most]):
        kept, freed, split, view = moves[move]
        new = np.where(labels == freed, kept, labels)
        members = np.flatnonzero(new == split)
        if len(members) >= 4:
            own = standardised(view(features, new)[members])
            halves = _k_means(own, _cut(own, np.array([0.5, 0.5])), 2)
            new[members[halves == 1]] = freed
            yield new


def _values(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return features


def _visit_lengths(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    lengths = np.diff(np.flatnonzero(np.diff(labels, prepend=-1)), append=len(labels))
    return np.log(lengths).repeat(lengths)[:, None]


_VIEWS = (_values, _visit_lengths)
"""What a state can be split by."""


def _cut(features: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Cut the main axis of the features into these shares of its rows."""
    axis = np.linalg.eigh(features.T @ features)[1][:, -1]
    score, cuts = features @ (axis if axis[0] >= 0 else -axis), np.cumsum(shares)[:-1]
    labels = np.searchsorted(np.quantile(score, cuts), score)
    if _all_used(labels, len(shares)):
        return labels
    return np.searchsorted(cuts, (rankdata(score, "ordinal") - 0.5) / len(score))


def _k_means(features: np.ndarray, labels: np.ndarray, n_states: int) -> np.ndarray:
    for _ in range(_K_MEANS_STEPS):
        centres = _centres(features, labels, n_states)
        nearest = (features @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        if (nearest == labels).all() or not _all_used(nearest, n_states):
            break
        labels = nearest
    return labels


def _centres(features: np.ndarray, labels: np.ndarray, n_states: int) -> np.ndarray:
    members = labels == np.arange(n_states)[:, None]
    return members @ features / np.maximum(members.sum(axis=1), 1)[:, None]


def _all_used(labels: np.ndarray, n_states: int) -> bool:
    return np.bincount(labels, minlength=n_states).min() >= 2
