"""Indexes and labels that could be misread without a sound."""

import tracemalloc
import uuid

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skhsmm
from skhsmm import CircadianFeatures, EMApproxHSMM, Prior
from tests.simulate import dated, subjects, two_regimes

pytestmark = pytest.mark.whole

X, STATES = two_regimes()
EM = EMApproxHSMM(2, dwell="geometric", n_init=2, random_state=0)


@pytest.mark.parametrize(
    ("freq", "zone"), [("MS", None), ("ME", None), ("QS", "Europe/London"), ("D", "Europe/London")]
)
def test_calendar_rows_are_even_steps(freq, zone):
    whole = dated(X, "1990-01-01", freq, tz=zone)
    model = clone(EM).fit(whole[:290])
    assert model.forecast(110).index.equals(whole.index[290:])
    assert model.stream(whole[:290]).update(whole[290:291]).shape == (1, 2)
    waves = CircadianFeatures(12).fit(whole[:290]).transform(whole[300:])
    assert_allclose(waves["cos_1"], np.cos(2 * np.pi * np.arange(301, 401) / 12), atol=1e-12)


def test_jitter_does_not_stretch_the_step():
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-20, 21, 400), "s")
    forecast = clone(EM).fit(dated(X).set_axis(dated(X).index + jitter)).forecast(2)
    assert forecast.index[1] - forecast.index[0] == pd.Timedelta("5min")


def test_row_numbers_are_no_common_clock():
    table, groups = pd.DataFrame(X), np.arange(400) // 100
    features = CircadianFeatures(48)
    assert_array_equal(
        features.fit_transform(table, groups=groups), features.fit_transform(X, groups=groups)
    )
    with pytest.raises(ValueError, match="no time index"):
        features.fit(table[:300]).transform(table[310:].reset_index(drop=True))


def test_misplaced_time_is_noticed():
    with pytest.raises(ValueError, match="last level"):
        clone(EM).fit(subjects([50, 50]).swaplevel().sort_index())


def test_a_pandas_offset_is_a_duration(em):
    pd.testing.assert_frame_equal(em.forecast(pd.offsets.Hour(1)), em.forecast(12))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("several", [False, True])
def test_rows_from_iterrows_keep_their_time(em, series, several):
    rows = series.iloc[[0, 1, 2, 30, 31]]
    rows = pd.concat({"a": rows}) if several else rows
    online = em.stream()
    streamed = [online.update(row) for _, row in rows.iterrows()]
    assert_allclose(np.vstack(streamed), em.filter_proba(rows), atol=1e-12)


def test_subjects_are_not_mixed_up_in_forecasts(em, series):
    both = subjects([50, 50])
    with pytest.raises(ValueError, match="follows one sequence"):
        em.stream(both.loc[["s0"]][:20]).update(both.loc[["s1"]][20:21])
    with pytest.warns(UserWarning, match="forecast as a new subject"):
        em.forecast_score(dated(X[:5], "2025-01-01"), groups=["a"] * 5)


def test_a_model_from_parameters_streams_dated_rows(series):
    emissions = {"mean": [0, 4], "sd": [1, 1]}
    model = EMApproxHSMM.from_params(
        emission_params=emissions, dwell="geometric", dwell_params={"mean": [9, 9]}
    )
    rows = series.iloc[[0, 1, 2, 12]]
    assert_allclose(model.stream(rows[:3]).update(rows[3:]), model.filter_proba(rows)[3:])


def test_an_uncentred_covariate_fits_as_well_as_a_centred_one():
    z = np.random.default_rng(1).normal(size=400)
    y, model = X[:, 0] + STATES * z, clone(EM).set_params(covariates=[1])
    near, far = (clone(model).fit(np.c_[y, z + shift]) for shift in (0, 20))
    assert_allclose(far.log_likelihood_, near.log_likelihood_, atol=1e-4)  # the stopping rule
    assert (near.covariate_origins_, far.covariate_origins_) == (
        {"x1": 0},
        {"x1": pytest.approx(20 + z.mean())},
    )


def test_labels_on_another_index_are_refused(series):
    with pytest.raises(ValueError, match="another index"):
        clone(EM).fit(series, known_states=pd.Series(STATES))


def test_arrays_of_durations_and_unusual_labels(bayes, series, tmp_path):
    durations = pd.to_timedelta(["60min", "30min"]).as_unit("ns")
    prior = Prior(dwell_mean=durations, dwell_sd=durations.to_numpy())
    groups = [uuid.UUID(int=i // 200) for i in range(400)]
    model = clone(bayes).set_params(prior=prior).fit(series, groups=groups)
    assert_allclose([model.prior_.dwell_mean, model.prior_.dwell_sd], [[12, 6]] * 2)
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(skhsmm.load(tmp_path / "model").forecast(1), model.forecast(1))


@pytest.mark.parametrize("zone", [tz.gettz("America/New_York"), tz.tzoffset("EST", -18_000)])
def test_dateutil_zones_keep_the_local_clock(zone):
    try:
        series = dated(X, "2024-01-01", tz=zone)
    except AttributeError:
        pytest.skip("this pandas cannot make dates in this dateutil's zones")
    first = clone(EM).fit(series[:-1]).forecast(1).index[0]
    assert first.tz_localize(None) == series.index[-1].tz_localize(None)


def test_a_named_zone_with_a_fixed_offset_keeps_its_name():
    series = dated(X, tz="Etc/GMT+5")
    assert str(clone(EM).fit(series).forecast(1).index.tz) == "Etc/GMT+5"


def test_segments_say_how_much_of_a_visit_was_missing():
    series = dated(X).drop(dated(X).index[100:250])
    visits = clone(EM).fit(series).segments(series)
    assert (visits["missing"] * visits["length"]).sum() == pytest.approx(150)
    assert not visits["missing"][visits["end"] < series.index[99]].any()


def test_numbered_steps_above_the_subjects_get_a_warning():
    swapped = pd.concat({1: pd.DataFrame(X[:200]), 2: pd.DataFrame(X[200:])}).swaplevel()
    with pytest.warns(UserWarning, match="200 very short sequences"):
        CircadianFeatures(12).fit(swapped.sort_index())


@pytest.mark.filterwarnings("error")
def test_a_period_of_under_ten_steps_is_found():
    y = np.cos(2 * np.pi * np.arange(400) / 7) + np.random.default_rng(0).normal(size=400)
    found = CircadianFeatures(random_state=0).fit(y[:, None]).period_
    assert found == pytest.approx(7, abs=0.05)


@pytest.mark.parametrize("start", ["2024-03-30 20:00", "2024-10-26 20:00"])
def test_a_clock_change_is_elapsed_time(em, series, start):
    zoned = dated(X, start, tz="Europe/Berlin")
    assert em.log_likelihood(zoned) == em.log_likelihood(series)
    assert em.forecast(1, zoned).index[0] == zoned.index[-1] + pd.Timedelta("5min")


def test_a_ten_year_gap_starts_afresh_without_a_huge_array(em):
    parts = dated(X[:200], freq="1s"), dated(X[200:], "2034-03-01", freq="1s")
    tracemalloc.start()
    model = clone(em).fit(pd.concat(parts))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # a row a second would be 2.5e9 bytes
    assert_allclose(model.log_likelihood_, sum(map(model.log_likelihood, parts)), rtol=1e-12)
    assert model.forecast(1).index[0].year == 2034
