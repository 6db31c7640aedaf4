import gc

import numpy as np
import pytest

from skhsmm import EMApproxHSMM


@pytest.mark.whole
def test_a_fit_leaves_nothing_of_ours_for_the_garbage_collector():
    """Whatever is in a reference cycle keeps its arrays until the next collection."""
    X = np.random.default_rng(0).normal(np.tile(np.repeat([0.0, 4.0], 20), 5))[:, None]
    model = EMApproxHSMM(2, dwell="geometric", random_state=0).fit(X)  # This one compiles.
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        model.fit(X)
        gc.collect()
        kinds = set(map(type, gc.garbage))
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert [kind for kind in kinds if str(kind.__module__).startswith("skhsmm")] == []
