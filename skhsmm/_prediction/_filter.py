"""The filter that follows one sequence in time. Streams, forecasts and their scores start here."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._data._future import at_times, blank_frame
from .._data._sequences import Frame, Grid
from .._hsmm._draws import FEW_ROWS, Draws, check_possible
from .._hsmm._hazards import Hazards
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._predictor import Regressors
from .._hsmm._rows import USUAL_LENGTH, Padded, Rows
from .._runtime._arrays import Array
from .._runtime._compile import Shared, run
from ..likelihood._stepping import LogStep, by_state
from ..likelihood._visits import predict_in_blocks, tight_width
from ._hook import replaceable
from ._memory import MemoryFilter, tightly_padded, with_columns
from ._model import FittedModel

# Rough costs, in units of the time that a NumPy step spends on one sub-state of one draw.
_STEP, _KERNEL_CALL = 5_000, 50_000


class Latest(NamedTuple):
    """The last row that a filter has seen, and the law of the sub-state there."""

    row: Rows
    log_masses: np.ndarray  # (draw, K, largest threshold), given that row and earlier ones

    def followed_by(self, rows: Rows) -> Rows:
        """Put this row, unobserved, before the next ones, since its terms rule the first move."""
        return replace(Rows.join([self.row.unseen(), rows]), lead_in=None).as_one_sequence()

    def widened(self, thresholds: np.ndarray) -> "Latest":
        """Make room for higher thresholds. Visits past an old threshold are given that age."""
        if not (more := thresholds.max() - self.log_masses.shape[2]):
            return self
        padding = (0, 0), (0, 0), (0, more)
        return Latest(self.row, np.pad(self.log_masses, padding, constant_values=-np.inf))


class Filtered(NamedTuple):
    """The filter's results over some rows, for some of the draws."""

    log_predicted: np.ndarray  # (draw, rows, K)
    log_emissions: np.ndarray  # (draw, rows, K)
    log_last: np.ndarray  # (draw, K, largest threshold)


def _filter_rows(draws: Draws, rows: Rows, latest: Latest | None) -> Iterator[Filtered]:
    """Filter the rows for all draws in turn. They follow the `latest`, unless they start afresh."""
    latest = None if latest is None or rows.starts[0] else latest.widened(draws.thresholds)
    has_lead_in = latest is None and rows.lead_in is not None
    cells = len(draws) * len(draws.thresholds) * draws.thresholds.max()
    stepping_is_quicker = len(rows) * (_STEP + cells) < len(draws) * _KERNEL_CALL
    if (len(rows) <= FEW_ROWS or stepping_is_quicker) and not has_lead_in:
        yield _stepped(draws, rows, latest)
        return
    if latest is None:
        passes = draws.possible_passes(rows)
    else:
        passes = draws.possible_passes(latest.followed_by(rows), latest.log_masses)
    new = np.s_[None, -len(rows) :]
    for one in passes:
        yield Filtered(one.log_predicted[new], one.log_emissions[new], one.log_last[None])


def _stepped(draws: Draws, rows: Rows, latest: Latest | None) -> Filtered:
    """Filter a few rows in NumPy, for all draws at once."""
    log_predicted = np.empty((len(draws), len(rows), draws.hsmm.n_states))
    any_seen = rows.observed.any()
    log_emissions = draws.log_emissions(rows) if any_seen else np.zeros_like(log_predicted)
    log_masses = draws.log_start(rows) if latest is None else latest.log_masses
    steps = _log_steps(draws, rows if latest is None else latest.followed_by(rows))
    for t in range(len(rows)):
        if t or latest is not None:
            log_masses = next(steps).forward(log_masses)
        if t and rows.starts[t]:
            log_masses = draws.log_start(rows, t)
        log_predicted[:, t] = by_state(log_masses, draws.thresholds)
        if any_seen:
            density = np.logaddexp.reduce(log_predicted[:, t] + log_emissions[:, t], axis=1)
            check_possible(density)
            log_masses = log_masses + (log_emissions[:, t] - density[:, None])[..., None]
    return Filtered(log_predicted, log_emissions, log_masses)


