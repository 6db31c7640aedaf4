"""The sktime forecaster gives the forecasts of our own methods. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sktime.forecasting.model_evaluation import evaluate
from sktime.split import ExpandingWindowSplitter
from sktime.utils.estimator_checks import check_estimator

import skhsmm
from skhsmm import DwellSelector, EMApproxHSMM
from skhsmm.sktime import HSMMForecaster
from skhsmm.terms import Factor, Periodic
from tests.simulate import dated, two_regimes

pytestmark = pytest.mark.whole

MODEL = {"emission": "gaussian", "dwell": "geometric", "initial": "stationary"}
EM = EMApproxHSMM(2, **MODEL, n_init=1, random_state=0)
DOSE = np.random.default_rng(0).normal(size=400)
TABLE = dated(20 + two_regimes()[0] + DOSE[:, None], freq="h").assign(dose=DOSE)
Y, X = TABLE["activity"], TABLE[["dose"]]


@pytest.mark.parametrize("strategy", ["refit", "update", "no-update_params"])
def test_evaluate_gives_our_own_forecasts(strategy):
    folds = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=340, step_length=40)
    found = evaluate(
        HSMMForecaster(EM), folds, Y, X, strategy=strategy, return_data=True, error_score="raise"
    )
    for end, predicted in zip((340, 380), found["y_pred"], strict=True):
        training = TABLE[: 340 if strategy == "no-update_params" else end]
        model = clone(EM).set_params(covariates="dose").fit(training)
        expected = model.forecast(3, TABLE[:end], covariates=X[end:])["mean"]
        assert list(predicted.index) == list(expected.index)
        assert_allclose(predicted, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "index",
    [TABLE.index, pd.period_range("1990-01", periods=400, freq="M"), pd.RangeIndex(7, 407)],
    ids=["dates", "months", "numbers"],
)
def test_quantiles_through_a_selector_and_over_gaps(index):
    hsmm = clone(EM).set_params(terms={"emission_mean": [Periodic(12)]})
    selector = DwellSelector([make_pipeline(StandardScaler(), hsmm)])
    y = Y.set_axis(index).where(np.arange(400) % 50 != 9)[:390]
    forecaster = HSMMForecaster(selector).fit(y)
    expected = skhsmm.forecast(clone(selector).fit(y.to_frame()), 5, level=0.8).iloc[[1, 4]]
    found = forecaster.predict_quantiles(fh=[2, 5], alpha=[0.1, 0.5, 0.9])
    assert found.index.equals(index[[391, 394]])
    assert_allclose(found.iloc[:, ::2], expected[["lower", "upper"]], rtol=1e-9)
    assert (np.diff(found) > 0).all()
    assert_allclose(forecaster.predict_interval(fh=[2, 5], coverage=0.8), found.iloc[:, ::2])


def test_exogenous_columns_act_as_the_estimator_says():
    both = X.assign(shift=np.where(np.arange(400) % 3, "day", "night"))
    terms = HSMMForecaster(EM).fit(Y, both).estimator_.terms_["emission_mean"]
    assert [isinstance(term, Factor) for term in terms] == [False, True]
    forecaster = HSMMForecaster(clone(EM).set_params(hazard_covariates="dose"))
    assert list(forecaster.fit(Y, X).estimator_.terms_) == ["hazard"]
    with pytest.raises(ValueError, match=r"exogenous columns \['dose'\]"):
        forecaster.predict(fh=[1])
    with pytest.raises(ValueError, match=r"models the columns \['activity', 'load'\]"):
        forecaster.fit(Y, X.assign(load=DOSE[::-1]))


# sktime's data have no states to find.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_sktimes_checks():
    check_estimator(HSMMForecaster, raise_exceptions=True, verbose=False)
