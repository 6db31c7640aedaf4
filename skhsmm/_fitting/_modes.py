"""The modes of a posterior: the region around each, which are worth sampling, and their evidence.

Regions do not overlap, so their integrals add up, and each relabelling of one has the same mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from ..families._structured_laws import wrapped
from ..inference._evidence import Evidence, bridge_sampling, shares_of, shifted
from ..inference._importance import importance_sampling, laplace_method
from ..inference._methods import NOTICEABLE
from ..inference._optimiser import Maximum, covariance_at
from ..inference._proposals import Elliptical
from ._posterior import Mode
from ._search import LOWEST_RIVAL, Search
from ._target import Target

_DEGREES = 7  # A Student-t law scores the points, as a normal one would disown skewed tails.
_MOST_ROUNDS = 10


@dataclass(frozen=True)
class Region:
    """The part of the parameter space that belongs to one mode, under one labelling.

    It holds the points that lie nearer to this centre than to another mode's, or to this one's
    under another labelling of the states.
    """

    target: Target
    centre: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of_moments(cls, target: Target, points: np.ndarray) -> "Region":
        """Make the region that has the mean and the covariance of these points."""
        normal = Elliptical.around(points)
        return cls(target, normal.centre, normal.covariance)

    def refitted(self, points: np.ndarray) -> "Region":
        """Return the region with the moments of the points, once they are labelled as it is."""
        region, folded = self, self.folded(points)
        for _ in range(_MOST_ROUNDS):
            region = Region.of_moments(self.target, folded)
            again = region.folded(folded)
            if (again == folded).all():
                break
            folded = again
        return region

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Relabel each point, and turn any angles, so that it lies nearest to the centre."""
        if self.target.spec.symmetry.log_size:
            points = self.target.relabelled(points, self._nearest_orders(points))
        return np.where(self.target.space.angles, wrapped(points, self.centre), points)

    def _nearest_orders(self, points: np.ndarray) -> np.ndarray:
        """Find the relabelling that takes each point nearest to the centre."""
        space, symmetry = self.target.space, self.target.spec.symmetry
        orbits, variances = symmetry.orbits, np.diag(self.covariance)
        costs = np.full((len(points), *orbits.shape), np.inf)
        for j, k in zip(*np.nonzero(orbits), strict=True):
            new = space.owners == j
            gaps = points[:, space.owners == k] - self.centre[new]
            gaps = np.where(space.angles[new], wrapped(gaps), gaps)
            costs[:, j, k] = gaps**2 @ (1 / variances[new])
        return symmetry.cheapest(costs)

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        """Return each point's squared Mahalanobis distance under its nearest labelling.

        A point that is too far out to be relabelled is at infinity.
        """
        factor = np.linalg.cholesky(self.covariance)
        offsets = (self.folded(points) - self.centre).T
        scaled = solve_triangular(factor, offsets, lower=True, check_finite=False)
        return np.nan_to_num((scaled**2).sum(axis=0), nan=np.inf)

    def scores(self, points: np.ndarray) -> np.ndarray:
        """Return each point's Student-t log density, up to a constant that regions share."""
        tails = np.log1p(self.squared_distances(points) / _DEGREES)
        return -((_DEGREES + len(self.centre)) * tails + np.linalg.slogdet(self.covariance)[1]) / 2


def nearest_regions(regions: Sequence[Region], points: np.ndarray) -> np.ndarray:
    """Return the number of the region that each point belongs to."""
    if len(regions) == 1:
        return np.zeros(len(points), int)
    return np.argmax([region.scores(points) for region in regions], axis=0)


@dataclass(frozen=True)
class Restricted:
    """The target's density within one of the regions, and 0 elsewhere."""

    regions: Sequence[Region]
    number: int

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return a mask of the points that lie in the region, under its own labelling."""
        inside = np.isfinite(points).all(axis=1)
        finite = points[inside]
        with np.errstate(all="ignore"):  # A proposal's far tail can overflow.
            labelled = (self.regions[self.number].folded(finite) == finite).all(axis=1)
            inside[inside] = labelled & (nearest_regions(self.regions, finite) == self.number)
        return inside

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside, density = self.contains(points), self.regions[0].target.density
        values, gradients = np.full(len(points), -np.inf), np.zeros_like(points)
        values[inside], gradients[inside] = density.values_and_gradients(points[inside])
        return values, gradients

    def values(self, points: np.ndarray) -> np.ndarray:
        inside, values = self.contains(points), np.full(len(points), -np.inf)
        values[inside] = self.regions[0].target.density.values(points[inside])
        return values

    def draws_inside(self, chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an index that replaces draws outside the region by repeats of those inside.

        It applies to (chain, draw, size) draws, and keeps their order in time. A chain that spent
        nearly all its time elsewhere is replaced by one that did not.
        """
        n_chains, n_draws, size = chains.shape
        nearest = nearest_regions(self.regions, chains.reshape(-1, size))
        inside = nearest.reshape(n_chains, n_draws) == self.number
        counts = inside.sum(axis=1)
        sources = np.where(counts >= counts.max() / 5, np.arange(n_chains), counts.argmax())
        stays = [np.flatnonzero(inside[c]) if counts[c] else np.arange(n_draws) for c in sources]
        draws = [stay[np.arange(n_draws) * len(stay) // n_draws] for stay in stays]
        return sources[:, None], np.array(draws)


WIDEST = 3.0  # No prior has a much larger sd than this in the free coordinates.
_LIGHTEST_RIVAL = 4.5  # A mode this far below the heaviest in log mass weighs about 1%.
_SAME_MODE = 2.0  # Two maxima within so many standard deviations are one mode.
_MOST_MODES = 6


def normal_at(target: Target, theta: np.ndarray) -> Region:
    """Return the region of the normal approximation at a maximum."""
    return Region(target, theta, covariance_at(target.density, theta, widest=WIDEST))


def rivals(target: Target, maxima: list[Maximum], search: Search) -> list[Maximum]:
    """Keep the maxima that differ by more than labels and carry weight, the heaviest first."""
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
    """Fit a region to each mode's (chain, draw, size) draws, most of which share a labelling."""
    flat = [np.concatenate(draws) for draws in chains]
    return [Region.of_moments(target, points).refitted(points) for points in flat]


def evidence_of_draws(
    target: Target,
    chains: Sequence[np.ndarray],
    method: str,
    rng: np.random.Generator,
    max_iter: int = 1000,
) -> list[Evidence]:
    """Estimate the evidence within each mode's region, from that mode's draws."""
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
    """Estimate the evidence as a sum over the modes.

    A sample that was drawn by importance sampling already has its estimates, which are reused.
    """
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
    """Add up the evidence of separate regions, with its error and any problem that matters."""
    if len(each) == 1:
        return each[0]
    pairs = [(one, weight) for one, weight in zip(each, shares_of(each), strict=True) if weight]
    error = np.linalg.norm([weight * one.standard_error for one, weight in pairs])
    problem = next(
        (one.problem for one, weight in pairs if one.problem and weight > NOTICEABLE), ""
    )
    value = logsumexp([one.value for one, _ in pairs])
    return Evidence(float(value), float(error), not problem, each[0].method, problem)
