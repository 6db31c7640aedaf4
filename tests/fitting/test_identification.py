"""Parameters that the data cannot identify are marked, and are left out of the count."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skhsmm import EMApproxHSMM
from skhsmm.exceptions import SkhsmmWarning
from skhsmm.terms import Factor

pytestmark = pytest.mark.whole

HMM = EMApproxHSMM(2, emission="gaussian", dwell="geometric", initial="stationary", n_init=2)
HMM.set_params(random_state=0)
RNG = np.random.default_rng(0)
STATES = np.repeat(np.arange(200) % 2, RNG.geometric(0.2, 200))[:600]
Y = RNG.normal(12 * STATES)


def unidentified(model):
    table = model.summary()
    marked = table.index[~table.get("identified", pd.Series(True, table.index))]
    assert table.loc[marked, "std_error"].isna().all()
    return sorted(marked)


def test_a_level_that_rules_no_move_is_not_counted_whatever_its_name():
    groups, found = np.arange(600) // 20, []
    for last in ("z", "a"):
        X = pd.DataFrame({"y": Y, "phase": np.tile(["m"] * 10 + ["n"] * 9 + [last], 30)})
        found.append(
            clone(HMM).set_params(terms={"hazard": [Factor("phase")]}).fit(X, groups=groups)
        )
    assert unidentified(found[0]) == ["hazard_coef[0, phase=z]", "hazard_coef[1, phase=z]"]
    assert len(unidentified(found[1])) == 6  # As the reference, it leaves every hazard open.
    assert [model.n_parameters_ for model in found] == [8, 8]
    assert_allclose(found[0].bic(), found[1].bic(), atol=1e-3)


def test_a_level_that_one_state_never_meets_is_open_unless_the_states_share_its_effect():
    X = pd.DataFrame({"y": Y, "lamp": np.where(STATES & (RNG.random(600) < 0.5), "on", "off")})
    model = clone(HMM).set_params(terms={"emission_mean": [Factor("lamp")]})
    model.fit(X, known_states=STATES)
    assert (unidentified(model), model.n_parameters_) == (["emission_coef[0, lamp=on]"], 7)
    model.set_params(tied="emission_coef").fit(X, known_states=STATES)
    assert (unidentified(model), model.n_parameters_) == ([], 7)


def test_a_state_without_values_in_a_column_has_no_emission_there():
    X = pd.DataFrame({"a": Y, "b": np.where(STATES, np.nan, RNG.normal(size=600))})
    model = clone(HMM).fit(X)
    assert unidentified(model) == ["emission_mean[1, b]", "emission_sd[1, b]"]
    assert model.n_parameters_ == 8


def test_a_visit_that_never_ends_has_no_dwell_law_and_gets_no_advice_on_thresholds():
    states = np.arange(12) >= 1 + RNG.negative_binomial(2, 0.5, (50, 1))
    model = clone(HMM).set_params(dwell="negative_binomial", initial=[1, 0])
    model.fit(RNG.normal(12 * states).reshape(-1, 1), groups=np.arange(600) // 12)
    assert unidentified(model) == ["dwell_dispersion[1]", "dwell_mean[1]"]
    assert model.n_parameters_ == 6


@pytest.mark.parametrize("cut", [0.0, 1.3])
def test_perfect_separation_is_no_convergence(cut):
    x = np.random.default_rng(0).normal(size=600)
    states = np.append(0, np.cumsum(x > cut)[:-1]) % 2
    X = pd.DataFrame({"y": Y + 12 * (states - STATES), "x": x})
    with pytest.warns(SkhsmmWarning, match="run away"):
        model = clone(HMM).set_params(hazard_covariates=["x"]).fit(X)
    assert not model.converged_
    assert {"hazard_coef[0, x]", "hazard_coef[1, x]"} <= set(unidentified(model))
    assert model.n_parameters_ < 8


def test_columns_that_are_never_seen_together_have_no_correlation():
    X = np.random.default_rng(1).normal(12 * STATES[:, None], size=(600, 2))
    X[::2, 0] = X[1::2, 1] = np.nan
    model = clone(HMM).set_params(emission="multivariate_gaussian").fit(X)
    assert unidentified(model) == [f"emission_correlation[{state}, x0, x1]" for state in (0, 1)]
    assert model.n_parameters_ == clone(HMM).fit(X).n_parameters_
