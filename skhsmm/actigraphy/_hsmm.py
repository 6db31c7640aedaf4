"""The HSMM behind `RestActivityModel`: its states, and what is known of them beforehand.

A week holds a thousand steps but only seven nights. So the levels of activity and the lengths of
bouts are learnt from the person, while the probabilities of switching are fixed functions of the
time of day on that person's own clock.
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
"""The states that users see. Without quiet waking, every hour on the sofa would have to be rest."""

NIGHT, QUIET, MODERATE, ACTIVE, NAP, OFF = range(6)
WAKING = [QUIET, MODERATE, ACTIVE]

_N_STATES = 6
_STILL = [NIGHT, NAP, OFF]
# To lie down, get up, or take the device off or put it on is to move, but not to exercise.
_BETWEEN = [QUIET, MODERATE]


class _DwellPrior(NamedTuple):
    """The prior of one state's dwell law, with all lengths in hours."""

    mean: float
    sd: float  # The prior sd of that mean; 0 fixes the mean.
    dispersion: float = np.nan  # NaN stands for a geometric law.
    threshold: float = 0.0


class _Movement(NamedTuple):
    """The mean, the sd and the share of zeros of the square root of activity in one state."""

    mean: float
    sd: float
    zero: float


_DWELL_PRIORS = {
    NIGHT: _DwellPrior(7.5, 0.5, dispersion=20, threshold=14),  # allows 4 and 12 hours
    **dict.fromkeys(WAKING, _DwellPrior(1.5, 0.5)),
    # Naps have a usual length, or every short lull would be taken for one.
    NAP: _DwellPrior(0.5, 0, dispersion=10, threshold=2),
    OFF: _DwellPrior(4, 0),  # anything from a shower to days
}
_LEAST_MEAN_DWELL = 1.5  # In steps. A mean must exceed the shortest dwell, which is 1.

# The chance that a waking bout ends in each still state, before the effect of the clock.
_ENTRY = {NIGHT: 0.04, NAP: 0.04, OFF: 0.03}
_NEVER = 1e-15
_EVEN_MOVES = 10  # The prior count of each move between waking states.

# The coefficients, on the logit scale, of the cosine and sine of the time since the night's middle.
_BEDTIME = (3.0, -1.5)  # Nights most often begin about 2 hours before that middle.
_SIESTA = (-3.0, 0.0)  # Naps most often begin in the middle of the day.
_RISING = (0.0, 1.0)  # Nights end least often in the evening, and most often in the morning.

_APART = 0.15  # The means of sleep and of the waking states differ by at least this.
_WAKING_START = {"sd": 0.2, "zero": 0.05}
_OFF_MOVEMENT = _Movement(0.003, 0.1, 0.98)  # nothing but the odd knock
_STILLEST_SLEEPER = _Movement(0.005, 0.03, 0.95)  # A body moves more often than a desk.
_LEVEL_SPREAD = 0.4  # The prior sd of the night's mean activity, as a share of that mean.
_VARIANCE_PRIOR = 3, 0.05  # An sd of about 0.15 keeps a state from collapsing onto one value.
_RESTLESS = 1.5  # The ratio of a whole night's mean activity to that of its calmer half.

# The probability of a cold reading in each state. A covered wrist is warm, a bare one may be
# either, and a desk is cold unless it is in the sun.
_COLD = {NIGHT: 0.05, NAP: 0.05, OFF: 0.9} | dict.fromkeys(WAKING, 0.4)

_INDEPENDENT = pd.Timedelta("18min")  # Closer steps are correlated, and are weighted down.
_IDLE = 20 * HOUR  # No night is this long.
_MOSTLY = 0.9  # The share of an idle stretch that is motionless, allowing for knocks and noise.
_LEAST_EFFECTIVE = 100
_N_CHAINS = 2


def fit_hsmm(X: pd.DataFrame, step: pd.Timedelta, comes_off: bool, **settings: Any) -> ApproxHSMM:
    """Fit the six-state model to `X`, which has the columns of `Signals.observations`.

    If `comes_off` is false, the device is taken to be worn throughout.
    """
    roots = X["root_activity"]
    X = X.loc[roots.first_valid_index() : roots.last_valid_index()]
    hsmm = _make_hsmm(X, step, comes_off).set_params(**settings)
    # These warnings advise on settings that users cannot change here. The caller judges
    # convergence with `rest_has_converged`.
    with caught(
        ConvergenceWarning, RepeatedValueWarning, StartWarning, ThresholdWarning, UnusedStateWarning
    ):
        return hsmm.fit(X)


