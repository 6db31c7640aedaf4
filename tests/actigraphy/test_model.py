"""RestActivityModel. The fits all take about a week, so that they share one compiled sampler."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import cohen_kappa_score

import skhsmm
from skhsmm.actigraphy import RestActivityModel, read_recording
from skhsmm.actigraphy._decoding import sample_paths
from skhsmm.datasets import make_actigraphy
from skhsmm.exceptions import DataWarning
from tests.saved.cases import DATA

pytestmark = pytest.mark.whole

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


def test_paths_follow_the_smoothed_probabilities(model, week):
    X = model._signals.observations(model._stepped(week[:600]).steps, STEP)
    X.iloc[40:120, 0] = np.nan  # here the clock and the dwell laws decide alone
    paths, fitted = sample_paths(model.hsmm_, X, 4000, np.random.default_rng(0)), model.hsmm_._model
    exact = fitted.point.first_pass(fitted.encode(fitted.read(X, None))[0]).smoothed
    shares = (paths[..., None] == np.arange(6)).mean(axis=0)
    np.testing.assert_allclose(shares, exact, atol=5 * 0.5 / 4000**0.5)  # 5 standard errors


def test_a_night_of_twelve_hours_is_not_cut_short(model, week):
    recording, night = week[:576].copy(), slice("2025-03-03 22:00", "2025-03-04 09:55")
    recording.loc[night, "activity"] = np.random.default_rng(0).normal(1, 0.4, 144) ** 2
    assert abs(model.rest_periods(recording)["duration"][0] - 72 * STEP) <= 2 * STEP


@pytest.mark.slow
def test_temperature_tells_a_jostled_device_from_a_nap(model, week):
    recording = week.assign(temperature=33.0)
    recording.loc[NAP, "temperature"] = 22.0
    recording.loc[NAP, "activity"] *= np.arange(24) % 6 == 0
    fitted = RestActivityModel(random_state=0).fit(recording)
    assert fitted.rest_periods(recording)["main"].tolist() == [True] * 7
    assert len(fitted.rest_periods(recording.assign(temperature=33.0))) == 8
    with pytest.warns(DataWarning, match="cannot be in °C, such as 91"):
        impossible = fitted.predict(recording.assign(temperature=91.0))
    np.testing.assert_array_equal(impossible, fitted.predict(recording["activity"]))


def test_a_recording_without_nights_is_refused(week):
    shuffled = week.assign(activity=np.random.default_rng(0).permutation(week["activity"]))
    with pytest.raises(ValueError, match="Day and night cannot be told apart"):
        RestActivityModel(n_draws=50, random_state=0).fit(shuffled)


@pytest.mark.slow
def test_slow_noise_is_refused_but_nights_that_move_by_half_a_day_are_found(week):
    drift = lfilter([0.45], [1, -0.9], np.random.default_rng(0).normal(size=len(week)))
    with pytest.raises(ValueError, match="neither a daily rhythm nor long, still nights"):
        RestActivityModel(random_state=0).fit(week.assign(activity=np.exp(drift)))
    shifted = pd.concat([week[:1152], week[1008:-144].shift(freq="12h")])
    assert agreement(RestActivityModel(random_state=0).fit(shifted), shifted) > AGREEMENT


def test_nights_on_a_cold_bedside_table_are_not_rest(week):
    off = week["state"] == 0
    recording = week.assign(activity=week["activity"].mask(off, 0.0), temperature=32 - 12.0 * off)
    with pytest.raises(ValueError, match="worn only by day"):
        RestActivityModel(random_state=0).fit(recording)


def test_a_model_of_version_1_finds_the_nights_that_it_found():
    old = skhsmm.load(Path(__file__).parents[1] / "saved/v1/RestActivityModel.skhsmm")
    periods = old.rest_periods(DATA)
    assert periods["onset"].tolist() == DATA.index[::48].tolist()
    assert periods["end"].tolist() == DATA.index[16::48].tolist()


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


def test_another_epoch_is_refused_but_absent_rows_are_not(model, week):
    thinned = week[np.arange(len(week)) % 7 % 3 == 0]  # Two gaps in three are of three rows.
    assert len(model.rest_periods(thinned).query("main")) == 7
    with pytest.raises(ValueError, match="every 600 s, but the model was fitted to one every 300"):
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
        (lambda r: r.assign(temperature="warm"), "Temperature must be one column of numbers"),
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


@pytest.mark.parametrize(
    "name", ["sleep/214", "sleep_other/steps_1", "sleep_other/actigraph_still"]
)
def test_rest_agrees_with_labelled_sleep(data_dir, name):
    # The worst of the diaries, and two whose nights have hours without any movement.
    recording = read_recording(data_dir / f"{name}.csv.gz")[: 7 * 1440]
    labels = recording.filter(like="_sleep").squeeze()
    model = RestActivityModel(random_state=0).fit(recording)
    rest, scored = model.predict(recording) == 0, labels.notna()
    assert cohen_kappa_score(labels[scored] == 1, rest[scored]) >= 0.75
    assert model.summary(recording)["n_nights"] >= 1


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
    noisy["temperature"] = np.where(week.index >= "2025-03-09", 20.0, 33.0)  # cold only when idle
    model = RestActivityModel(random_state=0).fit(noisy)
    assert model.observed(noisy)[desk].mean() < 0.05
    assert agreement(model, noisy[~desk]) > AGREEMENT


def test_hours_that_are_never_worn_are_refused_unless_the_nights_lie_elsewhere(week):
    with pytest.raises(ValueError, match="worn only by day"):
        RestActivityModel(random_state=0).fit(week.between_time("07:00", "23:00"))
    off_at_work = week.between_time("17:00", "10:00")
    with pytest.warns(DataWarning, match="same waking hours are missing"):
        model = RestActivityModel(random_state=0).fit(off_at_work)
    assert agreement(model, off_at_work) > AGREEMENT


@pytest.mark.slow
def test_the_stillest_hours_of_hourly_rows_are_not_non_wear(week):
    hourly = week["activity"].resample("1h").mean()
    assert RestActivityModel(random_state=0).fit(hourly).observed(hourly).all()
