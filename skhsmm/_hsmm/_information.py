"""How precisely the rows will settle each coefficient of a smooth, to within a small factor."""

import numpy as np

from ..priors import Prior
from ._beliefs import column_scales
from ._model import HSMM
from ._rows import Rows


def rough_information(hsmm: HSMM, rows: Rows, prior: Prior) -> dict[str, np.ndarray]:
    """By predictor. States share the rows evenly, and switching is seen once in a visit."""
    found = {}
    for predictor in (one for one in hsmm.predictors if one.has_smooths):
        squares = np.nansum(rows.x[predictor.name][rows.observed] ** 2, axis=0) / hsmm.n_states
        if not predictor.acts_on:
            found[predictor.name] = squares / np.mean(prior.dwell_mean)
            continue
        _, _, noises = column_scales(rows.y)
        links = [hsmm.emissions.link(column, predictor.target) for column in range(len(noises))]
        by_column = (
            squares / np.where([link == "identity" for link in links], noises, 1.0)[:, None] ** 2
        )
        found[predictor.name] = by_column[:, None] if "softmax" in links else by_column
    return found
