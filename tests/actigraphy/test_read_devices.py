"""Small exports of each device, in the forms that real ones take, whole and damaged."""

import gzip
import sqlite3
import traceback
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skhsmm.actigraphy import read_recording
from skhsmm.actigraphy._readers.parsing import decoding

# Every export below holds these three epochs, on dates that are valid in both orders.
TIMES = pd.date_range("2024-03-04 23:58", periods=3, freq="min")
COUNTS = [10, 20, 30]


def awd(date="04-Mar-2024", clock="23:58", code=" 4 ", subject="41\nV1\nF", rows="10\n20 M\n30"):
    return "\n".join(["Ann", date, clock, code, subject, rows])


def actilife(rows, claim="d/M/yyyy", start="4/3/2024", end="11/3/2024", epoch="00:01:00", mode=0):
    return (
        f"------ Data File Created By ActiGraph GT3X ActiLife v6 date format {claim} ------\n"
        f"Serial Number: X1\nStart Time 23:58:00\nStart Date {start}\n"
        f"Epoch Period (hh:mm:ss) {epoch}\nDownload Time 09:00:00\nDownload Date {end}\n"
        f"Current Memory Address: 0\nCurrent Battery Voltage: 4.1     Mode = {mode}\n"
        f"{'-' * 50}\n{rows}"
    )


def rows(template):
    lines = zip(TIMES.strftime(template + "\n"), COUNTS, strict=True)
    return "".join(line.replace("#", str(count)) for line, count in lines)


GERMAN = (
    '"Actiware-Exportdatei (Version 05.00 )"\n"Anzahl der Proben:","999"\n\n'
    '"AKTIVITÄT","1","04.03.2024","23:58:00"\n\n"Zeile","Datum","Zeit","Markierung",\n'
    '"1","04.03.2024","23:59:00","Markierung!",\n\n"Aktivität:","Aktivität (Anzahl)"\n\n'
    '"Zeile","Datum","Zeit","Status „Nicht am Handgelenk“","Aktivität","Weißes Licht",\n\n'
) + rows('"1","%d.%m.%Y","%H:%M:%S","0","#","0,25",')
ACTTRUST = (
    "#ActLogModel=2.0.0\n+---+ Condor Instruments Report +---+\nINTERVAL : 60\n+------+\n"
    "DATE/TIME;MS;PIM;PIMn\n"
) + rows("%d/%m/%Y %H:%M:%S;0;#;0.5")
BIOBANK = "time,acc,imputed\n" + rows("%Y-%m-%d %H:%M:%S.000+0000 [Europe/London],#,0")

