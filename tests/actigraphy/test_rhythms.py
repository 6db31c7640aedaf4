"""The rhythm's figures, against published values and days whose figures are known exactly."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skhsmm.actigraphy import read_recording, rhythm_summary
from skhsmm.actigraphy._rhythms import table_of_days
from skhsmm.exceptions import DataWarning

ROUNDING = {"rel": 0, "abs": 1e-9}  # The values are exact, but for floating point.


def days(shape, epoch="1min", start="2024-03-01", n_days=4, tz=None):
    first = pd.Timestamp(start)
    end = first + pd.Timedelta(days=n_days)
    times = pd.date_range(first, end, freq=epoch, tz=tz, inclusive="left")
    return pd.Series(shape(np.asarray(times.hour + times.minute / 60)), times, dtype=float)


def steps(hour):
    """1 from 22:00 to 03:00, 9 from 08:00 to 18:00, and 5 between."""
    return np.select([(hour >= 22) | (hour < 3), (hour >= 8) & (hour < 18)], [1, 9], 5)


STEPS = {
    "interdaily_stability": 1,
    "relative_amplitude": 0.8,
    "l5": 1,
    "l5_start_hour": 22,
    "m10": 9,
    "m10_start_hour": 8,
}


def by_ggirs_formulas(hourly):
    """Of hourly means without gaps, centred on the mean of the average day."""
    day = np.array([hourly[hour::24].mean() for hour in range(24)])
    n, squares = len(hourly), np.sum((hourly - day.mean()) ** 2)
    stability = n * np.sum((day - day.mean()) ** 2) / (24 * squares)
    return [stability, n * np.sum(np.diff(hourly) ** 2) / ((n - 1) * squares)]


def test_a_real_recording_counts_by_its_whole_hours(data_dir):
    activity = read_recording(data_dir / "devices" / "example_01.AWD")["activity"]
    rhythm = rhythm_summary(activity)
    whole = activity.to_numpy()[2:]  # It begins at 13:58.
    hourly = whole[: len(whole) // 60 * 60].reshape(-1, 60).mean(axis=1)
    assert rhythm.iloc[:2].tolist() == pytest.approx(by_ggirs_formulas(hourly), **ROUNDING)
    # pyActigraphy's figure is given to six decimals.
    assert rhythm["relative_amplitude"] == pytest.approx(0.916863, rel=0, abs=5e-7)


def test_a_part_of_an_hour_is_not_padded_with_zeros():
    cosine = days(lambda hour: 2 + np.cos(np.pi * hour / 12), start="2024-03-01 14:01", n_days=7)
    # The first hour lacks a minute, which moves its mean by a thousandth.
    assert rhythm_summary(cosine)["interdaily_stability"] == pytest.approx(1, rel=0, abs=1e-4)
    constant = days(np.ones_like, start="2024-03-01 14:59", n_days=7)
    assert rhythm_summary(constant).iloc[:2].isna().all()


@pytest.mark.parametrize("tz", [None, "Europe/Berlin"])
def test_an_arrow_index_is_read_as_times(tz):
    activity = days(steps, "5min", tz=tz)
    activity = activity.drop(activity.index[100:200])
    in_arrow = activity.reset_index().convert_dtypes(dtype_backend="pyarrow").set_index("index")[0]
    assert not isinstance(in_arrow.index, pd.DatetimeIndex)
    for recording in (in_arrow, pl.from_pandas(activity.rename("activity").reset_index())):
        pd.testing.assert_series_equal(rhythm_summary(recording), rhythm_summary(activity))


@pytest.mark.parametrize(
    "activity",
    [
        *(days(steps, epoch) for epoch in ("30s", "5min", "1h")),
        days(steps, start="2024-03-29", tz="Europe/Berlin"),
        days(steps, start="2024-10-25", tz="Europe/Berlin"),
    ],
    ids=["30s", "5min", "1h", "spring", "autumn"],
)
def test_the_extremes_follow_the_wall_clock_at_any_epoch(activity):
    extremes = {name: value for name, value in STEPS.items() if name != "interdaily_stability"}
    assert rhythm_summary(activity)[list(extremes)].to_dict() == pytest.approx(extremes, **ROUNDING)


def test_variability_has_n_in_its_denominators():
    # Each step is 2 and the variance is 1.
    rhythm = rhythm_summary(days(lambda hour: 2 * (hour // 1 % 2)))
    assert rhythm["intradaily_variability"] == pytest.approx(4, **ROUNDING)
    assert rhythm["interdaily_stability"] == pytest.approx(1, **ROUNDING)


def test_gaps_are_not_zeros():
    activity = days(steps)
    activity["2024-03-02":"2024-03-02"] = np.nan
    activity["2024-03-03 09:10":"2024-03-03 09:30"] = np.nan
    for gappy in (activity, activity.dropna()):
        assert rhythm_summary(gappy)[list(STEPS)].to_dict() == pytest.approx(STEPS, **ROUNDING)


@pytest.mark.parametrize(("level", "knock"), [(0, 0), (1, 1), (0, 40), (7, 7)])
def test_days_without_movement_are_gaps(level, knock):
    activity = days(steps, n_days=7)
    activity["2024-03-02 12:00":"2024-03-05 11:59"] = level
    activity["2024-03-03 12:00"] = knock
    assert rhythm_summary(activity)[list(STEPS)].to_dict() == pytest.approx(STEPS, **ROUNDING)


def test_the_cosinor_recovers_a_cosine_despite_a_gap():
    activity = days(lambda hour: 50 + 20 * np.cos(2 * np.pi * (hour - 15.5) / 24))
    rhythm = rhythm_summary(activity.drop(activity.index[100:700]))
    assert rhythm.filter(like="cosinor").tolist() == pytest.approx([50, 20, 15.5], **ROUNDING)


def test_what_the_data_cannot_show_is_nan():
    assert rhythm_summary(days(steps).between_time("06:00", "22:00")).isna().all()
    one_day = rhythm_summary(days(steps, n_days=1))
    assert one_day.index[one_day.isna()].tolist() == ["interdaily_stability"]
    assert rhythm_summary(days(np.zeros_like)).isna().all()


def test_daily_rows_are_refused():
    with pytest.raises(ValueError, match="at most an hour apart"):
        rhythm_summary(days(steps, "1D"))


def test_days_are_marked_as_weekend_and_as_valid():
    activity = days(steps, "5min")  # from a Friday
    activity["2024-03-02 00:00":"2024-03-02 07:55"] = np.nan
    activity["2024-03-03 00:00":"2024-03-03 08:00"] = np.nan
    table = table_of_days(activity, (activity == 1).to_numpy())
    assert table["weekend"].tolist() == [False, True, True, False]
    assert table["valid"].tolist() == [True, True, False, True]
    assert table["rest_hours"].tolist() == pytest.approx([5, 2, 2, 5], **ROUNDING)


@pytest.mark.parametrize(("code", "count"), [(65535, 1), (9999, 200)])
def test_a_huge_error_code_is_missing(code, count):
    activity = days(lambda hour: 10 * steps(hour) + hour // 2)
    is_code = np.isin(np.arange(len(activity)), 700 + np.arange(count))
    with pytest.warns(DataWarning, match=f"such as {code}, is taken as missing: {count} of"):
        found = rhythm_summary(activity.mask(is_code, code))
    pd.testing.assert_series_equal(found, rhythm_summary(activity.mask(is_code)))
