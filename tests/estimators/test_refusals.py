"""Data and requests that cannot be served get an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM
from tests.simulate import dated, two_regimes

pytestmark = pytest.mark.whole

X, STATES = two_regimes()


@pytest.mark.parametrize("estimator", [ApproxHSMM(2), EMApproxHSMM(2)], ids=["bayes", "em"])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.full((20, 1), np.nan), "all NaN"),
        (np.r_[X, [[np.inf]]], "infinity"),
        (pd.DataFrame({"activity": ["1", "low", "3"]}), "'activity' of X is not numeric.*low"),
        (pd.DataFrame({"time": pd.date_range("2024", periods=3), "y": [1, 2, 4]}), "in the index"),
        (X[:1], "1 sample"),
        (np.full((20, 1), 7.0), "constant, at 7"),
        (X[:0], "0 sample"),
        (dated(X).sample(frac=1, random_state=0), r"goes back at rows \d+, \d+"),
        (dated(X).iloc[[0, 1, 2, 2, 3]], "repeats or goes back at row 3"),
        (
            dated(X).rename({pd.Timestamp("2024-03-01 00:35"): pd.Timestamp("2024-03-01 00:32")}),
            "rows 7, 8",
        ),
        (pd.DataFrame(X, index=np.arange(400) / 2), "whole step numbers"),
    ],
)
def test_unusable_data_gets_an_error_that_names_the_cause(estimator, bad, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(bad)


def test_a_failed_fit_loses_nothing(series):
    model = EMApproxHSMM(2, n_init=1).fit(series)
    before = model.score(series)
    with pytest.raises(ValueError, match="constant"):
        model.fit(np.ones((9, 2)))
    assert model.score(series) == before


def test_y_is_ignored_but_lengths_are_not(em, series):
    assert clone(em).fit(series, STATES).log_likelihood_ == em.log_likelihood_
    for estimator in (em, DwellSelector(em)):
        with pytest.raises(ValueError, match="pass groups"):
            clone(estimator).fit(X[:100], [50, 50])


def test_absurd_sizes_are_refused_with_the_limit(em):
    for call in (
        lambda: ApproxHSMM(thresholds=10**9).fit(X),
        lambda: EMApproxHSMM(n_states=10**6).fit(X),
        lambda: ApproxHSMM(n_draws=10**9).fit(X),
        lambda: em.forecast(10**12),
        lambda: em.sample(10**12),
        lambda: EMApproxHSMM().fit(np.broadcast_to(1.0, (10**10, 1))),
        lambda: EMApproxHSMM().fit(pd.DataFrame(np.arange(5000.0), np.r_[0, 1:5000] ** 2)),
    ):
        with pytest.raises(ValueError, match=r"limit (of|is) \d"):
            call()


@pytest.mark.parametrize("method", ["predict", "segments", "predict_proba"])
def test_impossible_data_have_no_states(method):
    model = EMApproxHSMM.from_params(
        emission="categorical",
        emission_params={"probabilities": [[0.9, 0.1, 0], [0.1, 0.9, 0]]},
        dwell="geometric",
        dwell_params={"mean": [5, 5]},
    )
    with pytest.raises(ValueError, match="zero probability"):
        getattr(model, method)(np.array([[0], [2], [1]]))
