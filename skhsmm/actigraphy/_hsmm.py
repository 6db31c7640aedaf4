"""The HSMM behind `RestActivityModel`: its states, its prior, and the data that it is given."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from sklearn.exceptions import ConvergenceWarning

from .. import ApproxHSMM, Prior
from .._warn import caught
from ..exceptions import RepeatedValueWarning, ThresholdWarning, UnusedStateWarning
from ._steps import HOUR, runs

STATES = ("rest", "quiet", "moderate", "active")
"""Without a state for quiet waking, every hour on the sofa would have to be rest."""

CEILING = 3.0
"""Of the observations, so that a few wild readings cannot claim a state of their own."""

_N_WAKING = len(STATES) - 1
_SHORTEST_NAP = 1.5 * HOUR


def dwell_families(rest: str) -> list[str]:
    return [rest] + ["geometric"] * _N_WAKING


def make_hsmm(**settings: Any) -> ApproxHSMM:
    # Rest has dispersion near 25, so nights vary by about a quarter. That prior must be firm: a
    # week has few nights and many lulls, and the lulls would otherwise take the state over.
    prior = Prior(
        dwell_mean=["8h"] + ["2h"] * _N_WAKING,
        dwell_sd=["30min"] + ["90min"] * _N_WAKING,
        dispersion_shape=400,
        dispersion_rate=400 * 25,
    )
    return ApproxHSMM(
        len(STATES),
        dwell=dwell_families("negative_binomial"),
        emission="zero_inflated_gamma",
        thresholds=["14h"] + [1] * _N_WAKING,
        prior=prior,
        n_chains=2,
        n_warmup=100,
        n_init=6,
        verbose=False,
        **settings,
    )


def observations(levels: pd.Series, step: pd.Timedelta) -> pd.DataFrame:
    """Square roots, in elapsed time: the model has no clock, so that rest may come at any hour."""
    # A gamma density is at the mercy of rounding dust, which is really zero.
    roots = np.sqrt(levels.mask(levels < 1e-6, 0.0)).clip(upper=CEILING)
    elapsed = pd.timedelta_range(0, periods=len(levels), freq=step)
    return pd.DataFrame({"root_activity": roots.to_numpy()}, index=elapsed)


def fit_hsmm(hsmm: ApproxHSMM, levels: pd.Series, step: pd.Timedelta) -> ApproxHSMM:
    X = observations(levels.loc[levels.first_valid_index() : levels.last_valid_index()], step)
    # This advice is about settings that are fixed here. Callers judge convergence themselves.
    with caught(ConvergenceWarning, UnusedStateWarning, ThresholdWarning, RepeatedValueWarning):
        return hsmm.fit(X, known_states=np.where(_surely_rest(X.iloc[:, 0], step), 0, -1))


def _surely_rest(roots: pd.Series, step: pd.Timedelta) -> np.ndarray:
    """The quietest four hours of each day.

    Fixing them as rest while fitting removes the modes in which state 0 is only the stillest
    nights, or only the hours that the device lay on a desk.
    """
    width = 2 * (2 * HOUR // step) + 1
    means = roots.rolling(width, center=True, min_periods=int(0.9 * width)).mean()
    filled = means.fillna(np.inf).to_numpy()
    lowest = filled == minimum_filter1d(filled, 2 * (12 * HOUR // step) + 1, mode="nearest")
    # A day whose night is missing has a quietest stretch too, but not a quiet one.
    return maximum_filter1d(lowest & (filled <= means.quantile(1 / 3)), width)


def state_probabilities(hsmm: ApproxHSMM, levels: pd.Series, step: pd.Timedelta) -> np.ndarray:
    """The smoothed probabilities, with long spells of a quiet state that is rest's twin as rest.

    In someone who naps, the quiet state can become as still as rest and differ only in its length.
    It would then hide the naps, and take a share of each night.
    """
    proba = np.array(hsmm.predict_proba(observations(levels, step)))
    if hsmm.means_[1, 0] < 1.25 * hsmm.means_[0, 0]:
        for start, stop in runs(proba[:, 0] + proba[:, 1] > 0.5):
            if levels.iloc[start:stop].count() * step >= _SHORTEST_NAP:
                proba[start:stop, 0] += proba[start:stop, 1]
                proba[start:stop, 1] = 0.0
    return np.minimum(proba, 1.0)


def rest_has_converged(hsmm: ApproxHSMM) -> bool:
    """Whether the chains agree on rest. The waking states overlap, and often mix more slowly."""
    rest = hsmm.summary().loc[["emission_mean[0]", "dwell_mean[0]"]]
    return bool((rest["rhat"] <= 1.05).all() and (rest["ess"] >= 100).all())
