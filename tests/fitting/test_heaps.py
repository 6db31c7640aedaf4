import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skhsmm import ApproxHSMM
from skhsmm._fitting._search import Search
from skhsmm._fitting._starts import above_a_heap
from tests.fitting.targets import target_of


def test_small_values_above_a_heap_get_a_state_and_the_heap_some_spread():
    y = np.repeat([0.0, 0.1, 1.0, 30.0, 100.0], [40, 5, 10, 25, 20])
    (labels,) = above_a_heap(y[:, None], n_states=3)
    assert_array_equal(labels, np.repeat([0, 1, 2], [45, 10, 45]))


def test_without_a_heap_there_is_no_such_start():
    assert list(above_a_heap(np.arange(100.0)[:, None], n_states=3)) == []


@pytest.mark.whole
@pytest.mark.parametrize("person", [214, 226])
def test_a_start_without_spread_does_not_derail_a_bayesian_search(data_dir, person):
    minutes = pd.read_csv(data_dir / f"sleep/{person}.csv.gz")["activity"]
    X = minutes.groupby(minutes.index // 5).mean().to_frame() ** 0.5  # a fifth is 0
    target = target_of(ApproxHSMM(emission="gaussian", dwell="geometric"), X)
    best = Search(10, 500, 1e-5).maxima(target, np.random.default_rng(0))[0]
    assert best.converged
    # At a maximum, each state's mean is that of its rows, but for the prior's slight pull.
    states = target.density.expect(best.theta, whole=False).states
    means = target.space.constrain(best.theta)["emission_mean"].ravel()
    assert_allclose(means, states @ X["activity"] / states.sum(axis=1), atol=0.1)
