"""One sequence, followed row by row in time. Streams, forecasts and their scores start here."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._data._future import at_times, blank_frame
from .._data._sequences import LONGEST_GAP, Frame
from .._hsmm._draws import FEW_ROWS, check_possible
from .._hsmm._rows import Rows
from ._model import FittedModel
from ._stepping import log_sum, moves

LONGEST_FILL = 64
"""Steps of a gap before an autoregressive forecast that are simulated, to give it its lags."""


class Swept(NamedTuple):
    """Some of the draws, over some rows."""

    log_predicted: np.ndarray  # (draw, rows, K)
    log_emissions: np.ndarray  # (draw, rows, K)
    log_last: np.ndarray  # (draw, K, largest threshold)


class Filter:
    """Its state is the latest rows, and each draw's law of the sub-state at the last of them."""

    def __init__(
        self, model: FittedModel, recent: Frame | None = None, log_masses: np.ndarray | None = None
    ) -> None:
        self.model, self.draws = model, model.draws
        self.recent = recent
        self.log_masses = np.empty(0) if log_masses is None else log_masses
        self.previous = None if recent is None else model.encode(recent)[0][-1:]

    @classmethod
    def after(cls, model: FittedModel, history: Frame) -> "Filter":
        result = cls(model)
        result.update(history)
        return result

    @property
    def last(self) -> Frame:
        if self.recent is None:
            raise ValueError("This filter has seen no rows yet: call update first.")
        return self.recent.take(slice(-1, None))

    def read(self, X: Any) -> Frame:
        """Validate rows that are to come next."""
        recent = self.recent
        frame = self.model.read(X, None, continues=True, axis=recent.axis if recent else None)
        if len(subjects := {*frame.labels, *(recent.labels if recent else ())} - {None}) > 1:
            raise ValueError(
                f"A filter follows one sequence, but got {sorted(map(str, subjects))}."
            )
        if recent is None and not frame.timed:
            self.model.check_phase(frame)
        return frame

    def update(self, frame: Frame) -> np.ndarray:
        """Take in one subject's rows, and return their filtered state probabilities."""
        parts = [self._filtered(rows)[places] for rows, places in self.stretches(frame)]
        return np.vstack(parts)

    def proba(self) -> np.ndarray:
        _ = self.last
        return np.exp(self.log_masses).sum(axis=2).mean(axis=0)

    @property
    def weights(self) -> np.ndarray:
        """Of the draws."""
        return np.full(len(self.draws), 1 / len(self.draws))

    def resampled(self, count: int) -> np.ndarray:
        """Positions of draws that stand for all with equal weights, at most `count` of them."""
        count = min(count, len(self.draws))
        return np.searchsorted(np.cumsum(self.weights), (np.arange(count) + 0.5) / count)

    def past(self) -> np.ndarray:
        """The observed columns at the latest steps, back to where a whole set of lags is known."""
        design = self.model.design
        recent, n_lags = self.recent or self.last, design.n_lags
        values = recent.grid().spread(recent.values[:, design.roles.observed], np.nan)
        values = values[-(n_lags + LONGEST_FILL) :]
        gaps = np.convolve(np.isnan(values).any(axis=1), np.ones(max(n_lags, 1)))[: len(values)]
        whole = np.flatnonzero(gaps == 0)
        return values[max(whole.max(initial=0) + 1 - n_lags, 0) :] if n_lags else values[:0]

    def stretches(
        self, frame: Frame, cut_every: int | None = None
    ) -> Iterator[tuple[Rows, np.ndarray]]:
        """The steps since the latest row, cut where the chain starts afresh and as asked.

        Each comes with the places of the frame's rows in it, and the caller must take it in.
        """
        n_old = 0
        if self.recent is not None:
            frame = frame.after(self.last)
            if (frame.ticks[0] - self.recent.ticks[-1]) / frame.axis.step <= LONGEST_GAP + 1:
                n_old = len(self.recent.values)
                frame = self.recent.followed_by(frame)
        rows, grid = self.model.encode(frame)
        begin = grid.places[n_old - 1] + 1 if n_old else 0
        cuts = np.union1d(
            np.flatnonzero(rows.starts), range(begin, len(rows), cut_every or len(rows))
        )
        n_lags = self.model.design.n_lags
        for first, end in pairwise([*cuts[cuts >= begin], len(rows)]):
            low, high = np.searchsorted(grid.places, [first, end])
            yield rows[first:end], grid.places[low:high] - first
            self.recent = frame.take(
                slice(max(high - n_lags - LONGEST_FILL, 0) if n_lags else high - 1, high)
            )
            if grid.places[high - 1] < end - 1:  # the stretch ends among absent rows
                self.recent = self.recent.followed_by(self._absent(grid.ticks[end - 1]))

    def _absent(self, tick: int) -> Frame:
        """A row with the last one's covariates, and nothing observed."""
        values = self.last.values.copy()
        values[:, self.model.design.roles.observed] = np.nan
        return replace(self.last, values=values, ticks=np.array([tick]))

    def future(self, count: int, covariates: Any) -> tuple[Frame, Rows]:
        """The next steps, with nothing observed."""
        last, design = self.last, self.model.design
        first = last.ticks[0] + last.axis.step
        future = blank_frame(
            design, last, first, count, at_times(covariates, last.axis, first, count)
        )
        rows = self.model.encode((self.recent or last).followed_by(future))[0][-count:]
        return future, replace(rows, starts=np.zeros(count, bool))

    def look_ahead(self, rows: Rows) -> np.ndarray:
        """log P(draw, state) of shape (draw, rows, K), at the next rows and without seeing them."""
        log_predicted = np.concatenate([one.log_predicted for one in self._sweep(rows.unseen())])
        return log_predicted + np.log(self.weights)[:, None, None]

    def forecast_and_take_in(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """log P(draw, state | earlier rows) and the log emissions, both (draw, rows, K)."""
        log_weights = np.log(self.weights)[:, None, None]
        log_predicted, log_emissions, _ = map(
            np.concatenate, zip(*self._take_in(rows), strict=True)
        )
        return log_predicted + log_weights, log_emissions

    def _take_in(self, rows: Rows) -> Iterator[Swept]:
        """Move past the rows, once the result has been used up."""
        ends = []
        for swept in self._sweep(rows):
            ends.append(swept.log_last)
            yield swept
        self.log_masses, self.previous = np.concatenate(ends), rows[-1:]

    def _filtered(self, rows: Rows) -> np.ndarray:
        total = np.zeros((len(rows), self.draws.hsmm.n_states))
        for swept in self._take_in(rows):
            joint = swept.log_predicted + swept.log_emissions
            total += np.exp(joint - np.logaddexp.reduce(joint, axis=2, keepdims=True)).sum(axis=0)
        return total / len(self.draws)

    def from_last_row(self, rows: Rows) -> Rows:
        """The rows after the latest one, whose covariates rule the next move, as one sequence."""
        assert self.previous is not None
        return replace(Rows.join([self.previous.unseen(), rows]), lead_in=None).as_one_sequence()

    def _sweep(self, rows: Rows) -> Iterator[Swept]:
        fresh = rows.starts[0]
        if len(rows) <= FEW_ROWS and not (fresh and rows.lead_in):
            yield self._step_through(rows)
            return
        longer = rows if fresh else self.from_last_row(rows)
        new = slice(len(longer) - len(rows), None)
        for one in self.draws.possible_passes(longer, None if fresh else self.log_masses):
            yield Swept(
                one.log_predicted[None, new], one.log_emissions[None, new], one.log_last[None]
            )

    def _step_through(self, rows: Rows) -> Swept:
        draws, fresh = self.draws, rows.starts[0]
        log_predicted = np.empty((len(draws), len(rows), draws.hsmm.n_states))
        seen = rows.observed.any()
        log_emissions = draws.log_emissions(rows) if seen else np.zeros_like(log_predicted)
        log_masses = draws.tables[1] if fresh else self.log_masses
        each_move = moves(draws, rows if fresh else self.from_last_row(rows))
        for t in range(len(rows)):
            if t or not fresh:
                log_masses = next(each_move).of_all(log_masses)
            log_predicted[:, t] = log_sum(log_masses)
            if seen:
                density = np.logaddexp.reduce(log_predicted[:, t] + log_emissions[:, t], axis=1)
                check_possible(density)
                log_masses = log_masses + (log_emissions[:, t] - density[:, None])[..., None]
        return Swept(log_predicted, log_emissions, log_masses)
