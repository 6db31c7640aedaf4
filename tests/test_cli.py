"""The command, run as a user would run it."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import BrokenExecutor
from html.parser import HTMLParser

import pandas as pd
import pytest

import skhsmm
from skhsmm import cli
from skhsmm.actigraphy import _analysis, read_recording, rhythm_summary
from skhsmm.actigraphy._outputs import folder_names
from skhsmm.datasets import make_actigraphy

pytestmark = pytest.mark.whole

ODD_NAME = "=1+1 <img src=x> & co"
RESULTS = {"states.csv", "rest_periods.csv", "model.skhsmm", "report.html"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.text += data


def analyze(*arguments):
    return cli.main(["analyze", *map(str, arguments)])


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """A folder with a bad file and a simulated week with a gap, a clock change and temperature."""
    root = tmp_path_factory.mktemp("cohort")
    (root / "in").mkdir()
    (root / "in" / "bad.csv").write_text("nothing here\n")
    week = make_actigraphy(n_days=7).shift(freq="231D").tz_localize("UTC")
    week["temperature"] = [25.0] * 24 + [33.0] * (len(week) - 24)
    week.drop(week.index[600:900]).to_csv(root / "in" / f"{ODD_NAME}.csv")
    flags = ["--out", root / "out", "--jobs", 1, "--timezone", "Europe/Berlin"]
    return root, analyze(root / "in", *flags)


def test_a_cohort_carries_on_past_a_bad_file(cohort):
    root, status = cohort
    table = pd.read_csv(root / "out" / "cohort.csv")
    assert status == 1
    assert table["error"].notna().tolist() == [False, True]
    assert table.loc[0, "n_nights"] == 6
    assert table.loc[0, "folder"] == f"'{ODD_NAME}"
    assert {path.name for path in (root / "out").iterdir()} == {"cohort.csv", ODD_NAME}


def test_the_tables_are_those_of_the_saved_model(cohort):
    folder = cohort[0] / "out" / ODD_NAME
    recording = read_recording(cohort[0] / "in" / f"{ODD_NAME}.csv", timezone="Europe/Berlin")
    model, states = skhsmm.load(folder / "model.skhsmm"), pd.read_csv(folder / "states.csv")
    assert states["state"].tolist() == model.predict(recording).tolist()
    assert (pd.to_datetime(states["time"], utc=True) == recording.index).all()
    hours = model.rest_periods(recording)["duration"] / pd.Timedelta("1h")
    written = pd.read_csv(folder / "rest_periods.csv")["duration_hours"]
    assert written.tolist() == hours.round(4).tolist()


def test_the_rhythm_of_the_worn_time_is_in_the_table_and_the_report(cohort):
    folder = cohort[0] / "out" / ODD_NAME
    states = pd.read_csv(folder / "states.csv")
    times = pd.to_datetime(states["time"], utc=True).dt.tz_convert("Europe/Berlin")
    rhythm = rhythm_summary(states["activity"].where(states["observed"]).set_axis(times))
    row = pd.read_csv(cohort[0] / "out" / "cohort.csv").loc[0]
    assert row[rhythm.index].tolist() == rhythm.round(4).tolist()
    # Monday noon to Monday noon, less 25 hours from Wednesday afternoon.
    assert (row["valid_days"], row["valid_weekend_days"]) == (4, 2)
    text = Page(folder / "report.html").text
    assert f"(IS){rhythm['interdaily_stability']:.3f}" in text
    assert "Sat 25 OctWeekend" in text
    assert "Sleep Regularity Index" in text


def test_each_person_of_a_table_gets_a_row_and_a_report(week, tmp_path):
    people = [week[:12].assign(id="bad", activity="x"), week.assign(id="../Ann")]
    pd.concat(people).to_csv(tmp_path / "study.csv", index=False)
    flags = ["--out", tmp_path / "out", "--jobs", 1, "--timezone", "Europe/Berlin"]
    assert analyze(tmp_path / "study.csv", *flags) == 1
    table = pd.read_csv(tmp_path / "out" / "cohort.csv", index_col="subject")
    assert "line 2: 'x'" in table.loc["bad", "error"]
    assert table.loc["../Ann", ["folder", "n_nights"]].tolist() == ["study____Ann", 6]
    assert "study.csv, subject ../Ann" in Page(tmp_path / "out/study____Ann/report.html").text


@pytest.fixture
def week(cohort, monkeypatch):
    """The cohort's table, whose fit serves again."""
    fitted = skhsmm.load(cohort[0] / "out" / ODD_NAME / "model.skhsmm")
    monkeypatch.setattr(type(fitted), "fit", lambda self, recording: fitted)
    return pd.read_csv(cohort[0] / "in" / f"{ODD_NAME}.csv")


