"""Parts of a long series, on which starts are compared at a fraction of the cost."""

from dataclasses import replace

import numpy as np

from .._hsmm._rows import Rows
from ..inference._optimiser import Maximum
from ._target import Target

N_STRETCHES = (8, 50)
"""In the first excerpt, and in a second try."""

_LEAST_STRETCH = 400  # rows, so that a stretch holds whole visits
_LARGEST_SHARE = 1 / 4  # of the rows; a larger excerpt would save too little
_CHANCE = 6  # times the gain that chance alone gives, beyond which an excerpt has missed something


def excerpt_of(target: Target, n_stretches: int) -> Target | None:
    """The target on evenly spread stretches of its rows, unless those cannot stand for all."""
    rows, hsmm = target.rows, target.hsmm
    length = max(_LEAST_STRETCH, 2 * int(target.thresholds.max()))
    observed = np.flatnonzero(rows.observed)
    if n_stretches * length >= _LARGEST_SHARE * len(observed):
        return None
    any_row_could_be_first = hsmm.transitions.irreducible and not hsmm.start.is_a_parameter
    if not any_row_could_be_first:
        return None
    parts = []
    for first in observed[np.linspace(0, len(observed) - length, n_stretches).astype(int)]:
        part = rows[first : first + length]
        parts.append(replace(part, starts=part.starts | (np.arange(length) == 0)))
    excerpt = Rows.join(parts)
    every_column_is_seen = (~np.isnan(excerpt.y)).any(axis=0).all()
    return replace(target, rows=excerpt) if every_column_is_seen else None


def missed_something(excerpt: Target, target: Target, extended: Maximum) -> bool:
    """Whether all rows gained far more than by chance, on the way from the excerpt's maximum.

    Chance gives half the number of parameters, over the excerpt's share of the rows. Far more than
    that may be a whole regime.
    """
    share = len(excerpt.rows) / len(target.rows)
    by_chance = target.space.size / (2 * share)
    return not extended.value - extended.history[0] < _CHANCE * by_chance
