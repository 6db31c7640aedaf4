from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skhsmm import EMApproxHSMM
from skhsmm._fitting._em import (
    ROUGH,
    Ascents,
    closed_blocks,
    extrapolation,
    maximise_fully,
    regularity,
)
from skhsmm._fitting._starts import Starts
from skhsmm.inference._density import Density
from skhsmm.inference._optimiser import Maximum
from tests.fitting.targets import target_of, three_regimes

Y, STATES = three_regimes(scales=(5, 3, 2))


@pytest.fixture(scope="module")
def target():
    return target_of(EMApproxHSMM(), Y)


@pytest.fixture(scope="module")
def start(target):
    return Starts(target, {}).fresh(1, np.random.default_rng(0))[1]


def test_the_e_step_is_the_density_with_its_by_products(target, start):
    density = target.density
    value, gradient = Density(density.function, density.static, density.arguments, density.size)(
        start
    )
    found = density.expect(start, whole=True)
    assert found.value == pytest.approx(value, rel=1e-12)
    assert_allclose(found.gradient, gradient, atol=1e-8)  # rounding
    smoothed = target.at(target.space.constrain(start)).first_pass(target.rows).smoothed
    assert_allclose(found.states.T, smoothed, atol=1e-10)


def test_points_that_share_a_call_keep_their_own_by_products(target, start):
    density = target.density
    thetas = np.linspace(start, target.space.centre, density.at_once)
    assert len(thetas) > 1
    for theta, found in zip(thetas, density.expect_each(thetas, whole=True), strict=True):
        for together, alone in zip(found, density.expect(theta, whole=True), strict=True):
            assert_array_equal(together, alone)
    assert_array_equal(density.values(thetas), density.values_and_gradients(thetas)[0])


def test_the_box_keeps_the_ratios_of_shares_whose_first_vanishes():
    target = target_of(EMApproxHSMM(4), Y)
    matrix = np.array(
        [[0, 1e-40, 0.9, 0.1], [0.3, 0, 0.7, 1e-40], [0.2, 0.3, 0, 0.5], [1, 0, 0, 0]]
    )
    boxed = target.boxed(target.space.unconstrain({"transitions": matrix})[None])[0]
    low, high = target.box
    assert ((low <= boxed) & (boxed <= high)).all()
    found = target.space.constrain(boxed)["transitions"]
    assert_allclose(found, matrix, atol=1e-8)  # the box ends at exp(-20)


def test_known_states_give_the_true_number_of_exits():
    target = target_of(EMApproxHSMM(), Y, known_states=STATES)
    found = target.density.expect(target.space.centre, whole=False)
    assert_allclose(found.exits, np.bincount(STATES[:-1][np.diff(STATES) != 0]), rtol=1e-9)


def test_twenty_steps_of_em_come_close_to_the_maximum(target, start):
    ascents = Ascents(target, start, max_iter=100)
    going = ascents.begin([start])
    for _ in range(20):
        going = ascents.advance(going, n_quasi_newton=0)
    reached = going[0].reached
    top = target.maximise(start, target.curvature(start), max_iter=500, tol=1e-8)
    assert top.value - reached.history[0] > 100
    assert top.value - reached.value < 0.5
    assert (np.diff(reached.history) > 0).all()


@pytest.mark.parametrize("max_iter", [1, 21])
def test_an_ascent_keeps_to_its_iterations(target, start, max_iter):
    begun = Maximum(start, [], "out of iterations", target.curvature(start))
    reached = maximise_fully(target, begun, max_iter, tol=0.0)
    assert (len(reached.history), reached.ending) == (max_iter + 1, "out of iterations")


@pytest.mark.parametrize(
    ("options", "n_closed"),
    [
        ({}, 1),
        ({"tied": "emission_sd"}, 1),
        ({"tied": "emission_mean"}, 0),
        ({"fixed": {"emission_sd": 1.0}}, 0),
        ({"lags": 1}, 0),
    ],
)
def test_closed_forms_are_kept_to_models_that_they_suit(options, n_closed):
    assert len(closed_blocks(target_of(EMApproxHSMM(**options), Y))) == n_closed


def test_regularity_is_that_of_the_law():
    counts = np.arange(200)
    poisson = stats.poisson.logpmf(counts, 30) - stats.poisson.logsf(counts, 30)
    geometric = np.full(200, np.log(0.1 / 0.9))
    found = regularity(np.stack([poisson, geometric]), thresholds=np.array([120, 3]))
    assert_allclose(found, [30**2 / 30, 9**2 / 90], rtol=1e-6)


def test_extrapolation_ends_a_steady_crawl_in_one_step():
    move = partial(np.multiply, -0.1)  # towards 0, a tenth of the way each time
    before = np.array([3.0, -1.0])
    after = before + move(before)
    stretch = extrapolation(after - before, move(after) - move(before))
    assert_allclose(after + stretch * move(after), 0, atol=1e-12)


@pytest.fixture
def passes(target, monkeypatch):
    """A list of the points at which the likelihood has been worked out."""
    passes, run = [], type(target.density)._run

    def counted(density, thetas, whole):
        passes.extend(thetas)
        return run(density, thetas, whole)

    monkeypatch.setattr(type(target.density), "_run", counted)
    return passes


def test_closed_forms_spend_one_pass_on_a_step(target, start, passes):
    ascents = Ascents(target, start, max_iter=100)
    ascents.advance(ascents.begin([start]), n_quasi_newton=0)
    assert len(passes) == 2


def test_legs_of_quasi_newton_steps_join_up_and_repeat_no_pass(target, start, passes):
    ascents = Ascents(target, start, max_iter=100)
    going = [replace(ascents.begin([start])[0], move=None)]
    whole = target.maximise(start, ascents.curvature, max_iter=6, tol=ROUGH)
    passes.clear()
    (ascent,) = ascents.advance(ascents.advance(going, 3), 3)
    assert ascent.reached.history == whole.history
    assert len({theta.tobytes() for theta in passes}) == len(passes)
