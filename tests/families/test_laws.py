import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skhsmm.families import laws
from skhsmm.families._structured_laws import Correlation, Ordered, RandomWalk


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (laws.Normal(3, 2), stats.norm(3, 2)),
        (laws.LogNormal(3, 0.5, floor=1), stats.lognorm(0.5, 1, 3)),
        (laws.Gamma(2.5, 0.5, floor=1), stats.gamma(2.5, 1, 2)),
        (laws.InverseGamma(2, 0.5), stats.invgamma(2, scale=0.5)),
        (laws.InverseGamma(2, 0.5, power=2), stats.gengamma(2, -2, scale=0.5**0.5)),
        (laws.Beta(2, 5), stats.beta(2, 5)),
        (laws.Odds(7, 3, floor=1), stats.betaprime(7, 3, loc=1)),
    ],
)
def test_density_jacobian_and_sampler_match_scipy(law, reference):
    u, rng = np.linspace(-1.5, 1.5, 7), np.random.default_rng(0)
    jacobian = (law.constrain(u + 1e-6) - law.constrain(u - 1e-6)) / 2e-6
    expected = reference.logpdf(law.constrain(u)) + np.log(jacobian)
    assert_allclose(law.log_kernel(u) + law.constant, expected, atol=1e-8)  # central differences
    assert_allclose(law.unconstrain(law.constrain(u)), u, atol=1e-12)
    draws = law.constrain(np.array([law.sample(rng) for _ in range(2000)]))
    assert stats.kstest(draws, reference.cdf).pvalue > 0.001


def test_dirichlet_matches_scipy():
    law, u = laws.Dirichlet([2, 0.7, 3]), np.array([0.3, -1.0])
    p = law.constrain(u)
    expected = stats.dirichlet([2, 0.7, 3]).logpdf(p) + np.log(p).sum()
    assert_allclose(law.log_kernel(u).sum() + law.constant, expected, rtol=1e-12)


def test_correlations_have_the_lkj_marginals():
    law, rng = Correlation(4), np.random.default_rng(0)
    matrices = law.constrain(np.array([law.sample(rng) for _ in range(3000)]))
    for i, j in ((1, 0), (3, 2)):
        assert stats.kstest(matrices[:, i, j], stats.beta(3, 3, -1, 2).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "law", [Correlation(3), RandomWalk(4, 0.5), Ordered(laws.Normal(np.zeros((3, 2)), 1))]
)
def test_structured_laws_invert(law):
    u = np.random.default_rng(0).normal(size=(5, *law.centre.shape))
    assert_allclose(law.unconstrain(law.constrain(u)), u, atol=1e-10)
