"""The roughness of splines, and what it costs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM, Prior
from skhsmm.terms import Spline, Steps
from skhsmm.terms._steps import Schema

pytestmark = pytest.mark.whole

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.uniform(0, 1, 200)})
X["y"] = np.sin(7 * X["x"]) + RNG.normal(size=200) / 2
ONE_STATE = {"n_states": 1, "terms": {"emission_mean": Spline("x", 6)}, "random_state": 0}
KNOWN_SD = {"emission_sd": 0.5}


def columns_of(model):
    """The intercept and the line, and the curves."""
    columns = model.terms_["emission_mean"][0].transform(Steps(X[["x"]], schema=Schema(["x"])))
    return np.c_[np.ones(len(X)), columns[:, 0]], columns[:, 1:]


def log_marginal(plain_sds, roughness, plain, curves):
    """With one state and a known sd, the values are jointly normal."""
    covariance = plain * np.square(plain_sds) @ plain.T + roughness**2 * curves @ curves.T
    return stats.multivariate_normal(cov=covariance + np.eye(len(X)) / 4).logpdf(X["y"])


def test_em_takes_the_roughness_of_the_highest_marginal_likelihood():
    model = EMApproxHSMM(**ONE_STATE, fixed=KNOWN_SD).fit(X)
    plain, curves = columns_of(model)
    best = optimize.minimize_scalar(
        lambda roughness: -log_marginal(100.0, roughness, plain, curves), bounds=(0.05, 5)
    )
    # The search stops at a slope of 0.02, where the curvature in the log roughness is about 8.
    assert_allclose(roughness := model.params_["emission_roughness"].item(), best.x, rtol=0.005)
    both = np.c_[plain, curves]
    penalty = np.diag([0, 0, 1, 1, 1, 1]) / (2 * roughness) ** 2
    hat = both @ np.linalg.solve(both.T @ both + penalty, both.T)
    assert_allclose(model.n_parameters_, np.trace(hat) + 1, rtol=1e-5)
    assert_allclose(model.log_likelihood_, stats.norm(hat @ X["y"], 0.5).logpdf(X["y"]).sum())
    assert_allclose(model.aic(), 2 * model.n_parameters_ - 2 * model.log_likelihood_)


def test_the_evidence_integrates_over_the_roughness():
    prior = Prior(mean_loc=0, mean_scale=2, coef_scale=1)
    model = ApproxHSMM(**ONE_STATE, fixed=KNOWN_SD, prior=prior, inference="importance").fit(X)
    plain, curves = columns_of(model)
    grid = np.linspace(0, 5, 101)
    logs = [log_marginal([2, 2 / np.ptp(X["x"])], size, plain, curves) for size in grid]
    integrand = np.exp(logs - np.max(logs)) * stats.halfnorm.pdf(grid)
    evidence = model.log_evidence()
    expected = np.max(logs) + np.log(integrate.simpson(integrand, x=grid))
    assert abs(evidence.value - expected) < 4 * evidence.standard_error


@pytest.fixture(scope="module")
def switching():
    states = np.repeat(np.arange(200) % 2, RNG.geometric(1 / 12, 200))[:1200]
    idle = RNG.uniform(0, 1, 1200)
    return pd.DataFrame({"y": RNG.normal(4 * states), "idle": idle})


def test_a_spline_without_an_effect_is_flat_and_is_not_chosen(switching):
    estimator = EMApproxHSMM(2, dwell="geometric", observed="y", n_init=2, random_state=0)
    grid = {"terms": [{"emission_mean": Spline("idle")}, None]}
    selector = DwellSelector(estimator, grid).fit(switching)
    assert selector.best_params_ == {"terms": None}
    model = estimator.set_params(terms=grid["terms"][0]).fit(switching)
    curves = model.effect("emission_mean", "idle")["estimate"].unstack()
    # Four standard errors of a straight line's rise, from 600 rows of unit variance.
    assert (curves.max() - curves.min() < 4 * np.sqrt(12 / 600)).all()


def test_a_tied_spline_has_one_curve_and_one_roughness(switching):
    wavy = switching.assign(y=switching["y"] + np.sin(7 * switching["idle"]))
    terms = {"emission_mean": Spline("idle")}
    model = EMApproxHSMM(2, dwell="geometric", terms=terms, tied="emission_coef", random_state=0)
    table = model.fit(wavy).effect("emission_mean", "idle")["estimate"].unstack()
    assert np.ptp(table[1] - table[0]) < 1e-9
    # About seven effective parameters from 1,200 rows leave an error of 0.08.
    assert np.sqrt(np.mean((table[0] - np.sin(7 * table.index)) ** 2)) < 0.2
