"""Exports that are not one stamped row an epoch in delimited text, and files that are refused."""

import io
import json
import sys
import zipfile
from datetime import time

import numpy as np
import openpyxl
import pandas as pd
import pytest

from skhsmm.actigraphy import read_recording, read_recordings
from skhsmm.actigraphy._readers.parsing import decoding
from skhsmm.exceptions import DataWarning

TIMES = pd.date_range("2024-03-04 23:58", periods=3, freq="min")  # a Monday
COUNTS = [10, 20, 30]
START = {"start": TIMES[0], "epoch": 60}


@pytest.fixture
def read(tmp_path):
    def read(content, name="export", reader=read_recording, **arguments):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(tmp_path / name, **arguments)

    return read


def rows(template):
    lines = zip(TIMES.strftime(template + "\n"), COUNTS, strict=True)
    return "".join(line.replace("#", str(count)) for line, count in lines)


def banner(mode, clock="23:58:00"):
    return (
        f"--- Data File Created By ActiGraph GT1M ---\nStart Time {clock}\nStart Date 3/4/2024\n"
        f"Epoch Period (hh:mm:ss) 00:01:00\nDownload Date 3/19/2024\nMode = {mode}\n{'-' * 20}\n"
    )


def motionwatch(counts="10,20,\n30,", extra=""):
    def channel(name, values):
        return f"<channel><name>{name}</name><epoch>60</epoch><data>{values}</data></channel>"

    start = f"<property><name>=StartTime</name><content>{TIMES[0]}</content></property>"
    log = channel("Light", "1,2,3") + channel("motion", counts) + start + extra
    return f'<?xml version="1.0"?><motionfile><log2><change>{log}</change></log2></motionfile>'


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def with_member(archive, text):
    content = io.BytesIO(archive)
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED) as added:
        added.writestr("xl/more", text)
    return content.getvalue()


def wide(header, *starts, width=60):
    names = [f"Steps{minute:02}" for minute in range(width)]
    values = np.arange(len(starts) * width).reshape(-1, width).astype(str)
    body = [[start, *row] for start, row in zip(starts, values, strict=True)]
    return "\n".join(map(",".join, [[header, *names], *body]))


