import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skhsmm.families import EMISSIONS

# Each family's law in SciPy, and parameters to draw from.
LAWS = {
    "gamma": (
        lambda mean, sd: stats.gamma((mean / sd) ** 2, scale=sd**2 / mean),
        {"mean": 3.0, "sd": 4.0},
    ),
    "von_mises": (
        lambda mean, concentration: stats.vonmises(concentration, mean),
        {"mean": 2.0, "concentration": 1.5},
    ),
    "student_t": (
        lambda mean, scale, df: stats.t(df, mean, scale),
        {"mean": 5.0, "scale": 2.0, "df": 3.0},
    ),
    "negative_binomial": (
        lambda mean, dispersion: stats.nbinom(dispersion, dispersion / (dispersion + mean)),
        {"mean": 6.0, "dispersion": 1.5},
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_steps_end_at_the_weighted_maximum(name):
    law, truth = LAWS[name]
    rng = np.random.default_rng(0)
    y = law(**truth).rvs((2, 300), random_state=rng).astype(float)
    y[0, ::7] = np.nan
    weights = rng.random((3, 300))
    found = {key: np.full((3, 2), 1.0) for key in truth}
    for _ in range(100):
        found = EMISSIONS[name]().maximise(y, weights, found, ())

    def loss(logs):
        frozen, seen = law(*np.exp(logs)), ~np.isnan(y[0])
        log_density = frozen.logpmf if name == "negative_binomial" else frozen.logpdf
        return -weights[1, seen] @ log_density(y[0, seen])

    expected = np.exp(optimize.minimize(loss, np.log(list(truth.values()))).x)
    assert_allclose([found[key][1, 0] for key in truth], expected, rtol=1e-4)  # SciPy's accuracy


def test_a_gamma_law_with_next_to_no_spread():
    y = 80 + 1e-3 * np.random.default_rng(0).normal(size=(1, 500))
    found = EMISSIONS["gamma"]().maximise(y, np.ones((1, 500)), {}, ())
    assert found["sd"].item() == pytest.approx(y.std(), rel=1e-3)  # it is as good as normal
