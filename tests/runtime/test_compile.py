"""Compiled programs: their options, their device, and the copies that are kept on disk."""

import functools
import gc
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_allclose, assert_array_equal

from skhsmm import families
from skhsmm._runtime import _cache, _compile, _fingerprint
from skhsmm.likelihood import _sweep
from skhsmm.likelihood._chain import Chain
from skhsmm.likelihood._sweep import scale_gradient

VALUES = np.array([1.0, 2.0])
FACTOR = 2.0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty cache, and a memory that keeps nothing, as if each call were a new process."""
    monkeypatch.setenv("SKHSMM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(_compile, "_slot", _compile._slot.__wrapped__)
    return tmp_path / "programs"


@pytest.fixture
def built(monkeypatch):
    """The options of each program that XLA has compiled."""
    options = []
    original = jax.stages.Lowered.compile

    def compile(self, chosen=None):
        program = original(self, chosen)
        if self.in_tree.num_leaves:  # the probes of options take no arguments
            options.append(chosen)
        return program

    monkeypatch.setattr(jax.stages.Lowered, "compile", compile)
    return options


def triple(values=VALUES):
    """Run a program that is made of the package's code alone."""
    assert_array_equal(_compile.run(scale_gradient, (), values, np.float64(3)), 3 * values)


def test_a_kept_program_is_neither_traced_nor_compiled(monkeypatch):
    triple()
    _compile._link_lapack()
    monkeypatch.delattr(jax, "jit")
    triple(VALUES + 1)


def test_files_are_private_and_hold_no_data(folder):
    secret = np.array([1234.56789, np.pi])
    triple(secret)
    (path,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    assert secret[0].tobytes() not in _cache.read(folder, path.stem)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-1]),
        lambda path: path.write_bytes(path.read_bytes()[:99] + bytes(9) + path.read_bytes()[108:]),
        lambda path: _cache.write(path.parent, path.stem, b"whole, but no program"),
        lambda path: path.chmod(0o666),
    ],
)
def test_a_damaged_or_exposed_file_is_replaced(folder, built, damage):
    triple()
    damage(*folder.iterdir())
    triple()
    triple()
    assert len(built) == 2


def test_a_file_under_another_key_is_not_read():
    folder = _cache.folder()
    _cache.write(folder, "a", b"content")
    (folder / "a.program").rename(folder / "b.program")
    assert _cache.read(folder, "b") is None


@pytest.mark.parametrize("fault", ["off", "a file", "shared", "another's", "read-only"])
def test_an_unusable_folder_only_costs_time(folder, built, monkeypatch, fault):
    def refuse(*_):
        raise PermissionError

    monkeypatch.chdir(folder.parent)
    if fault == "off":
        monkeypatch.setenv("SKHSMM_CACHE_DIR", "")
    elif fault == "a file":
        folder.touch()
    elif fault == "shared":
        _cache.folder().chmod(0o777)
    elif fault == "another's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        monkeypatch.setattr(os, "replace", refuse)  # modes do not bind root
    triple()
    triple()
    assert len(built) == 2
    assert not list(folder.parent.rglob("*.program"))


@pytest.mark.skipif(sys.platform != "linux", reason="each system has its own place")
def test_the_default_is_the_users_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("SKHSMM_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert _cache.folder() == tmp_path / ".cache/skhsmm/programs"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert _cache.folder() == tmp_path / "other/skhsmm/programs"


def test_the_least_recently_used_files_go_first(monkeypatch):
    monkeypatch.setattr(_cache, "_MAX_BYTES", 2500)
    folder, content = _cache.folder(), np.random.default_rng(0).bytes(1000)
    (folder / "notes.txt").write_bytes(content * 3)
    for age, key in enumerate("ab"):
        _cache.write(folder, key, content)
        os.utime(folder / f"{key}.program", (age, age))
    _cache.read(folder, "a")
    _cache.write(folder, "c", content)
    assert {path.stem for path in folder.iterdir()} == {"a", "c", "notes"}


def test_rival_writers_never_show_a_part_of_a_file():
    folder = _cache.folder()
    contents = [np.random.default_rng(seed).bytes(100_000) for seed in range(40)]

    def write_and_read(content):
        _cache.write(folder, "key", content)
        return _cache.read(folder, "key")

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write_and_read, contents)) <= set(contents)


class Scaled(families.GaussianEmission):
    def log_density(self, y, mean, sd):
        return FACTOR * y


def density(family, y):
    return family.log_density(y, 0.0, 1.0)


