"""From an index to steps, in training and for later rows."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skhsmm._data._sequences import read_frame
from skhsmm._data._tables import as_table

ZONE = "Europe/London"


def frame_of(index, fitted=None):
    values = np.zeros((len(index), 1))
    return read_frame(pd.DataFrame(values, index), values, None, fitted)


def dates(freq, count=30, start="2024-03-01", **options):
    return pd.date_range(start, periods=count, freq=freq, **options)


@pytest.mark.parametrize(
    ("training", "later", "step"),
    [
        (dates("h"), dates("10min"), "01:00:00"),
        (dates("h"), dates("10min", tz=ZONE), "01:00:00"),
        (dates("h", tz=ZONE), dates("10min"), "01:00:00"),
        (dates("h"), pd.timedelta_range(0, periods=9, freq="10min"), "01:00:00"),
        (dates("MS"), dates("D"), "1 month"),
        (dates("QE"), dates("MS"), "3 month"),
        (dates("D", tz=ZONE), dates("h", tz=ZONE), "1 days"),
        (dates("B"), dates("h", 9), "1 business day"),
    ],
)
def test_rows_closer_than_the_fitted_step_are_refused(training, later, step):
    with pytest.raises(ValueError, match=f"not evenly spaced.*a step is .*{step}"):
        frame_of(later, frame_of(training).axis).grid()


@pytest.mark.parametrize(
    ("training", "later", "stride"),
    [
        (dates("h"), dates("3h", tz=ZONE), 3),
        (dates("h", tz=ZONE), dates("2h"), 2),
        (dates("h"), dates("D", 9, tz=ZONE), 24),
        (pd.timedelta_range(0, periods=9, freq="h"), dates("2h"), 2),
        (dates("MS"), dates("QE"), 3),
        (dates("MS"), dates("MS") + pd.Timedelta("14D"), 1),
        (dates("D"), dates("D", 60, tz=ZONE), 1),
        (dates("B"), dates("B") + pd.to_timedelta(np.arange(30) % 3, "h"), 1),
        (dates("h"), pd.RangeIndex(9), 1),
        (pd.RangeIndex(9), dates("3h"), 1),
    ],
)
def test_later_rows_are_counted_in_fitted_steps(training, later, stride):
    grid = frame_of(later, frame_of(training).axis).grid()
    assert_array_equal(grid.places, stride * np.arange(len(later)))


def test_local_days_stay_at_midnight_for_a_model_of_days_without_a_zone():
    later = dates("D", 60, tz=ZONE)
    frame = frame_of(later[:1], frame_of(dates("D")).axis)
    assert frame.axis.index(frame.ticks[0] + frame.axis.step * np.arange(60)).equals(later)


def arrow_backed(index):
    return pd.Index(pd.arrays.ArrowExtensionArray(pa.array(index)))


@pytest.mark.parametrize(
    "convert",
    [
        arrow_backed,
        lambda index: index.to_period("h"),
        lambda index: index.to_period("h").astype(object),
        lambda index: index.astype(object),
        lambda index: pd.Index(list(index.to_numpy()), object),
    ],
)
def test_the_time_below_subjects_is_read_too(convert):
    times = dates("h", 9).delete([3, 4])
    table = pd.DataFrame({"y": 0.0}, pd.MultiIndex.from_product([["a", "b"], convert(times)]))
    assert list(as_table(table).index.get_level_values(-1)) == 2 * list(times)
    assert_array_equal(frame_of(table.index).grid().places[:9], [0, 1, 2, 5, 6, 7, 8, 9, 10])
    with pytest.raises(ValueError, match="last level"):
        frame_of(table.index.swaplevel())


def test_stamps_with_offsets_are_instants():
    times = dates("h", 5, "2024-03-30 23:00", tz=ZONE)
    parsed = pd.Index([pd.Timestamp(str(stamp)).to_pydatetime() for stamp in times], object)
    assert frame_of(parsed).index().equals(times.tz_convert("UTC"))


def test_a_missing_arrow_stamp_is_named():
    with pytest.raises(ValueError, match="no value at row 2"):
        frame_of(arrow_backed(dates("h", 4).insert(2, pd.NaT)))
