"""Metadata and future covariates on their way through Pipelines, splitters and selectors."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.impute import SimpleImputer
from sklearn.model_selection import (
    BaseCrossValidator,
    GridSearchCV,
    GroupKFold,
    LeaveOneGroupOut,
    TimeSeriesSplit,
)
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import skhsmm
from skhsmm import CircadianFeatures, DwellSelector, EMApproxHSMM, SqrtScaler
from skhsmm.metrics import forecast_log_score
from tests.simulate import dated, two_regimes

pytestmark = pytest.mark.whole

MODEL = {"emission": "gaussian", "dwell": "geometric", "initial": "stationary"}
EM = EMApproxHSMM(2, **MODEL, n_init=1, random_state=0)
Y, STATES = two_regimes(300, means=(8, 12))
GROUPS = np.repeat(["a", "b", "c"], 100)
WAVES = np.cos(2 * np.pi * np.tile(np.arange(1, 101), 3) / 24)[:, None]
DOSE = np.random.default_rng(0).normal(50, 10, 300)
DOSED = dated(Y + 0.1 * DOSE[:, None]).assign(dose=DOSE)
PAST, FUTURE = DOSED[:-5], DOSED[["dose"]][-5:]


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


class BySubject(LeaveOneGroupOut):
    pass


class LastSubject(BaseCrossValidator):
    """It uses groups, and does not declare that."""

    def _iter_test_masks(self, X=None, y=None, groups=None):
        yield groups == groups[-1]

    def get_n_splits(self, X=None, y=None, groups=None):
        return 1


def fold_scores(search):
    return [search.cv_results_[f"split{i}_test_score"][0] for i in range(search.n_splits_)]


@pytest.mark.parametrize(
    ("cv", "is_routed"), [(BySubject(), False), (BySubject(), True), (LastSubject(), False)]
)
def test_a_splitter_gets_groups_as_in_a_grid_search(cv, is_routed):
    X = pd.DataFrame(Y, pd.MultiIndex.from_arrays([GROUPS, np.tile(np.arange(100), 3)]))
    with sklearn.config_context(enable_metadata_routing=is_routed):
        search = GridSearchCV(EM, {}, cv=cv, scoring=forecast_log_score).fit(X, groups=GROUPS)
        selector = DwellSelector([EM], cv=cv).fit(X, groups=GROUPS)
    assert_allclose(selector.results_["fold_scores"][0], fold_scores(search), rtol=1e-12)


def test_a_splitter_without_a_use_for_groups_is_not_made_to_warn():
    selector = DwellSelector([EM], cv=TimeSeriesSplit(2)).fit(Y, groups=GROUPS)
    assert len(selector.results_["fold_scores"][0]) == 2


def test_a_scorer_need_not_take_groups():
    selector = DwellSelector([EM], scoring=lambda model, X: float(len(X)), cv=GroupKFold(3))
    assert selector.fit(Y, groups=GROUPS).best_score_ == 100


def test_groups_reach_a_clock_inside_a_column_transformer(routing):
    X, hsmm = Y + WAVES, clone(EM).set_params(covariates=[1, 2])
    pipeline = make_pipeline(ColumnTransformer([("clock", CircadianFeatures(24), [0])]), hsmm)
    clocked = CircadianFeatures(24).fit_transform(X, groups=GROUPS)
    assert_allclose(clocked[:, [1]], WAVES, atol=1e-12)

    selector = DwellSelector([pipeline]).fit(X, groups=GROUPS)
    expected = clone(hsmm).fit(clocked, groups=GROUPS)
    assert_allclose(selector.score(X, groups=GROUPS), expected.score(clocked, groups=GROUPS))
    expected = clone(hsmm).fit(clocked[:100], groups=GROUPS[:100])
    pipeline.fit(X[:100], groups=GROUPS[:100])
    assert_allclose(
        forecast_log_score(pipeline, X[100:], groups=GROUPS[100:]),
        expected.forecast_score(clocked[100:], groups=GROUPS[100:]),
    )


def test_a_declined_request_is_honoured(routing):
    declining = clone(EM).set_fit_request(groups=False).set_score_request(groups=False)
    single = clone(EM).fit(Y)
    for estimator in (declining, make_pipeline("passthrough", declining)):
        selector = DwellSelector([estimator]).fit(Y, groups=GROUPS)
        assert selector.results_["log_likelihood"][0] == single.log_likelihood_
        assert selector.score(Y, groups=GROUPS) == single.score(Y)


class CentreEachSubject(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X, groups=None):
        return X - pd.DataFrame(X).groupby(groups).transform("mean").to_numpy()


@pytest.mark.filterwarnings("ignore:This object .* has a `transform` method:UserWarning")
def test_a_step_gets_what_it_names_without_routing_and_must_ask_with_it():
    selector = DwellSelector([make_pipeline(CentreEachSubject(), EM)])
    expected = clone(EM).fit(CentreEachSubject().transform(Y, GROUPS), groups=GROUPS)
    assert selector.fit(Y, groups=GROUPS).results_["log_likelihood"][0] == expected.log_likelihood_
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.raises(UnsetMetadataPassedError, match="set_transform_request"),
    ):
        selector.fit(Y, groups=GROUPS)


def test_known_states_are_routed(routing):
    known, pipeline = 1 - STATES, make_pipeline(SqrtScaler(), clone(EM))
    expected = clone(EM).fit(Y, known_states=known).predict(Y)
    assert_array_equal(pipeline.fit_predict(Y**2, known_states=known), expected)
    assert np.mean(expected == known) > 0.95
    assert_array_equal(
        DwellSelector([pipeline]).fit(Y**2, known_states=known).predict(Y**2), expected
    )


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_a_selector_scales_future_covariates(output):
    hsmm = clone(EM).set_params(covariates=[1], hazard_covariates=[1])
    pipeline = make_pipeline(StandardScaler().set_output(transform=output), hsmm)
    selector = DwellSelector([pipeline], original_scale=False).fit(PAST)
    hsmm = selector.best_estimator_[-1]
    scaled = ((FUTURE - PAST["dose"].mean()) / PAST["dose"].std(ddof=0)).to_numpy()
    expected = hsmm.forecast(5, covariates=scaled)
    for given in (FUTURE, FUTURE.to_numpy(), pl.DataFrame({"dose": DOSE[-5:]})):
        assert_frame_equal(selector.forecast(5, covariates=given), expected)
    assert_frame_equal(selector.forecast(5, PAST, covariates=FUTURE), expected)
    assert_frame_equal(selector.stream(PAST).forecast(5, covariates=FUTURE), expected)
    assert_frame_equal(
        selector.remaining_time(covariates=FUTURE), hsmm.remaining_time(covariates=scaled)
    )
    assert_frame_equal(
        selector.dwell_pmf(9, covariates={"dose": DOSE[-1]}),
        hsmm.dwell_pmf(9, covariates={1: scaled[-1, 0]}),
    )
    assert_allclose(
        selector.sample(5, covariates=FUTURE, random_state=0)[0],
        hsmm.sample(5, covariates=scaled, random_state=0)[0],
    )


def test_covariates_without_dates_pass_a_clock():
    hsmm = clone(EM).set_params(covariates=["dose", "cos_1", "sin_1"])
    pipeline = make_pipeline(SqrtScaler(), CircadianFeatures("2h"), hsmm).fit(PAST)
    expected = hsmm.forecast(5, covariates=FUTURE**0.5)["upper"] ** 2
    for given in (FUTURE.reset_index(drop=True), FUTURE.to_numpy(), DOSED[-9:]):
        assert_allclose(skhsmm.forecast(pipeline, 5, covariates=given)["upper"], expected)


def test_an_array_of_several_covariates_must_say_which_they_are():
    X = PAST.assign(load=PAST["dose"].to_numpy()[::-1])
    pipeline = make_pipeline(StandardScaler(), clone(EM).set_params(covariates=[2, 1])).fit(X)
    with pytest.raises(ValueError, match=r"do not say which of \['dose', 'load'\]"):
        skhsmm.forecast(pipeline, 5, covariates=np.ones((5, 2)))


def log_of_dose(X):
    return X.assign(dose=np.log(X["dose"]))


@pytest.mark.parametrize(
    ("step", "column"),
    [
        (make_column_transformer((FunctionTransformer(np.log), [1]), remainder="passthrough"), 0),
        (make_column_transformer(("passthrough", [0]), (FunctionTransformer(np.log), ["dose"])), 1),
        (FunctionTransformer(log_of_dose), 1),
        (make_union(FunctionTransformer(log_of_dose)), 1),
    ],
    ids=["remainder", "passthrough", "function", "union"],
)
def test_a_step_that_changes_only_covariates_needs_no_inverse(step, column):
    pipeline = make_pipeline(step, clone(EM).set_params(covariates=[column])).fit(PAST)
    expected = clone(EM).set_params(covariates="dose").fit(log_of_dose(PAST))
    assert_allclose(
        skhsmm.forecast(pipeline, 5, covariates=FUTURE),
        expected.forecast(5, covariates=np.log(FUTURE)),
    )


def test_an_observed_column_goes_back_through_its_own_branch():
    X = DOSED.assign(dose=np.where(DOSE > 50, "high", "low"))
    columns = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), ["dose"]),
        (make_pipeline(SqrtScaler(), StandardScaler()), ["activity"]),
    )
    hsmm = clone(EM).set_params(covariates=[0])
    pipeline = make_pipeline(columns.set_output(transform="pandas"), hsmm).fit(X[:-5])
    roots = X["activity"][:-5] ** 0.5
    scaled = hsmm.forecast(5, covariates=(DOSE[-5:, None] <= 50).astype(float))["upper"]
    found = skhsmm.forecast(pipeline, 5, covariates=X[["dose"]][-5:])["upper"]
    assert_allclose(found, (roots.mean() + roots.std(ddof=0) * scaled) ** 2)


def test_dates_pass_a_column_transformer_with_polars_output():
    table = PAST.drop(PAST.index[50:70])
    frame = pl.from_pandas(table.reset_index())
    columns = make_column_transformer(
        (SqrtScaler(), ["time", "activity"]), (SqrtScaler(), ["time", "dose"])
    )
    hsmm = clone(EM).set_params(covariates=[1])
    pipeline = make_pipeline(columns.set_output(transform="polars"), hsmm).fit(frame)
    assert hsmm.log_likelihood_ == pytest.approx(clone(hsmm).fit(table**0.5).log_likelihood_)
    expected = hsmm.forecast(5, covariates=FUTURE.to_numpy() ** 0.5)["upper"] ** 2
    found = skhsmm.forecast(pipeline, 5, covariates=pl.from_pandas(FUTURE.reset_index()))
    assert_allclose(found["upper"], expected)
    assert found.index.equals(FUTURE.index)


def test_a_step_that_mixes_in_a_covariate_is_refused():
    X = PAST.assign(dose=(PAST["dose"] > 55) * 1.0)  # at its median, the step changes nothing
    step = FunctionTransformer(lambda X: X.assign(activity=X["activity"] - X["dose"]))
    pipeline = make_pipeline(step, clone(EM).set_params(covariates="dose")).fit(X)
    with pytest.raises(ValueError, match="no inverse that maps each column back on its own"):
        skhsmm.forecast(pipeline, 1, covariates=[[1.0]])


def test_dates_that_a_foreign_step_turns_into_numbers_are_noticed():
    frame = pl.from_pandas(PAST[["activity"]].drop(PAST.index[50:70]).reset_index())
    pipeline = make_pipeline(SqrtScaler(), StandardScaler(), clone(EM))
    with pytest.raises(ValueError, match="'time' rises in even steps"):
        pipeline.set_output(transform="polars").fit(frame)


def test_columns_that_are_left_out_do_not_hinder_a_forecast():
    X = PAST.assign(other=np.arange(len(PAST)) % 7)
    hsmm = clone(EM).set_params(observed=["activity"], covariates=["dose"])
    pipeline = make_pipeline(SqrtScaler(), hsmm).fit(X)
    expected = hsmm.forecast(5, covariates=FUTURE**0.5)["upper"] ** 2
    assert_allclose(skhsmm.forecast(pipeline, 5, covariates=FUTURE)["upper"], expected)


def test_a_covariate_that_is_not_given_is_not_imputed():
    X = PAST.assign(load=PAST["dose"].to_numpy()[::-1])
    pipeline = make_pipeline(SimpleImputer(), clone(EM).set_params(covariates=[1, 2])).fit(X)
    with pytest.raises(ValueError, match="lacks the column 'load'"):
        skhsmm.forecast(pipeline, 5, covariates=FUTURE)
