"""New rows whose terms make visits far longer than any in training, against dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn.base import clone

from skhsmm import EMApproxHSMM
from skhsmm.exceptions import ThresholdWarning
from skhsmm.terms import Memory
from tests import dense

pytestmark = pytest.mark.whole

MEANS, DISPERSION, LEVELS = np.array([10.0, 6.0]), 40.0, [0.0, 1.5]
COEFFICIENTS = {"dwell_mean": 0.4, "hazard": -1.2}  # of the load, in the first state
WIDE = (160, 30)  # No visit here comes near these thresholds.
HIGH = 4.0  # the load of new rows, where that of the training rows is under 0.3

# Widened thresholds leave an error of under 0.005 in a visit's law, and blended tables 0.002.
PROBABILITY_TOLERANCE = 0.007


def hazards_at(kind, load):
    """Of all sub-states in a line, for 1 plus a negative binomial variable."""
    each = []
    for mean, threshold, term in zip(MEANS, WIDE, (COEFFICIENTS[kind] * load, 0), strict=True):
        excess = (mean - 1) * np.exp(term if kind == "dwell_mean" else 0)
        law, steps = stats.nbinom(DISPERSION, 1 / (1 + excess / DISPERSION)), np.arange(threshold)
        hazards = np.exp(law.logpmf(steps) - law.logsf(steps - 1))
        each.append(expit(logit(hazards) + term) if kind == "hazard" else hazards)
    return np.concatenate(each)


def matrices_at(kind, loads):
    each = {x: dense.dense_matrix(hazards_at(kind, x), 1 - np.eye(2), WIDE) for x in set(loads)}
    return [each[x] for x in loads]


def simulate(kind, loads, rng):
    sub_state, states = 0, []
    for matrix in matrices_at(kind, loads):
        states.append(int(sub_state >= WIDE[0]))
        sub_state = rng.choice(len(matrix), p=matrix[sub_state])
    return pd.DataFrame({"y": rng.normal(np.take(LEVELS, states)), "load": loads})


def fit(kind, thresholds="auto"):
    fixed = {"emission_mean": LEVELS, "emission_sd": [1, 1], "dwell_mean": MEANS}
    fixed |= {"dwell_dispersion": [DISPERSION] * 2, f"{kind}_coef": [[COEFFICIENTS[kind]], [0]]}
    rng = np.random.default_rng(0)
    model = EMApproxHSMM(2, dwell="negative_binomial", terms={kind: ["load"]}, fixed=fixed)
    model.set_params(initial=[1, 0], thresholds=thresholds, n_init=1, random_state=0)
    return model.fit(simulate(kind, rng.choice([-0.3, 0, 0.3], 200), rng))


@pytest.fixture(scope="module", params=list(COEFFICIENTS))
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def model(kind):
    return fit(kind)


@pytest.fixture(scope="module")
def X(kind):
    return simulate(kind, np.repeat([0.0, HIGH], [40, 160]), np.random.default_rng(1))


@pytest.fixture(scope="module")
def reference(kind, X):
    """Each row's filtered law of the sub-states, its smoothed states, and the log-likelihood."""
    logs = stats.norm.logpdf(X[["y"]], LEVELS)
    matrices = matrices_at(kind, X["load"])
    forward, backward, value = dense.log_space(logs, matrices, np.eye(sum(WIDE))[0], WIDE)
    filtered = forward + logs[:, dense.owners(WIDE)]
    return filtered, dense.by_state(filtered + backward, WIDE), value


def test_decoding_and_scores_are_those_of_the_exact_model(model, X, reference):
    filtered, smoothed, value = reference
    assert_allclose(model.predict_proba(X), smoothed, atol=PROBABILITY_TOLERANCE)
    expected = dense.by_state(filtered, WIDE)
    assert_allclose(model.filter_proba(X), expected, atol=PROBABILITY_TOLERANCE)
    assert_allclose(model.log_likelihood(X), value, atol=10 * PROBABILITY_TOLERANCE)  # 10 visits


