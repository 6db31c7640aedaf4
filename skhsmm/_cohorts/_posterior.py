"""The posterior of a cohort: its log density, the way to its maximum, and what a sampler needs.

Its coordinates are those of the population, followed by standard normal noise for each subject.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from scipy.linalg import block_diag

from .._fitting._advice import warn_of_cost
from .._fitting._modes import WIDEST
from .._fitting._posterior import Mode
from .._fitting._sampling import constrained, entries_of, mode_of
from .._fitting._target import OrderedStates, Target, log_likelihood, log_order_constraint
from .._fitting._thresholds import Rule
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._rows import Padded, Rows, bucket
from .._hsmm._space import Maps
from .._hsmm._specification import Specification
from .._runtime._arrays import Array
from .._runtime._compile import Shared
from ..inference._density import Density
from ..inference._evidence import Evidence, bridge_sampling, shifted
from ..inference._importance import Basin
from ..inference._methods import ModeChains, RunChains, Sample
from ..inference._optimiser import (
    Curvature,
    Maximum,
    covariance_at,
    hessian_times,
    maximise,
    rough_diagonal,
)
from ._effects import RandomEffects, Transport, effects_of

_ROUNDS = 2  # times that the subjects are fitted to the population, and the population to them
_FIRST_SPREAD = -1.0  # Spreads start at exp(this) times their prior's scale, so no states swap.
_MOST_WEIGHTED = 300  # Importance sampling has no chance with more coordinates than this.
_MOST_BRIDGED = 1000  # Nor has bridge sampling with more than this.
_MOST_INSPECTED = 50  # The dwell laws of so many subjects, the longest, decide the thresholds.
_SHORTEST = 32  # Every subject is padded to at least so many rows.
_MOST_ITERATIONS = 300


def links_of(
    effects: RandomEffects, params: Params, covariates: Array, transport: Transport, noise: Array
) -> tuple[Array, Array]:
    """Return each subject's links and their log density, for one set of population values."""
    expected = jax.vmap(effects.expected, (None, 0))(params, covariates)
    return transport.apply(expected, effects.spreads(params), noise)


def log_density(
    hsmm: HSMM,
    effects: RandomEffects,
    ordered: OrderedStates,
    theta: Array,
    maps: Maps,
    batches: tuple[tuple[Array, Padded], ...],
    covariates: Array,
    transport: Transport,
) -> Array:
    """Return the log posterior density of a cohort.

    Each of the `batches` holds the numbers and the stacked rows of subjects of about one length.
    """
    params = maps.constrain(theta)
    noise = theta[len(theta) - transport.pull.size :].reshape(transport.pull.shape)
    links, log_densities = links_of(effects, params, covariates, transport, noise)

    def of_subject(subject_links: Array, data: Padded) -> Array:
        return log_likelihood(hsmm, effects.personal(params, subject_links), data)

    in_order = log_order_constraint(hsmm, ordered, params, soft=True)
    total = maps.log_prior(theta) + in_order + log_densities.sum()
    return sum((jax.vmap(of_subject)(links[which], data).sum() for which, data in batches), total)


