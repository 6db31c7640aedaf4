"""Decoding, forecasts, residuals and simulation against a dense chain."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm.inference import _nuts
from tests import dense
from tests.simulate import SHORT_RUN, DenseModel, dated, subjects, two_regimes

pytestmark = pytest.mark.whole

CLOSE = {"rtol": 1e-7, "atol": 1e-9}  # the far tail of a dwell law is a quadrature


@pytest.fixture(scope="module")
def small():
    """A Bayesian fit with so few draws that predictions use them all, and their dense twins."""
    X = dated(two_regimes(120, means=(0, 2.5))[0])
    named = {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}
    with pytest.warns(UserWarning, match="not converged"):
        model = ApproxHSMM(2, thresholds=14, **named | SHORT_RUN | {"n_draws": 4}).fit(X[:100])
    draws = [{k: v[place] for k, v in model.posterior_.items()} for place in np.ndindex(2, 4)]
    return model, [DenseModel(params, (14, 14)) for params in draws], X


def test_probabilities_scores_and_residuals_average_over_draws(small):
    model, twins, X = small
    X = X.mask((np.arange(120) % 17 == 0)[:, None])
    y, parts = X.to_numpy(), []
    for twin in twins:
        forward, backward, logs = twin.sweep(y)
        shares = [dense.by_state(w, (14, 14)) for w in (forward + logs + backward, forward + logs)]
        predicted, others = (dense.by_state(w, (14, 14)) for w in (forward, forward + backward))
        density, cdf = (
            (predicted * twin.emission.pdf(y)).sum(1),
            (others * twin.emission.cdf(y)).sum(1),
        )
        parts.append((*shares, density, cdf))
    smoothed, filtered, density, cdf = (np.mean(part, axis=0) for part in zip(*parts, strict=True))
    assert_allclose(model.predict_proba(X), smoothed, **CLOSE)
    assert_allclose(model.filter_proba(X), filtered, **CLOSE)
    assert_allclose(model.score_samples(X), np.nan_to_num(np.log(density)), **CLOSE)
    assert_allclose(model.score(X), np.nanmean(np.log(density)), **CLOSE)
    assert_allclose(model.pseudo_residuals(X)[:, 0], stats.norm.ppf(cdf), **CLOSE)


def test_forecasts_match_the_dense_mixture(small):
    model, twins, X = small
    y = X.to_numpy()
    weights = [twin.ahead(y[:100], 20) for twin in twins]

    def average(method, h, *x):
        return np.mean(
            [w[h] @ getattr(t.emission, method)(*x) for w, t in zip(weights, twins, strict=True)]
        )

    forecast = model.forecast("100min", level=0.8)
    assert forecast.index.equals(X.index[100:])
    assert_allclose(forecast[["state_0", "state_1"]], np.mean(weights, axis=0), **CLOSE)
    assert_allclose(forecast["mean"], [average("mean", h) for h in range(20)], **CLOSE)
    upper = optimize.brentq(lambda x: average("cdf", 7, x) - 0.9, -9, 9)
    assert_allclose(forecast["upper"].iloc[7], upper, **CLOSE)

    logs = np.log([average("pdf", h, y[100 + h]) for h in range(20)])
    assert_allclose(model.forecast_score(X[100:]), logs.mean(), **CLOSE)
    assert_allclose(model.forecast_score(X[106:]), logs[6:].mean(), **CLOSE)
    scores = model.evaluate_forecasts(X[100:], level=0.8)
    assert_array_equal(
        scores["coverage"], X["activity"][100:].between(forecast["lower"], forecast["upper"])
    )
    below = integrate.quad(lambda x: average("cdf", 3, x) ** 2, -12, y[103, 0])[0]
    above = integrate.quad(lambda x: average("sf", 3, x) ** 2, y[103, 0], 15)[0]
    assert_allclose(scores["crps"].iloc[3], below + above, rtol=2e-3)  # the midpoint rule


def test_a_horizon_sees_each_block_after_forecasting_it(small):
    model, twins, X = small
    y = X.to_numpy()
    for horizon in (1, 7):
        weights = [
            np.vstack([t.ahead(y[:seen], horizon) for seen in range(100, 120, horizon)])
            for t in twins
        ]
        density = [
            (w[:20] * t.emission.pdf(y[100:])).sum(1) for w, t in zip(weights, twins, strict=True)
        ]
        found = model.evaluate_forecasts(X[100:], horizon=horizon, metrics=["log_score"])
        assert_allclose(found["log_score"], np.log(np.mean(density, axis=0)), **CLOSE)


def test_remaining_time_of_a_visit_of_known_age():
    model = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 50], "sd": [1, 1]},
        dwell_params={"mean": [10, 10], "dispersion": [30, 30]},
        thresholds=60,
    )
    law = stats.nbinom(30, 30 / 39, loc=1)
    histories = {age: np.r_[np.full(10, 50.0), np.zeros(age)][:, None] for age in (2, 9)}
    for age, history in histories.items():
        table = model.remaining_time(history, horizon=20)
        assert_allclose(
            table["probability"], law.pmf(age + np.arange(20)) / law.sf(age - 1), **CLOSE
        )
        staying = model.forecast(1, history)["state_0"].iloc[0]
        assert_allclose(staying, law.sf(age) / law.sf(age - 1), **CLOSE)


def test_filtering_never_looks_ahead(fitted, series):
    assert_allclose(fitted.filter_proba(series)[:77], fitted.filter_proba(series[:77]), atol=1e-12)


def test_a_stream_equals_the_batch_filter_in_constant_memory(fitted, series):
    X = series.drop(series.index[103:106])[:125]
    online = fitted.stream(X[:100])
    size = len(pickle.dumps(online))
    streamed = [online.update(X[i : i + 1]) for i in range(100, 105)] + [online.update(X[105:])]
    assert_allclose(np.vstack(streamed), fitted.filter_proba(X)[100:], atol=1e-10)
    assert_allclose(online.proba, streamed[-1][-1], atol=1e-10)
    pd.testing.assert_frame_equal(online.forecast(5), fitted.forecast(5, X), atol=1e-9)
    assert len(pickle.dumps(online)) == size
    with pytest.raises(ValueError, match="must come after"):
        online.update(X[-1:])


def test_each_subject_gets_its_own_forecast_and_segments(em):
    X = subjects([30, 50])
    forecast, segments = em.forecast(4, X), em.segments(X)
    pd.testing.assert_frame_equal(forecast.loc["s1"], em.forecast(4, X.loc["s1"]))
    assert_array_equal(np.repeat(segments["state"], segments["length"]), em.predict(X))
    assert segments.groupby("subject")["censored"].sum().tolist() == [2, 2]
    assert (
        segments["end"] - segments["start"] + pd.Timedelta("5min") == segments["duration"]
    ).all()


def test_predictive_draws_follow_the_posterior(bayes, series):
    dwells, pmf = bayes.sample_dwells(20_000), bayes.dwell_pmf(200)
    assert_allclose(pmf.index @ pmf, bayes.dwell_means_, rtol=0.03)  # 128 of the draws
    assert_allclose(dwells.mean(axis=0), pmf.index @ pmf, rtol=0.02)  # five standard errors
    free, tied = (
        bayes.sample_predictive(n_draws=30, given_states=given) for given in (False, True)
    )
    assert free.shape == tied.shape == (30, 400, 1)
    assert np.corrcoef(tied.mean(axis=0)[:, 0], series["activity"])[0, 1] > 0.85
    assert abs(free.mean() - series["activity"].mean()) < 0.2
    X, states = bayes.sample(50)
    assert X.index.equals(series.index[:50])
    assert np.mean(bayes.predict(X) == states) > 0.9


def test_to_arviz_agrees_on_the_diagnostics(bayes):
    import arviz

    data = bayes.to_arviz()
    assert data.posterior["emission_mean"].dims == ("chain", "draw", "state", "column")
    found = bayes.summary().filter(like="dwell_mean", axis=0)
    bulk = arviz.ess(data, method="bulk")
    tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))  # ArviZ 1 has another default
    assert_allclose(found["ess"], bulk["dwell_mean"], rtol=1e-9)
    assert_allclose(found["ess_tail"], tail["dwell_mean"], rtol=1e-9)
    assert_allclose(
        found["rhat"], arviz.rhat(data, var_names=["dwell_mean"])["dwell_mean"], rtol=1e-9
    )
    statistics = data.sample_stats
    assert statistics["diverging"].sum() == bayes.diagnostics_.n_divergences
    assert (statistics["n_steps"] < 2 ** statistics["tree_depth"]).all()
    assert (statistics["energy"] > -statistics["lp"]).all()


def test_saturated_trees_are_reported(bayes, series):
    # Steps so short that no tree turns back.
    model = clone(bayes).set_params(n_warmup=0, n_draws=4, n_chains=1)
    with pytest.MonkeyPatch.context() as patch:
        first = _nuts._first_draw
        patch.setattr(_nuts, "_first_draw", lambda *a: first(*a)._replace(log_step=np.float64(-12)))
        with pytest.warns(ConvergenceWarning, match="4 draws hit the largest tree depth"):
            model.fit(series)
    assert model.diagnostics_.n_max_tree_depth == 4
