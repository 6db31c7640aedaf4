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
from ..inference._optimiser import Curvature, Maximum
from ._identification import WIDEST
from ._search import Search
from ._target import Target

_MOST_ROUNDS = 20  # Each round takes one Hessian.
_MOST_STEPS = 100  # These are updates of the roughness within a round, which need no data.
_CLOSE = 0.5  # A maximum that moves by fewer standard errors than this needs no new Hessian.
_STEP = 1e-6  # The Hessian comes from differences of gradients that lie this far apart.
_FLAT_ENOUGH = 0.02  # A roughness has settled once the marginal likelihood's slope is below this.
_LARGEST_FACTOR = 4.0  # This limits one update either way, and a round's rise in a roughness.
_SMALL_FACTOR = 1.5  # A round may always change a roughness by this factor, either way.
_ROUGHEST = 10.0  # No roughness exceeds this multiple of its first, even under separation.


class _Curve(NamedTuple):
    """One roughness that is to be learnt."""

    name: str
    places: np.ndarray  # its entries: one, or several if they are tied
    coordinates: np.ndarray  # a mask of those that it scales


def with_roughness(target: Target, roughness: Params) -> Target:
    """Return the target with the roughness of its smooths held at these values."""
    if not roughness:
        return target
    return replace(target, spec=replace(target.spec, roughness=roughness))


def first_roughness(spec: Specification) -> Params:
    """Return the roughness to start from: the prior's scale, which leaves a curve free."""
    space = spec.space
    names = [name for name, one in space.parameters.items() if one.kind == "roughness"]
    return space.constrain(space.centre, names)


def smoothed(target: Target, best: Maximum, search: Search) -> tuple[Target, Maximum, float]:
    """Learn each roughness. Return the target that has them, its maximum, and its effective size.

    That size counts how far each coordinate is settled by the data and not by its penalty, from 0
    to 1, and one more for each roughness. A Hessian costs a pass over the rows for each coordinate,
    so each round takes one, and settles the roughness on the quadratic that it gives.
    """
    curves, first = list(_curves(target)), target.spec.roughness
    least, most = np.zeros(len(curves)), np.full(len(curves), _LARGEST_FACTOR)
    for _ in range(_MOST_ROUNDS):
        roughness = {name: np.array(values) for name, values in target.spec.roughness.items()}
        room = [np.min(np.take(first[n], at) / np.take(roughness[n], at)) for n, at, _ in curves]
        quadratic = _Quadratic(target, best.theta)
        bounds = least, np.minimum(most, _ROUGHEST * np.array(room))
        factors, n_steps = quadratic.best_factors(curves, *bounds)
        if not n_steps:
            return target, best, float(quadratic.freedom.sum()) + len(curves)
        for (name, places, _), factor in zip(curves, factors, strict=True):
            roughness[name].flat[places] *= factor
        params, target = target.space.constrain(best.theta), with_roughness(target, dict(roughness))
        # The quadratic can mislead far from its centre, and then the old parameters are higher.
        starts = np.array([quadratic.maximum, target.space.unconstrain(params)])
        theta, curvature = starts[target.density.values(starts).argmax()], quadratic.covariance
        best = search.ascend(
            target, best._replace(theta=theta, curvature=Curvature.diagonal(curvature))
        )
        if quadratic.distance_moved < _CLOSE and (factors < _LARGEST_FACTOR).all():
            break
        # The next round may undo only half of a large step, so that rounds cannot swing to and fro.
        back = np.maximum(np.sqrt(np.maximum(factors, 1 / factors)), _SMALL_FACTOR)
        least = np.where(factors > 1, 1 / back, 0.0)
        most = np.minimum(np.where(factors < 1, back, np.inf), _LARGEST_FACTOR)
    return target, best, float(quadratic.freedom.sum()) + len(curves)


def effective_size(target: Target, theta: np.ndarray) -> float:
    """Count the parameters at a maximum as `smoothed` does, leaving the roughness as it is."""
    if not target.space.maps.penalised.size:
        return target.space.size
    return float(_Quadratic(target, theta).freedom.sum()) + len(list(_curves(target)))


class _Quadratic:
    """The log-likelihood to second order about a maximum, under a roughness that may change."""

    def __init__(self, target: Target, theta: np.ndarray) -> None:
        self._theta, self._penalised = theta, target.space.maps.penalised
        points = theta + _STEP * np.eye(1 + len(theta), len(theta), k=-1)
        gradients = target.density.values_and_gradients(points)[1]
        with np.errstate(invalid="ignore"):
            hessian = np.nan_to_num((gradients[0] - gradients[1:]) / _STEP, posinf=0.0, neginf=0.0)
        # Without its penalty the likelihood may curve upwards, and a weaker penalty would then
        # leave the quadratic no maximum. So such directions are taken to be flat.
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2 - np.diag(self._penalised))
        self._information = axes * np.maximum(curvatures, 0.0) @ axes.T
        self._rescale(np.ones(len(theta)))

    def _rescale(self, scales: np.ndarray) -> None:
        """Find the maximum once the roughness of each coordinate is multiplied by its scale."""
        precision = scales[:, None] * self._information * scales + np.diag(self._penalised)
        curvatures, axes = np.linalg.eigh(precision)
        self.covariance = axes / np.maximum(curvatures, WIDEST**-2) @ axes.T
        # One Newton step from where the curves are 0. At the old maximum, the slope of the
        # log-likelihood balanced that of the penalty, which is the curves' own coordinates.
        curves = self._penalised * self._theta
        slope = scales * (curves + self._information @ curves)
        self.maximum = self._theta - curves + self.covariance @ slope
        move = scales * self.maximum - self._theta
        self.distance_moved = np.sqrt(abs(move @ self._information @ move))

    @property
    def freedom(self) -> np.ndarray:
        """How far each coordinate is settled by the data and not by its penalty, from 0 to 1."""
        return np.where(self._penalised, np.maximum(1 - np.diag(self.covariance), 0.0), 1.0)

    def best_factors(
        self, curves: list[_Curve], least: np.ndarray, most: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Return the factor by which to multiply each roughness, and the steps that this took."""
        members = np.array([curve.coordinates for curve in curves], float)
        members, factors = members.reshape(-1, len(self._theta)), np.ones(len(curves))
        for n_steps in range(_MOST_STEPS):
            squares, counts = members @ self.maximum**2, members @ self.freedom
            is_held = np.where(squares > counts, factors >= 0.999 * most, factors <= least)
            slopes = np.where(is_held, 0.0, squares - counts)
            unsettled = np.abs(slopes) > (_FLAT_ENOUGH / 4 if n_steps else _FLAT_ENOUGH)
            if not unsettled.any():
                break
            ratios = np.sqrt(squares / np.maximum(counts, 1e-9))
            ratios = np.clip(ratios, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
            factors = np.clip(np.where(unsettled, factors * ratios, factors), least, most)
            self._rescale(np.exp(np.log(factors) @ members))
        return factors, n_steps


def _curves(target: Target) -> Iterator[_Curve]:
    """Yield each roughness that is to be learnt, which leaves out any that the user fixed."""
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
