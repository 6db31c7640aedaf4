"""Peaks at which a state has closed in on one repeated value.

A density can be made as high as one likes at a tie, so such a peak is only as high as the variance
floor or the prior lets it be. It is the honest answer where the value fills much of a column or
comes in long runs, and an artefact otherwise.
"""

import numpy as np

from .._model import blocks, under
from .._rows import MANY_TIES, commonest
from .._space import Space
from ..families.laws import InverseGamma
from ._target import Target

_LONG_RUN = 5


def is_artefact(target: Target, theta: np.ndarray) -> bool:
    """Whether some state is a spike on ties that are no regime of their own."""
    params = target.space.constrain(theta)
    for prefix, family, columns in blocks(target.model.emissions, "emission"):
        for name, law in under(target.space.laws, prefix).items():
            if not isinstance(law, InverseGamma) or prefix + "mean" not in params:
                continue
            for c, y in enumerate(target.rows.y.T[columns]):
                value, share = commonest(y)
                means, sds = params[prefix + "mean"][:, c], params[prefix + name][:, c]
                nearest = np.nanmin(np.abs(y - value), initial=np.inf, where=y != value)
                alone = (np.abs(means - value) < sds) & (3 * sds < nearest)
                spike = (alone & (family.support != "non_negative")) | (sds < 2 * law.floor[:, c])
                if spike.any() and share < MANY_TIES and _mean_run(y == value) < _LONG_RUN:
                    return True
    return False


def _mean_run(tied: np.ndarray) -> float:
    return tied.sum() / np.count_nonzero(np.diff(tied, prepend=False) & tied)


def on_the_floor(space: Space, theta: np.ndarray) -> bool:
    """Whether any state's spread is held up by the variance floor."""
    parts = space.split(theta)
    return any(
        (law.constrain(parts[name]) < 2 * law.floor).any()
        for name, law in space.laws.items()
        if isinstance(law, InverseGamma)
    )
