"""Fits under the user's own settings of JAX and joblib, and in the user's own processes."""

import subprocess
import sys

import jax
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skhsmm import ApproxHSMM, EMApproxHSMM, likelihood
from skhsmm._runtime import _compile, _threads
from skhsmm.families import GaussianEmission

X = np.random.default_rng(0).normal(np.arange(200) // 20 % 2 * 5)[:, None]


@pytest.mark.whole
def test_strict_promotion_changes_no_result(monkeypatch):
    def results():
        model = ApproxHSMM(2, dwell="geometric", inference="importance", n_init=1, n_jobs=1)
        model.set_params(random_state=0).fit(X)
        return model.score(X), model.predict(X).sum(), model.forecast(2)["mean"].sum()

    with monkeypatch.context() as patch:
        patch.setenv("SKHSMM_CACHE_DIR", "")
        _compile._slot.cache_clear()  # so that the programs are traced under these settings
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            strict = results()
            assert jax.config.jax_numpy_rank_promotion == "raise"
    assert_allclose(strict, results(), rtol=1e-12)


def test_the_likelihood_of_mixed_precisions_has_a_gradient_under_strict_promotion():
    def total(log_emissions):
        hazards, switch = np.array([0.2, 0.3]), 1 - np.eye(2)
        start = likelihood.initial_distribution(hazards, switch, thresholds=(1, 1))
        return likelihood.log_likelihood(log_emissions, hazards, switch, start, thresholds=(1, 1))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        smoothed = jax.grad(total)(np.zeros((5, 2), np.float32))
    assert_allclose(smoothed, [[0.6, 0.4]] * 5, rtol=1e-6)  # the stationary law, in float32


class Shifted(GaussianEmission):
    def __init__(self, shift):
        self.shift = shift

    def log_density(self, y, mean, sd):
        return super().log_density(self.shift(y), mean, sd)

    def maximise(self, *arguments):
        return None


@pytest.mark.whole
def test_families_that_hold_different_lambdas_fit_and_share_no_program():
    def means(shift):
        model = EMApproxHSMM(2, dwell="geometric", emission=Shifted(shift), n_init=1)
        return model.set_params(random_state=0).fit(X).means_

    assert_allclose(means(lambda y: y + 1) - means(lambda y: y), 1, atol=1e-2)  # EM's tolerance


@pytest.mark.parametrize(
    ("config", "n_jobs", "expected"),
    [
        ({}, None, 8),
        ({"prefer": "threads"}, None, 8),
        ({"n_jobs": 1}, None, 1),
        ({"n_jobs": -2}, None, 7),
        ({"n_jobs": 100}, None, 8),
        ({"n_jobs": 1}, 3, 3),
    ],
)
def test_joblibs_configuration_limits_the_default_threads(monkeypatch, config, n_jobs, expected):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(_threads, "cpu_count", lambda: 8)
    with joblib.parallel_config(**config):
        assert _threads.count_threads(n_jobs) == expected


FORKS = """
import multiprocessing, warnings
import jax
import skhsmm
warnings.filterwarnings("ignore", ".*fork")

def in_child(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(function).get(timeout=100))
        except RuntimeError as error:
            print(error)

def platform():
    from skhsmm._runtime._compile import device
    return device().platform

def fit():
    return skhsmm.EMApproxHSMM(2, dwell="geometric").fit([[t // 10 + t / 99] for t in range(20)])

in_child(platform)
jax.jit(lambda x: x + 1)(1.0)
in_child(fit)
"""


@pytest.mark.whole
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork safely at all")
def test_a_fork_is_refused_once_the_parent_has_run_jax_itself():
    before, after = subprocess.check_output([sys.executable, "-c", FORKS], text=True).splitlines()
    assert before == "cpu"
    assert "spawn" in after


SETTINGS_SCRIPT = """
import logging, os, threading, warnings
import jax, jax.numpy as jnp, numpy as np, scipy.ndimage, scipy.stats, pandas
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
jnp.ones(3)
def settings():
    filters = list(warnings.filters), list(logging.getLogger("absl").filters)
    return filters, dict(jax.config.values), os.environ.get("XLA_FLAGS")
before = settings()
import skhsmm
from skhsmm.inference import _nuts
# Each chain's first chunk waits for another's: the fit fails unless they really overlap.
barrier, compile_sampler, met = threading.Barrier(2, timeout=120), _nuts.compile_sampler, []
def meeting(*arguments):
    program = compile_sampler(*arguments)
    return lambda *arguments: (met or met.append(barrier.wait()), program(*arguments))[1]
_nuts.compile_sampler = meeting
X = skhsmm.datasets.make_actigraphy(2)[["activity"]] ** 0.5
skhsmm.ApproxHSMM(2, dwell="geometric", n_draws=100, n_jobs=2, random_state=0).fit(X)
assert met and settings() == before
quick = skhsmm.ApproxHSMM(2, dwell="geometric", inference="importance", n_init=1, n_draws=125)
assert np.isfinite(cross_val_score(quick, X, cv=TimeSeriesSplit(2), n_jobs=2)).all()
assert jnp.ones(3).dtype == "float32"
"""


@pytest.mark.whole
def test_chains_overlap_and_no_global_setting_changes():
    subprocess.run([sys.executable, "-c", SETTINGS_SCRIPT], check=True, timeout=400)
