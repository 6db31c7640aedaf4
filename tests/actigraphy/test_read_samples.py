"""Real exports, against the figures that were worked out for them independently."""

import json

import pandas as pd
import pytest

from skhsmm.actigraphy import read_recording, read_recordings
from tests.public.references import DEVICES, device_facts


def check_facts(recording, facts, name):
    activity = recording["activity"]
    assert str(recording.index[0]) == facts["start"], name
    assert recording.attrs["epoch_seconds"] == facts["epoch_s"], name
    assert (len(activity), activity.isna().sum()) == (facts["rows"], facts["missing"]), name
    # The expected sums are rounded to three decimals.
    assert activity.sum() == pytest.approx(facts["sum"], rel=0, abs=1e-3), name
    assert (recording.columns[0], activity.dtype) == ("activity", float), name
    assert recording.index.name == "time", name
    assert (recording.index[1:] > recording.index[:-1]).all(), name


@pytest.mark.parametrize("name", DEVICES)
def test_every_device_file_reads_as_expected(data_dir, name):
    path = data_dir / "devices" / name
    recording, facts = read_recording(path), device_facts(path)
    attrs = json.loads(json.dumps(recording.attrs))
    assert attrs == {"format": DEVICES[name], "epoch_seconds": facts["epoch_s"]}
    check_facts(recording, facts, name)


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.DataWarning")  # Two files are in UTC.
def test_every_input_reads_as_expected(data_dir):
    folder = data_dir / "inputs"
    for name, facts in json.loads((folder / "expected.json").read_text()).items():
        path, arguments = folder / name, facts.get("args", {})
        if "error" in facts:
            with pytest.raises(ValueError, match="which is not read; export"):
                read_recording(path)
        elif "subjects" in facts:
            recordings = read_recordings(path, **arguments)
            assert recordings.index.unique("subject").tolist() == list(facts["subjects"]), name
            for subject, own in facts["subjects"].items():
                check_facts(recordings.loc[subject], own, name)
        else:
            check_facts(read_recording(path, **arguments), facts, name)


def test_every_consumer_export_reads_as_expected(data_dir):
    folder = data_dir / "more_inputs"
    for name, facts in json.loads((folder / "expected.json").read_text()).items():
        recordings = read_recordings(folder / name, **facts.get("args", {}))
        subjects = recordings.index.unique("subject")
        assert len(subjects) == 1 + ("subject" in facts), name
        recording = recordings.loc[facts.get("subject", subjects[0])].tz_localize(None)
        check_facts(recording, {"missing": 0} | facts, name)


def test_the_year_0013_is_2013(data_dir):
    recording = read_recording(data_dir / "S16.csv")
    assert recording.index[0] == pd.Timestamp("2013-10-14 19:54")
    assert (len(recording), recording["activity"].isna().sum()) == (1150, 3)
    assert recording.attrs == {"format": "table", "epoch_seconds": 300}


def test_sleep_recordings_agree_with_pandas(data_dir):
    paths = sorted((data_dir / "sleep").glob("*.csv.gz"))
    assert paths
    for path in paths:
        expected = pd.read_csv(path, index_col="time", parse_dates=True).astype(float)
        expected.index = expected.index.as_unit("us")
        pd.testing.assert_frame_equal(read_recording(path), expected)
