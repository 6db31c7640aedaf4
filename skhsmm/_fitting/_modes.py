"""The maxima that are worth sampling, and the evidence of the modes around them."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ..inference._evidence import Evidence, bridge_sampling, shares_of, shifted
from ..inference._hessian import covariance_at
from ..inference._importance import importance_sampling, laplace_method
from ..inference._methods import NOTICEABLE
from ..inference._optimiser import Maximum
from ._posterior import Mode
from ._regions import Region, Restricted
from ._search import LOWEST_RIVAL, Search
from ._target import Target

WIDEST = 3.0  # no prior is much wider than this in the free coordinates
_LIGHTEST_RIVAL = 4.5  # in log mass below the heaviest, by Laplace's method: about 1%
_SAME_MODE = 2.0  # standard deviations between two maxima
_MOST_MODES = 6


def normal_at(target: Target, theta: np.ndarray) -> Region:
    """The normal approximation at a maximum."""
    return Region(target, theta, covariance_at(target.density, theta, widest=WIDEST))


def rivals(target: Target, maxima: list[Maximum], search: Search) -> list[Maximum]:
    """Those that are distinct up to relabelling and carry weight, the heaviest first."""
    best, *others = maxima
    others = [other for other in others if other.value > best.value - LOWEST_RIVAL]
    if not others:
        return [best]
    kept, normals = [best], [normal_at(target, best.theta)]

    def is_new(maximum: Maximum) -> bool:
        distances = [normal.squared_distances(maximum.theta[None])[0] for normal in normals]
        return min(distances) > _SAME_MODE**2

    for other in others:
        if is_new(other) and is_new(polished := search.ascend(target, other)):
            kept.append(polished)
            normals.append(normal_at(target, polished.theta))
    volumes = np.array([np.linalg.slogdet(normal.covariance)[1] / 2 for normal in normals])
    masses = volumes + [maximum.value for maximum in kept]
    heaviest = np.argsort(-masses)[:_MOST_MODES]
    return [kept[i] for i in heaviest if masses[i] > masses.max() - _LIGHTEST_RIVAL]


def regions_of(target: Target, chains: Sequence[np.ndarray]) -> list[Region]:
    """From each mode's (chain, draw, size) draws, which have one labelling for the most part."""
    flat = [np.concatenate(draws) for draws in chains]
    return [Region.of_moments(target, points).refitted(points) for points in flat]


def evidence_of_draws(
    target: Target,
    chains: Sequence[np.ndarray],
    method: str,
    rng: np.random.Generator,
    max_iter: int = 1000,
) -> list[Evidence]:
    """Of each mode's region, from its draws."""
    regions, found = regions_of(target, chains), []
    for number, (region, draws) in enumerate(zip(regions, chains, strict=True)):
        density = Restricted(regions, number)
        draws = region.folded(np.concatenate(draws)).reshape(draws.shape)
        draws = draws[density.draws_inside(draws)]
        if method == "bridge":
            found.append(bridge_sampling(density.values, draws, rng, max_iter))
        else:
            found.append(importance_sampling(density.values, draws, rng))
    return [shifted(evidence, target.spec.symmetry.log_size) for evidence in found]


def total_evidence(
    target: Target, modes: Sequence[Mode], method: str, rng: np.random.Generator, max_iter: int
) -> Evidence:
    """The sum over the modes. A sample that came from importance weights has its own estimates."""
    space = target.space
    if method == "laplace":
        normals = [normal_at(target, space.unconstrain(mode.peak)) for mode in modes]
        each = [laplace_method(target.density.values, n.centre, n.covariance, rng) for n in normals]
        return _summed([shifted(evidence, target.spec.symmetry.log_size) for evidence in each])
    weighted = [m.evidence for m in modes if m.evidence and m.evidence.method == "importance"]
    if weighted:
        return _summed(weighted)
    chains = [space.unconstrain(mode.draws or {}) for mode in modes]
    return _summed(evidence_of_draws(target, chains, method, rng, max_iter))


def _summed(each: Sequence[Evidence]) -> Evidence:
    if len(each) == 1:
        return each[0]
    pairs = [(one, weight) for one, weight in zip(each, shares_of(each), strict=True) if weight]
    error = np.linalg.norm([weight * one.standard_error for one, weight in pairs])
    problem = next(
        (one.problem for one, weight in pairs if one.problem and weight > NOTICEABLE), ""
    )
    value = logsumexp([one.value for one, _ in pairs])
    return Evidence(float(value), float(error), not problem, each[0].method, problem)