def _log_steps(draws: Draws, rows: Rows) -> Iterator[LogStep]:
    """Yield the step of the chain that follows each row."""
    hazards, (log_leave, log_stay) = Hazards(draws, rows.regressors), draws.log_hazards
    matrices = draws.hsmm.transitions.log_matrices(draws.params, rows.regressors)
    for t in range(len(rows)):
        if hazards.have_terms and (t == 0 or hazards.change_at(t)):
            logits = hazards.table(t)
            log_leave, log_stay = -np.logaddexp(0, -logits), -np.logaddexp(0, logits)
        yield LogStep(log_leave, log_stay, matrices[:, t % matrices.shape[1]], draws.thresholds)


def _blocks_program(
    hsmm: HSMM, params: Params, data: Padded, blind_x: Regressors, log_first: Array, block: Array
) -> Array:
    chains = hsmm.chain(params, data), hsmm.chain(params, data._replace(x=blind_x))
    log_emissions = hsmm.log_emissions(params, data)
    return predict_in_blocks(log_emissions, *chains, data.layout, log_first, block)


def _predicted_in_blocks(
    draws: Draws, latest: Latest, rows: Rows, blind: Rows, block: int
) -> np.ndarray:
    """Return the (draw, rows, K) log probabilities of the states, each from before its block.

    `blind` holds the same rows with the regressors that their forecasts use.
    """
    data = Shared.of(tightly_padded(draws, latest.followed_by(rows), USUAL_LENGTH))
    blind_x = Shared.of(tightly_padded(draws, latest.followed_by(blind), USUAL_LENGTH).x)
    padding = tight_width(draws.thresholds) - latest.log_masses.shape[2]
    firsts = np.pad(latest.log_masses, ((0, 0), (0, 0), (0, padding)), constant_values=-np.inf)
    each = [
        run(_blocks_program, (draws.hsmm,), draws[i], data, blind_x, first, np.int32(block))
        for i, first in enumerate(firsts)
    ]
    return np.array([found[1 : len(rows) + 1] for found in each])


_LONGEST_FILL = 64
"""Steps that are kept besides those that lags need, so that a recent gap can be simulated."""


