"""Terms on the mean dwell, as the likelihood takes them.

Their sum at a row is a *stretch*: the mean dwell less 1 is multiplied by its exponential, and the
row's hazards are those of the law with that mean. They are blended from tables at fixed stretches,
which lie closest together near 0. Being fixed, they make no row depend on any other.
"""

from typing import NamedTuple

import numpy as np

from .._runtime._arrays import Array
from ..families.laws import namespace
from ..likelihood._blend import MARGIN
from ._predictor import moved

LARGEST_STRETCH = float(np.log(15))
"""Beyond it either way, terms have no further effect."""

_UNIT = 0.3  # the stretch up to which the knots are about evenly spaced


class Knots(NamedTuple):
    """The stretches that have a table."""

    spacing: float  # on the scale of arcsinh(stretch / unit)

    @property
    def _n_each_side(self) -> int:
        return int(np.ceil(np.arcsinh(LARGEST_STRETCH / _UNIT) / self.spacing + MARGIN))

    @property
    def n_knots(self) -> int:
        return 2 * self._n_each_side + 1

    @property
    def stretches(self) -> np.ndarray:
        return _UNIT * np.sinh(self.spacing * (np.arange(self.n_knots) - self._n_each_side))

    def positions(self, stretches: Array) -> Array:
        xp, ratios = namespace(stretches), bounded(stretches) / _UNIT
        # This is arcsinh, which XLA works out at several times the cost.
        return self._n_each_side + xp.log(ratios + xp.sqrt(1 + ratios**2)) / self.spacing


USUAL_KNOTS, CLOSE_KNOTS = Knots(0.2), Knots(0.08)
"""Saved models' answers depend on these."""


def bounded(stretches: Array) -> Array:
    return namespace(stretches).clip(stretches, -LARGEST_STRETCH, LARGEST_STRETCH)


def stretched_means(means: Array, stretches: Array) -> Array:
    return moved(means, stretches, "log", floor=1.0)
