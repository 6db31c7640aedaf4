import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM, SqrtScaler
from skhsmm._fitting._search import Search
from skhsmm.model_selection import _ranking, _running
from skhsmm.model_selection._ranking import winner_notes
from skhsmm.terms import Lag
from tests.simulate import two_regimes

EM = EMApproxHSMM(2, emission="gaussian", dwell="negative_binomial", n_init=2, random_state=0)


def test_candidates_are_named_by_what_differs():
    lagged = EMApproxHSMM(2, terms={"emission_mean": [Lag(2)]})
    settings = [{"estimator": one} for one in (EMApproxHSMM(2), lagged)]
    assert _ranking.labels(settings) == ["terms=None", "terms={'emission_mean': [Lag(order=2)]}"]
    settings = [{"estimator": one} for one in (make_pipeline(SqrtScaler(), EM), EM)]
    assert _ranking.labels(settings) == ["steps=SqrtScaler()", "steps=None"]
    settings = [{"dwell": "gamma", "n_states": n} for n in (2, 3)]
    assert _ranking.labels(settings) == ["n_states=2", "n_states=3"]


def test_the_size_of_a_term_can_be_on_the_edge():
    settings = [{"terms": {"emission_mean": [Lag(order)]}} for order in (1, 2, 3)]
    found = [_ranking.edges(settings, best) for best in range(3)]
    assert found == [[], [], ["Lag on emission_mean with order=3"]]


@pytest.mark.whole
def test_each_warning_comes_once_and_a_floor_qualifies_the_verdict():
    y, states = two_regimes()
    y = np.where(np.reshape(states, y.shape) == 0, 0.0, y)
    with pytest.warns(UserWarning, match="concerns") as found:
        selector = DwellSelector(EM, {"dwell": ["geometric", "poisson"]}).fit(y)
    for words in ("is exactly 0", "held up by variance_floor"):
        (message,) = [str(one.message) for one in found if words in str(one.message)]
        assert message.endswith(
            f"dwell={selector.best_params_['dwell']}, and likewise all the others."
        )
    assert "held up by variance_floor" in selector.verdict_


@pytest.mark.whole
@pytest.mark.parametrize("rival", ["geometric", "poisson"])
def test_a_dwell_at_its_poisson_limit_qualifies_the_verdict(rival):
    y = np.random.default_rng(0).normal(np.tile(np.repeat([0.0, 6.0], 12), 12))[:, None]
    selector = DwellSelector(EM, {"dwell": [rival, "negative_binomial"]}).fit(y)
    assert "Poisson limit in state 0, 1; dwell='gamma'" in selector.verdict_


def test_a_negative_binomial_speaks_for_a_poisson_winner_from_any_rank():
    def given(dwell, **shape):
        emissions, dwells = {"mean": [0, 6], "sd": [1, 1]}, {"mean": [12, 12], **shape}
        return EMApproxHSMM.from_params(emission_params=emissions, dwell=dwell, dwell_params=dwells)

    ranked = [given("poisson"), given("geometric"), None]
    assert winner_notes(ranked, []) == []
    (note,) = winner_notes([*ranked, given("negative_binomial", dispersion=[3, 1e6])], [])
    assert "Poisson limit in state 1;" in note


@pytest.mark.whole
def test_a_hopeless_candidate_is_stopped_and_marked(monkeypatch, capsys):
    y = two_regimes(600, dwell=(20, 10))[0]
    model = ApproxHSMM(2, inference="importance", n_draws=250, n_init=2, random_state=0)
    selector = DwellSelector(model, {"dwell": ["geometric", "poisson"]})
    whole = selector.fit(y).results_
    monkeypatch.setattr(_running, "_LONG", 100)
    monkeypatch.setattr("skhsmm._runtime._progress._DELAY", 0)
    quick = selector.set_params(estimator__verbose=True).fit(y).results_
    assert whole["stopped_early"].tolist() == [False, False]
    assert quick["stopped_early"].tolist() == [True, False]
    assert quick["log_evidence"][1] == whole["log_evidence"][1]
    # Laplace's method is this good with six parameters and forty visits.
    assert quick["log_evidence"][0] == pytest.approx(whole["log_evidence"][0], abs=0.5)
    assert np.isnan(quick["standard_error"][0])
    assert "by roughly" in selector.verdict_
    assert "Selecting" in capsys.readouterr().err


@pytest.mark.whole
def test_a_contender_goes_on_from_its_search(monkeypatch):
    searches, search = [], Search.maxima

    def counted(self, target, rng):
        searches.append(target)
        return search(self, target, rng)

    monkeypatch.setattr(Search, "maxima", counted)
    monkeypatch.setattr(_running, "_LONG", 100)
    model = ApproxHSMM(2, inference="importance", n_draws=250, n_init=2, n_jobs=1, random_state=0)
    model.set_params(emission="gaussian", initial="stationary")
    candidates = [
        make_pipeline(FunctionTransformer(np.negative), clone(model).set_params(dwell=dwell))
        for dwell in ("geometric", "poisson")
    ]
    runner = _running.Runner(candidates, ["geometric", "poisson"], n_jobs=1)
    measured = runner.measure(
        two_regimes(600, dwell=(20, 10))[0], {}, _running.Measure("evidence", "bridge", False)
    )
    assert [row["stopped_early"] for _, row in measured] == [True, False]
    assert len(searches) == 2
    assert measured[1][0][-1].means_.round().tolist() == [[-4], [0]]


def test_a_stopped_candidate_is_taken_up_if_the_leader_falls_back():
    def rows(*pairs):
        return [{"log_evidence": value, "stopped_early": stopped} for value, stopped in pairs]

    assert _running.contenders(rows((0, True), (-25, True), (np.nan, True))) == [0, 2]
    assert _running.contenders(rows((-10, False), (-25, True), (-90, True))) == [1]
