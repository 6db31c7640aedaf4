"""How much one row of a smooth series counts as evidence of its state."""

import numpy as np


def automatic_weight(y: np.ndarray) -> float:
    raise NotImplementedError
