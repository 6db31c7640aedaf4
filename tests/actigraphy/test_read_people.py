"""Several people in a table or a folder."""

import pandas as pd
import pytest

from skhsmm.actigraphy import read_recording, read_recordings
from skhsmm.exceptions import DataWarning


def person(label, start, counts):
    times = pd.date_range(start, periods=len(counts), freq="min", name="time")
    return pd.DataFrame({"id": label, "activity": counts}, times)


ANN, BO = person("007", "2024-03-04 23:58", [1, 2, 3]), person("7", "2024-04-01", [4, 5, 6])
IN_TURN = pd.concat([ANN, BO])
COUNTS = {"007": [1, 2, 3], "7": [4, 5, 6]}


@pytest.fixture
def saved(tmp_path):
    def saved(table, name="study.csv"):
        table.to_csv(tmp_path / name)
        return tmp_path / name

    return saved


def counts(recordings):
    return recordings["activity"].groupby("subject").agg(list).to_dict()


TABLES = {
    "in turn": IN_TURN,
    "interleaved": pd.concat([ANN, BO.set_axis(ANN.index)]).sort_index(kind="stable"),
    "newest first": IN_TURN[::-1],
    "merged cells": IN_TURN.assign(id=["007", "", "", "7", "", ""]),
    "beside a number for each row": IN_TURN.assign(participant=IN_TURN["id"], id=range(6)),
    **{name: IN_TURN.rename(columns={"id": name}) for name in ("Subject ID", "SEQN", "Proband")},
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_people_are_told_apart(saved, table):
    recordings = read_recordings(saved(table))
    assert recordings.index.names == ["subject", "time"]
    assert counts(recordings) == COUNTS
    assert list(recordings.loc["007"].index) == list(ANN.index)
    assert recordings.attrs == {"format": "table", "epoch_seconds": 60}


def test_read_recording_refuses_them_and_names_the_column(saved):
    with pytest.raises(ValueError, match=r"2 people, .*column 'id'.*read_recordings"):
        read_recording(saved(IN_TURN))


@pytest.mark.parametrize("labels", ["007", [1, 2, 3]])
def test_one_label_or_a_number_for_each_row_is_one_person(saved, labels):
    assert read_recording(saved(ANN.assign(id=labels)))["activity"].tolist() == [1, 2, 3]


def test_a_column_of_another_name_is_pointed_out_unless_one_person_is_named(saved):
    assert len(read_recording(saved(IN_TURN.assign(id="P1", visit=list("aaabbb"))))) == 6
    with pytest.warns(DataWarning, match="'cow' .*name it 'subject'"):
        read_recording(saved(IN_TURN.drop(columns="id").assign(cow=list("aaabbb"))))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (IN_TURN.assign(id=["a", "a", "", "b", "b", "b"]), "line 4: .*whose row"),
        (IN_TURN.assign(id=["a", "a", "a", "b", "b", "Total"]), "line 7: 'Total' .*alone"),
        (IN_TURN.assign(activity=[1, 2, 3, 4, "x", 6]), "subject '7': line 6: 'x'"),
    ],
)
def test_faults_name_the_line(saved, table, cause):
    with pytest.raises(ValueError, match=f"study.csv: {cause}"):
        read_recordings(saved(table))


def test_a_folder_names_people_by_file_and_labels_never_clash(saved, tmp_path):
    for name in ("7.csv", "ann.csv", "ann.txt", "bo.csv.gz", ".hidden"):
        saved(ANN, name)
    saved(IN_TURN)
    subjects = read_recordings(tmp_path).index.unique("subject").tolist()
    assert subjects == ["7.csv", "ann.csv", "ann.txt", "bo", "007", "study.csv/7"]


def test_different_zones_keep_their_own_clocks(saved, tmp_path):
    saved(ANN.tz_localize("Asia/Tokyo"), "ann.csv")
    saved(BO, "bo.csv")
    with pytest.warns(DataWarning, match="different time zones"):
        recordings = read_recordings(tmp_path)
    assert list(recordings.index.get_level_values("time")) == list(IN_TURN.index)


