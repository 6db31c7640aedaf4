"""Resampling, non-wear, periods and summaries, on arrays whose answers are known."""

import numpy as np
import pandas as pd
import pytest

from skhsmm.actigraphy._non_wear import has_still_nights, motionless, put_away
from skhsmm.actigraphy._periods import find_periods
from skhsmm.actigraphy._steps import HOUR, choose_step, resample, runs, usual_epoch
from skhsmm.actigraphy._summaries import summarise

STEP, LEAST = pd.Timedelta("10min"), pd.Timedelta("90min")


def stepped(values):
    return pd.Series(values, pd.date_range("2024-01-01 12:00", periods=len(values), freq=STEP))


def moving(days):
    return stepped(np.random.default_rng(0).uniform(0.1, 1, 144 * days))


def periods_of(p, observed=None):
    rest = stepped(p)
    observed = np.ones(len(p), bool) if observed is None else observed
    return find_periods(rest, observed, STEP, pd.Interval(rest.index[0], rest.index[-1] + STEP))


@pytest.mark.parametrize("epoch", ["1s", "30s", "7min", "10min", "15min", "1h"])
def test_every_step_gets_rows_despite_jitter(epoch):
    times = pd.date_range("2024-01-01 09:05", "2024-01-02 09:05", freq=epoch)
    times += np.random.default_rng(0).uniform(-0.2, 0.2, len(times)) * pd.Timedelta("1s")
    found = usual_epoch(times)
    means, places = resample(pd.Series(2.0, times), choose_step(found), found)
    assert means.index.freq == max(pd.Timedelta(epoch), STEP)
    assert (means == 2).all()
    assert abs(times - means.index[places]).max() <= max(pd.Timedelta(epoch), STEP)


def test_steps_run_in_elapsed_time_through_the_repeated_hour():
    times = pd.date_range("2023-10-29 00:34", periods=300, freq="min", tz="UTC")
    means, _ = resample(pd.Series(1.0, times.tz_convert("Europe/Berlin")), STEP, STEP / 10)
    assert list(means.index[[0, 3, 6]].strftime("%H:%M")) == ["02:30", "02:00", "02:30"]
    assert means.notna().all()


@pytest.mark.parametrize("values", [0.0, 0.7, np.linspace(0, 0.002, 12)])
def test_zeros_a_stuck_value_and_faint_vibration_are_motionless(values):
    levels = moving(1)
    levels.iloc[20:32], levels.iloc[60:68] = values, 0.0
    assert runs(motionless(levels, STEP, LEAST)) == [(20, 32)]


def test_a_knocked_device_is_put_away_but_a_long_night_is_not():
    levels = moving(4)
    quiet = np.random.default_rng(1).uniform(0, 0.01, 200)
    levels.iloc[20:100], levels.iloc[300:500], levels.iloc[[350, 420]] = quiet[:80], quiet, 1.0
    assert runs(put_away(levels, STEP)) == [(300, 500)]


def test_still_nights_take_most_nights():
    levels = moving(4)
    levels.iloc[66:114] = 0.0
    assert not has_still_nights(levels, STEP, LEAST)
    levels[levels.index.hour < 7] = 0.0
    assert has_still_nights(levels, STEP, LEAST)


def test_intervals_follow_the_slope_of_the_probability():
    p = np.zeros(144)
    p[60:64], p[64:110] = [0.1, 0.3, 0.6, 0.9], 1
    (night,) = periods_of(p).itertuples()
    times = [night.onset_lower, night.onset, night.onset_upper, night.end_lower, night.end_upper]
    assert [f"{time:%H:%M}" for time in times] == ["21:55", "22:20", "22:45", "06:15", "06:25"]
    assert night.duration_lower < night.duration == 8 * HOUR < night.duration_upper
    assert night.main
    assert not night.censored


def test_a_short_gap_is_bridged_and_a_long_one_censors():
    p, observed = np.zeros(432), np.ones(432, bool)
    p[60:108], observed[70:82] = 1, False
    p[204:400], observed[230:380] = 1, False
    table = periods_of(p, observed)
    assert (table["duration"] / STEP).tolist() == [48, 26, 20]
    assert table["missing"].tolist() == [0.25, 0, 0]
    assert table["censored"].tolist() == [False, True, True]


def test_no_rest_gives_an_empty_table_of_the_same_types():
    empty = periods_of(np.zeros(10))
    assert empty.empty
    assert empty.dtypes.equals(periods_of(np.ones(10)).dtypes)


def test_summary_averages_clock_times_across_midnight_and_leaves_out_naps():
    p, observed = np.zeros(288), np.ones(288, bool)
    p[66:114], p[222:270], p[150:156] = 1, 1, 1  # from 23:00, from 01:00, and an hour's nap
    summary = summarise(stepped(p).to_frame("state_0"), observed, periods_of(p), STEP)
    expected = {
        "n_nights": 2,
        "night_hours": 8,
        "rest_hours_per_day": 8.5,
        "midpoint_hour": 4,
        "midpoint_sd_hours": 2**0.5,
        "regularity": 200 * (144 - 12 - 12 - 6) / 144 - 100,
    }
    assert summary[list(expected)].to_dict() == pytest.approx(expected)
    assert np.cos(summary["onset_hour"] * np.pi / 12) == pytest.approx(1)


def test_a_period_that_is_mostly_missing_is_no_night():
    p, observed = np.zeros(144), np.ones(144, bool)
    p[10:32], observed[12:30] = 1, False
    assert periods_of(p, observed)["main"].tolist() == [False]


def test_a_last_step_of_one_row_is_missing():
    minutes = pd.Series(1.0, pd.date_range("2024-01-01 12:00", periods=21, freq="1min"))
    assert resample(minutes, STEP, STEP / 10)[0].isna().tolist() == [False, False, True]
