"""One sequence, followed row by row in time. Streams, forecasts and their scores start here."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._data._future import at_times, blank_frame
from .._data._sequences import Frame, Grid
from .._hsmm._draws import Draws, check_possible
from .._hsmm._rows import Rows
from .._warn import warn
from ..exceptions import DataWarning
from ._model import FittedModel
from ._recall import Recall
from ._stepping import by_state, is_worth_stepping, log_sum, moves
from ._subjects import Subject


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
    log_masses = draws.log_start(rows) if latest is None else latest.log_masses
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


LONGEST_FILL = 64
"""Steps of a gap before an autoregressive forecast that are simulated, to give it its lags."""


class Timeline:
    """The rows that it gives have no columns of a `Memory` yet."""

    def __init__(self, model: FittedModel, recent: Frame | None = None) -> None:
        self.model, self.recent = model, recent
        self.keeps_all = False

    @property
    def last(self) -> Frame:
        return self._recent_rows().take(slice(-1, None))

    def check_has_rows(self) -> None:
        if self.recent is None:
            raise ValueError("This filter has seen no rows yet: call update first.")

    def _recent_rows(self) -> Frame:
        self.check_has_rows()
        assert self.recent is not None
        return self.recent

    def _encode(self, frame: Frame) -> tuple[Rows, Grid]:
        return self.model.design.encode(frame, self.model.hsmm)

    def last_step(self) -> Rows:
        return self._encode(self._recent_rows())[0][-1:]

    def past(self) -> Rows:
        """The latest steps, back to where a whole set of lags is known."""
        design = self.model.design
        rows = self._encode(self._recent_rows())[0][-(design.depth + LONGEST_FILL) :]
        missing = np.isnan(rows.table[:, design.roles.observed]).any(axis=1)
        whole = np.flatnonzero(np.convolve(missing, np.ones(design.depth))[: len(rows)] == 0)
        return rows[max(whole.max(initial=0) + 1 - design.depth, 0) :]

    def future(self, count: int, covariates: object) -> tuple[Frame, Rows]:
        """The next steps, with nothing observed."""
        future = frame_after(self.model, self.last, count, covariates)
        rows = self._encode(self._recent_rows().followed_by(future))[0][-count:]
        return future, replace(rows, starts=np.zeros(count, bool))

    def stretches(
        self, frame: Frame, cut_every: int | None = None, cut_at: Sequence[int] = ()
    ) -> Iterator[tuple[Rows, np.ndarray]]:
        """The steps since the latest row, cut where the chain starts afresh and as asked.

        Each comes with the places of the frame's rows in it. It counts as seen once the caller
        asks for the next.
        """
        n_old = 0
        if self.recent is not None:
            n_old = len(self.recent.values)
            frame = self.recent.followed_by(frame.after(self.last))
        rows, grid = self._encode(frame)
        begin = grid.places[n_old - 1] + 1 if n_old else 0
        regular = range(begin, len(rows), cut_every or len(rows))
        cuts = {*np.flatnonzero(rows.starts), *regular, *cut_at, *self._opening_rows(grid)}
        firsts = sorted(cut for cut in cuts if begin <= cut < len(rows))
        n_kept = self._n_kept(len(rows))
        for first, end in pairwise([*firsts, len(rows)]):
            low, high = np.searchsorted(grid.places, [first, end])
            yield rows[first:end], grid.places[low:high] - first
            self.recent = frame.take(slice(max(high - n_kept, 0), high))
            ends_among_absent_rows = grid.places[high - 1] < end - 1
            if ends_among_absent_rows:
                self.recent = self.recent.followed_by(self._absent(grid.ticks[end - 1]))

    def _opening_rows(self, grid: Grid) -> np.ndarray:
        """A sequence's first rows come one by one, until there are lags to go on from."""
        n_lags = self.model.design.n_conditioned
        if not n_lags:
            return np.zeros(0, int)
        return np.ravel(np.flatnonzero(grid.starts)[:, None] + np.arange(n_lags + 2))

    def _n_kept(self, n_steps: int) -> int:
        """How many of the latest rows it has to remember."""
        if self.keeps_all:
            return n_steps
        if depth := self.model.design.depth:
            return depth + LONGEST_FILL
        return 1

    def _absent(self, tick: int) -> Frame:
        """A row with the last one's covariates, and nothing observed."""
        values = self.last.values.copy()
        values[:, self.model.design.roles.observed] = np.nan
        return replace(self.last, values=values, ticks=np.array([tick]))