def test_a_users_family_is_keyed_by_what_it_computes(built, monkeypatch):
    assert _fingerprint.of_recipe((families.MixtureDwell, [{"family": Scaled()}])) is None
    for factor in (2.0, 3.0, 2.0):
        monkeypatch.setitem(globals(), "FACTOR", factor)
        assert_array_equal(_compile.run(density, (Scaled(),), VALUES), factor * VALUES)
    assert len(built) == 2


def test_one_entry_of_a_large_constant_tells_programs_apart():
    table = np.arange(5000.0)
    for entry in (1.0, np.nextafter(1.0, 2.0)):
        table = np.where(np.arange(5000) == 2500, entry, table)
        times = functools.partial(jax.numpy.multiply, table)
        assert _compile.run(times, (), np.float64(1))[2500] == entry


def test_a_program_that_calls_python_is_not_kept(folder):
    def doubled(values):
        return jax.pure_callback(lambda x: 2 * np.asarray(x), values, values)

    assert_allclose(_compile.run(doubled, (), np.float32(VALUES)), 2 * VALUES)
    assert not list(folder.iterdir())


def test_nothing_is_kept_beside_jaxs_own_cache(folder, tmp_path):
    """What JAX loads from there serialises without complaint, and fails when it is next run."""
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "jax"))
    try:
        triple()
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
        compilation_cache.reset_cache()
    assert not list(folder.iterdir())


def test_keys_tell_recipes_apart_and_are_stable():
    def recipes():
        belief = families.DwellBelief(5.0, 1.0)
        return [
            *(1, 1.0, True, "1", (1,), [1], {1: 1}, {1: 2}, None),
            *(np.zeros(2), np.zeros((2, 1)), np.zeros(2, int), np.dtype("f4"), np.dtype("f8")),
            *(belief, replace(belief, sd=2.0), families.PoissonDwell(), families.GammaDwell()),
            *(families.CategoricalEmission(n) for n in (2, 3)),
            *map(jax.tree.structure, [(0, 0, 0, 0), Chain(0, 0, 0, 0), {"a": 0}, {"b": 0}]),
        ]

    keys = [_fingerprint.of_recipe(recipe) for recipe in recipes()]
    assert len(set(keys) - {None}) == len(keys)
    assert keys == [_fingerprint.of_recipe(recipe) for recipe in recipes()]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(_fingerprint, "_cpu", lambda: ["another"]),
        lambda patch: patch.setattr(_fingerprint, "_versions", lambda: ["another"]),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setattr(families.GaussianEmission, "log_density", Scaled.log_density),
        lambda patch: patch.setattr(families.GaussianEmission, "link", "log"),
    ],
)
def test_keys_follow_the_surroundings(monkeypatch, change):
    before = _fingerprint.of_recipe(families.GaussianEmission())
    change(monkeypatch)
    assert _fingerprint.of_recipe(families.GaussianEmission()) != before


@pytest.mark.parametrize("dress", [lambda f: f, staticmethod, jax.jit, functools.partial])
@pytest.mark.parametrize(
    ("owner", "name"),
    [(families.GaussianEmission, "log_density"), (_sweep, "sweep"), (families.laws, "_softplus")],
)
def test_code_that_is_patched_in_under_our_names_is_not_taken_for_ours(
    monkeypatch, owner, name, dress
):
    recipe = families.GaussianEmission(), scale_gradient
    assert _fingerprint.of_recipe(recipe) is not None
    impostor = functools.wraps(getattr(owner, name))(lambda *arguments: 0.0)
    monkeypatch.setattr(owner, name, dress(impostor))
    assert _fingerprint.of_recipe(recipe) is None


def test_a_patched_method_leaves_no_program_for_later(monkeypatch):
    def run():
        family = families.GaussianEmission()
        return _compile.run(type(family).log_density, (family,), VALUES, VALUES, np.ones(2))

    original = families.GaussianEmission.log_density
    with monkeypatch.context() as patch:
        doubled = functools.wraps(original)(lambda *arguments: 2 * original(*arguments))
        patch.setattr(families.GaussianEmission, "log_density", doubled)
        assert_allclose(run(), -np.log(2 * np.pi))
    assert_allclose(run(), -np.log(2 * np.pi) / 2)


def test_keys_follow_jaxs_settings_and_our_sources(tmp_path, monkeypatch):
    before = _fingerprint.of_recipe(1)
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert _fingerprint.of_recipe(1) != before
    (tmp_path / "edited.py").touch()
    monkeypatch.setattr(_fingerprint, "_FOLDER", tmp_path)
    assert _fingerprint.of_recipe(1) is None  # edited since the import
    monkeypatch.setattr(_fingerprint, "_IMPORTED_SOURCES", _fingerprint._sources())
    assert _fingerprint.of_recipe(1) not in (before, None)


