"""Starting points for the search, each made from a crude labelling of the rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from hashlib import blake2b
from itertools import combinations, islice, permutations

import numpy as np
from scipy.cluster.vq import vq
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.stats import rankdata

from .._hsmm._beliefs import clip_outliers
from .._hsmm._parameter import Params
from .._hsmm._symmetry import Symmetry
from ..families import CategoricalEmission, Emission
from ..families._mixture import clustered
from ._degenerate import MANY_TIES
from ._em import regularity
from ._target import Target

_WINDOWS = (1, 5, 3, 15, 45)
"""The windows of moving averages. Long visits of similar states show only after smoothing."""

N_FIXED = 5
"""So many labellings depend on no seed, which makes different seeds agree on the best mode."""

_RANGE_WINDOW = 5
_K_MEANS_STEPS = 8
_TILT = 1.0  # the sd of the log of a column's weight, when a state is split
_LEAST_VARIANCE = 0.01  # A standardised feature has at least this variance within a state.
_LESS_OFTEN = 3  # A state is split by its values this many times as often as by its dwells.

View = Callable[[np.ndarray], np.ndarray]
"""A function from the labels to some columns by which a state's rows can be split."""


def features_of(y: np.ndarray, families: Sequence[Emission], n_states: int) -> np.ndarray:
    """Turn the values into columns without NaN, in which one state's rows lie close together."""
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
    """Give unordered symbols numerical scores, so that those which follow each other lie close.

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


def over_windows(features: np.ndarray, width: int) -> np.ndarray:
    """Describe each row by the level and the log spread of the features in a window around it."""
    levels = uniform_filter1d(features, width, axis=0)
    variances = uniform_filter1d(features**2, width, axis=0) - levels**2
    return np.hstack([levels, np.log(variances + _LEAST_VARIANCE) / 2])


def by_value(
    features: np.ndarray, n_states: int, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Make labellings that differ in how much the series is smoothed and where it is cut."""
    widest = 1 + len(features) // (4 * n_states)
    yield _by_range(uniform_filter1d(features, min(_RANGE_WINDOW, widest), axis=0), n_states)
    for i in range(count - 1):
        smooth = uniform_filter1d(features, min(_WINDOWS[i % len(_WINDOWS)], widest), axis=0)
        even = np.full(n_states, 1 / n_states)
        shares = even if i < N_FIXED - 1 else rng.dirichlet(np.full(n_states, 2))
        labels = _cut(smooth, shares)
        yield _k_means(smooth, labels, n_states) if i % 3 < 2 else labels


def rough_labels(y: np.ndarray, n_states: int) -> np.ndarray:
    """Label (rows, columns) values by their local level or their local spread, without a model.

    Of those two labellings, the one under which normal laws fit the states better is taken.
    """
    values = standardised(np.column_stack([clip_outliers(column) for column in y.T]))
    if n_states == 1 or len(y) < 4 * n_states:
        return np.arange(len(y)) % n_states
    levels = np.column_stack([median_filter(column, _RANGE_WINDOW) for column in values.T])
    spreads = np.log(uniform_filter1d(np.abs(values), 3 * _RANGE_WINDOW, axis=0).clip(1e-3))

    def misfit(labels: np.ndarray) -> float:
        variances = _centres(values**2, labels, n_states) - _centres(values, labels, n_states) ** 2
        # Each switch is charged for, or labels that merely cut the range would always win.
        switching = 2 * np.count_nonzero(np.diff(labels))
        return np.log(variances + _LEAST_VARIANCE)[labels].sum() / 2 + switching

    return min((_by_range(features, n_states) for features in (levels, spreads)), key=misfit)


def _by_range(features: np.ndarray, n_states: int) -> np.ndarray:
    """Label the rows by k-means from equal parts of their range.

    Starting from equal shares of the rows would split a state that holds most of them.
    """
    score = _main_score(features)
    low, high = np.quantile(score, [0.005, 0.995])
    cuts = np.linspace(low, high, n_states + 1)[1:-1]
    labels = np.searchsorted(cuts, score)
    if not _all_used(labels, n_states):
        labels = _cut(features, np.full(n_states, 1 / n_states))
    return _k_means(features, labels, n_states)


