"""Terms on the mean dwell, against dense matrices of hazards from SciPy's laws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skhsmm import EMApproxHSMM
from skhsmm.exceptions import ThresholdWarning
from skhsmm.terms import Periodic
from tests import dense

pytestmark = pytest.mark.whole

MEANS, CV, THRESHOLDS = np.array([14.0, 7.0]), 0.3, (60, 40)
COEFFICIENTS = np.array([[0.5, 0.2, 0.0], [-0.3, 0.0, 0.1]])
PERIOD, N_ROWS = 50, 400
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


def means_at(load, time):
    """Of shape (rows, states). Time is 1 at the first row."""
    angles = 2 * np.pi * time / PERIOD
    x = np.column_stack([load, np.cos(angles), np.sin(angles)])
    return 1 + (MEANS - 1) * np.exp(x @ COEFFICIENTS.T)


def hazards_at(means):
    """Of all sub-states in a line, for 1 plus a gamma variable, rounded at random below 16."""
    each = []
    for mean, threshold in zip(means, THRESHOLDS, strict=True):
        law, steps = stats.gamma(CV**-2, scale=(mean - 1) * CV**2), np.arange(threshold + 1)
        logs = law.logsf(steps - 0.5)
        logs[1:17] = np.log(law.sf(steps[1:17, None] - 0.5 + NODES / 2) @ WEIGHTS / 2)
        each.append(-np.expm1(np.diff(logs)))
    return np.concatenate(each)


def matrices_at(load, time):
    switch = 1 - np.eye(2)
    return [dense.dense_matrix(hazards_at(m), switch, THRESHOLDS) for m in means_at(load, time)]


def simulate(load, rng):
    sub_state, states = 0, []
    for matrix in matrices_at(load, np.arange(1, len(load) + 1)):
        states.append(int(sub_state >= THRESHOLDS[0]))
        sub_state = rng.choice(len(matrix), p=matrix[sub_state])
    return pd.DataFrame({"y": rng.normal(2.5 * np.array(states)), "load": load})


def estimator(**options):
    terms = {"dwell_mean": ["load", Periodic(PERIOD)]}
    settings = {"dwell": "gamma", "thresholds": THRESHOLDS, "initial": [1, 0], "n_init": 1}
    return EMApproxHSMM(2, terms=terms, random_state=0, **settings, **options)


@pytest.fixture(scope="module")
def X():
    rng = np.random.default_rng(0)
    return simulate(np.sin(np.arange(N_ROWS) / 23) + rng.uniform(-0.3, 0.3, N_ROWS), rng)


@pytest.fixture(scope="module")
def model(X):
    fixed = {"emission_mean": [0, 2.5], "emission_sd": [1, 1], "dwell_cv": [CV, CV]}
    return estimator(fixed=fixed | {"dwell_mean": MEANS, "dwell_mean_coef": COEFFICIENTS}).fit(X)


def dense_forward(y, load):
    """Log masses of the sub-states before each row is seen, and the log-likelihood."""
    logs = np.nan_to_num(stats.norm.logpdf(np.asarray(y)[:, None], [0, 2.5]))
    matrices = matrices_at(load, np.arange(1, len(y) + 1))
    forward, _, value = dense.log_space(logs, matrices, np.eye(sum(THRESHOLDS))[0], THRESHOLDS)
    return forward, logs, value


def test_the_likelihood_and_the_filter_match_dense_matrices(model, X):
    forward, logs, value = dense_forward(X["y"], X["load"])
    filtered = dense.by_state(forward + logs[:, dense.owners(THRESHOLDS)], THRESHOLDS)
    # The blend of tables is stated to be within 0.002 in total variation for a visit.
    assert_allclose(model.log_likelihood(X), value, atol=0.002 * 40**0.5)
    assert_allclose(model.filter_proba(X), filtered, atol=0.002)
    online = model.stream(X[:100])
    assert_allclose(online.update(X[100:110]), model.filter_proba(X)[100:110], rtol=1e-9)


def test_forecasts_and_their_paths_match_dense_matrices(model, X):
    future = pd.DataFrame({"load": np.linspace(-1, 1, 40)})
    y, load = np.append(X["y"][:90], [np.nan] * 40), np.append(X["load"][:90], future)
    expected = dense.by_state(dense_forward(y, load)[0][90:], THRESHOLDS)[:, 1]
    assert_allclose(model.forecast(40, X[:90], covariates=future)["state_1"], expected, atol=0.002)
    _, states = model.sample_forecast(40, X[:90], covariates=future, n_paths=2500)
    assert_allclose(states.mean(axis=0), expected, atol=0.04)  # 4 standard errors


def test_remaining_times_hold_covariates_and_let_the_clock_run(model, X):
    table = model.remaining_times(X[:120])
    for end in (1, 33, 120):
        held = pd.DataFrame({"load": np.full(150, X["load"][end - 1])})
        survival = model.remaining_time(X[:end], covariates=held)["survival"]
        assert_allclose(table["mean"][end - 1], survival.sum(), atol=1e-3)  # that stops at 1e-4
        assert table["q0.5"][end - 1] == (survival > 0.5).sum()


def test_effect_and_dwell_pmf_give_the_law_at_the_covariates(model):
    expected = means_at([-1, 0.5], np.array([1, 1]))
    found = model.effect("dwell_mean", "load", at={"time": 0}, values=[-1, 0.5])
    assert_allclose(found["estimate"].unstack(), expected, rtol=1e-12)
    pmf = model.dwell_pmf(200, covariates={"load": 0.5, "time": 0})
    assert_allclose(pmf.index.to_numpy() @ pmf.to_numpy(), expected[1], atol=0.05)  # rounding


def test_a_forecast_warns_of_a_mean_beyond_the_named_thresholds(model):
    with pytest.warns(ThresholdWarning, match="beyond the thresholds that you gave"):
        model.forecast(3, covariates=pd.DataFrame({"load": [0, 4, 4]}))


@pytest.mark.slow
def test_a_fit_recovers_what_the_model_simulated(model):
    load = pd.DataFrame({"load": np.sin(np.arange(3000) / 23)})
    fitted = estimator().fit(model.sample(3000, covariates=load, random_state=0)[0])
    errors = fitted.summary().filter(like="dwell_mean_coef", axis=0)["std_error"].to_numpy()
    assert errors.max() < 0.06  # so that no effect at all would fail
    assert (np.abs(fitted.params_["dwell_mean_coef"] - COEFFICIENTS).ravel() < 3.5 * errors).all()
