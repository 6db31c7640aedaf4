"""Which state is which, and that every mode and every relabelling counts once."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone

from skhsmm import ApproxHSMM, EMApproxHSMM, Prior
from skhsmm._hsmm._symmetry import Symmetry
from tests.simulate import SHORT_RUN, visits

pytestmark = pytest.mark.whole

RNG = np.random.default_rng(0)
PATH = visits(RNG, [0, 1] * 12, [20, 20])[:400]
RETURNS = RNG.normal(np.take([0.05, -0.25], PATH), np.take([1, 3], PATH))[:, None]
EM = EMApproxHSMM(2, dwell="geometric", n_init=3, random_state=0)


def log_likelihoods(y, means, sds, dwell):
    """Of a symmetric HMM, for each row of (n, K) means and sds. Plain NumPy, apart from skhsmm."""
    n_states = means.shape[1]
    matrix = np.where(np.eye(n_states), 1 - 1 / dwell, 1 / dwell / (n_states - 1))
    mass, total = np.full(means.shape, 1 / n_states), 0.0
    for value in y.ravel():
        mass = mass * np.exp(-0.5 * ((value - means) / sds) ** 2) / sds + 1e-300
        total += np.log(mass.sum(axis=1) / np.sqrt(2 * np.pi))
        mass = mass / mass.sum(axis=1, keepdims=True) @ matrix
    return total


def grid(*axes):
    """Its points, and the log volume of a cell."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return points, sum(np.log(axis[1] - axis[0]) for axis in axes)


def assert_close(evidence, expected):
    assert evidence.converged
    assert abs(evidence.value - expected) < max(3 * evidence.standard_error, 0.05)


@pytest.mark.parametrize("estimator", [EM, ApproxHSMM(2, dwell="geometric", **SHORT_RUN)])
def test_labels_keep_their_own_order_and_their_names(estimator):
    own_means = [RETURNS[j == PATH].mean() for j in (0, 1)]
    model = clone(estimator).fit(RETURNS, known_states=PATH)
    assert_allclose(model.means_[:, 0], own_means, atol=0.04)  # 4 errors of 400 draws
    names = np.array(["quiet", "busy"])[PATH]
    named = clone(estimator).fit(RETURNS, known_states=np.where(np.arange(400) % 2, names, None))
    assert named.state_names_.tolist() == ["busy", "quiet"]
    assert np.mean(named.predict(RETURNS) == names) > 0.9
    assert set(named.segments(RETURNS)["state"]) == {"busy", "quiet"}
    assert set(named.sample_states(n_paths=2).ravel()) == {"busy", "quiet"}
    assert named.remaining_time(until="busy")["probability"].sum() > 0.999
    ordered = clone(estimator).fit(RETURNS, known_states=pd.Categorical(names, ["quiet", "busy"]))
    assert_array_equal(ordered.means_, model.means_)


def test_names_follow_the_allowed_moves():
    path = visits(np.random.default_rng(1), [0, 1, 2] * 9, [5, 5, 5])
    y, names = np.random.default_rng(2).normal(3.0 * path)[:, None], np.array(list("acb"))[path]
    model = clone(EM).set_params(n_states=3, allowed_transitions="cycle")
    assert model.fit(y, known_states=names).state_names_.tolist() == list("acb")
    with pytest.raises(ValueError, match="a move that allowed_transitions forbids"):
        model.fit(y, known_states=pd.Categorical(names))
    with pytest.raises(ValueError, match=r"3 names.*n_states is 2"):
        clone(EM).fit(y, known_states=names)


def test_order_by_numbers_the_states():
    by_mean, by_sd = (
        clone(EM).set_params(order_by=o).fit(RETURNS) for o in ("auto", "emission_sd")
    )
    assert np.diff(by_mean.means_[:, 0]) > 0
    assert np.diff(by_sd.params_["emission_sd"][:, 0]) > 0
    shared = clone(EM).set_params(tied="emission_mean").fit(RETURNS)
    assert_allclose(shared.params_["emission_sd"][:, 0], [1, 3], rtol=0.1)
    bayes = ApproxHSMM(2, dwell="geometric", order_by="emission_mean", inference="importance")
    draws = bayes.set_params(random_state=0).fit(RETURNS).posterior_["emission_mean"]
    assert (np.diff(draws, axis=2) > 0).all()


@pytest.fixture(scope="module")
def equal_means():
    """A series, and the posterior of one labelling on a grid that has no order on the means."""
    y = np.random.default_rng(3).normal(0, np.take([1, 3], PATH))[:, None]
    axes = [np.linspace(-0.45, 0.45, 19), np.linspace(-1.2, 1.2, 25)]
    points, volume = grid(*axes, np.linspace(0.7, 1.35, 15), np.linspace(2.2, 4.0, 15))
    means, sds = points[:, :2], points[:, 2:]
    prior = (
        stats.norm.logpdf(means, 0, 2) + stats.invgamma.logpdf(sds**2, 2, scale=2) + np.log(2 * sds)
    )
    return y, means, log_likelihoods(y, means, sds, 20) + prior.sum(axis=1) + volume


