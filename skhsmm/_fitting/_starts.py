"""Starting points, each from a crude labelling of the rows."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from hashlib import blake2b
from itertools import combinations, islice, permutations

import numpy as np

from .._hsmm._beliefs import clip_outliers
from .._hsmm._parameter import Params
from .._hsmm._symmetry import Symmetry
from ..families._mixture import clustered
from . import _segmentations
from ._m_step import regularity
from ._segmentations import View
from ._target import Target

_MOST_TO_PERMUTE = 4  # states; beyond that, labels are matched to states by swapping pairs
_REGULAR = 6.0  # a dwell's squared mean over its variance, from which it has several maxima
_RETIMING = 0.6  # of the log of a mean dwell


class Starts:
    """Makes starting points for a target. All take the `given` values, where those are not NaN."""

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
        blocks = target.hsmm.emissions.blocks
        sizes = (b.shapes[key][0] for b in blocks if (key := b.family._component_key))
        self.n_components = max(sizes, default=1)
        self.views: list[View] = [lambda labels: self.features, _segmentations.visit_lengths]
        self._tried: set[bytes] = set()
        self.regresses = target.hsmm.emissions.has_regressors
        if self.regresses:
            self.views.append(self._residuals)

    @cached_property
    def _lowest(self) -> np.ndarray:
        """Of each coordinate. Equal values suggest a scale of 0, which a prior all but rules out.

        No ascent comes back from there. Even n such values only divide the prior's scale by √n.
        """
        space = self.target.space
        bounded = space.of_kind("scale") & self.target.spec.bayesian
        return np.where(bounded, space.centre - np.log(len(self.rows)) / 2, -np.inf)

    def _features(self, y: np.ndarray) -> np.ndarray:
        emissions = self.target.hsmm.emissions
        values = emissions.per_trial(y, self.rows.x)
        return _segmentations.features_of(values, emissions.families, self.n_states)

    def _residuals(self, labels: np.ndarray) -> np.ndarray:
        """States that differ in how they answer to regressors need not differ in their values."""
        return self._features(self.target.hsmm.emissions.residuals(self.rows, labels))

    def fresh(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Distinct points from `count` labellings, or from all that depend on no seed."""
        count = max(count, _segmentations.N_FIXED)
        each = [self.features]
        if self.regresses:
            each.append(self._residuals(np.zeros(len(self.rows), int)))
        labellings: list[np.ndarray] = []
        for features in each:
            labellings += _segmentations.by_value(features, self.n_states, count, rng)
        labellings += _segmentations.above_a_heap(self.features, self.n_states)
        labellings += self._by_company(count, rng)
        return self._points(labellings)

    def _by_company(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """The components of one state may lie far apart, and show only by following each other."""
        if self.n_components == 1 or self.n_states == 1:
            return []
        labellings: list[np.ndarray] = []
        for turn in range(count):
            n_clusters = min((2 + turn % 2) * self.n_states * self.n_components, len(self.features))
            clusters = clustered(self.features.T, n_clusters, rng).astype(float)
            scores = _segmentations.symbol_scores(clusters, self.n_states - 1)
            labellings += _segmentations.by_value(scores, self.n_states, 1, rng)
        return labellings

    def near(
        self, theta: np.ndarray, states: np.ndarray, most: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Points at which the `states` of `theta`, given as probabilities, are rearranged."""
        labels = states.argmax(axis=0)[self.target.rows.observed]
        moves = _segmentations.rearranged(self.features, self.views, labels, self.n_states, rng)
        return self._points(moves, most) + self._resplit(theta, labels, most, rng)

    def _resplit(
        self, theta: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Points at which one state's components are guessed afresh, from some of its rows."""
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
        """Points at which one state's mean dwell is far shorter or longer than at `theta`.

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
        """One for each labelling that has not been tried yet."""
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
        """The parameters that the labels suggest, and which label is which state."""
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
        """Which label is which state. The density knows all that tells the states apart."""
        spec, order = self.target.spec, np.arange(self.n_states)
        everyone = tuple(range(self.n_states))
        if spec.ordered == (everyone,) or (spec.symmetry.together(everyone) and not self.given):
            return self._sorted(guess, order[None])[0]
        few = self.n_states <= _MOST_TO_PERMUTE
        while True:
            orders = np.array(list(permutations(order)) if few else [order, *_swaps(order)])
            orders = self._sorted(guess, orders)
            stacked: Params = {name: value[None] for name, value in guess.items()}
            values = self.target.density.values(self._thetas(stacked, orders))
            order = orders[values.argmax()]
            if few or not values.max() > values[0]:
                return order

    def _sorted(self, guess: Params, orders: np.ndarray) -> np.ndarray:
        """The orders, with each group whose order is part of the model put in that order."""
        spec = self.target.spec
        if not spec.ordered:
            return orders
        keys = spec.keys(self.blank | guess)[orders]
        within = Symmetry.within(spec.ordered, self.n_states).rising(keys)
        return np.take_along_axis(orders, within, axis=1)

    def _thetas(self, guesses: Params, orders: np.ndarray) -> np.ndarray:
        """A point for each order. `guesses` holds one guess for each, or one for all."""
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


def _swaps(order: np.ndarray) -> list[np.ndarray]:
    swaps = []
    for j, k in combinations(range(len(order)), 2):
        swapped = order.copy()
        swapped[[j, k]] = order[[k, j]]
        swaps.append(swapped)
    return swaps
