"""The forward pass over the next rows: by the kernel, or in steps if that is quicker."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._hsmm._draws import Draws, check_possible
from .._hsmm._rows import Rows
from ._stepping import by_state, is_worth_stepping, moves


class Latest(NamedTuple):
    """The last row that was seen."""

    row: Rows
    log_masses: np.ndarray  # (draw, K, largest threshold), given that row and earlier ones

    def followed_by(self, rows: Rows) -> Rows:
        """One sequence, which begins with this row because its terms rule the next move."""
        return replace(Rows.join([self.row.unseen(), rows]), lead_in=None).as_one_sequence()


class Swept(NamedTuple):
    """Some of the draws, over some rows."""

    log_predicted: np.ndarray  # (draw, rows, K)
    log_emissions: np.ndarray  # (draw, rows, K)
    log_last: np.ndarray  # (draw, K, largest threshold)


def sweeps(draws: Draws, rows: Rows, latest: Latest | None) -> Iterator[Swept]:
    """For all the draws in turn. The rows go on from the `latest`, unless they start afresh."""
    latest = None if rows.starts[0] else latest
    has_lead_in = latest is None and rows.lead_in is not None
    if is_worth_stepping(draws, len(rows)) and not has_lead_in:
        yield _stepped(draws, rows, latest)
        return
    if latest is None:
        passes = draws.possible_passes(rows)
    else:
        passes = draws.possible_passes(latest.followed_by(rows), latest.log_masses)
    new = np.s_[None, -len(rows) :]
    for one in passes:
        yield Swept(one.log_predicted[new], one.log_emissions[new], one.log_last[None])


def _stepped(draws: Draws, rows: Rows, latest: Latest | None) -> Swept:
    log_predicted = np.empty((len(draws), len(rows), draws.hsmm.n_states))
    any_seen = rows.observed.any()
    log_emissions = draws.log_emissions(rows) if any_seen else np.zeros_like(log_predicted)
    log_masses = draws.tables[1] if latest is None else latest.log_masses
    each_move = moves(draws, rows if latest is None else latest.followed_by(rows))
    for t in range(len(rows)):
        if t or latest is not None:
            log_masses = next(each_move).of(log_masses)
        log_predicted[:, t] = by_state(log_masses, draws.thresholds)
        if any_seen:
            density = np.logaddexp.reduce(log_predicted[:, t] + log_emissions[:, t], axis=1)
            check_possible(density)
            log_masses = log_masses + (log_emissions[:, t] - density[:, None])[..., None]
    return Swept(log_predicted, log_emissions, log_masses)
