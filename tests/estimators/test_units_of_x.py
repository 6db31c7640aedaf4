"""Whatever holds a Pipeline takes and answers in the units, dates and subjects of X.

A Gaussian model is unchanged by linear scaling, so the reference is an HSMM on the raw data.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
)

import skhsmm
from skhsmm import (
    CircadianFeatures,
    DwellSelector,
    EMApproxHSMM,
    OnlineFilter,
    SqrtScaler,
    plotting,
)
from skhsmm.metrics import ForecastScorer
from skhsmm.terms import Factor
from tests.simulate import dated, subjects, two_regimes

pytestmark = pytest.mark.whole

MODEL = {"emission": "gaussian", "dwell": "geometric", "initial": "stationary"}
EM = EMApproxHSMM(2, **MODEL, n_init=1, random_state=0)
CLOSE = {"rtol": 2e-3, "atol": 2e-3}  # Two fits stop at slightly different points.
RNG = np.random.default_rng(0)
DOSE = RNG.normal(50, 20, 400)
WHOLE = dated(100 + 10 * two_regimes()[0] + 0.2 * DOSE[:, None]).assign(dose=DOSE)
X, LATER = WHOLE[:380].drop(WHOLE.index[100:130]), WHOLE[380:]
FUTURE = LATER[["dose"]][:3]


@pytest.fixture(scope="module")
def pair():
    """A selector around a scaler that drops the index, and the same model without the scaler."""
    hsmm = clone(EM).set_params(covariates=[1], hazard_covariates=[1])
    return DwellSelector([make_pipeline(StandardScaler(), hsmm)]).fit(X), clone(hsmm).fit(X)


def test_forecasts_and_their_scores(pair):
    selector, plain = pair
    expected = plain.forecast(3, covariates=FUTURE)
    stream = pickle.loads(pickle.dumps(OnlineFilter(selector.best_estimator_)))
    stream.update(X)
    for found in (
        selector.forecast("15min", covariates=FUTURE),
        skhsmm.forecast(FrozenEstimator(selector.best_estimator_), 3, X, covariates=FUTURE),
        skhsmm.forecast(FrozenEstimator(plain), 3, covariates=FUTURE),
        stream.forecast(3, covariates=FUTURE),
    ):
        assert_frame_equal(found, expected, **CLOSE)
    assert_frame_equal(selector.evaluate_forecasts(LATER), plain.evaluate_forecasts(LATER), **CLOSE)
    assert_allclose(selector.forecast_score(LATER[9:]), plain.forecast_score(LATER[9:]), **CLOSE)
    assert_frame_equal(selector.segments(X), plain.segments(X))
    waits = skhsmm.remaining_times(selector, X, until=0), plain.remaining_times(X, until=0)
    assert_frame_equal(*(table[["mean"]][20:] for table in waits), **CLOSE)


def test_samples(pair):
    asked = {"covariates": FUTURE, "random_state": 0}
    for draw in (
        lambda model: model.sample_forecast(3, n_paths=9, **asked)[0],
        lambda model: model.stream(X).sample_forecast(3, n_paths=9, **asked)[0],
        lambda model: model.sample_predictive(X[:5], n_draws=2, random_state=0),
    ):
        assert_allclose(*map(draw, pair), **CLOSE)
    assert_frame_equal(*(model.sample(3, **asked)[0] for model in pair), **CLOSE)


@pytest.mark.parametrize("values", [None, [30, 70], [50]])
@pytest.mark.parametrize("quantity", ["dwell_mean", "emission_mean[activity]", "emission_sd"])
def test_effects(pair, quantity, values):
    found, expected = (model.effect(quantity, "dose", values=values) for model in pair)
    assert_frame_equal(found[["estimate"]], expected[["estimate"]], rtol=0.01)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()


@pytest.mark.parametrize(
    "draw",
    [
        lambda model: plotting.plot_states(model, X, column="activity"),
        lambda model: plotting.plot_forecast(model, 3, X, covariates=FUTURE),
        lambda model: plotting.plot_predictive(model, X, n_draws=3, random_state=0),
        lambda model: plotting.plot_effect(model, "emission_mean", "dose"),
    ],
)
def test_plots(pair, draw):
    found, expected = draw(pair[0].best_estimator_), draw(pair[1])
    assert (found.get_xlabel(), found.get_ylabel()) == (
        expected.get_xlabel(),
        expected.get_ylabel(),
    )
    assert_allclose(found.dataLim.extents, expected.dataLim.extents, rtol=0.01)
    for line, twin in zip(found.lines, expected.lines, strict=True):
        assert_allclose(line.get_xydata(), twin.get_xydata(), **CLOSE)


def test_an_effect_along_a_column_that_becomes_several():
    table = WHOLE.assign(dose=np.array(["a", "b", "c"])[np.digitize(DOSE, [40, 60])])
    codes = OneHotEncoder(drop="first", sparse_output=False)
    columns = make_column_transformer((StandardScaler(), ["activity"]), (codes, ["dose"]))
    selector = DwellSelector([make_pipeline(columns, clone(EM).set_params(covariates=[1, 2]))])
    plain = clone(EM).set_params(terms={"emission_mean": [Factor("dose")]}).fit(table)
    found = selector.fit(table).effect("emission_mean", "dose", values=["a", "b", "c"])
    assert_allclose(found["estimate"], plain.effect("emission_mean", "dose")["estimate"], **CLOSE)
    with pytest.raises(ValueError, match="Give values"):
        selector.effect("emission_mean", "dose")


def test_what_has_no_way_back_names_the_cure():
    hsmm = clone(EM).set_params(covariates=[1])
    roots = DwellSelector([make_pipeline(SqrtScaler(), hsmm)]).fit(X.abs())
    with pytest.raises(ValueError, match=r"not linear.*original_scale=False"):
        roots.effect("emission_sd", "dose")
    logs = DwellSelector([make_pipeline(FunctionTransformer(np.log), EM)]).fit(X[["activity"]])
    with pytest.raises(ValueError, match=r"no inverse.*original_scale=False"):
        logs.forecast(1)
    assert plotting.plot_states(logs, X[["activity"]]).get_ylabel() == "activity (transformed)"
    expected = logs.best_estimator_[-1].forecast(1)
    assert_frame_equal(logs.set_params(original_scale=False).forecast(1), expected)
    assert_frame_equal(logs.stream(X[["activity"]]).forecast(1), expected)


@pytest.mark.parametrize("output", ["default", "polars"])
def test_subjects_and_dates_pass_a_scaler_on_their_way_to_a_clock(output):
    panel = 100 + 10 * subjects([150, 200]).drop(index=WHOLE.index[:20], level="time")[9:]
    hsmm = clone(EM).set_params(covariates=[1, 2])
    steps = StandardScaler().set_output(transform=output), CircadianFeatures("2h"), hsmm
    found = DwellSelector([make_pipeline(*steps)]).fit(panel)
    expected = clone(make_pipeline(*steps[1:])).fit(panel)
    assert_frame_equal(found.forecast(2, panel), skhsmm.forecast(expected, 2), **CLOSE)


@pytest.mark.parametrize("second", ["passthrough", StandardScaler().set_output(transform="pandas")])
def test_a_pipeline_that_was_fitted_without_its_dates_answers_with_them(second):
    past, later = WHOLE[["activity"]][:380], LATER[["activity"]]
    pipeline = clone(make_pipeline(StandardScaler(), second, EM)).fit(past)
    plain, scorer = clone(EM).fit(past), ForecastScorer("neg_crps", horizon="20min")
    assert_frame_equal(skhsmm.forecast(pipeline, "1h", past), plain.forecast("1h"), **CLOSE)
    assert_allclose(scorer(pipeline, later), scorer(plain, later), **CLOSE)
    online = OnlineFilter(pipeline)
    online.update(past[:-1])
    online.update(past.iloc[-1])
    assert_frame_equal(online.forecast(2), plain.forecast(2), **CLOSE)


def test_a_step_that_resets_the_index_is_not_overruled():
    reset = FunctionTransformer(lambda X: X.reset_index(drop=True))
    selector = DwellSelector([make_pipeline(reset, EM)]).fit(X[["activity"]])
    assert selector.forecast(1).index[0] == len(X)


@pytest.mark.parametrize("index", [WHOLE.index, pd.RangeIndex(400)], ids=["dates", "numbers"])
def test_default_folds_are_forecast_from_the_rows_before_them(index):
    series = WHOLE[["activity"]].set_axis(index)
    search = GridSearchCV(EM, {}, scoring=ForecastScorer(horizon=1), refit=False).fit(series)
    for number, (train, test) in enumerate(KFold().split(series)):
        model = clone(EM).fit(series.iloc[train])
        expected = model.score_samples(series[: test[-1] + 1])[test].mean()
        assert_allclose(search.cv_results_[f"split{number}_test_score"], expected, rtol=1e-9)


def test_scores_of_different_columns_are_not_compared():
    with pytest.raises(ValueError, match="same observed columns"):
        DwellSelector(EM, {"observed": [["activity"], ["activity", "dose"]]}, cv=2).fit(WHOLE)


@pytest.mark.parametrize("pair_of_maps", [(np.reciprocal, np.reciprocal), (np.square, np.sqrt)])
def test_a_step_whose_outputs_turn_back_beyond_the_data(pair_of_maps):
    forward, back = pair_of_maps
    pipeline = make_pipeline(FunctionTransformer(forward, back), clone(EM)).fit(X.iloc[:, :1])
    expected = np.sort(back(pipeline[-1].forecast(3)[["lower", "upper"]]), axis=1)
    assert_allclose(skhsmm.forecast(pipeline, 3)[["lower", "upper"]], expected, rtol=1e-6)


def test_an_effect_over_the_training_range_moves_every_column_that_is_made_of_it():
    rows = X.set_axis(["y", "dose"], axis=1).assign(y=lambda X: X["y"] + 0.01 * X["dose"] ** 2)
    powers = (PolynomialFeatures(include_bias=False), ["dose"])
    step = make_column_transformer(("passthrough", ["y"]), powers, verbose_feature_names_out=False)
    hsmm = clone(EM).set_params(covariates=["dose", "dose^2"])
    selector = DwellSelector([make_pipeline(step.set_output(transform="pandas"), hsmm)]).fit(rows)
    found = selector.effect("emission_mean", "dose")["estimate"].xs(0, level="state")
    slopes = selector.best_estimator_[-1].params_["emission_coef"][0, 0]
    expected = slopes[0] * found.index + slopes[1] * found.index**2
    assert_allclose(np.diff(found), np.diff(expected), rtol=1e-6)
