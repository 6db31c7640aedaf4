"""Covariates reach the rows and the subjects that they belong to."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from skhsmm import EMApproxHSMM
from tests.simulate import two_regimes

pytestmark = pytest.mark.whole

TIMES = pd.date_range("2024-01-01", periods=400, freq="5min")
WHOLE = pd.concat(
    {
        name: pd.DataFrame(
            {"y": two_regimes()[0][::order, 0], "dose": np.sin(np.arange(400) + order)},
            index=TIMES,
        ).assign(male=float(order > 0))
        for name, order in (("b", 1), ("a", -1))
    }
)
PAST = WHOLE.groupby(level=0).head(390)
FUTURE = WHOLE.groupby(level=0).tail(10)
EM = EMApproxHSMM(
    2, dwell="geometric", covariates="dose", hazard_covariates="male", n_init=2, random_state=0
)


@pytest.fixture(scope="module")
def model():
    return clone(EM).fit(PAST)


def test_forecasts_match_covariates_by_subject_and_date(model):
    expected = model.forecast(10, covariates=FUTURE[["dose", "male"]].to_numpy())
    for given in (FUTURE, FUTURE.sort_index(), FUTURE[::-1], WHOLE):
        assert_frame_equal(model.forecast(10, covariates=given), expected)
    online = model.stream(PAST.loc[["a"]])
    assert_allclose(online.forecast(10, covariates=WHOLE), expected.loc["a"])


def test_covariates_for_other_subjects_or_dates_do_not_pass_unseen(model):
    with pytest.raises(ValueError, match="no rows for the subject 'a'"):
        model.forecast(10, covariates=FUTURE.loc[["b"]])
    with pytest.raises(ValueError, match="no row for 2024-01-02 09:20"):
        model.forecast(11, covariates=WHOLE)
    with pytest.raises(ValueError, match="Index its rows like the steps"):
        model.forecast(10, covariates=WHOLE.groupby(level=0).head(10))


def test_remaining_time_gives_each_subject_its_own_covariates(model):
    stacked = FUTURE.reset_index(drop=True)
    assert_frame_equal(
        model.remaining_time(covariates=FUTURE),
        model.remaining_time(horizon=10, covariates=stacked),
    )
    assert_frame_equal(
        model.remaining_time(covariates=WHOLE), model.remaining_time(covariates=FUTURE)
    )
    with pytest.raises(ValueError, match="need a horizon"):
        model.remaining_time(covariates=stacked)


def test_a_subject_keeps_its_own_covariate_through_absent_rows():
    holes = PAST.assign(y=PAST["y"].mask(np.arange(780) % 390 // 30 % 2 == 1))
    with_nan, dropped = (clone(EM).fit(X) for X in (holes, holes.dropna()))
    assert with_nan.log_likelihood(holes.dropna()) == pytest.approx(with_nan.log_likelihood_)
    assert dropped.log_likelihood_ == pytest.approx(with_nan.log_likelihood_, abs=1e-4)