EXPORTS = {
    "awd": awd(),
    "awd 12-hour": awd(clock="11:58:00 PM "),
    "awd in German": awd(date="04-Mrz-2024"),
    "awd with blanks": awd(subject="\nV1\n").removeprefix("Ann"),
    "awd with light": awd(rows="10 , 0,50\n20 , 1,25 M\n30 , 2,00"),
    "actiware in German": GERMAN,
    "actiware with semicolons": GERMAN.replace('","', ";").replace('",', "").replace('"', ""),
    "actiware without sections": "Line,Date,Time,Activity\n" + rows("1,%m/%d/%Y,%I:%M:%S %p,#"),
    "actilife with one axis": actilife("10\n20\n30"),
    "actilife with a wrong claim": actilife("10\n20\n30", start="3/4/2024", end="3/19/2024"),
    "actilife downloaded later": actilife("10\n20\n30", claim="M/d/yyyy", end="1/4/2024"),
    "actilife named": actilife("Steps;Axis1\n1;10\n2;20\n3;30"),
    "actilife stamped": actilife("TimeStamp,axis1\n" + rows("%Y-%m-%dT%H:%M:%SZ,#")),
    "actilife stamped without names": actilife(rows("%m/%d/%Y,%H:%M:%S,#,1,2"), mode=12),
    "actilife scored": "Sleep epochs\nDate,Time,Axis1,Sleep or Awake?\n"
    + rows("%m/%d/%Y,%I:%M %p,#,S"),
    "acttrust": ACTTRUST,
    "bba": BIOBANK,
    "bba without stamps": "acceleration (mg) - 2024-03-04 23:58:00 - 2024-03-05 00:00:00 - "
    "sampleRate = 60 seconds,imputed\n10,0\n20,0\n30,0",
    "table": "time,activity,note\n" + rows("%Y-%m-%d %H:%M,#,a"),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")

    def read(content, name="export", **arguments):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(folder / name, **arguments)

    return read


def agd(*statements):
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as database:
        database.execute("CREATE TABLE settings (settingName, settingValue)")
        database.execute("INSERT INTO settings VALUES ('epochlength', '60')")
        database.execute("CREATE TABLE data (dataTimestamp INTEGER, steps REAL, axis1 REAL)")
        for minute, count in enumerate(COUNTS):
            ticks = 638_451_934_800_000_000 + minute * 600_000_000
            database.execute("INSERT INTO data VALUES (?, NULL, ?)", (ticks, count))
        for statement in statements:
            database.execute(statement)
        return database.serialize()


def assert_the_three_epochs(recording, format):
    assert list(recording.index.tz_localize(None)) == list(TIMES)
    assert recording["activity"].tolist() == COUNTS
    assert recording.attrs == {"format": format, "epoch_seconds": 60}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", EXPORTS)
def test_exports_are_told_by_content(read, name, encoding):
    assert_the_three_epochs(read(EXPORTS[name].encode(encoding)), name.split()[0])


@pytest.mark.parametrize(("code", "seconds"), [("1", 15), ("20", 300), ("81", 2), ("c2", 10)])
def test_awd_epoch_codes(read, code, seconds):
    assert read(awd(code=code)).index[1] - TIMES[0] == pd.Timedelta(seconds=seconds)


def test_awd_keeps_its_channels(read):
    channels = read(EXPORTS["awd with light"]).drop(columns="activity").to_dict("list")
    assert channels == {"channel_2": [0.5, 1.25, 2], "marker": [0, 1, 0]}


def test_actiware_off_wrist_and_missing_marks(read):
    recording = read(GERMAN.replace('"0","10"', '"1","10"').replace('"20"', '"kZ"'))
    np.testing.assert_array_equal(recording["activity"], [np.nan, np.nan, 30])
    assert recording["Weißes Licht"].tolist() == [0.25] * 3


def test_actiware_in_an_unknown_language_takes_activity_column(read):
    content = GERMAN.replace("Aktivität", "Liike").replace('"Zeile","Datum","Zeit"', "R,Pvm,Klo")
    assert_the_three_epochs(read(content, activity_column="Liike"), "actiware")


def test_actiware_sections_settle_a_single_day(read):
    table = EXPORTS["actiware without sections"].splitlines()[:3]
    content = "\n".join(["Actiware Export File", "End Date:,3/14/2024", *table])
    assert read(content).index[0] == TIMES[0]


@pytest.mark.parametrize(
    ("mode", "row", "channels"),
    [
        (1, "1,2", ["steps"]),
        (13, "1,2,3,4", ["axis2", "axis3", "steps"]),
        (44, "1,2,3,4", ["axis2", "axis3", "incline"]),
        (13, "1,2", ["column_2"]),
    ],
)
def test_actilife_mode_names_bare_columns(read, mode, row, channels):
    assert list(read(actilife(row, mode=mode))) == ["activity", *channels]


def test_acttrust_keeps_jitter_and_breaks_ties(read):
    recording = read(ACTTRUST.replace("23:59:00;0", "23:58:00;250"))
    assert recording.index[1] - recording.index[0] == pd.Timedelta(milliseconds=250)
    assert recording.attrs["epoch_seconds"] == 60


@pytest.mark.parametrize("start", ["2024-03-31 00:30", "2024-10-27 00:30"])
def test_biobank_across_a_clock_change(read, start):
    index = pd.date_range(start, periods=12, freq="15min", tz="Europe/London")
    stamps = index.strftime("%Y-%m-%d %H:%M:%S.%f%z [Europe/London],1.5\n")
    recording = read(gzip.compress(("time,acc\n" + "".join(stamps)).encode()))
    assert [str(time) for time in recording.index] == [str(time) for time in index]
    assert recording.attrs == {"format": "bba", "epoch_seconds": 900}


def test_biobank_imputed_rows_are_missing(read):
    recording = read(BIOBANK.replace(",20,0", ",20,1"))
    np.testing.assert_array_equal(recording["activity"], [10, np.nan, 30])


def test_agd_is_read_and_left_untouched(tmp_path):
    path = tmp_path / "odd? name#.agd"
    path.write_bytes(agd())
    assert_the_three_epochs(read_recording(path), "agd")
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], agd())


