"""The log posterior of a cohort, in the coordinates of the population and each subject's noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._rows import Padded, Rows, bucket
from .._hsmm._space import Maps
from .._hsmm._specification import Specification
from .._hsmm._subjects import RandomEffects, Transport
from .._runtime._arrays import Array
from .._runtime._compile import Shared
from ..inference._density import Density
from ..inference._optimiser import Curvature, hessian_times, maximise, rough_diagonal
from ._target import Groups, log_likelihood, log_order_constraint

_SHORTEST = 32  # rows that subjects are padded to at least
_MOST_ITERATIONS = 300


def links_of(
    effects: RandomEffects, params: Params, covariates: Array, transport: Transport, noise: Array
) -> tuple[Array, Array]:
    """Each subject's links, and their log density, at one set of population parameters."""
    expected = jax.vmap(effects.expected, (None, 0))(params, covariates)
    return transport.apply(expected, effects.spreads(params), noise)


def log_density(
    hsmm: HSMM,
    effects: RandomEffects,
    ordered: Groups,
    theta: Array,
    maps: Maps,
    batches: tuple[tuple[Array, Padded], ...],
    covariates: Array,
    transport: Transport,
) -> Array:
    """`batches` holds the numbers and the stacked rows of subjects of about the same length."""
    params = maps.constrain(theta)
    noise = theta[len(theta) - transport.pull.size :].reshape(transport.pull.shape)
    links, log_densities = links_of(effects, params, covariates, transport, noise)

    def of_subject(subject_links: Array, data: Padded) -> Array:
        return log_likelihood(hsmm, effects.personal(params, subject_links), data)

    in_order = log_order_constraint(hsmm, ordered, params, soft=True)
    total = maps.log_prior(theta) + in_order + log_densities.sum()
    return sum((jax.vmap(of_subject)(links[which], data).sum() for which, data in batches), total)


def _stacked(hsmm: HSMM, subjects: Sequence[Rows], thresholds: np.ndarray) -> tuple:
    """Subjects are padded only to those of about their length, and the kernel skips even that."""
    ages = np.arange(1, bucket(int(thresholds.max()), 1, 2) + 1)
    alike: dict[tuple, list[tuple[int, Padded]]] = {}
    for number, rows in enumerate(subjects):
        data = hsmm.pad(rows, thresholds, _SHORTEST)[0]._replace(ages=ages)
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(data))
        alike.setdefault(shapes, []).append((number, data))
    return tuple(
        jax.tree.map(lambda *leaves: np.stack(leaves), *alike[key]) for key in sorted(alike)
    )


@dataclass(frozen=True)
class Cohort:
    spec: Specification
    subjects: Sequence[Rows]
    covariates: np.ndarray  # (subjects, terms), from their origins
    thresholds: np.ndarray
    n_threads: int = 1

    @property
    def effects(self) -> RandomEffects:
        assert self.spec.hsmm.effects is not None
        return self.spec.hsmm.effects

    @property
    def shape(self) -> tuple[int, int]:
        """Of the noise, and of the links."""
        return len(self.subjects), self.effects.size

    @property
    def size(self) -> int:
        return self.spec.space.size + len(self.subjects) * self.effects.size

    @cached_property
    def _data(self) -> tuple:
        batches = _stacked(self.spec.hsmm, self.subjects, self.thresholds)
        return Shared.of(self.spec.space.maps), Shared.of(batches), Shared.of(self.covariates)

    def density(self, transport: Transport) -> Density:
        static = replace(self.spec.hsmm, effects=None), self.effects, self.spec.order_constraints
        return Density(
            log_density, static, (*self._data, Shared.of(transport)), self.size, self.n_threads
        )

    def links(self, transport: Transport, thetas: np.ndarray) -> np.ndarray:
        """Of shape (draw, subject, link), for each row of `thetas`."""
        space, effects = self.spec.space, self.effects
        params = space.constrain(thetas[:, : space.size])
        noise, spreads = thetas[:, space.size :].reshape(-1, *self.shape), effects.spreads(params)
        links = np.empty_like(noise)
        for i, covariates in enumerate(self.covariates):
            of_subject = Transport(transport.precision[i], transport.pull[i])
            expected = effects.expected(params, covariates)
            links[:, i] = of_subject.apply(expected, spreads, noise[:, i])[0]
        return links

    def maximised(self, density: Density, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Over the coordinates that are `free`."""
        space = self.spec.space
        groups = [space.coordinates([one]) for one in space.parameters.values()]
        groups = [np.pad(group, (0, len(theta) - space.size)) for group in groups]
        groups += list(self._each_link(len(theta)) > 0)
        groups = [group & free for group in groups if (group & free).any()]
        diagonal = np.maximum(rough_diagonal(density, theta, groups), 1.0)
        curvature = Curvature.diagonal(free / diagonal)

        def held(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = density(point)
            return value, gradient * free

        return maximise(held, theta, curvature, max_iter=_MOST_ITERATIONS, tol=1e-2).theta

    def _each_link(self, size: int) -> np.ndarray:
        """A row per link, with a 1 at that link's noise in every subject."""
        n_subjects, n_links = self.shape
        return np.pad(
            np.tile(np.eye(n_links), n_subjects), ((0, 0), (size - n_subjects * n_links, 0))
        )

    def transport_at(self, theta: np.ndarray) -> Transport:
        """At non-centred coordinates. Subjects are independent, so one probe serves them all."""
        plain, space = Transport.none(*self.shape), self.spec.space
        density, noise = self.density(plain), theta[space.size :].reshape(self.shape)
        slope = density(theta)[1][space.size :].reshape(self.shape) + noise
        probed = hessian_times(density, theta, self._each_link(len(theta)))[:, space.size :]
        curvature = np.moveaxis(probed.reshape(-1, *self.shape), 0, 1) - np.eye(self.shape[1])
        spreads = np.asarray(self.effects.spreads(space.constrain(theta[: space.size])))
        return Transport.measured(self.links(plain, theta[None])[0], spreads, slope, curvature)

    def non_centred(self, transport: Transport, theta: np.ndarray) -> np.ndarray:
        """The same point, in the coordinates that have no transport."""
        population = theta[: self.spec.space.size]
        params = self.spec.space.constrain(population)
        expected = np.array([self.effects.expected(params, row) for row in self.covariates])
        spreads = self.effects.spreads(params)
        offsets = self.links(transport, theta[None])[0] - expected
        return np.append(population, offsets / np.where(spreads > 0, spreads, 1.0))
