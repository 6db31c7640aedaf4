import functools
import gc

import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from skhsmm import (
    ApproxHSMM,
    CircadianFeatures,
    DwellSelector,
    EMApproxHSMM,
    HarmonicApproxHSMM,
    SqrtScaler,
    metrics,
)
from skhsmm._runtime import _compile
from tests.simulate import SHORT_RUN, subjects, two_regimes

pytestmark = pytest.mark.whole

TINY = {"n_states": 2, "dwell": "geometric", "n_init": 1, "random_state": 0}
NAMED = TINY | {"emission": "gaussian", "initial": "stationary"}
QUICK_BAYES = NAMED | {"inference": "importance", "n_chains": 1, "n_draws": 8}
ESTIMATORS = [
    ApproxHSMM(**QUICK_BAYES),
    HarmonicApproxHSMM(period=7, **QUICK_BAYES),
    EMApproxHSMM(**TINY, max_iter=20),
    DwellSelector(EMApproxHSMM(**NAMED), {"max_iter": [5, 10]}),
    SqrtScaler(),
    CircadianFeatures(period=7),
]


def rows_are_time_steps(estimator):
    checks = ["check_methods_subset_invariance", "check_methods_sample_order_invariance"]
    if isinstance(estimator, HarmonicApproxHSMM | CircadianFeatures):
        checks.append("check_fit_idempotent")  # A shuffled subset of an array has no phase.
    return {} if isinstance(estimator, SqrtScaler) else dict.fromkeys(checks, "rows are time steps")


CHECKS = estimator_checks.parametrize_with_checks(
    ESTIMATORS, expected_failed_checks=rows_are_time_steps
)


# The checks' data has no states to find.
@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning",
    "ignore::skhsmm.exceptions.SelectionWarning",
    "ignore::skhsmm.exceptions.UnusedStateWarning",
)
# scikit-learn 1.8 gives a generator, which pytest no longer takes.
@pytest.mark.parametrize(("estimator", "check"), list(CHECKS.args[1]), **CHECKS.kwargs)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names:UserWarning")
@pytest.mark.parametrize("transformer", ESTIMATORS[-2:], ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
def test_feature_names_and_set_output(transformer, check):
    getattr(estimator_checks, check)(type(transformer).__name__, transformer)


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.DataWarning")  # one subject at a time
@pytest.mark.parametrize("scoring", [None, metrics.ForecastScorer(original_scale=False)])
@pytest.mark.parametrize("routing", [False, True])
def test_held_out_subjects_stay_apart(routing, scoring):
    indexed = subjects([60, 90, 70, 80]) ** 2
    groups = indexed.index.codes[0]
    pipeline = make_pipeline(SqrtScaler(), EMApproxHSMM(**NAMED))
    expected = []
    for train, test in GroupKFold(2).split(indexed, groups=groups):
        model = clone(pipeline[-1]).fit(np.sqrt(indexed.iloc[train]))
        parts = [np.sqrt(part.droplevel(0)) for _, part in indexed.iloc[test].groupby("subject")]
        if scoring:  # a new subject is forecast from the stationary law
            shares = model.dwell_means_ / model.dwell_means_.sum()
            z = (np.vstack(parts) - model.means_.T) / model.params_["emission_sd"].T
            expected.append(
                np.log(np.exp(-(z**2) / 2) / model.params_["emission_sd"].T @ shares).mean()
                - np.log(2 * np.pi) / 2
            )
        else:
            expected.append(sum(map(model.log_likelihood, parts)) / len(test))
    X, how = (
        (indexed.to_numpy(), {"params": {"groups": groups}})
        if routing
        else (indexed, {"groups": groups})
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        found = cross_val_score(
            pipeline, X, cv=GroupKFold(2), scoring=scoring, error_score="raise", **how
        )
    assert_allclose(found, expected, rtol=1e-9)


def test_forgetting_groups_after_a_grouped_fit_is_not_silent():
    X, groups = two_regimes(200)[0], np.arange(200) // 50
    model = EMApproxHSMM(**NAMED).fit(X, groups=groups)
    assert model.score(X) == model.score(X, groups=groups)
    with pytest.warns(UserWarning, match="taken as one"):
        model.score(X[50:])
    with pytest.raises(ValueError, match="whose rows"):
        model.forecast_score(X)


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles, starting from an empty cache."""
    names = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    kept = _compile._slot
    _compile._slot = functools.cache(kept.__wrapped__)
    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.unregister_event_duration_listener(listener)
    _compile._slot = kept


def test_cross_validation_and_loops_compile_a_handful_of_times(compilations):
    X = pd.DataFrame(two_regimes(2400)[0])
    model = {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}
    cross_val_score(ApproxHSMM(2, **SHORT_RUN | model), X, cv=TimeSeriesSplit(5))
    assert 1 <= sum("_advance" in name for name in compilations) <= 3

    model = EMApproxHSMM(2, **model, n_init=1).fit(X[:99])
    gc.collect()  # or the counts depend on when cycles were last freed
    compiled, arrays = len(compilations), len(jax.live_arrays())
    for length in range(100, 131):
        model.fit(X[:length])
    assert len(compilations) - compiled <= 3
    gc.collect()
    assert len(jax.live_arrays()) <= arrays