def frame_after(model: FittedModel, last: Frame, count: int, covariates: object) -> Frame:
    """The steps that follow a `last` row, with these covariates and nothing observed."""
    first = last.ticks[0] + last.axis.step
    covariates = at_times(covariates, last.axis, first, count)
    return blank_frame(model.design, last, first, count, covariates)


_RELEARNING = [16 * 2**i for i in range(22)]  # steps of a new subject


class Filter:
    """Its state is the latest rows, and each draw's law of the sub-state at the last of them.

    A new subject of a cohort is learnt on the way. Its draws are weighted by the rows so far, and
    made afresh whenever the number of those has doubled. So its filter keeps all its rows.

    The columns of a `Memory` are made only as rows are taken in. Until then they are held, so
    nothing that looks ahead can see them.
    """

    def __init__(self, model: FittedModel) -> None:
        self.model, self.draws = model, model.draws
        self.log_weights = np.full(len(self.draws), -np.log(len(self.draws)))
        self.timeline = Timeline(model)
        self.recall = None if model.design.memory is None else Recall.blank(model.design.memory)
        self._latest: Latest | None = None
        self._new_subject: Subject | None = None
        self._seen: list[Rows] = []

    @classmethod
    def after(cls, model: FittedModel, history: Frame) -> "Filter":
        result = cls(model)
        result.update(history)
        return result

    @classmethod
    def resumed(cls, model: FittedModel, state: dict) -> "Filter":
        """From the `state` of another filter."""
        result = cls(model)
        if state["last"] is None:
            return result
        result._meet(state["last"])
        if result.learns:
            return cls.after(model, state["last"])
        result.timeline.recent = state["last"]
        if result.recall is not None:
            result.recall = result.recall.resumed(state["memory"])
        result._latest = Latest(result.held(result.timeline.last_step()), state["log_masses"])
        return result

    def state(self) -> dict:
        """Its keys are part of the saved format."""
        log_masses = np.empty(0) if self._latest is None else self._latest.log_masses
        memory = None if self.recall is None else self.recall.state()
        return {"last": self.timeline.recent, "log_masses": log_masses, "memory": memory}

    @property
    def latest(self) -> Latest:
        self.timeline.check_has_rows()
        assert self._latest is not None
        return self._latest

    @property
    def weights(self) -> np.ndarray:
        """The weight of each draw."""
        return np.exp(self.log_weights)

    @property
    def learns(self) -> bool:
        return self._new_subject is not None

    def proba(self) -> np.ndarray:
        return self.weights @ np.exp(self.latest.log_masses).sum(axis=2)

    def read(self, X: object) -> Frame:
        """Validate rows that are to come next."""
        recent = self.timeline.recent
        if recent is None:
            return self._read_first(X)
        frame = self.model.read(X, None, continues=True, axis=recent.axis)
        _check_one_sequence([*frame.labels, *recent.labels])
        return frame

    def _read_first(self, X: object) -> Frame:
        frame = self.model.read(X, None, continues=True)
        _check_one_sequence(frame.labels)
        if self.model.hsmm.effects is not None and frame.labels == [None]:
            warn(
                "These rows name no subject, so they are taken as a new one's. To say whose they "
                "are, give them a (subject, time) index, as pd.concat({label: X}) does.",
                DataWarning,
            )
        if not frame.timed:
            self.model.check_phase(frame)
        return frame

    def update(self, frame: Frame) -> np.ndarray:
        """Take in one subject's rows, and return their filtered state probabilities."""
        return np.vstack([self._filtered(rows)[places] for rows, places in self.stretches(frame)])

    def stretches(
        self, frame: Frame, cut_every: int | None = None
    ) -> Iterator[tuple[Rows, np.ndarray]]:
        """As `Timeline.stretches`. The caller must take each one in."""
        if self.timeline.recent is None:
            self._meet(frame)
        cut_at = _RELEARNING if self.learns and not cut_every else ()
        return self.timeline.stretches(frame, cut_every, cut_at)

    def _meet(self, frame: Frame) -> None:
        if self.model.hsmm.effects is not None:
            subject = Subject(self.model, frame)
            self.draws, _ = subject.draws(None)
            self._new_subject = subject if subject.number is None else None
            self.timeline.keeps_all = self.learns

    def held(self, rows: Rows) -> Rows:
        """The rows, with what is remembered now."""
        return rows if self.recall is None else self.recall.held(rows)

    def future(self, count: int, covariates: object) -> tuple[Frame, Rows]:
        """The next steps, with nothing observed."""
        frame, rows = self.timeline.future(count, covariates)
        return frame, self.model.checked(self.held(rows))

    def look_ahead(self, rows: Rows) -> np.ndarray:
        """log P(draw, state) of shape (draw, rows, K), at the next rows and without seeing them."""
        # A fresh start remembers nothing, and its rows come with columns of 0.
        blind = rows.unseen() if rows.starts[0] else self.held(rows).unseen()
        each = sweeps(self.draws, blind, self._latest)
        log_predicted = np.concatenate([swept.log_predicted for swept in each])
        return log_predicted + self.log_weights[:, None, None]

    def take_in(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """log P(draw, state | earlier rows) and the log emissions, both (draw, rows, K).

        They are those of the draws that the filter had before the call.
        """
        rows, recall = self._remembered(rows)
        fields = zip(*sweeps(self.draws, rows, self._latest), strict=True)
        log_predicted, log_emissions, log_last = map(np.concatenate, fields)
        self._latest, self.recall = Latest(rows[-1:], log_last), recall
        if self._new_subject is None:
            return log_predicted + self.log_weights[:, None, None], log_emissions
        gains = np.cumsum(log_sum(log_predicted + log_emissions), axis=1)
        log_weights = self.log_weights[:, None] + np.pad(gains, ((0, 0), (1, 0)))
        log_weights -= log_sum(log_weights, axis=0)
        self.log_weights = log_weights[:, -1]
        self._learn(self._new_subject, rows)
        return log_predicted + log_weights[:, :-1, None], log_emissions

    def _remembered(self, rows: Rows) -> tuple[Rows, Recall | None]:
        if self.recall is None:
            return self.model.checked(rows), None
        rows, recall = self.recall.through(rows)
        return self.model.checked(rows), recall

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
        values, log_last = map(np.array, zip(*each, strict=True))
        self._latest = Latest(rows[-1:], log_last)
        self.log_weights = log_weights + values - log_sum(log_weights + values)

    def _filtered(self, rows: Rows) -> np.ndarray:
        if self.learns:
            joint = log_sum(np.add(*self.take_in(rows)), axis=0)
            return np.exp(joint - log_sum(joint)[:, None])
        # A long history is summed draw by draw, to spare memory.
        rows, recall = self._remembered(rows)
        total, ends = np.zeros((len(rows), self.draws.hsmm.n_states)), []
        for swept in sweeps(self.draws, rows, self._latest):
            joint = swept.log_predicted + swept.log_emissions
            total += np.exp(joint - np.logaddexp.reduce(joint, axis=2, keepdims=True)).sum(axis=0)
            ends.append(swept.log_last)
        self._latest, self.recall = Latest(rows[-1:], np.concatenate(ends)), recall
        return total / len(self.draws)


def _check_one_sequence(labels: list) -> None:
    subjects = set(labels) - {None}
    if len(subjects) > 1:
        raise ValueError(f"A filter follows one sequence, but got {sorted(map(str, subjects))}.")
