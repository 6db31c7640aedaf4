"""The two ways from a target to its parameters, with their arguments read."""

from dataclasses import dataclass

import numpy as np

from .._fitting._cohort import Cohort
from .._fitting._estimation import maximum_likelihood, posterior_sample
from .._fitting._posterior import Posterior
from .._fitting._search import Search
from .._fitting._target import Target
from .._fitting._thresholds import Rule
from .._hsmm._beliefs import column_scales
from .._hsmm._parameter import Params
from .._limits import check_cells
from ..inference._methods import Method
from ..priors import Prior


@dataclass(frozen=True)
class MaximumLikelihood:
    n_init: int
    max_iter: int
    tol: float
    variance_floor: float
    prior: None = None

    def sd_floors(self, y: np.ndarray) -> np.ndarray:
        _, _, noises = column_scales(y)
        return np.sqrt(self.variance_floor) * noises

    def estimate(
        self,
        target: Target,
        rule: Rule,
        starting: Params,
        cohort: Cohort | None,
        rng: np.random.Generator,
    ) -> tuple[Target, Posterior]:
        search = Search(self.n_init, self.max_iter, self.tol, starting)
        return maximum_likelihood(target, rule, search, rng)


@dataclass(frozen=True)
class Bayes:
    n_init: int
    prior: Prior
    method: Method
    n_kept: int  # draws, over all chains
    sort_draws: bool

    def sd_floors(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(y.shape[1])

    def estimate(
        self,
        target: Target,
        rule: Rule,
        starting: Params,
        cohort: Cohort | None,
        rng: np.random.Generator,
    ) -> tuple[Target, Posterior]:
        size = target.space.size if cohort is None else cohort.size
        if not size:
            raise ValueError("fixed leaves nothing to sample. Use EMApproxHSMM for such a model.")
        check_cells("The posterior", self.n_kept * size, "Keep fewer draws.")
        search = Search(self.n_init, max_iter=500, tol=1e-5, given=starting)
        return posterior_sample(target, cohort, rule, search, self.method, rng, self.sort_draws)
