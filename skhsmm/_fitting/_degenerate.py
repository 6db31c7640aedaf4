"""Degenerate maxima, at which a state has closed in on one repeated value, or on a few rows.

A density can be made as high as one likes at a tie, so such a maximum is only as high as the
variance floor or the prior lets it be. It is the honest answer where the value fills much of a
column or comes in long runs, and an artefact otherwise.
"""

from collections.abc import Iterator

import numpy as np

from .._hsmm._parameter import Params
from .._hsmm._specification import Specification
from ..families._base import Peak
from ..families._multivariate import LEAST_EIGENVALUE
from ._target import Target

MANY_TIES = 0.25
"""From this share on, one repeated value is a feature of the data and not chance."""

_LONG_RUN = 5  # Repeats in runs of at least this mean length form a regime.


def commonest(column: np.ndarray) -> tuple[float, float]:
    """Return a column's most frequent value, and its share of those that are not missing."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    return values[counts.argmax()], counts.max() / counts.sum()


class Ties:
    """Each column's commonest value, and whether its repeats are scattered or form a regime."""

    def __init__(self, target: Target) -> None:
        self.spec, y = target.spec, target.rows.y
        self.values, shares = np.transpose([commonest(column) for column in y.T])
        tied = y == self.values
        n_runs = np.count_nonzero(np.diff(tied, axis=0, prepend=False) & tied, axis=0)
        self.scattered = (shares < MANY_TIES) & (tied.sum(axis=0) < _LONG_RUN * n_runs)
        distances = np.abs(y - self.values)
        self.gaps = np.nanmin(distances, axis=0, initial=np.inf, where=~tied)
        families = target.hsmm.emissions.families
        self.has_atom = np.array(
            [v in one.atoms for v, one in zip(self.values, families, strict=True)]
        )

    def is_degenerate(self, params: Params) -> bool:
        """Whether some state has closed in on ties that are no regime of their own."""
        for columns, (centres, widths) in _peaks(self.spec, params):
            on_the_tie = np.abs(centres - self.values[columns]) < widths
            alone = on_the_tie & (3 * widths < self.gaps[columns]) & ~self.has_atom[columns]
            floored = widths < 2 * self.spec.beliefs.sd_floors[columns]
            if ((alone | floored) & self.scattered[columns]).any():
                return True
        return is_flat(self.spec, params)


def on_the_floor(spec: Specification, params: Params) -> list[tuple[int, int]]:
    """List each state and column whose spread is held up by the variance floor."""
    found: set[tuple[int, int]] = set()
    for columns, peak in _peaks(spec, params):
        states, places = np.nonzero(peak.width < 2 * spec.beliefs.sd_floors[columns])
        found.update(zip(states.tolist(), columns[places].tolist(), strict=True))
    return sorted(found)


def _peaks(spec: Specification, params: Params) -> Iterator[tuple[np.ndarray, Peak]]:
    """Yield the peaks of the emissions, with NaN for any width that the user has fixed."""
    scales = (one for one in spec.space.parameters.values() if one.kind == "scale")
    free = {one.name: np.where(one.copies > 0, params[one.name], np.nan) for one in scales}
    return spec.hsmm.emissions.peaks(params | free)


def is_flat(spec: Specification, params: Params) -> bool:
    """Whether some state's rows span fewer dimensions than its correlated columns."""
    matrices = spec.hsmm.emissions.correlations(params)
    return any(np.linalg.eigvalsh(matrix).min() < 3 * LEAST_EIGENVALUE for matrix in matrices)
