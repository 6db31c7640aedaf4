"""The JAX recursions as the estimators compile them, with the hint for fast loops."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skhsmm._runtime._compile import run
from skhsmm.likelihood import _countdown, _markov, _native, _reference
from skhsmm.likelihood._chain import sweep_shapes
from skhsmm.likelihood._sweep import best_path, drawn_paths, smoothed_alone, sweep, value_alone
from tests import dense
from tests.likelihood.test_blend import blended
from tests.likelihood.test_kernel import arrays, assert_same

assert _native.resolve_backend("auto") == "native"


def in_log_space(*inputs):
    """The kernel's pass with unbounded range, which shares no code with the JAX recursions."""
    return _native.sweep(*inputs, filters=False, linear=False, lanes=0)


def counted_down(log_emissions, chain, layout):
    zeros = jax.tree.map(jax.numpy.zeros_like, sweep_shapes(log_emissions, chain, False))
    return _countdown.sweep(log_emissions, chain, layout, zeros)


def steady(thresholds=(16, 9, 1), n_rows=60):
    return arrays(0, thresholds, n_rows, width=max(thresholds))


@pytest.mark.parametrize("n_rows", [60, 47, 1])
@pytest.mark.parametrize("dwells", ["any", "with a shortest", "with a longest"])
def test_the_countdown_matches_the_chain_of_ages(dwells, n_rows):
    log_emissions, chain, layout = steady(n_rows=n_rows)
    if dwells == "with a shortest":
        chain.logits[:2, :4] = -1e30
    if dwells == "with a longest":
        chain.logits[0, 6:], chain.log_initial[0, 7:] = 1e30, -np.inf
    log_emissions[0, 20], log_emissions[1, 30] = -np.inf, -1e12
    found, in_range = run(counted_down, (), log_emissions, chain, layout)
    assert in_range
    assert_same(found, run(in_log_space, (), log_emissions, chain, layout), n_rows)
    assert found.smoothed[0, 20] == 0
    assert found.smoothed[1, 30] < 1e-200  # Its rounding would be multiplied by a slope of 1e6.


@pytest.mark.parametrize("beyond", ["a forbidden visit fits far better", "old ages are too rare"])
def test_the_countdown_hands_over_what_is_beyond_its_range(beyond):
    log_emissions, chain, layout = steady()
    if beyond == "old ages are too rare":
        chain.logits[:] = 100.0
    else:
        chain.logits[1, :4], log_emissions[1, 25:35], log_emissions[1, 30] = -1e30, -900.0, 2000.0
    inputs = log_emissions, chain, layout
    assert not run(counted_down, (), *inputs)[1]
    assert_same(run(whole_sweep, (), *inputs), run(in_log_space, (), *inputs), 60)


def whole_sweep(*inputs):
    return _reference.sweep(*inputs, filters=False, linear=False)


def without_gradient(*inputs):
    in_range = _markov.log_likelihood(*inputs)[1], _markov.smoothed(*inputs)[1]
    return value_alone(*inputs, "native"), *smoothed_alone(*inputs, "native"), in_range


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_markov_chain_needs_no_sweep_unless_a_state_is_lost(cyclic):
    log_emissions, chain, layout = steady((1, 1, 1), n_rows=55)
    log_emissions *= 300
    chain = chain._replace(logits=chain.logits - 40)  # It must rescale within a sequence too.
    if cyclic:
        cycle = np.where(np.roll(np.eye(3), 1, axis=1), 0.0, -np.inf)
        chain = chain._replace(log_transitions=cycle[None])
    *values, smoothed, in_range = run(without_gradient, (), log_emissions, chain, layout)
    expected = run(in_log_space, (), log_emissions, chain, layout)
    assert_array_equal(in_range, not cyclic)
    assert_allclose(values, expected.value, rtol=1e-12)
    assert_allclose(smoothed[:55], expected.smoothed.T[:55], rtol=1e-9, atol=1e-28)


@pytest.mark.parametrize("thresholds", [(1, 1, 1), (16, 9, 1)])
def test_the_best_path_of_several_sequences_matches_a_dense_recursion(thresholds):
    log_emissions, chain, layout = steady(thresholds, n_rows=55)
    chain.logits[0, : thresholds[0] // 4] = -1e30
    used = np.arange(chain.logits.shape[1]) < np.array(thresholds)[:, None]
    hazards, owner = np.exp(-np.logaddexp(0, -chain.logits[used])), dense.owners(thresholds)
    transitions = np.exp(chain.log_transitions[0]) * (1 - np.eye(3))
    with np.errstate(divide="ignore"):
        moves = np.log(dense.dense_matrix(hazards, transitions, thresholds))
        chain = chain._replace(log_transitions=np.log(transitions)[None])
    expected = []
    for rows in np.split(log_emissions.T[:55, owner], np.flatnonzero(layout.starts[:55])[1:]):
        scores = [chain.log_initial[used] + rows[0]]
        for row in rows[1:]:
            scores.append((scores[-1][:, None] + moves).max(axis=0) + row)
        path = [scores.pop().argmax()]
        while scores:
            path.append((scores.pop() + moves[:, path[-1]]).argmax())
        expected += list(owner[path[::-1]])
    assert_array_equal(run(best_path, (), log_emissions, chain, layout)[:55], expected)
    log_emissions[:, 3] = -np.inf
    assert (run(best_path, (), log_emissions, chain, layout) == -1).all()


def everything(backend, *inputs):
    *arrays, uniforms = inputs
    return sweep(*arrays, backend, filters=True), drawn_paths(*arrays, uniforms, backend)[1]


def test_a_chain_that_changes_in_every_way_matches_the_kernel():
    inputs = (
        *blended(0, (16, 9, 1), 47, width=16, varying=True),
        np.linspace(0, 0.99, 120).reshape(60, 2),
    )
    (found, paths), expected = (run(everything, (name,), *inputs) for name in ("jax", "native"))
    assert_same(found, expected[0], 47)
    assert_array_equal(paths, expected[1])
