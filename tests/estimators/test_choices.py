"""What the defaults choose, on simulated series whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import skhsmm
from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM, Prior
from skhsmm._fitting._regimes import Regimes, count_regimes
from skhsmm.families import (
    GammaDwell,
    GammaEmission,
    GaussianEmission,
    GeometricDwell,
    MultivariateGaussianEmission,
    NegativeBinomialDwell,
    StudentTEmission,
)
from tests.appliances import appliance

pytestmark = pytest.mark.whole

N_ROWS = 1200


def alternating(means=(30, 20), shape=8.0, seed=0):
    """A path of two states whose dwells are gamma variables of this shape."""
    rng, states = np.random.default_rng(seed), np.arange(N_ROWS) % 2
    lengths = rng.gamma(shape, np.take(means, states) / shape).round().clip(1)
    return np.repeat(states, lengths.astype(int))[:N_ROWS]


STATES = alternating()
NOISE = np.random.default_rng(1).normal(size=N_ROWS)
BELLS = (3 * STATES + NOISE)[:, None]
GLITCHES = np.where(np.arange(N_ROWS) % 97 == 5, 60 * NOISE[::-1], BELLS[:, 0])[:, None]
SWINGS = lfilter([0.4], [1, -0.9], NOISE)
SMOOTH = (3 * (np.arange(N_ROWS) // 200 % 2) + SWINGS)[:, None]


def fitted(X, n_states=2, **settings):
    return EMApproxHSMM(n_states, random_state=0, **settings).fit(X)


def test_bells_with_negative_binomial_dwells_get_the_papers_model():
    model = fitted(BELLS)
    named = fitted(BELLS, emission="gaussian", dwell="negative_binomial", initial="stationary")
    assert model.emissions_ == [GaussianEmission()]
    assert model.dwells_ == [NegativeBinomialDwell()] * 2
    assert (model.initial_, model.min_dwell_.tolist()) == ("stationary", [1, 1])
    assert model.log_likelihood_ == named.log_likelihood_


def test_glitches_get_no_state_and_the_choice_is_saved(tmp_path):
    model = fitted(GLITCHES)
    assert model.emissions_ == [StudentTEmission()]
    assert np.mean(model.predict(GLITCHES) == STATES) > 0.97
    model.save(tmp_path / "model")
    loaded = skhsmm.load(tmp_path / "model")
    assert (loaded.emissions_, loaded.dwells_) == (model.emissions_, model.dwells_)
    assert loaded.set_params(warm_start=True).fit(BELLS).emissions_ == [StudentTEmission()]


@pytest.mark.parametrize(
    ("correlation", "family"),
    [(0.0, GaussianEmission()), (0.9, MultivariateGaussianEmission()), (1.0, GaussianEmission())],
)
def test_columns_that_move_together_get_one_joint_law(correlation, family):
    other = correlation * NOISE + np.sqrt(1 - correlation**2) * NOISE[::-1]
    X = np.column_stack([3 * STATES + NOISE, other - 3 * STATES])
    model = fitted(X, dwell="geometric")
    assert model.emissions_ == [family] * 2
    assert np.mean(model.predict(X) == STATES) > 0.97
    assert_allclose(fitted(X, fixed=model.params_, dwell="geometric").score(X), model.score(X))


def test_columns_that_nearly_repeat_each_other_get_one_joint_law_under_covariates_too():
    shared, own, dose = np.random.default_rng(3).normal(size=(3, N_ROWS))
    X = pd.DataFrame({"y": BELLS[:, 0] + dose, "a": shared, "b": shared + 0.03 * own, "x": dose})
    model = fitted(X, dwell="geometric", covariates=["x"])
    assert model.emissions_ == [MultivariateGaussianEmission()] * 3
    assert np.mean(model.predict(X) == STATES) > 0.97


@pytest.mark.parametrize("seed", range(3))
def test_a_covariate_that_multiplies_counts_does_not_take_up_the_states(seed):
    later = np.arange(N_ROWS) // 600
    y = np.random.default_rng(seed).poisson(np.exp(1 + 1.5 * STATES + 4 * later))
    X = pd.DataFrame({"y": y, "x": later})
    assert np.mean(fitted(X, dwell="geometric", covariates=["x"]).predict(X) == STATES) > 0.97


def test_rounded_bells_stay_gaussian_under_covariates():
    X = pd.DataFrame({"y": np.round(20 + BELLS[:, 0] + NOISE[::-1]), "x": NOISE[::-1]})
    model = fitted(X, dwell="geometric", covariates=["x"])
    assert model.emissions_ == [GaussianEmission()]
    assert np.mean(model.predict(X) == STATES) > 0.97


def test_a_covariates_spread_is_not_taken_for_heavy_tails():
    x = np.random.default_rng(2).standard_t(2, N_ROWS)
    model = fitted(pd.DataFrame({"y": BELLS[:, 0] + x, "x": x}), covariates=["x"])
    assert model.emissions_ == [GaussianEmission()]
    assert_allclose(model.params_["emission_coef"].ravel(), 1, atol=0.06)  # three standard errors


@pytest.mark.parametrize(
    "settings",
    [
        {"tied": ["emission_sd"]},
        {"fixed": {"emission_mean": [0, 3]}},
        {"start_params": {"emission_sd": 1}},
    ],
)
def test_a_named_parameter_keeps_its_family(settings):
    model = EMApproxHSMM(2, dwell="geometric", n_init=1, random_state=0, **settings)
    assert model.fit(BELLS * (1 + (np.abs(NOISE) > 2))[:, None]).emissions_ == [GaussianEmission()]


def test_the_values_of_a_fit_rebuild_it():
    X = np.random.default_rng(0).gamma(2, 1 + 4 * alternating(shape=900))[:, None]
    model = fitted(X)
    assert (model.emissions_, model.dwells_) == ([GammaEmission()], [GammaDwell()] * 2)
    assert_allclose(fitted(X, fixed=model.params_).score(X), model.score(X))


def test_a_dwell_law_that_collapses_onto_single_steps_is_replaced():
    rng = np.random.default_rng(0)
    bursts = (rng.random(N_ROWS) < 0.08) | (np.arange(N_ROWS) % 300 < 60)
    X = rng.normal(6.0 * bursts)[:, None]
    collapsed = fitted(X, emission="gaussian", dwell="negative_binomial")
    assert collapsed.dwell_pmf(1)["state_1"][1] > 0.5
    assert fitted(X, emission="gaussian").dwells_[1] == GeometricDwell()


def test_smooth_signals_are_not_cut_at_their_swings():
    counts = []
    for seed in range(4):
        swings = lfilter([0.4], [1, -0.9], np.random.default_rng(seed).normal(size=N_ROWS))
        X = SMOOTH + (swings - SWINGS)[:, None]
        counts.append([len(fitted(X, min_dwell=least).segments(X)) for least in (None, 1)])
    learnt, without = np.mean(counts, axis=0)
    # Each has six visits, but now and then a long swing passes for two more.
    assert learnt <= 8 < without


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.RepeatedValueWarning")
def test_an_automatic_weight_leaves_an_appliance_its_states():
    watts, on = appliance(N_ROWS, 0, noise=0.2)
    model = fitted(watts[:, None], emission="gaussian", emission_weight="auto")
    assert model.emission_weight_ == 1
    assert np.mean(model.predict(watts[:, None]) == on) > 0.95


@pytest.mark.parametrize(("first_row", "wanted"), [(0, "fitted"), (300, "stationary")])
def test_the_start_law_follows_the_sequences(first_row, wanted):
    paths = [alternating((10, 30), 12, seed)[first_row:][:30] for seed in range(40)]
    X = [np.random.default_rng(i).normal(4.0 * path)[:, None] for i, path in enumerate(paths)]
    model = fitted(X)
    assert model.initial_ == wanted
    assert_allclose(model.dwell_means_, [10, 30], rtol=0.15)  # about three standard errors


def test_text_is_symbols_unless_it_names_subjects():
    X = pd.DataFrame({"level": BELLS[:, 0], "sky": np.where(NOISE[::-1] > STATES, "sun", "fog")})
    assert fitted(X, dwell="geometric", n_init=1).symbols_ == {"sky": ["fog", "sun"]}
    with pytest.raises(ValueError, match="subjects belong in the index"):
        fitted(X.assign(sky=np.repeat(["first", "second"], N_ROWS // 2)))


def test_a_bayesian_fit_chooses_too_and_heeds_its_prior():
    model = ApproxHSMM(2, inference="importance", random_state=0)
    heavy = 3 * STATES + np.random.default_rng(0).standard_t(3, N_ROWS)
    assert model.fit(heavy[:, None]).emissions_ == [StudentTEmission()]
    model.set_params(prior=Prior(variance_shape=2), dwell="geometric")
    assert model.fit(BELLS * (1 + (np.abs(NOISE) > 2))[:, None]).emissions_ == [GaussianEmission()]


@pytest.mark.parametrize(
    ("X", "wanted"),
    [
        (NOISE[:, None], 1),
        (BELLS, 2),
        (SMOOTH, 2),
        (BELLS + STATES[:, None] + np.sin(np.arange(N_ROWS) / 80)[:, None], 2),
        ((4 * (np.arange(N_ROWS) // 17 % 3) + NOISE)[:, None], 3),
    ],
)
def test_the_number_of_states_is_that_of_the_regimes(X, wanted):
    assert fitted(X, "auto", dwell="geometric").n_states_ == wanted


def test_a_selector_counts_regimes_and_says_what_bic_would_take():
    model = EMApproxHSMM(dwell="geometric", emission="gaussian", random_state=0)
    selector = DwellSelector(model, {"n_states": [1, 2, 3]}).fit(SMOOTH)
    assert (selector.criterion_, selector.best_params_) == ("regimes", {"n_states": 2})
    assert selector.results_["bic"].idxmin() == 2
    assert "BIC alone would take 3 states" in selector.verdict_
    assert_allclose(selector.results_["persistence"][0], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("persistences", "wanted"),
    [
        ([0, 0.001], 1),
        ([0, 0.2, 0.225, 0.24, 0.245], 2),
        ([0, *np.log(range(2, 8)), np.log(7)], 7),
        ([0, *np.log(range(2, 8))], 7),
    ],
)
def test_the_rule_takes_large_gains_and_those_before_an_elbow(persistences, wanted):
    models = (Regimes(k, 5000, 5000 * each, 3.0, 1.0) for k, each in enumerate(persistences, 1))
    assert count_regimes(models) == wanted


@pytest.mark.parametrize(
    ("settings", "metadata"),
    [({"fixed": {"dwell_mean": [5, 9]}}, {}), ({}, {"known_states": STATES})],
)
def test_an_automatic_number_refuses_what_assumes_one(settings, metadata):
    with pytest.raises(ValueError, match="n_states='auto' cannot go with"):
        EMApproxHSMM("auto", **settings).fit(BELLS, **metadata)
