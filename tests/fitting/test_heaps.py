import numpy as np
from numpy.testing import assert_array_equal

from skhsmm._fitting._segmentations import above_a_heap


def test_small_values_above_a_heap_get_a_state_and_the_heap_some_spread():
    y = np.repeat([0.0, 0.1, 1.0, 30.0, 100.0], [40, 5, 10, 25, 20])
    (labels,) = above_a_heap(y[:, None], n_states=3)
    assert_array_equal(labels, np.repeat([0, 1, 2], [45, 10, 45]))


def test_without_a_heap_there_is_no_such_start():
    assert list(above_a_heap(np.arange(100.0)[:, None], n_states=3)) == []
