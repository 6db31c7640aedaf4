"""A shortest visit, against shifted laws from SciPy and a dense forward pass."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM, Prior
from skhsmm.families import DWELLS, DwellBelief
from tests import dense
from tests.simulate import dated

NAMED = {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}


def long_visits(n_visits=20):
    """Visits of 25 steps or more, under noise whose outliers tempt a fit to flicker."""
    rng = np.random.default_rng(0)
    states = np.repeat(np.arange(n_visits) % 2, 24 + rng.geometric(1 / 30, n_visits))
    return (1.5 * states + rng.standard_t(3, len(states)))[:, None], states


def given(dwell, dwell_params, **settings):
    emissions = {"mean": [0, 2], "sd": 1}
    return EMApproxHSMM.from_params(
        emission_params=emissions, dwell=dwell, dwell_params=dwell_params, **settings
    )


@pytest.mark.parametrize("name", DWELLS)
def test_every_law_starts_at_the_shortest_visit_and_keeps_its_mean(name):
    laws = DWELLS[name]().priors(DwellBelief(12, 5))
    typical = {key: [law.constrain(law.centre)] * 2 for key, law in laws.items()}
    model = given(name, typical | {"mean": [15, 20]}, min_dwell=[4, 9], thresholds=2000)
    pmf = model.dwell_pmf(2000, exact=True)
    assert (pmf > 0).idxmax().tolist() == [4, 9]
    assert_allclose(pmf.index @ pmf, [15, 20], atol=0.05)  # what rounding a law may move its mean


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_the_likelihood_is_that_of_the_shifted_law(backend):
    thresholds, y = (14, 12), long_visits(2)[0]
    laws = [stats.poisson(9 - 5, loc=5), stats.poisson(7 - 3, loc=3)]
    ages = [np.arange(1, threshold + 1) for threshold in thresholds]
    hazards = np.hstack([law.pmf(d) / law.sf(d - 1) for law, d in zip(laws, ages, strict=True)])
    matrix = dense.dense_matrix(hazards, 1 - np.eye(2), thresholds)
    start = np.maximum(dense.stationary(matrix), 0)
    wanted = dense.log_space(stats.norm([0, 2]).logpdf(y), [matrix] * len(y), start, thresholds)[2]
    settings = {"min_dwell": [5, 3], "thresholds": thresholds, "backend": backend}
    model = given("poisson", {"mean": [9, 7]}, **settings)
    assert_allclose(model.log_likelihood(y), wanted, rtol=1e-10)


@pytest.mark.whole
@pytest.mark.parametrize("model", [EMApproxHSMM(), ApproxHSMM(inference="importance")])
def test_a_fit_takes_a_duration_and_finds_no_shorter_visit(model, tmp_path):
    y, states = long_visits()
    X = dated(y)
    model.set_params(n_states=2, min_dwell="2h", random_state=0, **NAMED).fit(X)
    assert model.min_dwell_.tolist() == [24, 24]
    assert model.segments(X).query("not censored")["length"].min() >= 24
    assert np.mean(model.predict(X) == states) > 0.9
    model.save(tmp_path / "model")
    assert skhsmm.load(tmp_path / "model").score(X) == model.score(X)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"min_dwell": 0}, "min_dwell must be a whole number"),
        ({"min_dwell": [2, 3, 4]}, "one per state"),
        ({"min_dwell": 9, "thresholds": 5}, "at least min_dwell"),
        ({"min_dwell": 9, "fixed": {"dwell_mean": 5}}, "above min_dwell"),
        ({"min_dwell": 9, "prior": Prior(dwell_mean=5)}, "above min_dwell"),
    ],
)
def test_settings_that_contradict_it_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        ApproxHSMM(2, **NAMED, **settings).fit(long_visits()[0])
