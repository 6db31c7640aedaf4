"""Saved files and pickles."""

import io
import json
import pickle
import pickletools
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import skhsmm
from skhsmm import DwellSelector, EMApproxHSMM
from skhsmm.families import GeometricDwell
from tests.saved.cases import DATA
from tests.simulate import subjects

pytestmark = pytest.mark.whole

EM = EMApproxHSMM(2, emission="gaussian", dwell="geometric", initial="stationary", n_init=1)


@pytest.fixture(scope="module")
def model():
    return clone(EM).fit(DATA)


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.ThresholdWarning")  # they are kept low
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:Some estimates run away:skhsmm.exceptions.SkhsmmWarning")
@pytest.mark.slow
def test_a_pickled_filter_carries_on_through_its_pipeline_on_another_back_end(monkeypatch):
    last = EMApproxHSMM(
        2, thresholds=12, hazard_covariates=["cos_1"], covariates=["sin_1"], n_init=1
    ).set_params(emission="gaussian", dwell="negative_binomial")
    pipeline = make_pipeline(skhsmm.SqrtScaler(), skhsmm.CircadianFeatures("24h"), last)
    selector = DwellSelector([pipeline]).fit(DATA)
    expected, online = selector.filter_proba(DATA)[64:], selector.stream(DATA[:64])
    selector.best_estimator_.set_params(emapproxhsmm__thresholds="auto").fit(2 * DATA[7:])
    monkeypatch.setattr("skhsmm.estimators._core.resolve_backend", lambda _: "jax")
    assert_allclose(pickle.loads(pickle.dumps(online)).update(DATA[64:]), expected, atol=1e-9)
    assert_allclose(online.update(DATA[64:]), expected, atol=1e-9)


def test_a_new_process_predicts_the_same_and_no_jax_object_is_stored(model, tmp_path):
    model.save(tmp_path / "model")
    (tmp_path / "pickle").write_bytes(content := pickle.dumps((model, DATA)))
    assert not any("jax" in str(argument) for _, argument, _ in pickletools.genops(content))
    script = (
        "import pickle, skhsmm; model, X = pickle.load(open('pickle', 'rb'));"
        "print(model.score(X), skhsmm.load('model').score(X))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert list(map(float, output.split())) == [model.score(DATA)] * 2


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.SelectionWarning")  # a grid of two
def test_everything_survives_a_round_trip(tmp_path):
    X = subjects([40, 60]).tz_localize("Europe/Berlin", level="time")
    with sklearn.config_context(enable_metadata_routing=True):
        last = (
            clone(EM)
            .set_params(random_state=np.random.RandomState(0))
            .set_fit_request(known_states=True)
        )
    steps = FunctionTransformer(np.square), StandardScaler().set_output(transform="pandas"), last
    grid = {"emapproxhsmm__n_states": range(1, 3)}
    selector = DwellSelector(make_pipeline(*steps), grid, original_scale=False).fit(X)
    selector.save(tmp_path / "model")
    for loaded in (skhsmm.load(tmp_path / "model"), pickle.loads(pickle.dumps(selector))):
        pd.testing.assert_frame_equal(loaded.results_, selector.results_)
        pd.testing.assert_frame_equal(loaded.forecast(3), selector.forecast(3))
        assert_equal(loaded.best_estimator_[-1].params_, selector.best_estimator_[-1].params_)
        assert loaded.estimator[-1].get_metadata_routing().fit.requests["known_states"] is True
        assert_equal(clone(loaded).fit(X).predict(X), selector.predict(X))


class OwnDwell(GeometricDwell):
    pass


def test_a_family_of_ones_own_must_be_named_to_load(tmp_path):
    given = {"emission_params": {"mean": [0, 4], "sd": [1, 1]}, "dwell_params": {"mean": [9, 9]}}
    EMApproxHSMM.from_params(dwell=OwnDwell(), **given).save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"pass families=\[OwnDwell\]"):
        skhsmm.load(tmp_path / "model")
    assert skhsmm.load(tmp_path / "model", families=[OwnDwell]).dwell == OwnDwell()


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(np, "save", lambda *args, **kwargs: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_tilde_is_the_home_folder_which_is_no_file(model, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    model.save("~/model")
    assert (tmp_path / "model").exists()
    assert_equal(skhsmm.load("~/model").params_, model.params_)
    with pytest.raises(IsADirectoryError, match="it is a folder"):
        model.save("~")


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, change(content) if member == name else content)


def pickled_array(_):
    np.save(stream := io.BytesIO(), np.array([print], object))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("model.json", lambda c: c.replace(b'"version": ', b'"version": 9'), "newer skhsmm"),
        (
            "model.json",
            lambda c: c.replace(b'"Roles"', b'"Popen"'),
            "Popen, which skhsmm does not know",
        ),
        ("model.json", lambda c: c[:99], "damaged"),
        ("0.npy", pickled_array, "allow_pickle"),
    ],
)
def test_a_changed_file_is_refused(model, tmp_path, name, change, message):
    model.save(tmp_path / "model")
    rewritten(tmp_path / "model", name, change)
    with pytest.raises(ValueError, match=f"Cannot load.*{message}"):
        skhsmm.load(tmp_path / "model")


def test_damage_anywhere_is_a_clear_error_or_harmless(model, tmp_path):
    model.save(path := tmp_path / "model")
    content, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for i, place in enumerate(rng.integers(len(content), size=150)):
        path.write_bytes(content[:place] + (b"\xff" + content[place + 1 :]) * (i % 5 > 0))
        try:
            assert_equal(skhsmm.load(path).params_, model.params_)
        except ValueError as error:
            refused += str(error).startswith("Cannot load")
    assert refused > 75


def test_saving_over_a_private_file_keeps_it_private(model, tmp_path):
    (path := tmp_path / "model").touch(mode=0o600)
    model.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_saving_onto_a_symbolic_link_writes_its_target(model, tmp_path):
    (target := tmp_path / "elsewhere" / "model").parent.mkdir()
    (link := tmp_path / "latest").symlink_to(target)
    for _ in ("the target is absent", "it is there"):
        model.save(link)
        assert link.is_symlink()
        assert_equal(skhsmm.load(target).means_, model.means_)


@pytest.mark.parametrize(
    "node",
    [
        ["objects", ["tuple", 10**12], ["range", 0, 10**12, 1]],
        ["table", ["dict"], ["range", 0, 10**30, 1], None],
        ["Period", 10**30, "D"],
        ["object", "ApproxHSMM", ["dict"]],
        ["object", "DwellSelector", ["dict", ["verdict_", "none"]]],
        ["object", "FittedModel", ["dict"]],
    ],
)
@pytest.mark.parametrize("version", [1, 2])
def test_a_tiny_file_that_holds_no_model_is_refused_at_once(tmp_path, node, version):
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        header = {"format": "skhsmm", "version": version, "model": node}
        archive.writestr("model.json", json.dumps(header))
    with pytest.raises(ValueError, match="Cannot load"):
        skhsmm.load(tmp_path / "model")


def test_what_a_user_attaches_goes_along(model):
    twin = pickle.loads(pickle.dumps(model))
    twin.note = "first try"
    assert pickle.loads(pickle.dumps(twin)).note == "first try"


def test_intervals_and_offsets_are_saved(model, tmp_path):
    twin = pickle.loads(pickle.dumps(model))
    twin.note = [*pd.cut([1.5, 7], [0, 5, 10]), pd.offsets.Day(2), pd.offsets.Minute(90)]
    twin.save(tmp_path / "model")
    assert skhsmm.load(tmp_path / "model").note == twin.note
