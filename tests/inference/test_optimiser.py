import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skhsmm.inference._optimiser import Curvature, maximise


def ascend(function, start, **options):
    start = np.array(start, float)
    settings = {"max_iter": 500, "tol": 1e-10} | options
    return maximise(function, start, Curvature.diagonal(np.ones(len(start))), **settings)


@pytest.mark.parametrize("size", [2, 30])
def test_the_rosenbrock_valley(size):
    found = ascend(lambda x: (-optimize.rosen(x), -optimize.rosen_der(x)), np.zeros(size))
    assert found.converged
    assert_allclose(found.theta, 1, atol=1e-5)
    assert (np.diff(found.history) >= 0).all()


def test_a_whole_hessian_does_not_lead_back_from_a_bound():
    """The top is outside the box, and Newton's direction for the free coordinate points back in."""
    hessian, top = np.array([[1.0, 0.9], [0.9, 1.0]]), np.array([5.0, 0.0])

    def bowl(x):
        return -(x - top) @ hessian @ (x - top) / 2, hessian @ (top - x)

    box = np.full(2, -np.inf), np.array([1.0, np.inf])
    curvature = Curvature.diagonal(np.linalg.inv(hessian))
    found = maximise(bowl, np.array([1.0, 3.5]), curvature, max_iter=50, tol=1e-12, box=box)
    assert found.converged
    assert_allclose(found.theta, [1.0, 3.6], atol=1e-6)


def test_the_curvature_is_that_of_bfgs():
    rng, dense, curvature = (
        np.random.default_rng(0),
        np.diag([1.0, 2, 3]),
        Curvature.diagonal(np.array([1.0, 2, 3])),
    )
    for step in rng.normal(size=(5, 3)):
        change = step * [4, 1, 0.3] + 0.01 * rng.normal(size=3)
        projector = np.eye(3) - np.outer(step, change) / (step @ change)
        dense = projector @ dense @ projector.T + np.outer(step, step) / (step @ change)
        curvature = curvature.updated(step, change)
    assert_allclose([curvature.times(axis) for axis in np.eye(3)], dense, rtol=1e-9)


def test_a_wall_on_a_slope_is_not_convergence():
    found = ascend(lambda x: (10 * x[0] if x[0] < 1 else -np.inf, np.array([10.0])), [0], tol=1e-6)
    assert found.ending == "stuck"
    assert found.theta == pytest.approx(1)


def test_a_coordinate_that_runs_away_ends_at_its_bound():
    def levelling(x):
        return -np.exp(-x[0] / 9) - x[1] ** 2, np.array([np.exp(-x[0] / 9) / 9, -2 * x[1]])

    found = ascend(levelling, [0, 1], box=(np.full(2, -20), np.full(2, 20)))
    assert found.converged
    assert_allclose(found.theta, [20, 0], atol=1e-4)
    assert len(found.history) < 60