def _stacked(hsmm: HSMM, subjects: Sequence[Rows], thresholds: np.ndarray) -> tuple:
    """Pad and stack the subjects' rows, in batches of subjects of about the same length."""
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
    """A model with random effects, together with each subject's rows and covariates."""

    spec: Specification
    subjects: Sequence[Rows]
    covariates: np.ndarray  # (subjects, terms), from their origins
    thresholds: np.ndarray
    n_threads: int = 1

    @property
    def effects(self) -> RandomEffects:
        return effects_of(self.spec.hsmm)

    def modal_density(self, pooled: Target, best: Maximum, rule: Rule) -> "CohortMaximum":
        """Climb from `best`, the maximum of the model in which all subjects are alike."""
        return _climb(pooled, best, self, rule)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the subjects' noise and of their links: (subjects, links)."""
        return len(self.subjects), self.effects.size

    @property
    def size(self) -> int:
        """The number of free coordinates, of the population and all subjects together."""
        return self.spec.space.size + len(self.subjects) * self.effects.size

    @cached_property
    def _data(self) -> tuple:
        """The arguments of the log density that stay the same throughout a fit."""
        batches = _stacked(self.spec.hsmm, self.subjects, self.thresholds)
        return Shared.of(self.spec.space.maps), Shared.of(batches), Shared.of(self.covariates)

    def density(self, transport: Transport) -> Density:
        """Return the log posterior, with the subjects' noise defined by this `transport`."""
        static = replace(self.spec.hsmm, effects=None), self.effects, self.spec.order_constraints
        return Density(
            log_density, static, (*self._data, Shared.of(transport)), self.size, self.n_threads
        )

    def links(self, transport: Transport, thetas: np.ndarray) -> np.ndarray:
        """Return the (draw, subject, link) links that the rows of `thetas` stand for."""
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
        """Maximise the density over the coordinates that are `free`, holding the others."""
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
        """Make a row for each link, with a 1 at that link's noise in every subject."""
        n_subjects, n_links = self.shape
        return np.pad(
            np.tile(np.eye(n_links), n_subjects), ((0, 0), (size - n_subjects * n_links, 0))
        )

    def transport_at(self, theta: np.ndarray) -> Transport:
        """Measure each subject's quadratic at `theta`, a point in non-centred coordinates.

        Subjects are independent given the population, so one probe of a link serves them all.
        """
        plain, space = Transport.none(*self.shape), self.spec.space
        density, noise = self.density(plain), theta[space.size :].reshape(self.shape)
        slope = density(theta)[1][space.size :].reshape(self.shape) + noise
        probed = hessian_times(density, theta, self._each_link(len(theta)))[:, space.size :]
        curvature = np.moveaxis(probed.reshape(-1, *self.shape), 0, 1) - np.eye(self.shape[1])
        spreads = np.asarray(self.effects.spreads(space.constrain(theta[: space.size])))
        return Transport.measured(self.links(plain, theta[None])[0], spreads, slope, curvature)

    def non_centred(self, transport: Transport, theta: np.ndarray) -> np.ndarray:
        """Express a point of this `transport`'s coordinates in the non-centred ones."""
        population = theta[: self.spec.space.size]
        params = self.spec.space.constrain(population)
        expected = np.array([self.effects.expected(params, row) for row in self.covariates])
        spreads = self.effects.spreads(params)
        offsets = self.links(transport, theta[None])[0] - expected
        return np.append(population, offsets / np.where(spreads > 0, spreads, 1.0))


