import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from skhsmm.inference._diagnostics import mixing, pareto_k
from skhsmm.inference._importance import Weighted
from skhsmm.inference._nuts import MAX_TREE_DEPTH, Trace

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # ArviZ announces its next version on import
    arviz = pytest.importorskip("arviz")

ROUNDING = 1e-9  # the same formulas, summed in another order


def by_arviz(chains):
    with np.errstate(invalid="ignore", divide="ignore"):
        bulk = arviz.ess(chains, method="bulk")
        tail = arviz.ess(chains, method="tail", prob=(0.05, 0.95))
        return arviz.rhat(chains), bulk, tail


def autoregressive(rng, shape, correlation):
    return signal.lfilter([1], [1, -correlation], rng.normal(size=shape))


@pytest.mark.parametrize("n_chains", [2, 4])
@pytest.mark.parametrize("n_draws", [4, 5, 7, 10, 13, 50, 333])
def test_mixing_equals_arviz(n_chains, n_draws):
    rng, shape = np.random.default_rng(0), (n_chains, n_draws)
    quantities = [autoregressive(rng, shape, c) for c in np.linspace(-0.99, 0.99, 23)]
    quantities += [rng.standard_cauchy(shape), rng.poisson(2, shape), rng.integers(2, size=shape)]
    expected = np.transpose([by_arviz(chains) for chains in quantities])
    assert_allclose(mixing(np.stack(quantities, axis=-1)), expected, rtol=ROUNDING)


def freeze_one(chains):
    chains[0] = 0


def narrow_one(chains):
    chains[0] /= 3


def shift_all_half_way(chains):
    chains[:, 250:] += 1


@pytest.mark.parametrize("spoil", [freeze_one, narrow_one, shift_all_half_way])
def test_chains_with_equal_means_can_still_fail(spoil):
    chains = np.random.default_rng(0).normal(size=(4, 500))
    assert mixing(chains).rhat < 1.01
    spoil(chains)
    assert mixing(chains).rhat > 1.05
    assert_allclose(mixing(chains), by_arviz(chains), rtol=ROUNDING)


def test_one_chain_is_judged_by_its_halves():
    chain = np.random.default_rng(0).normal(size=(1, 500))
    assert mixing(chain).rhat < 1.05
    shift_all_half_way(chain)
    assert mixing(chain).rhat > 1.05
    assert_allclose(mixing(chain).ess_bulk, arviz.ess(chain), rtol=ROUNDING)


def test_chains_frozen_apart_fail():
    assert mixing(np.repeat([[0.0], [1.0]], 100, axis=1)).rhat > 1.05


@pytest.mark.filterwarnings("error")
def test_what_cannot_be_judged_is_nan():
    draws = np.random.default_rng(0).normal(size=(4, 100, 2, 3))
    draws[..., 0, 0] = 7
    draws[..., 0, 1] = np.inf
    draws[0, 0, 0, 2] = -np.inf
    draws[0, 0, 1, 0] = np.nan
    found = np.array(mixing(draws))
    assert (np.isnan(found) == [[True, True, True], [True, False, False]]).all()
    assert_allclose(found[:, 1, 2], by_arviz(draws[..., 1, 2]), rtol=ROUNDING)
    assert np.isnan(mixing(draws[:, :3])).all()
    assert mixing(draws[..., :0]).rhat.shape == (2, 0)


@pytest.mark.parametrize("count", [100, 2500])  # ArviZ 1 rounds other lengths of the tail down
def test_pareto_k_equals_arviz_stats(count):
    array_stats = pytest.importorskip("arviz_stats.base").array_stats
    for k in (-0.5, 0.2, 1.5):
        log_weights = np.log(stats.genpareto(k).rvs(count, random_state=0))
        assert_allclose(pareto_k(log_weights), array_stats.psislw(-log_weights)[1], rtol=ROUNDING)


@pytest.mark.skipif(not hasattr(arviz, "psislw"), reason="ArviZ 1 has it in arviz_stats")
@pytest.mark.parametrize("count", [10, 21, 100, 2000])
def test_pareto_k_equals_arviz(count):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=count)
    samples = [np.log(stats.genpareto(k).rvs(count, random_state=rng)) for k in (-0.5, 0.2, 1.5)]
    samples += [normal - 5000, 500 * normal, normal.round(1), np.zeros(count)]
    samples += [np.where(normal > wall, normal, -np.inf) for wall in (0, 1.8)]
    for log_weights in samples:
        with np.errstate(all="ignore"):
            expected = arviz.psislw(log_weights.copy())[1]
        assert_allclose(pareto_k(log_weights), expected, rtol=ROUNDING)


def test_pareto_k_of_no_weight_is_infinite():
    assert pareto_k(np.full(100, -np.inf)) == np.inf


@pytest.mark.parametrize(("count", "trusted"), [(400, False), (4000, True)])
def test_a_pareto_k_of_two_thirds_needs_many_draws(count, trusted):
    """ArviZ's limit is min(1 - 1 / log10(count), 0.7): 0.62 for 400 draws."""
    weights = 10 + stats.genpareto(0.68).ppf((np.arange(count) + 0.5) / count)
    weighted = Weighted(np.zeros((count, 1)), np.log(weights))
    assert 0.62 < weighted.pareto_k() < 0.7
    assert weighted.evidence().converged == trusted


def test_a_tree_of_the_greatest_depth_counts_although_it_is_not_full():
    full = 2**MAX_TREE_DEPTH - 1
    zeros = np.zeros(4)
    trace = Trace(zeros, zeros, zeros, zeros, n_steps=np.array([1, full // 2, full // 2 + 1, full]))
    assert trace.statistics()["reached_max_treedepth"].tolist() == [False, False, True, True]
