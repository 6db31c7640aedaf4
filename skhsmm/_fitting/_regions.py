"""Which mode a point belongs to, and under which labelling.

Regions do not overlap, so their integrals add up, and each relabelling of one has the same mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..families._structured_laws import wrapped
from ..inference._proposals import Elliptical
from ._target import Target

_DEGREES = 7  # of the Student-t law that scores points; a normal one would disown skewed tails
_MOST_ROUNDS = 10


@dataclass(frozen=True)
class Region:
    """The points that look more like this mode, as it is labelled, than like anything else."""

    target: Target
    centre: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of_moments(cls, target: Target, points: np.ndarray) -> "Region":
        normal = Elliptical.around(points)
        return cls(target, normal.centre, normal.covariance)

    def refitted(self, points: np.ndarray) -> "Region":
        """The region with the moments of the points, once they are labelled as it is."""
        region, folded = self, self.folded(points)
        for _ in range(_MOST_ROUNDS):
            region = Region.of_moments(self.target, folded)
            again = region.folded(folded)
            if (again == folded).all():
                break
            folded = again
        return region

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Each point under the labelling, and on the turn of any angle, that is nearest."""
        if self.target.spec.symmetry.log_size:
            points = self.target.relabelled(points, self._nearest_orders(points))
        return np.where(self.target.space.angles, wrapped(points, self.centre), points)

    def _nearest_orders(self, points: np.ndarray) -> np.ndarray:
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
        """Mahalanobis's, under the nearest labelling. A point too far to relabel is at infinity."""
        factor = np.linalg.cholesky(self.covariance)
        offsets = (self.folded(points) - self.centre).T
        scaled = solve_triangular(factor, offsets, lower=True, check_finite=False)
        return np.nan_to_num((scaled**2).sum(axis=0), nan=np.inf)

    def scores(self, points: np.ndarray) -> np.ndarray:
        """A log density, up to a constant that all regions share."""
        tails = np.log1p(self.squared_distances(points) / _DEGREES)
        return -((_DEGREES + len(self.centre)) * tails + np.linalg.slogdet(self.covariance)[1]) / 2


def nearest_regions(regions: Sequence[Region], points: np.ndarray) -> np.ndarray:
    if len(regions) == 1:
        return np.zeros(len(points), int)
    return np.argmax([region.scores(points) for region in regions], axis=0)


@dataclass(frozen=True)
class Restricted:
    """The target's density within one of the regions, and 0 elsewhere."""

    regions: Sequence[Region]
    number: int

    def contains(self, points: np.ndarray) -> np.ndarray:
        inside = np.isfinite(points).all(axis=1)
        finite = points[inside]
        with np.errstate(all="ignore"):  # a proposal's far tail can overflow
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
        """An index of (chain, draw, size) draws that stretches each chain's stay in the region.

        A chain that spent nearly all its time elsewhere is replaced by one that did not.
        """
        n_chains, n_draws, size = chains.shape
        nearest = nearest_regions(self.regions, chains.reshape(-1, size))
        inside = nearest.reshape(n_chains, n_draws) == self.number
        counts = inside.sum(axis=1)
        sources = np.where(counts >= counts.max() / 5, np.arange(n_chains), counts.argmax())
        stays = [np.flatnonzero(inside[c]) if counts[c] else np.arange(n_draws) for c in sources]
        draws = [stay[np.arange(n_draws) * len(stay) // n_draws] for stay in stays]
        return sources[:, None], np.array(draws)