def above_a_heap(features: np.ndarray, n_states: int) -> Iterator[np.ndarray]:
    """If many rows share the lowest value, give those a label, and cut the rest on a log scale.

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
    """Make labellings in which two similar states are merged and another is split.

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
    """Give 1 plus the log-likelihood that each pair of states loses by sharing a normal law."""
    counts = np.bincount(labels, minlength=n_states)[:, None] + 1e-9
    sums, squares = (counts * _centres(x, labels, n_states) for x in (features, features**2))

    def loss(counts: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
        variances = squares / counts - (sums / counts) ** 2 + _LEAST_VARIANCE
        return (counts * np.log(variances)).sum(axis=-1) / 2

    apart = loss(counts, sums, squares)
    together = loss(*(part[:, None] + part for part in (counts, sums, squares)))
    return 1 + np.maximum(together - apart[:, None] - apart, 0)


def visit_lengths(labels: np.ndarray) -> np.ndarray:
    """Give the log length of the visit that each row belongs to, as one column."""
    lengths = np.diff(np.flatnonzero(np.diff(labels, prepend=-1)), append=len(labels))
    return np.log(lengths).repeat(lengths)[:, None]


def _main_score(features: np.ndarray) -> np.ndarray:
    """Project the rows on their first principal axis."""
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


_MOST_TO_PERMUTE = 4  # With more states than this, labels are matched by swapping pairs.
_REGULAR = 6.0  # From this squared mean over its variance, a dwell law has several maxima.
_RETIMING = 0.6  # the step in the log of a mean dwell that leads to another of those maxima


class Starts:
    """A maker of starting points for a target. Each takes the `given` values that are not NaN."""

    def __init__(self, target: Target, given: Params) -> None:
        self.target, self.given = target, given
        self.n_states = target.hsmm.n_states
        self.blank = target.space.constrain(target.space.centre)
        observed = target.rows.observed
        sequences = np.cumsum(target.rows.starts)[observed]
        rows = target.rows[observed]
        self.rows = replace(
            rows,
            y=np.column_stack([clip_outliers(column) for column in rows.y.T]),
            starts=np.diff(sequences, prepend=-1) != 0,
        )
        self.features = self._features(rows.y)
        if (shortest := target.hsmm.dwells.shortest.min()) >= _RANGE_WINDOW:
            # No visit is shorter than this, so a window of that length shows a state best.
            self.features = over_windows(self.features, shortest)
        blocks = target.hsmm.emissions.blocks
        sizes = (b.shapes[key][0] for b in blocks if (key := b.family._component_key))
        self.n_components = max(sizes, default=1)
        self._tried: set[bytes] = set()
        self.regresses = target.hsmm.emissions.has_regressors

    @property
    def views(self) -> list[View]:
        """The ways of looking at a state's rows in order to split it."""
        return [lambda labels: self.features, visit_lengths, *[self._residuals] * self.regresses]

    @cached_property
    def _lowest(self) -> np.ndarray:
        """The least value of each coordinate at a start, which keeps a scale away from 0.

        Equal values suggest a scale of 0, but a prior all but rules that out, and no ascent comes
        back from there. Even n equal values only divide the prior's scale by √n.
        """
        space = self.target.space
        bounded = space.of_kind("scale") & self.target.spec.bayesian
        return np.where(bounded, space.centre - np.log(len(self.rows)) / 2, -np.inf)

    def _features(self, y: np.ndarray) -> np.ndarray:
        emissions = self.target.hsmm.emissions
        values = emissions.per_trial(y, self.rows.x)
        return features_of(values, emissions.families, self.n_states)

    def _residuals(self, labels: np.ndarray) -> np.ndarray:
        """Make features from regression residuals, for states that differ only in their slopes."""
        return self._features(self.target.hsmm.emissions.residuals(self.rows, labels))

    def fresh(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Make distinct starting points from `count` labellings, or more if that is very few."""
        count = max(count, N_FIXED)
        each = [self.features]
        if self.regresses:
            each.append(self._residuals(np.zeros(len(self.rows), int)))
        labellings: list[np.ndarray] = []
        for features in each:
            labellings += by_value(features, self.n_states, count, rng)
        labellings += above_a_heap(self.features, self.n_states)
        labellings += self._by_neighbours(count, rng)
        return self._points(labellings)

    def along(self, path: np.ndarray) -> np.ndarray:
        """Make the point that suits a path of states through all rows, and keeps their numbers."""
        guess = self._guess(path[self.target.rows.observed])
        stacked: Params = {name: value[None] for name, value in guess.items()}
        return self._thetas(stacked, np.arange(self.n_states)[None])[0]

    def _by_neighbours(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Label the rows for a mixture, by grouping clusters of values that follow each other."""
        if self.n_components == 1 or self.n_states == 1:
            return []
        labellings: list[np.ndarray] = []
        for turn in range(count):
            n_clusters = min((2 + turn % 2) * self.n_states * self.n_components, len(self.features))
            clusters = clustered(self.features.T, n_clusters, rng).astype(float)
            scores = symbol_scores(clusters, self.n_states - 1)
            labellings += by_value(scores, self.n_states, 1, rng)
        return labellings

    def near(
        self, theta: np.ndarray, states: np.ndarray, most: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Make starting points by merging and splitting the `states` of the point `theta`."""
        labels = states.argmax(axis=0)[self.target.rows.observed]
        moves = rearranged(self.features, self.views, labels, self.n_states, rng)
        return self._points(moves, most) + self._resplit(theta, labels, most, rng)

    def _resplit(
        self, theta: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Make starting points in which one state's mixture components are guessed afresh."""
        space, emissions = self.target.space, self.target.hsmm.emissions
        params, points = space.constrain(theta), []
        names = [block.prefix + name for block in emissions.blocks for name in block.shapes]
        for turn in range(count if self.n_components > 1 else 0):
            chosen = (labels == turn % self.n_states) & (rng.random(len(labels)) < 0.5)
            guess = emissions.guess(params, self.rows, np.where(chosen, labels, -1))
            point = space.unconstrain({name: guess[name] for name in names}, rest=theta)
            points.append(np.maximum(point, self._lowest))
        return points

    def retimed(self, theta: np.ndarray, logits: np.ndarray) -> list[np.ndarray]:
        """Make starting points with one regular state's mean dwell far shorter or longer.

        Regular visits can tile the same stretch in different numbers, and each is a maximum.
        """
        space = self.target.space
        of_means = self.target.of_dwells & space.of_kind("location")
        is_regular = regularity(logits, self.target.thresholds) > _REGULAR
        of_means &= np.append(is_regular, is_regular.any())[space.owners]
        steps = [_RETIMING * (np.arange(space.size) == i) for i in np.flatnonzero(of_means)]
        return [theta + sign * step for step in steps for sign in (-1, 1)]

    def _points(
        self, labellings: Iterable[np.ndarray], most: int | None = None
    ) -> list[np.ndarray]:
        """Make a starting point from each labelling that has not been tried yet."""
        untried = islice(filter(self._is_new, labellings), most)
        matched = [self._matched(labels) for labels in untried]
        if not matched:
            return []
        guesses, orders = zip(*matched, strict=True)
        stacked: Params = {
            name: np.stack([guess[name] for guess in guesses]) for name in guesses[0]
        }
        return list(self._thetas(stacked, np.array(orders)))

    def _is_new(self, labels: np.ndarray) -> bool:
        digest = blake2b(labels.astype(np.int16).tobytes()).digest()
        is_new = digest not in self._tried
        self._tried.add(digest)
        return is_new

    def _matched(self, labels: np.ndarray) -> tuple[Params, np.ndarray]:
        """Guess the parameters from some labels, and say which label stands for which state."""
        guess = self._guess(labels)
        order = self._best_order(guess)
        if not self.rows.ruled_out.size:
            return guess, order
        distances = np.abs(np.arange(self.n_states) - np.argsort(order)[labels][:, None])
        allowed_labels = np.where(self.rows.ruled_out, np.inf, distances).argmin(axis=1)
        return self._guess(allowed_labels), np.arange(self.n_states)

    def _guess(self, labels: np.ndarray) -> Params:
        return self.target.hsmm.guess(self.blank, self.rows, labels)

    def _best_order(self, guess: Params) -> np.ndarray:
        """Assign the labels to the states in the way that gives the highest density."""
        spec, order = self.target.spec, np.arange(self.n_states)
        everyone = tuple(range(self.n_states))
        if spec.ordered == (everyone,) or (spec.symmetry.together(everyone) and not self.given):
            return self._sorted(guess, order[None])[0]
        few, allowed = self.n_states <= _MOST_TO_PERMUTE, self.target.hsmm.transitions.allowed
        if not few and allowed.sum() < self.n_states * (self.n_states - 1):
            order = _along_allowed_moves(np.asarray(guess["transitions"]), allowed)
            is_told = self.given or self.rows.ruled_out.size or spec.fixed.keys() - {"initial"}
            if not is_told and spec.symmetry == Symmetry.of(allowed.tolist()):
                return self._sorted(guess, order[None])[0]
        while True:
            orders = np.array(list(permutations(order)) if few else [order, *_swaps(order)])
            orders = self._sorted(guess, orders)
            stacked: Params = {name: value[None] for name, value in guess.items()}
            values = self.target.density.values(self._thetas(stacked, orders))
            order = orders[values.argmax()]
            if few or not values.max() > values[0]:
                return order

    def _sorted(self, guess: Params, orders: np.ndarray) -> np.ndarray:
        """Sort each assignment within the groups of states whose order is part of the model."""
        spec = self.target.spec
        if not spec.ordered:
            return orders
        keys = spec.keys(self.blank | guess)[orders]
        within = Symmetry.within(spec.ordered, self.n_states).rising(keys)
        return np.take_along_axis(orders, within, axis=1)

    def _thetas(self, guesses: Params, orders: np.ndarray) -> np.ndarray:
        """Turn guessed parameters into coordinates, once for each assignment in `orders`."""
        spec, space = self.target.spec, self.target.space
        moved = spec.relabelled(guesses, orders)
        params: Params = {
            name: np.broadcast_to(value, (len(orders), *space.parameters[name].shape))
            for name, value in (self.blank | moved).items()
        }
        thetas = np.maximum(space.unconstrain(params), self._lowest)
        if not self.given:
            return thetas
        params = space.constrain(thetas)
        chosen = {name: np.where(np.isnan(v), params[name], v) for name, v in self.given.items()}
        return space.unconstrain(params | chosen)


def _along_allowed_moves(switches: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Assign labels to states, so that most of the `switches` between labels are allowed moves.

    Swapping pairs hardly ever unwinds a long cycle. So each label in turn is taken for state 0, and
    the state and label that agree best with those so far are added, one pair after another.
    """
    n_states, orders = len(allowed), []
    for first in range(n_states):
        order, gains = np.zeros(n_states, int), np.zeros((n_states, n_states))
        state, label = 0, first
        for _ in range(n_states):
            order[state] = label
            gains += np.outer(allowed[state], switches[label])
            gains += np.outer(allowed[:, state], switches[:, label])
            gains[state] = gains[:, label] = -np.inf
            state, label = divmod(int(gains.argmax()), n_states)
        orders.append(order)
    return max(orders, key=lambda order: switches[np.ix_(order, order)][allowed].sum())


def _swaps(order: np.ndarray) -> list[np.ndarray]:
    swaps = []
    for j, k in combinations(range(len(order)), 2):
        swapped = order.copy()
        swapped[[j, k]] = order[[k, j]]
        swaps.append(swapped)
    return swaps
