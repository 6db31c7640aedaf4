"""A posterior with several modes, each under every labelling, in the form that samplers take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .._hsmm._parameter import Params
from .._hsmm._space import Space
from .._runtime._arrays import Array
from ..families._structured_laws import wrapped
from ..inference._density import Density
from ..inference._evidence import Evidence
from ..inference._importance import Basin
from ..inference._methods import DensityWithModes, ModeChains, RunChains, Sample
from ..inference._nuts import Trace
from ._advice import warn_of_cost
from ._modes import Region, Restricted, evidence_of_draws, nearest_regions, normal_at
from ._posterior import Mode
from ._target import Target
from ._thresholds import Rule

_REACHED = 0.01  # Chains have reached a maximum if this share of their draws lie beyond it.
_SHARED = 0.25  # Two modes are one if this share of their draws lie in each other's regions.


class Sampled(DensityWithModes, Protocol):
    """A `DensityWithModes` that can also check its thresholds against a sample, and report it."""

    @property
    def target(self) -> Target:
        """The model on its rows, without any random effects."""

    def widened(self, rule: Rule, samples: Sequence[Sample]) -> "Sampled":
        """Return itself, or a copy with higher thresholds if the samples need those."""

    def mode(self, sample: Sample) -> tuple[Mode, np.ndarray]:
        """Return the sample as parameters, and the thresholds, with their states numbered."""


class _Run(NamedTuple):
    """Chains from one maximum, and the region that they fill."""

    maximum: np.ndarray
    trace: Trace
    region: Region

    @property
    def points(self) -> np.ndarray:
        return np.concatenate(self.trace.theta)

    def reaches(self, maximum: np.ndarray) -> bool:
        """Whether the chains go as far as the maximum, along the line from their centre to it."""
        region = self.region
        offset = region.folded(maximum[None])[0] - region.centre
        direction = np.linalg.solve(region.covariance, offset)
        along = (region.folded(self.points) - region.centre) @ direction
        return bool(np.mean(along >= offset @ direction) >= _REACHED)

    def overlaps(self, other: "_Run") -> bool:
        """Whether the two have sampled much the same ground."""
        regions = [self.region, other.region]
        strayed = nearest_regions(regions, self.points) == 1
        returned = nearest_regions(regions, other.points) == 0
        return bool(strayed.mean() + returned.mean() > 2 * _SHARED)


@dataclass(frozen=True)
class Maxima:
    """A posterior density and its distinct maxima, from which a sampler starts."""

    target: Target
    thetas: Sequence[np.ndarray]
    sort_draws: bool  # whether every draw is put in order, and not only the mean of each mode

    is_hierarchical = False

    @property
    def density(self) -> Density:
        return self.target.density

    @property
    def log_relabellings(self) -> float:
        """The log of the number of labellings under which each mode occurs."""
        return self.target.spec.symmetry.log_size

    def basins(self) -> list[Basin]:
        """Return each mode's own part of the density, with its normal approximation."""
        normals = [normal_at(self.target, theta) for theta in self.thetas]
        return [
            Basin(Restricted(normals, number), normal.centre, normal.covariance)
            for number, normal in enumerate(normals)
        ]

    def explore(self, run_chains: RunChains) -> list[ModeChains]:
        """Run chains from each maximum that no earlier chains have reached.

        Chains are free to leave their mode, but only their draws in its region are kept.
        """
        runs: list[_Run] = []
        for theta in self.thetas:
            if any(run.reaches(theta) for run in runs):
                continue
            normal = normal_at(self.target, theta)
            trace = run_chains(theta, normal.covariance)
            new = _Run(theta, trace, normal.refitted(np.concatenate(trace.theta)))
            if not any(run.overlaps(new) for run in runs):
                runs.append(new)
        regions = [run.region for run in runs]
        visited = []
        for number, (maximum, trace, region) in enumerate(runs):
            kept = Restricted(regions, number).draws_inside(trace.theta)
            folded = region.folded(np.concatenate(trace.theta[kept]))
            statistics = {name: values[kept] for name, values in trace.statistics().items()}
            visited.append(ModeChains(maximum, folded.reshape(trace.theta.shape), statistics))
        return visited

    def bridged(
        self, chains: Sequence[np.ndarray], rng: np.random.Generator
    ) -> Sequence[Evidence | None]:
        """Estimate each mode's evidence by bridge sampling, in order to weigh the modes.

        A single mode needs no weight, so its evidence waits until a user asks for it.
        """
        if len(chains) == 1:
            return [None]
        return evidence_of_draws(self.target, chains, "bridge", rng)

    def monitored(self, chains: np.ndarray) -> np.ndarray:
        """Return the quantities whose convergence is checked: every parameter's entries."""
        return entries_of(self.target.space, chains)

    def warn_of_cost(self, n_draws: int) -> None:
        warn_of_cost(len(self.target.rows), self.target.thresholds, n_draws)

    def widened(self, rule: Rule, samples: Sequence[Sample]) -> "Maxima":
        """Return itself, or a copy with higher thresholds if the samples' means need those."""
        means = [self.target.space.constrain(one.chains.mean(axis=(0, 1))) for one in samples]
        wider = rule.widened(self.target, means)
        return self if wider is self.target else replace(self, target=wider)

    def mode(self, sample: Sample) -> tuple[Mode, np.ndarray]:
        """Return the sample as parameters, and the thresholds, with their states numbered."""
        target, spec = self.target, self.target.spec
        params = constrained(target.space, sample)
        order = target.numbering({name: values[1:].mean(axis=0) for name, values in params.items()})
        orders = spec.numbering.rising(spec.keys(params)) if self.sort_draws else order[None]
        return mode_of(spec.relabelled(params, orders), sample), target.thresholds[order]


def entries_of(space: Space, chains: np.ndarray) -> np.ndarray:
    """Return every entry of every parameter in these chains, as (chain, draw, entry)."""
    params = space.constrain(chains[..., : space.size])
    flat = [values.reshape(*chains.shape[:2], -1) for values in params.values()]
    return np.concatenate(flat, axis=2)


def constrained(space: Space, sample: Sample) -> Params:
    """Turn the maximum and then every draw into parameters.

    Angles are turned so that their mean lies within half a turn of 0.
    """
    thetas = np.vstack([sample.maximum, *sample.chains])[:, : space.size]
    middle = thetas.mean(axis=0)
    return space.constrain(thetas + space.angles * (wrapped(middle) - middle))


def mode_of(params: Params, sample: Sample) -> Mode:
    """Build a `Mode` from parameters that hold the maximum first, and then every draw."""
    shape = sample.chains.shape[:2]
    return Mode(
        peak={name: values[0] for name, values in params.items()},
        point={name: _mean(values[1:]) for name, values in params.items()},
        draws={name: v[1:].reshape(shape + v.shape[1:]) for name, v in params.items()},
        statistics=sample.statistics,
        evidence=sample.evidence,
    )


def _mean(draws: Array) -> np.ndarray:
    """Average the draws, keeping the exact value of each entry that is constant."""
    return np.where((draws == draws[0]).all(axis=0), draws[0], draws.mean(axis=0))
