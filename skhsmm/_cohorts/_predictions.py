"""The predictions that differ under random effects. Each is made for one subject at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import softmax

from .._data._sequences import Frame
from .._hsmm._draws import log_forecast_density
from .._hsmm._rows import Rows
from .._prediction import _decoding
from .._prediction._filter import Filter, Latest, new_filter
from .._prediction._hook import each_subject, replaces, subjects_are_alike
from .._prediction._memory import MemoryFilter
from .._prediction._model import FittedModel
from .._prediction._remaining import Part, laws_at, laws_by_row, running_clocks
from .._prediction._survival import Wait
from .._warn import warn
from ..exceptions import DataWarning
from ..likelihood._stepping import log_sum
from ._subject import Subject

_CHUNK = 16  # the number of subjects in one task
_RELEARNING = [16 * 2**i for i in range(22)]  # the steps after which a new subject gets new draws


@replaces(subjects_are_alike)
def _subjects_are_alike(model: FittedModel) -> bool:
    return False


@replaces(each_subject)
def _each_subject(
    model: FittedModel,
    function: Callable,
    frame: Frame,
    *by_row: np.ndarray | None,
    rng: np.random.Generator | None = None,
    with_draws: bool = True,
    axis: int = 0,
) -> np.ndarray:
    """Call the function with each subject's rows and own model, and join the results."""
    each = [_split_by_subject(array, frame) for array in by_row]
    each += [] if rng is None else [rng.spawn(len(frame.labels))]
    parts = _map_subjects(partial(_as_itself, function, with_draws), model, frame, *each)
    return _in_input_order(parts, frame, axis)


@replaces(_decoding.log_likelihood)
def _log_likelihood(model: FittedModel, frame: Frame) -> float:
    """Add up the subjects' log-likelihoods, each at that subject's own estimates."""
    return sum(_map_subjects(partial(_as_itself, _decoding.log_likelihood, False), model, frame))


@replaces(_decoding.segments)
def _segments(
    model: FittedModel, frame: Frame, ruled_out: np.ndarray | None = None
) -> pd.DataFrame:
    """Join the subjects' tables of visits, each decoded at that subject's own estimates."""
    masks = _split_by_subject(ruled_out, frame)
    tables = _map_subjects(partial(_as_itself, _decoding.segments, False), model, frame, masks)
    return pd.concat(tables, ignore_index=True)


@replaces(_decoding.filtered)
def _filtered(model: FittedModel, frame: Frame) -> np.ndarray:
    return _in_input_order(_map_subjects(_filtered_in_time, model, frame), frame)


def _filtered_in_time(model: FittedModel, frame: Frame) -> np.ndarray:
    """Filter one subject, learning a new one as its rows come, so no answer uses later rows."""
    return SubjectFilter(model).update(frame)


@replaces(_decoding.log_densities)
def _log_densities(model: FittedModel, frame: Frame) -> np.ndarray:
    return _in_input_order(_map_subjects(_log_densities_in_time, model, frame), frame)


def _log_densities_in_time(model: FittedModel, frame: Frame) -> np.ndarray:
    """Return the log density of each of one subject's rows, given only those before it."""
    filter_, parts = SubjectFilter(model), []
    for rows, places in filter_.stretches(frame):
        densities = log_sum(log_forecast_density(*filter_.take_in(rows), rows), axis=0)
        parts.append(np.where(rows.observed, densities, np.nan)[places])
    return np.concatenate(parts)


@replaces(laws_by_row)
def _laws_by_row(
    model: FittedModel, frame: Frame, wanted: np.ndarray, wait: Wait, targets: np.ndarray | None
) -> Iterator[Part]:
    """Yield the laws of the wait, for one subject at a time.

    A new subject's draws change as its rows come in. Each new set filters from the first row again.
    """
    for _, own in frame.each_subject():
        subject = frame.alone(own)
        rows, grid = model.encode(subject)
        clocks = running_clocks(model, subject, rows, grid, wait.reach, targets)
        filter_, end = SubjectFilter(model), 0
        for stretch, _ in filter_.stretches(subject):
            draws, widening = filter_.draws, filter_.widening
            begin, end = end, end + len(stretch)
            weights = softmax(log_sum(np.add(*filter_.take_in(stretch))), axis=0)
            which = np.flatnonzero(wanted[own] & (grid.places >= begin) & (grid.places < end))
            places = grid.places[which]
            weights = weights[:, places - begin] if filter_.learns else None
            found = laws_at(model, draws, rows[:end], places, wait, clocks, widening, weights)
            for among, laws in found:
                yield own[which[among]], laws


def _map_subjects(function: Callable, model: FittedModel, frame: Frame, *each: Iterable) -> list:
    """Call ``function(model, one subject's frame, ...)`` through joblib, so a cluster can help."""
    frames = (frame.alone(rows) for _, rows in frame.each_subject())
    tasks = list(zip(frames, *each, strict=False))
    chunks = [tasks[first : first + _CHUNK] for first in range(0, len(tasks), _CHUNK)]
    calls = (delayed(_in_turn)(function, model, chunk) for chunk in chunks)
    results = Parallel(prefer="threads")(calls)
    return [result for chunk in results for result in chunk]