def test_named_thresholds_stay_and_are_warned_of(kind, model, X, reference):
    named = fit(kind, thresholds=model.thresholds_)
    with pytest.warns(ThresholdWarning, match="beyond the thresholds that you gave"):
        found = named.predict_proba(X)
    assert np.abs(found - reference[1]).max().max() > 10 * PROBABILITY_TOLERANCE


def test_the_time_left_is_that_of_the_exact_model(kind, model, X, reference):
    matrix, owners = matrices_at(kind, [HIGH])[0], dense.owners(WIDE)
    staying = matrix * (owners[:, None] == owners)
    waits = np.linalg.solve(np.eye(len(owners)) - staying, staying.sum(axis=1))
    weights = np.exp(reference[0] - reference[0].max(axis=1, keepdims=True))
    expected = (weights @ waits / weights.sum(axis=1))[40:]
    found = model.remaining_times(X)["mean"][40:]
    assert_allclose(found, expected, atol=PROBABILITY_TOLERANCE * expected.max())


def test_the_dwell_law_at_a_new_value_is_exact(kind, model):
    hazards = hazards_at(kind, HIGH)[: WIDE[0]]
    expected = hazards * np.cumprod(np.append(1, 1 - hazards[:-1]))
    found = model.dwell_pmf(WIDE[0], covariates={"load": HIGH})["state_0"]
    assert np.abs(found - expected).sum() / 2 < PROBABILITY_TOLERANCE


def test_later_rows_have_no_say_in_earlier_answers(model, X):
    for end in (40, 50):
        assert_allclose(model.filter_proba(X)[:end], model.filter_proba(X[:end]), rtol=1e-10)
        assert_allclose(model.remaining_times(X)[:end], model.remaining_times(X[:end]), rtol=1e-6)


def test_a_stream_widens_row_by_row_and_keeps_that_in_a_pickle(model, X, reference):
    stream, found = model.stream(X[:30]), []
    for row in range(30, len(X)):
        if row in (45, 120):
            stream = pickle.loads(pickle.dumps(stream))
        found.append(stream.update(X[row : row + 1]))
    expected = dense.by_state(reference[0], WIDE)[30:]
    assert_allclose(np.vstack(found), expected, atol=PROBABILITY_TOLERANCE)


def test_a_forecast_is_exact_and_leaves_a_stream_as_it_was(kind, model, X, reference):
    mass, expected = np.exp(reference[0][39] - reference[0][39].max()), []
    for matrix in matrices_at(kind, X["load"][39:119]):
        mass = mass @ matrix
        expected.append(mass[WIDE[0] :].sum() / mass.sum())
    stream = model.stream(X[:40])
    before = pickle.dumps(stream)
    found = stream.forecast(80, covariates=X[["load"]][40:120])["state_1"]
    assert_allclose(found, expected, atol=PROBABILITY_TOLERANCE)
    assert pickle.dumps(stream) == before


@pytest.mark.slow
def test_memory_of_a_run_of_longer_visits_than_any_in_training():
    def visits(dwells):
        states = np.repeat(np.arange(len(dwells)) % 2, dwells)
        return pd.DataFrame({"y": np.random.default_rng(0).normal(20.0 * states)})

    training, X = visits([20, 16, 24, 20, 17, 23] * 6), visits([28] * 12 + [1])
    fixed = {"dwell_cv": [0.15, 0.15], "dwell_mean_coef": np.full((2, 4), 0.5)}
    model = EMApproxHSMM(2, emission="gaussian", dwell="gamma", initial="entry", fixed=fixed)
    model.set_params(terms={"dwell_mean": [Memory()]}, n_init=1, random_state=0).fit(training)
    wide = clone(model).set_params(terms=model.terms_, fixed=model.params_, thresholds=200)
    expected = wide.fit(training).remaining_times(X)
    assert expected["q0.95"].iloc[-1] > model.thresholds_[0]
    assert_allclose(model.remaining_times(X)["mean"], expected["mean"], atol=0.3)  # 0.7% of a visit
