"""Models with terms, against dense references and plain simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit, logit, softmax
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import skhsmm
from skhsmm import EMApproxHSMM
from skhsmm.exceptions import DataWarning
from skhsmm.terms import Factor, Lag, Linear, Periodic, Spline
from tests import dense

pytestmark = pytest.mark.whole

EM = EMApproxHSMM(
    2, emission="gaussian", dwell="geometric", initial="entry", n_init=2, random_state=0
)
N = 900
RNG = np.random.default_rng(0)
STATES = np.repeat(np.arange(200) % 2, RNG.geometric(1 / 15, 200))[:N]
SEX = RNG.choice(["m", "f", "x"], N)
DOSE = RNG.normal(size=N)


def autoregression():
    matrices = np.array([[[0.5, 0.3], [0.0, 0.2]], [[-0.2, 0.0], [0.4, 0.3]]])
    y = np.zeros((N, 2))
    for t in range(1, N):
        spread = np.exp(0.3 * DOSE[t] + 0.4 * (SEX[t] == "m"))
        y[t] = 4 * STATES[t] + matrices[STATES[t]] @ y[t - 1] + [spread, 1] * RNG.normal(size=2)
    return y


Y = autoregression()
X = pd.DataFrame({"a": Y[:, 0], "note": np.arange(N).astype(str), "b": Y[:, 1]})
X = X.assign(note="row " + X["note"], dose=DOSE, sex=SEX)
TERMS = {
    "emission_mean": [Lag(columns=["a", "b"])],
    "emission_sd[a]": ["dose", Factor("sex")],
    "hazard": [Periodic(24), Lag(columns="b")],
}
FUTURE = pd.DataFrame({"dose": [1.0, -1, 0, 2, 1], "sex": list("mfxmm")})


def model_with(**options):
    return clone(EM).set_params(**options)


@pytest.fixture(scope="module")
def model():
    return model_with(observed=["a", "b"], terms=TERMS).fit(X)


def laws(params, last, dose, sex):
    """The means and sds of shape (rows, state, column), written out."""
    means = params["emission_mean"] + np.einsum("kcp,tp->tkc", params["emission_coef"], last)
    x = np.c_[dose, np.equal(sex, "m"), np.equal(sex, "x")]
    return means, params["emission_sd"] * np.exp(
        np.einsum("kcp,tp->tkc", params["emission_sd_coef"], x)
    )


def hazards(params, time, last_b):
    angle = 2 * np.pi * time / 24
    x = np.column_stack(np.broadcast_arrays(np.cos(angle), np.sin(angle), last_b))
    return expit(logit(1 / params["dwell_mean"]) + x @ params["hazard_coef"].T)


def test_a_switching_vector_autoregression_matches_a_dense_chain(model):
    means, sds = laws(model.params_, Y[:-1], DOSE[1:], SEX[1:])
    logs = stats.norm.logpdf(Y[1:, None], means, sds).sum(axis=2)
    leaving = hazards(model.params_, np.arange(2, N + 1), Y[:-1, 1] - Y[:, 1].mean())
    matrices = [dense.dense_matrix(row, 1 - np.eye(2), (1, 1)) for row in leaving]
    value = dense.log_space(logs, matrices, np.full(2, 0.5), (1, 1))[2]
    assert_allclose(model.log_likelihood_, value, rtol=1e-11)
    assert model.n_parameters_ == 4 + 4 + 2 + 8 + 6 + 6
    truth = {"emission_coef[0, a, b_lag_1]": 0.3, "emission_coef[1, b, a_lag_1]": 0.4}
    truth |= {"emission_sd_coef[1, a, dose]": 0.3, "emission_sd_coef[0, a, sex=m]": 0.4}
    rows = model.summary().loc[list(truth)]
    assert (abs(rows["estimate"] - pd.Series(truth)) < 4 * rows["std_error"]).all()


def test_paths_feed_their_own_values_to_emissions_and_switching(model):
    rng, count, params = np.random.default_rng(1), 40_000, model.params_
    states = (rng.random(count) < model.filter_proba(X)[-1, 1]).astype(int)
    before, last, paths = np.tile(Y[-2], (count, 1)), np.tile(Y[-1], (count, 1)), np.arange(count)
    for step, (dose, sex) in enumerate(FUTURE.to_numpy()):
        leaving = hazards(params, N + step, before[:, 1] - Y[:, 1].mean())[paths, states]
        states = np.where(rng.random(count) < leaving, 1 - states, states)
        means, sds = laws(params, last, [dose], [sex])
        before, last = last, rng.normal(means[paths, states], sds[0, states])
    found = model.forecast(5, covariates=FUTURE).iloc[-1]
    # Four Monte Carlo errors of the difference between two such simulations.
    errors = 4 * np.sqrt(2 / 32_768) * np.append(last.std(axis=0), 0.5)
    expected = [*last.mean(axis=0), states.mean()]
    assert (abs(found[["mean_a", "mean_b", "state_1"]] - expected) < errors).all()


def test_streams_files_and_pickles_agree(model, tmp_path):
    online = pickle.loads(pickle.dumps(model.stream(X[:500])))
    assert_allclose(online.update(X[500:]), model.filter_proba(X)[500:], atol=1e-10)
    model.save(tmp_path / "model")
    loaded = skhsmm.load(tmp_path / "model")
    assert repr(loaded) == repr(model)
    expected = model.forecast(2, covariates=FUTURE[:2])
    assert_frame_equal(loaded.forecast(2, covariates=FUTURE[:2]), expected)
    assert_allclose(online.forecast(2, covariates=FUTURE[:2]), expected, atol=1e-8)


def test_simulated_series_have_normal_residuals(model):
    simulated, _ = model.sample(N, covariates=X[["dose", "sex"]], random_state=0)
    assert list(simulated["sex"]) == list(SEX)
    residuals = model.pseudo_residuals([simulated])
    assert stats.kstest(residuals[1:].ravel(), "norm").pvalue > 0.001


def test_effects_have_their_closed_forms(model):
    params = model.params_
    table = model.effect("emission_sd[a]", "sex", at={"dose": 1.0})
    _, sds = laws(params, np.zeros((3, 2)), np.ones(3), list("fmx"))
    assert_allclose(table["estimate"].unstack().loc[list("fmx")], sds[..., 0])
    dwells = 1 / hazards(params, 1 + np.array([0.0, 6.0]), 2 - Y[:, 1].mean())
    found = model.effect("dwell_mean", "time", {"b": 2}, [0, 6])["estimate"].unstack()
    assert_allclose(found, dwells)
    found = model.effect("stationary", "time", {"b": 2}, [0, 6])["estimate"].unstack()
    assert_allclose(found, dwells / dwells.sum(axis=1, keepdims=True))
    pmf = model.dwell_pmf(9, covariates={"b": 2, "time": 6})
    assert_allclose(pmf, stats.geom.pmf(np.c_[1:10], 1 / dwells[1]))


def test_an_effects_interval_is_that_of_the_summary(model):
    found = model.effect("emission_sd[a]", "dose", {"sex": "f"}, [0.0]).loc[(0.0, 0)]
    row = model.summary().loc["emission_sd[0, a]"]
    # The 5% quantile of 1,000 draws has an error of 0.07 sd.
    assert_allclose(found, row[found.index].astype(float), atol=0.28 * row["std_error"])


def test_shorthands_are_terms():
    data = X[["a", "dose"]]
    short = model_with(covariates="dose", hazard_covariates=1, lags=1).fit(data)
    spelt = model_with(terms={"emission_mean": ["dose", Lag()], "hazard": Linear(1)}).fit(data)
    assert_frame_equal(short.summary(), spelt.summary())


def test_a_fit_far_from_zero_can_be_rebuilt():
    data = X[["a", "dose"]] + 1000
    fit, later = model_with(covariates="dose", lags=1).fit(data[:500]), data[500:] + 3
    rebuilt = model_with(terms=fit.terms_, fixed=fit.params_).fit(later)
    assert_allclose(rebuilt.log_likelihood_, fit.log_likelihood(later))
    with pytest.raises(ValueError, match="would take its origin from these rows"):
        clone(fit).set_params(fixed=fit.params_).fit(data[:400])

    fit, y = model_with(lags=1).fit(data[["a"]].to_numpy()), later[["a"]].to_numpy()
    given = {
        "emission_params": {name: fit.params_[f"emission_{name}"] for name in ("mean", "sd", "ar")},
        "dwell_params": {"mean": fit.dwell_means_},
        "dwell": "geometric",
        "initial": "entry",
    }
    twin = EMApproxHSMM.from_params(**given, lag_origins=fit.lag_origins_)
    assert_allclose(twin.score(y), fit.score(y))
    with pytest.warns(DataWarning, match="lag_origins"):
        EMApproxHSMM.from_params(**given).score(y)


def test_future_covariates_without_names_must_have_a_clear_order():
    fit = model_with(covariates=["dose", "b"]).fit(X[["a", "b", "dose"]])
    with pytest.raises(ValueError, match=r"order is unclear: X has \['b', 'dose'\]"):
        fit.forecast(2, covariates=np.eye(2))
    named = fit.forecast(2, covariates=X[["dose", "b"]][:2])
    assert_frame_equal(fit.forecast(2, covariates=X[["a", "b", "dose"]][:2].to_numpy()), named)


def test_symbols_follow_a_multinomial_logit():
    chances = softmax(np.outer(DOSE, [0, 1, -1]) + np.array([0, 0.5, 0]), axis=1)
    codes = (np.random.default_rng(2).random((N, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    data = pd.DataFrame({"word": np.array(["p", "q", "r"])[codes], "dose": DOSE})
    terms = {"emission_probabilities": ["dose"]}
    fit = model_with(n_states=1, emission="categorical", terms=terms).fit(data)
    # A weight of a million on each row leaves the peer's penalty no say.
    peer = LogisticRegression(tol=1e-10).fit(DOSE[:, None], data["word"], np.full(N, 1e6))
    table = fit.effect("emission_probabilities", "dose", values=[-1.0, 2.0])["estimate"].unstack()
    assert_allclose(table[["p", "q", "r"]], peer.predict_proba([[-1.0], [2.0]]), atol=1e-4)
    ahead = fit.forecast(1, covariates=[[2.0]]).filter(like="probability")
    assert_allclose(ahead, peer.predict_proba([[2.0]]), atol=1e-4)


def test_lagged_counts_are_a_poisson_regression():
    rng, y = np.random.default_rng(3), np.zeros(N)
    for t in range(1, N):
        y[t] = rng.poisson(2 * (1 + y[t - 1]) ** 0.5)
    fit = model_with(n_states=1, emission="poisson", lags=1).fit(y[:, None])
    peer = PoissonRegressor(alpha=0, tol=1e-10).fit(np.log1p(y[:-1, None]), y[1:])
    assert_allclose(fit.params_["emission_ar"].ravel(), peer.coef_, atol=1e-4)
    counts = np.arange(60)
    means = peer.predict(np.log1p(np.minimum(counts, y.max()))[:, None])
    first = means[int(y[-1])]
    second = stats.poisson.pmf(counts, first) @ means
    assert_allclose(fit.forecast(2)["mean"], [first, second], atol=4 * y.std() / np.sqrt(32_768))


# In the windy state, a 0 all but never follows an hour with any power.
@pytest.mark.filterwarnings("ignore:Some estimates run away:skhsmm.exceptions.SkhsmmWarning")
def test_forecasts_of_wind_power_are_never_negative(data_dir):
    wind = pd.read_csv(data_dir / "series" / "wind.csv.gz", index_col=0, parse_dates=True)
    hourly = wind.resample("h").mean()[:1200]
    terms = {"emission_mean": Lag(), "emission_zero": Lag()}
    fit = model_with(emission="zero_inflated_gamma", terms=terms).fit(hourly[:-24])
    values, _ = fit.sample_forecast(200, n_paths=200, random_state=0)
    assert values.min() == 0
    assert np.median(values) < hourly.max().item()
    assert np.isfinite(fit.evaluate_forecasts(hourly[-24:], horizon=6).dropna()).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["dose"]}, "terms must be a dict"),
        ({"terms": {"hazard": [Spline]}}, "neither a column nor an instance"),
        ({"terms": {"emission_scale": "dose"}}, "names 'emission_scale'.*'emission_sd'"),
        ({"terms": {"emission_sd[c]": "dose"}}, r"observed columns are \['a'\]"),
        ({"terms": {"hazard": Spline("dos")}}, "terms holds 'dos'"),
        ({"terms": {"hazard": Spline("one")}}, "column 'one' is constant"),
        ({"terms": {"hazard": "one"}}, r"Linear\('one'\) on 'hazard' is constant"),
        ({"terms": {"hazard": "sex"}}, "column 'sex' is not numeric.*Factor"),
        ({"terms": {"hazard": Factor("dose")}}, "needs from 2 to 100 levels"),
        ({"terms": {"hazard": "a"}}, "'a' is both observed and a covariate"),
        ({"terms": {"hazard": ["dose", Spline("dose")]}}, r"duplicates Linear\('dose'\)"),
        ({"terms": {"hazard": "twice"}, "hazard_covariates": "dose"}, "duplicates Linear"),
        ({"terms": {"hazard": [Periodic(24, 2), Periodic(12)]}}, "duplicates Periodic"),
        ({"terms": {"emission_mean": Lag(columns="a")}, "lags": 2}, "duplicates Lag"),
        ({"terms": {"transitions": "dose"}}, "need n_states of 3"),
        ({"observed": ["c"]}, "observed holds 'c'"),
    ],
)
def test_bad_terms_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        model_with(**{"observed": "a"} | options).fit(X.assign(one=1.0, twice=2 * DOSE + 5))


def test_bad_values_are_named(model):
    with pytest.raises(ValueError, match="'sex' has 'y'"):
        model.score(X.assign(sex="y"))
    with pytest.raises(ValueError, match="must be in the same order"):
        model.score(X[X.columns[::-1]])
    with pytest.raises(ValueError, match="yet now missing:\n- note"):
        model.score(X.drop(columns="note"))
    with pytest.raises(ValueError, match="Lag's columns must name at least one"):
        Lag(columns=[])
    numbered = model_with(terms={"hazard": Factor("b")}).fit(X[["a"]].assign(b=np.arange(N) % 2))
    with pytest.raises(ValueError, match="the level 2, which was never seen"):
        numbered.score(X[["a"]].assign(b=2))
    with pytest.raises(ValueError, match="along names 'note', but the model's terms read only"):
        model.effect("stationary", "note")
    with pytest.raises(ValueError, match=r"quantity names 'dwell'.*'dwell_mean'"):
        model.effect("dwell", "dose")
