"""The uncertainty of a maximum-likelihood estimate, inside its range and at its edge.

In the free coordinates an edge is infinitely far away. The likelihood is level towards it, and
falls only some way back inside.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._hsmm._parameter import Parameter, Params
from .._hsmm._space import Space
from ..inference._density import Density
from ..inference._optimiser import covariance_at, covariance_within
from ._identification import WIDEST, idle_parameters, runaways
from ._target import Target

_OUTWARDS = 5.0  # a step that takes a probability 150 times nearer to 0
_LEVEL = 0.01  # the loss of log-likelihood over that step, below which it is level
_SMALL = 0.01  # a probability above this is not worth probing
_FALL = 1.35  # the loss of log-likelihood at the end of a 90% interval
_BISECTIONS = 12


class Edges(NamedTuple):
    """A direction back inside from each edge, and how the log-likelihood falls along it.

    Its loss at a distance d is ``losses * exp(rates * (d - distances))``.
    """

    inwards: np.ndarray  # (edge, coordinate)
    distances: np.ndarray
    losses: np.ndarray
    rates: np.ndarray

    def offsets(self, scores: np.ndarray) -> np.ndarray:
        """Turn (..., edge) standard normal scores into moves inwards from the edges.

        A score above 0 moves in until the loss is half its square, so that quantiles of the moves
        are the ends of likelihood-ratio intervals. Any other score stays at the edge.
        """
        with np.errstate(divide="ignore"):
            further = np.log(np.maximum(scores, 0) ** 2 / 2 / self.losses) / self.rates
        return np.maximum(self.distances + further, 0) @ self.inwards


def edges_at(target: Target, theta: np.ndarray) -> Edges:
    """Find the edges of the parameters' ranges at which the maximum `theta` lies."""
    density, top = target.density, target.density(theta)[0]
    inwards = _ways_inwards(target.space, theta)
    losses = top - density.values(theta - _OUTWARDS * inwards)
    inwards = inwards[np.abs(losses) < _LEVEL]
    spans = np.abs(inwards * (theta - target.space.centre)).max(axis=1, initial=0) + WIDEST
    distances = _distances_to(top - _FALL, density, theta, inwards, spans)
    values, gradients = density.values_and_gradients(theta + distances[:, None] * inwards)
    losses, slopes = top - values, -(gradients * inwards).sum(axis=1)
    # A direction that is level both ways is no edge: the data say nothing of it at all.
    falls = np.isfinite(losses) & (losses > _FALL / 2) & (slopes > 0)
    return Edges(inwards[falls], distances[falls], losses[falls], slopes[falls] / losses[falls])


def _ways_inwards(space: Space, theta: np.ndarray) -> np.ndarray:
    """List the directions that might lead inwards from an edge.

    Each leads a coordinate towards its centre, or raises one small probability.
    """
    shares = _shares(space)
    alone = ~(space.coordinates(shares) | space.of_kind("coefficient") | space.angles)
    ways = list(np.diag(np.where(theta > space.centre, -1.0, 1.0))[alone])
    params = space.constrain(theta)
    for parameter in shares:
        values = params[parameter.name]
        here = space.unconstrain({parameter.name: values}, theta)
        for place in np.flatnonzero(values < _SMALL):
            raised = np.array(values)
            raised.flat[place] = max(raised.flat[place], 1e-300) * math.e
            way = np.round(space.unconstrain({parameter.name: raised}, theta) - here, 6)
            if way.any():  # a fixed entry has none, and tied ones have one between them
                ways.append(way)
    return np.reshape(ways, (-1, space.size))


def _shares(space: Space) -> list[Parameter]:
    """Return the parameters that are vectors of probabilities."""
    return [parameter for parameter in space.parameters.values() if parameter.holds_probabilities]


def _distances_to(
    value: float, density: Density, theta: np.ndarray, directions: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """Find by bisection how far along each direction the density falls below `value`."""
    near, far = np.zeros(len(spans)), spans
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        above = density.values(theta + middle[:, None] * directions) > value
        near, far = np.where(above, middle, near), np.where(above, far, middle)
    return far


_STEP = 1e-4
_MOST_DRAWS, _MOST_CELLS = 10_000, 10_000_000
_DWARFS = 30  # An edge rules an entry that it moves by so many times the entry's other error.
_LOOSER = 3  # So it does if the entry's error at the edge is so many times that just inside.


class Uncertainty(NamedTuple):
    """How sure a maximum-likelihood estimate is, for each entry of each parameter."""

    std_errors: Params
    draws: Params
    """Draws that are normal in the free coordinates, and one-sided at an edge."""
    at_edge: Params
    """Masks of the entries that are at an end of their range, made idle by one, or running away."""
    unidentified: Params
    """Masks of the entries that the data cannot identify. Their standard errors are NaN."""


def uncertainty(target: Target, params: Params) -> Uncertainty:
    """Work out the uncertainty of an estimate from the observed information.

    Standard errors come by the delta method. At an edge, likelihood ratios take their place.
    """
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
    running = runaways(target, theta, covariance).masks
    idle = idle_parameters(target, params, target.expected_counts(params)).masks
    unidentified: Params = {}
    for name, errors in std_errors.items():
        at_edge[name] = at_edge[name] | running.get(name, False)
        unidentified[name] = np.zeros(errors.shape, bool) | idle.get(name, False)
        unidentified[name] |= running.get(name, False)
        std_errors[name] = np.where(unidentified[name], np.nan, errors)
    return Uncertainty(std_errors, draws, at_edge, unidentified)


def _root(covariance: np.ndarray) -> np.ndarray:
    """Factor a covariance matrix, even if rounding has made some of its variances negative."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(np.maximum(variances, 0.0))


def _spread(space: Space, theta: np.ndarray, factor: np.ndarray) -> Params:
    """Return each entry's sd to first order, if the coordinates' covariance has this factor."""
    centre, moved = space.constrain(theta), space.constrain(theta + _STEP * factor.T)
    with np.errstate(invalid="ignore"):  # an absorbing state's mean dwell is infinite
        slopes = {name: np.nan_to_num(moved[name] - centre[name]) / _STEP for name in centre}
    return {name: np.linalg.norm(values, axis=0) for name, values in slopes.items()}


def _factor_along(target: Target, edges: Edges, inside: np.ndarray) -> np.ndarray:
    """Factor the covariance of the directions that run along the edges.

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
    """Mark the entries that vary only by leaving an edge, or matter only once it is left.

    A probability of 0 is of the first kind, and a term that acts on it is of the second.
    """
    here, there = space.constrain(theta), space.constrain(inside)
    masks: Params = {}
    for name, errors in _spread(space, theta, factor).items():
        with np.errstate(invalid="ignore"):
            leaves = np.abs(there[name] - here[name]) > _DWARFS * errors
        masks[name] = leaves | (std_errors[name] > _LOOSER * errors)
    return masks
