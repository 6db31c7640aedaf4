"""Switching by the clock, joint paths, and forecasts in the user's own units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GroupKFold, TimeSeriesSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, PowerTransformer, StandardScaler

import skhsmm
from skhsmm import (
    CircadianFeatures,
    DwellSelector,
    EMApproxHSMM,
    HarmonicApproxHSMM,
    SqrtScaler,
    plotting,
)
from skhsmm.datasets import make_actigraphy
from skhsmm.metrics import ForecastScorer
from tests import dense
from tests.simulate import DenseModel, dated, two_regimes

pytestmark = pytest.mark.whole

COUNTS = make_actigraphy(8, epoch="30min")[["activity"]]
ROOTS = np.sqrt(COUNTS)
MODEL = {"emission": "gaussian", "initial": "stationary"}
EM = EMApproxHSMM(2, **MODEL, dwell="geometric", n_init=2, random_state=0)
CLOCKED = clone(EM).set_params(hazard_covariates=["cos_1", "sin_1"])
LOG = FunctionTransformer(np.log, np.exp, check_inverse=False)


@pytest.fixture(scope="module")
def periodic():
    """With so few draws that predictions use them all."""
    model = HarmonicApproxHSMM(period="24h", n_harmonics=2, harmonics_on=["hazard", "transition"])
    model.set_params(**MODEL, dwell="negative_binomial")
    model.set_params(thresholds=5, n_chains=1, n_draws=4, n_warmup=20, n_init=2, random_state=0)
    with pytest.warns(UserWarning, match="not converged|distort|unused"):
        return model.fit(ROOTS)


def dense_probabilities(params, y, first_step):
    """P(state | earlier rows) from the exact periodic law; the first training row is step 1."""
    angles = 2 * np.pi / 48 * np.outer(first_step + np.arange(len(y) + 48), [1, 2])
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(-1, 4)
    moves = params["transitions"] * np.exp(
        np.einsum("jkp,tp->tjk", params["transition_coef"], waves)
    )
    moves /= moves.sum(axis=2, keepdims=True)
    twin, shifts = DenseModel(params, (5, 5, 5)), waves @ params["hazard_coef"].T
    matrices = dense.dense_matrices(len(waves), twin.hazards, moves, (5, 5, 5), shifts)
    start = np.maximum(dense.stationary(np.linalg.multi_dot(matrices[:48])), 0)
    logs = np.nan_to_num(twin.emission.logpdf(y))
    return dense.by_state(dense.log_space(logs, matrices, start, (5, 5, 5))[0], (5, 5, 5))


@pytest.mark.parametrize("first", [0, 29])
def test_the_periodic_start_and_forecasts_match_a_dense_chain(periodic, first):
    X = ROOTS[first : first + 3]
    y = np.vstack([X, np.full((60, 1), np.nan)])
    draws = [{name: v[0, i] for name, v in periodic.posterior_.items()} for i in range(4)]
    expected = np.mean([dense_probabilities(params, y, first + 1) for params in draws], axis=0)
    # The lead-in is long enough for 1e-6 at the mode, and draws can forget more slowly.
    assert_allclose(periodic.filter_proba(X * np.nan)[0], expected[0], atol=1e-5)
    assert_allclose(periodic.forecast(60, X).filter(like="state"), expected[3:], atol=1e-5)
    assert_allclose(periodic.stream(X).forecast(9).filter(like="state"), expected[3:12], atol=1e-5)


def test_joint_paths_have_the_marginals_of_the_forecast(periodic):
    table, count = periodic.forecast("24h"), 20_000
    values, states = periodic.sample_forecast("24h", n_paths=count, random_state=0)
    assert (values.shape, states.shape) == ((count, 48, 1), (count, 48))
    shares = np.mean(states[..., None] == np.arange(3), axis=0)
    assert_allclose(shares, table.filter(like="state"), atol=4 * 0.5 / np.sqrt(count))
    assert_allclose(np.mean(values[..., 0] < table["upper"].to_numpy(), axis=0), 0.95, atol=0.0065)
    waiting = periodic.remaining_time(horizon=49, until=0)["survival"].to_numpy()[1:]
    assert_allclose(np.mean(np.cumprod(states != 0, axis=1), axis=0), waiting, atol=0.015)


def test_higher_harmonics_of_switching_are_shrunk(periodic):
    space, rng = periodic._model.spec.space, np.random.default_rng(0)
    draws = space.constrain(np.array([space.sample(rng) for _ in range(1000)]))["hazard_coef"]
    assert_allclose(draws.std(axis=(0, 1)), [1.5, 1.5, 0.75, 0.75], rtol=0.06)
    with pytest.raises(ValueError, match="harmonics_on must be one of 'emission', 'hazard'"):
        HarmonicApproxHSMM(period=48, harmonics_on="dwell").fit(ROOTS)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.filterwarnings("ignore:These candidates have not converged")
@pytest.mark.filterwarnings("ignore:Some estimates run away:skhsmm.exceptions.SkhsmmWarning")
@pytest.mark.filterwarnings("ignore:These candidates have not converged")  # for the same reason
def test_clock_features_run_through_gaps_and_into_the_future(scaled):
    scaler = StandardScaler().set_output(transform="pandas") if scaled else "passthrough"
    pipeline = make_pipeline(CircadianFeatures("24h"), scaler, clone(CLOCKED))
    gappy = ROOTS[:300].drop(ROOTS.index[100:130])
    model = pipeline.fit(gappy)[-1]
    whole = pipeline[:-1].transform(gappy.reindex(ROOTS.index[:350]))
    assert_allclose(model.log_likelihood_, model.log_likelihood(whole[:300]), rtol=1e-10)
    expected = model.forecast(50, covariates=whole[300:])
    assert_frame_equal(model.forecast(50), expected)
    selector = DwellSelector([pipeline], original_scale=False).fit(gappy)
    assert_frame_equal(selector.forecast(50), expected)
    assert_frame_equal(selector.stream(gappy).forecast(50), expected)
    assert_allclose(model.sample(50)[0].iloc[:, 1:], whole.iloc[:50, 1:], atol=1e-9)


@pytest.fixture(scope="module")
def lognormal():
    X = np.exp(dated(two_regimes()[0]) / 2)
    steps = LOG, StandardScaler().set_output(transform="pandas"), clone(EM)
    pipeline = make_pipeline(*steps).fit(X[:390])
    scaler, params = pipeline[1], pipeline[-1].params_
    medians = np.exp(scaler.mean_ + scaler.scale_ * params["emission_mean"][:, 0])
    weights = pipeline[-1].forecast(10).filter(like="state").to_numpy()
    return (
        X,
        pipeline,
        weights,
        stats.lognorm(scaler.scale_ * params["emission_sd"][:, 0], 0, medians),
    )


def test_a_forecast_in_the_users_units_has_the_closed_form(lognormal):
    X, pipeline, weights, law = lognormal
    table = skhsmm.forecast(pipeline, 10, level=0.8)
    assert_allclose(table["mean"], weights @ law.mean(), rtol=1e-6)
    assert_allclose((weights * law.cdf(table[["upper"]])).sum(axis=1), 0.9, rtol=1e-8)
    assert_frame_equal(
        skhsmm.forecast(DwellSelector([pipeline]).fit(X[:390]), 10, X[:390], level=0.8), table
    )
    assert_frame_equal(skhsmm.forecast(pipeline[-1], 3), pipeline[-1].forecast(3))


def test_scores_in_the_users_units_have_the_closed_form(lognormal):
    X, pipeline, weights, law = lognormal
    y, grid = X[390:].to_numpy(), np.linspace(0, 200, 400_001)
    found = ForecastScorer("log_score")(pipeline, X[390:])
    assert_allclose(found, np.log((weights * law.pdf(y)).sum(axis=1)).mean(), rtol=1e-7)
    crps = ((weights @ law.cdf(grid[:, None]).T - (grid >= y)) ** 2).sum(axis=1) * grid[1]
    found = ForecastScorer("neg_crps")(pipeline, X[390:])
    assert_allclose(-found, crps.mean(), rtol=2e-3)  # the midpoint rule


def test_a_search_compares_transforms_on_the_original_scale(lognormal):
    X = lognormal[0]
    candidates = [make_pipeline(step, EM) for step in (SqrtScaler(), LOG)]
    scorer = ForecastScorer(horizon=1)
    assert DwellSelector(candidates, cv=3, scoring=scorer).fit(X).best_index_ == 1
    with pytest.raises(ValueError, match="original_scale=True"):
        DwellSelector(candidates, cv=3, original_scale=False).fit(X)


# The simulated nights are so regular that the clock can tell when they end.
@pytest.mark.filterwarnings("ignore:Some estimates run away:skhsmm.exceptions.SkhsmmWarning")
@pytest.mark.parametrize("cv", [TimeSeriesSplit(2, test_size=48, gap=5), GroupKFold(2)])
def test_cross_validation_of_counts_with_zeros(cv):
    X = pd.concat({"a": COUNTS.round(), "b": COUNTS.round()[20:]})
    groups = X.index.codes[0] if isinstance(cv, GroupKFold) else None
    X = X if isinstance(cv, GroupKFold) else X.loc["a"]
    pipeline = make_pipeline(SqrtScaler(), CircadianFeatures("24h"), CLOCKED)
    scoring = {
        "counts": ForecastScorer(horizon="6h"),
        "roots": ForecastScorer(horizon="6h", original_scale=False),
    }
    found = cross_validate(pipeline, X, groups=groups, cv=cv, scoring=scoring, error_score="raise")
    assert (X == 0).any(axis=None)
    # The slope of the square is twice the root. At 0 it is the slope to the next count, which is 1.
    log_slopes = np.log(2 * np.sqrt(X["activity"].replace(0, 0.25)))
    shifts = [log_slopes.iloc[test].mean() for _, test in cv.split(X, groups=groups)]
    assert_allclose(found["test_counts"], found["test_roots"] - shifts, rtol=1e-7)
    # A flat law over the counts' range would score -4.
    assert (found["test_counts"] > -4).all()


@pytest.mark.parametrize("step", [FunctionTransformer(np.log), PCA(), Normalizer()], ids=repr)
def test_a_step_without_an_inverse_is_named(step):
    X = np.exp(np.c_[two_regimes()[0], two_regimes(seed=1)[0]] / 4)
    with pytest.raises(ValueError, match=f"The step {type(step).__name__}.* has no inverse"):
        skhsmm.forecast(make_pipeline(step, clone(EM)).fit(X), 3)


@pytest.mark.filterwarnings("ignore:Some estimates run away:skhsmm.exceptions.SkhsmmWarning")
def test_other_covariates_go_through_the_pipeline():
    X = ROOTS.assign(dose=np.random.default_rng(0).random(len(ROOTS))) ** 2
    model = clone(CLOCKED).set_params(covariates="dose")
    pipeline = make_pipeline(SqrtScaler(), CircadianFeatures("24h"), model).fit(X[:-5])
    found = skhsmm.forecast(pipeline, 5, covariates=X[["dose"]][-5:])
    assert_allclose(
        found["upper"], model.forecast(5, covariates=X[["dose"]][-5:] ** 0.5)["upper"] ** 2
    )
    with pytest.raises(ValueError, match=r"needs covariates: 5 rows of the columns \['dose'\]"):
        skhsmm.forecast(pipeline, 5)


@pytest.mark.parametrize(
    "step", [FunctionTransformer(np.sqrt, np.square), PowerTransformer()], ids=repr
)
def test_values_beyond_a_steps_range_are_taken_at_its_edge(step):
    X = (COUNTS - 1).clip(lower=0).round()
    pipeline = make_pipeline(clone(step).set_output(transform="pandas"), clone(EM)).fit(X)
    table = skhsmm.forecast(pipeline, "12h")
    assert np.isfinite(table).all(axis=None)
    if isinstance(step, FunctionTransformer):
        assert_allclose(
            table, skhsmm.forecast(make_pipeline(SqrtScaler(), clone(EM)).fit(X), "12h")
        )
        assert table["lower"].min() == 0


def test_an_array_step_and_the_plot_take_covariates_in_the_users_units():
    X = ROOTS.assign(dose=100 + np.random.default_rng(0).random(len(ROOTS)))
    steps = SimpleImputer(), StandardScaler(), clone(EM).set_params(covariates=[1])
    pipeline, dose = make_pipeline(*steps).fit(X[:-5]), X[["dose"]][-5:]
    table = skhsmm.forecast(pipeline, 5, covariates=dose)
    scaler, scaled = steps[1], steps[1].transform(X[-5:].to_numpy())[:, 1:]
    expected = scaler.mean_[0] + scaler.scale_[0] * steps[2].forecast(5, covariates=scaled)["mean"]
    assert_allclose(table["mean"], expected)
    ax = plotting.plot_forecast(pipeline, 5, covariates=dose, original_scale=True)
    assert_allclose(ax.lines[0].get_ydata(), expected)
