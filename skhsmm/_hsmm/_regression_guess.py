"""Starting values for the coefficients of an emission's mean, by least squares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._predictor import UNPENALISED, Predictor
from ._rows import Rows


class Regression(NamedTuple):
    """An observed column, and the predictors of its mean."""

    column: int
    logged: bool
    predictors: list[Predictor]


def regression_guess(
    regressions: Sequence[Regression], n_states: int, rows: Rows, labels: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each label's coefficients, and the observed values with their effect taken out."""
    y = rows.y.copy()
    params = {
        predictor.name: np.zeros((n_states, y.shape[1], predictor.width))
        for regression in regressions
        for predictor in regression.predictors
    }
    for column, logged, predictors in regressions:
        used = [
            np.array(p.acts_on[column]) & (np.array(p.smooths) == UNPENALISED) for p in predictors
        ]
        parts = [
            rows.x[p.name][:, column] if p.of_each_column else rows.x[p.name] for p in predictors
        ]
        x = np.nan_to_num(
            np.hstack([part[:, mask] for part, mask in zip(parts, used, strict=True)])
        )
        ends = np.cumsum([mask.sum() for mask in used])[:-1]
        for state in range(n_states):
            members = labels == state
            slopes = _slopes(x[members], y[members, column], logged)
            shifts = x[members] @ slopes
            if logged:
                y[members, column] *= np.exp(-np.clip(shifts, -20, 20))
            else:
                y[members, column] -= shifts
            for predictor, mask, part in zip(predictors, used, np.split(slopes, ends), strict=True):
                params[predictor.name][state, column, mask] = part
    return params, y


def _slopes(x: np.ndarray, y: np.ndarray, logged: bool) -> np.ndarray:
    seen = y > 0 if logged else ~np.isnan(y)
    if seen.sum() <= 2 * x.shape[1] + 2:
        return np.zeros(x.shape[1])
    response = np.log(y[seen]) if logged else y[seen]
    centred = x[seen] - x[seen].mean(axis=0)
    # A regressor that hardly varies within the label would get a wild slope.
    spreads = np.where(
        centred.std(axis=0) > 1e-9 * np.abs(x).max(axis=0), centred.std(axis=0), np.inf
    )
    return np.linalg.lstsq(centred / spreads, response - response.mean(), rcond=1e-3)[0] / spreads
