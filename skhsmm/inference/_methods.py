"""The methods that turn a log density and its maxima into draws, evidence and diagnostics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._runtime._progress import progress
from . import _nuts
from ._density import Density
from ._diagnostics import mixing
from ._evidence import Evidence, shares_of, shifted
from ._importance import Basin, adaptive_importance

NOTICEABLE = 0.05
"""The weight from which a mode's own failed checks count against the whole posterior."""

_MAX_RHAT = 1.05
_MIN_ESS = 100
_MAX_DIVERGING = 0.01
_MIN_WARMUP = 20
_MIN_WEIGHTED = 500  # points, below which Pareto k says little

RunChains = Callable[[np.ndarray, np.ndarray], _nuts.Trace]
"""A function that runs chains from around a maximum, given the covariance there."""


class ModeChains(NamedTuple):
    """The draws of some Markov chains that belong to one mode."""

    maximum: np.ndarray
    chains: np.ndarray  # (chain, draw, size)
    statistics: dict[str, np.ndarray]


class Sample(NamedTuple):
    """The draws of one mode, with its evidence and the checks on both."""

    method: str  # the name of the method that made them
    maximum: np.ndarray
    chains: np.ndarray  # (chain, draw, size)
    statistics: dict[str, np.ndarray]
    evidence: Evidence | None
    diagnostics: dict[str, float]
    problems: list[str]


class DensityWithModes(Protocol):
    """A log posterior density and its maxima, which is all that a `Method` knows of a model."""

    @property
    def density(self) -> Density:
        """The log posterior density, up to a constant."""

    @property
    def log_relabellings(self) -> float:
        """The log of the number of equal copies that each mode has."""

    @property
    def is_hierarchical(self) -> bool:
        """Whether most coordinates are latent, so that importance sampling is unlikely to work."""

    def basins(self) -> Sequence[Basin]:
        """Split the density into one region for each of its maxima."""

    def explore(self, run_chains: RunChains) -> list[ModeChains]:
        """Run chains from the maxima, and share their draws among the modes that are distinct."""

    def bridged(
        self, chains: Sequence[np.ndarray], rng: np.random.Generator
    ) -> Sequence[Evidence | None]:
        """Estimate each mode's evidence by bridge sampling, or give None where none is needed."""

    def monitored(self, chains: np.ndarray) -> np.ndarray:
        """Turn chains into the (chain, draw, quantity) values whose mixing is to be checked."""

    def warn_of_cost(self, n_draws: int) -> None:
        """Warn if so many draws of a Markov chain will be very slow."""


class Method(Protocol):
    """A way to draw from a posterior whose maxima are known."""

    def prepare(self, density: Density) -> None:
        """Compile whatever does not depend on the maxima, while they are still being sought."""

    def sample(self, posterior: DensityWithModes, rng: np.random.Generator) -> list[Sample]:
        """Draw from the posterior, and return one sample for each mode."""


@dataclass(frozen=True)
class Nuts:
    """Sampling by Markov chains of the No-U-Turn sampler."""

    n_chains: int
    n_warmup: int
    n_draws: int
    target_accept: float

    name = "nuts"

    def prepare(self, density: Density) -> None:
        _nuts.compile_sampler(density)

    def sample(self, posterior: DensityWithModes, rng: np.random.Generator) -> list[Sample]:
        total = self.n_chains * (self.n_warmup + self.n_draws)
        posterior.warn_of_cost(total)

        def run_chains(maximum: np.ndarray, covariance: np.ndarray) -> _nuts.Trace:
            with progress("NUTS", total, "draw") as count:
                return _nuts.sample(
                    posterior.density,
                    maximum,
                    covariance,
                    rng,
                    n_chains=self.n_chains,
                    n_warmup=self.n_warmup,
                    n_draws=self.n_draws,
                    target_accept=self.target_accept,
                    progress=count,
                )

        modes = posterior.explore(run_chains)
        evidences = posterior.bridged([mode.chains for mode in modes], rng)
        samples = []
        for mode, evidence, weight in zip(modes, evidences, shares_of(evidences), strict=True):
            checks = self._checked(posterior.monitored(mode.chains), mode.statistics, weight)
            samples.append(Sample(self.name, *mode, evidence, *checks))
        return samples

    def _checked(
        self, draws: np.ndarray, statistics: dict[str, np.ndarray], weight: float
    ) -> tuple[dict[str, float], list[str]]:
        """Return the diagnostics of one mode's chains, and a list of their problems.

        A mode that has only this `weight` needs only that share of the usual effective sample size.
        """
        found = mixing(draws)
        rhat = float(np.fmax.reduce(found.rhat))
        bulk = float(np.fmin.reduce(found.ess_bulk))
        tail = float(np.fmin.reduce(found.ess_tail))
        diverging, saturated = statistics["diverging"], statistics["reached_max_treedepth"]
        diagnostics = {
            "max_rhat": rhat,
            "min_ess": bulk,
            "min_ess_tail": tail,
            "n_divergences": int(diverging.sum()),
            "n_max_tree_depth": int(saturated.sum()),
        }
        problems = []
        if not rhat <= _MAX_RHAT:
            problems.append(f"R-hat is {rhat:.2f} (raise n_draws, or try fewer states)")
        if not min(bulk, tail) >= weight * _MIN_ESS:
            problems.append(f"the effective sample size is {min(bulk, tail):.0f} (raise n_draws)")
        if diverging.mean() > _MAX_DIVERGING:
            problems.append(f"{diverging.sum()} draws diverged (raise target_accept)")
        if self.n_warmup < _MIN_WARMUP:
            problems.append(f"n_warmup={self.n_warmup} is too short to tune the sampler")
        # A saturated tree costs efficiency alone, which the other checks measure.
        if problems and saturated.any():
            problems.append(f"{saturated.sum()} draws hit the largest tree depth (raise n_warmup)")
        return diagnostics, problems


