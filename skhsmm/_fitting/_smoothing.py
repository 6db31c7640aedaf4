"""The roughness of each smooth where there is no prior on it, by marginal likelihood.

A curve's coordinates are standard normal under its penalty. So in Laplace's approximation, the
slope of the log marginal likelihood in the log roughness is their squared sum less their effective
number. Scaling the roughness until the two agree is the update of Wood and Fasiolo (2017),
Biometrics 73, 1071-1081.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._hsmm._parameter import Params
from .._hsmm._specification import Specification
from ..inference._optimiser import Maximum, covariance_at
from ._search import Search
from ._target import Target

_MOST_ROUNDS = 40
_FLAT_ENOUGH = 0.02  # the slope at which a roughness has settled
_LARGEST_FACTOR = 4.0  # by which one round changes a roughness
_ROUGHEST = 10.0  # times the first: a covariate that separates the rows would ask for any
_WIDEST = 20.0  # the sd given to a flat direction


class _Curve(NamedTuple):
    """One roughness that is to be learnt."""

    name: str
    places: np.ndarray  # its entries: one, or several if they are tied
    coordinates: np.ndarray  # a mask of those that it scales


def with_roughness(target: Target, roughness: Params) -> Target:
    if not roughness:
        return target
    return replace(target, spec=replace(target.spec, roughness=roughness))


def first_roughness(spec: Specification) -> Params:
    """The prior's scale, which lets a curve follow the data freely."""
    space = spec.space
    names = [name for name, one in space.parameters.items() if one.kind == "roughness"]
    return space.constrain(space.centre, names)


def smoothed(target: Target, best: Maximum, search: Search) -> tuple[Target, Maximum]:
    """The target whose roughness suits the data, and its maximum."""
    curves, first = list(_curves(target)), target.spec.roughness
    for _ in range(_MOST_ROUNDS if curves else 0):
        freedom = _freedom(target, best.theta)
        squares = np.array([np.sum(best.theta[curve.coordinates] ** 2) for curve in curves])
        counts = np.array([freedom[curve.coordinates].sum() for curve in curves])
        factors = np.sqrt(squares / np.maximum(counts, 1e-9))
        factors = np.clip(factors, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        roughness = {name: np.array(values) for name, values in target.spec.roughness.items()}
        slopes = np.abs(squares - counts)
        for i, (name, places, _) in enumerate(curves):
            ceiling = _ROUGHEST * np.take(first[name], places)
            if factors[i] > 1 and (roughness[name].flat[places] >= ceiling).all():
                slopes[i] = 0.0
            roughness[name].flat[places] = np.minimum(
                factors[i] * roughness[name].flat[places], ceiling
            )
        if slopes.max() < _FLAT_ENOUGH:
            break
        params = target.space.constrain(best.theta)
        target = with_roughness(target, dict(roughness))
        theta = target.space.unconstrain(params)
        best = search.ascend(target, best._replace(theta=theta, curvature=None))
    return target, best


def effective_parameters(target: Target, theta: np.ndarray) -> float | None:
    """With one more for each roughness that was learnt; None if nothing is penalised."""
    if not target.space.maps.penalised.size:
        return None
    return float(_freedom(target, theta).sum()) + len(list(_curves(target)))


def _freedom(target: Target, theta: np.ndarray) -> np.ndarray:
    """How far each coordinate is settled by the data, and not by its penalty: from 0 to 1."""
    variances = np.diag(covariance_at(target.density, theta, widest=_WIDEST))
    return np.where(target.space.maps.penalised, np.maximum(1 - variances, 0.0), 1.0)


def _curves(target: Target) -> Iterator[_Curve]:
    space, learnable = target.space, replace(target.spec, roughness={}).unordered
    for parameter in space.parameters.values():
        if parameter.curves is None:
            continue
        name = parameter.curves.roughness
        for slot in learnable[name].finest_slots():
            places = slot.places.ravel()
            coordinates = space.coordinates([parameter]) & np.isin(space.roughness_places, places)
            if coordinates.any():
                yield _Curve(name, places, coordinates)