def test_one_person_settles_the_day_order_for_all(saved):
    table = pd.concat([person("a", "2024-03-04", [1, 2, 3]), person("b", "2024-03-14", [4, 5, 6])])
    for spelling in ("%d/%m/%Y %R", "%m/%d/%Y %R"):
        recordings = read_recordings(saved(table.set_axis(table.index.strftime(spelling))))
        assert list(recordings.index.get_level_values("time")) == list(table.index)


DAYS = person("P1", "2024-03-04 23:55", range(10))


@pytest.mark.parametrize("cut", [5, 3, 9], ids=["at midnight", "overlapping", "a single row"])
def test_files_with_one_identifier_are_one_recording(saved, tmp_path, cut):
    written = DAYS.set_axis(DAYS.index.strftime("%d/%m/%Y %R"))
    files = [saved(written[cut:], "a.csv"), saved(written[: max(cut, 5)], "b.csv")]
    for path in (files, tmp_path):
        assert read_recording(path)["activity"].to_dict() == DAYS["activity"].to_dict()
    saved(BO, "bo.csv")
    assert counts(read_recordings(tmp_path)) == {"P1": list(range(10)), "bo": [4, 5, 6]}


def test_another_signal_of_the_same_person_is_another_recording(saved, tmp_path):
    files = [saved(DAYS, "counts.csv"), saved(DAYS.rename(columns={"activity": "steps"}), "b.csv")]
    assert list(counts(read_recordings(tmp_path))) == ["b", "counts"]
    with pytest.raises(ValueError, match="different activity: 'activity' and 'steps'"):
        read_recording(files)


def test_files_on_either_side_of_a_clock_change_keep_their_instants(saved):
    spring = person("P1", "2024-03-31 00:56", range(8)).tz_localize("UTC")
    local = spring.tz_convert("Europe/Berlin")
    files = [saved(local[:4], "a.csv"), saved(local[4:], "b.csv")]
    with pytest.warns(DataWarning, match="zones differ.*pass timezone"):
        assert list(read_recording(files).index) == list(spring.index)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (DAYS[8:].assign(activity=0), r"a.csv and .*b.csv overlap and disagree: at .*00:03"),
        (DAYS.shift(freq="20s"), "overlap at .* disagree on the rows' times"),
        (DAYS.shift(freq="1D")[::2], "epochs differ"),
        (DAYS.shift(freq="1D").tz_localize("Asia/Tokyo"), "only one .* gives its zone"),
    ],
)
def test_files_that_do_not_fit_together_are_refused(saved, tmp_path, other, cause):
    files = [saved(DAYS, "a.csv"), saved(other, "b.csv")]
    for read, path in ((read_recording, files), (read_recordings, tmp_path)):
        with pytest.raises(ValueError, match=cause):
            read(path)


def test_files_without_dates_are_not_laid_over_each_other(tmp_path):
    for name, cells in (("a.csv", "4\nNA\n"), ("b.csv", "NA\n7\n")):
        (tmp_path / name).write_text("activity\n" + cells)
    with pytest.raises(ValueError, match="lay the 2 files over each other"):
        read_recording(tmp_path, start="2024-03-04", epoch=60)
    for name, day in (("a.csv", 7), ("b.csv", 1)):
        (tmp_path / name).write_text(f"time,dayofweek,activity\n10:00,{day},1\n10:01,{day},2\n")
    with pytest.raises(ValueError, match="have no dates, so they cannot be put in order"):
        read_recording(tmp_path)


def test_no_files_is_an_error():
    with pytest.raises(ValueError, match="at least one file"):
        read_recording([])


def test_a_column_of_names_is_pointed_out_even_without_a_gap(saved):
    table = person("", "2024-03-04", range(0, 12, 2)).drop(columns="id")
    with pytest.warns(DataWarning, match="'Name' changes, as if the rows were several people's"):
        read_recording(saved(table.assign(Name=["Ann"] * 3 + ["Bo"] * 3)))
