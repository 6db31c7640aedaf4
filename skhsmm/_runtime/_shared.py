"""Arrays that many calls of a compiled program share."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ._arrays import Array
from ._device import device

_SMALL = 64  # entries; a larger array takes longer to copy out of a bundle than to pass


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared:
    """A nest of arrays on the device. A compiled function receives the nest itself.

    Each argument costs a call a few microseconds, and a prior has dozens of tiny arrays. So those
    travel in one bundle of float64, which holds flags and indices exactly.
    """

    bundle: Array
    large: tuple[Array, ...]
    structure: Any = field(metadata={"static": True})
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, nest: Any) -> "Shared":
        leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, nest))
        small = [leaf.ravel() for leaf in leaves if leaf.size <= _SMALL]
        large = tuple(leaf for leaf in leaves if leaf.size > _SMALL)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        shared = cls(np.concatenate([np.zeros(0), *small]), large, structure, shapes)
        with jax.enable_x64(True), jax.default_device(device()):
            return jax.device_put(shared)

    def nest(self) -> Any:
        leaves, large, first = [], iter(self.large), 0
        for shape, dtype in self.shapes:
            size = math.prod(shape)
            if size > _SMALL:
                leaves.append(next(large))
            else:
                leaves.append(self.bundle[first : first + size].reshape(shape).astype(dtype))
                first += size
        return jax.tree.unflatten(self.structure, leaves)


def opened(arguments: tuple) -> tuple:
    """With its nest in place of each `Shared`."""

    def is_shared(node: Any) -> bool:
        return isinstance(node, Shared)

    return jax.tree.map(
        lambda node: node.nest() if is_shared(node) else node, arguments, is_leaf=is_shared
    )
