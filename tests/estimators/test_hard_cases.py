"""Inputs that have tripped up HMM libraries."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from skhsmm import ApproxHSMM, DwellSelector, EMApproxHSMM, Prior, SqrtScaler
from skhsmm.exceptions import PriorWarning
from tests.simulate import SHORT_RUN, dated, subjects, two_regimes

X, STATES = two_regimes()


def test_missing_rows_anywhere(fitted):
    holes = X.copy()
    holes[[0, -1]] = holes[40:61] = np.nan
    model = clone(fitted).fit(holes)
    assert model.converged_
    assert_allclose(model.means_[:, 0], [0, 4], atol=0.3)
    assert not model.score_samples(holes)[40:61].any()


def test_masked_values_are_missing(em, series):
    masked = np.ma.array(X, mask=np.arange(len(X)) % 3 == 0)
    assert_array_equal(clone(em).fit(masked).means_, clone(em).fit(masked.filled(np.nan)).means_)


def test_one_missing_column_of_two_leaves_the_other():
    both = np.c_[X, two_regimes(means=(5, 3))[0] + np.random.default_rng(1).normal(size=(400, 1))]
    both[::3, 1] = np.nan
    model = EMApproxHSMM(2, dwell="geometric", n_init=2, random_state=0).fit(both)
    first = {name: model.params_[f"emission_{name}"][:, 0] for name in ("mean", "sd")}
    alone = EMApproxHSMM.from_params(
        emission_params=first, dwell="geometric", dwell_params={"mean": model.dwell_means_}
    )
    assert_allclose(model.log_likelihood(both * [1, np.nan]), alone.log_likelihood(X), rtol=1e-12)


def test_absent_rows_are_missing_rows_and_advance_the_dwell_clock(em, series):
    kept = ~series.index.isin(series.index[40:46])
    blanked = series.where(kept[:, None])
    assert_array_equal(em.predict_proba(series[kept]), em.predict_proba(blanked)[kept])
    assert_array_equal(em.predict(series.reset_index(drop=True)[kept]), em.predict(blanked)[kept])
    assert (
        abs(em.log_likelihood(blanked) - em.log_likelihood(series[kept].reset_index(drop=True)))
        > 0.5
    )
    assert em.log_likelihood(blanked.astype("Float64")) == em.log_likelihood(blanked)


@pytest.mark.parametrize("estimator", [ApproxHSMM(2), EMApproxHSMM(2)], ids=["bayes", "em"])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.full((20, 1), np.nan), "all NaN"),
        (np.r_[X, [[np.inf]]], "infinity"),
        (pd.DataFrame({"activity": ["1", "low", "3"]}), "'activity' of X is not numeric.*low"),
        (pd.DataFrame({"time": pd.date_range("2024", periods=3), "y": [1, 2, 4]}), "in the index"),
        (X[:1], "1 sample"),
        (np.full((20, 1), 7.0), "constant, at 7"),
        (X[:0], "0 sample"),
        (dated(X).sample(frac=1, random_state=0), r"goes back at rows \d+, \d+"),
        (dated(X).iloc[[0, 1, 2, 2, 3]], "repeats or goes back at row 3"),
        (
            dated(X).rename({pd.Timestamp("2024-03-01 00:35"): pd.Timestamp("2024-03-01 00:32")}),
            "rows 7, 8",
        ),
        (pd.DataFrame(X, index=np.arange(400) / 2), "whole step numbers"),
    ],
)
def test_unusable_data_gets_an_error_that_names_the_cause(estimator, bad, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(bad)


def test_a_failed_fit_loses_nothing(series):
    model = EMApproxHSMM(2, n_init=1).fit(series)
    before = model.score(series)
    with pytest.raises(ValueError, match="constant"):
        model.fit(np.ones((9, 2)))
    assert model.score(series) == before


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
        model = clone(fitted).fit(y[:, None])
    assert model.params_["emission_sd"].min() > 1e-3
    assert np.isfinite(model.predict_proba(y[:, None])).all()
    assert np.isfinite(model.score(y[:, None]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.RepeatedValueWarning")  # a state of one row
@pytest.mark.parametrize(
    "estimator",
    [EMApproxHSMM(random_state=0), ApproxHSMM(**SHORT_RUN, inference="laplace")],
    ids=["em", "bayes"],
)
@pytest.mark.parametrize(("n_states", "last"), [(5, 0.0), (5, 1e6), (3, 1e6)])
def test_an_unused_state_is_named(estimator, n_states, last):
    data = np.r_[X, [[last]]]
    with pytest.warns(UserWarning, match=r"State \d.* is as good as unused"):
        model = clone(estimator).set_params(n_states=n_states, dwell="geometric").fit(data)
    assert_allclose(model.transitions_.sum(axis=1), 1)
    assert np.isfinite(model.predict_proba(data)).all()


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.RepeatedValueWarning")
def test_a_long_run_of_one_value_is_a_state_even_when_it_is_rare():
    data = np.r_[X + 10, np.zeros((60, 1))]
    model = EMApproxHSMM(3, dwell="geometric", random_state=0).fit(data)
    assert_allclose(model.means_[:, 0], [0, 10, 14], atol=0.3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("where", ["spread", "second column"])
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


@pytest.mark.filterwarnings("error:Sampling will be slow")
def test_a_very_long_run_is_announced_before_it_starts(bayes, series):
    with pytest.raises(UserWarning, match="400 rows and 500 sub-states"):
        clone(bayes).set_params(thresholds=250, n_draws=300_000).fit(series)


def test_a_sound_fit_warns_of_nothing(fitted):
    assert clone(fitted).fit(X).converged_


@pytest.mark.parametrize(("factor", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_do_not_matter(fitted, series, factor, offset):
    moved = series * factor + offset
    model = clone(fitted).fit(moved)
    assert model.converged_
    assert_array_equal(model.predict(moved), fitted.predict(series))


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


def test_seeds_agree_and_threads_change_nothing(bayes, series):
    models = [EMApproxHSMM(2, random_state=seed).fit(X) for seed in range(5)]
    assert np.ptp([model.log_likelihood_ for model in models]) < 1e-3
    means = [clone(bayes).set_params(random_state=seed).fit(X).means_ for seed in range(5)]
    assert np.ptp(means, axis=0).max() < 0.03  # Monte Carlo error is about 0.004
    for n_jobs in (1, 3):
        other = clone(bayes).set_params(n_jobs=n_jobs).fit(series)
        assert_array_equal(other.posterior_["dwell_mean"], bayes.posterior_["dwell_mean"])


def test_y_is_ignored_but_lengths_are_not(em, series):
    assert clone(em).fit(series, STATES).log_likelihood_ == em.log_likelihood_
    for estimator in (em, DwellSelector(em)):
        with pytest.raises(ValueError, match="pass groups"):
            clone(estimator).fit(X[:100], [50, 50])


def test_sequences_of_any_length_add_up(em):
    together = subjects([1, 7, 300])
    total = sum(em.log_likelihood(together.loc[name]) for name in ("s0", "s1", "s2"))
    flat, groups = together.reset_index(drop=True), together.index.get_level_values(0)
    in_turn = together.sort_index(level="time")
    assert_allclose(em.log_likelihood(together), total, rtol=1e-12)
    assert_allclose(em.log_likelihood(flat, groups=groups), total, rtol=1e-12)
    long_table = in_turn.reset_index(drop=True), in_turn.index.get_level_values(0)
    assert_allclose(em.log_likelihood(long_table[0], groups=long_table[1]), total, rtol=1e-12)
    by_row = pd.Series(em.predict(together), together.index)
    assert_array_equal(em.predict(in_turn), by_row[in_turn.index])


@pytest.mark.parametrize("start", ["2024-03-30 20:00", "2024-10-26 20:00"])
def test_a_clock_change_is_elapsed_time(em, series, start):
    zoned = dated(X, start, tz="Europe/Berlin")
    assert em.log_likelihood(zoned) == em.log_likelihood(series)
    assert em.forecast(1, zoned).index[0] == zoned.index[-1] + pd.Timedelta("5min")


def test_a_ten_year_gap_starts_afresh_without_a_huge_array(em):
    parts = dated(X[:200], freq="1s"), dated(X[200:], "2034-03-01", freq="1s")
    tracemalloc.start()
    model = clone(em).fit(pd.concat(parts))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # a row a second would be 2.5e9 bytes
    assert_allclose(model.log_likelihood_, sum(map(model.log_likelihood, parts)), rtol=1e-12)
    assert model.forecast(1).index[0].year == 2034


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.DataWarning")  # the sparse index
def test_absurd_sizes_are_refused_with_the_limit(em):
    for call in (
        lambda: ApproxHSMM(thresholds=10**9).fit(X),
        lambda: EMApproxHSMM(n_states=10**6).fit(X),
        lambda: ApproxHSMM(n_draws=10**9).fit(X),
        lambda: em.forecast(10**12),
        lambda: em.sample(10**12),
        lambda: EMApproxHSMM().fit(np.broadcast_to(1.0, (10**10, 1))),
        lambda: EMApproxHSMM().fit(pd.DataFrame(np.arange(5000.0), np.arange(5000) * 9000)),
    ):
        with pytest.raises(ValueError, match=r"limit (of|is) \d"):
            call()


def test_sqrt_scaler_inverts_keeps_the_index_and_names_a_negative_value(series):
    scaler = SqrtScaler().fit(series**2)
    pd.testing.assert_frame_equal(scaler.transform(series**2), series.abs())
    pd.testing.assert_frame_equal(scaler.inverse_transform(series.abs()), series**2)
    with pytest.raises(ValueError, match=r"Negative values.*-999 at row 1\b"):
        SqrtScaler().fit([[1], [-999], [np.nan]])


SETTINGS_SCRIPT = """
import logging, os, threading, warnings
import jax, jax.numpy as jnp, numpy as np, scipy.ndimage, scipy.stats, pandas
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
jnp.ones(3)
def settings():
    filters = list(warnings.filters), list(logging.getLogger("absl").filters)
    return filters, dict(jax.config.values), os.environ.get("XLA_FLAGS")
