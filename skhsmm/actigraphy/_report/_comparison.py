"""How well three laws explain the lengths of the nights that were found."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from .._steps import HOUR

# Each prior is a grid of equally likely values.
_MEAN_HOURS = stats.lognorm(s=0.25, scale=8).ppf((np.arange(400) + 0.5) / 400)
_DISPERSIONS = np.geomspace(1, 1000, 40)  # from the geometric law to nearly the Poisson


def compare_night_laws(lengths: pd.Series, step: pd.Timedelta) -> dict[str, float]:
    """Each law's log Bayes factor against the negative binomial.

    All judge the same nights. Fitted afresh, a law could win by calling something else rest.
    """
    counts = np.round(lengths.to_numpy() / step)[:, None, None] - 1
    means = _MEAN_HOURS[:, None] * (HOUR / step) - 1
    laws = {
        "negative_binomial": stats.nbinom(_DISPERSIONS, _DISPERSIONS / (_DISPERSIONS + means)),
        "poisson": stats.poisson(means),
        "geometric": stats.nbinom(1, 1 / (1 + means)),
    }
    grids = {name: law.logpmf(counts).sum(axis=0) for name, law in laws.items()}
    evidence = {name: logsumexp(grid) - np.log(grid.size) for name, grid in grids.items()}
    return {name: float(value - evidence["negative_binomial"]) for name, value in evidence.items()}
