"""RestActivityModel. The fits all take about a week, so that they share one compiled sampler."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import cohen_kappa_score

import skhsmm
from skhsmm.actigraphy import RestActivityModel, read_recording
from skhsmm.datasets import make_actigraphy

STEP = pd.Timedelta("10min")
NAP = slice("2025-03-05 14:00", "2025-03-05 15:55")
# An edge can be off by a 10-minute step, and a day has two: 1.4% of its rows.
AGREEMENT = 0.98


@pytest.fixture(scope="module")
def week():
    recording = make_actigraphy(n_days=7).assign(note="text")
    recording.loc[NAP, "activity"] = np.random.default_rng(0).normal(1, 0.4, 24) ** 2
    recording.loc[NAP, "state"] = 0
    return recording


@pytest.fixture(scope="module")
def model(week):
    return RestActivityModel(random_state=0).fit(week)


def agreement(model, recording):
    return np.mean((model.predict(recording) == 0) == (recording["state"] == 0))


def test_it_finds_simulated_nights_and_a_nap(model, week):
    assert agreement(model, week) > AGREEMENT
    periods, resting = model.rest_periods(week), (week["state"] == 0).astype(int).diff()
    assert periods["main"].tolist() == [True, True, False, *[True] * 5]
    assert abs(periods["onset"] - week.index[resting == 1]).max() <= STEP
    assert abs(periods["end"] - week.index[resting == -1]).max() <= STEP
    for name in ("onset", "end", "duration"):
        assert periods[name].between(periods[f"{name}_lower"], periods[f"{name}_upper"]).all()


def test_probabilities_profile_and_summary_agree(model, week):
    proba, profile = model.predict_proba(week), model.daily_profile(week)
    np.testing.assert_allclose(proba.sum(axis=1), 1)
    np.testing.assert_array_equal(proba[:, 0] > 0.5, model.predict(week["activity"]) == 0)
    assert profile.loc[3.0, "state_0"] > 0.99 > 0.01 > profile.loc[18.0, "state_0"]
    truth = 24 * (week["state"] == 0).mean()
    assert model.summary(week)["rest_hours_per_day"] == pytest.approx(truth, abs=1 / 6)  # a step


def test_gaps_non_wear_and_codes_are_missing_and_not_rest(model, week):
    recording = week.drop(week["2025-03-06 12:00":"2025-03-08 12:00"].index)
    recording.loc["2025-03-04 13:00":"2025-03-04 16:55", "activity"] = 0.0
    recording.loc["2025-03-09 13:00":"2025-03-09 13:55", "activity"] = -999
    with pytest.warns(UserWarning, match="-999, is taken as missing: 12 of"):
        periods, observed = model.rest_periods(recording), model.observed(recording)
    assert (~observed).sum() == 48 + 12
    assert periods["onset"].dt.day.tolist()[-2:] == [8, 9]
    assert len(periods) == 6


def test_non_wear_can_be_switched_off(model, week):
    recording = week[:288].assign(activity=0.0)
    assert not model.observed(recording).any()
    assert pickle.loads(pickle.dumps(model)).set_params(non_wear=None).observed(recording).all()


def test_a_slice_keeps_its_zone_and_its_limits(model, week):
    night = week["2025-03-04 01:05":"2025-03-04 04:00"].tz_localize("Asia/Kathmandu")
    (period,) = model.rest_periods(night).itertuples()
    assert (period.onset, period.end) == (night.index[0], night.index[-1] + STEP / 2)
    assert period.censored
    assert len(model.predict(night[:1])) == 1
    assert np.isnan(model.summary(night)["night_hours"])


def test_another_epoch_is_warned_of(model, week):
    with pytest.warns(UserWarning, match="every 600 s, but the model was fitted to one every 300"):
        model.predict(week[::2])


def test_saving_pickling_and_cloning(model, week, tmp_path):
    model.save(tmp_path / "model")
    for copy in (skhsmm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(copy.rest_periods(week), model.rest_periods(week))
    assert clone(model).get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        clone(model).predict(week)


def test_units_epoch_and_hour_of_rest_do_not_matter():
    recording = make_actigraphy(n_days=7, epoch="15s").shift(freq="11h")
    recording["activity"] *= 1e-6
    model = RestActivityModel(random_state=0).fit(recording)
    assert agreement(model, recording) > AGREEMENT


def test_nights_of_pure_zeros_are_rest_and_a_short_run_warns(week):
    recording = week.assign(activity=week["activity"].mask(week["state"] == 0, 0.0))
    with pytest.warns(ConvergenceWarning), pytest.warns(UserWarning, match="no movement at all"):
        model = RestActivityModel(n_draws=10, random_state=0).fit(recording)
    assert model.still_nights_
    assert not model.converged_
    assert agreement(model, recording) > AGREEMENT


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: r[:200], "too short: it has 16.7 hours"),
        (lambda r: r[:1], "too short"),
        (lambda r: r[:0], "too short"),
        (lambda r: r.assign(activity=np.nan), "too short: it has 0.0 hours"),
        (lambda r: r["activity"].mask(r.index > r.index[100], 0.0), "once non-wear is left out"),
        (lambda r: r.assign(activity=3.0), "no movement"),
        (lambda r: r.assign(activity=np.inf), "infinite at 2025-03-03 12:00"),
        (lambda r: r.assign(activity="high"), "must hold numbers"),
        (lambda r: r["activity"] - r["activity"].mean(), "negative, as after centring"),
        (lambda r: r.drop(columns="activity"), "one column named 'activity'"),
        (lambda r: r.reset_index(), "DatetimeIndex, got a RangeIndex"),
        (lambda r: r.to_numpy(), "got a ndarray"),
        (lambda r: r[::-1], "times must rise"),
        (lambda r: r[::24], "at most an hour apart"),
        (lambda r: r.rename({r.index[0]: pd.Timestamp("1970")}), "longest gap from 1970"),
    ],
)
def test_a_bad_recording_is_refused_with_the_cause(week, spoil, message):
    with pytest.raises(ValueError, match=message):
        RestActivityModel().fit(spoil(week))


@pytest.mark.parametrize("value", [90, "soon", "5min", True])
def test_non_wear_must_be_a_duration(week, value):
    with pytest.raises(ValueError, match="non_wear must be None or a duration"):
        RestActivityModel(non_wear=value).fit(week)


def test_rest_agrees_with_sleep_diaries(data_dir):
    kappas = []
    # The first four of the 13, among whom is the worst; the benchmark runs them all.
    for person in (201, 204, 206, 209):
        recording = read_recording(data_dir / "sleep" / f"{person}.csv.gz")
        activity, scored = recording["activity"], recording["diary_sleep"].notna()
        rest = RestActivityModel(random_state=0).fit(activity).predict(activity) == 0
        kappas.append(cohen_kappa_score(recording["diary_sleep"][scored] == 1, rest[scored]))
    assert np.mean(kappas) >= 0.85
    assert min(kappas) >= 0.65


def test_a_floor_such_as_one_met_changes_nothing(week):
    counts = week["activity"].round()
    mets = 1 + counts / 16
    plain, floored = (RestActivityModel(random_state=0).fit(x) for x in (counts, mets))
    assert (plain.floor_, floored.floor_) == (0, 1)
    np.testing.assert_array_equal(floored.predict(mets), plain.predict(counts))


def test_a_noisy_device_on_a_desk_is_not_taken_for_rest(week):
    desk = week.index >= "2025-03-08 12:00"
    noise = np.random.default_rng(0).gamma(16, 1 / 16, len(week))
    noisy = week.assign(activity=week["activity"].mask(desk, 0.0) + noise)
    model = RestActivityModel(random_state=0).fit(noisy)
    assert model.observed(noisy)[desk].mean() < 0.05
    assert agreement(model, noisy[~desk]) > AGREEMENT


def test_a_device_that_is_worn_only_by_day_gets_a_warning(week):
    with pytest.warns(UserWarning, match="same hours are missing on most days"):
        RestActivityModel(n_draws=50, random_state=0).fit(week.between_time("07:00", "23:00"))


def test_the_stillest_hours_of_hourly_rows_are_not_non_wear(week):
    hourly = week["activity"].resample("1h").mean()
    assert RestActivityModel(random_state=0).fit(hourly).observed(hourly).all()
