"""What ArviZ is told of draws that are no Markov chains."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skhsmm import ApproxHSMM
from skhsmm.inference import _importance

pytestmark = pytest.mark.whole

X = np.random.default_rng(0).normal(np.arange(200) // 20 % 2 * 5)[:, None]


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_a_poor_importance_sample_does_not_pass_for_converged_chains(monkeypatch):
    import arviz

    def far_too_wide(density, proposal, count, rng):
        return proposal._replace(covariance=9 * proposal.covariance), 1.0

    monkeypatch.setattr(_importance, "_adapt", far_too_wide)
    model = ApproxHSMM(2, dwell="geometric", inference="importance", n_init=1, random_state=0)
    with pytest.warns(ConvergenceWarning, match="importance weights"):
        model.fit(X)
    with pytest.warns(ConvergenceWarning, match="importance weights"):
        posterior = model.to_arviz()["posterior"]
    assert posterior.attrs["pareto_k"] == model.diagnostics_.pareto_k
    assert posterior.attrs["min_ess"] == model.diagnostics_.min_ess < 100
    draws = posterior["dwell_mean"].to_numpy()[..., 0]
    assert draws.shape == (1, 2000)
    assert_array_equal(np.sort(draws, None), np.sort(model.posterior_["dwell_mean"][..., 0], None))
    # Shuffled, they would count as about 2,000. An ESS this small is itself known only roughly.
    assert arviz.ess(draws) < 2 * model.diagnostics_.min_ess
