"""The switching autoregression."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm.terms import Lag
from tests import dense
from tests.simulate import SHORT_RUN

MEANS, SDS = np.array([0.0, 2.0]), np.array([0.5, 1.0])
SLOPES = np.array([[0.9, -0.3], [0.2, 0.4]])
MATRIX = np.array([[0.95, 0.05], [0.1, 0.9]])


def given(**options):
    return EMApproxHSMM.from_params(
        emission_params={"mean": MEANS, "sd": SDS, "ar": SLOPES},
        dwell="geometric",
        dwell_params={"mean": [20, 10]},
        **options,
    )


def brute_force(states, last_two, count, rng):
    """Go on from these states and values, a step at a time."""
    past, values = np.tile(last_two, (len(states), 1)), []
    for _ in range(count):
        states = np.where(rng.random(len(states)) < MATRIX[states, 1], 1, 0)
        values.append(
            rng.normal(MEANS[states] + (SLOPES[states] * past[:, ::-1]).sum(1), SDS[states])
        )
        past = np.column_stack([past[:, 1], values[-1]])
    return np.transpose(values)


Y = brute_force(np.zeros(1, int), [0.0, 0.0], 2000, np.random.default_rng(0)).T


def test_rows_that_lack_a_lag_are_conditioned_on():
    y = Y[:60].copy()
    y[[20, 40, 41]] = np.nan
    centres = MEANS + y[1:-1] * SLOPES[:, 0] + y[:-2] * SLOPES[:, 1]
    logs = np.nan_to_num(stats.norm.logpdf(y[2:], centres, SDS))
    value = dense.log_space(logs, [MATRIX] * 58, np.array([0.1, 0.9]), (1, 1))[2]
    model = given(initial=[0.1, 0.9])
    assert_allclose(model.log_likelihood(y), value, rtol=1e-12)
    unscored = np.flatnonzero(model.score_samples(y) == 0)
    assert unscored.tolist() == [0, 1, 20, 21, 22, 40, 41, 42, 43]
    assert_array_equal(model.predict_proba(y)[0], model.predict_proba(y)[2])


@pytest.mark.parametrize("n_missing", [0, 1])
def test_forecasts_match_a_brute_force_simulation(n_missing):
    model, rng = given(), np.random.default_rng(1)
    states = (rng.random(200_000) < model.filter_proba(Y[:100])[-1, 1]).astype(int)
    values = brute_force(states, Y[98:100, 0], 8 + n_missing, rng)[:, n_missing:]
    history = np.vstack([Y[:100], np.full((n_missing, 1), np.nan)])
    found, spread = model.forecast(8, history), values.std(axis=0)
    # Four Monte Carlo errors of the forecast's own 32,768 paths.
    assert_allclose((found["mean"] - values.mean(axis=0)) / spread, 0, atol=0.025)
    ends = np.array(
        [np.mean(values <= found[end].to_numpy(), axis=0) for end in ("lower", "upper")]
    )
    assert_allclose(ends, np.tile([[0.05], [0.95]], 8), atol=0.006)


@pytest.mark.whole
def test_scores_of_forecasts_match_a_brute_force_simulation():
    model = EMApproxHSMM(2, dwell="geometric", lags=2, n_init=1, fixed=given().params_).fit(Y[:100])
    rng = np.random.default_rng(1)
    states = (rng.random(100_000) < model.filter_proba(Y[:100])[-1, 1]).astype(int)
    values = brute_force(states, Y[98:100, 0], 4, rng)
    crps = np.abs(values - Y[100:104, 0]).mean(0) - np.abs(np.diff(values, axis=0)).mean(0) / 2
    density = np.mean(np.abs(values - Y[100:104, 0]) < 0.1, axis=0) / 0.2
    scores = model.evaluate_forecasts(Y[100:112], horizon=4)
    assert_allclose(scores["crps"][:4], crps, atol=0.08)  # four errors of 2,048 paths
    assert_allclose(np.exp(scores["log_score"][:4]), density, atol=0.05)
    one_step = model.evaluate_forecasts(Y[100:112], horizon=1)["log_score"]
    assert_allclose(one_step, model.score_samples(Y[:112])[100:], rtol=1e-9)
    assert_allclose(np.exp(scores["log_score"][::4]), np.exp(one_step[::4]), atol=0.04)


def test_residuals_are_independent_and_standard_normal():
    for y in (Y, given().sample(2000, random_state=0)[0]):
        residuals = given().pseudo_residuals(y)[2:, 0]
        assert stats.kstest(residuals, "norm").pvalue > 0.001
        assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 4 / np.sqrt(2000)


def test_a_pickled_stream_keeps_its_lags():
    model, y = given(initial=[0.1, 0.9]), Y[:80].copy()
    y[30] = np.nan
    online, found = model.stream(), []
    for row in y:
        found.append(online.update(row[None]))
        online = pickle.loads(pickle.dumps(online))
    assert_allclose(np.vstack(found), model.filter_proba(y), atol=1e-12)
    assert_allclose(online.forecast(3), model.forecast(3, y), atol=1e-9)


@pytest.mark.whole
@pytest.mark.parametrize(
    "estimator",
    [EMApproxHSMM(emission="student_t", random_state=0), ApproxHSMM(**SHORT_RUN)],
    ids=["em", "bayes"],
)
def test_coefficients_are_recovered_far_from_zero(estimator):
    model = clone(estimator).set_params(n_states=2, dwell="geometric", lags=2).fit(Y + 1000)
    summary = model.summary().filter(like="emission_ar", axis=0)
    assert list(summary.index[:2]) == ["emission_ar[0, 1]", "emission_ar[0, 2]"]
    assert (abs(summary.iloc[:, 0] - SLOPES.ravel()) < 4 * summary.iloc[:, 1]).all()
    assert abs(model.sample_predictive(n_draws=5).mean() - 1000 - Y.mean()) < 0.5
    far = model.forecast(300)["mean"].iloc[-1] - 1000
    assert abs(far - Y.mean()) < 0.5
    # That is the long-run mean, which a series of this length knows as well as its own mean does.
    means = brute_force(np.zeros(200, int), [0.0, 0.0], len(Y), np.random.default_rng(1)).mean(1)
    assert far == pytest.approx(means.mean(), abs=3 * means.std())


@pytest.mark.whole
def test_lags_are_refused_where_they_mean_nothing():
    with pytest.raises(ValueError, match="whose values are angles"):
        EMApproxHSMM(2, emission="von_mises", lags=1).fit(np.arctan(Y))
    with pytest.raises(ValueError, match="all NaN after its lags"):
        EMApproxHSMM(2, lags=1).fit(np.where(np.arange(2000)[:, None] % 2, Y, np.nan))


def test_a_new_sequence_is_forecast_from_its_own_first_rows():
    model = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 0], "sd": 1, "ar": 0.9},
        dwell_params={"mean": 5},
        dwell="geometric",
    )
    scores = model.evaluate_forecasts(np.array([[0], [10], [9], [8.1]]))["log_score"]
    expected = stats.norm.logpdf([np.nan, 10, 0, 0], 0, [1, 1, 1, np.hypot(1, 0.9)])
    assert_allclose(scores, expected, atol=0.04)  # four errors of 2,048 paths


@pytest.mark.whole
def test_rows_that_are_only_lags_are_no_part_of_the_chain():
    sequences = np.split(Y[:200], 4)
    labels = [np.repeat([0, 1, 0], [20, 20, 10]) for _ in sequences]
    labels[0][:2] = 1
    model = EMApproxHSMM(2, dwell="geometric", lags=2, initial="fitted", n_init=1)
    assert_allclose(model.fit(sequences, known_states=labels).params_["initial"], [1, 0], atol=1e-4)
    for seed in range(10):
        assert np.ptp(given(initial=[0.5, 0.5]).sample(5, random_state=seed)[1][:3]) == 0


@pytest.fixture(scope="module")
def seasonal():
    """An hourly autoregression on a day and a week back, with a gap, and its one-state fit."""
    rng, y = np.random.default_rng(2), np.full(1200, 50.0)
    for t in range(168, len(y)):
        y[t] = 10 + 0.3 * y[t - 24] + 0.5 * y[t - 168] + rng.normal()
    X = pd.DataFrame({"y": y}, pd.date_range("2025-01-01", periods=len(y), freq="h"))
    X.iloc[400:410] = np.nan
    terms = {"emission_mean": [Lag([24, "7D"])]}
    return EMApproxHSMM(1, emission="gaussian", terms=terms, n_init=1).fit(X.dropna()), X


def regression(X):
    """The least-squares intercept and slopes, and the residuals of the rows that have both lags."""
    table = pd.concat([X, X.shift(24), X.shift(168)], axis=1).dropna().to_numpy()
    x = np.column_stack([np.ones(len(table)), table[:, 1:]])
    coefficients = np.linalg.lstsq(x, table[:, 0])[0]
    return coefficients, table[:, 0] - x @ coefficients


@pytest.mark.whole
def test_listed_lags_are_least_squares_on_the_rows_that_have_them(seasonal):
    model, X = seasonal
    coefficients, residuals = regression(X)
    assert model.terms_["emission_mean"][0].lags_ == [24, 168]
    assert np.count_nonzero(model.score_samples(X)) == len(residuals) == 1200 - 168 - 3 * 10
    assert_allclose(model.params_["emission_ar"].ravel(), coefficients[1:], atol=1e-3)
    best = stats.norm.logpdf(residuals, 0, residuals.std()).sum()
    assert_allclose(model.log_likelihood_, best, atol=1e-2)  # the tolerance of the search


@pytest.mark.whole
def test_forecasts_are_exact_within_the_nearest_lag_and_simulate_missing_ones(seasonal):
    model, X = seasonal
    (day, week), sd = model.params_["emission_ar"].ravel(), model.params_["emission_sd"].item()
    level = model.params_["emission_mean"].item() - model.lag_origins_[0] * (day + week)
    history = X.copy()
    history.iloc[-168 + 5] = np.nan  # the weekly lag of the sixth step ahead
    y = np.append(history["y"], np.full(30, np.nan))
    for t in (len(X) - 168 + 5, *range(len(X), len(y))):
        y[t] = level + day * y[t - 24] + week * y[t - 168]
    steps = np.arange(30)
    spread = sd * np.sqrt(1 + week**2 * (steps == 5) + day**2 * (steps >= 24))
    spread[29] = np.hypot(sd, day * spread[5])
    found = model.forecast(30, history)
    assert_allclose(found["mean"][:5], y[-30:-25], rtol=1e-9)
    # Four Monte Carlo errors of the forecast's own 32,768 paths.
    assert_allclose(found["mean"], y[-30:], atol=0.025 * spread.max())
    upper = y[-30:] + stats.norm.ppf(0.95) * spread
    assert_allclose(found["upper"], upper, atol=0.05 * spread.max())
    assert np.isfinite(
        model.forecast(3, X.reindex(pd.date_range(X.index[0], periods=1700, freq="h")))
    ).all(axis=None)
    with pytest.raises(ValueError, match=r"lags reach 168 steps back, but .* has only 100"):
        model.forecast(3, X[-100:])


@pytest.mark.whole
def test_rolling_scores_cover_every_observed_row_even_if_its_lag_is_missing(seasonal):
    model, X = seasonal
    later = X[-96:].shift(96, freq="h")
    later.iloc[3] = np.nan
    scores = model.evaluate_forecasts(later, horizon="1D")["log_score"]
    assert np.flatnonzero(scores.isna()).tolist() == [3]
    # With one state, a row whose lags are known has the same forecast from any origin.
    one_step = model.score_samples(pd.concat([X, later]))[-96:]
    assert_allclose(scores[48:], one_step[48:], rtol=1e-9)


@pytest.mark.whole
def test_listed_lags_survive_streams_and_saved_files(seasonal, tmp_path):
    model, X = seasonal
    model.save(tmp_path / "model.skhsmm")
    online = skhsmm.load(tmp_path / "model.skhsmm").stream(X[:100])
    for piece in (X[100:169], X[169:405], X[405:560]):
        online = pickle.loads(pickle.dumps(online))
        online.update(piece)
    assert_allclose(online.forecast(30), model.forecast(30, X[:560]), rtol=1e-9)


@pytest.mark.parametrize(
    ("lags", "message"),
    [
        ([], "from 1 to the limit of 100 lags"),
        (range(1, 102), "from 1 to the limit of 100 lags"),
        ([0], "must be a whole number from 1"),
        ([2.5], "must be a whole number from 1"),
        ("1D", r"write Lag\(\['1D'\]\)"),
        (["90min"], "is 1.5 steps of X"),
        ([24, "1D"], "24 steps twice"),
        ([500], "reaches 500 steps back"),
    ],
)
def test_bad_lists_of_lags_are_named(lags, message):
    X = pd.DataFrame(Y[:100], pd.date_range("2025-01-01", periods=100, freq="h"))
    with pytest.raises(ValueError, match=message):
        EMApproxHSMM(1, emission="gaussian", terms={"emission_mean": [Lag(lags)]}).fit(X)