def test_a_single_recording_renews_its_row_in_an_earlier_table(cohort, week, tmp_path, capsys):
    out = shutil.copytree(cohort[0] / "out", tmp_path / "out")
    before, file = pd.read_csv(out / "cohort.csv"), tmp_path / f"{ODD_NAME}.csv"
    flags = ["--out", out, "--overwrite", "--timezone", "Europe/Berlin"]
    week[:-288].to_csv(file, index=False)
    assert analyze(file, *flags) == 0
    after = pd.read_csv(out / "cohort.csv")
    assert after.loc[0, "n_nights"] == before.loc[0, "n_nights"] - 1
    pd.testing.assert_frame_equal(after[1:], before[1:])
    file.write_text("")
    assert analyze(file, *flags) == 1
    assert "still those of an earlier run" in capsys.readouterr().err


def test_a_fit_that_does_not_settle_gets_more_draws_and_then_no_figures(
    tmp_path, monkeypatch, capsys
):
    tried = []

    def fit(self, recording):
        tried.append(self.n_draws)
        self.converged_ = False
        return self

    monkeypatch.setattr(_analysis.RestActivityModel, "fit", fit)
    assert analyze("--demo", "--out", tmp_path) == 1
    assert tried == [400, 4000]
    assert "did not settle" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_daily_files_are_one_person_and_a_name_need_not_be_utf8(week, tmp_path):
    for day, rows in week.assign(id="P1").groupby(week["time"].str[:10]):
        rows.to_csv(tmp_path / f"{day}.csv", index=False)
    week.to_csv(tmp_path / os.fsdecode(b"caf\xe9.csv"), index=False)
    out = tmp_path / "out"
    assert analyze(tmp_path, "--out", out, "--jobs", 1, "--timezone", "Europe/Berlin") == 0
    table = pd.read_csv(out / "cohort.csv")
    assert table["folder"].tolist() == ["P1", r"caf\xe9"]
    assert table["n_nights"].tolist() == [6, 6]
    text = Page(out / "P1" / "report.html").text
    assert "time: 'time' · activity: 'activity' · temperature: 'temperature'" in text


