"""Missing values and absent rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skhsmm import EMApproxHSMM
from tests.simulate import two_regimes

pytestmark = pytest.mark.whole

X, _ = two_regimes()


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
