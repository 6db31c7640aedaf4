import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM, SqrtScaler, metrics
from skhsmm._runtime._threads import count_threads
from skhsmm.model_selection import check_thresholds
from tests.simulate import SHORT_RUN, dated, subjects, two_regimes

pytestmark = pytest.mark.whole

EM = EMApproxHSMM(2, emission="gaussian", dwell="negative_binomial", n_init=2, random_state=0)
X = dated(two_regimes(means=(4, 8))[0] ** 2)
FORK = r"ignore:os\.fork\(\) was called:RuntimeWarning"  # JAX says so when joblib starts a worker


def simulated(dwell, n, **params):
    params = {name: [value, value] for name, value in params.items()} | {"mean": [14, 6]}
    emissions = {"mean": [0, 5], "sd": [1, 1]}
    truth = EMApproxHSMM.from_params(emission_params=emissions, dwell=dwell, dwell_params=params)
    return truth.sample(n, random_state=0)[0]


# A mixture that is not needed is far from normal, and a nested family comes close.
@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::skhsmm.exceptions.SelectionWarning"
)
@pytest.mark.parametrize(
    ("dwell", "params"),
    [
        pytest.param("geometric", {}, marks=pytest.mark.slow),
        ("poisson", {}),
        ("negative_binomial", {"dispersion": 3}),
        ("mixture", {"weight": 0.5, "ratio": 0.1, "short_dispersion": 2, "dispersion": 50}),
    ],
)
def test_the_generating_family_wins_and_the_simpler_one_when_they_nest(dwell, params):
    grid = {"dwell": ["geometric", "poisson", "negative_binomial", "mixture"]}
    quick = ApproxHSMM(2, inference="importance", n_draws=125, n_init=2, random_state=0)
    selector = DwellSelector(quick, grid).fit(simulated(dwell, 8000, **params))
    assert selector.best_params_ == {"dwell": dwell}


@pytest.mark.parametrize(
    ("other", "scoring", "warns"),
    [
        ("poisson", None, True),
        (["zero_inflated_gamma"], "log_score", True),
        ("poisson", "neg_crps", False),
        ("student_t", None, False),
    ],
)
def test_ranking_probabilities_against_densities_is_flagged(recwarn, other, scoring, warns):
    grid, folds = {"emission": ["gaussian", other]}, 2 if scoring else None
    single = EMApproxHSMM(1, dwell="geometric", n_init=1)
    DwellSelector(single, grid, cv=folds, scoring=scoring).fit(X.round())
    assert any("only rough" in str(w.message) for w in recwarn) == warns


def test_a_density_is_not_ranked_against_a_law_with_atoms():
    y = np.random.default_rng(0).gamma(9, size=(200, 1)) * (np.arange(200) % 40 > 0)[:, None]
    single = EMApproxHSMM(1, dwell="geometric", n_init=1)
    with pytest.raises(ValueError, match="depend on the units"):
        DwellSelector(single, {"emission": ["gaussian", "zero_inflated_gamma"]}).fit(y)


def test_results_and_delegation_through_a_pipeline():
    pipeline = make_pipeline(SqrtScaler(), ApproxHSMM(2, emission="gaussian", **SHORT_RUN))
    grid = {"approxhsmm__dwell": ["geometric", "poisson", "negative_binomial"]}
    selector = DwellSelector(pipeline, grid).fit(X)
    results, best = selector.results_, selector.best_estimator_[-1]
    assert selector.best_params_ == {"approxhsmm__dwell": "poisson"}
    assert selector.best_score_ == best.log_evidence().value == results["log_evidence"].max()
    assert_allclose(selector.bayes_factors_, np.exp(results["log_evidence"] - selector.best_score_))
    assert_allclose(
        results["posterior_probability"], selector.bayes_factors_ / selector.bayes_factors_.sum()
    )
    assert_array_equal(selector.predict(X), best.predict(X**0.5))
    assert_allclose(
        selector.forecast(3, X[:50])["upper"], best.forecast(3, X[:50] ** 0.5).upper ** 2
    )


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_em_candidates_are_ranked_by_an_information_criterion(criterion):
    candidates = [clone(EM).set_params(dwell=dwell) for dwell in ("geometric", "poisson")]
    selector = DwellSelector(candidates, criterion=criterion).fit(X)
    expected = [getattr(candidate.fit(X), criterion)(X) for candidate in candidates]
    assert_allclose(selector.results_[criterion], expected)
    assert selector.best_score_ == min(expected) == expected[1]


