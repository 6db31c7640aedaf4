"""The HSMM behind `RestActivityModel`: its states, and what is known of them beforehand.

A week holds a thousand steps but only seven nights. So levels and bouts are learnt from the
person, while the rules of switching are set, on the person's own clock.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .. import ApproxHSMM, Prior
from .._warn import caught
from ..exceptions import RepeatedValueWarning, StartWarning, ThresholdWarning, UnusedStateWarning
from ._signals import CLOCK, at_night
from ._steps import HOUR

STATES = ("rest", "quiet", "moderate", "active")
"""Those that users see. Without quiet waking, every hour on the sofa would have to be rest."""

NIGHT, QUIET, MODERATE, ACTIVE, NAP, OFF = range(6)
WAKING = [QUIET, MODERATE, ACTIVE]

_N_STATES = 6
_STILL = [NIGHT, NAP, OFF]
# To lie down, get up, or take the device off or put it on is to move, but not to exercise.
_BETWEEN = [QUIET, MODERATE]


class _Stay(NamedTuple):
    """A dwell law, in hours."""

    mean: float
    sd: float  # of that mean; 0 holds it
    dispersion: float = np.nan  # NaN is geometric
    threshold: float = 0.0


class _Movement(NamedTuple):
    """A law of root activity."""

    mean: float
    sd: float
    zero: float


_STAYS = {
    NIGHT: _Stay(7.5, 0.5, dispersion=20, threshold=14),  # nights of 4 and of 12 hours happen
    **dict.fromkeys(WAKING, _Stay(1.5, 0.5)),
    NAP: _Stay(0.5, 0, dispersion=10, threshold=2),  # steadier than a lull, or lulls would be naps
    OFF: _Stay(4, 0),  # anything from a shower to days
}
_LEAST_MEAN_DWELL = 1.5  # steps, since none is under 1

# The chance that a waking bout ends in each still state, before the clock has its say.
_ENTRY = {NIGHT: 0.04, NAP: 0.04, OFF: 0.03}
_NEVER = 1e-15
_EVEN_MOVES = 10  # made-up moves between each two waking states, which the data say little about

# Effects on logits, of the cosine and the sine of the time since the middle of the night.
_BEDTIME = (3.0, -1.5)  # highest about 2 hours before it
_SIESTA = (-3.0, 0.0)  # highest in the middle of the day
_RISING = (0.0, 1.0)  # lowest in the evening, and highest in the morning

_APART = 0.15  # the least step in mean from sleep to quiet, and on up the waking states
_WAKING_START = {"sd": 0.2, "zero": 0.05}
_OFF_MOVEMENT = _Movement(0.003, 0.1, 0.98)  # nothing but the odd knock
_STILLEST_SLEEPER = _Movement(0.005, 0.03, 0.95)  # a body moves more often than a desk
_LEVEL_SPREAD = 0.4  # of the night's mean about its prior median, as a share of that
_VARIANCE_PRIOR = 3, 0.05  # an sd of about 0.15, which keeps a state from closing on one value
_RESTLESS = 1.5  # a whole night's mean over that of its calmer half

# A covered wrist is warm, a bare one may be either, and a desk is cold but for the sun.
_COLD = {NIGHT: 0.05, NAP: 0.05, OFF: 0.9} | dict.fromkeys(WAKING, 0.4)

_INDEPENDENT = pd.Timedelta("18min")  # steps closer than this repeat each other's evidence
_IDLE = 20 * HOUR  # longer than any night
_MOSTLY = 0.9  # of its steps are motionless: a desk is knocked, and a sensor has noise
_LEAST_EFFECTIVE = 100
_N_CHAINS = 2


def fit_hsmm(X: pd.DataFrame, step: pd.Timedelta, comes_off: bool, **settings: Any) -> ApproxHSMM:
    """`X` holds the columns of `Signals.observations`."""
    roots = X["root_activity"]
    X = X.loc[roots.first_valid_index() : roots.last_valid_index()]
    hsmm = _make_hsmm(X, step, comes_off).set_params(**settings)
    # This advice is about settings that are fixed here. Callers judge convergence themselves.
    with caught(
        ConvergenceWarning, RepeatedValueWarning, StartWarning, ThresholdWarning, UnusedStateWarning
    ):
        return hsmm.fit(X)


def without_idle_days(X: pd.DataFrame, step: pd.Timedelta) -> pd.DataFrame:
    """Blank what is still for longer than any night, or a state would learn the desk's level."""
    width = _IDLE // step
    still = (X["root_activity"] == 0).astype(float)
    middles = still.rolling(width, center=True).mean() > _MOSTLY
    idle = middles.rolling(width, center=True, min_periods=1).max() == 1
    return X.assign(**{name: X[name].mask(idle) for name in X.columns.drop(CLOCK)})


def lacks_contrast(X: pd.DataFrame) -> bool:
    """Whether there is temperature, but too little of both warm and cold for a fit to take it."""
    return "cold" in X and (X["cold"].nunique() < 2 or X["cold"].count() < _N_STATES)


def public(proba: np.ndarray) -> np.ndarray:
    """The probabilities of `STATES`. A nap is rest, and a device laid aside is quiet."""
    shown = proba[:, : len(STATES)].copy()
    shown[:, NIGHT] += proba[:, NAP]
    shown[:, QUIET] += proba[:, OFF]
    return shown


def rest_has_converged(hsmm: ApproxHSMM) -> bool:
    """Whether there are enough effective draws. Pareto k also judges the waking states' tails."""
    return bool(min(hsmm.diagnostics_.min_ess, _N_CHAINS * hsmm.n_draws) >= _LEAST_EFFECTIVE)


