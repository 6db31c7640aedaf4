"""Terms on the mean dwell, as the likelihood takes them.

Their sum at a row is a *stretch*: the mean dwell less 1 is multiplied by its exponential, and the
row's hazards are those of the law with that mean. They are blended from tables at fixed stretches,
which lie closest together near 0. Being fixed, they make no row depend on any other.
"""

import numpy as np

from .._runtime._arrays import Array
from ..families.laws import namespace
from ..likelihood._blend import MARGIN
from ._predictor import moved

_N_EACH_SIDE, _UNIT, _SPACING = 13, 0.35, 0.24

KNOTS = _UNIT * np.sinh(_SPACING * np.arange(-_N_EACH_SIDE, _N_EACH_SIDE + 1))
"""The stretch of each table."""

LARGEST_STRETCH = _UNIT * np.sinh(_SPACING * (_N_EACH_SIDE - MARGIN))
"""A factor of about 16 either way. Beyond it, terms have no further effect."""


def bounded(stretches: Array) -> Array:
    return namespace(stretches).clip(stretches, -LARGEST_STRETCH, LARGEST_STRETCH)


def positions(stretches: Array) -> Array:
    """Among the `KNOTS`."""
    xp, ratios = namespace(stretches), bounded(stretches) / _UNIT
    # This is arcsinh, which XLA works out at several times the cost.
    return _N_EACH_SIDE + xp.log(ratios + xp.sqrt(1 + ratios**2)) / _SPACING


def stretched_means(means: Array, stretches: Array) -> Array:
    return moved(means, stretches, "log", floor=1.0)