def test_a_close_call_is_said():
    with pytest.warns(UserWarning, match="close.*(Monte Carlo error|weak evidence)"):
        DwellSelector(ApproxHSMM(2, **SHORT_RUN), {"random_state": [0, 1]}).fit(X)


@pytest.mark.parametrize("options", [{"n_jobs": 2}, {"cv": 2}])
def test_a_candidate_is_named_in_its_own_warnings(options):
    with pytest.warns(UserWarning, match="converge") as found:
        DwellSelector(EM, {"max_iter": [1, 500]}, **options).fit(X)
    endings = {str(one.message).partition(" This concerns ")[2] for one in found}
    assert endings == {"the candidate max_iter=1.", ""}


def test_unlike_candidates_are_refused():
    with pytest.raises(ValueError, match="different transforms"):
        DwellSelector(
            make_pipeline(SqrtScaler(), EM), {"sqrtscaler": [SqrtScaler(), StandardScaler()]}
        ).fit(X)
    with pytest.raises(ValueError, match="does not suit every candidate"):
        DwellSelector([EM, ApproxHSMM()]).fit(X)
    with pytest.raises(ValueError, match="go with criterion='cv'"):
        DwellSelector(EM, criterion="bic", cv=3).fit(X)
    with pytest.raises(ValueError, match="widest intervals"):
        DwellSelector(EM, scoring="coverage").fit(X)
    with pytest.raises(ValueError, match="must be a skhsmm HSMM"):
        DwellSelector(SqrtScaler()).fit(X)


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.SelectionWarning")
def test_scorers_reach_through_a_pipeline_and_a_selector_across_a_gap():
    cv, grid = TimeSeriesSplit(2, gap=5), {"dwell": ["geometric", "poisson"]}
    scoring = {
        "log_score": metrics.ForecastScorer(original_scale=False),
        "crps": metrics.ForecastScorer("neg_crps", original_scale=False),
        "coverage": metrics.interval_coverage,
        "soon": metrics.ForecastScorer(horizon="1h", original_scale=False),
    }
    pipeline = make_pipeline(SqrtScaler(), DwellSelector(EM, grid))
    found = cross_validate(pipeline, X, cv=cv, scoring=scoring, error_score="raise")
    for fold, (train, test) in enumerate(cv.split(X)):
        model = clone(EM).set_params(dwell="poisson").fit(X.iloc[train] ** 0.5)
        with_gap = np.r_[np.full((5, 1), np.nan), X.iloc[test] ** 0.5]
        with pytest.warns(UserWarning, match="feature names"):
            expected, soon = (
                model.evaluate_forecasts(with_gap).mean(),
                model.forecast_score(with_gap, horizon=12),
            )
        assert_allclose(
            [found[f"test_{name}"][fold] for name in scoring], [*expected * [1, -1, 1], soon]
        )
    ranked = DwellSelector(EM, grid, criterion="cv", cv=cv).fit(X.to_numpy() ** 0.5)
    assert_allclose(ranked.results_["fold_scores"][1], found["test_log_score"])