FRAME = pd.DataFrame({"activity": COUNTS}, TIMES.rename("time"))
SHEET = [["time", "activity"], *zip(TIMES.to_pydatetime(), COUNTS, strict=True)]
WORKBOOK = workbook(Ann=SHEET)
GENEACTIV = "Device Type,GENEActiv  \nSubject Notes,\0\0\nStart Time,2024-03-04 23:58:00:000\n\n"
NSRR = "pid,activity,dayofweek,time\n"
ACTTRUST = "DATE/TIME;MS;EVENT;EXT TEMPERATURE;TEMPERATURE;PIM;STATE\n"
EXPORTS = {
    "actical": "Actical List Export File\nStart Time:,23:58\nDate,Time,Activity,Activity\n"
    ",,Intensity,Counts\n,,(1=low),\n" + rows("%d-%b-%y,%H:%M,1,#"),
    "actilife running on": banner(mode=1) + "  10  1  20\n  2  30  3\n",
    "actilife running on in three axes": banner(mode=12) + "10 1 1 20 2\n2 30",
    "actilife with dates alone": banner(0) + "Date,Axis1\n" + rows("%m/%d/%Y,#"),
    "actilife trimmed": banner(0, clock="20:00:00") + "Time,Axis1\n" + rows("%H:%M:%S,#"),
    "actilife with two activities": banner(4) + "Activity (Horizontal),Activity\n" + rows("1,#"),
    "acttrust in another order": "PIM;DATE/TIME\n" + rows("#;%d/%m/%Y %H:%M:%S"),
    "geneactiv": GENEACTIV + rows("%Y-%m-%d %H:%M:%S:000,0.1,0.2,0.9,5,0,30.5,#,0,0,0,9"),
    "geneactiv with decimal commas": GENEACTIV.replace(",", ";")
    + rows("%Y-%m-%d %H:%M:%S:000;0,1;0,2;0,9;5;0;30,5;#,0;0;0;0;9"),
    "motionwatch": motionwatch(),
    "table of Fitabase": "Id,ActivityMinute,Steps\n" + rows("7,%m/%d/%Y %I:%M:%S %p,#"),
    "table of serial dates": "time;counts\n45355,998611;10\n45355,999306;20\n45356;30",
    "table of serial days": "date,time,counts\n45355,0.998611,10\n45355,0.999306,20\n45356,0,30",
    "table with UTC too": "a_utc,b,activity\n" + rows("%Y-%m-%d 01:%M,%Y-%m-%d %H:%M,#"),
    "table of intervals": "from,to,value\n" + rows("%F %R,%F 23:59,#"),
    "table with semicolons in notes": "time,activity,note\n" + rows("%F %T,#,sit; read"),
    "table in JSON": FRAME.reset_index().to_json(orient="records", date_format="iso"),
    "table in Parquet": FRAME.to_parquet(),
    "table in a workbook": WORKBOOK,
    "table in a workbook, date and time apart": workbook(
        Ann=[["A title"], [], ["Date", "Time", "Counts", "Note"]]
        + [[t.date(), time(t.hour, t.minute), n] for t, n in zip(TIMES, COUNTS, strict=True)]
    ),
    "actiware in a workbook": workbook(
        Ann=[line.split(",") for line in ("Line,Time,Activity\n" + rows("1,%F %R,#")).split("\n")]
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_are_told_by_content(read, name):
    recording = read(EXPORTS[name])
    assert list(recording.index) == list(TIMES)
    assert recording["activity"].tolist() == COUNTS
    assert recording.attrs == {"format": name.split()[0], "epoch_seconds": 60}


def test_the_fitbit_archive_is_month_first_and_in_utc(read):
    content = json.dumps([{"dateTime": f"03/04/24 10:0{n}:00", "value": "7"} for n in range(2)])
    with pytest.warns(DataWarning, match="UTC.*pass timezone"):
        assert str(read(content).index[0]) == "2024-03-04 10:00:00"
    assert str(read(content, timezone="Asia/Tokyo").index[0]) == "2024-03-04 19:00:00+09:00"


def test_records_in_json_may_come_in_any_order_and_twice(read):
    def archive(*minutes):
        return json.dumps([{"dateTime": f"03/04/24 10:0{m}:00", "value": v} for m, v in minutes])

    recording = read(archive((2, 7), (0, 5), (1, 6), (0, 5)), timezone="UTC")
    assert recording["activity"].tolist() == [5, 6, 7]
    with pytest.raises(ValueError, match="entry 1 and entry 3 overlap and disagree"):
        read(archive((0, 5), (1, 6), (0, 9)), timezone="UTC")


def test_garmin_intervals_begin_in_gmt(read):
    ends = TIMES + pd.Timedelta("1min")
    table = pd.DataFrame({"endGMT": ends, "startGMT": TIMES, "steps": COUNTS})
    for content in (table.to_json(orient="records", date_format="iso"), table.to_csv(index=False)):
        assert read(content, timezone="Asia/Tokyo").index[0] == TIMES[0].tz_localize("UTC")
        with pytest.warns(DataWarning, match="UTC.*pass timezone"):
            read(content)


def test_actilife_without_its_banner_is_still_in_local_time(read):
    recording = read("TimeStamp,axis1\n" + rows("%FT%TZ,#"), timezone="America/Chicago")
    assert list(recording.index.tz_localize(None)) == list(TIMES)


@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("counts", [[0, 59, 60], [1.5, 61, 40_000]])
def test_a_workbook_gives_the_stored_number_whatever_its_format(read, counts, from_1904):
    book, content = openpyxl.Workbook(), io.BytesIO()
    if from_1904:
        book.epoch = openpyxl.utils.datetime.MAC_EPOCH
    book.active.append(["time", "activity"])
    for row, cells in enumerate(zip(TIMES.to_pydatetime(), counts, strict=True), start=2):
        book.active.append(cells)
        book.active.cell(row, 2).number_format = "h:mm AM/PM"
    book.save(content)
    assert read(content.getvalue())["activity"].to_dict() == dict(zip(TIMES, counts, strict=True))


def test_a_temperature_that_cannot_be_used_is_pointed_out(read):
    with pytest.warns(DataWarning, match="'int_temp' .*not used as temperature"):
        assert "temperature" not in read(FRAME.assign(int_temp=[31, "ERR", 32]).to_csv())


def test_typed_columns_stay_typed(read):
    frame = FRAME.assign(activity=[1.234, 2.345, 3.456], synced=TIMES[::-1])
    sheet = [["time", *frame], *frame.itertuples()]
    for content in (frame.to_parquet(), workbook(Ann=sheet)):
        # Text with this decimal sign would be a thousand times larger.
        recording = read(content, decimal=",")
        assert recording.to_dict("list") == frame.to_dict("list")


def test_fitbit_intraday_takes_its_date_from_the_day(read):
    minutes = [{"time": "10:00:00", "value": 3}, {"time": "10:01:00", "value": 4}]
    day = {
        "steps": [{"dateTime": "2024-03-04", "value": 7}],
        "steps-intraday": {"dataset": minutes},
    }
    assert read(json.dumps(day))["activity"].to_dict() == {
        pd.Timestamp("2024-03-04 10:00"): 3,
        pd.Timestamp("2024-03-04 10:01"): 4,
    }


def test_parquet_keeps_its_zone_and_its_missing_values(read):
    frame = pd.DataFrame({"activity": [1.5, np.nan, 3]}, FRAME.index.tz_localize("Europe/Berlin"))
    recording = read(frame.to_parquet())
    assert str(recording.index.tz) == "Europe/Berlin"
    assert list(recording.index) == list(frame.index)
    np.testing.assert_array_equal(recording["activity"], frame["activity"])


@pytest.mark.parametrize(
    "content", ["time,activity\n" + rows("%FT%TZ,#"), "time_utc,activity\n" + rows("%F %T,#")]
)
def test_utc_is_not_silently_taken_for_the_local_clock(read, content):
    with pytest.warns(DataWarning, match="UTC.*pass timezone"):
        read(content)
    assert read(content, timezone="America/New_York").index[0].hour == 18


@pytest.mark.parametrize(
    ("header", "kept", "marked"),
    [
        ("invalidepoch", "0", "1"),
        ("imputed", "False", "True"),
        ("Interval Status", "REST-S", "EXCLUDED"),
        ("interval", "ACTIVE", "EXCLUDED"),
        ("Statut de l\u2019intervalle", "REPOS", "EXCLU"),
        ("Intervallstatus", "AKTIV", "AUSGESCHLOSSEN"),
        ("Intervalstatus", "ACTIEF", "UITGEZONDERD"),
        ("Stato intervallo", "ATTIVO", "ESCLUSO"),
        ("Estado del intervalo", "ACTIVO", "EXCLUIDO"),
    ],
)
def test_marked_rows_are_missing(read, header, kept, marked):
    table = FRAME.assign(**{header: [kept, marked, kept]})
    np.testing.assert_array_equal(read(table.to_csv())["activity"], [10, np.nan, 30])


def test_state_4_is_off_the_wrist_for_acttrust_alone(read):
    content = ACTTRUST + rows("%d/%m/%Y %T;0;0;20;31;#;1").replace("20;1", "20;4")
    np.testing.assert_array_equal(read(content)["activity"], [10, np.nan, 30])
    assert read(FRAME.assign(state=4).to_csv())["activity"].tolist() == COUNTS


@pytest.mark.parametrize("place", [1, 2])
def test_a_press_of_the_acttrust_button_is_counted_once(read, place):
    lines = rows("%d/%m/%Y %T;0;0;20;31;#;0").splitlines()
    lines.insert(place, lines[1].replace(";0;0;", ";0;1;"))
    recording = read(ACTTRUST + "\n".join(lines))
    assert recording[["activity", "EVENT"]].to_numpy().tolist() == [[10, 0], [20, 1], [30, 0]]


@pytest.mark.parametrize(
    ("columns", "celsius"),
    [
        ({"EXT TEMPERATURE": 20, "TEMPERATURE": 31}, 31),
        ({"temp": 25, "Skin Temp (°C)": 33}, 33),
        ({"ext_temp": 20, "int_temp": 31}, 31),
        ({"temp_wrist_f": 95}, 35),
        ({"Temperatur [°F]": 95}, 35),
        ({"ambient temperature": 20}, None),
    ],
)
def test_temperature_has_one_name_and_the_files_columns_stay(read, columns, celsius):
    first = read(FRAME.assign(**columns).to_csv()).iloc[0]
    assert first.get("temperature") == celsius
    assert first[list(columns)].to_dict() == columns


def early_biobank(first, last, hours):
    name = f"acceleration (mg) - {first} - {last} - sampleRate = 3600 seconds,imputed\n"
    return name + "".join(f"{hour},0\n" for hour in range(hours))


@pytest.mark.parametrize(
    ("day", "hours"), [("2015-03-29", [0, 2, 3]), ("2015-10-25", [0, 1, 2, 3])]
)
def test_early_biobank_rows_keep_to_the_wall_clock(read, day, hours):
    content = early_biobank(f"{day} 00:00:00", f"{day} 03:00:00", 4)
    recording = read(content, timezone="Europe/London")
    assert recording.index.hour.tolist() == recording["activity"].tolist() == hours


def test_early_biobank_rows_in_elapsed_time_show_in_the_last_time(read):
    content = early_biobank("2015-03-29 00:00:00", "2015-03-29 03:00:00", 3)
    with pytest.warns(DataWarning, match="pass timezone"):
        read(content)
    assert read(content, timezone="Europe/London").index.hour.tolist() == [0, 2, 3]


def test_weekdays_stand_in_for_dates_and_show_the_days_left_out(read):
    content = NSRR + "1,5,7,23:59:00\n1,6,7,23:59:30\n1,7,1,00:00:00\n1,8,3,00:00:30"
    recording = read(content)
    assert recording.index.strftime("%a %T").tolist() == [
        "Sat 23:59:00",
        "Sat 23:59:30",
        "Sun 00:00:00",
        "Tue 00:00:30",
    ]
    assert recording.attrs["placeholder_dates"]
    dated = read(content, start="2024-03-02 23:59", epoch=30)
    assert str(dated.index[-1]) == "2024-03-05 00:00:30"


@pytest.mark.parametrize(
    ("content", "first", "epoch", "size"),
    [
        (wide("hour", "2024-03-04 23:00", "2024-03-05 00:00"), "2024-03-04 23:00", "1min", 120),
        (wide("date", "2024-03-04", "2024-03-05", width=1440), "2024-03-04", "1min", 2880),
        (wide("date", "2024-03-04", "2024-03-05", width=24), "2024-03-04", "1h", 48),
    ],
    ids=["minutes of an hour", "minutes of a day", "hours of a day"],
)
def test_wide_rows_are_unfolded(read, content, first, epoch, size):
    recording = read(content)
    assert list(recording.index) == list(pd.date_range(first, periods=size, freq=epoch))
    assert recording["activity"].tolist() == list(range(size))


def test_numbered_channels_are_not_unfolded(read):
    content = wide("time", *TIMES.astype(str), width=24)
    assert read(content, activity_column="Steps01")["activity"].tolist() == [1, 25, 49]


def test_one_row_a_person_is_several_people(read):
    recordings = read(wide("id", "A", "B"), reader=read_recordings, **START)
    assert recordings.loc["B", "activity"].tolist() == list(range(60, 120))


@pytest.mark.parametrize(
    ("content", "size"),
    [
        ("date,steps\n" + rows("%F,#"), 3),
        ("date,time,steps\n" + rows("%F,%H%M,#"), 3),
        ("time,steps\n" + rows("%T,#"), 3),
        ("time,steps\n36000,1\n36060,2", 2),
        ("Line,Date,Activity\n" + rows("1,%F,#"), 3),
        (wide("row", "1", "2"), 120),
    ],
    ids=["dates", "dates and digits", "clock", "seconds", "actiware", "wide"],
)
def test_the_advice_to_pass_start_and_epoch_works(read, content, size):
    with pytest.raises(ValueError, match=r"start and epoch$"):
        read(content)
    assert list(read(content, **START).index) == list(pd.date_range(TIMES[0], None, size, "min"))


@pytest.mark.parametrize(
    ("content", "arguments", "cause"),
    [
        ("date,steps\n" + rows("%F,#"), {"start": "2024-03-04"}, "line 4: .*not the date"),
        ("date,steps\n" + rows("%F,#"), {"start": "2024-03-01 23:58"}, "line 2: .*not the date"),
        ("date,steps\n" + rows("%F,#").replace("-05", "-06"), {}, "line 4: .*not the date"),
        ("time,steps\n" + rows("%T,#"), {"start": "2024-03-04"}, "line 2: .*time of day"),
        ("time,steps\n" + rows("%T,#"), {"epoch": 30}, "60 s apart, but the epoch .* 30 s"),
    ],
    ids=["early midnight", "another day", "an absent day", "another hour", "another epoch"],
)
def test_a_start_or_epoch_that_the_rows_contradict_is_refused(read, content, arguments, cause):
    assert list(read(content.replace("-06", "-05"), **START).index) == list(TIMES)
    with pytest.raises(ValueError, match=cause):
        read(content, **START | arguments)


DEEP_XML = "<a>" * 60 + "</a>" * 60
ENTITY = '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'
HOURS = ("2024-03-04 22:00", "2024-03-04 23:00")
FAULTS = [
    ("Apple Health .*not read; export", '<?xml version="1.0"?>\n<HealthData/>', {}),
    ("Oura .*not read; export", '{"data": [{"met": {"items": [1]}}]}', {}),
    ("Daqtometer .*not read", "Binning mode:,Sum\n" + rows("%F %T,#"), {}),
    ("Actical AWC", "Ann\n04-Mar-2024\n23:58\n4\n" + "1\n" * 20, {"name": "ann.AWC"}),
    ("GENEActiv raw acceleration", GENEACTIV + rows("%F %T:000,0.1,0.2,0.9,5,0,30"), {}),
    ("GENEActiv raw acceleration .*bin", "Device Identity\nDevice Type:GENEActiv\n", {}),
    ("raw acceleration", "time,x,y,z\n" + rows("%F %T,0,0,1"), {}),
    ("nested records", '[{"dateTime": "03/04/24 10:00:00", "value": {"bpm": 60}}]', START),
    ("not a list of epochs", '{"a": 1}', START),
    ("without a MotionWatch channel", '<?xml version="1.0"?><a/>', START),
    ("JSON is damaged", '[{"a": 1', {}),
    ("XML is damaged", motionwatch()[:-5], {}),
    ("workbook cannot be read", WORKBOOK[:-30], {}),
    ("Parquet table cannot be read", FRAME.to_parquet()[:-9], {}),
    ("'a' is nested", pd.DataFrame({"a": [[1]]}).to_parquet(), {}),
    ("value 2: 'x'", motionwatch("1,x,3"), {}),
    ("sheet 'Ann': row 3: 'x'", workbook(Ann=[*SHEET[:2], [TIMES[1], "x"]]), {}),
    ("line 12: 'Total'", banner(0) + "Time,Axis1\n" + rows("%T,#") + "Total,60", {}),
    (
        "'step' only numbers the rows",
        pd.DataFrame({"step": [1, 2, 3], "x": COUNTS}, TIMES).to_csv(),
        {},
    ),
    ("no 'Mode'", banner("") + "1 2 3", {}),
    ("'Steps07' is not among 'Steps'", wide("hour", *HOURS), {"activity_column": "Steps07"}),
    ("59 columns .*neither an hour", wide("hour", *HOURS, width=59), {}),
    ("levels of nesting", "[" * 60 + "]" * 60, {}),
    ("levels of nesting", motionwatch(extra=DEEP_XML), {}),
    ("levels of nesting", with_member(WORKBOOK, DEEP_XML), {}),
    ("declares entities", ENTITY, {}),
    ("declares entities", with_member(WORKBOOK, ENTITY), {}),
]


@pytest.mark.parametrize(("cause", "content", "arguments"), FAULTS, ids=[f[0] for f in FAULTS])
def test_faults_name_the_cause(read, cause, content, arguments):
    with pytest.raises(ValueError, match=cause):
        read(content, **arguments)


@pytest.mark.parametrize("limit", ["MAX_LINES", "MAX_CELLS"])
@pytest.mark.parametrize(
    "name", ["motionwatch", "table in JSON", "table in Parquet", "table in a workbook"]
)
def test_every_container_is_within_the_limits(read, monkeypatch, name, limit):
    monkeypatch.setattr(decoding, limit, 2)
    with pytest.raises(ValueError, match="over the limit"):
        read(EXPORTS[name])


@pytest.mark.parametrize(
    "content",
    [
        with_member(WORKBOOK, f"<a>{' ' * 200_000}</a>"),
        pd.DataFrame({"note": ["x" * 1000] * 200}).to_parquet(),
    ],
    ids=["workbook", "parquet"],
)
def test_the_limit_on_size_applies_after_unpacking(read, monkeypatch, content):
    monkeypatch.setattr(decoding, "MAX_BYTES", 100_000)
    assert len(content) < 100_000
    with pytest.raises(ValueError, match=r"over the limit of .* MiB"):
        read(content)


@pytest.mark.parametrize(
    ("module", "name"), [("openpyxl", "table in a workbook"), ("pyarrow", "table in Parquet")]
)
def test_a_missing_package_names_the_extra(read, monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"{module}; run pip install 'skhsmm\[tables\]'"):
        read(EXPORTS[name])


def test_each_sheet_is_a_person_and_notes_are_left_out(read):
    content = workbook(Notes=[["Worn on", "left wrist"], ["by", "all"]], Ann=SHEET, Bo=SHEET[:3])
    with pytest.warns(DataWarning, match="left out: sheet 'Notes'"):
        recordings = read(content, reader=read_recordings)
    assert recordings["activity"].groupby("subject").sum().to_dict() == {"Ann": 60, "Bo": 30}
    with pytest.raises(ValueError, match="2 people, told apart by its sheets"):
        read(workbook(Ann=SHEET, Bo=SHEET))
