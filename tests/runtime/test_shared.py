"""Arrays that are bundled for a compiled program arrive as they were."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skhsmm._runtime._compile import Shared, run

SMALL = {
    "flags": np.array([True, False]),
    "indices": np.array([[2**40 + 1], [-3]]),
    "limits": np.array([-np.inf, np.nan, 0.1]),
    "none": np.zeros((0, 3), np.int32),
    "scalar": 0.3,
}
LARGE = {"long": np.arange(65), "wide": np.linspace(0, 1, 200).reshape(2, 100)}


def as_received(nest):
    return nest


@pytest.mark.parametrize("nest", [SMALL, LARGE, SMALL | LARGE], ids=["small", "large", "both"])
def test_a_program_receives_the_nest(nest):
    received = run(as_received, (), Shared.of(nest))
    assert received.keys() == nest.keys()
    for name, array in nest.items():
        assert_array_equal(received[name], array, strict=True)


def test_small_arrays_travel_as_one_argument():
    assert len(jax.tree.leaves(Shared.of(SMALL | LARGE))) == 1 + len(LARGE)
