"""The log density that every method of inference works on."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from .._hsmm._draws import Draws
from .._hsmm._model import HSMM
from .._hsmm._padded import Padded
from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._hsmm._space import Maps, Space
from .._hsmm._specification import Specification
from .._runtime._arrays import Array
from .._runtime._shared import Shared
from ..inference._hessian import rough_diagonal
from ..inference._optimiser import Box, Curvature, Maximum, maximise
from ..likelihood._sweep import chain_log_likelihood
from ._expectation import ExpectingDensity

Groups = tuple[tuple[int, ...], ...]

_LIMIT = 20.0
"""A shape this far from its centre, on the log scale, is as good as at its limit."""

_LEAST_CURVATURE = 4.0  # so that a first step in a flat direction stays near the start
_SOFT_WIDTH = 0.02  # of the logistic step between levels, in category codes


def log_density(
    hsmm: HSMM, ordered: Groups, theta: Array, maps: Maps, data: Padded, weight: Array
) -> Array:
    """The log-likelihood plus `weight` times the log prior."""
    prior = log_prior(hsmm, ordered, theta, maps, weight)
    return log_likelihood(hsmm, maps.constrain(theta), data) + prior


def log_prior(hsmm: HSMM, ordered: Groups, theta: Array, maps: Maps, weight: Array) -> Array:
    """All of the log density that does not depend on the data."""
    in_order = log_order_constraint(hsmm, ordered, maps.constrain(theta), weight > 0)
    return in_order + weight * maps.log_prior(theta) - (1 - weight) * maps.penalty(theta)


def log_likelihood(hsmm: HSMM, params: Params, data: Padded) -> Array:
    arrays = hsmm.log_emissions(params, data), hsmm.chain(params, data), data.layout
    return chain_log_likelihood(*arrays, hsmm.backend)


def log_order_constraint(
    hsmm: HSMM, ordered: Groups, params: Params, soft: Array | bool
) -> Array | float:
    """What keeps groups of states in order where their levels are not parameters: 0 or -inf.

    NUTS diverges at a hard constraint, so a prior has a `soft` one: a steep logistic in each gap.
    """
    if not ordered:
        return 0.0
    levels = hsmm.emissions.levels(params)[:, 0]
    gaps = jnp.concatenate([jnp.diff(levels[np.array(states)]) for states in ordered])
    hard = jnp.where((gaps >= 0).all(), 0.0, -jnp.inf)
    return jnp.where(soft, jax.nn.log_sigmoid(gaps / _SOFT_WIDTH).sum(), hard)


@dataclass(frozen=True)
class Target:
    """A log posterior or a log-likelihood, as a function of the free coordinates."""

    spec: Specification
    rows: Rows
    thresholds: np.ndarray
    n_threads: int = 1
    least_width: int = 1  # of the padded tables of ages

    @property
    def hsmm(self) -> HSMM:
        return self.spec.hsmm

    @property
    def space(self) -> Space:
        return self.spec.space

    @cached_property
    def density(self) -> ExpectingDensity:
        data, places = self.hsmm.pad(self.rows, self.thresholds)
        width = max(len(data.ages), self.least_width)
        data = data._replace(ages=np.arange(1, width + 1))
        arguments = Shared.of((self.space.maps, data, np.float64(self.spec.bayesian)))
        static = self.hsmm, self.spec.order_constraints
        return ExpectingDensity(
            log_density,
            static,
            arguments,
            self.space.size,
            self.n_threads,
            log_prior=log_prior,
            n_ages=width,
            places=places,
            n_cells=self.hsmm.n_states * data.y.shape[1],
        )

    @cached_property
    def of_dwells(self) -> np.ndarray:
        """Which coordinates belong to the dwell families."""
        blocks = self.hsmm.dwells.blocks
        names = (block.prefix + name for block in blocks for name in block.shapes)
        return self.space.coordinates(self.space.parameters[name] for name in names)

    @cached_property
    def box(self) -> Box | None:
        """Without a prior a shape can run away, as a dispersion does towards the Poisson law."""
        if self.spec.bayesian:
            return None
        space = self.space
        both_ways = space.of_kind("shape") | self.of_dwells
        low = np.where(both_ways | space.of_kind("scale"), space.centre - _LIMIT, -np.inf)
        high = np.where(both_ways, space.centre + _LIMIT, np.inf)
        for table in space.simplices:  # room for the odds to rise together, as `boxed` explains
            high[table] += _LIMIT
        return low, high

    def boxed(self, thetas: np.ndarray) -> np.ndarray:
        """Each row of `thetas`, moved into the box.

        As the first of some shares vanishes, the odds of all others rise. They come down together,
        since cutting off each one would make those shares equal.
        """
        if self.box is None:
            return thetas
        thetas = thetas.copy()
        for table in self.space.simplices:
            excess = thetas[:, table] - self.space.centre[table] - _LIMIT
            thetas[:, table] -= excess.max(axis=-1, keepdims=True, initial=0)
        return np.clip(thetas, *self.box)

    def at(self, params: Params) -> Draws:
        return Draws.at(self.hsmm, params, self.thresholds)

    def with_thresholds(self, thresholds: np.ndarray) -> "Target":
        return (
            self if (thresholds == self.thresholds).all() else replace(self, thresholds=thresholds)
        )

    def curvature(self, theta: np.ndarray) -> Curvature:
        """The scales of the surface near `theta`, which save an optimiser from learning them."""
        groups = [self.space.coordinates([one]) for one in self.space.parameters.values()]
        diagonal = rough_diagonal(self.density, theta, groups)
        return Curvature.diagonal(1 / np.maximum(diagonal, _LEAST_CURVATURE))

    def maximise(
        self, theta: np.ndarray, curvature: Curvature | None, *, max_iter: int, tol: float
    ) -> Maximum:
        """Without a `curvature`, it is measured at `theta`."""
        curvature = curvature or self.curvature(theta)
        return maximise(self.density, theta, curvature, max_iter=max_iter, tol=tol, box=self.box)

    def relabelled(self, thetas: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Each row of `thetas` under its row of `orders`."""
        moved = (orders != np.arange(orders.shape[1])).any(axis=1)
        thetas = thetas.copy()
        if moved.any():
            params = self.spec.relabelled(self.space.constrain(thetas[moved]), orders[moved])
            thetas[moved] = self.space.unconstrain(params)
        return thetas

    def numbering(self, params: Params) -> np.ndarray:
        """The order that gives the states of one set of parameters their numbers."""
        return self.spec.numbering.rising(self.spec.keys(params)[None])[0]
