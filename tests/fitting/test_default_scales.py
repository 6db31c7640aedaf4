"""The default prior and variance floor take their scales from the data, and rule nothing out.

The references are each state's own sample moments, and the values that were simulated.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone

from skhsmm import ApproxHSMM, EMApproxHSMM

pytestmark = pytest.mark.whole

MODEL = {"emission": "gaussian", "dwell": "geometric", "initial": "stationary", "random_state": 0}
BAYES = ApproxHSMM(2, inference="importance", **MODEL)
STATES = np.arange(600) // 20 % 2
NOISE, DOSE = np.random.default_rng(0).normal(size=(2, 600))
SD_TOLERANCE = 0.15  # The relative standard error of an sd from 300 rows is 0.04.


def test_a_rare_state_far_from_the_rest_has_its_own_mean():
    is_rare = np.isin(np.arange(600) // 5, [40, 80])
    model = clone(BAYES).fit((1000 * is_rare + NOISE)[:, None])
    assert_allclose(model.means_[1], 1000 + NOISE[is_rare].mean(), atol=0.3)  # a standard error


@pytest.mark.parametrize("estimator", [BAYES, EMApproxHSMM(2, **MODEL)], ids=["Bayes", "EM"])
def test_a_quiet_state_beside_a_noisy_one_has_its_own_sd(estimator):
    model = clone(estimator).fit(np.where(STATES, 1000 + 100 * NOISE, 1 + 0.05 * NOISE)[:, None])
    assert_allclose(model.params_["emission_sd"][:, 0], [0.05, 100], rtol=SD_TOLERANCE)


@pytest.mark.parametrize("dose", [DOSE, 1.0 * (np.abs(np.arange(600) - 100) < 5)])
def test_a_huge_effect_leaves_the_states_and_their_sds(dose):
    X = pd.DataFrame({"y": 8 * STATES + 1000 * dose + NOISE, "dose": dose})
    model = clone(BAYES).set_params(covariates=["dose"], tied=["emission_coef"]).fit(X)
    assert (model.predict(X) == STATES).all()
    assert_allclose(model.params_["emission_sd"], 1, rtol=SD_TOLERANCE)


def test_the_dwell_prior_does_not_hold_at_an_origin_beyond_the_data():
    rng = np.random.default_rng(1)
    load = rng.uniform(-1, 1, 600)
    states = np.append(0, np.cumsum(rng.random(599) < expit(3 * load[:-1] - 2.3)) % 2)
    found = []
    for shift in (0, 2.5):
        X = pd.DataFrame({"y": 8 * states + NOISE, "load": load + shift})
        model = clone(BAYES).set_params(hazard_covariates=["load"]).fit(X)
        found.append(model.effect("dwell_mean", "load", values=[shift - 0.7])["estimate"])
    # The origins differ by the load's mean of 0.02, and the rest is Monte Carlo error.
    assert_allclose(found[1], found[0], rtol=0.1)