def test_agd_with_pending_changes_is_refused(tmp_path):
    (tmp_path / "open.agd").write_bytes(agd())
    (tmp_path / "open.agd-wal").write_bytes(b"rows")
    with pytest.raises(ValueError, match="close the file"):
        read_recording(tmp_path / "open.agd")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_LINES", "MAX_CELLS"])
def test_agd_is_within_the_limits(read, monkeypatch, limit):
    monkeypatch.setattr(decoding, limit, 2)
    with pytest.raises(ValueError, match="over the limit"):
        read(agd())


FAULTS = {
    "line 4: '3' is none of the AWD epoch codes": awd(code="3"),
    "line 7: '10' stands where the sex belongs": awd(subject="41\nV1"),
    "line 9: 'x' .*not a finite number": awd(rows="1\nx"),
    "line 2: .*pass dayfirst": awd(date="04/03/2024"),
    "no epoch table": GERMAN.partition('"Aktivität:"')[0],
    "raw acceleration .*line 5": actilife("0.1,0.2,0.9", epoch="00:00:00"),
    "raw acceleration .*'Accelerometer X'": "Timestamp,Accelerometer X\n1/2/2024 10:00,0.1",
    "line 11: 'x' .*not a finite number": actilife("x,1,2\n1,2,3\n1,2,3"),
    "no 'Start Date'": actilife("1\n2", start=""),
    "damaged": agd()[:5000],
    "no table 'data'": agd("DROP TABLE data", "CREATE VIEW data AS SELECT 1"),
    "no rows of data": agd("DELETE FROM data"),
    "row 2: 'x' .*not a finite number": agd("UPDATE data SET axis1 = 'x' WHERE rowid = 2"),
    "row 1: 'dataTimestamp' is not a time": agd("UPDATE data SET dataTimestamp = 5"),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_name_the_file_and_the_cause(read, cause):
    with pytest.raises(ValueError, match=f"export: .*{cause}"):
        read(FAULTS[cause])


def test_a_damaged_awd_header_is_told_by_the_extension(read):
    with pytest.raises(ValueError, match="an AWD file begins with"):
        read(awd(clock="noon"), name="ann.AWD")


def check_read_or_refused(read, content, **arguments):
    try:
        recording = read(content, **arguments)
    except ValueError as error:
        # numpy, pandas and int() raise ValueError too, but one of theirs is a crash.
        origin = traceback.extract_tb(error.__traceback__)[-1]
        if "_readers" not in origin.filename or not origin.line.startswith("raise"):
            raise
        return
    assert (recording.index[1:] > recording.index[:-1]).all()
    assert (recording.columns[0], recording["activity"].dtype) == ("activity", float)
    assert not np.isinf(recording["activity"]).any()
    assert recording.attrs["epoch_seconds"] > 0


seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
SCRAPS = [b"\n", b'"', b",", b";", b"\t", b" ", b"0", b"9" * 30, b"-", b".", b":", b"/", b"Z"]
edits = st.lists(
    st.tuples(
        st.integers(0, 999), st.integers(0, 12), st.sampled_from(SCRAPS) | st.binary(max_size=3)
    ),
    min_size=1,
    max_size=4,
)
ARGUMENTS = [{}, {"timezone": "Europe/Berlin"}, {"dayfirst": True}, {"start": TIMES[0], "epoch": 1}]


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.DataWarning")
@seeded
@given(st.sampled_from(list(EXPORTS.values())), edits, st.sampled_from(ARGUMENTS))
def test_damaged_exports_never_crash(read, export, edits, arguments):
    content = bytearray(export.encode())
    for thousandths, length, scrap in edits:
        position = len(content) * thousandths // 1000
        content[position : position + length] = scrap
    check_read_or_refused(read, bytes(content), **arguments)


@seeded
@given(st.integers(16, 400), st.integers(0, 3), st.binary(min_size=1, max_size=4))
def test_damaged_databases_never_crash(read, offset, page, scrap):
    content = bytearray(agd())
    # SQLite keeps its header at the start of the file and fills each page from the end.
    position = 4096 * page - offset if page else offset
    content[position : position + len(scrap)] = scrap
    check_read_or_refused(read, bytes(content))


@seeded
@given(st.binary(max_size=60) | st.text('0123456789,;.:-/ "\n\tTMé', max_size=80))
def test_noise_never_crashes(read, content):
    check_read_or_refused(read, content)