@dataclass(frozen=True)
class CohortMaximum:
    """A cohort's posterior and its one maximum, in the form that samplers take.

    Chains are assumed to stay in that mode, and to keep its numbering of the states.
    """

    target: Target  # the model in which all subjects are alike
    cohort: Cohort
    transport: Transport
    theta: np.ndarray

    is_hierarchical = True

    @cached_property
    def density(self) -> Density:
        return self.cohort.density(self.transport)

    @property
    def log_relabellings(self) -> float:
        return self.cohort.spec.symmetry.log_size

    def _population_covariance(self) -> np.ndarray:
        """Return the covariance of the population's coordinates at the maximum.

        The subjects' noise needs none, since it is about standard normal.
        """
        size = self.cohort.spec.space.size
        return covariance_at(self.density, self.theta, widest=WIDEST, first=size)

    def basins(self) -> list[Basin]:
        """Return the normal approximation from which importance sampling starts."""
        size = self.density.size
        if size > _MOST_WEIGHTED:
            raise ValueError(
                f"These random_effects have {size:,} unknowns, and importance sampling "
                f"fails long before the limit of {_MOST_WEIGHTED}. Use inference='nuts'."
            )
        population = self._population_covariance()
        covariance = block_diag(population, np.eye(size - len(population)))
        return [Basin(self.density, self.theta, covariance)]

    def explore(self, run_chains: RunChains) -> list[ModeChains]:
        """Run Markov chains from the maximum."""
        trace = run_chains(self.theta, self._population_covariance())
        return [ModeChains(self.theta, trace.theta, trace.statistics())]

    def bridged(
        self, chains: Sequence[np.ndarray], rng: np.random.Generator
    ) -> Sequence[Evidence | None]:
        """Estimate the evidence by bridge sampling, unless the cohort is too large for that.

        This cannot wait until a user asks, because a fitted model does not keep the transport.
        """
        if self.density.size > _MOST_BRIDGED:
            return [None]
        evidence = bridge_sampling(self.density.values, chains[0], rng)
        return [shifted(evidence, self.log_relabellings)]

    def monitored(self, chains: np.ndarray) -> np.ndarray:
        return entries_of(self.cohort.spec.space, chains)

    def warn_of_cost(self, n_draws: int) -> None:
        warn_of_cost(sum(map(len, self.cohort.subjects)), self.cohort.thresholds, n_draws)

    def widened(self, rule: Rule, samples: Sequence[Sample]) -> "CohortMaximum":
        """Return itself, since its thresholds already suit the subjects with the longest dwells."""
        return self

    def mode(self, sample: Sample) -> tuple[Mode, np.ndarray]:
        """Return the sample as parameters with each subject's links, and the thresholds."""
        cohort = self.cohort
        links = cohort.links(self.transport, np.concatenate(sample.chains))
        links = links.reshape(*sample.chains.shape[:2], *cohort.shape)
        mode = mode_of(constrained(cohort.spec.space, sample), sample)
        return replace(mode, links=links), cohort.thresholds


def _climb(pooled: Target, best: Maximum, cohort: Cohort, rule: Rule) -> CohortMaximum:
    """Fit the subjects to the population, and the population to the subjects, by turns."""
    space, effects = cohort.spec.space, cohort.effects
    spreads = space.coordinates(space.parameters[name] for name in effects.spread_names)
    population = space.unconstrain(
        pooled.space.constrain(best.theta), space.centre + _FIRST_SPREAD * spreads
    )
    theta = np.append(population, np.zeros(cohort.shape))
    of_population = np.arange(len(theta)) < space.size
    plain = Transport.none(*cohort.shape)
    if not np.isfinite(cohort.density(plain)(theta)[0]):
        raise ValueError(
            "random_effects cannot vary a parameter that is fixed at an end of its range."
        )
    for _ in range(_ROUNDS):
        # The joint mode would have spreads of 0, so they are held here. Under the transport, the
        # density at a noise of 0 is Laplace's approximation of the integral over the subjects.
        theta = cohort.maximised(
            cohort.density(plain), theta, ~np.pad(spreads, (0, plain.pull.size))
        )
        transport = cohort.transport_at(theta)
        cohort = _with_thresholds(cohort, pooled, rule, theta)
        centre = cohort.maximised(cohort.density(transport), theta * of_population, of_population)
        theta = cohort.non_centred(transport, centre)
    return CohortMaximum(pooled, cohort, transport, centre)


def _with_thresholds(cohort: Cohort, pooled: Target, rule: Rule, theta: np.ndarray) -> Cohort:
    """Raise the cohort's thresholds until they suit each subject's own dwell laws."""
    params = cohort.spec.space.constrain(theta[: cohort.spec.space.size])
    links = cohort.links(Transport.none(*cohort.shape), theta[None])[0]
    each = [cohort.effects.personal(params, subject_links) for subject_links in links]
    means = np.array([pooled.hsmm.dwells.means(personal) for personal in each])
    ranks = np.argsort(np.argsort(-means, axis=0), axis=0)
    longest = [each[i] for i in np.argsort(ranks.min(axis=1))[:_MOST_INSPECTED]]
    wider = rule.widened(pooled.with_thresholds(cohort.thresholds), longest).thresholds
    return cohort if (wider == cohort.thresholds).all() else replace(cohort, thresholds=wider)
