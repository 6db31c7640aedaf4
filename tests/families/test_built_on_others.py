"""Mixtures, extra zeros, and trials that differ by row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM, Prior
from skhsmm.families import BinomialEmission, Mixture, ZeroInflated
from tests.saved.cases import LogisticEmission

HIGH = np.arange(800) // 20 % 2
QUICK = {"dwell": "geometric", "n_init": 2, "random_state": 0}
CORRELATIONS = np.array([[[1, 0.8], [0.8, 1]], [[1, -0.5], [-0.5, 1]]])
TWO_COLUMNS = {
    "weights": [[[0.3, 0.7]] * 2, [[0.5, 0.5]] * 2],
    "component_mean": [[[0, 5], [5, 0]], [[9, 14], [0, 5]]],
    "component_sd": np.ones((2, 2, 2)) * [1, 1.5],
    "component_correlation": [CORRELATIONS.swapaxes(0, 1)] * 2,
}


def given(family, params, n_states=2):
    params = {name: np.array(values)[:n_states] for name, values in params.items()}
    dwells = {"mean": [20, 20]} if n_states == 2 else {}
    return EMApproxHSMM.from_params(
        emission=family, emission_params=params, dwell="geometric", dwell_params=dwells
    )


def test_full_covariance_components_match_scipy_with_missing_values():
    X = np.array([[0.5, 4], [np.nan, 1], [3, np.nan], [4, 1]])
    expected = np.zeros(4)
    for t, seen in enumerate(~np.isnan(X)):
        for weight, mean, sd, matrix in zip(
            [0.3, 0.7], [[0, 5], [5, 0]], [1, 1.5], CORRELATIONS, strict=True
        ):
            law = stats.multivariate_normal(
                np.array(mean)[seen], sd**2 * matrix[np.ix_(seen, seen)]
            )
            expected[t] += weight * law.pdf(X[t, seen])
    model = given(Mixture("multivariate_gaussian"), TWO_COLUMNS, n_states=1)
    assert_allclose(model.score_samples(X), np.log(expected), rtol=1e-10)


@pytest.mark.whole
@pytest.mark.slow
def test_full_covariance_components_are_simulated_and_recovered():
    truth = given(Mixture("multivariate_gaussian"), TWO_COLUMNS)
    X = truth.sample(1280, random_state=0)[0]
    X[::17, 0] = np.nan
    model = EMApproxHSMM(2, emission=Mixture("multivariate_gaussian"), **QUICK).fit(X)
    for name, values in TWO_COLUMNS.items():
        # Four standard errors of the smallest component.
        tolerance = 0.35 if name == "component_mean" else 0.25
        assert_allclose(model.params_[f"emission_{name}"], values, atol=tolerance)
    assert model.n_parameters_ == 2 * (1 + 4 + 4 + 2 + 1)


@pytest.mark.whole
def test_the_evidence_counts_each_relabelling_of_components_once():
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.choice([2, 15], 40))
    prior = Prior(mean_loc=6, mean_scale=6 * (np.e - 1))  # so that a log mean has an sd of 1
    model = ApproxHSMM(1, emission=Mixture("poisson"), prior=prior, inference="importance")
    evidence = model.set_params(random_state=0).fit(y[:, None]).log_evidence()

    # The midpoint rule over both log means, in either order, and the weight.
    scores, weights = np.linspace(-3, 3, 241), (np.arange(60) + 0.5) / 60
    each = stats.poisson.pmf(y, 6 * np.exp(scores)[:, None])
    log_prior = stats.norm.logpdf(scores) + np.log(scores[1] - scores[0])
    logs = [np.log(w * each[:, None] + (1 - w) * each).sum(axis=-1) for w in weights]
    integral = special.logsumexp(logs + log_prior + log_prior[:, None]) - np.log(len(weights))
    assert_allclose(float(evidence), integral, atol=0.05)  # a lost relabelling would cost 0.69


@pytest.mark.whole
@pytest.mark.slow
def test_a_mixture_of_a_users_family_on_two_columns_takes_terms_and_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    x, side = rng.normal(size=800), rng.choice([-4, 4], 800)
    X = pd.DataFrame({"a": 12 * HIGH + side + x, "b": -side}) + rng.logistic(0, 0.5, (800, 2))
    X["x"] = x
    model = EMApproxHSMM(
        2, emission=Mixture(LogisticEmission()), terms={"emission_mean": ["x"]}, **QUICK
    )
    params = model.fit(X).params_
    assert_allclose(
        params["emission_component_mean"], [[[-4, 4], [4, -4]], [[8, 16], [4, -4]]], atol=0.3
    )
    assert_allclose(params["emission_coef"][..., 0], [[1, 0], [1, 0]], atol=0.2)
    assert stats.kstest(model.pseudo_residuals(X)[:, 0], "norm").pvalue > 0.001
    model.save(tmp_path / "model")
    assert skhsmm.load(tmp_path / "model", families=[LogisticEmission]).score(X) == model.score(X)


def test_zeros_leave_the_other_correlated_columns_their_own_law():
    params = {
        "mean": [[1.5, 1.0]],
        "zero": [[0.25, 0.5]],
        "sd": [[1, 1]],
        "correlation": CORRELATIONS,
    }
    model = given(ZeroInflated("multivariate_gaussian"), params, n_states=1)
    both = 0.75 * 0.5 * stats.multivariate_normal([2, 2], CORRELATIONS[0]).pdf([1, -1])
    expected = [both, 0.25 * 0.5 * stats.norm.pdf(3, 2), 0.25 * 0.5]
    assert_allclose(model.score_samples([[1, -1], [0, 3], [0, 0]]), np.log(expected), rtol=1e-10)
    X = model.sample(4000, random_state=0)[0]
    assert_allclose(np.mean(X == 0, axis=0), [0.25, 0.5], atol=0.03)  # four standard errors
    assert_allclose(np.corrcoef(X[X.all(axis=1)].T)[0, 1], 0.8, atol=0.04)


@pytest.fixture(scope="module")
def trials():
    rng = np.random.default_rng(0)
    n = rng.integers(0, 60, 800)
    X = pd.DataFrame({"n": n, "k": rng.binomial(n, 0.2 + 0.4 * HIGH)}).drop(range(100, 105))
    return EMApproxHSMM(2, emission=BinomialEmission("n"), **QUICK).fit(X), X


@pytest.mark.whole
def test_trials_come_from_their_column_in_fits_forecasts_and_files(trials, tmp_path):
    model, X = trials
    assert_allclose(model.means_[:, 0], [0.2, 0.6], atol=0.02)
    assert model.n_parameters_ == 4
    row, chances = X[3:4], model.means_[:, 0]
    expected = stats.binom.pmf(row.k.item(), row.n.item(), chances) @ model.dwell_means_
    assert_allclose(model.score(row), np.log(expected / model.dwell_means_.sum()), rtol=1e-10)
    forecast = model.forecast(2, covariates=pd.DataFrame({"n": [0, 1000]}))
    shares = forecast[["state_0", "state_1"]].to_numpy()
    assert_allclose(forecast["mean"], [0, 1000] * (shares @ chances), rtol=1e-10)
    assert stats.kstest(np.ravel(model.pseudo_residuals(X)), "norm").pvalue > 0.001
    model.save(tmp_path / "model")
    assert skhsmm.load(tmp_path / "model").score(X) == model.score(X)


@pytest.mark.parametrize(
    ("n", "message"), [(4, "up to the trials in 'n', .* has 5"), (7.5, "whole numbers .* 7.5")]
)
def test_counts_must_fit_their_trials(trials, n, message):
    with pytest.raises(ValueError, match=message):
        trials[0].predict(pd.DataFrame({"n": [9, n], "k": [1, 5]}))


@pytest.mark.whole
def test_an_emission_without_parameters_is_refused_by_name():
    class Uniform(LogisticEmission):
        def priors(self, belief):
            return {}

    with pytest.raises(ValueError, match=r"Uniform\.priors names no parameter"):
        EMApproxHSMM(2, emission=Uniform()).fit(HIGH[:, None])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Mixture("normal"), "base must be one of"),
        (lambda: Mixture("gaussian", 0), "n_components must be"),
        (lambda: Mixture(Mixture("gaussian")), "more n_components"),
        (lambda: ZeroInflated("von_mises"), "takes no angles"),
        (lambda: BinomialEmission(2.5), "trials must be"),
    ],
)
def test_unusable_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.whole
def test_states_whose_components_interleave_are_found():
    rng = np.random.default_rng(0)
    y = rng.normal(5 * HIGH + 10 * rng.integers(2, size=800))
    model = EMApproxHSMM(2, emission=Mixture("gaussian"), **QUICK).fit(y[:, None])
    # Four standard errors of the mean of 200 rows.
    assert_allclose(model.params_["emission_component_mean"][:, 0], [[0, 10], [5, 15]], atol=0.3)


@pytest.mark.whole
def test_a_term_on_the_zeros_leaves_the_positive_values_alone():
    rng = np.random.default_rng(0)
    x, sizes = rng.uniform(-2, 2, 1200), rng.gamma(8, 0.5, 1200)
    X = pd.DataFrame({"y": sizes * (rng.random(1200) > special.expit(1.5 * x - 0.5)), "x": x})
    options = {"emission": "zero_inflated_gamma", "terms": {"emission_zero": ["x"]}}
    model = EMApproxHSMM(1, **options, **QUICK).fit(X)

    # With one state, the model splits into a logistic regression and a gamma law.
    signs = np.where(X["y"] == 0, 1, -1)
    level, slope = optimize.minimize(
        lambda line: np.logaddexp(0, -signs * (line[0] + line[1] * x)).sum(), [0, 0]
    ).x
    assert_allclose(model.params_["emission_zero_coef"].item(), slope, rtol=1e-3)
    at = np.array([-2.0, 2.0])
    expected = special.expit(-level - slope * at) * X["y"][X["y"] > 0].mean()
    assert_allclose(model.forecast(2, covariates=at[:, None]).iloc[:, 0], expected, rtol=1e-3)


def test_a_term_on_the_zeros_of_components_leaves_their_positive_values_alone():
    params = {"component_mean": np.array([1.0, 6]), "component_zero": np.array([0.5, 0.25])}
    family = Mixture("zero_inflated_poisson")
    moved = family._replaced(params, "component_zero", np.array([0.75, 0.5]))
    assert_allclose(moved["component_mean"], [0.25 * 2, 0.5 * 8])