@pytest.mark.filterwarnings(FORK)
@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.UnusedStateWarning")  # half the cows' are
@pytest.mark.parametrize("name", ["S16", "reprocows"])
@pytest.mark.slow
def test_grid_search_in_processes_equals_folds_by_hand(data_dir, name):
    table, groups = pd.read_csv(data_dir / f"{name}.csv"), None
    data, cv, scaler = table[["activity"]], TimeSeriesSplit(2), SqrtScaler()
    if name == "reprocows":
        # Each cow's first fortnight, which keeps the folds in the length bucket of the other case.
        table = table[table["days.from.calving"] < 13]
        hours = (table["days.from.calving"] * 24).round().astype(int)
        data, groups = table.set_index(["id", hours])[["activity"]], table["id"]
        cv, scaler = GroupKFold(2), StandardScaler().set_output(transform="pandas")
    pipeline = make_pipeline(scaler, EM)
    grid = {"emapproxhsmm__n_states": [2, 3], "emapproxhsmm__dwell": ["geometric", "poisson"]}
    search = GridSearchCV(pipeline, grid, cv=cv, n_jobs=2, error_score="raise").fit(
        data, groups=groups
    )
    for fold, (train, test) in enumerate(cv.split(data, groups=groups)):
        model = clone(pipeline).set_params(**search.best_params_).fit(data.iloc[train])
        held = model[0].transform(data.iloc[test])
        parts = [held] if groups is None else [cow for _, cow in held.groupby("id")]
        expected = sum(map(model[-1].log_likelihood, parts)) / held["activity"].count()
        assert_allclose(
            search.cv_results_[f"split{fold}_test_score"][search.best_index_], expected, rtol=1e-9
        )


@pytest.mark.filterwarnings(FORK)
def test_dask_processes_and_serial_agree_and_workers_keep_to_their_cores():
    from dask.distributed import Client, LocalCluster

    estimator, data = ApproxHSMM(2, dwell="geometric", **SHORT_RUN), subjects([80, 120])
    selector = DwellSelector(estimator, {"prior__dwell_mean": [5, 20]})

    def run():
        threads = joblib.Parallel()(joblib.delayed(count_threads)(None) for _ in range(2))
        return clone(selector).fit(data).results_["log_evidence"].tolist(), max(threads)

    serial, _ = run()
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert run() == (serial, max(1, joblib.cpu_count() // 2))
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert run() == (serial, 1)


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.UnusedStateWarning")
def test_check_thresholds_flags_the_one_long_dwell():
    truth = EMApproxHSMM.from_params(
        emission_params={"mean": [1, 2, 3.5, 6, 10], "sd": [1, 0.5, 0.75, 1.5, 2.5]},
        dwell="poisson",
        dwell_params={"mean": [3, 6, 26, 2, 5]},
    )
    data, _ = truth.sample(5000, exact=True, random_state=0)
    model = EMApproxHSMM(5, dwell="poisson", thresholds=10, random_state=0)
    check = check_thresholds(model, data)
    assert (check.flagged, check.passed) == ([2], False)
    assert check.recommended[2] >= 30
    assert check_thresholds(model.set_params(thresholds=(10, 10, 30, 10, 10)), data).passed


@pytest.mark.filterwarnings("error")
def test_known_states_count_in_the_information_criteria():
    alike = {"mean": [0, 0.5], "sd": [1, 1]}
    truth = EMApproxHSMM.from_params(
        emission_params=alike, dwell="poisson", dwell_params={"mean": [10, 10]}
    )
    y, states = truth.sample(300, random_state=0)
    selector = DwellSelector(EM, {"dwell": ["geometric", "poisson"]}).fit(y, known_states=states)
    results = selector.results_
    assert_allclose(results["bic"], 6 * np.log(300) - 2 * results["log_likelihood"])
    assert selector.best_params_ == {"dwell": "poisson"}


def test_a_distorted_dwell_law_is_flagged_in_a_short_series_too():
    y = two_regimes(600, dwell=(20, 10))[0]
    assert check_thresholds(clone(EM).set_params(thresholds=[12, 20]), y).flagged == [0]
