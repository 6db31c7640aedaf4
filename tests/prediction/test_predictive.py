"""CRPS, quantiles and means of predictive laws whose draws disagree, against their definitions."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skhsmm._prediction._predictive import CircularMixedLaw, MixedLaw
from skhsmm.families import VonMisesEmission

N_DRAWS, N_ROWS = 16, 6
ACCURACY = 3e-3  # what three cells of the quadrature may leave in doubt


@dataclass
class Normals:
    """An even mixture along the last axis. A tiny sd stands for an atom."""

    means: np.ndarray
    sds: np.ndarray

    def cdf(self, y):
        return stats.norm.cdf(np.asarray(y)[..., None], self.means, self.sds).mean(axis=-1)

    def ppf(self, q):
        low, high = -1e4, 1e4
        for _ in range(80):
            middle = (low + high) / 2
            reached = self.cdf(middle) >= q
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high


@dataclass
class Hurdle:
    """Zero with probability 0.4, and otherwise `base`."""

    base: object

    def cdf(self, y):
        return 0.4 * (y >= 0) + 0.6 * self.base.cdf(y)

    def ppf(self, q):
        below = 0.6 * self.base.cdf(0)
        others = self.base.ppf((q - 0.4 * (q > below)) / 0.6)
        return np.where((q >= below) & (q <= below + 0.4), 0.0, others)


def weights_of(rng):
    """Some rows rest on a single draw and state, and others on all."""
    shares = [rng.dirichlet(np.full(2 * N_DRAWS, a)) for a in np.geomspace(0.01, 10, N_ROWS)]
    return np.reshape(shares, (N_ROWS, N_DRAWS, 2)).swapaxes(0, 1)


def mean_distance(shift, sd):
    """E|Z| for a normal Z."""
    return 2 * sd * stats.norm.pdf(shift / sd) + shift * (2 * stats.norm.cdf(shift / sd) - 1)


@pytest.mark.parametrize("n_laws", [1, N_ROWS], ids=["shared", "with covariates"])
@pytest.mark.parametrize("spread", [0, 3, 10, 300])
@pytest.mark.parametrize("sds", [[1], [1, 0.01], [1, 1e-9, 5]], ids=["normal", "mixed", "atoms"])
def test_crps_has_the_closed_form_of_normal_mixtures(sds, spread, n_laws):
    rng = np.random.default_rng([len(sds), spread, n_laws])
    means = rng.normal(0, spread, (N_DRAWS, n_laws, 2, 1)) + rng.normal(0, 4, (2, len(sds)))
    law = MixedLaw(weights_of(rng), Normals(means, np.array(sds)), False)
    for_each_row = np.broadcast_to(means, (N_DRAWS, N_ROWS, 2, len(sds))).swapaxes(0, 1)
    centres = for_each_row.reshape(N_ROWS, -1)
    weights = law.weights.swapaxes(0, 1).reshape(N_ROWS, -1).repeat(len(sds), axis=1) / len(sds)
    scales = np.resize(sds, centres.shape[1])
    between = mean_distance(centres[..., None] - centres[:, None], np.hypot.outer(scales, scales))
    likeliest = centres[np.arange(N_ROWS), weights.argmax(axis=1)]
    for y in (likeliest, likeliest + 1.5, likeliest - 5000):
        expected = (weights * mean_distance(centres - y[:, None], scales)).sum(axis=1)
        expected -= np.einsum("ti,tij,tj->t", weights, between, weights) / 2
        assert_allclose(law.crps(y), expected, rtol=ACCURACY)


def wide(rng, centre=1.0, spread=1.0):
    return centre * np.exp(rng.normal(0, spread, (N_DRAWS, 1, 2)))


LAWS = {
    "heavy tails": lambda rng: stats.t(1.2, 10 * np.log(wide(rng)), wide(rng)),
    "skewed": lambda rng: stats.gamma(wide(rng, 0.2), scale=wide(rng, 5, 2)),
    "zeros at the end": lambda rng: Hurdle(stats.gamma(2, scale=wide(rng))),
    "zeros inside": lambda rng: Hurdle(stats.norm(np.log(wide(rng)), wide(rng))),
}


@pytest.mark.parametrize("rescale", [None, np.cbrt, lambda x: -np.sign(x) * np.abs(x) ** 1.1])
@pytest.mark.parametrize("name", LAWS)
def test_crps_is_its_integral_on_any_scale(name, rescale):
    rng = np.random.default_rng(0)
    law = MixedLaw(weights_of(rng), LAWS[name](rng), False)
    y, place = np.array([0, 0.3, 2, 0, 40, 1]), rescale or np.asarray
    half = np.geomspace(1e-12, 1e9, 5000)  # its cells are 1% wide, which errs by about 1e-5
    edges = np.unique([*-half, *half, *y])
    middles = (edges[1:] + edges[:-1]) / 2
    cdf = np.einsum("dtk,dxk->tx", law.weights, law.law.cdf(middles[:, None]))
    expected = (cdf - (middles >= y[:, None])) ** 2 @ np.abs(np.diff(place(edges)))
    assert_allclose(law.crps(y, rescale), expected, rtol=ACCURACY)


@pytest.mark.parametrize("rescale", [None, lambda x: -np.cbrt(x)])
@pytest.mark.parametrize("name", [*LAWS, "counts"])
def test_many_rows_of_few_laws_get_the_crps_of_each_row_alone(name, rescale):
    rng, counts = np.random.default_rng(0), name == "counts"
    each = stats.poisson(wide(rng, 5, 2)) if counts else LAWS[name](rng)
    weights = np.tile(weights_of(rng), (1, 30, 1))
    y = rng.choice(each.ppf(rng.random((20, 1, 1, 1))).ravel(), weights.shape[1])
    y[:3] = 0, -1e12, 1e12
    alone = [MixedLaw(weights[:, :90], each, counts).crps(part, rescale) for part in np.split(y, 2)]
    assert_allclose(
        MixedLaw(weights, each, counts).crps(y, rescale), np.ravel(alone), rtol=ACCURACY
    )


@pytest.mark.parametrize("level", [0.01, 0.05, 0.5, 0.95])
@pytest.mark.parametrize("name", LAWS)
def test_a_quantile_is_the_least_value_that_reaches_its_level(name, level):
    rng = np.random.default_rng(0)
    law = MixedLaw(weights_of(rng), LAWS[name](rng), False)
    found = law.quantile(level)
    margin = 1e-6 * np.abs(found) + 1e-299
    assert (law.cdf(found + margin) >= level).all()
    assert (law.cdf(found - margin) < level).all()


@pytest.mark.parametrize("typical", [0.05, 3, 500])
def test_counts_are_summed(typical):
    rng = np.random.default_rng(0)
    law = MixedLaw(weights_of(rng), stats.poisson(wide(rng, typical)), True)
    y, values = np.round(typical * np.array([0, 1, 1, 2, 20, 0.5])), np.arange(30 * typical + 30)
    cdf = np.einsum("dtk,dxk->tx", law.weights, law.law.cdf(values[:, None]))
    assert_allclose(law.crps(y), ((cdf - (values >= y[:, None])) ** 2).sum(axis=1), rtol=ACCURACY)
    assert_allclose(law.mean(np.square), (1 - cdf) @ (2 * values + 1), rtol=ACCURACY)
    assert_array_equal(law.quantile(0.9), (cdf < 0.9).sum(axis=1))


def test_a_mean_on_another_scale_weighs_each_mode():
    rng = np.random.default_rng(0)
    means, sds = wide(rng)[..., None] + [0, 8, 30], np.array([1, 1e-9, 2])
    law = MixedLaw(weights_of(rng), Normals(means, sds), False)
    expected = law.average((means**3 + 3 * means * sds**2).mean(axis=-1))
    assert_allclose(law.mean(lambda x: -(x**3)), -expected, rtol=ACCURACY)


def test_a_narrow_law_on_the_circle_has_the_crps_of_a_normal_one():
    sd, y = 0.06, np.linspace(0.9, 1.1, 9)
    each = VonMisesEmission().distribution(np.ones((1, 1, 1)), np.full((1, 1, 1), sd**-2))
    expected = mean_distance(y - 1, sd) - sd / np.sqrt(np.pi)
    assert_allclose(CircularMixedLaw(np.ones((1, 9, 1)), each, False).crps(y), expected, rtol=0.01)