def _calm_sleep(X: pd.DataFrame) -> _Movement:
    """Movement in the calmer half of the person's nights, which few waking hours get into."""
    around = X["root_activity"].rolling(2 * HOUR, center=True).mean()[at_night(X)]
    calm = X["root_activity"][around.index[around <= around.median()]]
    found = _Movement(
        calm.mean(), calm[calm > 0].std(), ((calm == 0).sum() + 1) / (calm.count() + 2)
    )
    return _Movement(
        np.fmax(found.mean, _STILLEST_SLEEPER.mean),
        np.fmax(found.sd, _STILLEST_SLEEPER.sd),
        np.fmin(found.zero, _STILLEST_SLEEPER.zero),
    )


def _waking(X: pd.DataFrame, calm: _Movement) -> list[_Movement]:
    """The waking states' means are those of the thirds of the day, and so keep their order."""
    roots = X["root_activity"][~at_night(X)].dropna()
    found, mean = [], calm.mean
    for third in np.array_split(np.sort(roots), len(WAKING)):
        mean = max(third.sum() / max(len(third), 1), mean + _APART)
        found.append(_Movement(mean, **_WAKING_START))
    return found


def _make_hsmm(X: pd.DataFrame, step: pd.Timedelta, comes_off: bool) -> ApproxHSMM:
    has_cold = "cold" in X

    def by_column(activity: np.ndarray, cold: float = np.nan) -> np.ndarray:
        return np.column_stack([activity, np.full(_N_STATES, cold)])[:, : 1 + has_cold]

    hours, hours_sd, dispersions, thresholds = np.transpose(
        [_STAYS[state] for state in range(_N_STATES)]
    )
    per_hour = HOUR / step
    dwells = np.maximum(hours * per_hour, _LEAST_MEAN_DWELL)
    calm = _calm_sleep(X)
    table = np.transpose([calm, *_waking(X, calm), calm, _OFF_MOVEMENT])
    movement = {
        f"emission_{name}": values for name, values in zip(_Movement._fields, table, strict=True)
    }
    levels = movement["emission_mean"].copy()
    levels[NIGHT] *= _RESTLESS
    # Naps and non-wear are too rare to learn from, and if set free would turn into waking states.
    held = np.isin(np.arange(_N_STATES), [NAP, OFF])
    fixed = {name: by_column(np.where(held, values, np.nan)) for name, values in movement.items()}
    fixed["emission_mean"][WAKING, 0] = levels[WAKING]
    fixed["dwell_mean"] = np.where(hours_sd == 0, dwells, np.nan)
    fixed["dwell_dispersion"] = dispersions
    fixed |= _switching(comes_off)
    if has_cold:
        fixed["emission_probabilities"] = _temperatures()
    start = {name: by_column(np.where(held, np.nan, values)) for name, values in movement.items()}
    prior = Prior(
        dwell_mean=dwells,
        dwell_sd=np.where(hours_sd == 0, dwells, hours_sd * per_hour),
        transitions=_EVEN_MOVES,
        mean_loc=by_column(levels, 1),
        mean_scale=by_column(_LEVEL_SPREAD * levels, 1),
        variance_shape=_VARIANCE_PRIOR[0],
        variance_scale=_VARIANCE_PRIOR[1],
    )
    return ApproxHSMM(
        _N_STATES,
        dwell=[
            "geometric" if np.isnan(dispersion) else "negative_binomial"
            for dispersion in dispersions
        ],
        emission=["zero_inflated_gamma", "categorical"][: 1 + has_cold],
        thresholds=[max(round(length * per_hour), 1) for length in thresholds],
        prior=prior,
        initial="stationary",
        allowed_transitions=_allowed(),
        fixed=fixed,
        hazard_covariates=CLOCK,
        transition_covariates=CLOCK,
        emission_weight=min(step / _INDEPENDENT, 1.0),
        start_params=start | {"dwell_mean": np.where(hours_sd == 0, np.nan, dwells)},
        inference="importance",
        n_chains=_N_CHAINS,
        n_init=1,
        verbose=False,
    )


def _allowed() -> np.ndarray:
    allowed = np.zeros((_N_STATES, _N_STATES), bool)
    allowed[np.ix_(WAKING, WAKING)] = True
    allowed[np.ix_(_BETWEEN, _STILL)] = True
    allowed[np.ix_(_STILL, _BETWEEN)] = True
    np.fill_diagonal(allowed, False)
    return allowed


def _switching(comes_off: bool) -> dict[str, np.ndarray]:
    transitions = np.full((_N_STATES, _N_STATES), np.nan)
    transitions[np.ix_(_STILL, _BETWEEN)] = 1 / len(_BETWEEN)
    transitions[np.ix_(_BETWEEN, _STILL)] = [_ENTRY[state] for state in _STILL]
    if not comes_off:
        transitions[_BETWEEN, OFF] = _NEVER
    pull = np.zeros((_N_STATES, len(CLOCK)))
    pull[NIGHT] = _BEDTIME
    pull[NAP] = _SIESTA
    moves = np.zeros((_N_STATES, _N_STATES, len(CLOCK)))
    moves[_BETWEEN] = pull - pull[NIGHT]  # effects are counted from the first destination's
    hazards = np.zeros((_N_STATES, len(CLOCK)))
    hazards[NIGHT] = _RISING
    return {
        "transitions": transitions,
        "transition_coef": moves * _allowed()[..., None],
        "hazard_coef": hazards,
    }


def _temperatures() -> np.ndarray:
    cold = np.array([_COLD[state] for state in range(_N_STATES)])
    chances = np.column_stack([1 - cold, cold])
    return np.stack([np.full_like(chances, np.nan), chances], axis=1)
