"""The steps left in a visit, on every row, and their scorer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skhsmm import DwellSelector, EMApproxHSMM, remaining_times
from skhsmm.metrics import RemainingTimeScorer

CLEAR = {"mean": [0, 100], "sd": [1, 1]}


def given(emissions=CLEAR, dwell="poisson", means=(12, 5), **options):
    return EMApproxHSMM.from_params(
        emission_params=emissions, dwell=dwell, dwell_params={"mean": means}, **options
    )


def visits(*lengths):
    return np.repeat(np.arange(len(lengths)) % 2 * 100.0, lengths)[:, None]


def poisson_survival(mean, age, steps):
    """Of the steps left, for a dwell of 1 plus a Poisson count."""
    law = stats.poisson(mean - 1, loc=1)
    return law.sf(age + steps) / law.sf(age - 1)


def test_a_clear_visit_has_the_conditional_law_of_its_dwell():
    table = given(initial="entry", thresholds=60).remaining_times(visits(9, 6), (0.1, 0.5))
    ages = np.r_[1:10, 1:7]
    survival = poisson_survival(np.repeat([12, 5], [9, 6])[:, None], ages[:, None], np.arange(50))
    assert list(table) == ["mean", "q0.1", "q0.5", "age"]
    assert_allclose(table["age"], ages, rtol=1e-12)
    assert_allclose(table["mean"], survival.sum(axis=1), rtol=1e-8)
    assert_array_equal(table["q0.1"], (survival > 0.9).sum(axis=1))
    assert_array_equal(table["q0.5"], (survival > 0.5).sum(axis=1))


def test_long_geometric_visits_have_exact_quantiles_and_an_age():
    table = given(dwell="geometric", means=(5000, 4)).remaining_times(visits(3, 2, 1500))
    law = stats.geom(1 / 5000, loc=-1)
    assert_array_equal(table.iloc[-1, 1:4], law.ppf([0.05, 0.5, 0.95]))
    assert_allclose(table["mean"].iloc[-1], law.mean(), rtol=1e-4)  # steps far ahead are spaced
    # A stationary start finds the first visit under way, for as long as a visit lasts on average.
    assert_allclose(table["age"].iloc[[0, 2, 3, -1]], [5000, 5002, 1, 1500], rtol=1e-9)


def test_rows_agree_with_remaining_time_and_do_not_see_the_future():
    model = given({"mean": [0, 1.5], "sd": [1, 1]})
    X = pd.DataFrame(model.sample(1100, random_state=0)[0]).drop(index=range(40, 45))
    X.iloc[70:73] = np.nan
    table = model.remaining_times(X)
    assert table.index.equals(X.index)
    for end in (1, 41, 72, 1090):
        law = model.remaining_time(X.iloc[:end], horizon=200)["survival"]
        assert_allclose(table["mean"].iloc[end - 1], law.sum(), rtol=1e-7)
        assert table["q0.95"].iloc[end - 1] == (law > 0.05).sum()
    X.iloc[500:] += 3
    assert_allclose(model.remaining_times(X).iloc[:500], table.iloc[:500], rtol=1e-7)


def test_interleaved_sequences_are_each_their_own():
    model, parts = given(), [visits(4, 6), visits(0, 3, 7)]
    both = model.remaining_times(np.hstack(parts).reshape(-1, 1), groups=[0, 1] * 10)
    for i, part in enumerate(parts):
        assert_allclose(both[i::2], model.remaining_times(part), rtol=1e-7)


def test_an_absorbing_state_never_ends():
    model = given(means=(12, np.inf), transitions=[[0, 1], [0, 0]], initial=[1, 0])
    table = model.remaining_times(visits(3, 2))
    assert np.isfinite(table.iloc[:3]).all(axis=None)
    assert np.isinf(table.iloc[3:, :4]).all(axis=None)


def test_bad_quantiles_and_labels_are_named():
    with pytest.raises(ValueError, match="quantiles must be a number between 0 and 1, got 50"):
        given().remaining_times(visits(3), [50])
    with pytest.raises(ValueError, match="y must hold one label for each of the 3 rows"):
        RemainingTimeScorer()(given(), visits(3), [0, 1])
    with pytest.raises(ValueError, match="nothing to score"):
        RemainingTimeScorer()(given(), visits(3), [None] * 3)


def test_the_score_is_the_crps_as_far_as_the_labels_reach():
    model, X = given(initial="entry", thresholds=60), visits(9, 6, 4)
    means, ages = np.repeat([12, 5, 12], [9, 6, 4]), np.r_[1:10, 1:7, 1:5]

    def expected(left, in_view):
        each = [
            np.sum((poisson_survival(mean, age, np.arange(view)) - (np.arange(view) < n)) ** 2)
            for mean, age, n, view in zip(means, ages, left, in_view, strict=True)
            if view
        ]
        return -np.mean(each)

    scorer = RemainingTimeScorer()
    decoded = expected(np.r_[8:-1:-1, 5:-1:-1, 3:-1:-1], np.r_[18:-1:-1])
    assert_allclose(scorer(model, X), decoded, rtol=1e-8)
    labels = ["off"] * 7 + ["on"] * 5 + [None] + ["on"] * 6
    labelled = expected(np.r_[6:-1:-1, 4:-1:-1, 0, 5:-1:-1], np.r_[11:-1:-1, 0, 5:-1:-1])
    assert_allclose(scorer(model, X, labels), labelled, rtol=1e-8)


@pytest.mark.whole
def test_cross_validation_prefers_the_right_dwells_through_a_pipeline_and_a_selector():
    X, states = given().sample(600, random_state=0)
    X, scorer = pd.DataFrame(X), RemainingTimeScorer()
    pipelines = {
        dwell: make_pipeline(
            FunctionTransformer(np.negative), EMApproxHSMM(2, dwell=dwell, n_init=1, random_state=0)
        )
        for dwell in ("geometric", "poisson")
    }
    scores = {
        dwell: cross_val_score(pipeline, X, states, cv=TimeSeriesSplit(2), scoring=scorer)
        for dwell, pipeline in pipelines.items()
    }
    assert (scores["poisson"] > scores["geometric"]).all()

    selector = DwellSelector(pipelines["poisson"], {"emapproxhsmm__dwell": ["poisson"]}).fit(
        X[:400]
    )
    assert_allclose(scorer(selector, X[400:], states[400:]), scores["poisson"][1], rtol=1e-3)
    hsmm = selector.best_estimator_[-1]
    assert selector.remaining_times(X).equals(hsmm.remaining_times(-X))
    assert remaining_times(selector.best_estimator_, X).equals(hsmm.remaining_times(-X))
