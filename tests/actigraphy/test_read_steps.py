"""Exports that list only the minutes with steps, and tables whose rows are not epochs."""

import numpy as np
import pandas as pd
import pytest

from skhsmm.actigraphy import RestActivityModel, read_recording, read_recordings, rhythm_summary
from skhsmm.exceptions import DataWarning


@pytest.fixture
def read(tmp_path):
    def read(content, name="steps.csv", **arguments):
        (tmp_path / name).write_text(content)
        return read_recording(tmp_path / name, **arguments)

    return read


@pytest.fixture(scope="module")
def walks():
    """Simulated steps of three days, in a third of the minutes from 07:00 to 23:00."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-03-04 07:00", periods=3 * 1440, freq="min", name="time", unit="us")
    moving = (times.hour >= 7) & (times.hour < 23) & (rng.random(len(times)) < 1 / 3)
    steps = pd.Series(moving * rng.integers(1, 100, len(times)), times, float, "steps")
    return steps[steps.ne(0).idxmax() : steps[::-1].ne(0).idxmax()]


def test_absent_zero_restores_the_table_from_rows_in_any_order(read, walks):
    listed = walks[walks > 0].sample(frac=1, random_state=0)
    recording = read(listed.to_csv(), absent="zero")
    assert recording["activity"].to_dict() == walks.to_dict()
    assert recording.attrs == {"format": "table", "epoch_seconds": 60}


def test_the_night_between_two_files_is_filled_too(tmp_path, walks):
    for day, steps in walks[walks > 0].groupby(lambda time: time.day):
        steps.to_csv(tmp_path / f"{day}.csv")
    assert read_recording(tmp_path, absent="zero")["activity"].to_dict() == walks.to_dict()


@pytest.mark.parametrize(
    ("clocks", "epoch", "expected"),
    [
        (["10:00", "10:02", "10:02", "10:03"], 60, [1, 0, 5, 4]),
        (["10:00", "10:15", "10:45", "11:15"], 900, [1, 2, 0, 3, 0, 4]),
        (["10:00:50", "10:01:07", "10:01:30", "10:03:01"], 60, [1, 5, 0, 4]),
    ],
    ids=["twice in a minute", "quarters of an hour", "on no grid"],
)
def test_records_add_up_in_their_epoch(read, clocks, epoch, expected):
    rows = "".join(f"2024-03-04 {clock},{n}\n" for n, clock in enumerate(clocks, start=1))
    recording = read("time,steps\n" + rows, absent="zero")
    assert recording["activity"].tolist() == expected
    assert (str(recording.index[0].time()), recording.attrs["epoch_seconds"]) == ("10:00:00", epoch)


def test_a_listed_gap_stays_missing(read):
    content = "time,steps\n2024-03-04 10:00,1\n2024-03-04 10:01,NA\n2024-03-04 10:03,2"
    np.testing.assert_array_equal(read(content, absent="zero")["activity"], [1, np.nan, 0, 2])


def test_without_the_option_there_are_no_figures_but_the_cure(read, walks):
    listed = walks[walks > 0]
    with pytest.warns(DataWarning, match="absent='zero'"):
        recording = read(listed.to_csv())
    for compute in (RestActivityModel().fit, rhythm_summary):
        with pytest.raises(ValueError, match="absent='zero'"):
            compute(recording)
    with pytest.raises(ValueError, match=r"does not advance.*absent='zero'"):
        read(listed.iloc[[0, 1, 1]].to_csv())


def test_gaps_in_a_table_with_zeros_and_absent_days_raise_no_doubt(read, walks):
    assert len(read(walks.iloc[np.arange(len(walks)) % 10 < 5].to_csv())) > 1000
    assert len(read("date,steps\n2024-03-01,900\n2024-03-02,8\n2024-03-09,7\n2024-03-20,5")) == 4


WITHINGS = (
    "start,duration,value\n"
    "2024-03-04T10:06:00+01:00,[60],[21]\n"
    '2024-03-04T10:00:00+01:00,"[60,120,60]","[8,6,40]"\n'
)


def test_withings_lists_are_unpacked_and_filled(read):
    recording = read(WITHINGS, "raw_tracker_steps.csv")
    assert recording["activity"].tolist() == [8, 3, 3, 40, 0, 0, 21]
    assert str(recording.index[0]) == "2024-03-04 10:00:00+01:00"
    assert recording.attrs == {"format": "withings", "epoch_seconds": 60}


def test_only_its_name_says_what_a_withings_file_holds(read):
    with pytest.raises(ValueError, match="other than steps"):
        read(WITHINGS, "raw_hr_hr.csv")
    with pytest.warns(DataWarning, match="taken as Withings' steps"):
        read(WITHINGS, "ann.csv")


@pytest.mark.parametrize(
    ("wrong", "cause"), [("[8,6]", "line 3: .*does not match"), ("[8,x,1]", "line 3: 'x'")]
)
def test_a_damaged_withings_list_is_named(read, wrong, cause):
    with pytest.raises(ValueError, match=cause):
        read(WITHINGS.replace("[8,6,40]", wrong))


def test_apple_health_counts_steps_alone_and_each_once(read):
    records = [
        ("StepCount", "Watch", "10:00:10", "10:02:10", 100),
        ("HeartRate", "Watch", "10:03:00", "10:03:00", 70),
        ("StepCount", "Watch", "10:04:00", "10:04:20", 7),
        ("StepCount", "Watch", "10:04:30", "10:04:50", 2),
        ("StepCount", "Phone", "10:01:00", "10:02:00", 60),
    ]
    line = "HKQuantityTypeIdentifier{},{},2024-03-04 {} -0500,2024-03-04 {} -0500,{}\n"
    rows = "".join(line.format(*record) for record in records)
    recording = read("type,sourceName,startDate,endDate,value\n" + rows)
    assert recording["activity"].tolist() == [50, 60, 0, 0, 9]
    assert str(recording.index[0]) == "2024-03-04 10:00:00-05:00"


def save_google_fit(folder, steps_by_day, offset="+01:00"):
    """Write simulated daily files, in each of which only the row of 08:00 has steps."""
    folder.mkdir(parents=True)
    clocks = pd.date_range("2024", periods=97, freq="15min").strftime("%H:%M:%S.000" + offset)
    for day, steps in steps_by_day.items():
        table = pd.DataFrame({"Start time": clocks[:-1], "End time": clocks[1:], "Calories": 18.2})
        if steps:
            table.loc[32, "Step count"] = steps
        table.to_csv(folder / f"2024-03-{day:02}.csv", index=False)
    (folder / "Daily activity metrics.csv").write_text("Date,Step count\n2024-03-04,9\n")
    return folder


def test_google_fit_takes_dates_from_names_and_blanks_as_zero(tmp_path):
    recording = read_recording(save_google_fit(tmp_path / "fit", {4: 100, 5: 0, 7: 30}))
    activity = recording["activity"]
    assert recording.attrs == {"format": "google_fit", "epoch_seconds": 900}
    assert activity.groupby(activity.index.day).count().to_dict() == {4: 96, 5: 96, 7: 96}
    found = {str(time): steps for time, steps in activity[activity > 0].items()}
    assert found == {"2024-03-04 08:00:00+01:00": 100, "2024-03-07 08:00:00+01:00": 30}


def test_each_folder_of_google_fit_is_one_person(tmp_path):
    days = {"a": {4: 1, 5: 2}, "b": {6: 10, 7: 20}}
    folders = [save_google_fit(tmp_path / name / "Fit", steps) for name, steps in days.items()]
    assert read_recordings(folders)["activity"].groupby("subject").sum().tolist() == [3, 30]


def test_a_renamed_day_of_google_fit_needs_its_date(tmp_path):
    day = (save_google_fit(tmp_path / "fit", {4: 5}) / "2024-03-04.csv").rename(tmp_path / "a.csv")
    with pytest.raises(ValueError, match="date only in its name"):
        read_recording(day)
    activity = read_recording(day, start="2024-03-04", epoch="15min")["activity"]
    assert (activity.count(), str(activity.idxmax())) == (96, "2024-03-04 08:00:00")


SECONDS = np.tile([30, 1, 2, 1, 600, 2], 5)
BEGINS = pd.Timestamp("2024-03-04 08:00") + pd.to_timedelta(SECONDS.cumsum() - SECONDS, "s")


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"Event Type": 2, "Cumulative Step Count": 1}, "an activPAL file of events"),
        ({"Duration (s)": SECONDS}, "events of different lengths, from 1 to 600 s"),
        ({"duration_ms": 1000 * SECONDS}, "events of different lengths, from 1 to 600 s"),
        ({"end": BEGINS + pd.to_timedelta(SECONDS, "s")}, "different lengths, .* column 'end'"),
    ],
)
def test_events_are_not_taken_for_epochs(read, columns, cause):
    table = pd.DataFrame({"time": BEGINS, "steps": SECONDS % 7} | columns)
    with pytest.raises(ValueError, match=cause):
        read(table.to_csv(index=False), absent="zero")


def test_epochs_may_state_their_length(read, walks):
    listed = walks[walks > 0].to_frame()
    table = listed.assign(duration=listed["steps"] % 60, end=listed.index + pd.Timedelta("1min"))
    assert read(table.to_csv(), absent="zero")["activity"].to_dict() == walks.to_dict()


def test_a_running_total_is_refused_even_if_it_is_reset_each_day(read, walks):
    for total in (walks.cumsum(), walks.groupby(walks.index.day).cumsum()):
        with pytest.raises(ValueError, match="'steps' is a running total"):
            read(total.to_csv())
