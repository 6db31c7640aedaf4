"""The C++ kernel against the JAX back end, on everything that a sweep returns."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skhsmm._runtime import _compile
from skhsmm.exceptions import BackendWarning
from skhsmm.likelihood import _native
from skhsmm.likelihood._chain import Chain, Layout
from skhsmm.likelihood._sweep import sweep


@pytest.fixture(autouse=True)
def _float64():
    assert _native.resolve_backend("auto") == "native"
    with jax.enable_x64(True):
        yield


def arrays(seed, thresholds, n_rows, *, capacity=60, width=80, varying=False):
    rng, K = np.random.default_rng(seed), len(thresholds)
    used = np.arange(width) < np.array(thresholds)[:, None]
    chain = Chain(
        rng.normal(-2, 1, (K, width)),
        rng.normal(size=(K, capacity * varying)),
        np.log(rng.dirichlet(np.ones(K), (capacity if varying else 1, K))),
        np.where(used, rng.normal(-6, 0.5, (K, width)), -np.inf),
    )
    starts = (rng.random(capacity) < 5 / capacity) | (np.arange(capacity) == 0)
    return (
        rng.normal(0, 3, (K, capacity)),
        chain,
        Layout(np.int32(thresholds), starts, np.int32(n_rows)),
    )


def assert_same(found, expected, n_rows):
    for name, ours, theirs in zip(found._fields, found, expected, strict=True):
        rows = np.s_[:, :n_rows] if name in ("log_predicted", "held_out") else ...
        for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            # Different orders of summation over up to 1e5 terms.
            assert_allclose(one[rows], other[rows], rtol=1e-9, atol=1e-10, err_msg=name)


@pytest.mark.parametrize(("varying", "filters"), [(False, False), (True, True), (False, True)])
def test_every_simd_width_and_log_space_match_jax(varying, filters):
    reference = jax.jit(partial(sweep, backend="jax", filters=filters))
    for lanes in (0, 2, 4, 8):
        kernel = jax.jit(partial(_native.sweep, filters=filters, linear=False, lanes=lanes))
        for seed, thresholds in enumerate([(1, 1, 1), (8, 9, 1), (80, 16, 33), (2, 3, 5)]):
            inputs = arrays(seed, thresholds, n_rows=(60, 1, 47, 2)[seed], varying=varying)
            assert_same(kernel(*inputs), reference(*inputs), inputs[2].n_rows)


def test_a_series_too_long_for_the_cache_is_replayed_from_checkpoints():
    inputs = arrays(0, (400, 300, 5), 2900, capacity=3000, width=400)
    expected = jax.jit(partial(sweep, backend="jax", filters=True))(*inputs)
    assert_same(sweep(*inputs, "native", filters=True), expected, 2900)


def in_log_space(inputs, filters=False, linear=False):
    return _native.sweep(*inputs, filters, linear, lanes=0)


# Without the filter's results, the first are convolved and the second counted down.
LONG_AND_SHORT = pytest.mark.parametrize("thresholds", [(700, 513, 1), (70, 18, 1)])


def long_visits(seed=1, contrast=8.0, thresholds=(700, 513, 1)):
    """Each state is all but ruled out for long stretches, in which its masses underflow."""
    log_emissions, chain, layout = arrays(seed, thresholds, 1500, capacity=1500, width=700)
    log_emissions -= contrast * (np.arange(1500) // 200 % 3 != np.arange(3)[:, None])
    return log_emissions, chain._replace(logits=chain.logits - 3), layout


def test_long_states_skip_their_empty_ages():
    found = sweep(*long_visits(), "native", filters=True)
    expected = in_log_space(long_visits(), filters=True)
    assert np.isneginf(found.log_last[:2, :513]).any()  # or nothing was skipped
    assert_same(*(x._replace(log_last=np.exp(x.log_last)) for x in (found, expected)), 1500)


@LONG_AND_SHORT
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("contrast", [0.0, 8.0, 500.0])
def test_steady_chains_match_log_space(linear, contrast, thresholds):
    log_emissions, chain, layout = long_visits(2, contrast, thresholds)
    chain.log_initial[1, 1:] = -np.inf
    if linear:
        logits, shifts, *logs, _ = chain
        chain = Chain(1 / (1 + np.exp(-logits)), shifts, *map(np.exp, logs))
        chain.logits[0, :5] = 0.0
    inputs = log_emissions, chain, layout
    for lanes in (2, 4, 8):
        assert_same(
            _native.sweep(*inputs, False, linear, lanes), in_log_space(inputs, False, linear), 0
        )


@LONG_AND_SHORT
def test_steady_chains_give_no_weight_to_rows_that_a_state_cannot_explain(thresholds):
    log_emissions, chain, layout = long_visits(thresholds=thresholds)
    log_emissions[0, 100] = -np.inf
    log_emissions[0, 700] = -1e12
    smoothed = np.asarray(sweep(log_emissions, chain, layout, "native").smoothed)
    assert smoothed[0, 100] == 0
    assert smoothed[0, 700] < 1e-200
    assert smoothed.min() >= 0


@pytest.mark.parametrize("threshold", [300, 40])
@pytest.mark.parametrize("leave", [-2000.0, -5.0, 9.0, 2000.0])
@pytest.mark.parametrize("starts_young", [False, True])
def test_steady_chains_hand_over_what_is_beyond_their_range(starts_young, leave, threshold):
    """The best path underflows in both directions, or no visit survives to the threshold."""
    lead = np.repeat([-100.0, 100.0, -100.0], [10, 30, 10])
    _, chain, layout = arrays(0, (threshold, threshold), 50, capacity=50, width=threshold)
    chain = chain._replace(logits=np.full((2, threshold), leave))
    if starts_young:
        chain.log_initial[:, 1:] = -np.inf
    inputs = np.array([np.zeros(50), lead]), chain, layout._replace(starts=np.arange(50) == 0)
    assert_same(sweep(*inputs, "native"), in_log_space(inputs), 50)


def test_no_rows_have_likelihood_one():
    found = sweep(*arrays(0, (3, 2), n_rows=0), "native")
    assert found.value == 0
    assert not found.smoothed.any()


@pytest.mark.parametrize(
    "damage",
    [
        lambda e, chain, layout: (e[:, :-1], chain, layout),
        lambda e, chain, layout: (e, chain._replace(log_initial=chain.log_initial[:, 1:]), layout),
        lambda e, chain, layout: (e, chain._replace(log_transitions=np.zeros((2, 2, 2))), layout),
        lambda e, chain, layout: (e, chain, layout._replace(thresholds=np.int32([3, 81]))),
        lambda e, chain, layout: (e, chain, layout._replace(thresholds=np.int32([0, 2]))),
        lambda e, chain, layout: (e, chain, layout._replace(n_rows=np.int32(61))),
    ],
)
def test_mismatched_shapes_are_refused(damage):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="skhsmm: "):
        jax.block_until_ready(sweep(*damage(*arrays(0, (3, 2), 60)), "native"))


def test_threads_get_the_serial_answers():
    inputs = [arrays(seed, (70, 9, 40), 2000, capacity=2000) for seed in range(32)]
    kernel = jax.jit(partial(sweep, backend="native"))

    def call(arguments):
        with jax.enable_x64(True):
            return jax.device_get(kernel(*arguments))

    with ThreadPoolExecutor(8) as pool:
        threaded = list(pool.map(call, inputs))
    jax.tree.map(assert_array_equal, threaded, [call(arguments) for arguments in inputs])


def test_a_missing_kernel_warns_once_with_the_cure(monkeypatch):
    monkeypatch.setattr(_native, "_load", lambda: "it was hidden by a test")
    with pytest.warns(RuntimeWarning, match="Install a C..17 compiler") as caught:
        assert [_native.resolve_backend("auto") for _ in range(2)] == ["jax", "jax"]
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="hidden by a test"):
        _native.resolve_backend("native")


def test_a_kernel_built_from_other_sources_is_refused(monkeypatch):
    monkeypatch.setattr(_native, "_SOURCES", _native._SOURCES[:-1])
    assert _native._load.__wrapped__() == "the C++ kernel was built from other sources"


def test_a_gpu_as_the_default_leaves_the_kernel_to_programs_for_the_cpu(monkeypatch):
    inputs = arrays(0, (3, 2), 60)
    expected = sweep(*inputs, "native")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert _native.resolve_backend("auto") == "native"
    program = jax.jit(partial(sweep, backend="native"))
    assert_same(program(*inputs), expected, 60)
    traced = program.trace(*inputs)
    assert "skhsmm_sweep" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "skhsmm_sweep" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_jax_without_a_cpu_warns_with_the_cure(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [SimpleNamespace(platform="gpu")]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(_compile, "_first_device", _compile._first_device.__wrapped__)
    assert _native.resolve_backend("jax") == "jax"
    with pytest.warns(BackendWarning, match="Add cpu to JAX_PLATFORMS"):
        assert _native.resolve_backend("auto") == "jax"


@pytest.mark.whole
@pytest.mark.slow
def test_the_recursion_is_clean_under_the_sanitizers(tmp_path):
    compiler = os.environ.get("CXX") or shutil.which("c++")
    flags = [
        "-std=c++17",
        "-O0",
        "-Wno-psabi",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover",
    ]
    source, include = Path(__file__).with_name("sanitize.cc"), Path(_native.__file__).parent
    subprocess.run([compiler, *flags, f"-I{include}", source, "-o", tmp_path / "run"], check=True)
    # The leak checker needs ptrace, which containers often deny.
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run([tmp_path / "run"], capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stdout) == (0, "300 problems agree\n"), done.stderr