def _in_turn(function: Callable, model: FittedModel, tasks: list[tuple]) -> list:
    """Run one chunk of tasks, one after another."""
    return [function(model, *task) for task in tasks]


def _as_itself(
    function: Callable, with_draws: bool, model: FittedModel, frame: Frame, *rest: Any
) -> Any:
    """Apply a function of plain models to one subject, with that subject's own parameters."""
    return function(Subject(model, frame).alone(with_draws), frame, *rest)


def _in_input_order(parts: list[np.ndarray], frame: Frame, axis: int = 0) -> np.ndarray:
    """Join each subject's results along the `axis` of the rows, in the order of the input."""
    order = np.argsort(np.concatenate([rows for _, rows in frame.each_subject()]))
    return np.concatenate(parts, axis=axis).take(order, axis=axis)


def _split_by_subject(by_row: np.ndarray | None, frame: Frame) -> list:
    """Give each subject its own rows of an array, or None if there is no array."""
    return [None if by_row is None else by_row[rows] for _, rows in frame.each_subject()]


@replaces(new_filter)
class SubjectFilter(Filter):
    """A filter that uses the draws of the subject whose rows it is given.

    A subject that was not in the training data is learnt on the way. Its draws are weighted by the
    rows so far, and are made afresh whenever the number of those has doubled. So the filter of such
    a subject keeps all its rows.
    """

    def __init__(self, model: FittedModel) -> None:
        super().__init__(model)
        self._new_subject: Subject | None = None
        self._seen: list[Rows] = []

    @property
    def learns(self) -> bool:
        """Whether this is a new subject, whose own parameters are learnt from its rows."""
        return self._new_subject is not None

    def resume(self, state: dict) -> None:
        """Go on from the `state` of another filter. A new subject is learnt again from its rows."""
        if state["last"] is not None:
            self._choose_draws(state["last"])
        if self.learns:
            self.update(state["last"])
        else:
            super().resume(state)

    def stretches(
        self, frame: Frame, cut_every: int | None = None
    ) -> Iterator[tuple[Rows, np.ndarray]]:
        """Cut the new rows as any filter does, and also wherever a new subject gets new draws."""
        if self.timeline.recent is None:
            self._choose_draws(frame)
        cut_at = _RELEARNING if self.learns and not cut_every else ()
        return self.timeline.stretches(frame, cut_every, cut_at)

    def _choose_draws(self, frame: Frame) -> None:
        """Switch to the draws of the subject that these rows belong to."""
        subject = Subject(self.model, frame)
        self.draws, _ = subject.draws(None)
        self.widening = subject.widening(self.draws)
        self._new_subject = subject if subject.number is None else None
        self.timeline.keeps_all = self.learns

    def _read_first(self, X: object) -> Frame:
        frame = super()._read_first(X)
        if frame.labels == [None]:
            warn(
                "These rows name no subject, so they are taken as a new one's. To say whose they "
                "are, give them a (subject, time) index, as pd.concat({label: X}) does.",
                DataWarning,
            )
        return frame

    def _take_in(self, rows: Rows, memory: MemoryFilter | None) -> tuple[np.ndarray, np.ndarray]:
        """Take in the next rows. Each one reweights a new subject's draws by its likelihood."""
        log_joint, log_emissions = super()._take_in(rows, memory)
        if self._new_subject is None:
            return log_joint, log_emissions
        log_predicted = log_joint - self.log_weights[:, None, None]
        gains = np.cumsum(log_sum(log_predicted + log_emissions), axis=1)
        log_weights = self.log_weights[:, None] + np.pad(gains, ((0, 0), (1, 0)))
        log_weights -= log_sum(log_weights, axis=0)
        self.log_weights = log_weights[:, -1]
        self._learn(self._new_subject, rows)
        return log_predicted + log_weights[:, :-1, None], log_emissions

    def _learn(self, subject: Subject, rows: Rows) -> None:
        """Give a new subject new draws, if the number of its rows has just doubled.

        They depend on the rows up to that doubling, in whatever pieces those came in.
        """
        before = sum(map(len, self._seen))
        self._seen.append(rows)
        passed = [count for count in _RELEARNING if before < count <= before + len(rows)]
        if not passed:
            return
        seen = Rows.join(self._seen)
        draws, log_weights = subject.draws(seen[: passed[-1]])
        self.widening = subject.widening(draws)
        self.draws = draws.widened(self.widening.along(seen)[-1])
        each = [(one.value, one.log_last) for one in self.draws.possible_passes(seen)]
        values, log_last = map(np.array, zip(*each, strict=True))
        self._latest = Latest(rows[-1:], log_last)
        self.log_weights = log_weights + values - log_sum(log_weights + values)

    def _filtered(self, rows: Rows) -> np.ndarray:
        if not self.learns:
            return super()._filtered(rows)
        joint = log_sum(np.add(*self.take_in(rows)), axis=0)
        return np.exp(joint - log_sum(joint)[:, None])
