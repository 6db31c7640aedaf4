"""The choice of ``emission="auto"``, and the histogram that it often makes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm.exceptions import DataWarning
from skhsmm.families import EMISSIONS, HistogramEmission, ZeroInflated
from skhsmm.families._automatic import Column, family_by_fit, family_by_values
from skhsmm.terms import Lag
from tests.appliances import KINDS, appliance, mean_dwells

rng = np.random.default_rng(0)
HIGH = np.arange(1200) // 30 % 2
NORMAL = rng.normal(3 * HIGH)
COUNTS = rng.poisson(3 + 9 * HIGH) * 1.0
AMOUNTS = rng.gamma(1.5, 1 + 9 * HIGH)
WET = rng.random(1200) < 0.6
LEVELS = rng.gamma(4 + 26 * HIGH, 1 + 3 * HIGH)  # a noisy standby, far below a noisy run


def with_stray(y, value):
    return np.where(np.arange(len(y)) == 500, value, y)


def chosen(y, states):
    """The choice, given the true states with a little doubt."""
    chances = 0.01 + 0.98 * (states == np.arange(2)[:, None])
    return family_by_values(y) or family_by_fit(Column(y, chances, np.zeros((len(y), 0))))


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (1.0 * WET, "bernoulli"),
        (np.zeros(50), "bernoulli"),
        (1.0 * (WET + 2 * HIGH), "categorical"),
        (COUNTS, "poisson"),
        (rng.poisson(0.05 + 0.3 * HIGH) * 1.0, "poisson"),
        (rng.poisson(3 * AMOUNTS) * 1.0, "negative_binomial"),
        (rng.poisson(LEVELS + 9) * 1.0 * WET, "zero_inflated_negative_binomial"),
        (with_stray(COUNTS, 1e6), ZeroInflated("lognormal")),
        (AMOUNTS, "gamma"),
        (np.exp(NORMAL), "lognormal"),
        (AMOUNTS * WET, "zero_inflated_gamma"),
        (np.exp(NORMAL) * WET, ZeroInflated("lognormal")),
        (HIGH * (80 + NORMAL), ZeroInflated("gaussian")),
        (LEVELS, "gamma"),
        (np.angle(np.exp(1j * NORMAL)), "von_mises"),
        (np.clip(NORMAL + 2 * HIGH - 2.5, -3, 3), "gaussian"),
        (NORMAL, "gaussian"),
        (np.round(20 + NORMAL), "gaussian"),
        (1e9 + NORMAL, "gaussian"),
        (1e-9 * NORMAL, "gaussian"),
        (with_stray(NORMAL, 1e6), "student_t"),
        (3 * HIGH + rng.standard_t(3, 1200), "student_t"),
    ],
)
def test_the_choice_is_the_simplest_family_that_made_the_values(y, expected):
    assert chosen(y, HIGH) == (EMISSIONS[expected]() if isinstance(expected, str) else expected)


@pytest.mark.parametrize("kind", KINDS)
def test_bins_part_on_from_off_and_leave_the_standby_whole(kind):
    watts, on = appliance(3000, 0, **KINDS[kind])
    bins = HistogramEmission().for_values(watts).edges.searchsorted(watts, side="right")
    shares_on = np.bincount(bins, on) / np.maximum(np.bincount(bins), 1)
    assert np.mean((shares_on[bins] > 0.5) == on) > 0.98
    assert np.bincount(bins[~on]).max() > 0.65 * np.sum(~on)


@pytest.fixture(scope="module")
def fridge():
    watts, on = appliance(1280, 0, standby=3.0, door=15.0, inrush=500.0, defrost=400.0)
    watts[300:420] = np.nan
    X = pd.DataFrame({"watts": watts})
    return EMApproxHSMM(2, emission="auto", dwell="gamma", random_state=0).fit(X), X, on


@pytest.mark.whole
def test_door_lights_and_defrosting_do_not_end_a_visit(fridge):
    model, _, on = fridge
    assert_allclose(model.dwell_means_, mean_dwells(on), rtol=0.15)


@pytest.mark.whole
def test_a_histogram_has_mass_one_and_its_cdf_quantiles_and_mean_agree(fridge):
    family = fridge[0].emissions_[0]
    probabilities = fridge[0].params_["emission_probabilities"][:, 0].mean(axis=0)
    one_state = EMApproxHSMM.from_params(
        emission=family, emission_params={"probabilities": [probabilities]}, dwell_params={}
    )
    knots, law = np.unique(family.cells.knots), family.distribution(probabilities)
    beyond = np.geomspace(1e-6, 1e8, 600)
    cuts = np.concatenate([knots[0] - beyond[::-1], knots, knots[-1] + beyond])
    middles, atoms = (cuts[1:] + cuts[:-1]) / 2, np.array(family.atoms)
    places = np.append(middles, atoms)
    logs = one_state.score_samples(places[:, None])
    masses = np.exp(logs) * np.append(np.diff(cuts), np.ones(len(atoms)))
    assert family.atoms == (3.0,)
    assert np.isfinite(logs).all()
    # The midpoint rule is exact in the cells, and the tails hold about 1% of the mass.
    assert_allclose(masses.sum(), 1, atol=1e-4)
    assert_allclose(law.cdf(cuts), [masses[places <= cut].sum() for cut in cuts], atol=1e-4)
    assert_allclose(law.mean(), masses @ places, rtol=1e-3)
    levels = np.linspace(1e-6, 1 - 1e-6, 999)
    quantiles = law.ppf(levels)
    assert (law.cdf(quantiles - 1e-6) < levels).all()
    assert (law.cdf(quantiles + 1e-6) > levels).all()


@pytest.mark.whole
def test_a_histogram_forecasts_sharply_streams_and_is_saved(fridge, tmp_path):
    model, X, on = fridge
    just_off = np.flatnonzero(on[:-3] & ~on[1:-2])[-1] + 3
    assert model.forecast(1, X[:just_off], level=0.8).iloc[0][["lower", "upper"]].tolist() == [3, 3]
    assert stats.kstest(model.pseudo_residuals(X)[:, 0], "norm", nan_policy="omit").pvalue > 0.001
    assert_allclose(model.stream(X[:200]).update(X[200:]), model.filter_proba(X)[200:], atol=1e-9)
    model.save(tmp_path / "model")
    loaded = skhsmm.load(tmp_path / "model")
    assert loaded.emissions_ == model.emissions_
    assert loaded.score(X) == model.score(X)


@pytest.mark.whole
@pytest.mark.slow
def test_a_lag_tilts_a_histogram_and_is_simulated_within_its_range():
    y = np.full(1280, 5.0)
    for t, noise in enumerate(np.random.default_rng(0).normal(size=1279)):
        y[t + 1] = np.clip(1 + 0.8 * y[t] + noise, 3, 8)
    model = EMApproxHSMM(1, emission="histogram", terms={"emission_mean": [Lag()]}).fit(y[:, None])
    simulated = model.sample(1280, random_state=0)[0][:, 0]
    assert np.mean((simulated < 3) | (simulated > 8)) < 0.005
    correlations = [np.corrcoef(series[1:], series[:-1])[0, 1] for series in (y, simulated)]
    assert_allclose(*correlations, atol=0.07)  # three standard errors of the difference


@pytest.mark.parametrize("bins", [1, [2, 1], [0, np.inf], []])
def test_unusable_bins_are_refused(bins):
    with pytest.raises(ValueError, match="bins must be"):
        HistogramEmission(bins)


@pytest.mark.whole
@pytest.mark.parametrize(
    "model",
    [
        EMApproxHSMM(2, n_init=2),
        pytest.param(ApproxHSMM(2, inference="importance"), marks=pytest.mark.slow),
    ],
)
def test_a_constant_column_has_no_say_in_the_states(model):
    X = pd.DataFrame({"stuck": 7.0, "level": -NORMAL})
    with pytest.warns(DataWarning, match="'stuck' is constant, at 7"):
        model.set_params(emission="gaussian", dwell="geometric", random_state=0).fit(X)
    assert_allclose(model.means_, [[7, -3], [7, 0]], atol=0.15)
    assert np.mean(model.predict(X.assign(stuck=6.0)) != HIGH) > 0.98


@pytest.mark.whole
def test_terms_pass_over_constant_columns():
    X = pd.DataFrame({"stuck": 7.0, "never": 0.0, "level": NORMAL, "dose": AMOUNTS})[:300]
    terms = {"emission_mean": [Lag(), "dose"], "hazard": [Lag()]}
    emission = ["histogram", "bernoulli", "gaussian"]
    model = EMApproxHSMM(2, dwell="geometric", emission=emission, terms=terms, random_state=0)
    model.set_params(n_init=1).fit(X)
    assert model.terms_["hazard"][0].columns_ == ["level"]
    for name in ("emission_ar", "emission_coef"):
        assert model.params_[name].any(axis=(0, 2)).tolist() == [False, False, True]
    assert np.isfinite(model.effect("emission_mean", "dose")).all(axis=None)


@pytest.mark.whole
@pytest.mark.slow
def test_auto_reads_a_table_of_all_kinds():
    words = np.where(WET & (HIGH == 1), "rain", np.where(WET, "fog", "sun"))
    X = pd.DataFrame({"never": 0, "sky": words, "visits": COUNTS, "stuck": 2.5, "level": NORMAL})
    model = EMApproxHSMM(2, dwell="geometric", emission="auto", n_init=2, random_state=0).fit(X)
    names = [type(family).__name__.removesuffix("Emission") for family in model.emissions_]
    assert names == ["Bernoulli", "Categorical", "Poisson", "Histogram", "Gaussian"]
    assert np.mean(model.predict(X) == HIGH) > 0.99
