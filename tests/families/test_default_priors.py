"""The default prior of a mean on the log link leaves room for states at or near 0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skhsmm import ApproxHSMM

pytestmark = pytest.mark.whole

OUTAGE = np.arange(600) % 60 < 5
MODEL = {"dwell": "geometric", "initial": "stationary", "random_state": 0}


def fitted(emission, y):
    return ApproxHSMM(2, emission=emission, **MODEL).fit(y[:, None])


def test_a_state_of_next_to_no_counts_beside_one_of_hundreds():
    y = np.random.default_rng(0).negative_binomial(20, 20 / (20 + np.where(OUTAGE, 0.02, 300)))
    # The standard errors are about 0.03 and 3.
    means = fitted("negative_binomial", y).means_[:, 0]
    assert (np.abs(means - [y[OUTAGE].mean(), y[~OUTAGE].mean()]) < [0.06, 3]).all()


@pytest.mark.slow
def test_a_state_of_tiny_amounts_beside_one_of_hundreds():
    y = np.random.default_rng(0).gamma(20, np.where(OUTAGE, 0.02, 300) / 20)
    expected = [y[OUTAGE].mean(), y[~OUTAGE].mean()]
    assert_allclose(fitted("gamma", y).means_[:, 0], expected, rtol=0.03)  # one standard error


def test_a_state_of_nothing_but_extra_zeros():
    y = np.random.default_rng(0).gamma(20, 15, 600) * ~OUTAGE
    # After 50 zeros, the next value is positive with probability 1/52, and then lies near 300.
    assert_allclose(fitted("zero_inflated_gamma", y).means_[:, 0], [6, 300], atol=9)


def test_the_evidence_has_the_prior_on_the_mean_without_extra_zeros():
    rng = np.random.default_rng(0)
    y = rng.poisson(6, 30) * (rng.random(30) < 0.2)
    model = ApproxHSMM(1, emission="zero_inflated_poisson", inference="importance", **MODEL)
    evidence, prior = model.fit(y[:, None]).log_evidence(), model.prior_

    # The midpoint rule over the Poisson part's log mean and the share of extra zeros.
    scores, zero = np.linspace(-5, 5, 1001), (np.arange(200)[:, None, None] + 0.5) / 200
    rates = prior.mean_loc * (1 + prior.mean_scale / prior.mean_loc) ** scores
    logs = np.log(zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, rates[:, None]) + 1e-300)
    integral = special.logsumexp(logs.sum(axis=-1) + stats.norm.logpdf(scores), b=0.01 / 200)
    assert abs(evidence.value - integral) < 4 * evidence.standard_error < 0.1