@pytest.mark.parametrize("inference", ["nuts", "importance"])
def test_states_with_equal_means_are_not_cut_apart(equal_means, inference):
    y, means, logs = equal_means
    prior = Prior(mean_loc=0, mean_scale=2, variance_shape=2, variance_scale=2)
    model = ApproxHSMM(2, dwell="geometric", prior=prior, fixed={"dwell_mean": 20}, random_state=0)
    model.set_params(inference=inference).fit(y)
    assert_close(model.log_evidence(), special.logsumexp(logs) + np.log(2))
    by_sd = np.argsort(model.params_["emission_sd"][:, 0])
    draws = np.concatenate(model.posterior_["emission_mean"])[:, by_sd, 0]
    weights = special.softmax(logs)
    spreads = np.sqrt(weights @ means**2 - (weights @ means) ** 2)
    # Four Monte Carlo errors of 1,000 effective draws.
    assert_allclose((draws.mean(axis=0) - weights @ means) / spreads, 0, atol=0.13)
    assert_allclose(draws.std(axis=0), spreads, rtol=0.09)


@pytest.fixture(scope="module")
def three_levels():
    """Two states can take three evenly spaced levels in two ways, of nearly equal merit."""
    noise = np.random.default_rng(0).normal(0, 0.3, 20)
    low = np.concatenate([noise - 3, noise])
    return np.concatenate([low, -low[::-1] + 0.008])[:, None]


@pytest.mark.parametrize("inference", ["nuts", "importance"])
def test_rival_modes_are_weighed_by_their_evidence(three_levels, inference):
    means, volume = grid(np.linspace(-5, 5, 251), np.linspace(-5, 5, 251))
    logs = log_likelihoods(three_levels, means, 1.0, 20) + stats.norm.logpdf(means, 0, 3).sum(
        axis=1
    )
    low_alone = special.softmax(logs) @ (means.sum(axis=1) < 0)
    assert 0.2 < low_alone < 0.8

    model = ApproxHSMM(2, dwell="geometric", prior=Prior(mean_loc=0, mean_scale=3), random_state=0)
    model.set_params(fixed={"dwell_mean": 20, "emission_sd": 1}, inference=inference).fit(
        three_levels
    )
    assert model.converged_
    for method in ("bridge", "importance", "laplace"):
        assert_close(model.log_evidence(method), special.logsumexp(logs) + volume)
    assert_allclose(model.modes_["weight"], sorted([low_alone, 1 - low_alone])[::-1], atol=0.02)
    assert_allclose(
        np.mean(model.posterior_["emission_mean"].sum(axis=2) < 0), low_alone, atol=0.02
    )
    assert_array_equal(model.means_[:, 0], model.modes_.loc[0, ["mean_0", "mean_1"]])
    assert_allclose(model.predict_proba(three_levels)[40, 1], low_alone, atol=0.04)


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.UnusedStateWarning")  # eight rows
def test_modes_that_chains_cross_between_are_not_counted_twice(three_levels):
    y = three_levels[::10] / 1.2
    means, volume = grid(np.linspace(-12, 12, 241), np.linspace(-12, 12, 241))
    logs = log_likelihoods(y, means, 1.0, 5) + stats.norm.logpdf(means, 0, 3).sum(axis=1)
    model = ApproxHSMM(2, dwell="geometric", prior=Prior(mean_loc=0, mean_scale=3), random_state=0)
    model.set_params(fixed={"dwell_mean": 5, "emission_sd": 1})
    assert_close(model.fit(y).log_evidence(), special.logsumexp(logs) + volume)


@pytest.mark.filterwarnings("ignore::skhsmm.exceptions.UnusedStateWarning")
def test_a_prior_for_each_state_names_them_and_is_normalised():
    y = RETURNS[:60] + 3 * PATH[:60, None]
    means, volume = grid(np.linspace(-4, 8, 241), np.linspace(-4, 8, 241))
    logs = log_likelihoods(y, means, 2.0, 20) + stats.norm.logpdf(means, [3, 0], [1, 0.5]).sum(
        axis=1
    )
    prior = Prior(mean_loc=[3, 0], mean_scale=[1, 0.5])
    model = ApproxHSMM(
        2, dwell="geometric", prior=prior, fixed={"dwell_mean": 20, "emission_sd": 2}
    )
    assert_close(
        model.set_params(random_state=0).fit(y).log_evidence(), special.logsumexp(logs) + volume
    )
    assert_allclose(model.means_[:, 0], special.softmax(logs) @ means, atol=0.05)


@pytest.mark.parametrize("seed", range(30))
def test_a_symmetry_holds_exactly_the_permutations_that_change_nothing(seed):
    rng, orders = np.random.default_rng(seed), np.array(list(itertools.permutations(range(5))))
    twist = orders[rng.integers(len(orders))]
    table = rng.integers(3, size=(5, 5)) + 3 * np.eye(5, dtype=int)
    for _ in range(6):  # until the twist changes nothing
        table = np.maximum(table, table[np.ix_(twist, twist)])
    group = np.array([order for order in orders if (table[np.ix_(order, order)] == table).all()])
    symmetry = Symmetry.of(table.tolist())
    assert symmetry.log_size == pytest.approx(math.log(len(group)))
    keys, costs = rng.normal(size=5), rng.normal(size=(5, 5))
    assert keys[symmetry.rising(keys[None])[0]].tolist() == min(keys[group].tolist())
    best = group[costs[range(5), group].sum(axis=1).argmin()]
    assert_array_equal(symmetry.cheapest(costs[None])[0], best)
