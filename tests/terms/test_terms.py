"""The columns that each term makes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.interpolate import CubicSpline, make_smoothing_spline

from skhsmm.terms import Lag, Spline, Steps
from skhsmm.terms._steps import Purpose

X = np.sort(np.random.default_rng(0).gamma(2, 50, 300)) + 1000


def fitted(term, values, link="identity"):
    term.fit(Steps(np.c_[values], purpose=Purpose(link)))
    return lambda new: term.transform(Steps(np.c_[new]))


def test_a_spline_is_centred_and_level_beyond_the_data():
    columns = fitted(Spline(0), X)
    assert_allclose(columns(X).mean(axis=0), 0, atol=1e-10)
    assert_allclose(columns(X)[:, 0], X - X.mean(), atol=1e-9)
    assert_allclose(columns(X)[:, 1:].var(axis=0).sum(), 1)
    assert_allclose(columns([-1e9, 1e9]), columns(X[[0, -1]]))


def test_a_ridge_on_the_curves_is_scipys_smoothing_spline():
    x = np.linspace(0, 1, 30) ** 1.5
    y, weight = np.sin(6 * x) + np.cos(200 * x) / 3, 1e-3
    term = Spline(0, n_knots=30)
    design = np.c_[np.ones(30), fitted(term, x)(x)]
    fine = np.linspace(0, 1, 100_001)
    bends = CubicSpline(term.knots_, term.basis_[:, 1], bc_type="natural")(fine, 2)
    penalty = weight * trapezoid(bends**2, fine) * np.diag([0, 0] + [1] * 28)
    found = design @ np.linalg.solve(design.T @ design + penalty, design.T @ y)
    assert_allclose(found, make_smoothing_spline(x, y, lam=weight)(x), atol=1e-6)


def test_a_cyclic_spline_comes_round_smoothly():
    hours = np.arange(240) % 24
    columns = fitted(Spline(0, period=24), hours)
    assert_allclose(columns([-1.5, 47.0]), columns([22.5, 23.0]), atol=1e-12)
    before, at, after = columns([24 - 1e-4, 24, 1e-4])
    assert_allclose(at - before, after - at, atol=1e-7)
    wave = np.sin(2 * np.pi * hours / 24)
    assert_allclose(columns(hours) @ np.linalg.lstsq(columns(hours), wave)[0], wave, atol=1e-3)


@pytest.mark.parametrize(
    ("link", "values", "scale"),
    [
        ("log", [0, 3, 8, 1], np.log1p),
        ("logit", [0.2, 0.5, 0.9, 0.3], lambda p: np.log(p / (1 - p))),
        ("logit", [0, 1, 1, 0], lambda y: y),
        ("log", [-2, 1, 3, 0], lambda y: y),
    ],
)
def test_lags_suit_the_link_and_stay_within_the_training_range(link, values, scale):
    values = np.array(values, float)
    columns = fitted(Lag(columns=[0]), values, link)
    expected = scale(values) - scale(values).mean()
    assert_allclose(columns(values)[:, 0], [np.nan, *expected[:-1]])
    assert_allclose(columns([1e9, 0.5])[1], expected.max())


def test_a_lag_does_not_reach_into_another_sequence():
    steps = Steps(np.c_[[1.0, 2, 3, 4]], ages=np.array([0, 1, 0, 1]))
    assert_allclose(steps.values(0, lag=1), [np.nan, 1, np.nan, 3])


def test_terms_show_the_arguments_that_were_changed():
    assert repr([Lag(), Spline("x", period=24)]) == "[Lag(), Spline('x', period=24)]"
