"""States that the data do not need."""

import numpy as np

from .._model import Params
from ._decode import Draws, Pass
from ._starts import guess_emissions
from ._target import Target


def unused_states(target: Target, params: Params) -> np.ndarray:
    """Those that hold next to no rows, or are not worth their price in BIC.

    A state is not worth it if a busier one fits its rows as well, or if it and a neighbour do as
    well with one emission law between them. One that rows are known to be in is always needed.
    """

    def sweep(own: Params) -> Pass:
        draw = {name: value[None] for name, value in own.items()}
        return next(Draws(target.model, draw, target.thresholds).passes(target.rows))

    fitted, seen, n_states = sweep(params), target.rows.observed, target.model.n_states
    shares = fitted.smoothed[seen]
    occupancy, fits = shares.sum(axis=0), shares.T @ np.maximum(fitted.log_emissions[seen], -1e30)
    price = target.space.size / n_states * np.log(len(shares)) / 2
    busier = occupancy > occupancy[:, None]
    unused = (occupancy < 2) | (busier & (np.diag(fits)[:, None] - fits < price)).any(axis=1)

    labels = shares.argmax(axis=1)
    for j in range(n_states - 1):
        pair = np.isin(np.arange(n_states), (j, j + 1))
        pooled = guess_emissions(target, target.rows.y[seen], np.where(pair[labels], j, -1))
        merged = {name: value.copy() for name, value in params.items()}
        for name, value in pooled.items():
            merged[name][pair] = value[j]
        if not unused[pair].any() and fitted.value - sweep(merged).value < price:
            unused[j + occupancy[pair].argmin()] = True
    allowed = ~target.rows.ruled_out
    known = np.nonzero(allowed[allowed.sum(axis=1) == 1])[1]
    return np.setdiff1d(np.flatnonzero(unused), known)