before = settings()
import skhsmm
from skhsmm.inference import _nuts
# Each chain's first chunk waits for another's: the fit fails unless they really overlap.
barrier, compile_sampler, met = threading.Barrier(2, timeout=120), _nuts.compile_sampler, []
def meeting(*arguments):
    program = compile_sampler(*arguments)
    return lambda *arguments: (met or met.append(barrier.wait()), program(*arguments))[1]
_nuts.compile_sampler = meeting
X = skhsmm.datasets.make_actigraphy(2)[["activity"]] ** 0.5
skhsmm.ApproxHSMM(2, dwell="geometric", n_draws=100, n_jobs=2, random_state=0).fit(X)
assert met and settings() == before
quick = skhsmm.ApproxHSMM(2, dwell="geometric", inference="laplace", n_init=1, n_draws=125)
assert np.isfinite(cross_val_score(quick, X, cv=TimeSeriesSplit(2), n_jobs=2)).all()
assert jnp.ones(3).dtype == "float32"
"""


def test_chains_overlap_and_no_global_setting_changes():
    subprocess.run([sys.executable, "-c", SETTINGS_SCRIPT], check=True, timeout=400)


def test_warnings_point_at_the_callers_line_through_a_pipeline_and_a_selector():
    selector = DwellSelector(EMApproxHSMM(2, max_iter=1, n_init=1), {"dwell": ["geometric"]})
    with pytest.warns(ConvergenceWarning) as caught:
        make_pipeline(SqrtScaler(), selector).fit(X**2)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_prior_that_holds_up_a_state_of_zeros_is_named():
    outage = np.arange(600) % 60 < 5
    counts = np.random.default_rng(0).negative_binomial(20, 20 / (20 + np.where(outage, 0.02, 300)))
    model = ApproxHSMM(2, dwell="geometric", emission="negative_binomial", random_state=0)
    model.set_params(inference="importance")
    with pytest.warns(PriorWarning, match=r"State 0 .* Prior\(mean_loc"):
        model.fit(counts[:, None])
    model.set_params(prior=Prior(mean_loc=[0.02, 300])).fit(counts[:, None])
    assert model.means_[0, 0] < 1


@pytest.mark.parametrize("method", ["predict", "segments", "predict_proba"])
def test_impossible_data_have_no_states(method):
    model = EMApproxHSMM.from_params(
        emission="categorical",
        emission_params={"probabilities": [[0.9, 0.1, 0], [0.1, 0.9, 0]]},
        dwell="geometric",
        dwell_params={"mean": [5, 5]},
    )
    with pytest.raises(ValueError, match="zero probability"):
        getattr(model, method)(np.array([[0], [2], [1]]))
