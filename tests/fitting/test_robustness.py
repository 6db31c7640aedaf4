"""The defaults find the states whatever the units, the seed and the threads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skhsmm import ApproxHSMM, EMApproxHSMM
from tests.simulate import two_regimes

pytestmark = pytest.mark.whole

X, _ = two_regimes()


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.RepeatedValueWarning")
def test_a_long_run_of_one_value_is_a_state_even_when_it_is_rare():
    data = np.r_[X + 10, np.zeros((60, 1))]
    model = EMApproxHSMM(3, dwell="geometric", random_state=0).fit(data)
    assert_allclose(model.means_[:, 0], [0, 10, 14], atol=0.3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("where", ["spread", "second column"])
@pytest.mark.slow
def test_the_default_prior_finds_long_dwells_that_the_first_level_hides(where):
    rng = np.random.default_rng(0)
    states = np.repeat(np.arange(60) % 2, rng.geometric(1 / 100, 60))
    noise = rng.normal(size=(len(states), 2))
    y = (
        noise[:, :1] * (1 + 2 * states[:, None])
        if where == "spread"
        else noise + np.c_[0 * states, 3 * states]
    )
    model = ApproxHSMM(2, dwell="geometric", random_state=0).fit(y)
    assert abs(model.prior_.dwell_mean[0] - 100) < model.prior_.dwell_sd[0]
    # A mean of 60 geometric dwells has a relative error of 13%.
    assert_allclose(model.dwell_means_.mean(), len(states) / 60, rtol=0.26)


@pytest.mark.parametrize(("factor", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_do_not_matter(fitted, series, factor, offset):
    moved = series * factor + offset
    model = clone(fitted).fit(moved)
    assert model.converged_
    assert_array_equal(model.predict(moved), fitted.predict(series))


def test_seeds_agree_and_threads_change_nothing(bayes, series):
    models = [EMApproxHSMM(2, random_state=seed).fit(X) for seed in range(5)]
    assert np.ptp([model.log_likelihood_ for model in models]) < 1e-3
    means = [clone(bayes).set_params(random_state=seed).fit(X).means_ for seed in range(5)]
    assert np.ptp(means, axis=0).max() < 0.03  # Monte Carlo error is about 0.004
    for n_jobs in (1, 3):
        other = clone(bayes).set_params(n_jobs=n_jobs).fit(series)
        assert_array_equal(other.posterior_["dwell_mean"], bayes.posterior_["dwell_mean"])
