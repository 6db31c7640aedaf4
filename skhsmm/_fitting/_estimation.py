"""The two ways to estimate parameters: by maximum likelihood, and by sampling the posterior.

Each has two stages. `search` finds maxima, and `finish` makes a `Posterior` of them. In between, a
fit may revise its automatic choices, and a selector may drop a hopeless candidate.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from .._hsmm._beliefs import column_scales
from .._limits import check_cells
from ..inference._methods import Method, Sample, noticeable, weights_of, worst_diagnostics
from ..inference._optimiser import Maximum
from ..priors import Prior
from ._identification import RUNS_AWAY, count_unidentified
from ._modes import normal_at, rivals
from ._posterior import Mode, Posterior
from ._sampling import Maxima, Sampled
from ._search import Search, numbered
from ._smoothing import first_roughness, smoothed, with_roughness
from ._target import Target
from ._thresholds import Rule

_MOST_WIDENINGS = 2  # times that the thresholds are raised, each of which means sampling again
_NEGLIGIBLE = 1e-3  # the weight below which a mode is dropped


class Hierarchy(Protocol):
    """A larger model that is sampled in place of the one that was searched, as a cohort is."""

    @property
    def size(self) -> int:
        """The number of its free coordinates."""

    def modal_density(self, pooled: Target, best: Maximum, rule: Rule) -> Sampled:
        """Find its maximum, starting from the `best` of the smaller model."""


class Found(NamedTuple):
    """The maxima that a search has reached, the best first, with thresholds that suit them."""

    target: Target
    maxima: list[Maximum]

    def rough_log_evidence(self) -> float:
        """Estimate the evidence by Laplace's method, which needs no sample."""
        masses = []
        for maximum in self.maxima:
            covariance = normal_at(self.target, maximum.theta).covariance
            masses.append(maximum.value + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2)
        return float(logsumexp(masses)) + self.target.spec.symmetry.log_size


@dataclass(frozen=True)
class MaximumLikelihood:
    """The checked arguments of the EM estimator, and its two stages."""

    n_init: int
    max_iter: int
    tol: float
    variance_floor: float
    prior: None = None

    def sd_floors(self, y: np.ndarray, unexplained: np.ndarray | None) -> np.ndarray:
        """Give the least standard deviation that a state may have in each column."""
        _, _, noises = column_scales(y, unexplained)
        return np.sqrt(self.variance_floor) * noises

    def preparing(self, target: Target) -> AbstractContextManager[None]:
        """Give an empty scope, since EM runs only the program of its search."""
        return nullcontext()

    def search(self, target: Target, rule: Rule, search: Search, rng: np.random.Generator) -> Found:
        target = with_roughness(target, first_roughness(target.spec))
        best = search.maxima(target, rng)[0]
        # So few passes are left that a program for lower thresholds would not repay its compiling.
        target = replace(target, least_width=target.density.n_ages)
        return Found(*rule.settle(target, [best], search))

    def finish(
        self,
        found: Found,
        rule: Rule,
        search: Search,
        cohort: Hierarchy | None,
        rng: np.random.Generator,
    ) -> tuple[Target, Posterior]:
        """Learn how rough any smooths are, and number the states."""
        target, (best,) = found
        n_parameters: float = target.space.size
        if target.space.maps.penalised.size:
            target, best, n_parameters = smoothed(target, best, search)
            target, (best,) = rule.settle(target, [best], search)
        penalty = float(target.space.maps.penalty(best.theta))
        n_open, runs_away = count_unidentified(target, best.theta)
        best, order = numbered(target, best)
        roughness = {name: values[order] for name, values in target.spec.roughness.items()}
        problems = {
            "converged": (),
            "out of iterations": (f"it took max_iter={self.max_iter} iterations; raise that",),
            "stuck": (
                "it is stuck where the likelihood is steep; try other starts or fewer states",
            ),
        }
        params = target.space.constrain(best.theta) | roughness
        modes = (Mode(params, params),)
        history = np.array(best.history)
        # Where there is no finite maximum, more iterations or other starts cannot help.
        reasons = (RUNS_AWAY,) if runs_away else problems[best.ending]
        posterior = Posterior("em", modes, reasons, {}, history, penalty, n_parameters - n_open)
        target = with_roughness(target, roughness)
        return target.with_thresholds(target.thresholds[order]), posterior


@dataclass(frozen=True)
class Bayes:
    """The checked arguments of a Bayesian estimator, and its two stages."""

    n_init: int
    prior: Prior
    method: Method
    n_kept: int  # the number of draws over all chains
    sort_draws: bool
    max_iter: int = 500
    tol: float = 1e-5

    def sd_floors(self, y: np.ndarray, unexplained: np.ndarray | None) -> np.ndarray:
        """Give no floor, since the prior keeps a state's spread above 0."""
        return np.zeros(y.shape[1])

    @contextmanager
    def preparing(self, target: Target) -> Iterator[None]:
        """Compile the sampler on another thread while the scope is open."""
        with ThreadPoolExecutor(1) as background:
            if target.n_threads > 1 and target.space.size:
                background.submit(self.method.prepare, target.density)
            yield

    def search(self, target: Target, rule: Rule, search: Search, rng: np.random.Generator) -> Found:
        if not target.space.size:
            raise ValueError("fixed leaves nothing to sample. Use EMApproxHSMM for such a model.")
        self._check_size(target.space.size)
        maxima = rivals(target, search.maxima(target, rng), search)
        maxima = [numbered(target, maximum)[0] for maximum in maxima]
        return Found(*rule.settle(target, maxima, search))

    def finish(
        self,
        found: Found,
        rule: Rule,
        search: Search,
        cohort: Hierarchy | None,
        rng: np.random.Generator,
    ) -> tuple[Target, Posterior]:
        """Sample around the maxima. With a `cohort`, those are of the model without its effects."""
        modal_density: Sampled
        if cohort is None:
            modal_density = Maxima(
                found.target, [one.theta for one in found.maxima], self.sort_draws
            )
        else:
            self._check_size(cohort.size)
            modal_density = cohort.modal_density(found.target, found.maxima[0], rule)
        samples = self.method.sample(modal_density, rng)
        for _ in range(_MOST_WIDENINGS):
            wider = modal_density.widened(rule, samples)
            if wider is modal_density:
                break
            modal_density = wider
            samples = self.method.sample(modal_density, rng)
        return _assembled(modal_density, samples)

    def _check_size(self, n_coordinates: int) -> None:
        check_cells("The posterior", self.n_kept * n_coordinates, "Keep fewer draws.")


def _assembled(modal_density: Sampled, samples: list[Sample]) -> tuple[Target, Posterior]:
    """Number the states of each sample, and join the samples into one posterior."""
    weights = weights_of(samples)
    ranked = [i for i in np.argsort(-weights) if weights[i] > _NEGLIGIBLE]
    modes, thresholds = [], []
    for i in ranked:
        mode, numbered_thresholds = modal_density.mode(samples[i])
        modes.append(replace(mode, weight=float(weights[i] / weights[ranked].sum())))
        thresholds.append(numbered_thresholds)
    counted = noticeable(samples)
    problems = tuple(dict.fromkeys(problem for one in counted for problem in one.problems))
    posterior = Posterior(samples[0].method, tuple(modes), problems, worst_diagnostics(counted))
    return modal_density.target.with_thresholds(np.max(thresholds, axis=0)), posterior
