"""The filtered sub-state of every draw, carried from one stretch of rows to the next."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from .._rows import Rows
from ._decode import Draws, Pass
from ._dwell_laws import dwell_laws

_FEW = 16  # an update of fewer rows keeps even tiny masses: the next row may need them


class Tracker:
    """Rows whose first is not a start continue the rows before."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws
        self.size = len(draws) * draws.model.n_states
        self.log_last = np.empty(0)  # (draw, K, largest threshold)
        self.last_row: Rows | None = None  # its covariates rule the next move

    def _passes(self, rows: Rows, keep: bool) -> Iterator[Pass]:
        previous = None if rows.starts[0] else self.last_row
        joined, starts = rows, None
        if previous is not None:
            joined = Rows.join([previous.unseen()._replace(starts=np.array([True])), rows])
            starts = self.log_last
        ends, skip = [], len(joined.y) - len(rows.y)
        for one in self.draws.possible_passes(joined, starts, keep and len(rows.y) < _FEW):
            ends.append(one.log_last[:, : self.draws.thresholds.max()])
            yield one.with_rows(lambda field: field[skip:])
        if keep:
            self.log_last, self.last_row = np.stack(ends), rows.take(np.array([-1]))

    def update(self, rows: Rows) -> np.ndarray:
        """Take in the rows, and return their filtered state probabilities."""
        return np.asarray(sum(one.filtered() for one in self._passes(rows, True))) / len(self.draws)

    def current(self) -> np.ndarray:
        return np.exp(self.log_last).sum(axis=2).mean(axis=0)

    def look_ahead(self, rows: Rows) -> np.ndarray:
        """log P(state) of shape (draw, rows, K), for the next rows and without seeing them."""
        unseen = rows.unseen()._replace(starts=np.zeros_like(rows.starts))
        return np.stack([one.log_predicted for one in self._passes(unseen, False)])

    def forecast_then_update(self, rows: Rows, blind: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's log P(state) at the rows, and the rows' log forecast density.

        A `blind` forecast sees none of the rows; otherwise each row's sees those before it.
        """
        ahead = list(self._passes(rows.unseen(), False)) if blind else None
        predicted, density = [], np.full(len(rows.y), -np.inf)
        for i, one in enumerate(self._passes(rows, True)):
            if ahead:
                one = one._replace(log_predicted=ahead[i].log_predicted)
            predicted.append(one.log_predicted)
            density = np.logaddexp(density, one.log_densities())
        return np.stack(predicted), density - np.log(len(self.draws))

    def staying(self, count: int, hazard_x: np.ndarray | None, until: float = 0.0) -> np.ndarray:
        """P(the current visit lasts more than 0, 1, ... further steps), down to `until`."""
        draws, thresholds = self.draws, self.draws.thresholds
        width = int(thresholds.max())
        logits = np.array(
            [
                [law.logits()[:width] for law in dwell_laws(draws.model, draws[i], width, 2.0)]
                for i in range(len(draws))
            ]
        )
        mass, stay = np.exp(self.log_last), expit(-logits)
        tail = np.arange(1, width + 1) == thresholds[:, None]
        if hazard_x is not None and self.last_row is not None:
            hazard_x = np.vstack([self.last_row.hazard_x, hazard_x])
        survival = [1.0]
        while len(survival) <= count and survival[-1] >= until:
            if hazard_x is not None:
                shifts = draws.params["hazard_coef"] @ hazard_x[len(survival) - 1]
                stay = expit(-logits - shifts[:, :, None])
            mass = mass * stay
            mass = np.roll(mass * ~tail, 1, axis=2) + mass * tail
            survival.append(mass.sum() / len(draws))
        return np.array(survival[1:])
