"""The two ways from a target to a posterior. Each returns the target with its final sizes too."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from ..inference._methods import Method, Sample, noticeable, weights_of, worst_diagnostics
from ._cohort import Cohort
from ._cohort_sampling import CohortMaximum, cohort_maximum
from ._modes import rivals
from ._posterior import Mode, Posterior
from ._sampling import Maxima
from ._screening import Searched, is_screening, searched
from ._search import Search, numbered
from ._smoothing import effective_parameters, first_roughness, smoothed, with_roughness
from ._target import Target
from ._thresholds import Rule

_MOST_WIDENINGS = 2  # of the thresholds, each of which means sampling again
_NEGLIGIBLE = 1e-3  # weight of a mode


def maximum_likelihood(
    target: Target, rule: Rule, search: Search, rng: np.random.Generator
) -> tuple[Target, Posterior]:
    target = with_roughness(target, first_roughness(target.spec))
    best = search.maxima(target, rng)[0]
    # So few passes are left that a program for lower thresholds would not repay its compilation.
    target = replace(target, least_width=target.density.n_ages)
    target, (best,) = rule.settle(target, [best], search)
    if target.spec.roughness:
        target, best = smoothed(target, best, search)
        target, (best,) = rule.settle(target, [best], search)
    penalty = float(target.space.maps.penalty(best.theta))
    n_effective = effective_parameters(target, best.theta)
    best, order = numbered(target, best)
    roughness = {name: values[order] for name, values in target.spec.roughness.items()}
    problems = {
        "converged": (),
        "out of iterations": (f"it took max_iter={search.max_iter} iterations; raise that",),
        "stuck": ("it is stuck where the likelihood is steep; try other starts or fewer states",),
    }
    params = target.space.constrain(best.theta) | roughness
    modes = (Mode(params, params),)
    history = np.array(best.history)
    posterior = Posterior("em", modes, problems[best.ending], {}, history, penalty, n_effective)
    return with_roughness(target, roughness).with_thresholds(target.thresholds[order]), posterior


def posterior_sample(
    target: Target,
    cohort: Cohort | None,
    rule: Rule,
    search: Search,
    method: Method,
    rng: np.random.Generator,
    sort_draws: bool,
) -> tuple[Target, Posterior]:
    """With a `cohort`, the `target` is the model in which all its subjects are alike."""

    def distinct_maxima(target: Target) -> Searched:
        with ThreadPoolExecutor(1) as background:
            if target.n_threads > 1 and not is_screening():
                background.submit(method.prepare, target.density)
            maxima = rivals(target, search.maxima(target, rng), search)
            maxima = [numbered(target, maximum)[0] for maximum in maxima]
            return rule.settle(target, maxima, search)

    landscape: Maxima | CohortMaximum
    if cohort is None:
        target, maxima = searched(distinct_maxima, target, rng)
        landscape = Maxima(target, [maximum.theta for maximum in maxima], sort_draws)
    else:
        landscape = cohort_maximum(target, cohort, rule, search, rng)
    samples = method.sample(landscape, rng)
    for _ in range(_MOST_WIDENINGS):
        wider = landscape.widened(rule, samples)
        if wider is landscape:
            break
        landscape = wider
        samples = method.sample(landscape, rng)
    return _assembled(landscape, samples)


def _assembled(
    landscape: Maxima | CohortMaximum, samples: list[Sample]
) -> tuple[Target, Posterior]:
    """The samples with their states numbered, under the names that users see."""
    weights = weights_of(samples)
    ranked = [i for i in np.argsort(-weights) if weights[i] > _NEGLIGIBLE]
    modes, thresholds = [], []
    for i in ranked:
        mode, numbered_thresholds = landscape.mode(samples[i])
        modes.append(replace(mode, weight=float(weights[i] / weights[ranked].sum())))
        thresholds.append(numbered_thresholds)
    counted = noticeable(samples)
    problems = tuple(dict.fromkeys(problem for one in counted for problem in one.problems))
    posterior = Posterior(samples[0].method, tuple(modes), problems, worst_diagnostics(counted))
    return landscape.target.with_thresholds(np.max(thresholds, axis=0)), posterior
