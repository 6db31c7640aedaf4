"""Starting points, each from a crude labelling of the rows."""

from dataclasses import replace
from itertools import combinations, permutations

import numpy as np

from .._hsmm._beliefs import clip_outliers
from .._hsmm._parameter import Params
from .._hsmm._symmetry import Symmetry
from . import _segmentations
from ._target import Target

_MOST_TO_PERMUTE = 4  # states; beyond that, labels are matched to states by swapping pairs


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
        families = target.hsmm.emissions.families
        self.features = _segmentations.features_of(
            target.hsmm.emissions.per_trial(rows.y, rows.x), families, self.n_states
        )

    def fresh(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Up to `count` distinct points."""
        labellings = _segmentations.by_value(self.features, self.n_states, count, rng)
        points = map(self._point, labellings)
        return list({point.tobytes(): point for point in points}.values())

    def near(self, theta: np.ndarray, most: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Points at which the states of `theta` are rearranged."""
        target = self.target
        smoothed = target.at(target.space.constrain(theta)).first_pass(target.rows).smoothed
        labels = smoothed[target.rows.observed].argmax(axis=1)
        moves = _segmentations.rearranged(self.features, labels, self.n_states, most, rng)
        return [self._point(own) for own in moves]

    def _point(self, labels: np.ndarray) -> np.ndarray:
        guess = self._guess(labels)
        order = self._best_order(guess)
        if self.rows.ruled_out.size:
            distances = np.abs(np.arange(self.n_states) - np.argsort(order)[labels][:, None])
            guess = self._guess(np.where(self.rows.ruled_out, np.inf, distances).argmin(axis=1))
            order = np.arange(self.n_states)
        return self._thetas(guess, order[None])[0]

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
            values = self.target.density.values(self._thetas(guess, orders))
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

    def _thetas(self, guess: Params, orders: np.ndarray) -> np.ndarray:
        spec, space = self.target.spec, self.target.space
        moved = spec.relabelled({name: value[None] for name, value in guess.items()}, orders)
        params = {
            name: np.broadcast_to(value, (len(orders), *space.parameters[name].shape))
            for name, value in (self.blank | moved).items()
        }
        thetas = space.unconstrain(params)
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