class Timeline:
    """The latest rows of one sequence, which place new rows in time and supply their lags.

    The rows that it encodes do not have the columns of a `Memory` yet.
    """

    def __init__(self, model: FittedModel, recent: Frame | None = None) -> None:
        self.model, self.recent = model, recent
        self.keeps_all = False

    @property
    def last(self) -> Frame:
        """The last row seen."""
        return self._recent_rows().take(slice(-1, None))

    def check_has_rows(self) -> None:
        """Raise an error if no row has been seen."""
        if self.recent is None:
            raise ValueError("This filter has seen no rows yet: call update first.")

    def _recent_rows(self) -> Frame:
        self.check_has_rows()
        assert self.recent is not None
        return self.recent

    def _encode(self, frame: Frame) -> tuple[Rows, Grid]:
        return self.model.design.encode(frame, self.model.hsmm)

    def last_step(self) -> Rows:
        """Encode the last row seen."""
        return self._encode(self._recent_rows())[0][-1:]

    def past(self) -> Rows:
        """Encode the latest steps, back to where a whole set of lags is known."""
        design = self.model.design
        rows = self._encode(self._recent_rows())[0][-self._n_for_lags :]
        if (n_steps := rows.ages[-1] + 1) < design.n_conditioned:
            raise ValueError(
                f"The model's lags reach {design.n_conditioned:,} steps back, but the sequence to "
                f"be forecast has only {n_steps:,}. Give a longer history as X."
            )
        missing = np.isnan(rows.table[:, design.roles.observed]).any(axis=1)
        n_missing = np.append(0, missing.cumsum())
        whole = np.flatnonzero(n_missing[design.depth :] == n_missing[: -design.depth])
        return rows[whole.max(initial=0) :]

    @property
    def _n_for_lags(self) -> int:
        """The number of steps that hold the next rows' lags, and the lags of those in turn."""
        return 2 * self.model.design.depth + _LONGEST_FILL

    def future(self, count: int, covariates: object) -> tuple[Frame, Rows]:
        """Make and encode the next `count` steps, with nothing observed."""
        future = frame_after(self.model, self.last, count, covariates)
        rows = self._encode(self._recent_rows().followed_by(future))[0][-count:]
        return future, replace(rows, starts=np.zeros(count, bool))

    def stretches(
        self, frame: Frame, cut_every: int | None = None, cut_at: Sequence[int] = ()
    ) -> Iterator[tuple[Rows, np.ndarray]]:
        """Yield the steps since the latest row, cut where the chain starts afresh and as asked.

        Each stretch comes with the places of the frame's rows in it. It counts as seen once the
        caller asks for the next.
        """
        n_old = 0
        if self.recent is not None:
            n_old = len(self.recent.values)
            frame = self.recent.followed_by(frame.after(self.last))
        rows, grid = self._encode(frame)
        begin = grid.places[n_old - 1] + 1 if n_old else 0
        regular = range(begin, len(rows), cut_every or len(rows))
        cuts = {*regular, *cut_at, *self._opening_cuts(grid)}
        firsts = sorted(cut for cut in cuts if begin <= cut < len(rows))
        n_kept = self._n_kept(len(rows))
        for first, end in pairwise([*firsts, len(rows)]):
            low, high = np.searchsorted(grid.places, [first, end])
            yield rows[first:end], grid.places[low:high] - first
            self.recent = frame.take(slice(max(high - n_kept, 0), high))
            ends_among_absent_rows = grid.places[high - 1] < end - 1
            if ends_among_absent_rows:
                self.recent = self.recent.followed_by(self._absent(grid.ticks[end - 1]))

    def _opening_cuts(self, grid: Grid) -> np.ndarray:
        """Cut where sequences start. Under lags, also set the first modelled row apart."""
        n_lags = self.model.design.n_conditioned
        offsets = [0, n_lags, n_lags + 1] if n_lags else [0]
        return np.ravel(np.flatnonzero(grid.starts)[:, None] + offsets)

    def _n_kept(self, n_steps: int) -> int:
        """Say how many of the latest rows have to be kept."""
        if self.keeps_all:
            return n_steps
        return self._n_for_lags if self.model.design.depth else 1

    def _absent(self, tick: int) -> Frame:
        """Make a row at this time, with the last row's covariates and nothing observed."""
        values = self.last.values.copy()
        values[:, self.model.design.roles.observed] = np.nan
        return replace(self.last, values=values, ticks=np.array([tick]))


def frame_after(model: FittedModel, last: Frame, count: int, covariates: object) -> Frame:
    """Make the steps that follow a `last` row, with these covariates and nothing observed."""
    first = last.ticks[0] + last.axis.step
    covariates = at_times(covariates, last.axis, first, count)
    return blank_frame(model.design, last, first, count, covariates)


_FEW_BLOCKS = 8  # Up to so many forecasts are made one by one, which needs no program of its own.


