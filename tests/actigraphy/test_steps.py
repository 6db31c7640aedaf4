"""Resampling, signals, paths, periods and summaries, on arrays whose answers are known."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from skhsmm.actigraphy import _version_1
from skhsmm.actigraphy._decoding import RestVisits, refine
from skhsmm.actigraphy._doubts import has_still_nights
from skhsmm.actigraphy._periods import find_periods, summarise
from skhsmm.actigraphy._report._model_checks import compare_night_laws
from skhsmm.actigraphy._signals import learn_signals
from skhsmm.actigraphy._steps import HOUR, choose_step, resample, runs, to_steps, usual_epoch

STEP, LEAST = pd.Timedelta("10min"), pd.Timedelta("90min")


def stepped(values):
    return pd.Series(values, pd.date_range("2024-01-01 12:00", periods=len(values), freq=STEP))


def moving(days):
    return stepped(np.random.default_rng(0).uniform(0.1, 1, 144 * days))


def periods_of(p, observed=None):
    rest = stepped(p)
    observed = np.ones(len(p), bool) if observed is None else observed
    extent = pd.Interval(rest.index[0], rest.index[-1] + STEP)
    return find_periods(rest, observed, STEP, extent, partial(_version_1._margins, p))


def signals_of(activity, temperature=np.nan):
    steps = pd.DataFrame({"activity": activity, "temperature": temperature})
    return learn_signals(activity, steps, STEP), steps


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
def test_version_1_masks_zeros_a_stuck_value_and_faint_vibration(values):
    levels = moving(1)
    levels.iloc[20:32], levels.iloc[60:68] = values, 0.0
    assert runs(_version_1.worn(levels, STEP, LEAST, False).isna().to_numpy()) == [(20, 32)]


def test_version_1_masks_a_knocked_device_but_not_a_long_night():
    levels = moving(4)
    quiet = np.random.default_rng(1).uniform(0, 0.01, 200)
    levels.iloc[20:100], levels.iloc[300:500], levels.iloc[[350, 420]] = quiet[:80], quiet, 1.0
    assert runs(_version_1.worn(levels, STEP, LEAST, True).isna().to_numpy()) == [(300, 500)]


def test_still_nights_take_most_nights():
    levels = moving(4)
    levels.iloc[66:114] = 0.0
    assert not has_still_nights(levels, levels.index.hour < 7, STEP)
    levels[levels.index.hour < 7] = 0.0
    assert has_still_nights(levels, levels.index.hour < 7, STEP)


@pytest.mark.parametrize("epoch", ["1s", "30s", "3min", "7min", "1h"])
def test_each_row_has_a_tick_within_its_step(epoch):
    times = pd.date_range("2024-01-01 09:05:08", "2024-01-01 19:05", freq=epoch, tz="Asia/Tehran")
    epoch = pd.Timedelta(epoch)
    found = to_steps(pd.Series(1.0, times), np.ones(len(times)), choose_step(epoch), epoch)
    np.testing.assert_array_equal(found.row_ticks // found.ticks_per_step, found.places)
    assert abs(times - found.ticks.index[found.row_ticks]).max() <= found.tick + epoch / 2


@pytest.mark.parametrize("hour", [3, 15])
def test_the_clock_is_the_persons_own(hour):
    activity = moving(3)
    activity[(activity.index.hour - hour + 4) % 24 < 8] = 0.0
    # The random levels of the day move the trough by some minutes.
    assert signals_of(activity)[0].night_hour == pytest.approx(hour, abs=0.25)


def test_a_stuck_value_is_no_movement():
    activity = moving(2)
    activity.iloc[20:32], activity.iloc[60:62], activity.iloc[100] = 0.7, 0.7, 0.0
    signals, steps = signals_of(activity)
    roots = signals.observations(steps, STEP)["root_activity"]
    assert runs((roots == 0).to_numpy()) == [(20, 32), (100, 101)]


def test_cold_is_relative_to_the_wrist_and_a_constant_sensor_is_not_used():
    activity = moving(2)
    signals, steps = signals_of(activity, np.where(np.arange(288) < 12, 20.0, 27.0))
    assert runs(signals.observations(steps, STEP)["cold"].to_numpy() == 1) == [(0, 12)]
    signals, steps = signals_of(activity, 20.0)
    assert "cold" not in signals.observations(steps, STEP)


def test_switches_move_to_the_rows_at_which_movement_changes():
    resting, levels = np.zeros((500, 144), bool), np.ones(1440)
    resting[:, :20], resting[:, 60:100] = True, True
    levels[:200], levels[607:994] = 0.0, 0.0
    rest = refine(resting, levels, STEP / 10, np.random.default_rng(0)).probability(1440)
    assert runs(rest > 0.5) == [(0, 200), (607, 994)]
    assert rest[0] == rest.max() == 1


def test_intervals_are_quantiles_of_the_visits_that_overlap_most():
    paths, shifts = np.arange(101), np.arange(-50, 51)
    # Each path has a night of 400 ticks, and a stray visit that touches the period's end.
    starts, stops = np.append(100 + shifts, np.full(101, 551)), np.append(500 + shifts, [560] * 101)
    visits = RestVisits(np.tile(paths, 2), starts, stops, np.zeros((2, 202)), 101)
    (margins,) = visits.margins([(100, 555)])
    np.testing.assert_allclose(margins, [[45.5, 45.5], [100.5, 0.5], [55.5, 0.5]])


@pytest.mark.parametrize(
    ("hours", "best"),
    [
        ([7, 8, 7.5, 8, 7, 8.5, 7], "poisson"),
        ([4, 11, 7, 5, 12, 8, 9], "negative_binomial"),
        ([0.5, 30, 2, 1, 16, 0.2, 7], "geometric"),
    ],
)
def test_each_law_wins_on_nights_of_its_own_kind(hours, best):
    factors = compare_night_laws(pd.Series(hours) * HOUR, STEP)
    assert max(factors, key=factors.get) == best


def test_version_1_intervals_follow_the_slope_of_the_probability():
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


def test_a_probability_that_flickers_makes_no_more_periods():
    p, minutes = np.zeros(600), pd.date_range("2024-01-01", periods=600, freq="1min")
    p[50:53], p[100:400], p[104:107] = 0.51, 1, 0.49
    extent, margins = pd.Interval(minutes[0], minutes[-1]), partial(_version_1._margins, p)
    table = find_periods(pd.Series(p, minutes), np.ones(600, bool), STEP / 10, extent, margins)
    assert table["duration"].tolist() == [5 * HOUR]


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
