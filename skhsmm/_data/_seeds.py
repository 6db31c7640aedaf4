"""Conversion of scikit-learn's ``random_state`` to seeds and to NumPy's generators."""

import numpy as np
from sklearn.utils import check_random_state

RandomState = int | np.random.RandomState | np.random.Generator | None


def draw_seed(random_state: RandomState) -> int:
    """Draw a seed. An int gives the same one each time, and a generator gives a new one."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


def generator(random_state: RandomState) -> np.random.Generator:
    return np.random.default_rng(draw_seed(random_state))