def test_a_run_clears_the_drafts_that_it_left_when_killed(tmp_path):
    script = (
        "import os, sys, pathlib, pandas, types; from skhsmm.actigraphy import _outputs as o\n"
        "model = types.SimpleNamespace(periods=None, save=lambda path: os._exit(9))\n"
        "o._states = o._in_hours = lambda *given: pandas.DataFrame()\n"
        "o.write_results(pathlib.Path(sys.argv[1]), model, None, model, '')"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "ann"]).returncode == 9
    analyze("bo.csv", "--out", tmp_path)  # Another run may still be writing that draft.
    assert len(list(tmp_path.glob(".draft-*/states.csv"))) == 1
    analyze("ann.csv", "--out", tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_report_is_whole_and_self_contained_and_names_stay_text(cohort):
    page = Page(cohort[0] / "out" / ODD_NAME / "report.html")
    for words in (ODD_NAME, "research tool", "not clinically scored sleep", "actogram", "Nights"):
        assert words in page.text
    for words in ("dwell laws", "Dwell comparison", "Forecast", "Fit diagnostics"):
        assert words in page.text
    assert not page.tags & {"img", "script", "link"}
    assert not [name for name, _ in page.attributes if name in ("src", "href")]
    outlines = [value for name, value in page.attributes if name == "d"]
    assert outlines
    assert not any("nan" in outline for outline in outlines)


def test_results_are_replaced_only_when_asked(tmp_path, capsys):
    (tmp_path / "demo").mkdir()
    for name in ("report.html", "notes.txt"):
        (tmp_path / "demo" / name).write_text("mine")
    assert analyze("--demo", "--out", tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "demo" / "report.html").read_text() == "mine"
    assert analyze("--demo", "--out", tmp_path, "--overwrite") == 0
    assert "Simulated recording" in Page(tmp_path / "demo" / "report.html").text
    assert {path.name for path in tmp_path.rglob("*")} == RESULTS | {"demo", "notes.txt"}


def test_device_files_are_analyzed_or_refused_as_too_short(data_dir, tmp_path):
    names = ["test_sample_awlp.AWD", "Actiwatch.AWD", "Actiwatch.csv", "test_sample.agd"]
    assert analyze(*(data_dir / "devices" / n for n in names), "--out", tmp_path, "--jobs", 1) == 1
    table = pd.read_csv(tmp_path / "cohort.csv")
    assert table.loc[0, "n_nights"] == 7
    assert table["error"][1:].str.contains("too short").all()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--out out", 2, "at least one FILE"),
        ("--demo --out out --jobs 0", 2, "--jobs must be"),
        ("--demo --out out --seed -1", 2, "--seed must be"),
        ("--demo --out dates.csv", 2, "is a file"),
        ("--demo --out dates.csv/out", 2, "cannot write to"),
        ("empty --out out", 2, "holds no files"),
        ("cohort.csv dates.csv --out . --overwrite", 2, "is an input"),
        ("absent.csv --out out", 1, "absent.csv: No such file"),
        ("dates.csv --out out", 1, "pass --dayfirst or --no-dayfirst"),
        ("dates.csv --out out --dayfirst", 1, "too short"),
        ("dates.csv --out out --timezone Nowhere", 1, "Nowhere"),
        ("steps.csv --out out", 1, "pass --absent zero"),
        ("steps.csv --out out --absent zero", 1, "too short"),
        ("utc.csv --out out", 1, "pass --timezone"),
        ("utc.csv --out out --timezone UTC", 1, "too short"),
        ("two.csv --out out", 1, "name it 'subject'"),
        ("cohort.csv --out out", 1, "--start and --epoch"),
        ("cohort.csv --out out --start 2024-01-01 --epoch 3600", 1, "it has 3.0 hours"),
    ],
)
def test_mistakes_get_a_message(arguments, status, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "dates.csv").write_text("time,activity\n01/02/2024 10:00,1\n01/02/2024 10:01,2\n")
    bouts = "".join(f"2024-01-01 10:{minute},7\n" for minute in (10, 11, 20, 40))
    (tmp_path / "steps.csv").write_text("time,steps\n" + bouts)
    (tmp_path / "utc.csv").write_text("time,activity\n2024-01-01 10:00Z,1\n2024-01-01 10:01Z,2\n")
    turns = "".join(f"2024-01-0{who} 10:0{n},{n},w{who}\n" for who in (1, 2) for n in range(3))
    (tmp_path / "two.csv").write_text("time,activity,wearer\n" + turns)
    (tmp_path / "cohort.csv").write_text("activity\n1\n2\n3\n")
    assert analyze(*arguments.split()) == status
    assert message in capsys.readouterr().err


def test_folders_never_clash(tmp_path):
    paths = ["a/x.csv", "b/X.csv", "c/a/x.csv", "y.csv.gz", "cohort.csv.txt", "...csv"]
    names = folder_names([tmp_path / path for path in paths])
    assert names == ["a_x_csv", "b_X_csv", "a_x_csv_2", "y", "cohort.csv_2", "recording"]


def test_a_lost_worker_still_leaves_a_cohort_table(tmp_path, monkeypatch):
    def lose(job):
        raise BrokenExecutor

    monkeypatch.setattr(_analysis, "analyze", lose)
    assert analyze("a.csv", "b.csv", "--out", tmp_path, "--jobs", 1) == 1
    assert pd.read_csv(tmp_path / "cohort.csv")["error"].str.contains("fewer --jobs").all()


def test_help_imports_neither_jax_nor_scikit_learn():
    command = [sys.executable, "-X", "importtime", "-m", "skhsmm", "analyze", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "skhsmm.cli" in imported
    assert not imported & {"jax", "sklearn"}


def test_every_public_name_can_be_found():
    for name in skhsmm.__all__:
        assert name in dir(skhsmm)
        assert getattr(skhsmm, name).__name__.rpartition(".")[2] == name
    assert not hasattr(skhsmm, "absent")


def test_the_module_runs_files_in_parallel_with_a_progress_bar(tmp_path):
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    command = [sys.executable, "-m", "skhsmm", "analyze", *files, "--out", tmp_path, "--jobs", "2"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "2/2" in done.stderr
    assert "Traceback" not in done.stderr
    assert pd.read_csv(tmp_path / "cohort.csv")["file"].tolist() == list(map(str, files))
