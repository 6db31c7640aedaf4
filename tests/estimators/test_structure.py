"""Forbidden moves, start vectors, fixed and tied parameters, and starting values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.base import clone

import skhsmm
from skhsmm import ApproxHSMM, EMApproxHSMM, HarmonicApproxHSMM, Prior
from skhsmm.exceptions import IgnoredValueWarning, StartWarning
from skhsmm.model_selection import check_thresholds
from tests import dense
from tests.simulate import SHORT_RUN, dated, machines, two_regimes, visits

pytestmark = pytest.mark.whole

X, STATES = two_regimes()
EM = EMApproxHSMM(
    2, emission="gaussian", dwell="poisson", initial="stationary", n_init=3, random_state=0
)
WEAR = {"dwell": "poisson", "allowed_transitions": "left_to_right", "initial": [1, 0, 0]}

MEANS, DWELLS, THRESHOLDS = np.array([0.0, 2.0, 1.0]), np.array([3.0, 2.0, 4.0]), (3, 2, 2)
CHAINS = {
    "absorbing": ([[0, 0.3, 0.7], [0, 0, 1], [0, 0, 0]], [0.6, 0.4, 0]),
    "cycle": ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [0, 0.5, 0.5]),
}


def small_chain(name, backend="auto"):
    """A model with everything fixed, and its dense matrix and start."""
    matrix, initial = map(np.array, CHAINS[name])
    model = EMApproxHSMM(
        dwell="poisson",
        thresholds=THRESHOLDS,
        allowed_transitions=matrix > 0,
        initial=initial,
        fixed={
            "emission_mean": MEANS,
            "emission_sd": 1,
            "dwell_mean": DWELLS,
            "transitions": matrix,
        },
        backend=backend,
        n_init=1,
    )
    law = stats.poisson(np.repeat(DWELLS, THRESHOLDS) - 1, loc=1)
    ages = np.concatenate([np.arange(1, a + 1) for a in THRESHOLDS])
    hazards = law.pmf(ages) / law.sf(ages - 1) * np.repeat(matrix.any(axis=1), THRESHOLDS)
    start = np.repeat(initial, THRESHOLDS) * (ages == 1)
    return model, dense.dense_matrix(hazards, matrix, THRESHOLDS), start


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.SkhsmmWarning")  # the sizes are tiny
@pytest.mark.parametrize("backend", ["native", "jax"])
@pytest.mark.parametrize("name", CHAINS)
def test_likelihood_matches_the_dense_chain(name, backend):
    model, matrix, start = small_chain(name, backend)
    y = np.random.default_rng(0).normal(1, 1.5, (40, 1))
    logs = stats.norm.logpdf(y, MEANS)
    forward, backward, value = dense.log_space(logs, [matrix] * 40, start, THRESHOLDS)
    assert_allclose(model.fit(y).log_likelihood_, value, rtol=1e-10)
    smoothed = dense.by_state(forward + backward + logs[:, dense.owners(THRESHOLDS)], THRESHOLDS)
    assert_allclose(model.predict_proba(y), smoothed, atol=1e-10)
    assert model.n_parameters_ == 0


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.SkhsmmWarning")
@pytest.mark.parametrize("name", CHAINS)
def test_sampled_paths_match_the_enumerated_posterior(name):
    model, matrix, start = small_chain(name)
    y, count = np.array([[0.5], [1.5], [np.nan], [0.2], [1.0], [1.2]]), 20_000
    logs = np.nan_to_num(stats.norm.logpdf(y, MEANS))
    paths, weights = dense.all_paths(logs, matrix, start, THRESHOLDS)
    expected = np.bincount(paths @ 3 ** np.arange(6), weights / weights.sum(), 3**6) * count
    both = model.fit(y).sample_states([y, y], n_paths=count // 2, random_state=0)
    found = np.bincount(both.reshape(count, 6) @ 3 ** np.arange(6), minlength=3**6)
    assert not found[expected == 0].any()
    cells = np.where(expected > 5, np.arange(3**6), expected.argmin())
    found, expected = np.bincount(cells, found), np.bincount(cells, expected)
    assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 0.001


def test_paths_of_a_posterior_have_its_marginals(bayes, series):
    blurred = series[:60] * 0.4 + 1.2
    share = bayes.sample_states(blurred, n_paths=1024, random_state=0).mean(axis=0)
    assert_allclose(share, bayes.predict_proba(blurred)[:, 1], atol=0.07)  # 4.5 errors at most


@pytest.mark.parametrize(
    "estimator",
    [
        EMApproxHSMM(**WEAR, random_state=0),
        ApproxHSMM(**WEAR, **SHORT_RUN),
        HarmonicApproxHSMM(**WEAR, **SHORT_RUN, period=24, inference="importance"),
    ],
    ids=["em", "bayes", "harmonic"],
)
def test_machines_wear_out_and_stay_worn(estimator, tmp_path):
    sequences, paths = machines(40)
    model = clone(estimator).fit(sequences)
    dwells = np.mean([np.bincount(path) for path in paths], axis=0)
    assert_allclose(model.dwell_means_, [*dwells[:2], np.inf], atol=0.3)
    assert_allclose(model.means_[:, 0], [4, 0, 8], atol=0.2)
    assert_array_equal(model.transitions_, [[0, 1, 0], [0, 0, 1], [0, 0, 1]])
    assert (model.forecast(200, sequences[:1])["state_2"] > 0.999).all()
    assert model.summary().loc["dwell_mean[2]", "constraint"] == "fixed"
    assert np.isinf(model.sample_dwells(5)[:, 2]).all()
    assert model.dwell_pmf().shape[0] < 100
    model.save(tmp_path / "model")
    assert skhsmm.load(tmp_path / "model").score(sequences) == model.score(sequences)


def test_time_until_a_state_is_the_sum_of_what_is_left():
    model = EMApproxHSMM.from_params(
        emission_params={"mean": [0, 50, 100], "sd": 1},
        dwell="poisson",
        dwell_params={"mean": [12, 7, np.inf]},
        transitions=[[0, 1, 0], [0, 0, 1], [0, 0, 0]],
        initial=[1, 0, 0],
        thresholds=60,
    )
    first, second, steps = stats.poisson(11, loc=1), stats.poisson(6, loc=1), np.arange(50)
    left = first.pmf(5 + steps) / first.sf(4)
    expected = np.append(0, np.convolve(left, second.pmf(steps)))[:40]
    table = model.remaining_time(np.zeros((5, 1)), until=2, horizon=40)
    assert_allclose(table["probability"], expected, atol=1e-10)
    worn = np.array([[0.0], [50.0], [100.0]])
    assert model.remaining_time(worn, until=2)["probability"].tolist() == [1]
    assert model.remaining_time(worn)["survival"].tolist() == [pytest.approx(1)]
    with pytest.raises(ValueError, match=r"until must be one of the states \[0, 1, 2\]"):
        model.remaining_time(worn, until="worn")


def test_wear_is_checked_a_machine_at_a_time_and_never_starts_afresh():
    sequences, _ = machines(40)
    model = EMApproxHSMM(**WEAR, n_init=3, random_state=0).fit(sequences)
    check = check_thresholds(model, sequences)
    assert check.passed
    assert_allclose(check.table["std_error"][:2], np.sqrt(np.array([29, 19]) / 40), rtol=0.1)
    with pytest.raises(ValueError, match="never returns"):
        model.predict(pd.DataFrame([4.0, 8.0, 8.0], [0, 1, 11_000]))


def test_a_panel_that_starts_in_one_state():
    rng = np.random.default_rng(0)
    paths = [visits(rng, [0, 1] * 5, [5, 20])[:10] for _ in range(1000)]
    panel = rng.normal(4.0 * np.array(paths))[..., None]
    model = clone(EM).set_params(initial="fitted").fit(panel)
    assert_allclose(model.params_["initial"], [1, 0], atol=0.01)
    summary = model.summary().loc[["dwell_mean[0]", "dwell_mean[1]"]]
    assert abs(summary["estimate"].iloc[0] - 5) < 3 * summary["std_error"].iloc[0]
    assert summary["identified"].tolist() == [True, False]  # No visit to state 1 ends in ten rows.
    assert model.dwell_means_[1] > 14
    with pytest.warns(StartWarning, match="begin in state 0.*initial='fitted'"):
        clone(EM).fit(panel)


def test_a_reducible_chain_has_no_stationary_start():
    with pytest.raises(ValueError, match=r"never leads.*initial=\[1, 0\]"):
        clone(EM).set_params(allowed_transitions="left_to_right").fit(X)
    given = {"emission_params": {"mean": [0, 1, 2, 3], "sd": 1}, "dwell_params": {"mean": 5}}
    given |= {"dwell": "poisson", "transitions": np.eye(4)[[1, 0, 3, 2]]}
    with pytest.raises(ValueError, match="initial='stationary' needs"):
        EMApproxHSMM.from_params(**given)
    states = EMApproxHSMM.from_params(**given, initial=[0, 0, 1, 0]).sample(50, random_state=0)[1]
    assert set(states) == {2, 3}


def test_a_cycle_keeps_states_that_differ_only_in_dwell():
    rng = np.random.default_rng(0)
    path = visits(rng, [0, 1, 2, 3] * 40, [6, 10, 5, 25])
    y = rng.normal(np.take([3, 0, 2.5, 0], path))[:, None]
    for allowed in ("cycle", None):
        model = EMApproxHSMM(4, dwell="poisson", allowed_transitions=allowed, random_state=0).fit(y)
        assert_allclose(np.sort(model.dwell_means_), [5, 6, 10, 25], rtol=0.15)
        assert model.means_[:, 0].argmin() == 0


def test_fixed_and_tied_entries_are_held_counted_and_shown():
    fixed = {"emission_mean": [np.nan, 4.5], "dwell_mean": ["1h", None]}
    model = clone(EM).set_params(fixed=fixed, tied="emission_sd").fit(dated(X), known_states=STATES)
    first = X[STATES == 0].mean()
    sd = np.sqrt(np.mean((X[:, 0] - np.take([first, 4.5], STATES)) ** 2))
    assert_allclose(model.means_[:, 0], [first, 4.5], atol=1e-4)
    assert_allclose(model.params_["emission_sd"], sd, rtol=1e-4)
    assert (model.dwell_means_[0], model.n_parameters_) == (12, 3)
    assert_allclose(model.bic() - model.aic(), 3 * (np.log(400) - 2))
    summary = model.summary()[:6]
    assert summary["constraint"].tolist() == ["", "fixed", "tied", "tied", "fixed", ""]
    errors = [sd / np.sum(STATES == 0) ** 0.5, 0, sd / 800**0.5, sd / 800**0.5, 0]
    assert_allclose(summary["std_error"][:5], errors, rtol=1e-3)


def test_a_fixed_probability_leaves_the_others_their_shares():
    rng = np.random.default_rng(0)
    path = np.cumsum(rng.choice([1, 2, 3], 600, p=[0.5, 0.3, 0.2])).repeat(3) % 4
    matrix = np.full((4, 4), np.nan)
    matrix[0, 1] = 0.1
    model = EMApproxHSMM(4, dwell="geometric", initial="entry", fixed={"transitions": matrix})
    model.set_params(n_init=1).fit(rng.normal(3.0 * path)[:, None], known_states=path)
    counts = np.bincount(path[1:][path[:-1] == 0])[2:]
    assert_allclose(model.transitions_[0], [0, 0.1, *(0.9 * counts / counts.sum())], atol=1e-3)
    assert model.n_parameters_ == 4 * 3 + 4 * 2 - 1


def test_the_evidence_integrates_only_what_is_free():
    y, prior = X[:60], Prior(variance_shape=2, variance_scale=1)
    fixed = {"emission_mean": [0, 4], "dwell_mean": [12, 8]}
    model = ApproxHSMM(2, dwell="geometric", prior=prior, fixed=fixed, tied=["emission_sd"])
    evidence = model.set_params(**SHORT_RUN).fit(y).log_evidence()
    matrix = np.array([[11 / 12, 1 / 12], [1 / 8, 7 / 8]])

    def joint(variance):
        logs = stats.norm.logpdf(y, [0, 4], np.sqrt(variance))
        value = dense.log_space(logs, [matrix] * 60, np.array([0.6, 0.4]), (1, 1))[2]
        return value + stats.invgamma.logpdf(variance, 2)

    grid = np.linspace(0.3, 3.5, 81)
    logs = np.array([joint(variance) for variance in grid])
    expected = special.logsumexp(logs) + np.log(integrate.trapezoid(special.softmax(logs), grid))
    assert abs(evidence.value - expected) < 4 * evidence.standard_error < 0.05


def test_starting_values_keep_the_users_numbers():
    model = clone(EM).set_params(start_params={"emission_mean": [4, 0]}).fit(X)
    usual = clone(EM).fit(X)
    assert_allclose(model.means_, usual.means_[::-1], atol=1e-3)
    again = clone(EM).set_params(start_params=usual.params_, thresholds=usual.thresholds_).fit(X)
    assert_allclose(again.history_[0], usual.log_likelihood_, atol=1e-8)


def test_a_warm_start_begins_at_the_last_fit(bayes):
    model = clone(EM).set_params(thresholds=30, warm_start=True).fit(X[:300])
    before = model.log_likelihood(X)
    assert_allclose(model.fit(X).history_[0], before, rtol=1e-10)
    with pytest.raises(ValueError, match="warm_start's last fit"):
        model.set_params(n_states=3).fit(X)
    warm = clone(bayes).set_params(warm_start=True).fit(X[:300]).fit(X).log_evidence()
    assert abs(warm.value - bayes.log_evidence().value) < 0.2  # a relabelling would be 0.69


def test_values_that_would_be_dropped_are_not_dropped_silently():
    given = {"emission_params": {"mean": [4, 0], "sd": 1}, "dwell_params": {"mean": [8, 12]}}
    model = EMApproxHSMM.from_params(dwell="poisson", **given)
    with pytest.raises(AttributeError, match=r"fixed.*start_params"):
        model.means_ = np.zeros((2, 1))
    with pytest.warns(IgnoredValueWarning, match=r"fixed.*start_params"):
        model.fit(X)
    warm = EMApproxHSMM.from_params(dwell="poisson", **given).set_params(warm_start=True).fit(X)
    assert_allclose(warm.means_[:, 0], [4, 0], atol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allowed_transitions": "ring"}, "'left_to_right', 'cycle'"),
        ({"allowed_transitions": [[0, 0.5], [1, 0]]}, "2 x 2 booleans"),
        ({"initial": [0.5, 0.6]}, "initial is out of its range.*sum to 1"),
        ({"initial": [1, 0, 0]}, r"initial must be one value or have shape \(2,\)"),
        ({"initial": [1, 0], "fixed": {"initial": [0, 1]}}, "given twice"),
        ({"fixed": {"sd": 1}}, "names 'sd'.*'emission_sd'"),
        ({"fixed": ["emission_sd"]}, "must be a dict"),
        ({"fixed": {"emission_sd": -1}}, "out of its range"),
        ({"fixed": {"dwell_mean": "2h"}}, "no DatetimeIndex"),
        ({"fixed": {"transitions": [[0.9, 0.1], [0.1, 0.9]]}}, "zero diagonal"),
        ({"start_params": {"dwell_mean": [0.5, 3]}}, "start_params.*out of its range"),
        ({"tied": ["initial"], "initial": "fitted"}, "cannot be tied"),
        ({"tied": "emission_sd", "fixed": {"emission_sd": [1, 2]}}, "tied, but fixed"),
        ({"order_by": "size"}, "order_by must be one of 'auto', 'emission_mean'"),
    ],
)
def test_a_bad_structure_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        clone(EM).set_params(**options).fit(X)


@pytest.mark.parametrize(
    ("name", "column", "options", "published"),
    [
        ("speed", "rt", {"initial": "fitted"}, -88.7306),
        ("fedfunds", "fedfunds", {"tied": ["emission_sd"]}, -508.63592),
        ("fedfunds", "fedfunds", {"tied": ["emission_sd"], "lags": 1}, -264.71069),
    ],
)
def test_published_optima(data_dir, name, column, options, published):
    y = pd.read_csv(data_dir / f"{name}.csv")[[column]]
    for seed in range(3):
        model = (
            clone(EM).set_params(dwell="geometric", n_init=10, random_state=seed, **options).fit(y)
        )
        assert_allclose(model.log_likelihood_, published, rtol=0, atol=1e-4)  # the printed digits
    if "lags" in options:
        assert_allclose(np.sort(model.params_["emission_ar"].ravel()), [0.7631, 1.0612], atol=2e-4)


def test_a_long_cycle_is_found_whatever_the_order_of_its_levels():
    levels, states = 6.0 * np.array([0, 4, 2, 6, 1, 5, 3]), np.arange(700) // 5 % 7
    X = np.random.default_rng(0).normal(levels[states])[:, None]
    model = EMApproxHSMM(7, emission="gaussian", dwell="geometric", allowed_transitions="cycle")
    assert (model.set_params(n_init=1, random_state=0).fit(X).predict(X) == states).all()
