"""Maximum-likelihood estimates at the edge of their range, and the advice that they get."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.preprocessing import SplineTransformer

from skhsmm import EMApproxHSMM
from skhsmm._fitting._uncertainty import uncertainty
from skhsmm.exceptions import RepeatedValueWarning, SkhsmmWarning
from skhsmm.terms import Spline

pytestmark = pytest.mark.whole

HMM = EMApproxHSMM(2, emission="gaussian", dwell="geometric", n_init=2, random_state=0)
Z = stats.norm.ppf(0.95)
DRAWN = 0.08  # the relative error of a quantile's distance from the estimate, at 3 standard errors


def moves_from_0(visits):
    return np.bincount(visits[1:][visits[:-1] == 0], minlength=4)


@pytest.mark.parametrize("never", [1, 3])  # the first destination is the others' reference
def test_a_move_that_never_happens_has_a_one_sided_interval_and_spoils_no_other(never):
    rng = np.random.default_rng(0)
    visits = [0]
    for _ in range(399):
        barred = {visits[-1], never} if visits[-1] == 0 else {visits[-1]}
        visits.append(rng.choice([state for state in range(4) if state not in barred]))
    X = rng.normal(20 * np.repeat(visits, 3))[:, None]
    model = clone(HMM).set_params(n_states=4, initial="entry").fit(X)
    summary, counts = model.summary(), moves_from_0(np.array(visits))
    assert model.converged_
    assert summary.index[summary["at_edge"]].tolist() == [f"transitions[0, {never}]"]

    # None in n tries has the likelihood (1 - p)^n.
    upper = -np.expm1(-(Z**2) / 2 / counts.sum())
    edge = summary.loc[f"transitions[0, {never}]"]
    assert edge["lower"] < 1e-5
    assert_allclose(edge["upper"], upper, rtol=DRAWN)
    share = counts[2] / counts.sum()
    reach = Z / np.sqrt(counts.sum() * share * (1 - share))
    wald = special.expit(special.logit(share) + np.array([-reach, reach]))
    found = summary.loc["transitions[0, 2]", ["lower", "upper"]].to_numpy(float)
    assert_allclose(found - share, wald - share, rtol=DRAWN)


def test_a_dispersion_at_the_poisson_limit_is_bounded_below_by_the_likelihood_ratio():
    rng = np.random.default_rng(0)
    extra = rng.binomial(12, 0.6, 61)  # less variable than any negative binomial law
    X = rng.normal(20 * np.repeat(np.arange(61) % 2, 1 + extra))[:, None]
    model = clone(HMM).set_params(dwell="negative_binomial", initial="entry").fit(X)
    row, mean = model.summary().loc["dwell_dispersion[1]"], model.dwell_means_[1] - 1

    def loss(dispersion):
        law = stats.nbinom(dispersion, dispersion / (dispersion + mean))
        return (stats.poisson(mean).logpmf(extra[1::2]) - law.logpmf(extra[1::2])).sum()

    assert model.converged_
    assert row["at_edge"]
    assert_allclose(row["lower"], optimize.brentq(lambda r: loss(r) - Z**2 / 2, 1, 1e4), rtol=DRAWN)


def test_terms_on_a_move_that_never_happens_do_not_make_it_happen_in_the_draws():
    rng = np.random.default_rng(0)
    path = np.repeat(np.arange(300) % 3, 3)
    X = pd.DataFrame({"y": rng.normal(20 * path), "x": rng.uniform(-1, 1, len(path))})
    model = clone(HMM).set_params(n_states=3, transition_covariates=["x"]).fit(X)
    draws = uncertainty(model._target("draws"), model.params_).draws
    logits = np.log(draws["transitions"][:, 0, 1:]) + 0.5 * draws["transition_coef"][:, 0, 1:, 0]
    # Whatever its slope, the chance at x = 0.5 is exceeded in a quarter of 100 visits, all in vain.
    assert np.quantile(special.softmax(logits, axis=1)[:, 1], 0.95) < Z**2 / 2 / 25


@pytest.fixture(scope="module")
def switches():
    rng = np.random.default_rng(0)
    path = np.repeat(np.arange(60) % 2, rng.geometric(0.1, 60))
    ends = np.append(np.diff(path) != 0, False)
    return pd.DataFrame({"y": rng.normal(10 * path), "x": ends}), rng.normal(size=len(path))


def test_a_covariate_that_separates_switches_is_named_with_a_cure(switches):
    X, noise = switches
    model = clone(HMM).set_params(hazard_covariates=["x"])
    with pytest.warns(SkhsmmWarning, match=r"run away.*hazard_coef\[0, x.*dwell_mean.*ApproxHSMM"):
        model.fit(X.assign(x=X["x"] + 0.1 * noise))
    summary = model.summary()
    assert summary.index[summary["at_edge"]].str.match("hazard_coef|dwell_mean").sum() == 4


def test_a_strong_covariate_that_does_not_separate_is_left_alone(switches):
    X, noise = switches
    model = clone(HMM).set_params(hazard_covariates=["x"]).fit(X.assign(x=X["x"] + 0.4 * noise))
    assert model.params_["hazard_coef"].min() > 4
    assert "at_edge" not in model.summary()


@pytest.mark.parametrize(
    ("low", "advice"),
    [
        (
            lambda noise: 0 * noise,
            "'x0', state 0 has closed in on 0, .* 20% .*'zero_inflated_gamma'.$",
        ),
        (lambda noise: 0 * noise - 9, "state 0 has closed in on -9, .* make it NaN.$"),
        (lambda noise: 1e-6 * noise, "state 0 varies less than .* Lower variance_floor.$"),
    ],
)
def test_a_variance_on_its_floor_gets_advice_that_fits_the_column(low, advice):
    noise = np.random.default_rng(0).normal(size=600)
    X = np.where(np.arange(600) % 50 < 10, low(noise), 10 + noise)[:, None]
    with pytest.warns(RepeatedValueWarning, match=advice):
        model = clone(HMM).fit(X)
    assert model.summary()["at_edge"].loc[lambda marks: marks].index.tolist() == ["emission_sd[0]"]


def test_the_recessions_are_not_called_unused(data_dir):
    gnp = pd.read_csv(data_dir / "series" / "gnp.csv")
    model = clone(HMM).set_params(lags=4, tied=["emission_sd", "emission_ar"], n_init=10).fit(gnp)
    assert_allclose(model.log_likelihood_, -180.1844, atol=1e-3)  # and any warning is an error


@pytest.mark.slow
def test_heart_sounds_of_one_length_converge_with_their_dwell_laws_at_an_edge(data_dir):
    hearts = pd.read_csv(data_dir / "labelled" / "hearts.csv.gz")
    recordings, labels = hearts.pop("recording"), hearts.pop("label")
    model = clone(HMM).set_params(n_states=4, dwell="lognormal", initial="stationary", n_init=1)
    model.fit(hearts, groups=recordings, known_states=labels)
    assert model.converged_
    assert model.dwell_means_[:2].round().tolist() == [7, 5]  # as the labels have them
    marks = model.summary()["at_edge"]
    assert marks.filter(like="dwell_cv").tolist() == [True, True, False, False]
    assert not marks["dwell_mean[1]"]  # Rounding at random would show any mean other than 5.


@pytest.mark.slow
def test_unpenalised_splines_on_the_elks_hazard_run_away_and_the_cure_does_not(data_dir):
    elk = pd.read_csv(data_dir / "elk.csv")
    basis = SplineTransformer(n_knots=3, include_bias=False).set_output(transform="pandas")
    columns = basis.fit_transform(elk[["dist_water"]])
    model = clone(HMM).set_params(observed=["step"], emission="zero_inflated_gamma")
    with pytest.warns(SkhsmmWarning, match=r"run away.*hazard_coef\[\d, dist_water.*Spline"):
        model.set_params(terms={"hazard": list(columns)}).fit(elk.join(columns), groups=elk["ID"])
    model.set_params(terms={"hazard": [Spline("dist_water")]}).fit(elk, groups=elk["ID"])
    assert not model.summary()["at_edge"].filter(regex="dwell_mean|coef").any()


@pytest.mark.slow
def test_a_spline_is_smoothed_where_the_likelihood_alone_has_no_maximum_nearby(data_dir):
    elk = pd.read_csv(data_dir / "elk.csv")
    families = {"observed": ["step", "angle"], "emission": ["zero_inflated_gamma", "von_mises"]}
    model = clone(HMM).set_params(**families, initial="stationary", n_init=10)
    line = clone(model).set_params(hazard_covariates=["dist_water"]).fit(elk, groups=elk["ID"])
    model.set_params(terms={"hazard": [Spline("dist_water")]}).fit(elk, groups=elk["ID"])
    assert model.converged_
    assert model.log_likelihood_ > line.log_likelihood_  # The line is a spline without curves.