@dataclass(frozen=True)
class Importance:
    """Importance sampling around each maximum, with the draws resampled to look like chains."""

    n_chains: int
    n_draws: int

    name = "importance"

    def prepare(self, density: Density) -> None:
        """Do nothing, since this method runs the same compiled program as the search."""

    def sample(self, posterior: DensityWithModes, rng: np.random.Generator) -> list[Sample]:
        return [self._of(basin, posterior.log_relabellings, rng) for basin in posterior.basins()]

    def _of(self, basin: Basin, log_relabellings: float, rng: np.random.Generator) -> Sample:
        """Sample the region of one maximum."""
        count = self.n_chains * self.n_draws
        weighted = adaptive_importance(*basin, max(count, _MIN_WEIGHTED), rng)
        chains = weighted.resample(count, rng).reshape(self.n_chains, self.n_draws, -1)
        evidence = shifted(weighted.evidence(), log_relabellings)
        diagnostics = {
            "max_rhat": np.nan,
            "min_ess": weighted.ess(),
            "n_divergences": 0,
            "pareto_k": weighted.pareto_k(),
        }
        problems = [] if evidence.converged else [f"{evidence.problem} (use inference='auto')"]
        return Sample(self.name, basin.maximum, chains, {}, evidence, diagnostics, problems)


@dataclass(frozen=True)
class Auto:
    """A quick method, and a more reliable one that takes over if the quick one's checks fail."""

    quick: Method
    sure: Method

    def prepare(self, density: Density) -> None:
        self.quick.prepare(density)

    def sample(self, posterior: DensityWithModes, rng: np.random.Generator) -> list[Sample]:
        if not posterior.is_hierarchical:
            samples = self.quick.sample(posterior, rng)
            if not any(sample.problems for sample in noticeable(samples)):
                return samples
        return self.sure.sample(posterior, rng)


def _importance(nuts: Nuts) -> Importance:
    return Importance(nuts.n_chains, nuts.n_draws)


METHODS: dict[str, Callable[[Nuts], Method]] = {
    Nuts.name: lambda nuts: nuts,
    Importance.name: _importance,
    "auto": lambda nuts: Auto(_importance(nuts), nuts),
}
"""For each value of ``inference``, a function that makes the method from NUTS's settings."""


def weights_of(samples: Sequence[Sample]) -> np.ndarray:
    """Return each mode's share of the posterior."""
    return shares_of([sample.evidence for sample in samples])


def noticeable(samples: Sequence[Sample]) -> list[Sample]:
    """Select the modes that have enough weight for their failed checks to matter."""
    pairs = zip(samples, weights_of(samples), strict=True)
    return [sample for sample, weight in pairs if weight > NOTICEABLE]


def worst_diagnostics(samples: Sequence[Sample]) -> dict[str, float]:
    """Combine the modes' diagnostics by taking the worst of each, and the sum of each count."""
    worst = {}
    for name in samples[0].diagnostics:
        values = [sample.diagnostics[name] for sample in samples]
        if name.startswith("min_"):
            worst[name] = min(values)
        elif name.startswith("n_"):
            worst[name] = sum(values)
        else:
            worst[name] = max(values)
    return worst
