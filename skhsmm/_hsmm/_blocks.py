"""Blocks: the states or columns that share a family, and their part of the model's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from ..families._base import ColumnBelief, Declaration, Dwell, DwellBelief, Emission
from ..families.laws import Law
from ._parameter import Params

F = TypeVar("F", bound=Dwell | Emission)

_VAGUE_COLUMN = ColumnBelief(1.0, 1.0, 1.0, 1.0)
_VAGUE_DWELL = DwellBelief(2.0, 1.0)


@dataclass(frozen=True)
class Block(Generic[F]):
    """A family, with the states (for a dwell) or the columns (for an emission) that use it.

    Those are its `members`, and are positions on one axis of each of its parameters.
    """

    family: F
    members: np.ndarray
    prefix: str  # turns the family's name for a parameter into the model's
    everyone: bool  # whether all states, or all columns, are members

    @cached_property
    def laws(self) -> dict[str, Law]:
        """The family's priors under vague beliefs, which show each parameter's shape and range."""
        if isinstance(self.family, Emission):
            return self.family.joint_priors([_VAGUE_COLUMN] * len(self.members))
        return self.family.priors(_VAGUE_DWELL)

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one member's value of each parameter, under the family's own names."""
        n_axes_of_members = isinstance(self.family, Emission)
        return {name: value_shape(law)[n_axes_of_members:] for name, law in self.laws.items()}

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        """The role and the link of each of the family's parameters."""
        return self.family.declarations(self.laws)

    def index(self, name: str) -> tuple:
        """Return the index of the block's entries in a parameter, from the members' axis on."""
        members = slice(None) if self.everyone else self.members
        return (members, *(slice(size) for size in self.shapes[name]))

    def select(self, params: Params) -> Params:
        """Pick the block's parameters out of the model's, under the family's own names."""
        return {name: params[self.prefix + name][..., *self.index(name)] for name in self.shapes}

    def update(self, params: Params, of_block: Params) -> None:
        """Write some of the block's parameters into the model's."""
        for name, value in of_block.items():
            params[self.prefix + name][..., *self.index(name)] = value


def find_blocks(families: Sequence[F], prefix: str) -> list[Block[F]]:
    """Group equal families into blocks, in the order in which they first appear."""
    blocks = []
    for family in dict.fromkeys(families):
        members = np.flatnonzero([other is family or other == family for other in families])
        everyone = len(members) == len(families)
        blocks.append(Block(family, members, prefix, everyone))
    return blocks


def widest_shapes(blocks: Sequence[Block]) -> dict[str, tuple[int, ...]]:
    """Return, for each of the families' parameters, a shape that holds any member's value."""
    shapes: dict[str, tuple[int, ...]] = {}
    for block in blocks:
        for name, shape in sorted(block.shapes.items()):
            shapes[name] = tuple(map(max, shape, shapes.get(name, shape)))
    return shapes


def value_shape(law: Law) -> tuple[int, ...]:
    """Return the shape of a value that is drawn from this prior."""
    return np.shape(law.constrain(law.centre))
