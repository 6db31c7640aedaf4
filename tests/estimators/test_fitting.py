"""EM, thresholds, priors, covariates and known states."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skhsmm import (
    ApproxHSMM,
    CircadianFeatures,
    EMApproxHSMM,
    HarmonicApproxHSMM,
    Prior,
    estimate_frequency,
)
from tests import dense
from tests.simulate import SHORT_RUN, DenseModel, dated, negative_binomial, two_regimes

pytestmark = pytest.mark.whole


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_never_falls_under_the_stationary_start(seed):
    # Many short sequences give the start distribution a large share of the likelihood.
    X, groups = two_regimes(300, seed, means=(0, 2))[0], np.arange(300) // 10
    model = EMApproxHSMM(2, thresholds=20, n_init=1).fit(X, groups=groups)
    assert (np.diff(model.history_) >= -1e-9).all()  # rounding
    assert model.history_[-1] > model.history_[0] + 1
    assert_allclose(model.history_[-1], model.log_likelihood(X, groups=groups), rtol=1e-12)


def test_one_state_has_the_closed_form_estimates_errors_and_criteria():
    y = np.random.default_rng(0).normal(3, 2, (200, 1))
    model, value = EMApproxHSMM(1, n_init=1).fit(y), stats.norm.logpdf(y, y.mean(), y.std()).sum()
    summary = model.summary()
    assert_allclose(summary["estimate"], [y.mean(), y.std()], rtol=1e-5)
    assert_allclose(summary["std_error"], y.std() / np.sqrt([200, 400]), rtol=1e-3)
    assert_allclose([model.aic(y), model.bic(y)], -2 * value + 2 * np.array([2, np.log(200)]))


def test_a_long_series_is_scouted_on_an_excerpt_and_fitted_on_all():
    X, _ = two_regimes(20_000)
    model = EMApproxHSMM(2, dwell="geometric", n_init=2, random_state=0).fit(X)
    assert_allclose(model.log_likelihood_, model.log_likelihood(X), rtol=1e-12)
    assert_allclose(model.means_[:, 0], [0, 4], atol=0.05)  # four standard errors


def test_a_regime_that_the_excerpt_misses_is_still_found():
    X, _ = two_regimes(20_000)
    X[1000:1300] += 30
    model = EMApproxHSMM(3, dwell="geometric", n_init=2, random_state=0).fit(X)
    assert_allclose(model.means_[:, 0], [0, 4, X[1000:1300].mean()], atol=0.05)


def test_auto_thresholds_keep_the_total_variation_small(fitted):
    twin, d = DenseModel(fitted.params_, fitted.thresholds_), np.arange(1, 2000)
    for j, (law, a) in enumerate(zip(twin.dwells, fitted.thresholds_, strict=True)):
        tail = law.sf(a - 1) * stats.geom.pmf(d - a + 1, law.pmf(a) / law.sf(a - 1))
        distance = np.abs(law.pmf(d) - tail)[a - 1 :].sum() / 2
        assert_allclose(fitted.approximation_error_[j], distance, atol=1e-7)
        assert distance < 0.005


def test_a_low_threshold_warns_and_names_one_that_would_do(series):
    with pytest.warns(UserWarning, match=r"distort.*thresholds=\[\d\d+, \d+\]"):
        EMApproxHSMM(2, thresholds="30min", n_init=1).fit(series)


def test_prior_thresholds_hold_a_dwell_with_probability_nine_tenths(series):
    prior = Prior(
        dwell_mean=["1h", 8], dwell_sd=["10min", 3], dispersion_shape=1e4, dispersion_rate=2e5
    )
    model = ApproxHSMM(2, thresholds="prior", prior=prior, inference="importance", **SHORT_RUN).fit(
        series
    )
    assert_allclose(model.prior_.dwell_mean, [12, 8])
    for mean, sd, threshold in zip([11, 7], [2, 3], model.thresholds_, strict=True):
        means = 1 + stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).ppf(np.arange(0.5, 500) / 500)
        cdf = negative_binomial(means[:, None], 20).cdf(np.arange(1, 60)).mean(axis=0)
        assert abs(threshold - (1 + np.argmax(cdf >= 0.9))) <= 1  # the rule uses 1,000 draws


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Prior(dwell_mean=[5, 5, 5]), r"dwell_mean must be one value or have shape \(2,\)"),
        (Prior(dwell_mean=0.5), "above 1"),
        (Prior(dwell_mean="soon"), "duration such as"),
        (Prior(mean_scale=-1), "mean_scale must be finite and above 0"),
        ({"dwell_mean": 5}, "must be a skhsmm.Prior"),
    ],
)
def test_a_bad_prior_is_named(series, prior, message):
    with pytest.raises(ValueError, match=message):
        ApproxHSMM(2, prior=prior).fit(series)


def test_nested_prior_parameters_leave_a_shared_prior_alone():
    assert ApproxHSMM().set_params(prior__dwell_mean=9).get_params()["prior__dwell_mean"] == 9
    shared = Prior(dwell_sd=2)
    model = clone(ApproxHSMM(prior=shared).set_params(prior__dwell_mean=9))
    assert (model.prior.dwell_mean, model.prior.dwell_sd, shared.dwell_mean) == (9, 2, None)


def test_known_states_constrain_the_fit():
    X, states = two_regimes(400, means=(0, 1))
    model = EMApproxHSMM(2, n_init=2, random_state=0).fit(X, known_states=states)
    assert_allclose(model.means_[:, 0], [X[states == j].mean() for j in (0, 1)], atol=1e-3)
    partial = np.where(np.arange(400) % 3, -1, states)
    mask = (partial[:, None] == [0, 1]) | (partial[:, None] < 0)
    values = [clone(model).fit(X, known_states=known).log_likelihood_ for known in (partial, mask)]
    assert values[0] == values[1] > model.log_likelihood_
    with pytest.raises(ValueError, match="allows no state at row 5"):
        model.fit(X, known_states=np.where(np.arange(400) == 5, 2, -1))


@pytest.fixture(scope="module")
def rhythmic():
    y, states = two_regimes(600)
    return dated(
        y[:, 0] + (1 + states) * np.cos(2 * np.pi * (np.arange(600) - 10) / 48), freq="30min"
    )


@pytest.fixture(scope="module")
def harmonic(rhythmic):
    return HarmonicApproxHSMM(2, period="24h", dwell="geometric", **SHORT_RUN).fit(rhythmic[:500])


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_the_harmonic_model_is_circadian_features_as_covariates(harmonic, rhythmic):
    model = ApproxHSMM(2, dwell="geometric", covariates=["cos_1", "sin_1"], **SHORT_RUN)
    pipeline = make_pipeline(CircadianFeatures("24h"), model).fit(rhythmic[:500])
    assert_array_equal(harmonic.posterior_["emission_coef"], model.posterior_["emission_coef"])
    later = pipeline[0].transform(rhythmic[500:])
    assert_allclose(harmonic.score(rhythmic[513:]), pipeline.score(rhythmic[513:]), rtol=1e-12)
    assert_allclose(harmonic.forecast(100), model.forecast(100, covariates=later), rtol=1e-12)
    assert_allclose(harmonic.forecast_score(rhythmic[500:].to_numpy()), model.forecast_score(later))
    assert_allclose(harmonic.forecast(100), model.forecast(100), rtol=1e-9)


def test_amplitude_and_peak_time(harmonic):
    summary = harmonic.summary()
    truth = {
        "amplitude[0, 1]": 1,
        "amplitude[1, 1]": 2,
        "peak_time[1, 1]": 10,
        "peak_hour[1, 1]": 5,
    }
    for name, value in truth.items():
        assert abs(summary["mean"][name] - value) < 4 * summary["sd"][name] < 0.6 * value


def test_the_phase_is_never_silently_wrong(harmonic, rhythmic):
    with pytest.raises(ValueError, match="phase of X is unknown"):
        harmonic.score(rhythmic[500:].reset_index(drop=True))
    features = CircadianFeatures(48).fit(rhythmic[:500].to_numpy())
    with pytest.raises(ValueError, match="no time index"):
        features.transform(rhythmic[500:].to_numpy())


@pytest.mark.parametrize("seed", range(5))
def test_a_period_is_found_through_gaps_and_not_claimed_for_mere_regimes(seed, recwarn):
    rng = np.random.default_rng(seed)
    regimes = np.cumsum(rng.random(1000) < 0.04) % 2 * 3 + rng.normal(size=1000)
    rhythm = dated(regimes + 2 * np.cos(2 * np.pi * np.arange(1000) / 48))
    gappy = rhythm.mask(rng.random((1000, 1)) < 0.3).drop(rhythm.index[200:260])
    assert abs(CircadianFeatures(random_state=0).fit(gappy).period_ - 48) < 0.5
    assert not recwarn
    with pytest.warns(UserWarning, match="no clear period"):
        estimate_frequency(regimes, n_draws=500, random_state=0)


@pytest.mark.slow
def test_covariates_on_switching_are_recovered_and_match_a_dense_chain():
    rng, n = np.random.default_rng(0), 1280
    x, states = rng.normal(size=n), [0]
    for t in range(n - 1):
        others = [k for k in range(3) if k != states[-1]]
        leaves = rng.random() < special.expit(-1.5 + (1, 0, -1)[states[-1]] * x[t])
        states.append(
            others[int(rng.random() < special.expit(1.5 * x[t]))] if leaves else states[-1]
        )
    X = pd.DataFrame({"y": rng.normal(5 * np.array(states)), "x": x})
    options = {"hazard_covariates": "x", "transition_covariates": "x", "thresholds": 6}
    options |= {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}
    model = EMApproxHSMM(3, **options, n_init=2, random_state=0).fit(X)

    summary, params = model.summary(), model.params_
    for name, truth in (("hazard_coef", [1, 0, -1]), ("transition_coef", [1.5] * 3)):
        rows = summary.filter(like=name, axis=0)
        assert (abs(rows["estimate"] - truth) < 4 * rows["std_error"]).all()
        assert (rows["std_error"] < 0.6).all()

    twin = DenseModel(params, (6, 6, 6))
    X.loc[n - 10 :, "y"] = np.nan
    moves = params["transitions"] * np.exp(params["transition_coef"][..., 0] * x[:, None, None])
    moves /= moves.sum(axis=2, keepdims=True)
    matrices = dense.dense_matrices(
        n, twin.hazards, moves, (6, 6, 6), x[:, None] * params["hazard_coef"].T
    )
    logs = np.nan_to_num(twin.emission.logpdf(X[["y"]].to_numpy()))
    forward, _, value = dense.log_space(logs, matrices, dense.stationary(matrices[0]), (6, 6, 6))
    assert_allclose(model.log_likelihood(X), value, rtol=1e-9)
    forecast = model.forecast(10, X[:-10], covariates=X[-10:]).filter(like="state")
    assert_allclose(forecast, dense.by_state(forward[-10:], (6, 6, 6)), atol=1e-8)

    again, _ = model.sample(n, covariates=X, random_state=0)
    refit = clone(model).fit(again).summary().filter(like="_coef", axis=0)
    assert (
        abs(refit["estimate"] - summary["estimate"][refit.index]) < 4 * refit["std_error"]
    ).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"emission_params": {"mean": [0, 1], "sd": [1, -1]}}, "'sd'.*out of its range"),
        ({"emission_params": {"mean": [0, 1]}}, "lacks 'sd'"),
        ({"dwell_params": {"mean": [0.5, 3]}}, "'mean'.*out of its range"),
        ({"dwell_params": {"mean": [2, 3], "rate": [1, 1]}}, "has 'rate'"),
        ({"dwell_params": {"mean": [2, 3, 4]}}, r"shape \(2,\)"),
        ({"transitions": [[0.9, 0.1], [0.1, 0.9]]}, "zero diagonal"),
    ],
)
def test_from_params_names_what_is_wrong(change, message):
    given = {"emission_params": {"mean": [0, 1], "sd": [1, 1]}, "dwell_params": {"mean": [2, 3]}}
    with pytest.raises(ValueError, match=message):
        EMApproxHSMM.from_params(dwell="poisson", **given | change)


def test_a_very_vague_prior_on_the_means_still_finds_the_regimes():
    X, states = two_regimes()
    model = ApproxHSMM(2, prior=Prior(mean_scale=1e5), inference="importance", random_state=0).fit(
        X
    )
    assert_allclose(model.means_[:, 0], [X[states == j].mean() for j in (0, 1)], atol=0.1)


def test_student_t_keeps_a_mean_under_tails_heavier_than_cauchy():
    states = two_regimes()[1]
    X = (8 * states + np.random.default_rng(0).standard_t(0.8, 400))[:, None]
    model = EMApproxHSMM(2, dwell="geometric", emission="student_t", random_state=0).fit(X)
    assert_allclose(model.means_[:, 0], [0, 8], atol=0.5)


def test_the_summary_names_each_correlation_once():
    noise = np.random.default_rng(0).normal(size=(400, 3))
    X = pd.DataFrame(two_regimes()[0] + noise, columns=list("abc"))
    emission = ["gaussian", "multivariate_gaussian", "multivariate_gaussian"]
    model = EMApproxHSMM(2, dwell="geometric", emission=emission, n_init=1, random_state=0).fit(X)
    names = model.summary().filter(like="correlation", axis=0).index
    assert list(names) == ["emission_correlation[0, b, c]", "emission_correlation[1, b, c]"]
