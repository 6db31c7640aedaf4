"""Thresholds, mean dwells and starting values follow the terms at the rows' own values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.base import clone

from skhsmm import EMApproxHSMM
from skhsmm.exceptions import ThresholdWarning
from skhsmm.terms import Factor, Spline

pytestmark = pytest.mark.whole

HMM = EMApproxHSMM(2, emission="gaussian", dwell="geometric", initial="stationary", n_init=2)
HMM.set_params(random_state=0)
AGES = np.arange(200)
POISSON_LOGITS = stats.poisson.logpmf(AGES, 5) - stats.poisson.logsf(AGES, 5)


def simulate(logits, shifts):
    """Return two states that take turns, and values that tell them apart."""
    rng, states, age = np.random.default_rng(0), [0], 0
    for shift in shifts[:-1]:
        ends = rng.random() < expit(logits[age] + shift)
        states.append(states[-1] ^ ends)
        age = 0 if ends else age + 1
    return np.array(states), rng.normal(10 * np.array(states))


def test_thresholds_and_their_error_hold_where_the_hazard_stays_low():
    slow = np.arange(1200) // 300 % 2
    X = pd.DataFrame({"y": simulate(POISSON_LOGITS, -4 * slow)[1], "slow": slow})
    model = clone(HMM).set_params(dwell="poisson", hazard_covariates=["slow"])

    def real_errors():
        used, exact = (model.dwell_pmf(400, covariates={"slow": 1}, exact=e) for e in (False, True))
        return (used - exact).abs().sum() / 2

    assert (model.fit(X).approximation_error_ < 0.005).all()
    assert_allclose(model.approximation_error_, real_errors(), atol=1e-5)
    with pytest.warns(ThresholdWarning, match="would do"):
        model.set_params(thresholds=16).fit(X)
    assert_allclose(model.approximation_error_, real_errors(), atol=1e-3)

    # A hazard that is low for single rows lengthens no visit much, and needs no high threshold.
    rare = np.arange(1200) % 7 == 0
    X = pd.DataFrame({"y": simulate(POISSON_LOGITS, -4 * rare)[1], "slow": rare})
    model.set_params(thresholds="auto", fixed={"hazard_coef": -4.0})
    assert model.fit(X).thresholds_.max() < 20


def test_dwell_means_describe_the_rows_and_params_keep_the_intercepts():
    busy = np.arange(1200) % 100 < 30
    states, y = simulate(np.full(1200, -4.5), 4 * busy)
    model = (
        clone(HMM).set_params(hazard_covariates=["busy"]).fit(pd.DataFrame({"y": y, "busy": busy}))
    )
    n_ends = np.bincount(states[:-1][np.diff(states) != 0])
    assert_allclose(model.dwell_means_, np.bincount(states) / n_ends, rtol=1e-6)
    assert (model.params_["dwell_mean"] > 3 * model.dwell_means_).all()


def test_dwell_means_allow_for_visits_that_short_sequences_cut_off():
    rng = np.random.default_rng(0)
    states = np.arange(9) >= 1 + rng.poisson(5, (130, 1))
    X = pd.DataFrame({"y": rng.normal(10 * states).ravel(), "idle": rng.normal(size=1170)})
    fixed = {"hazard_coef": 0.0, "dwell_mean": [6.0, 8.0]}
    model = clone(HMM).set_params(dwell="poisson", initial=[1, 0], hazard_covariates=["idle"])
    model.set_params(fixed=fixed).fit(X, groups=np.arange(1170) // 9)
    assert_allclose(model.dwell_means_, [6, 8], atol=0.01)  # The geometric tails add a little.


def test_an_effect_beyond_the_limit_on_mean_dwells_is_refused():
    calm = np.arange(2400) >= 200
    X = pd.DataFrame({"y": simulate(np.zeros(2400), -4.3 * calm)[1], "calm": calm})
    with pytest.raises(ValueError, match=r"reach their limit.*Put them on 'hazard'"):
        clone(HMM).set_params(terms={"dwell_mean": [Factor("calm")]}).fit(X)


def test_the_search_sees_states_through_a_trend_that_dwarfs_them():
    states, t = simulate(np.full(1200, -3.4), np.zeros(1200))[0], np.arange(1200.0)
    X = pd.DataFrame(
        {"y": np.random.default_rng(1).normal(3 * states + 10 * np.sin(t / 200)), "t": t}
    )
    model = clone(HMM).set_params(terms={"emission_mean": [Spline("t")]}).fit(X)
    assert np.mean(model.predict(X) == states) > 0.97


def test_the_floor_of_the_variance_leaves_out_what_a_covariate_explains():
    states, y = simulate(POISSON_LOGITS, np.zeros(600))
    dose = np.random.default_rng(1).uniform(0, 100, 600)
    X = pd.DataFrame({"y": y + 100 * dose, "dose": dose})
    model = clone(HMM).set_params(covariates=["dose"]).fit(X)
    assert_allclose(model.params_["emission_sd"], 1, atol=0.15)  # under 4 standard errors
    assert (model.predict(X) == states).all()


def test_the_automatic_weight_does_not_take_a_slow_covariate_for_dependent_rows():
    states, y = simulate(POISSON_LOGITS, np.full(1200, -3.0))
    level = np.cumsum(np.random.default_rng(1).normal(size=1200))
    X = pd.DataFrame({"y": y + 5 * level, "level": level})
    model = clone(HMM).set_params(covariates=["level"], emission_weight="auto").fit(X)
    assert model.emission_weight_ > 0.5
    assert (model.predict(X) == states).all()
