"""Symmetries: the ways to renumber a model's states that leave the model as it is."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.optimize import linear_sum_assignment

_MOST_MOVES = 1000  # A cycle of K states has K moves, and only contrived structures have more.


@dataclass(frozen=True)
class Symmetry:
    """A set of relabellings: any one of the `moves`, and then any shuffle within `classes`.

    A relabelling is an `order`: new state j is old state ``order[j]``.
    """

    classes: tuple[tuple[int, ...], ...]
    moves: tuple[tuple[int, ...], ...]  # such as the turns of a cycle; the first changes nothing

    @classmethod
    def none(cls, n_states: int) -> "Symmetry":
        """Make the symmetry under which every state keeps its number."""
        return cls.within((), n_states)

    @classmethod
    def within(cls, classes: tuple[tuple[int, ...], ...], n_states: int) -> "Symmetry":
        """Make the symmetry that only shuffles the states within each of these classes."""
        return cls(classes, (tuple(range(n_states)),))

    @classmethod
    def of(cls, marks: Sequence[Sequence[Hashable]]) -> "Symmetry":
        """Find the relabellings that leave a table of marks as it is.

        ``marks[j][k]`` is what is known of the move from j to k, or for k = j of the state itself.
        """
        codes: dict[Hashable, int] = {}
        table = np.array([[codes.setdefault(mark, len(codes)) for mark in row] for row in marks])
        classes: list[list[int]] = []
        for state in range(len(table)):
            twins = next((group for group in classes if _can_swap(table, group[0], state)), None)
            if twins is None:
                classes.append([state])
            else:
                twins.append(state)
        moves = list(islice(_moves(table, classes, []), _MOST_MOVES + 1))
        return cls(
            tuple(map(tuple, classes)), tuple(moves[: 1 if len(moves) > _MOST_MOVES else None])
        )

    @property
    def log_size(self) -> float:
        """The logarithm of the number of relabellings."""
        within_classes = sum(math.lgamma(len(group) + 1) for group in self.classes)
        return math.log(len(self.moves)) + within_classes

    @property
    def orbits(self) -> np.ndarray:
        """Whether some relabelling turns state k into state j, as a (K, K) matrix."""
        moves = np.array(self.moves)
        orbits = np.eye(moves.shape[1], dtype=bool)
        for group in self.classes:
            orbits[np.ix_(np.array(group), moves[:, group].ravel())] = True
        return orbits

    def together(self, states: Sequence[int]) -> bool:
        """Whether these states can be shuffled at will."""
        return len(states) == 1 or any(set(states) <= set(group) for group in self.classes)

    def rising(self, keys: np.ndarray) -> np.ndarray:
        """For each row of (n, K) `keys`, pick the allowed order that puts low keys first."""
        options = np.tile(np.array(self.moves), (len(keys), 1, 1))
        moved = keys[:, np.array(self.moves)]
        for group in map(list, self.classes):
            ranks = np.argsort(moved[..., group], axis=-1, kind="stable")
            options[..., group] = np.take_along_axis(options[..., group], ranks, axis=-1)
        final = np.take_along_axis(keys[:, None], options, axis=-1)
        best = np.lexsort(np.moveaxis(final, -1, 0)[::-1])[:, 0]
        return options[np.arange(len(keys)), best]

    def cheapest(self, costs: np.ndarray) -> np.ndarray:
        """For each of (n, K, K) `costs`, pick the allowed order with the least total cost.

        The total is the sum of ``costs[j, order[j]]`` over the states j.
        """
        states = np.arange(costs.shape[1])
        orders = np.tile(states, (len(costs), 1))
        for i in np.flatnonzero((costs.argmin(axis=2) != states).any(axis=1)):
            options = np.array(self.moves)
            for order in options:
                for group in (list(group) for group in self.classes if len(group) > 1):
                    chosen = linear_sum_assignment(costs[i][group][:, order[group]])[1]
                    order[group] = order[group][chosen]
            orders[i] = options[costs[i][states, options].sum(axis=1).argmin()]
        return orders


def _can_swap(table: np.ndarray, j: int, k: int) -> bool:
    """Whether swapping states j and k leaves the table of marks as it is."""
    order = np.arange(len(table))
    order[[j, k]] = k, j
    return bool((table[np.ix_(order, order)] == table).all())


def _moves(
    table: np.ndarray, classes: list[list[int]], images: list[list[int]]
) -> Iterator[tuple[int, ...]]:
    """Yield each way to map whole classes onto classes that leaves the table as it is.

    It works by backtracking. `images` holds the classes onto which the first ones are mapped.
    """
    old = [state for group in images for state in group]
    new = [state for group in classes[: len(images)] for state in group]
    if not (table[np.ix_(old, old)] == table[np.ix_(new, new)]).all():
        return
    if len(images) == len(classes):
        yield tuple(old[place] for place in np.argsort(new))
        return
    for group in classes:
        if group not in images and len(group) == len(classes[len(images)]):
            yield from _moves(table, classes, [*images, group])
