"""States that the data do not need."""

import numpy as np

from .._hsmm._parameter import Params
from ._target import Target

_NEIGHBOURS = 0.1  # the share of a state's visits next to a twin's that makes the two one regime
_PLAIN_SHARE, _PLAIN_ROWS = 0.1, 20  # a state in plain use holds at least these of the rows,
_PLAIN_LEAD = 1.0  # and gives each this much more log density than its twin would
_BEYOND_DOUBT = 100  # times the price: two states that lead each other by this need no trial


def unused_states(target: Target, params: Params) -> dict[int, int | None]:
    """Those that hold next to no rows, and with their twins those not worth their parameters.

    A state is not worth it if the data are explained as well when it and its nearest twin are made
    alike. The price is that of BIC, or of AIC for a state in plain use. One that the user tells
    apart from that twin is always needed.
    """
    spec, rows = target.spec, target.rows
    fitted = target.at(params).first_pass(rows)
    shares = fitted.smoothed[rows.observed]
    occupancy = shares.sum(axis=0)
    fits = shares.T @ np.maximum(fitted.log_emissions[rows.observed], -1e30)
    leads = np.diag(fits)[:, None] - fits
    tied = target.space.coordinates(target.space.parameters[name] for name in spec.tied)
    n_parameters = np.sum(~tied) / len(occupancy)
    is_large = occupancy >= max(_PLAIN_SHARE * len(shares), _PLAIN_ROWS)
    unnamed = spec.numbering.orbits & ~np.eye(len(occupancy), dtype=bool)
    for group in spec.ordered:
        unnamed[np.ix_(group, group)] = ~np.eye(len(group), dtype=bool)
    unnamed &= spec.hsmm.transitions.interchangeable
    unused = occupancy < 2
    twin_of: dict[int, int] = {}
    for state in np.argsort(occupancy):
        twins = unnamed[state] & ~unused
        if twins.any() and not unused[state]:
            twin = int(np.where(twins, fits[state], -np.inf).argmax())
            in_plain_use = is_large[state] and leads[state, twin] >= _PLAIN_LEAD * occupancy[state]
            price = n_parameters * (1.0 if in_plain_use else np.log(len(shares)) / 2)
            if min(leads[state, twin], leads[twin, state]) > _BEYOND_DOUBT * price:
                continue
            options = _made_alike(target, params, shares, state, twin)
            best = max(target.at(option).first_pass(rows).value for option in options)
            unused[state] = fitted.value - best < price
            twin_of[state] = twin
    allowed = ~rows.ruled_out
    known = np.nonzero(allowed[allowed.sum(axis=1) == 1])[1]
    return {j: twin_of.get(j) for j in np.setdiff1d(np.flatnonzero(unused), known).tolist()}


def _made_alike(
    target: Target, params: Params, shares: np.ndarray, state: int, twin: int
) -> list[Params]:
    """With the twin's emissions in both states, and with emissions pooled from their rows."""
    hsmm, pair = target.hsmm, [state, twin]
    rows = target.rows[target.rows.observed]
    labels = np.where(np.isin(shares.argmax(axis=1), pair), twin, -1)
    alike = _with_one_role(target, params, shares.sum(axis=0), pair)
    options = []
    for source in (params, params | hsmm.emissions.guess(params, rows, labels)):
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
    means, matrix = dwells.means(params).copy(), np.array(transitions.matrix(params))
    visits = (occupancy / means)[pair]
    meetings = visits @ matrix[pair, pair[::-1]]
    if not meetings < _NEIGHBOURS * visits.min():
        return params
    means[pair] = occupancy[pair].sum() / visits.sum()
    pooled = visits @ matrix[pair]
    pooled[pair] = 0.0
    matrix[pair] = pooled / pooled.sum()
    return params | dwells.with_means(means) | transitions.with_matrix(matrix)
