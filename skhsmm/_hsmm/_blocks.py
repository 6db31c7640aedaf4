"""The states or columns that share a family, and their share of the model's arrays."""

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
    """A family with its `members`, which are positions on one axis of each of its parameters."""

    family: F
    members: np.ndarray
    prefix: str  # turns the family's name for a parameter into the model's
    everyone: bool

    @cached_property
    def laws(self) -> dict[str, Law]:
        """The family's, with the right ranges and no other meaning."""
        if isinstance(self.family, Emission):
            return self.family.joint_priors([_VAGUE_COLUMN] * len(self.members))
        return self.family.priors(_VAGUE_DWELL)

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of one member's value, by the family's names."""
        n_axes_of_members = isinstance(self.family, Emission)
        return {name: value_shape(law)[n_axes_of_members:] for name, law in self.laws.items()}

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        return self.family.declarations(self.laws)

    def index(self, name: str) -> tuple:
        """The block's entries, from the members' axis on."""
        members = slice(None) if self.everyone else self.members
        return (members, *(slice(size) for size in self.shapes[name]))

    def select(self, params: Params) -> Params:
        """The block's parameters, under the family's names."""
        return {name: params[self.prefix + name][..., *self.index(name)] for name in self.shapes}

    def update(self, params: Params, of_block: Params) -> None:
        """Write some of the block's parameters into the model's."""
        for name, value in of_block.items():
            params[self.prefix + name][..., *self.index(name)] = value


def find_blocks(families: Sequence[F], prefix: str) -> list[Block[F]]:
    blocks = []
    for family in dict.fromkeys(families):
        members = np.flatnonzero([other is family or other == family for other in families])
        everyone = len(members) == len(families)
        blocks.append(Block(family, members, prefix, everyone))
    return blocks


def widest_shapes(blocks: Sequence[Block]) -> dict[str, tuple[int, ...]]:
    """By the families' names, a shape that holds any member's value."""
    shapes: dict[str, tuple[int, ...]] = {}
    for block in blocks:
        for name, shape in sorted(block.shapes.items()):
            shapes[name] = tuple(map(max, shape, shapes.get(name, shape)))
    return shapes


def value_shape(law: Law) -> tuple[int, ...]:
    return np.shape(law.constrain(law.centre))
