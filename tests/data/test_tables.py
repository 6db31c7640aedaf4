"""Frames of other libraries, symbols and labels."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from skhsmm import CircadianFeatures, SqrtScaler
from skhsmm._data._labels import read_labels
from skhsmm._data._sequences import read_frame
from skhsmm._data._tables import Columns, as_table, has_no_time
from tests.simulate import dated, subjects

SERIES = dated(np.arange(8.0) ** 2)


def to_polars():
    return SqrtScaler().set_output(transform="polars")


def test_polars_output_keeps_a_column_of_dates_under_its_name():
    frame = pl.from_pandas(SERIES.tz_localize("Asia/Tokyo").reset_index())
    assert to_polars().fit_transform(frame).equals(frame.select(pl.col("activity").sqrt(), "time"))


def test_polars_output_keeps_subjects_and_symbols():
    X = subjects([5, 7]).assign(mood=pd.Categorical(["low", None, "high"] * 4, ["low", "high"]))
    found = CircadianFeatures(4).set_output(transform="polars").fit_transform(X)
    assert isinstance(found, pl.DataFrame)
    assert_frame_equal(as_table(found), CircadianFeatures(4).fit_transform(X))


@pytest.mark.whole
def test_an_index_that_polars_output_cannot_carry_is_not_lost_in_silence():
    fitted = to_polars().fit(SERIES.reset_index(drop=True))
    with pytest.raises(ValueError, match="would drop the index of X"):
        fitted.transform(SERIES)
    scaled = make_pipeline(to_polars(), StandardScaler().set_output(transform="polars"))
    with pytest.raises(ValueError, match="transformed the column that carries the index"):
        as_table(scaled.fit_transform(SERIES))


@pytest.mark.whole
def test_rows_without_times_pass_a_step_that_was_fitted_with_them():
    assert has_no_time(as_table(to_polars().fit(SERIES).transform(SERIES.reset_index(drop=True))))


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names:UserWarning")
@pytest.mark.parametrize("transformer", [SqrtScaler(), CircadianFeatures(7)], ids=repr)
def test_scikit_learns_checks_of_polars_output(transformer):
    estimator_checks.check_set_output_transform_polars("transformer", transformer)
    estimator_checks.check_global_set_output_transform_polars("transformer", transformer)


def test_the_index_that_arrow_stores_is_no_column():
    table = pd.DataFrame({"y": [1.0, 2.0, 3.0]}, [0, 1, 5])
    assert_frame_equal(as_table(pa.Table.from_pandas(table)), table)


def test_the_limit_on_symbols_is_named():
    words = pd.DataFrame({"word": [f"w{i}" for i in range(101)]})
    assert len(Columns.learn(words[:100])[0].symbols[0]) == 100
    with pytest.raises(ValueError, match="101 different values, and the limit is 100"):
        Columns.learn(words)


PARTS = [np.zeros((2, 1)), np.zeros((3, 1))]


def ruled_out(known, X=PARTS):
    frame = read_frame(X, np.zeros((5, 1)), None)
    return read_labels(known, X, frame, np.ones((2, 2), bool)).ruled_out


@pytest.mark.parametrize("X", [PARTS, as_table(PARTS)], ids=["list", "after a transformer"])
@pytest.mark.parametrize(
    "known",
    [
        [[0, 1], [1, -1, 0]],
        [0, 1, 1, None, 0],
        [[1, 0], [0, 1], [0, 1], [np.nan, np.nan], [1, 0]],
        [np.eye(2), np.array([[False, True], [True, True], [True, False]])],
        pl.DataFrame({"a": [True, False, False, None, True], "b": [0, 1, 1, 1, 0]}),
    ],
)
def test_forms_of_known_states(known, X):
    assert_array_equal(ruled_out(known, X), [[0, 1], [1, 0], [1, 0], [0, 0], [0, 1]])


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        (np.tile([0.99, 0.01], (5, 1)), "0.99 at rows 0, 1.*not probabilities"),
        ([0, 1, 0.99, 1, 0], "0.99 at row 2.*not probabilities"),
        ([[0, 1, 1], [1, 0]], "Part 0 of known_states has length 3, but that sequence of X has 2"),
        ([np.ones((3, 2)), np.ones((2, 2))], "Part 0 of known_states has length 3"),
        ([[0, 1], [1], [1, 0]], "3 parts, but X has 2 sequences"),
    ],
)
def test_known_states_that_would_be_misread_are_refused(known, cause):
    with pytest.raises(ValueError, match=cause):
        ruled_out(known)
