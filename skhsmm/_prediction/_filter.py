"""One sequence, followed row by row in time. Streams, forecasts and their scores start here."""

from collections.abc import Iterator

import numpy as np

from .._data._sequences import Frame
from .._hsmm._rows import Rows
from .._warn import warn
from ..exceptions import DataWarning
from ._model import FittedModel
from ._recall import Recall
from ._stepping import log_sum
from ._subjects import Subject
from ._sweeps import Latest, sweeps
from ._timeline import Timeline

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