def test_an_option_that_xla_lacks_does_not_take_the_others_with_it(built, monkeypatch):
    monkeypatch.setitem(_compile._QUICK, "xla_option_of_the_past", True)
    triple()
    assert "xla_option_of_the_past" not in built[0]
    assert built[0]["xla_backend_optimization_level"] == 1


FIT = """
import json, multiprocessing, warnings
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices()[1])  # it stands in for a GPU
import skhsmm
from skhsmm._runtime import _compile
from skhsmm._runtime._compile import Shared
from skhsmm.likelihood._sweep import scale_gradient

events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, fun_name="", **_: events.append(fun_name)
)
def fit():
    X = np.random.default_rng(0).normal(np.arange(200) // 20 % 2 * 5)[:, None]
    return skhsmm.EMApproxHSMM(2, dwell="geometric", n_init=1, random_state=0).fit(X).score(X)

report = {"score": fit(), "traced": any("_at_points" in name for name in events)}
shared = Shared.of(np.ones(2))
result = _compile.compiled(scale_gradient, (), shared, np.ones(2))(shared, np.ones(2))
report["devices"] = [array.device.id for array in (shared.bundle, result, jax.numpy.ones(2))]

warnings.filterwarnings("ignore", ".*fork")
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply_async(fit).get(timeout=100)
    except RuntimeError as error:
        report["forked"] = str(error)
print(json.dumps(report))
"""


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    """What two processes in a row report on the same fit, whose stationary start calls LAPACK."""
    environment = os.environ | {"SKHSMM_CACHE_DIR": str(tmp_path_factory.mktemp("cache"))}
    command = [sys.executable, "-c", FIT]
    return [json.loads(subprocess.check_output(command, env=environment)) for _ in range(2)]


@pytest.mark.whole
def test_a_later_process_gets_the_same_fit_without_tracing(processes):
    first, later = processes
    assert (first["traced"], later["traced"]) == (True, False)
    assert later["score"] == first["score"]


@pytest.mark.whole
def test_programs_run_on_the_first_cpu_whatever_the_default_device(processes):
    assert [process["devices"] for process in processes] == [[0, 0, 1]] * 2


@pytest.mark.whole
def test_a_fit_in_a_forked_child_names_the_cure(processes):
    assert all("spawn" in process["forked"] for process in processes)


def _pick(which, first, second):
    return 2 * (first, second)[which]


def test_programs_that_differ_only_in_what_they_ignore_are_told_apart(folder):
    first, second = np.zeros(3), np.ones(3)
    assert_array_equal(_compile.run(_pick, (0,), first, second), 0)
    assert_array_equal(_compile.run(_pick, (1,), first, second), 2)
    assert_array_equal(_compile.run(_pick, (0,), second, np.ones(5)), 2)


def _waves(frequency, values):
    for _ in range(5):
        values = jax.numpy.sin(frequency * values)[::-1] + values.sum()
    return values


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_program_that_is_let_go_gives_back_its_memory_maps():
    def count_after(frequencies):
        for frequency in frequencies:
            _compile.run(_waves, (frequency,), VALUES)
        gc.collect()
        return Path("/proc/self/maps").read_text().count(" r-xp ")

    before = count_after([2])
    assert count_after(range(3, 13)) < before + 10  # each holds at least one map of code


def loop_that_xla_simplifies(x, unused, empty):
    """XLA drops the last two arguments, and would hand the large sum to a library."""

    def step(_, total):
        return total + jnp.concatenate([x, unused, empty])[: len(x)].sum(axis=1)

    return _compile.as_one_function(lambda: jax.lax.fori_loop(0, 3, step, jnp.zeros(len(x))))


@pytest.mark.parametrize("xla_refuses", [False, True])
def test_a_loop_gives_its_result_whether_or_not_xla_takes_the_hint(monkeypatch, xla_refuses):
    hinted, compile_ = [], _compile._compile

    def watched(lowered, examples):
        hinted.append("xla_cpu_small_call" in lowered.as_text())
        if xla_refuses and hinted[-1]:
            raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")
        return compile_(lowered, examples)

    monkeypatch.setattr(_compile, "_compile", watched)
    x = np.ones((3, 50_000))
    assert _compile.run(loop_that_xla_simplifies, (), x, x, x[:0]).tolist() == [150_000] * 3
    assert hinted == ([True, False] if xla_refuses else [True])