class Filter:
    """The latest rows of one sequence, and each draw's law of the sub-state at the last of them.

    The columns of a `Memory` are made only as rows are taken in. Until then they keep their last
    values, so nothing that looks ahead can see them. The thresholds grow as the rows need.
    """

    def __init__(self, model: FittedModel) -> None:
        self.model, self.draws, self.widening = model, model.draws, model.widening
        self.log_weights = np.full(len(self.draws), -np.log(len(self.draws)))
        self.timeline = Timeline(model)
        memory = model.design.memory
        self.memory = None if memory is None else MemoryFilter.blank(memory)
        self._latest: Latest | None = None
        self._shifts = np.empty((model.hsmm.n_states, 0))  # of the hazards, at the latest rows

    def resume(self, state: dict) -> None:
        """Go on from the `state` of another filter. This one must not have seen any rows."""
        if state["last"] is None:
            return
        self.timeline.recent = state["last"]
        if self.memory is not None:
            self.memory = self.memory.resumed(state["memory"])
        self._latest = Latest(self.held(self.timeline.last_step()), state["log_masses"])
        self.draws = self.draws.widened(state.get("thresholds", self.draws.thresholds))
        self._shifts = state.get("shifts", self._shifts)

    def state(self) -> dict:
        """Gather what a pickle keeps. The keys are part of the saved format."""
        log_masses = np.empty(0) if self._latest is None else self._latest.log_masses
        memory = None if self.memory is None else self.memory.state()
        return {
            "last": self.timeline.recent,
            "log_masses": log_masses,
            "memory": memory,
            "thresholds": self.draws.thresholds,
            "shifts": self._shifts,
        }

    @property
    def latest(self) -> Latest:
        """The last row seen, with the law of the sub-state there."""
        self.timeline.check_has_rows()
        assert self._latest is not None
        return self._latest

    @property
    def weights(self) -> np.ndarray:
        """The weight of each draw."""
        return np.exp(self.log_weights)

    @property
    def learns(self) -> bool:
        """Whether the draws and their weights change as rows come in, as a subclass's may."""
        return False

    def proba(self) -> np.ndarray:
        """Return the probability of each state at the last row seen."""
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
        """Validate the first rows, which say whose sequence this is and when it starts."""
        frame = self.model.read(X, None, continues=True)
        _check_one_sequence(frame.labels)
        if not frame.timed:
            self.model.check_phase(frame)
        return frame

    def update(self, frame: Frame) -> np.ndarray:
        """Take in one subject's rows, and return their filtered state probabilities."""
        return np.vstack([self._filtered(rows)[places] for rows, places in self.stretches(frame)])

    def stretches(
        self, frame: Frame, cut_every: int | None = None
    ) -> Iterator[tuple[Rows, np.ndarray]]:
        """Cut the new rows as `Timeline.stretches` does. The caller must take each stretch in."""
        return self.timeline.stretches(frame, cut_every)

    def held(self, rows: Rows) -> Rows:
        """Give future rows the present columns of the `Memory`, if the model has one."""
        return rows if self.memory is None else self.memory.held(rows)

    def future(self, count: int, covariates: object) -> tuple[Frame, Rows]:
        """Make and encode the next `count` steps, with nothing observed."""
        frame, rows = self.timeline.future(count, covariates)
        return frame, self.held(rows)

    def ready_for(self, rows: Rows) -> tuple[Draws, Latest]:
        """Return the draws and the latest law under thresholds that suit the next rows.

        The filter stays as it is, since those rows may never come.
        """
        assert self._latest is not None
        draws = self._draws_for(rows)
        return draws, self._latest.widened(draws.thresholds)

    def _draws_for(self, rows: Rows) -> Draws:
        """Return the draws, with thresholds that suit the next rows too."""
        return self.draws.widened(self.widening.along(rows, self._shifts)[-1])

    def look_ahead(self, rows: Rows) -> np.ndarray:
        """Return the (draw, rows, K) log P(draw, state) at the next rows, without seeing them."""
        # A fresh start remembers nothing, and its rows come with columns of 0.
        blind = rows.unseen() if rows.starts[0] else self.held(rows).unseen()
        each = _filter_rows(self._draws_for(blind), blind, self._latest)
        log_predicted = np.concatenate([found.log_predicted for found in each])
        return log_predicted + self.log_weights[:, None, None]

    def take_in(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Update the filter with the next rows.

        Returns log P(draw, state | earlier rows) and the log emissions, both of shape
        (draw, rows, K), for the draws that the filter had before the call.
        """
        return self._take_in(*self._remembered(rows))

    def take_in_blocks(self, rows: Rows, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Do as `take_in` does, but predict each `block` of rows from the rows before it."""
        if block == 1:
            return self.take_in(rows)
        n_singly = len(rows) if len(rows) <= _FEW_BLOCKS * block or self.learns else 0
        n_singly = max(n_singly, block * rows.starts[0])  # A start has no masses to go on from.
        parts = []
        for first in range(0, n_singly, block):
            part = rows[first : first + block]
            parts.append((self.look_ahead(part), self.take_in(part)[1]))
        if n_singly < len(rows):
            parts.append(self._take_in_many_blocks(rows[n_singly:], block))
        log_predicted, log_emissions = (np.hstack(field) for field in zip(*parts, strict=True))
        return log_predicted, log_emissions

    def _take_in_many_blocks(self, rows: Rows, block: int) -> tuple[np.ndarray, np.ndarray]:
        seen, memory = self._remembered(rows)
        blind = seen
        if self.memory is not None:
            placed = self.memory.placed
            columns = np.vstack([self.memory.columns, seen.x[placed.name][placed.index]])
            blind = with_columns(seen, placed, columns[np.arange(len(rows)) // block * block])
        log_predicted = _predicted_in_blocks(*self.ready_for(seen), seen, blind, block)
        return log_predicted + self.log_weights[:, None, None], self._take_in(seen, memory)[1]

    def _take_in(self, rows: Rows, memory: MemoryFilter | None) -> tuple[np.ndarray, np.ndarray]:
        draws = self._draws_for(rows)
        fields = zip(*_filter_rows(draws, rows, self._latest), strict=True)
        log_predicted, log_emissions, log_last = map(np.concatenate, fields)
        self._move_on(draws, rows, log_last, memory)
        return log_predicted + self.log_weights[:, None, None], log_emissions

    def _remembered(self, rows: Rows) -> tuple[Rows, MemoryFilter | None]:
        """Give the next rows the columns of any `Memory`, and return its filter after them too."""
        return (rows, None) if self.memory is None else self.memory.through(rows)

    def _move_on(
        self, draws: Draws, rows: Rows, log_last: np.ndarray, memory: MemoryFilter | None
    ) -> None:
        """Record that the rows have been taken in, under these draws."""
        self.draws, self._latest, self.memory = draws, Latest(rows[-1:], log_last), memory
        if draws.hsmm.dwells.hazard is not None:
            shifts = np.hstack([self._shifts, self.widening.shifts(rows.regressors)])
            self._shifts = shifts[:, -self.model.thresholds.max() :].copy()

    def _filtered(self, rows: Rows) -> np.ndarray:
        """Take in the next rows, and return their (rows, K) filtered state probabilities."""
        # A long history is summed draw by draw, to spare memory.
        rows, memory = self._remembered(rows)
        draws = self._draws_for(rows)
        total, ends = np.zeros((len(rows), draws.hsmm.n_states)), []
        for found in _filter_rows(draws, rows, self._latest):
            joint = found.log_predicted + found.log_emissions
            total += np.exp(joint - np.logaddexp.reduce(joint, axis=2, keepdims=True)).sum(axis=0)
            ends.append(found.log_last)
        self._move_on(draws, rows, np.concatenate(ends), memory)
        return total / len(self.draws)


@replaceable
def new_filter(model: FittedModel) -> Filter:
    """Make a filter that has seen no rows."""
    return Filter(model)


def filter_after(model: FittedModel, history: Frame) -> Filter:
    """Make a filter that has seen one subject's `history`."""
    result = new_filter(model)
    result.update(history)
    return result


def _check_one_sequence(labels: list) -> None:
    subjects = set(labels) - {None}
    if len(subjects) > 1:
        raise ValueError(f"A filter follows one sequence, but got {sorted(map(str, subjects))}.")
