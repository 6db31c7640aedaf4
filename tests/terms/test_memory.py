"""Mean dwells that follow the recent visits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm.terms import Memory, Periodic

pytestmark = pytest.mark.whole

TRUTH = np.array([[0.5, 0.0, 0.0, 0.0], [0.4, 0.0, 0.0, 0.5]])  # last and average, of each state


def simulate(coefficients, n_visits, seed):
    """Two clear states with lognormal dwells near 20 and 12. Returns the table and the dwells."""
    rng, columns, dwells = np.random.default_rng(seed), np.zeros((2, 2)), []
    for state in np.arange(n_visits) % 2:
        typical = (20, 12)[state]
        log_excess = coefficients[state] @ columns.ravel() + rng.normal(0, 0.2)
        dwells.append(1 + round((typical - 1) * np.exp(log_excess)))
        columns[state] += np.array([1, 0.3]) * (np.log(dwells[-1] / typical) - columns[state])
    y = rng.normal(np.repeat(np.arange(n_visits) % 2 * 20.0, dwells))
    return pd.DataFrame({"y": y}), np.array(dwells)


def estimator(**options):
    settings = {"terms": {"dwell_mean": [Memory()]}, "thresholds": 64, "n_init": 1} | options
    return EMApproxHSMM(2, dwell="lognormal", initial="entry", random_state=0, **settings)


def coefficients_of(model):
    """Each estimate, and its standard error."""
    table = model.summary().filter(like="dwell_mean_coef", axis=0)
    return table["estimate"].to_numpy().reshape(2, 4), table["std_error"].to_numpy().reshape(2, 4)


@pytest.fixture(scope="module")
def model():
    return estimator().fit(simulate(TRUTH, 460, seed=0)[0])


@pytest.fixture(scope="module")
def later(model):
    """Rows that follow the training data."""
    X = simulate(TRUTH, 24, seed=1)[0]
    return X.set_axis(X.index + len(model._model.training.values))


def test_memory_is_recovered_and_its_absence_too(model):
    estimates, errors = coefficients_of(model)
    assert (np.abs(estimates - TRUTH) < 3.5 * errors).all()
    assert (estimates > 3.5 * errors)[:, 0].all()  # so that no memory at all would fail
    estimates, errors = coefficients_of(estimator().fit(simulate(0 * TRUTH, 460, seed=0)[0]))
    assert (np.abs(estimates) < 3.5 * errors).all()


def test_the_columns_of_clear_visits_are_their_log_dwells(model):
    X, dwells = simulate(TRUTH, 6, seed=2)
    fitted, typical = model._model, model.terms_["dwell_mean"][0].typical_dwells_
    columns = fitted.encode(fitted.read(X, None))[0].x["dwell_mean_coef"]
    logs, begins = np.log(dwells.reshape(3, 2) / typical), np.cumsum(dwells)
    assert_allclose(columns[: begins[0]], 0, atol=1e-12)
    assert_allclose(columns[begins[0]], [logs[0, 0], 0.3 * logs[0, 0], 0, 0], atol=1e-12)
    averages = 0.3 * logs[1] + 0.21 * logs[0]
    expected = [logs[1, 0], averages[0], logs[1, 1], averages[1]]
    assert_allclose(columns[begins[3] : begins[4]] - expected, 0, atol=1e-12)


def test_the_models_own_samples_remember(model):
    _, states = model.sample(20_000, random_state=0)
    dwells = np.diff(np.flatnonzero(np.diff(states, prepend=-1)))[2:]
    logs = np.log(dwells[int(states[0]) :: 2])  # of state 0
    slope = np.polyfit(logs[:-1], logs[1:], 1)[0]
    assert abs(slope - 0.5) < 0.2  # its error is about 0.035, and that of the fit 0.06


def test_changing_the_future_moves_nothing_earlier(model, later):
    changed = later.copy()
    changed.iloc[210:] = later.iloc[210:].to_numpy()[::-1] + 1

    def answers(X):
        return [
            model.score_samples(X)[:210],
            model.filter_proba(X)[:210],
            model.remaining_times(X)[:210],
            model.evaluate_forecasts(X, horizon=40)[:210],  # the last block straddles the change
            model.evaluate_forecasts(X, horizon=1)[:210],
        ]

    for before, after in zip(answers(later), answers(changed), strict=True):
        assert_allclose(before, after, rtol=1e-9, atol=1e-9)
    assert not np.allclose(model.score_samples(later)[210:], model.score_samples(changed)[210:])


def test_a_block_is_scored_by_the_forecast_from_before_it(model, later):
    history = pd.concat([simulate(TRUTH, 460, seed=0)[0], later[:40]])
    share = model.forecast(40, history)[["state_0", "state_1"]].to_numpy()
    params = model.params_
    z = (later[40:80].to_numpy() - params["emission_mean"].T) / params["emission_sd"].T
    densities = np.exp(-(z**2) / 2) / params["emission_sd"].T / np.sqrt(2 * np.pi)
    found = model.evaluate_forecasts(later, horizon=40)["log_score"][40:80]
    assert_allclose(found, np.log((share * densities).sum(axis=1)), rtol=1e-8)


def test_a_pickled_stream_goes_on_as_the_batch_does(model, later):
    X = later.drop(index=later.index[105:112])
    online = pickle.loads(pickle.dumps(model.stream(X[:100])))
    assert_allclose(online.forecast(30), model.forecast(30, X[:100]), rtol=1e-9, atol=1e-12)
    found = np.vstack([online.update(X[first : first + 25]) for first in (100, 125)])
    assert_allclose(found, model.filter_proba(X)[100:150], atol=1e-9)
    survival = online.remaining_time(horizon=300)["survival"]
    assert_allclose(survival.sum(), model.remaining_times(X)["mean"].iloc[149], rtol=1e-7)


def test_many_sequences_each_have_their_own_memory(model, later):
    parts = {"a": later[:90], "b": later[90:91], "c": later[150:]}
    table = model.forecast(30, pd.concat(parts))
    waits = model.remaining_time(pd.concat(parts), until=0)
    for label, part in parts.items():
        assert_allclose(table.loc[label], model.forecast(30, part), rtol=1e-7, atol=1e-9)
        assert_allclose(waits.loc[label], model.remaining_time(part, until=0), atol=1e-12)


def test_a_saved_model_and_a_rebuilt_one_keep_the_pilot(model, later, tmp_path):
    model.save(tmp_path / "model.skhsmm")
    rebuilt = clone(model).set_params(terms=model.terms_, fixed=model.params_).fit(later)
    for other in (skhsmm.load(tmp_path / "model.skhsmm"), rebuilt):
        assert_allclose(other.score_samples(later), model.score_samples(later), rtol=1e-10)


def test_effects_take_remembered_dwells_in_steps(model):
    found = model.effect("dwell_mean", "last_dwell_0", values=[15, 30])["estimate"].unstack() - 1
    assert_allclose(found.loc[30] / found.loc[15], 2 ** model.params_["dwell_mean_coef"][:, 0])
    with pytest.raises(ValueError, match="last_dwell_1 is a dwell"):
        model.dwell_pmf(covariates={"last_dwell_1": 0})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"hazard": [Memory()]}, "goes on 'dwell_mean'"),
        ({"emission_mean": [Memory()]}, "goes on 'dwell_mean'"),
        ({"dwell_mean": [Memory(), Memory(0.1)]}, "duplicates another Memory"),
    ],
)
def test_a_misplaced_memory_is_named(terms, message, later):
    with pytest.raises(ValueError, match=message):
        estimator(terms=terms).fit(later)


# The two routes must agree for any draws, so a quick sample will do.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_a_new_subject_of_a_cohort_is_followed_from_its_past_alone():
    people = pd.concat({i: simulate(TRUTH, 30, seed=i)[0] for i in range(3)})
    options = {"dwell": "poisson", "thresholds": 48, "inference": "importance", "n_init": 1}
    model = ApproxHSMM(
        2,
        terms={"dwell_mean": [Memory()]},
        random_effects=["emission_mean"],
        random_state=0,
        verbose=False,
        **options,
    ).fit(people)
    assert model.posterior_["dwell_mean_coef"].mean(axis=(0, 1))[0, 0] > 0
    for label in (0, "new"):
        X = pd.concat({label: simulate(TRUTH, 4, seed=9)[0][:50]})
        survival = model.remaining_time(X[:40], horizon=200)["survival"]
        assert_allclose(model.remaining_times(X)["mean"].iloc[39], survival.sum(), rtol=1e-6)


@pytest.mark.slow
def test_the_columns_stay_the_same_when_the_lead_in_of_a_clock_grows():
    X = simulate(0 * TRUTH, 60, seed=3)[0]
    X.index = pd.MultiIndex.from_arrays([X.index // 200, X.index])
    terms = {"dwell_mean": [Memory()], "hazard": [Periodic(32)]}
    fit = estimator(terms=terms).set_params(initial="stationary").fit(X)
    assert_allclose(fit.log_likelihood_, fit.log_likelihood(X), rtol=1e-9)


@pytest.mark.slow
def test_em_does_not_make_much_of_a_few_regular_visits():
    """Their columns hardly vary, so free coefficients would be huge, and ruin later forecasts."""
    dwells = np.tile([20, 12], 8) + np.random.default_rng(0).integers(-1, 2, 16)
    y = np.random.default_rng(1).normal(np.repeat(np.arange(16) % 2 * 20.0, dwells))
    fit = estimator().fit(y[:, None])
    assert np.abs(fit.params_["dwell_mean_coef"]).max() < 1  # two sds of the prior
    assert (coefficients_of(fit)[1] <= 0.5).all()
    assert_allclose(fit.log_likelihood_, fit.log_likelihood(y[:, None]), rtol=1e-9)
