"""States that the data do not need."""

import numpy as np

from .._hsmm._parameter import Params
from ._target import Target

_NEIGHBOURS = 0.1  # the share of a state's visits next to a twin's that makes the two one regime


def unused_states(target: Target, params: Params) -> np.ndarray:
    """Those that hold next to no rows, or are not worth their price in BIC.

    A state is not worth it if the data are explained as well when it and its nearest twin are made
    alike. One that the user tells apart from that twin is always needed.
    """
    spec, rows = target.spec, target.rows
    fitted = target.at(params).first_pass(rows)
    shares = fitted.smoothed[rows.observed]
    occupancy = shares.sum(axis=0)
    fits = shares.T @ np.maximum(fitted.log_emissions[rows.observed], -1e30)
    price = target.space.size / len(occupancy) * np.log(len(shares)) / 2
    unnamed = spec.numbering.orbits & ~np.eye(len(occupancy), dtype=bool)
    for group in spec.ordered:
        unnamed[np.ix_(group, group)] = ~np.eye(len(group), dtype=bool)
    unnamed &= spec.hsmm.transitions.interchangeable
    unused = occupancy < 2
    for state in np.argsort(occupancy):
        twins = unnamed[state] & ~unused
        if twins.any() and not unused[state]:
            twin = int(np.where(twins, fits[state], -np.inf).argmax())
            options = _made_alike(target, params, shares, state, twin)
            best = max(target.at(option).first_pass(rows).value for option in options)
            unused[state] = fitted.value - best < price
    allowed = ~rows.ruled_out
    known = np.nonzero(allowed[allowed.sum(axis=1) == 1])[1]
    return np.setdiff1d(np.flatnonzero(unused), known)


def _made_alike(
    target: Target, params: Params, shares: np.ndarray, state: int, twin: int
) -> list[Params]:
    """With the twin's emissions in both states, and with emissions pooled from their rows."""
    hsmm, pair = target.hsmm, [state, twin]
    rows = target.rows[target.rows.observed]
    labels = np.where(np.isin(shares.argmax(axis=1), pair), twin, -1)
    alike = _with_one_role(target, params, shares.sum(axis=0), pair)
    options = []
    for source in (params, params | hsmm.emissions.guess(params, rows.y, rows.lagged, labels)):
        option = dict(alike)
        for one in target.space.parameters.values():
            if "column" in one.dims:
                option[one.name] = params[one.name].copy()
                option[one.name][pair] = source[one.name][twin]
        options.append(option)
    return options


def _with_one_role(
    target: Target, params: Params, occupancy: np.ndarray, pair: list[int]
) -> Params:
    """States that never meet can differ in dwell or destination alone, so those are pooled too."""
    dwells, transitions = target.hsmm.dwells, target.hsmm.transitions
    means, matrix = dwells.means(params).copy(), transitions.matrix(params).copy()
    visits = (occupancy / means)[pair]
    meetings = visits @ matrix[pair, pair[::-1]]
    if not meetings < _NEIGHBOURS * visits.min():
        return params
    means[pair] = occupancy[pair].sum() / visits.sum()
    pooled = visits @ matrix[pair]
    pooled[pair] = 0.0
    matrix[pair] = pooled / pooled.sum()
    return params | dwells.with_means(means) | transitions.with_matrix(matrix)
