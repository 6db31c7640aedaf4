"""Whether chains have mixed."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from ._numpyro import effective_sample_size, split_gelman_rubin


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and bulk effective sample size of (chain, draw, ...) values, on normal scores.

    Both are NaN for a quantity that is fixed, and for chains too short to split.
    """
    n_chains, n_draws, *shape = draws.shape
    if n_draws < 4:
        return np.full(shape, np.nan), np.full(shape, np.nan)
    ranks = rankdata(draws.reshape(n_chains * n_draws, -1), axis=0).reshape(draws.shape)
    scores = ndtri((ranks - 0.375) / (n_chains * n_draws + 0.25))
    with np.errstate(invalid="ignore", divide="ignore"):
        ess = effective_sample_size(scores)
        # A negative or huge estimate comes from antithetic chains; Stan caps it in the same way.
        most = n_chains * n_draws * max(1.0, np.log10(n_chains * n_draws))
        return split_gelman_rubin(scores), np.where((ess < 0) | (ess > most), most, ess)
