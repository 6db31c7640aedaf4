"""Hazards that are blended along a predictor, paths drawn backwards, and the tracking pass."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, softmax

from skhsmm.likelihood import _native
from skhsmm.likelihood._blend import Blend, logits_at
from skhsmm.likelihood._sweep import drawn_paths, sweep
from skhsmm.likelihood._visits import Averaging, Carried, track_visits
from skhsmm.likelihood._viterbi import best_path
from tests import dense
from tests.likelihood.test_kernel import arrays, assert_same

N_KNOTS = 7


@pytest.fixture(autouse=True)
def _float64():
    assert _native.resolve_backend("auto") == "native"
    with jax.enable_x64(True):
        yield


def blended(seed, thresholds, n_rows, **options):
    log_emissions, chain, layout = arrays(seed, thresholds, n_rows, **options)
    rng, (K, width) = np.random.default_rng(seed), chain.logits.shape
    positions = rng.uniform(1.5, N_KNOTS - 2.5, log_emissions.shape)
    positions[:, :3] = 1.5, N_KNOTS - 2.5, 3.0
    blend = Blend(rng.normal(-1, 1.5, (K, N_KNOTS, width)), positions)
    return log_emissions, chain._replace(blend=blend), layout


def every_path(seed, thresholds, n_rows=6):
    """A short problem, with all its paths of sub-states and their probabilities up to each row."""
    inputs = blended(seed, thresholds, n_rows, capacity=n_rows, width=3, varying=True)
    log_emissions, chain, layout = inputs
    log_emissions /= 3
    layout.starts[1:] = False
    used, owner = np.arange(3) < layout.thresholds[:, None], dense.owners(thresholds)
    paths = np.indices([len(owner)] * n_rows).reshape(n_rows, -1).T
    factors = np.exp(log_emissions[owner[paths], np.arange(n_rows)])
    factors[:, 0] *= np.exp(chain.log_initial[used])[paths[:, 0]]
    for t in range(n_rows - 1):
        logits = logits_at(chain.blend.tables, chain.blend.positions[:, t])
        hazards = expit(logits + chain.shifts[:, t, None])[used]
        np.fill_diagonal(chain.log_transitions[t], -np.inf)
        chain.log_transitions[t] = np.log(softmax(chain.log_transitions[t], axis=1) + 1e-300)
        matrix = dense.dense_matrix(hazards, np.exp(chain.log_transitions[t]), thresholds)
        factors[:, t + 1] *= matrix[paths[:, t], paths[:, t + 1]]
    return inputs, paths, factors.cumprod(axis=1)


def test_a_blend_follows_smooth_tables_between_their_knots():
    def logits(position):
        return -np.outer((position - 3) ** 2, [0.1, 0.5]) + [2, -1]

    positions = np.linspace(1.5, N_KNOTS - 2.5, 200)
    found = logits_at(logits(np.arange(N_KNOTS))[None], positions)
    # The cubic is exact for a parabola. The B-spline adds a variance of (1/16)² / 4 knots, and
    # half of that times the curvature of the odds, which is under 3 here, is the error.
    assert_allclose(found, logits(positions), atol=1.5e-3)


@pytest.mark.parametrize("varying", [False, True])
def test_every_simd_width_and_log_space_blend_as_jax_does(varying):
    reference = jax.jit(partial(sweep, backend="jax", filters=True))
    for lanes in (0, 2, 4, 8):
        kernel = jax.jit(partial(_native.sweep, filters=True, linear=False, lanes=lanes))
        for seed, thresholds in enumerate([(1, 1, 1), (8, 9, 1), (80, 16, 33)]):
            inputs = blended(seed, thresholds, (60, 1, 47)[seed], varying=varying)
            assert_same(kernel(*inputs), reference(*inputs), inputs[2].n_rows)


def test_the_gradient_by_a_blend_is_that_of_the_value():
    log_emissions, chain, layout = blended(0, (5, 12), 60, varying=True)
    kernel, rng = jax.jit(partial(sweep, backend="native")), np.random.default_rng(0)
    gradient = kernel(log_emissions, chain, layout).d_blend
    for name, part in chain.blend._asdict().items():
        direction = rng.normal(size=part.shape)
        direction[..., :2] = 0  # positions at the very ends can move only one way
        ends = [chain.blend._replace(**{name: part + h * direction}) for h in (-1e-6, 1e-6)]
        low, high = (kernel(log_emissions, chain._replace(blend=b), layout).value for b in ends)
        expected = np.sum(getattr(gradient, name) * direction)
        assert_allclose((high - low) / 2e-6, expected, rtol=1e-5)  # central differences


@pytest.mark.parametrize("thresholds", [(3, 2), (1, 2, 1)])
def test_value_best_path_and_drawn_paths_match_an_enumeration(thresholds):
    inputs, paths, weights = every_path(1, thresholds)
    states, weights = dense.owners(thresholds)[paths], weights[:, -1]
    assert_array_equal(jax.jit(best_path)(*inputs), states[weights.argmax()])

    n_paths, digits = 100_000, len(thresholds) ** np.arange(6)
    uniforms = np.random.default_rng(0).random((6, n_paths))
    value, drawn = drawn_paths(*inputs, uniforms, "native")
    assert_allclose(value, np.log(weights.sum()), rtol=1e-12)
    exact = np.bincount(states @ digits, weights / weights.sum())
    counts = np.bincount(digits @ np.asarray(drawn), minlength=len(exact))
    low, high = stats.binom.interval(1 - 1e-6, n_paths, exact)  # for each of up to 729 paths
    assert ((low <= counts) & (counts <= high)).all()


@pytest.mark.parametrize("make", [arrays, partial(blended, varying=True)])
def test_both_back_ends_draw_the_same_paths(make):
    reference = jax.jit(partial(drawn_paths, backend="jax"))
    uniforms = np.random.default_rng(0).random((60, 20))
    for seed, thresholds in enumerate([(1, 1, 1), (8, 2, 1), (80, 16, 33)]):
        inputs = make(seed, thresholds, 55)
        value, expected = reference(*inputs, uniforms)
        for lanes in (0, 8):
            found = _native.drawn_paths(*inputs, uniforms, lanes)
            assert_allclose(found[0], value, rtol=1e-12)
            assert_array_equal(found[1], expected)


def test_paths_cross_the_checkpoints_of_a_long_series():
    inputs = arrays(0, (600, 300, 5), 2900, capacity=3000, width=600)
    uniforms = np.random.default_rng(0).random((3000, 4))
    expected = jax.jit(partial(drawn_paths, backend="jax"))(*inputs, uniforms)[1]
    assert_array_equal(drawn_paths(*inputs, uniforms, "native")[1], expected)


def test_tracked_masses_ages_and_memories_match_an_enumeration():
    thresholds = (3, 1, 2)
    (log_emissions, chain, layout), paths, weights = every_path(2, thresholds, n_rows=5)
    blank = Carried(np.zeros((3, 3)), np.zeros((3, 3)), np.zeros((3, 3, 1)))
    averaging = Averaging(np.full((1, 3), 0.5), lambda ages: 2 * ages)
    track = partial(track_visits, log_emissions, chain, layout, blank, long_run=False)
    found, averages = track()[0], track(averaging=averaging)[0].averages

    used, states = np.arange(3) < layout.thresholds[:, None], dense.owners(thresholds)[paths]
    ages, memories = np.nonzero(used)[1][paths[:, 0]] + 1.0, np.zeros(len(paths))
    for t, weight in enumerate((weights / weights.sum(axis=0)).T):
        if t:
            left = states[:, t] != states[:, t - 1]
            memories = np.where(left, memories / 2 + ages, memories)
            ages = np.where(left, 1, ages + 1)
        assert_allclose(found.masses[t][used], np.bincount(paths[:, t], weight), rtol=1e-10)
        assert_allclose(found.ages[t], weight @ ages, rtol=1e-10)
        assert_allclose(averages[t, 0], weight @ memories, rtol=1e-10)
