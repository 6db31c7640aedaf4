"""The uncertainty of a maximum-likelihood estimate."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._hsmm._parameter import Params
from .._hsmm._space import Space
from ..inference._hessian import covariance_at, covariance_within
from ._edges import WIDEST, Edges, edges_at, runaways
from ._target import Target

_STEP = 1e-4
_MOST_DRAWS, _MOST_CELLS = 10_000, 10_000_000
_DWARFS = 30  # times an entry's error from all other directions
_LOOSER = 3  # the error at an edge over that just inside, from which the edge is its cause


class Uncertainty(NamedTuple):
    std_errors: Params
    draws: Params
    """Normal in the free coordinates, so they respect each range; and one-sided at an edge."""
    at_edge: Params
    """Masks of the entries that are at an end of their range, made idle by one, or running away."""


def uncertainty(target: Target, params: Params) -> Uncertainty:
    """From the observed information, by the delta method; at an edge, by likelihood ratios."""
    space = target.space
    theta = space.unconstrain(params)
    covariance = covariance_at(target.density, theta, widest=WIDEST)
    factor = _root(covariance)
    std_errors = _spread(space, theta, factor)
    edges = edges_at(target, theta)
    inside = theta + edges.offsets(np.ones(len(edges.inwards)))
    if len(edges.inwards):
        factor = _factor_along(target, edges, inside)

    count = min(_MOST_DRAWS, _MOST_CELLS // len(theta))
    scores = np.random.default_rng(0).normal(size=(count, factor.shape[1] + len(edges.inwards)))
    normal, one_sided = np.split(np.vstack([scores, -scores]), [factor.shape[1]], axis=1)
    draws = space.constrain(theta + normal @ factor.T + edges.offsets(one_sided))

    at_edge = _ruled_by_edges(space, theta, inside, factor, std_errors)
    for name, mask in runaways(target, theta, covariance).items():
        at_edge[name] = at_edge[name] | mask
    return Uncertainty(std_errors, draws, at_edge)


def _root(covariance: np.ndarray) -> np.ndarray:
    """A factor of it, even where rounding has taken its narrowest directions below 0."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(np.maximum(variances, 0.0))


def _spread(space: Space, theta: np.ndarray, factor: np.ndarray) -> Params:
    """The sd of each entry, to first order, if the coordinates' covariance has this factor."""
    centre, moved = space.constrain(theta), space.constrain(theta + _STEP * factor.T)
    with np.errstate(invalid="ignore"):  # an absorbing state's mean dwell is infinite
        slopes = {name: np.nan_to_num(moved[name] - centre[name]) / _STEP for name in centre}
    return {name: np.linalg.norm(values, axis=0) for name, values in slopes.items()}


def _factor_along(target: Target, edges: Edges, inside: np.ndarray) -> np.ndarray:
    """That of the covariance of the directions that neither leave an edge nor near one.

    It is measured just `inside`. At the edge itself, the terms on a move that never happens have no
    effect, and would be drawn so large that it did happen.
    """
    basis = null_space(edges.inwards).T
    if not len(basis):
        return np.zeros((len(inside), 1))
    covariance = covariance_within(target.density, inside, basis, widest=WIDEST)
    return basis.T @ _root(covariance)


def _ruled_by_edges(
    space: Space, theta: np.ndarray, inside: np.ndarray, factor: np.ndarray, std_errors: Params
) -> Params:
    """Masks of the entries that vary only by leaving an edge, or that matter only once it is left.

    A dwell law that has closed in on one length has both: its spread, and its mean.
    """
    here, there = space.constrain(theta), space.constrain(inside)
    masks: Params = {}
    for name, errors in _spread(space, theta, factor).items():
        with np.errstate(invalid="ignore"):
            leaves = np.abs(there[name] - here[name]) > _DWARFS * errors
        masks[name] = leaves | (std_errors[name] > _LOOSER * errors)
    return masks