def without_idle_days(X: pd.DataFrame, step: pd.Timedelta) -> pd.DataFrame:
    """Make stretches missing that are still for longer than any night.

    They come from a device that lies aside, and a state would otherwise be spent on them.
    """
    width = _IDLE // step
    still = (X["root_activity"] == 0).astype(float)
    middles = still.rolling(width, center=True).mean() > _MOSTLY
    idle = middles.rolling(width, center=True, min_periods=1).max() == 1
    return X.assign(**{name: X[name].mask(idle) for name in X.columns.drop(CLOCK)})


def lacks_contrast(X: pd.DataFrame) -> bool:
    """Tell whether the column `cold` is present, but too constant or too sparse to be fitted."""
    return "cold" in X and (X["cold"].nunique() < 2 or X["cold"].count() < _N_STATES)


def reported_proba(proba: np.ndarray) -> np.ndarray:
    """Reduce the six states' probabilities to the four that users see.

    A nap counts as rest, and a device that lies aside counts as quiet.
    """
    shown = proba[:, : len(STATES)].copy()
    shown[:, NIGHT] += proba[:, NAP]
    shown[:, QUIET] += proba[:, OFF]
    return shown


def rest_has_converged(hsmm: ApproxHSMM) -> bool:
    """Tell whether the sampler made enough effective draws to estimate rest.

    Pareto k is not consulted, because it mostly reflects the tails of the waking states.
    """
    return bool(min(hsmm.diagnostics_.min_ess, _N_CHAINS * hsmm.n_draws) >= _LEAST_EFFECTIVE)


def _calm_sleep(X: pd.DataFrame) -> _Movement:
    """Measure movement in the calmer half of the night hours, which is nearly all sleep."""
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
    """Give the waking states the means of the lowest, middle and highest third of the daytime.

    Fixing their means like this keeps the three states in order.
    """
    roots = X["root_activity"][~at_night(X)].dropna()
    found, mean = [], calm.mean
    for third in np.array_split(np.sort(roots), len(WAKING)):
        mean = max(third.sum() / max(len(third), 1), mean + _APART)
        found.append(_Movement(mean, **_WAKING_START))
    return found


def _make_hsmm(X: pd.DataFrame, step: pd.Timedelta, comes_off: bool) -> ApproxHSMM:
    """Build the unfitted model, with priors and fixed values that are scaled to this recording."""
    has_cold = "cold" in X

    def by_column(activity: np.ndarray, cold: float = np.nan) -> np.ndarray:
        return np.column_stack([activity, np.full(_N_STATES, cold)])[:, : 1 + has_cold]

    hours, hours_sd, dispersions, thresholds = np.transpose(
        [_DWELL_PRIORS[state] for state in range(_N_STATES)]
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
    """List the allowed moves. The still states are entered and left only through light waking."""
    allowed = np.zeros((_N_STATES, _N_STATES), bool)
    allowed[np.ix_(WAKING, WAKING)] = True
    allowed[np.ix_(_BETWEEN, _STILL)] = True
    allowed[np.ix_(_STILL, _BETWEEN)] = True
    np.fill_diagonal(allowed, False)
    return allowed


def _switching(comes_off: bool) -> dict[str, np.ndarray]:
    """Fix the probabilities of entering the still states, and the clock's effects on switching."""
    transitions = np.full((_N_STATES, _N_STATES), np.nan)
    transitions[np.ix_(_STILL, _BETWEEN)] = 1 / len(_BETWEEN)
    transitions[np.ix_(_BETWEEN, _STILL)] = [_ENTRY[state] for state in _STILL]
    if not comes_off:
        transitions[_BETWEEN, OFF] = _NEVER
    pull = np.zeros((_N_STATES, len(CLOCK)))
    pull[NIGHT] = _BEDTIME
    pull[NAP] = _SIESTA
    moves = np.zeros((_N_STATES, _N_STATES, len(CLOCK)))
    moves[_BETWEEN] = pull - pull[NIGHT]  # The night is the reference destination.
    hazards = np.zeros((_N_STATES, len(CLOCK)))
    hazards[NIGHT] = _RISING
    return {
        "transitions": transitions,
        "transition_coef": moves * _allowed()[..., None],
        "hazard_coef": hazards,
    }


def _temperatures() -> np.ndarray:
    """Fix each state's probabilities of warm and cold, and leave the column of activity free."""
    cold = np.array([_COLD[state] for state in range(_N_STATES)])
    chances = np.column_stack([1 - cold, cold])
    return np.stack([np.full_like(chances, np.nan), chances], axis=1)
