"""The chain that labels give, without any classifier."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import geom

from skhsmm._classifier._chain import UNKNOWN, fit_chain
from skhsmm._hsmm._dwell_laws import DwellLaw
from skhsmm.families import DWELLS

AUTOMATIC = ("geometric", "negative_binomial", "lognormal")


def alternating(lengths):
    return np.repeat(np.arange(np.size(lengths)) % 2, np.ravel(lengths))


def chain_of(labels, every=None, names=AUTOMATIC, shortest=(1, 1)):
    starts = np.arange(len(labels)) % (every or len(labels)) == 0
    candidates = [[DWELLS[name]() for name in names]] * 2
    return fit_chain(labels, starts, ~np.eye(2, dtype=bool), candidates, np.array(shortest))


@pytest.fixture(scope="module")
def labels():
    """600 visits each, with means of 20: geometric, and nearly fixed."""
    rng = np.random.default_rng(0)
    return alternating(np.column_stack([rng.geometric(1 / 20, 600), rng.binomial(25, 0.8, 600)]))


def test_each_class_gets_its_own_law(labels):
    chain, families = chain_of(labels)
    assert families == [DWELLS["geometric"](), DWELLS["lognormal"]()]
    assert chain.thresholds[0] == 1
    by_count = np.bincount(labels) / 600
    assert_allclose(chain[0]["dwell_mean"], by_count, rtol=0.01)  # the last visit is censored


@pytest.mark.parametrize("every", [5, 30])
def test_visits_are_censored_at_the_ends_of_short_sequences(labels, every):
    # Taken as whole, the pieces would have means of 4 and 12. The standard error is under 5%.
    assert_allclose(chain_of(labels, every)[0][0]["dwell_mean"], 20, rtol=0.15)


def test_scattered_labels_give_the_dwells(labels):
    kept = np.random.default_rng(1).random(len(labels)) < 0.5
    chain, _ = chain_of(np.where(kept, labels, UNKNOWN))
    # A twentieth of the geometric visits fall between two labels, and join their neighbours.
    assert_allclose(chain[0]["dwell_mean"], 20, rtol=0.15)


def test_a_shortest_visit_delays_the_law_and_keeps_the_mean_of_whole_visits():
    lengths = 9 + np.random.default_rng(2).geometric(1 / 5, (600, 2))
    chain, families = chain_of(alternating(lengths), shortest=(10, 1))
    assert families[0] == DWELLS["geometric"]() != families[1]
    assert chain.thresholds[0] == 10
    assert_allclose(chain[0]["dwell_mean"][0], lengths[:, 0].mean(), rtol=0.005)
    pmf = np.exp(DwellLaw.of_logits(chain[0]["dwell_logits"][0]).log_pmf)
    assert_allclose(pmf[:40], geom(1 / (lengths[:, 0].mean() - 9), 9).pmf(range(1, 41)), rtol=0.05)


@pytest.mark.parametrize("name", ["poisson", "lognormal", "unstructured"])
def test_a_length_never_seen_stays_possible(name):
    chain, _ = chain_of(alternating([7] * 2000), names=[name])
    law = DwellLaw.of_logits(chain[0]["dwell_logits"][0])
    assert law.log_pmf.argmax() in (5, 6)
    # Those of 1% of visits with a geometric law and the same mean.
    assert (law.log_pmf[:70] > np.log(0.01 / 7) + np.arange(70) * np.log(6 / 7) - 3).all()
