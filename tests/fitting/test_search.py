import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skhsmm import ApproxHSMM, EMApproxHSMM
from skhsmm._fitting._search import Search
from skhsmm._fitting._target import ExpectingDensity
from tests.fitting.targets import target_of, three_regimes

pytestmark = pytest.mark.whole


@pytest.fixture
def passes(monkeypatch):
    """A list of the number of points in each call of the likelihood."""
    counts, run = [], ExpectingDensity._run

    def counted(self, thetas, whole):
        counts.append(len(thetas))
        return run(self, thetas, whole)

    monkeypatch.setattr(ExpectingDensity, "_run", counted)
    return counts


@pytest.mark.slow
def test_one_start_finds_states_of_very_unequal_shares_and_ten_cost_little(passes):
    y, _ = three_regimes(10_000)
    default = EMApproxHSMM(dwell="gamma", random_state=0).fit(y)
    assert sum(passes) < 200
    single = EMApproxHSMM(dwell="gamma", n_init=1, random_state=0).fit(y)
    assert single.log_likelihood_ == pytest.approx(default.log_likelihood_, abs=1e-3)
    assert_allclose(single.means_.ravel(), [0, 2, 4], atol=0.1)  # 3 standard errors


def test_thresholds_that_shrink_need_no_second_program(monkeypatch):
    programs, run = set(), ExpectingDensity._run

    def noted(self, thetas, whole):
        programs.add(self.n_ages)
        return run(self, thetas, whole)

    monkeypatch.setattr(ExpectingDensity, "_run", noted)
    y = np.random.default_rng(0).normal(np.tile([0.0, 4.0], 4).repeat(150))[:, None]
    model = EMApproxHSMM(2, dwell="poisson", start_params={"dwell_mean": [150, 150]}).fit(y)
    assert model.thresholds_.max() <= 256 < min(programs)
    assert len(programs) == 1
    # Prediction runs on the narrow tables.
    assert model.log_likelihood(y) == pytest.approx(model.history_[-1], rel=1e-12)


def test_switching_regressions_reach_the_published_maximum(data_dir):
    X = pd.read_csv(data_dir / "series/taylor.csv")[["fedfunds", "ogap", "inf"]][3:].fillna(0)
    model = EMApproxHSMM(3, dwell="geometric", lags=1, covariates=["ogap", "inf"])
    model.set_params(tied="emission_sd")
    values = [model.set_params(random_state=seed).fit(X).log_likelihood_ for seed in range(4)]
    assert_allclose(values, -180.806, atol=1e-3)  # Stata's, to the digits that it prints


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.SkhsmmWarning")
def test_visits_of_one_fixed_length_converge(data_dir):
    table = pd.read_csv(data_dir / "labelled/hearts.csv.gz")
    groups, labels = table.pop("recording"), table.pop("label")
    model = EMApproxHSMM(4, dwell="lognormal", random_state=0)
    assert model.fit(table, groups=groups, known_states=labels).converged_
    assert_allclose(model.dwell_means_[:2], [7, 5], atol=0.2)  # any mean that rounds to them


def test_poisson_dwells_are_retimed_to_their_best_mode(data_dir):
    X = pd.read_csv(data_dir / "S16.csv")[["activity"]] ** 0.5
    target = target_of(ApproxHSMM(emission="gaussian", dwell="poisson"), X)
    best = Search(10, 500, 1e-5).maxima(target, np.random.default_rng(0))[0]
    assert best.value > -1710  # the next mode is at -1721.8


def test_threads_change_nothing():
    y, _ = three_regimes(5000, scales=(5, 3, 2))  # long enough for a second thread to be used
    one, two = (EMApproxHSMM(n_jobs=n_jobs, random_state=0).fit(y) for n_jobs in (1, 2))
    assert one.history_.tolist() == two.history_.tolist()
