"""The uncertainty of a maximum-likelihood estimate."""

from typing import NamedTuple

import numpy as np

from .._hsmm._parameter import Params
from ..inference._hessian import covariance_at
from ._target import Target

_WIDEST = 20.0  # the sd given to a flat direction, in free coordinates
_STEP = 1e-4
_MOST_DRAWS, _MOST_CELLS = 10_000, 10_000_000


class Uncertainty(NamedTuple):
    std_errors: Params
    draws: Params
    """From the law that is normal in the free coordinates, so they respect each range."""


def uncertainty(target: Target, params: Params) -> Uncertainty:
    """From the observed information, by the delta method."""
    space = target.space
    theta = space.unconstrain(params)
    factor = np.linalg.cholesky(covariance_at(target.density, theta, widest=_WIDEST))
    centre, moved = space.constrain(theta), space.constrain(theta + _STEP * factor.T)
    with np.errstate(invalid="ignore"):  # an absorbing state's mean dwell is infinite
        slopes = {name: np.nan_to_num(moved[name] - centre[name]) / _STEP for name in centre}
    count = min(_MOST_DRAWS, _MOST_CELLS // len(theta))
    offsets = np.random.default_rng(0).normal(size=(count, len(theta))) @ factor.T
    return Uncertainty(
        {name: np.linalg.norm(values, axis=0) for name, values in slopes.items()},
        space.constrain(theta + np.vstack([offsets, -offsets])),
    )
