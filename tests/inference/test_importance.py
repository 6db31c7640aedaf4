"""Importance sampling, on densities whose integrals and moments have closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from skhsmm.inference._importance import Weighted, adaptive_importance
from skhsmm.inference._proposals import Skewed, Warp

pytestmark = pytest.mark.filterwarnings("error")

COUNT = 2000


class Counted:
    """A function from points to values and gradients, as a density that counts its evaluations."""

    def __init__(self, function):
        self.function = function
        self.n_evaluations = 0

    def values_and_gradients(self, points):
        self.n_evaluations += len(points)
        return self.function(points)

    def values(self, points):
        return self.values_and_gradients(points)[0]


# Each of these integrates to 1, and has its mode at or near 0.


def normal(x):
    return stats.norm.logpdf(x).sum(axis=1), -x


def skewed(x):
    """The logarithms of exponential variables."""
    x = np.minimum(x, 100)  # the density is 0 long before, and would overflow
    return (x - np.exp(x)).sum(axis=1), 1 - np.exp(x)


def banana(x, bend=0.2):
    straight = x.copy()
    straight[:, 1] -= bend * x[:, 0] ** 2
    values, gradients = normal(straight)
    gradients[:, 0] -= 2 * bend * x[:, 0] * gradients[:, 1]
    return values, gradients


def truncated(x):
    """Three walls meet at the mode, and there is no gradient beyond them."""
    inside = (x[:, :3] >= 0).all(axis=1)
    values, gradients = normal(x)
    values = np.where(inside, values + np.log(8), -np.inf)
    return values, np.where(inside[:, None], gradients, np.nan)


def heavy_tailed(x):
    return stats.t.logpdf(x, 3).sum(axis=1), -4 * x / (3 + x**2)


def flat(x):
    return np.where((abs(x) < 1).all(axis=1), -x.shape[1] * np.log(2), -np.inf), np.zeros_like(x)


def run(function, size, seed=0, variance=1.0):
    rng = np.random.default_rng(seed)
    return adaptive_importance(
        Counted(function), np.zeros(size), variance * np.eye(size), COUNT, rng
    )


@pytest.mark.parametrize(
    ("function", "size"), [(skewed, 12), (banana, 6), (truncated, 6), (heavy_tailed, 6), (flat, 3)]
)
def test_the_check_passes_and_the_stated_error_is_the_real_one(function, size):
    found = [run(function, size, seed).evidence() for seed in range(30)]
    scores = np.array([each.value / each.standard_error for each in found if each.converged])
    assert len(scores) >= 0.9 * len(found)
    # 30 standard scores give their mean to 0.18 and their spread to 0.13: allow three times that.
    assert abs(scores.mean()) < 0.55
    assert_allclose(np.sqrt(np.mean(scores**2)), 1, atol=0.4)


def test_the_check_fails_when_the_proposal_cannot_reach_the_mass():
    found = [run(lambda x: banana(x, bend=5), 6, seed).evidence() for seed in range(10)]
    wrong = [each for each in found if abs(each.value) > 0.2]
    assert wrong
    assert not any(each.converged for each in wrong)


def test_a_few_equally_good_points_fail_the_check():
    log_weights = np.log(np.random.default_rng(0).random(20_000))
    log_weights[60:] = -np.inf
    weighted = Weighted(np.zeros((20_000, 1)), log_weights)
    assert weighted.pareto_k() < 0.7
    assert not weighted.evidence().converged


def test_a_density_that_is_zero_everywhere_fails_the_check():
    weighted = run(lambda x: (np.full(len(x), -np.inf), x), 3)
    assert not weighted.evidence().converged
    assert weighted.ess() == 0
    assert weighted.resample(5, np.random.default_rng(0)).shape == (5, 3)


@pytest.mark.parametrize("variance", [0.1, 100])
def test_a_wrong_covariance_is_mended(variance):
    evidence = run(skewed, 6, variance=variance).evidence()
    assert evidence.converged
    assert abs(evidence.value) < 4 * evidence.standard_error


def test_a_hopeless_covariance_fails_the_check():
    assert not run(skewed, 6, variance=1e12).evidence().converged


@pytest.mark.parametrize("size", [1, 15, 40])
def test_a_normal_posterior_takes_one_pilot_round_whatever_its_scales(size):
    rng = np.random.default_rng(0)
    factor = np.logspace(-6, 6, size)[:, None] * (np.eye(size) + np.tri(size) / 4)
    mode, inverse = 100 * np.diag(factor), np.linalg.inv(factor)

    def correlated(x):
        values, gradients = normal((x - mode) @ inverse.T)
        return values, gradients @ inverse

    density = Counted(correlated)
    evidence = adaptive_importance(density, mode, factor @ factor.T, COUNT, rng).evidence()
    assert density.n_evaluations == COUNT + COUNT // 4
    assert evidence.converged
    assert abs(evidence.value - np.log(np.diag(factor)).sum()) < 4 * evidence.standard_error


def test_resampled_points_have_the_moments_of_the_posterior():
    weighted = run(skewed, 6)
    points = weighted.resample(COUNT, np.random.default_rng(0))
    error = np.sqrt(special.polygamma(1, 1) / weighted.ess())
    assert_allclose(points.mean(axis=0), special.digamma(1), atol=4 * error)


def test_resampling_is_proportional_and_shuffled():
    shares = np.arange(100) / np.arange(100).sum()
    weighted = Weighted(np.arange(100)[:, None], np.append(-np.inf, np.log(shares[1:])))
    chosen = weighted.resample(COUNT, np.random.default_rng(0))[:, 0]
    assert chosen.min() > 0
    assert (abs(np.bincount(chosen) - COUNT * shares) < 1).all()
    assert abs(np.corrcoef(chosen[1:], chosen[:-1])[0, 1]) < 4 / np.sqrt(COUNT)


def test_the_generator_decides_the_result():
    assert_array_equal(run(skewed, 3).log_weights, run(skewed, 3).log_weights)


def test_a_warp_carries_gradients_as_differences_do():
    warp = Warp(np.array([0.3, -1]), np.array([2, 0.5]), np.array([0.5, 1.4]), np.array([1.2, 0.3]))
    warped, step = np.random.default_rng(0).normal(size=(50, 2)), 1e-6

    def log_density(y):
        return normal(warp.invert(y))[0] - warp.log_slopes(warp.invert(y)).sum(axis=1)

    differences = [log_density(warped + h) - log_density(warped - h) for h in step * np.eye(2)]
    points = warp.invert(warped)
    found = warp.gradients(points, normal(points)[1])
    # Rounding leaves central differences with some seven digits.
    assert_allclose(found, np.transpose(differences) / (2 * step), rtol=1e-6, atol=1e-6)


def test_gradients_correct_a_sample_that_is_misplaced():
    points = 1 + 2 * np.random.default_rng(0).normal(size=(5000, 3))
    fitted = Skewed.fit(points, normal(points)[1], np.full(5000, 1 / 5000))
    centre = fitted.warp.invert(fitted.main.centre)
    assert_allclose(centre, 0, atol=0.1)  # a tenth of the shift, for a chance bend of the warp
