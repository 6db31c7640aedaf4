"""Starting points, each from a crude segmentation of the series."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.stats import rankdata

from .._model import Params, blocks, under, without_diagonal
from ..priors import clip_outliers
from ._decode import Draws
from ._target import Target

_WINDOWS = (1, 5, 3, 15, 45)


def starting_points(target: Target, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Points that differ in how much the series is smoothed and where its range is cut.

    The first few do not depend on `rng`, so that seeds tend to agree on the best mode.
    """
    y, n_states = _values(target), target.model.n_states
    scales = [_standardised(y), _standardised(rankdata(y, axis=0, nan_policy="omit"))]
    points = []
    for i in range(count):
        window = min(_WINDOWS[i % len(_WINDOWS)], 1 + len(y) // (4 * n_states))
        features = uniform_filter1d(scales[i % 2], window, axis=0)
        shares = np.full(n_states, 1 / n_states) if i < 4 else rng.dirichlet(np.full(n_states, 2))
        labels = _segment(features, shares, n_moves=8 if i % 3 < 2 else 0, spread_out=i % 4 == 0)
        points.append(_guess(target, y, labels, prior_dwells=target.bayesian and i % 2 == 1))
    return points


def rearranged_points(
    target: Target, theta: np.ndarray, most: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Points near a peak at which two neighbouring states are merged and one is split.

    A poor mode typically spends two states on one regime and one state on two. No small step
    leads out of that, and with many states few random starts avoid it.
    """
    params = target.space.constrain(theta[None])
    smoothed = next(Draws(target.model, params, target.thresholds).passes(target.rows)).smoothed
    labels, y = smoothed[target.rows.observed].argmax(axis=1), _values(target)
    features, last = _standardised(y), target.model.n_states - 1
    views = [features, uniform_filter1d(features, 3, axis=0)]
    moves = list(np.ndindex(last, last, len(views)))
    points = []
    for move in np.sort(rng.permutation(len(moves))[:most]):
        merged, split, view = moves[move]
        new = labels - (labels > merged)
        if len(members := np.flatnonzero(new == split)) >= 4:
            own = _standardised(views[view][members])
            new[members[_segment(own, np.array([0.5, 0.5]), 2, spread_out=False) == 1]] = last
            points.append(_guess(target, y, new, prior_dwells=False))
    return points


def _values(target: Target) -> np.ndarray:
    return np.column_stack([clip_outliers(y) for y in target.rows.y[target.rows.observed].T])


def _standardised(y: np.ndarray) -> np.ndarray:
    spread = np.nanstd(y, axis=0)
    return np.nan_to_num((y - np.nanmean(y, axis=0)) / np.where(spread > 0, spread, 1.0))


def _segment(
    features: np.ndarray, shares: np.ndarray, n_moves: int, spread_out: bool
) -> np.ndarray:
    """Cut the main axis of the features into shares, then move the cuts as k-means would."""
    axis = np.linalg.eigh(features.T @ features)[1][:, -1]
    score, cuts = features @ (axis if axis[0] >= 0 else -axis), np.cumsum(shares)[:-1]
    edges = score.min() + np.ptp(score) * cuts if spread_out else np.quantile(score, cuts)
    labels = np.searchsorted(edges, score)
    for _ in range(n_moves):
        members = labels == np.arange(len(shares))[:, None]
        centres = members @ features / np.maximum(members.sum(axis=1), 1)[:, None]
        labels = (features @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
    if np.bincount(labels, minlength=len(shares)).min() < 2:  # ties have emptied a state
        labels = np.searchsorted(cuts, (rankdata(score, "ordinal") - 0.5) / len(score))
    return labels


def _guess(target: Target, y: np.ndarray, labels: np.ndarray, prior_dwells: bool) -> np.ndarray:
    model, space = target.model, target.space
    ruled_out = target.rows.ruled_out[target.rows.observed]
    guesses = guess_emissions(target, y, labels)
    means = model.emissions[0].expectation(under(guesses, "emission/0/"))
    labels = np.argsort(np.argsort(means[:, 0]))[labels]
    if ruled_out.size:
        distances = np.abs(np.arange(model.n_states) - labels[:, None])
        labels = np.where(ruled_out, np.inf, distances).argmin(axis=1)
    params = space.constrain(space.centre()) | guess_emissions(target, y, labels)

    visits = labels[np.flatnonzero(np.diff(labels, prepend=-1))]
    switches = np.ones((model.n_states,) * 2)
    np.add.at(switches, (visits[:-1], visits[1:]), 1)
    params["destinations"] = without_diagonal(switches)
    rows, runs = (np.bincount(x, minlength=model.n_states) + 1 for x in (labels, visits))
    for prefix, _, states in blocks(model.dwells, "dwell"):
        if not prior_dwells:
            params[prefix + "mean"] = 0.5 + (rows / runs)[states]

    # Ties and tiny states give guesses at the very edge, which a climb would never leave.
    parts = space.split(space.unconstrain(params))
    for name, u in parts.items():
        if name.startswith("emission/"):
            centre = space.laws[name].centre
            edge = u < centre - 9
            if name == "emission/0/mean":  # under a vague prior, real gaps between means are tiny
                edge[1:, 0] = u[1:, 0] < -20
            parts[name] = np.where(edge, centre - 3, u)
    return space.join(parts)


def guess_emissions(target: Target, y: np.ndarray, labels: np.ndarray) -> Params:
    """Rough emission parameters from the rows of each label."""
    params = target.space.constrain(target.space.centre())
    for prefix, family, columns in blocks(target.model.emissions, "emission"):
        for state, c in np.ndindex(target.model.n_states, len(columns)):
            values = y[labels == state, columns[c]]
            values = values[~np.isnan(values)]
            for name, value in family.guess(values).items() if len(values) else ():
                params[prefix + name][state, c] = value
    return {name: value for name, value in params.items() if name.startswith("emission/")}
