"""Everyday forms of X."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skhsmm
from skhsmm import DwellSelector, EMApproxHSMM, SqrtScaler
from skhsmm.exceptions import RepeatedValueWarning
from tests.simulate import dated, subjects, two_regimes

pytestmark = pytest.mark.whole

X, STATES = two_regimes()
EM = EMApproxHSMM(2, dwell="geometric", n_init=2, random_state=0)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_the_dates_of_a_polars_frame_are_its_time_axis(zone):
    table = (dated(X, tz=zone) ** 2).drop(dated(X, tz=zone).index[50:70])
    frame = pl.DataFrame(
        {"activity": table["activity"].to_numpy(), "time": table.index.to_pydatetime().tolist()}
    )
    for estimator in (make_pipeline(SqrtScaler(), EM), DwellSelector([EM])):
        found, expected = (skhsmm.forecast(clone(estimator).fit(x), "1h") for x in (frame, table))
        assert_frame_equal(found, expected, check_index_type=False)
    with pytest.raises(ValueError, match="several columns of times"):
        clone(EM).fit(frame.with_columns(other=pl.col("time")))


def test_a_polars_frame_without_dates_is_a_bare_array_with_names():
    frame = pl.DataFrame({"y": [None, *X[1:, 0]]})
    model, plain = clone(EM).fit(frame[:300]), clone(EM).fit(frame[:300].to_numpy())
    assert model.feature_names_in_.tolist() == ["y"]
    assert model.forecast_score(frame[300:]) == plain.forecast_score(X[300:])
    assert_array_equal(model.predict(frame["y"]), plain.predict(frame.to_numpy()))


@pytest.mark.parametrize("form", [str, lambda stamp: stamp, pd.Timestamp.date])
def test_a_column_of_stamps_gets_a_remedy_that_works(form):
    table = dated(X, freq="D")
    X_ = table.reset_index().assign(time=list(map(form, table.index)))
    with pytest.raises(ValueError, match="belong in the index") as error:
        clone(EM).fit(X_)
    mended = eval(str(error.value).split("use ")[1].rstrip("."), {"X": X_, "pd": pd})
    assert clone(EM).fit(mended).forecast(1).index[0] == table.index[-1] + pd.Timedelta("1D")


def test_lengths_are_not_dropped_by_score(em, series):
    for model in (em, DwellSelector([em]).fit(series)):
        with pytest.raises(ValueError, match="pass groups"):
            model.score(series, [10] * 40)


@pytest.mark.parametrize("form", [np.asarray, np.ravel, dated])
def test_a_list_holds_sequences(form):
    parts, groups = [form(X[:150]), form(X[150:])], np.arange(400) >= 150
    model = clone(EM).fit(parts, known_states=[STATES[:150], STATES[150:]])
    expected = clone(EM).fit(X, groups=groups, known_states=STATES)
    assert model.log_likelihood_ == expected.log_likelihood_
    assert_array_equal(model.predict(parts), expected.predict(X, groups=groups))
    assert_allclose(model.score_sequences(parts), expected.score_sequences(X, groups=groups))
    # A place in a list says nothing of whose sequence it is.
    assert model.forecast_score(parts[::-1]) == pytest.approx(model.forecast_score(parts))


def test_sequences_of_a_list_must_match():
    with pytest.raises(ValueError, match="number 1 has 400 rows of"):
        clone(EM).fit([X, np.c_[X, X]])


def test_one_model_per_class_makes_a_classifier():
    classes = [
        [two_regimes(80, seed, dwell)[0] for seed in range(20)] for dwell in ((12, 8), (4, 4))
    ]
    models = [clone(EM).fit(sequences[:10]) for sequences in classes]
    held_out = classes[0][10:] + classes[1][10:]
    scores = pd.concat([model.score_sequences(held_out) for model in models], axis=1)
    assert_array_equal(scores.to_numpy().argmax(axis=1), np.repeat([0, 1], 10))
    assert_allclose(scores.iloc[3, 1], models[1].log_likelihood(held_out[3]), rtol=1e-12)


SYMBOLS = np.array(["rain", "cloud", "sun"])[np.digitize(X[:, 0], [0.5, 3.5])]


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        list,
        pd.Series,
        lambda s: pd.Series(s, dtype="category"),
        lambda s: pl.Series("w", s),
    ],
)
def test_symbols_are_coded(form, tmp_path):
    model = clone(EM).set_params(emission="categorical")
    coded = clone(model).fit(np.unique(SYMBOLS, return_inverse=True)[1][:, None])
    model.fit(form(SYMBOLS)).save(tmp_path / "model")
    model = skhsmm.load(tmp_path / "model")
    assert model.log_likelihood(form(SYMBOLS)) == pytest.approx(coded.log_likelihood_)
    expected = (
        coded.forecast(3).filter(like="state") @ coded.params_["emission_probabilities"][:, 0]
    )
    names = ["probability_cloud", "probability_rain", "probability_sun"]
    assert_allclose(model.forecast(3)[names], expected, rtol=1e-9)
    assert set(model.sample(200, random_state=0)[0].iloc[:, 0]) == set(SYMBOLS)
    with pytest.raises(ValueError, match="'snow' at row 1, which is none of the training symbols"):
        model.predict(form(np.array(["sun", "snow"])))


def test_symbols_need_the_categorical_emission():
    with pytest.raises(ValueError, match="emission='categorical'"):
        clone(EM).set_params(emission="gaussian").fit(pd.Series(SYMBOLS))
    model = clone(EM).set_params(emission="categorical", covariates="x")
    with pytest.raises(ValueError, match="have no order"):
        model.fit(pd.DataFrame({"y": SYMBOLS, "x": X[:, 0]}))


def test_a_clock_moves_the_numbers_beside_symbols_and_not_the_symbols():
    season = 3 * np.cos(2 * np.pi * np.arange(1, len(X) + 1) / 50)
    table = pd.DataFrame({"weather": SYMBOLS, "heat": X[:, 0] + season})
    model = clone(EM).set_params(
        emission=["categorical", "gaussian"], covariates=["cos_1", "sin_1"]
    )
    pipeline = make_pipeline(skhsmm.CircadianFeatures(50), model).fit(table)
    assert_frame_equal(pipeline[0].inverse_transform(pipeline[0].transform(table)), table)
    assert not model.params_["emission_coef"][:, 0].any()
    assert_allclose(model.params_["emission_coef"][:, 1, 0], 3, atol=0.5)  # 3 standard errors
    chances = skhsmm.forecast(pipeline, 3).filter(like="probability")
    assert_allclose(chances.sum(axis=1), 1, rtol=1e-9)


def test_a_dict_is_refused_with_the_cure():
    with pytest.raises(TypeError, match=r"pd.DataFrame\(\[X\]\)"):
        clone(EM).fit({"y": 0})


@pytest.mark.parametrize("holidays", [[], [30, 31, 200]])
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_business_days_are_the_steps(holidays, zone):
    days = pd.bdate_range("2021-03-01 16:00", periods=410, tz=zone, normalize=False)
    table = pd.DataFrame(X, days[:400]).drop(days[holidays])
    model = clone(EM).fit(table)
    assert_allclose(model.dwell_means_, clone(EM).fit(pd.DataFrame(X).drop(holidays)).dwell_means_)
    assert model.forecast("14D").index.equals(days[400:])
    assert len(model.forecast("3B")) == 3
    with pytest.raises(ValueError, match=r"business days.*Saturday"):
        model.predict(pd.DataFrame(X, pd.date_range(days[0], periods=400)))


def test_weekly_rows_are_no_business_days():
    weekly = dated(X, "2020-01-06", "7D")
    assert clone(EM).fit(weekly).forecast(1).index[0] == weekly.index[-1] + pd.Timedelta("7D")


def test_advice_on_ties_fits_the_value():
    with pytest.warns(RepeatedValueWarning) as caught:
        clone(EM).set_params(emission="gaussian").fit(np.round(X / 2) + 32)
    assert "exactly 32" in str(caught[0].message)
    assert not any("zero" in str(warning.message) for warning in caught)


def test_equally_long_flat_sequences_are_not_misread():
    parts = np.split(X[:, 0], 8)
    assert clone(EM).fit(list(map(pd.Series, parts))).n_features_in_ == 1
    assert clone(EM).fit(list(map(pd.Series, np.split(X[:, 0], 40)))).n_features_in_ == 1


def test_a_selector_around_a_pipeline_takes_what_it_was_fitted_to():
    pipeline, parts = (
        make_pipeline(StandardScaler().set_output(transform="pandas"), EM),
        [X[:150], X[150:]],
    )
    assert np.mean(DwellSelector([pipeline]).fit(parts).predict(parts) == STATES) > 0.95


def test_labels_in_an_array_of_text():
    unknown = np.arange(400) % 2 == 0
    expected = clone(EM).fit(X, known_states=np.where(unknown, -1, STATES))
    digits = clone(EM).fit(X, known_states=np.where(unknown, -1, STATES).astype(str))
    assert_array_equal(digits.predict(X), expected.predict(X))
    names = clone(EM).fit(X, known_states=np.where(unknown, "-1", np.array(["a", "b"])[STATES]))
    assert (names.state_names_.tolist(), names.log_likelihood_) == (
        ["a", "b"],
        expected.log_likelihood_,
    )


def test_sequences_of_any_length_add_up(em):
    together = subjects([1, 7, 300])
    total = sum(em.log_likelihood(together.loc[name]) for name in ("s0", "s1", "s2"))
    flat, groups = together.reset_index(drop=True), together.index.get_level_values(0)
    in_turn = together.sort_index(level="time")
    assert_allclose(em.log_likelihood(together), total, rtol=1e-12)
    assert_allclose(em.log_likelihood(flat, groups=groups), total, rtol=1e-12)
    long_table = in_turn.reset_index(drop=True), in_turn.index.get_level_values(0)
    assert_allclose(em.log_likelihood(long_table[0], groups=long_table[1]), total, rtol=1e-12)
    by_row = pd.Series(em.predict(together), together.index)
    assert_array_equal(em.predict(in_turn), by_row[in_turn.index])
