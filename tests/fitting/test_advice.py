"""A fit warns of what is wrong with it, and of nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM, SqrtScaler
from tests.simulate import SHORT_RUN, two_regimes

pytestmark = pytest.mark.whole

X, _ = two_regimes()
NAMED = {"emission": "gaussian", "dwell": "negative_binomial"}
HMM = NAMED | {"dwell": "geometric"}


@pytest.mark.filterwarnings(
    "ignore::skhsmm.exceptions.ThresholdWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.RepeatedValueWarning")  # the floor's
@pytest.mark.parametrize("kind", ["block", "scattered"])
def test_zeros_collapse_no_variance_and_point_to_a_better_emission(fitted, kind):
    rng = np.random.default_rng(0)
    y = np.r_[np.zeros(100), rng.normal(5, 1, 100)]
    if kind == "scattered":
        y = rng.gamma(2, 2, 200) * (rng.random(200) > 0.7)
    with pytest.warns(UserWarning, match="exactly 0.*zero_inflated_gamma"):
        model = clone(fitted).set_params(**NAMED).fit(y[:, None])
    assert model.params_["emission_sd"].min() > 1e-3
    assert np.isfinite(model.predict_proba(y[:, None])).all()
    assert np.isfinite(model.score(y[:, None]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.RepeatedValueWarning")  # a state of one row
@pytest.mark.parametrize(
    "estimator",
    [EMApproxHSMM(random_state=0), ApproxHSMM(**SHORT_RUN, inference="importance")],
    ids=["em", "bayes"],
)
@pytest.mark.parametrize(("n_states", "last"), [(5, 0.0), (5, 1e6), (3, 1e6)])
def test_an_unused_state_is_named(estimator, n_states, last):
    data = np.r_[X, [[last]]]
    with pytest.warns(UserWarning, match=r"State \d.* is as good as unused"):
        model = clone(estimator).set_params(n_states=n_states, **HMM).fit(data)
    assert_allclose(model.transitions_.sum(axis=1), 1)
    assert np.isfinite(model.predict_proba(data)).all()


@pytest.mark.filterwarnings("error:Sampling will be slow")
def test_a_very_long_run_is_announced_before_it_starts(bayes, series):
    with pytest.raises(UserWarning, match="400 rows and 500 sub-states"):
        clone(bayes).set_params(thresholds=250, n_draws=300_000).fit(series)


def test_a_sound_fit_warns_of_nothing(fitted):
    assert clone(fitted).fit(X).converged_


def test_running_out_of_iterations_is_not_convergence(bayes):
    for model in (EMApproxHSMM(2, max_iter=1), ApproxHSMM(2, **SHORT_RUN | {"n_warmup": 5})):
        with pytest.warns(ConvergenceWarning, match="has not converged"):
            assert not model.fit(X).converged_
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not bayes.log_evidence(max_iter=1).converged
    with pytest.warns(ConvergenceWarning) as caught:
        selector = DwellSelector(EMApproxHSMM(2, n_init=1), {"max_iter": [1, 500]}).fit(X)
    assert any("rank is unsure: max_iter=1." in str(warning.message) for warning in caught)
    assert selector.results_["converged"].tolist() == [False, True]


def test_warnings_point_at_the_callers_line_through_a_pipeline_and_a_selector():
    selector = DwellSelector(EMApproxHSMM(2, max_iter=1, n_init=1), {"dwell": ["geometric"]})
    with pytest.warns(ConvergenceWarning) as caught:
        make_pipeline(SqrtScaler(), selector).fit(X**2)
    assert {warning.filename for warning in caught} == {__file__}
