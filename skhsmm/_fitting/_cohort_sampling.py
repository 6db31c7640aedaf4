"""The posterior of a cohort as a `Method` sees it, and the way to its maximum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._hsmm._subjects import Transport
from ..inference._density import Density
from ..inference._evidence import Evidence, bridge_sampling, shifted
from ..inference._importance import Basin
from ..inference._methods import RunChains, Sample, Visited
from ..inference._optimiser import Maximum, covariance_at
from ._advice import warn_of_cost
from ._cohort import Cohort
from ._modes import WIDEST
from ._posterior import Mode
from ._sampling import constrained, entries_of, mode_of
from ._target import Target
from ._thresholds import Rule

_ROUNDS = 2  # of fitting the subjects to the population, and the population to the subjects
_FIRST_SPREAD = -1.0  # its log, against the prior's scale: small enough that no states swap
_MOST_WEIGHTED = 300  # coordinates; importance sampling has no chance with more
_MOST_BRIDGED = 1000
_MOST_INSPECTED = 50  # subjects whose dwell laws set the thresholds, from the longest dwells down


@dataclass(frozen=True)
class CohortMaximum:
    """The `Landscape` of a cohort. Its chains are taken to stay in one mode, as it is labelled."""

    target: Target  # in which all subjects are alike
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
        """The subjects' noise needs none, since it is about standard normal."""
        size = self.cohort.spec.space.size
        return covariance_at(self.density, self.theta, widest=WIDEST, first=size)

    def basins(self) -> list[Basin]:
        size = self.density.size
        if size > _MOST_WEIGHTED:
            raise ValueError(
                f"These random_effects have {size:,} unknowns, and importance sampling "
                f"fails long before the limit of {_MOST_WEIGHTED}. Use inference='nuts'."
            )
        population = self._population_covariance()
        covariance = block_diag(population, np.eye(size - len(population)))
        return [Basin(self.density, self.theta, covariance)]

    def explore(self, run_chains: RunChains) -> list[Visited]:
        trace = run_chains(self.theta, self._population_covariance())
        return [Visited(self.theta, trace.theta, trace.statistics())]

    def bridged(
        self, chains: Sequence[np.ndarray], rng: np.random.Generator
    ) -> Sequence[Evidence | None]:
        """It cannot wait until it is asked for, since the transport is not kept."""
        if self.density.size > _MOST_BRIDGED:
            return [None]
        evidence = bridge_sampling(self.density.values, chains[0], rng)
        return [shifted(evidence, self.log_relabellings)]

    def monitored(self, chains: np.ndarray) -> np.ndarray:
        return entries_of(self.cohort.spec.space, chains)

    def warn_of_cost(self, n_draws: int) -> None:
        warn_of_cost(sum(map(len, self.cohort.subjects)), self.cohort.thresholds, n_draws)

    def widened(self, rule: Rule, samples: Sequence[Sample]) -> "CohortMaximum":
        """Itself, since its thresholds already suit the subjects with the longest dwells."""
        return self

    def mode(self, sample: Sample) -> tuple[Mode, np.ndarray]:
        """The sample, with each subject's links, and the thresholds."""
        cohort = self.cohort
        links = cohort.links(self.transport, np.concatenate(sample.chains))
        links = links.reshape(*sample.chains.shape[:2], *cohort.shape)
        mode = mode_of(constrained(cohort.spec.space, sample), sample)
        return replace(mode, links=links), cohort.thresholds


def cohort_maximum(pooled: Target, best: Maximum, cohort: Cohort, rule: Rule) -> CohortMaximum:
    """Climb from `best`, the maximum of the model in which all subjects are alike."""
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
    """Thresholds that suit each subject's own dwell laws."""
    params = cohort.spec.space.constrain(theta[: cohort.spec.space.size])
    links = cohort.links(Transport.none(*cohort.shape), theta[None])[0]
    each = [cohort.effects.personal(params, subject_links) for subject_links in links]
    means = np.array([pooled.hsmm.dwells.means(personal) for personal in each])
    ranks = np.argsort(np.argsort(-means, axis=0), axis=0)
    longest = [each[i] for i in np.argsort(ranks.min(axis=1))[:_MOST_INSPECTED]]
    wider = rule.widened(pooled.with_thresholds(cohort.thresholds), longest).thresholds
    return cohort if (wider == cohort.thresholds).all() else replace(cohort, thresholds=wider)
