"""What a fit has learnt about the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._hsmm._parameter import Params
from .._runtime._arrays import Array
from ..inference._evidence import Evidence
from ..inference._methods import Nuts

_GOLDEN = (np.sqrt(5) - 1) / 2


def evenly(total: int, count: int) -> np.ndarray:
    """Pick `count` of the positions below `total`, evenly from the first to the last."""
    return np.linspace(0, total - 1, count).astype(int)


def resampled(weights: np.ndarray, count: int) -> np.ndarray:
    """Pick at most `count` positions, each about as often as its weight says."""
    count = min(count, len(weights))
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)


@dataclass(frozen=True)
class Mode:
    """One mode of the posterior, up to relabelling."""

    peak: Params
    point: Params  # the mean of its draws, or else the peak
    draws: Params | None = None  # (chain, draw, ...)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # the sampler's, per draw
    evidence: Evidence | None = None  # None until it is asked for, unless the fit worked it out
    weight: float = 1.0
    links: np.ndarray | None = None  # (chain, draw, subject, link), under random effects


@dataclass(frozen=True)
class Posterior:
    """The result of estimation: its modes, the heaviest first, and how it went.

    A point estimate is one mode without draws.
    """

    method: str  # "nuts", "importance", "em" or "given"
    modes: tuple[Mode, ...]
    problems: tuple[str, ...] = ()  # why it has not converged
    diagnostics: dict[str, float] = field(default_factory=dict)
    history: np.ndarray | None = None  # EM's log-likelihoods, less the penalty of any smooths
    penalty: float = 0.0  # that of the smooths and shrunk coefficients, at the maximum
    n_effective: float | None = None  # the number of parameters that the data settle, under EM
    mean_dwells: np.ndarray | None = None  # in the training rows, if terms act on the dwells

    @property
    def point(self) -> Params:
        """The point estimate, which is that of the heaviest mode."""
        return self.modes[0].point

    @property
    def has_chains(self) -> bool:
        """Whether the draws come from Markov chains, and do not just have their shape."""
        return self.method == Nuts.name

    @cached_property
    def draws(self) -> Params | None:
        """The (chain, draw, ...) draws of all modes, mixed by their weights; or None."""
        each = [mode.draws for mode in self.modes if mode.draws is not None]
        return self._pooled(each) if each else None

    @property
    def statistics(self) -> dict[str, Array]:
        """The sampler's statistics for each of the `draws`."""
        return self._pooled([mode.statistics for mode in self.modes])

    def as_one_chain(self) -> Params:
        """Lay resampled draws out as (1, draw, ...), with the copies of each point in a row.

        A measure of autocorrelation then sees how few of them are distinct.
        """
        flat = {name: np.concatenate(chains) for name, chains in (self.draws or {}).items()}
        table = np.hstack([draws.reshape(len(draws), -1) for draws in flat.values()])
        points = np.unique(np.nan_to_num(table), axis=0, return_inverse=True)[1].ravel()
        turns = np.random.default_rng(0).permutation(len(points))
        order = np.argsort(turns[points])
        return {name: draws[None, order] for name, draws in flat.items()}

    def thinned(self, count: int) -> Params:
        """Pick at most `count` draws onto one axis, evenly through each mode's chains."""
        parts = [{n: np.concatenate(v) for n, v in (m.draws or {}).items()} for m in self.modes]
        total = len(next(iter(parts[0].values())))
        ends = np.round(np.cumsum([0, *(mode.weight for mode in self.modes)]) * min(count, total))
        chosen = [evenly(total, int(share)) for share in np.diff(ends)]
        pairs = list(zip(parts, chosen, strict=True))
        return {
            name: np.concatenate([draws[name][some] for draws, some in pairs]) for name in parts[0]
        }

    def _pooled(self, each: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
        """Mix the modes' draws by turns, so that any stretch of a chain has their right shares."""
        if len(each) == 1 or not each[0]:
            return dict(each[0])
        shape = next(iter(each[0].values())).shape[:2]
        turns = ((np.arange(np.prod(shape)) + 0.5) * _GOLDEN % 1).reshape(shape)
        chosen = np.searchsorted(np.cumsum([mode.weight for mode in self.modes])[:-1], turns)
        places = chosen, *np.indices(shape)
        return {name: np.stack([draws[name] for draws in each])[places] for name in each[0]}
