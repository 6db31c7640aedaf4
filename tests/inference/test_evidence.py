from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skhsmm import ApproxHSMM, Prior
from skhsmm._fitting._modes import evidence_of_draws
from skhsmm.inference import _evidence, _importance
from tests.simulate import SHORT_RUN


@pytest.mark.whole
@pytest.mark.filterwarnings(  # nine rows of noise, which only give the target its shape
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::skhsmm.exceptions.UnusedStateWarning"
)
@pytest.mark.parametrize("dwell_mean", [20, [20, 25, 30]], ids=["exchangeable", "ordered"])
def test_with_nothing_observed_the_evidence_is_zero(dwell_mean):
    rng, prior = np.random.default_rng(0), Prior(dwell_mean=dwell_mean, dwell_sd=8)
    model = ApproxHSMM(prior=prior, thresholds=30, inference="importance", n_init=1)
    target = model.fit(rng.normal(size=(9, 1)))._target("a test")
    target = replace(target, rows=target.rows.unseen())
    draws = np.array([target.space.sample(rng) for _ in range(4000)]).reshape(4, 1000, -1)
    for method in ("bridge", "importance"):
        (evidence,) = evidence_of_draws(target, [draws], method, rng)
        assert abs(evidence.value) < 4 * evidence.standard_error < 0.25  # log 3! would be 1.8


@pytest.mark.whole
def test_a_conjugate_model_has_its_closed_form():
    y = np.random.default_rng(0).choice(3, 60, p=[0.6, 0.3, 0.1])
    expected = special.gammaln(np.bincount(y) + 1).sum() + special.gammaln(3) - special.gammaln(63)
    model = ApproxHSMM(1, emission="categorical", **SHORT_RUN | {"n_draws": 1000}).fit(y[:, None])
    for method in ("bridge", "importance", "laplace"):
        evidence = model.log_evidence(method)
        assert abs(evidence.value - expected) < 4 * evidence.standard_error < 0.3


def correlated_chains(rng, correlation):
    draws = rng.normal(size=(2, 1000, 3))
    for t in range(1, 1000):
        draws[:, t] = correlation * draws[:, t - 1] + np.sqrt(1 - correlation**2) * draws[:, t]
    return draws


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_the_standard_error_allows_for_autocorrelation(correlation):
    rng = np.random.default_rng(0)
    found = [
        _evidence.bridge_sampling(
            lambda x: stats.norm.logpdf(x).sum(1), correlated_chains(rng, correlation), rng
        )
        for _ in range(100)
    ]
    spread = np.sqrt(np.mean([evidence.value**2 for evidence in found]))
    # The formula is asymptotic, and 100 repeats measure the spread to 7%.
    assert_allclose(np.mean([evidence.standard_error for evidence in found]), spread, rtol=0.3)


def test_proposals_with_zero_density_are_handled():
    def half_normal(x):
        return np.where(x[:, 0] > 0, stats.norm.logpdf(x).sum(axis=1), -np.inf)

    rng = np.random.default_rng(0)
    draws = rng.normal(size=(2, 1000, 2))
    draws[..., 0] = abs(draws[..., 0])
    for estimate in (_evidence.bridge_sampling, _importance.importance_sampling):
        evidence = estimate(half_normal, draws, rng)
        assert abs(evidence.value - np.log(0.5)) < 4 * evidence.standard_error < 0.1
        assert not estimate(lambda x: np.full(len(x), -np.inf), draws, rng).converged


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_the_shape_of_the_tail(shape):
    weights = stats.genpareto(shape).rvs(200_000, random_state=0)
    weighted = _importance.Weighted(np.zeros((200_000, 1)), np.log(weights))
    assert abs(weighted.pareto_k() - shape) < 0.15  # three standard errors
    assert weighted.evidence().converged == (shape < 0.7)


def test_laplace_says_when_the_posterior_is_not_normal():
    def cauchy(x):
        return stats.cauchy.logpdf(x).sum(axis=1)

    evidence = _importance.laplace_method(
        cauchy, np.zeros(4), np.eye(4) / 2, np.random.default_rng(0)
    )
    assert not evidence.converged
    assert "far from normal" in evidence.problem
