"""One sequence, followed row by row in time. Streams, forecasts and their scores start here."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._data._future import at_times, blank_frame
from .._data._sequences import Frame
from .._hsmm._draws import check_possible
from .._hsmm._rows import Rows
from .._warn import warn
from ..exceptions import DataWarning
from ._model import FittedModel
from ._stepping import by_state, is_worth_stepping, log_sum, moves
from ._subjects import Subject

LONGEST_FILL = 64
"""Steps of a gap before an autoregressive forecast that are simulated, to give it its lags."""

_RELEARNING = [16 * 2**i for i in range(22)]  # steps of a new subject


class Swept(NamedTuple):
    """Some of the draws, over some rows."""

    log_predicted: np.ndarray  # (draw, rows, K)
    log_emissions: np.ndarray  # (draw, rows, K)
    log_last: np.ndarray  # (draw, K, largest threshold)


class Filter:
    """Its state is the latest rows, and each draw's law of the sub-state at the last of them.

    A new subject of a cohort is learnt on the way. Its draws are weighted by the rows so far, and
    made afresh whenever the number of those has doubled. So its filter keeps all its rows.
    """

    def __init__(self, model: FittedModel) -> None:
        self.model, self.draws = model, model.draws
        self.log_weights = np.full(len(self.draws), -np.log(len(self.draws)))
        self.log_masses = np.empty(0)
        self.recent: Frame | None = None
        self.previous: Rows | None = None
        self._new_subject: Subject | None = None
        self._seen: list[Rows] = []

    @classmethod
    def resumed(cls, model: FittedModel, recent: Frame | None, log_masses: np.ndarray) -> "Filter":
        """From the state of another filter."""
        result = cls(model)
        if recent is None:
            return result
        result._meet(recent)
        if result._new_subject is not None:
            return cls.after(model, recent)
        result.recent, result.log_masses = recent, log_masses
        result.previous = model.encode(recent)[0][-1:]
        return result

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
        if recent is None and self.model.hsmm.effects is not None and frame.labels == [None]:
            warn(
                "These rows name no subject, so they are taken as a new one's. To say whose they "
                "are, give them a (subject, time) index, as pd.concat({label: X}) does.",
                DataWarning,
            )
        if recent is None and not frame.timed:
            self.model.check_phase(frame)
        return frame

    def update(self, frame: Frame) -> np.ndarray:
        """Take in one subject's rows, and return their filtered state probabilities."""
        return np.vstack([self._filtered(rows)[places] for rows, places in self.stretches(frame)])

    def proba(self) -> np.ndarray:
        _ = self.last
        return self.weights @ np.exp(self.log_masses).sum(axis=2)

    @property
    def weights(self) -> np.ndarray:
        """Of the draws."""
        return np.exp(self.log_weights)

    @property
    def learns(self) -> bool:
        return self._new_subject is not None

    def past(self) -> Rows:
        """The latest steps, back to where a whole set of lags is known."""
        design = self.model.design
        rows = self.model.encode(self.recent or self.last)[0][-(design.depth + LONGEST_FILL) :]
        missing = np.isnan(rows.table[:, design.roles.observed]).any(axis=1)
        whole = np.flatnonzero(np.convolve(missing, np.ones(design.depth))[: len(rows)] == 0)
        return rows[max(whole.max(initial=0) + 1 - design.depth, 0) :]

    def _n_kept(self, n_steps: int) -> int:
        """How many of the latest rows it has to remember."""
        if self.learns:
            return n_steps
        if depth := self.model.design.depth:
            return depth + LONGEST_FILL
        return 1

    def stretches(
        self, frame: Frame, cut_every: int | None = None
    ) -> Iterator[tuple[Rows, np.ndarray]]:
        """The steps since the latest row, cut where the chain starts afresh and as asked.

        Each comes with the places of the frame's rows in it, and the caller must take it in.
        """
        n_old = 0 if self.recent is None else len(self.recent.values)
        if self.recent is None:
            self._meet(frame)
        else:
            frame = self.recent.followed_by(frame.after(self.last))
        rows, grid = self.model.encode(frame)
        begin = grid.places[n_old - 1] + 1 if n_old else 0
        cuts = {*np.flatnonzero(rows.starts), *range(begin, len(rows), cut_every or len(rows))}
        if self.learns and not cut_every:
            cuts |= {*_RELEARNING}
        n_lags = self.model.design.n_conditioned
        if n_lags:  # a sequence's first rows come one by one, until there are lags to go on from
            cuts |= {*(np.flatnonzero(grid.starts)[:, None] + np.arange(n_lags + 2)).flat}
        n_kept = self._n_kept(len(rows))
        for first, end in pairwise([*sorted(c for c in cuts if begin <= c < len(rows)), len(rows)]):
            low, high = np.searchsorted(grid.places, [first, end])
            yield rows[first:end], grid.places[low:high] - first
            self.recent = frame.take(slice(max(high - n_kept, 0), high))
            if grid.places[high - 1] < end - 1:  # the stretch ends among absent rows
                self.recent = self.recent.followed_by(self._absent(grid.ticks[end - 1]))

    def _meet(self, frame: Frame) -> None:
        if self.model.hsmm.effects is not None:
            subject = Subject(self.model, frame)
            self.draws, _ = subject.draws(None)
            self._new_subject = subject if subject.number is None else None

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
        return log_predicted + self.log_weights[:, None, None]

    def take_in(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """log P(draw, state | earlier rows) and the log emissions, both (draw, rows, K).

        They are those of the draws that the filter had before the call.
        """
        each = map(np.concatenate, zip(*self._sweep(rows), strict=True))
        log_predicted, log_emissions, self.log_masses = each
        self.previous = rows[-1:]
        if self._new_subject is None:
            return log_predicted + self.log_weights[:, None, None], log_emissions
        gains = np.cumsum(log_sum(log_predicted + log_emissions), axis=1)
        log_weights = self.log_weights[:, None] + np.pad(gains, ((0, 0), (1, 0)))
        log_weights -= log_sum(log_weights, axis=0)
        self.log_weights = log_weights[:, -1]
        self._learn(self._new_subject, rows)
        return log_predicted + log_weights[:, :-1, None], log_emissions

    def _learn(self, subject: Subject, rows: Rows) -> None:
        """The draws depend on the rows up to the last doubling, however those came in."""
        before = sum(map(len, self._seen))
        self._seen.append(rows)
        passed = [count for count in _RELEARNING if before < count <= before + len(rows)]
        if not passed:
            return
        seen = Rows.join(self._seen)
        self.draws, log_weights = subject.draws(seen[: passed[-1]])
        each = [(one.value, one.log_last) for one in self.draws.possible_passes(seen)]
        values, self.log_masses = map(np.array, zip(*each, strict=True))
        self.log_weights = log_weights + values - log_sum(log_weights + values)

    def _filtered(self, rows: Rows) -> np.ndarray:
        if self.learns:
            joint = log_sum(np.add(*self.take_in(rows)), axis=0)
            return np.exp(joint - log_sum(joint)[:, None])
        # A long history is summed draw by draw, to spare memory.
        total, ends = np.zeros((len(rows), self.draws.hsmm.n_states)), []
        for swept in self._sweep(rows):
            joint = swept.log_predicted + swept.log_emissions
            total += np.exp(joint - np.logaddexp.reduce(joint, axis=2, keepdims=True)).sum(axis=0)
            ends.append(swept.log_last)
        self.log_masses, self.previous = np.concatenate(ends), rows[-1:]
        return total / len(self.draws)

    def from_last_row(self, rows: Rows) -> Rows:
        """The rows after the latest one, whose covariates rule the next move, as one sequence."""
        assert self.previous is not None
        return replace(Rows.join([self.previous.unseen(), rows]), lead_in=None).as_one_sequence()

    def _sweep(self, rows: Rows) -> Iterator[Swept]:
        fresh = rows.starts[0]
        if is_worth_stepping(self.draws, len(rows)) and not (fresh and rows.lead_in):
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
            log_predicted[:, t] = by_state(log_masses, draws.thresholds)
            if seen:
                density = np.logaddexp.reduce(log_predicted[:, t] + log_emissions[:, t], axis=1)
                check_possible(density)
                log_masses = log_masses + (log_emissions[:, t] - density[:, None])[..., None]
        return Swept(log_predicted, log_emissions, log_masses)
