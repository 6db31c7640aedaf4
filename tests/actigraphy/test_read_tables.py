"""Plain tables as people save them, and the faults that they can have."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

from skhsmm.actigraphy import read_recording
from skhsmm.actigraphy._readers.parsing import decoding
from skhsmm.exceptions import DataWarning

TIMES = ["2024-01-31 23:58:00", "2024-01-31 23:59:00", "2024-02-01 00:00:00"]
CLEAN = "time,activity\n{},12.5\n{},NA\n{},1300\n".format(*TIMES)


@pytest.fixture
def read(tmp_path):
    def read(content, **arguments):
        path = tmp_path / "wrist.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(path, **arguments)

    return read


def stamped(stamps):
    return "time;activity\n" + "".join(f"{stamp};{n}\n" for n, stamp in enumerate(stamps))


def times(recording):
    return [str(time) for time in recording.index]


SAME_TABLE = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.replace("activity", "Activité").encode("cp1252"),
    "stray byte": b"\xe9\n" + CLEAN.replace("activity", "Aktivität").encode(),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\r\n,\r\n  \r\n"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ",").replace("1300", "1.300"),
    "quoted decimal comma": CLEAN.replace("12.5", '"12,5"'),
    "thousands": CLEAN.replace("1300", '"1,300"'),
    "titles": "sep=,\nActivity\nSubject,12\nStart,2024-01-31,23:58\n\n" + CLEAN,
    "units": CLEAN.replace("activity\n", "Activity (counts)\nlocal,counts/min\n"),
    "case and spaces": CLEAN.upper().replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("NA\n", "NA\ntime,activity\n"),
    "unknown names": CLEAN.replace("time,activity", "when,value"),
    "no header": CLEAN.partition("\n")[2],
    "date and time apart": CLEAN.replace("time", "Date,Time").replace(" ", ","),
    "newest first": "activity,time\n1300,{2}\n,{1}\n12.5,{0}".format(*TIMES),
    "off wrist": "time,activity,Off-Wrist\n{},12.5,0\n{},7,1\n{},1300,0".format(*TIMES),
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_saved_variants_read_alike(read, content):
    recording = read(content)
    assert times(recording) == TIMES
    np.testing.assert_array_equal(recording["activity"], [12.5, np.nan, 1300])
    assert recording.attrs == {"format": "table", "epoch_seconds": 60}


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "wrist.csv").write_text(CLEAN)
    assert times(read_recording("~/wrist.csv")) == TIMES


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%y %H:%M",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M",
        "%y-%m-%d %H:%M",
        "%d.%m.%Y %H.%M.%S",
        "%Y/%m/%d %H:%M:%S.000",
        "00%y-%m-%dT%H:%M",
        "%Y%m%dT%H%M%S",
        "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%A, %B %d, %Y %I:%M %p",
    ],
)
def test_date_spellings_are_settled_by_midnight(read, spelling):
    index = pd.date_range("2024-03-04 23:58", periods=4, freq="min")
    assert list(read(stamped(index.strftime(spelling))).index) == list(index)


def test_midnight_may_lack_its_time(read):
    assert times(read(stamped([*TIMES[:2], "2024-02-01"]))) == TIMES


@pytest.mark.parametrize(("dayfirst", "day"), [(True, "2024-02-01"), (False, "2024-01-02")])
def test_dayfirst_settles_a_single_day(read, dayfirst, day):
    content = stamped(["01/02/2024 10:00", "01/02/2024 10:01"])
    assert times(read(content, dayfirst=dayfirst))[0] == f"{day} 10:00:00"


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_decimal_settles_three_digits(read, decimal, value):
    content = "time;activity\n{};1,234\n{};7".format(*TIMES)
    assert read(content, decimal=decimal)["activity"].tolist() == [value, 7]


def test_columns_can_be_chosen_and_the_others_are_kept(read):
    content = 'from,to,activity,left,note\n{0},{1},1,2,"a\nb"\n{1},{2},3,4,\n'.format(*TIMES)
    recording = read(content, time_column="TO", activity_column="Left")
    assert times(recording) == TIMES[1:]
    assert list(recording) == ["activity", "from", "activity (2)", "note"]
    assert recording.iloc[0].tolist() == [2, TIMES[0], 1, "a\nb"]


@pytest.mark.parametrize("name", ["Иванов", "厄厩爸崇厄厩爸崇", "→≥™"])
def test_utf8_is_never_taken_for_a_code_page(read, name):
    assert list(read("time,activity,{}\n{},1,2\n{},3,4".format(name, *TIMES))) == ["activity", name]


@pytest.mark.parametrize(("title", "encoding"), [("被験者 山田", "cp932"), ("Ťuk Łódź", "cp1250")])
def test_a_title_in_any_code_page_leaves_the_numbers_right(read, title, encoding):
    assert read(f"{title}\n{CLEAN}".encode(encoding))["activity"].sum() == 1312.5


def test_encoding_reads_another_code_page(read):
    content = "time,ruch,światło\n{},1,2\n{},3,4".format(*TIMES).encode("cp1250")
    assert list(read(content, encoding="cp1250", activity_column="ruch")) == ["activity", "światło"]


@pytest.mark.parametrize("epoch", [60, "60", "1min", pd.Timedelta(minutes=1)])
@pytest.mark.parametrize(
    "content", ["counts\n1,5\nNA\n3\n", "1.5\nNA\n3", "time,activity\n0,1.5\n1,\n2,3"]
)
def test_start_and_epoch_time_a_table_without_stamps(read, content, epoch):
    recording = read(content, start=TIMES[0], epoch=epoch)
    assert times(recording) == TIMES
    np.testing.assert_array_equal(recording["activity"], [1.5, np.nan, 3])


def test_unix_time_is_given_in_the_timezone(read):
    recording = read(stamped([1706745480, 1706745540]), timezone="Asia/Tokyo")
    assert times(recording)[0] == "2024-02-01 08:58:00+09:00"


SPRING = pd.date_range("2024-03-30 23:00", periods=16, freq="15min", tz="Europe/Berlin")
AUTUMN = pd.date_range("2024-10-27 00:00", periods=24, freq="15min", tz="Europe/Berlin")


def test_spring_is_kept_as_written(read):
    recording = read(stamped(SPRING.tz_localize(None)))
    assert list(recording.index) == list(SPRING.tz_localize(None))
    assert recording.attrs["epoch_seconds"] == 900


@pytest.mark.parametrize(
    "index",
    [SPRING, AUTUMN, AUTUMN[::4], AUTUMN[:10], AUTUMN[13:], AUTUMN.delete(range(9, 14))],
    ids=["spring", "autumn", "hourly", "ends in it", "starts in it", "gap in it"],
)
def test_timezone_places_local_time(read, index):
    recording = read(stamped(index.tz_localize(None)), timezone="Europe/Berlin")
    assert times(recording) == [str(time) for time in index]


@pytest.mark.parametrize("index", [SPRING, AUTUMN])
def test_timezone_places_a_clock_that_ignores_the_change(read, index):
    steady = pd.date_range(index[0].tz_localize(None), periods=len(index), freq="15min")
    assert list(read(stamped(steady), timezone="Europe/Berlin").index) == list(index)


def test_offsets_resolve_autumn(read):
    with pytest.warns(DataWarning, match="offset changes"):
        assert list(read(stamped(AUTUMN)).index) == list(AUTUMN)


NO_STAMPS = {"start": TIMES[0], "epoch": 60}
FAULTS = [
    ("", {}, "is empty"),
    ("time,activity\n", {}, "no rows of data"),
    (stamped(TIMES[:1]), {}, "single row"),
    (b"PK\x03\x04", {}, "Excel workbook"),
    (CLEAN.replace("12.5", "\0"), {}, "line 2 .*binary"),
    (gzip.compress(CLEAN.encode())[:-9], {}, "cut short"),
    (b"time\n\xe9", {"encoding": "utf-8"}, "not utf-8 text; .*encoding"),
    (CLEAN.replace("1300", "about 6"), {}, "line 4: 'about 6' .*not a finite number"),
    (CLEAN.replace("1300", "1e999"), {}, "line 4: '1e999'"),
    (CLEAN.replace("1300", "10²"), {}, "line 4: '10²'"),
    (CLEAN.replace("1300", '"1,5"'), {}, "line 4: '1,5' .*decimal"),
    (CLEAN.replace("12.5", '"1,234"'), {}, "line 2: '1,234' .*pass decimal"),
    (CLEAN.replace(",", ";").replace("12.5", "1.234"), {}, "line 2: '1.234' .*pass decimal"),
    (CLEAN.replace("12.5", "12,5"), {}, "line 2: .*3 cells, but the header has 2"),
    (CLEAN.replace(",1300", ""), {}, "line 4: .*only 1 of 2 cells"),
    (CLEAN.replace("12.5", '"12.5'), {}, "line 2 opens a quotation mark"),
    (CLEAN + "Total,1312.5", {}, "line 5: 'Total' is not a time stamp"),
    (CLEAN.replace(TIMES[0], ""), {}, "line 2: '' is not a time stamp"),
    (CLEAN.replace("23:59", "23:61"), {}, "line 3: .*time of day"),
    (CLEAN.replace("23:58:00", "23:58Z"), {}, "line 3: .*offset"),
    (CLEAN.replace("23:59", "23:58"), {}, "line 2 .*line 3 .*repeated row"),
    (CLEAN.replace("activity", "light"), {}, "pass activity_column, one of 'light'"),
    (CLEAN, {"activity_column": "x"}, "activity_column='x' is not among 'activity'"),
    (CLEAN, NO_STAMPS, "leave out start and epoch"),
    (f"time,Counts,CPM\n{TIMES[0]},1,2", {}, "any of .*pass activity_column"),
    (f"a,b,activity\n{TIMES[0]},{TIMES[1]},1", {}, "'a', 'b'; pass time_column"),
    (stamped(["01/02/2024 10:00", "01/02/2024 10:01"]), {}, "line 2: .*pass dayfirst"),
    (stamped(["13/10/14 10:00", "13/10/14 10:01"]), {}, "day first or year first"),
    (stamped(["13/01/2024 10:00", "01/14/2024 10:00"]), {}, "line 3: .*another order"),
    (stamped(["13/01/2024 10:00"]), {"dayfirst": False}, "line 2: .*dayfirst=False"),
    (stamped(["10:00", "10:01"]), {}, "no calendar date.*start and epoch"),
    (stamped([1706745480, 1706745540]), {}, "Unix time.*pass timezone"),
    (stamped(AUTUMN.tz_localize(None)), {}, r"line 13 \(.*02:45.*line 14 \(.*pass timezone"),
    (stamped(AUTUMN.tz_localize(None)), {"timezone": "Asia/Tokyo"}, "no clock change"),
    ("activity\n1\n2\n", {}, "start and epoch"),
    ("activity\n1\n\n2\n", NO_STAMPS, "line 3 is empty"),
    ("activity\n1\n2\n", {"start": "soon", "epoch": 60}, "start must be .*'soon'"),
]


@pytest.mark.parametrize(("content", "arguments", "cause"), FAULTS, ids=[f[2] for f in FAULTS])
def test_faults_name_the_file_and_the_cause(read, content, arguments, cause):
    with pytest.raises(ValueError, match=re.escape("wrist.csv: ") + ".*" + cause):
        read(content, **arguments)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("activity_column", 1),
        ("dayfirst", "yes"),
        ("decimal", ";"),
        ("encoding", "hex"),
        ("timezone", "Berlin"),
        ("start", TIMES[0]),
        ("epoch", "often"),
        ("epoch", 0),
    ],
)
def test_invalid_arguments_are_named(read, argument, value):
    with pytest.raises(ValueError, match=f"^{argument} .*{value!r}"):
        read(CLEAN, **{argument: value})


def test_a_missing_file_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        read_recording(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("limit", "value", "unit"),
    [("MAX_BYTES", 5000, "MiB"), ("MAX_LINES", 99, "lines"), ("MAX_CELLS", 99, "cells")],
)
def test_limits_apply_after_decompression(read, monkeypatch, limit, value, unit):
    monkeypatch.setattr(decoding, limit, value)
    with pytest.raises(ValueError, match=f"over the limit of .* {unit}"):
        read(gzip.compress(CLEAN.encode() * 100))


@pytest.mark.parametrize(
    ("name", "hour"),
    [("timestamp_utc", 18), ("Time (GMT)", 18), ("timeUTC", 18), ("Time (UTC-5)", 23)],
)
def test_a_column_that_is_named_as_utc_is_converted(read, name, hour):
    assert read(CLEAN.replace("time", name), timezone="America/New_York").index[0].hour == hour


def test_a_changing_offset_suggests_a_timezone(read):
    content = stamped(["2024-10-27 02:59:00+02:00", "2024-10-27 02:00:00+01:00"])
    with pytest.warns(UserWarning, match="pass timezone"):
        assert read(content).index[1].hour == 3
    assert read(content, timezone="Europe/Berlin").index[1].hour == 2


@pytest.mark.parametrize("n_minutes", [40, 400])
def test_an_epoch_that_changes_within_a_file_is_refused(tmp_path, n_minutes):
    minutes = np.append(np.arange(n_minutes), n_minutes + 5 * np.arange(100))
    times = pd.Timestamp("2024-03-04") + pd.to_timedelta(minutes, "min")
    pd.DataFrame({"time": times, "activity": minutes % 7}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=r"the epoch changes: most rows are (60|300) s apart"):
        read_recording(tmp_path / "a.csv")


def test_a_column_of_zones_can_say_that_the_times_are_in_utc(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("time,Time zone,activity\n2024-01-04 10:00,UTC,3\n2024-01-04 10:01,UTC,1\n")
    with pytest.warns(DataWarning, match="times are in UTC"):
        read_recording(path)
    assert read_recording(path, timezone="Europe/Berlin").index[0].hour == 11
