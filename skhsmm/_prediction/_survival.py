"""The one engine for the time left: from the filter's masses to the law of a wait.

A wait lasts until the current visit ends, or until the chain reaches one of some target states. Its
survival function is linear in the masses of the sub-states. How it is best summed depends on the
hazards, which may be the same at all rows, held at each row's own values, or changing with time.
"""

from collections.abc import Iterator
from itertools import tee
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._hsmm._draws import Draws
from .._hsmm._hazards import Hazards
from .._hsmm._model import HSMM
from .._hsmm._predictor import time_last
from .._hsmm._transitions import reachable
from ..likelihood._stepping import Step

_CELLS = 2**18  # numbers in one working array
_CHUNK = 64  # points of a survival curve that are worked out together
_LONGEST_RUN = 1024  # rows that may share one table of visits; less than any `reach` of a clock
_SHORT_RUN = 8  # rows; shorter runs gain too little from sharing a table
_LEAST_LOG = -600.0  # Dividing by a smaller probability than this could overflow.


class FutureTerms(NamedTuple):
    """The regressors that change after some rows. All others keep their values at those rows."""

    x: dict[str, np.ndarray]  # by predictor, one row for each step in time
    places: np.ndarray  # where each of the rows lies among those steps


class Origins(NamedTuple):
    """The rows from which waits are measured."""

    masses: np.ndarray  # (draw, rows, K, W) the joint probability of each draw and sub-state
    x: dict[str, np.ndarray]  # the regressors, with the rows first
    future: FutureTerms | None = None
    stays: np.ndarray | None = None  # (draw, rows, K, W), if the caller has these chances at hand

    def regressors(self, rows: np.ndarray, steps: np.ndarray | int) -> dict[str, np.ndarray]:
        """Return the regressors so many steps after some of the rows."""
        x = {name: columns[rows] for name, columns in self.x.items()}
        if self.future is not None:
            places = self.future.places[rows]
            for name, columns in self.future.x.items():
                x[name] = x[name] - columns[places] + columns[places + steps]
        return x


class Curves:
    """The survival curves of some rows, as a sum to which each draw and state adds its part."""

    def __init__(self, moves: np.ndarray, n_rows: int, negligible: float) -> None:
        self.moves, self.negligible = moves, negligible
        self._table, self._n_used = np.zeros((len(moves), n_rows)), 0
        self._shared_tails: list[tuple[int, float, np.ndarray]] = []

    def add(self, first: int, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> None:
        """Add (points, rows) values to the curves, from their point number `first` onwards."""
        self._table[first : first + len(values), rows] += values
        self._n_used = max(self._n_used, first + len(values))

    def add_tails(
        self, since: int, log_stays: np.ndarray, sizes: np.ndarray, rows: np.ndarray
    ) -> None:
        """Add parts that have these `sizes` after `since` moves, and then fall geometrically."""
        first = int(np.searchsorted(self.moves, since))
        later = self.moves[first : self._end_of(since, log_stays, sizes), None] - since
        self.add(first, sizes * np.exp(later * log_stays), rows)

    def add_shared_tail(self, since: int, log_stay: float, sizes: np.ndarray) -> None:
        """Do the same for a part that falls alike at all rows. All such are summed at the end."""
        self._shared_tails.append((since, log_stay, sizes))

    def _end_of(self, since: np.ndarray | int, log_stays: np.ndarray, sizes: np.ndarray) -> int:
        """Find the point from which all these geometric tails are negligible."""
        to_fall = np.log(np.maximum(sizes / self.negligible, 1.0))
        last = np.max(since + to_fall / np.maximum(-log_stays, 1e-300))
        return int(np.searchsorted(self.moves, last, side="right"))

    def total(self) -> np.ndarray:
        """Return the (points, rows) curves, up to a little after they have all fallen to 0."""
        if self._shared_tails:
            since, log_stays, sizes = map(np.array, zip(*self._shared_tails, strict=True))
            end, size = self._end_of(since, log_stays, sizes.max(axis=1)), _CELLS // len(since) + 1
            for first in range(0, end, size):
                later = self.moves[first : min(first + size, end), None] - since
                self.add(first, (np.exp(np.maximum(later, 0) * log_stays) * (later >= 0)) @ sizes)
            self._shared_tails = []
        return self._table[: self._n_used + 2]


class Wait:
    """A wait, and the numbers of `steps` at which its survival function is wanted.

    Without `targets`, it counts the further steps of the current visit. Given that mask of states,
    it counts the steps until the chain is in one of them. Hazards that change with time are
    followed for `reach` steps, and the curves then go on falling at their average rate. Parts with
    a `negligible` probability are dropped, and a curve may stop within `leftover` of its end.
    """

    def __init__(
        self,
        hsmm: HSMM,
        targets: np.ndarray | None,
        steps: np.ndarray,
        reach: int,
        negligible: float,
        leftover: float = 0.0,
    ) -> None:
        allowed = hsmm.transitions.allowed
        self.reach, self.negligible, self._leftover = reach, negligible, max(leftover, negligible)
        # A visit with 0 steps left ends in the next move, but a target 0 steps away needs no move.
        self.moves = steps + 1 if targets is None else steps
        self._states = np.arange(hsmm.n_states) if targets is None else np.flatnonzero(~targets)
        if targets is None:
            self.can_end, self._spans_visits = ~hsmm.dwells.absorbing, False
        else:
            self.can_end = reachable(allowed) @ targets
            self._spans_visits = bool(allowed[np.ix_(~targets, ~targets)].any())
        self._kept_tables: tuple[Draws, Iterator[np.ndarray]] | None = None

    def curves(self, n_rows: int) -> Curves:
        """Make an empty sum of survival curves."""
        return Curves(self.moves, n_rows, self.negligible)

    def add(self, curves: Curves, draws: Draws, origins: Origins) -> None:
        """Add the part of the survival curves that these draws account for."""
        if self._spans_visits:
            self._add_passage(curves, draws, origins)
            return
        for i, state in np.ndindex(len(draws), len(self._states)):
            self._add_visits(curves, draws, i, int(self._states[state]), origins)

    def _add_visits(
        self, curves: Curves, draws: Draws, i: int, state: int, origins: Origins
    ) -> None:
        """Add the chance that a visit to one state goes on, under the draw number `i`."""
        threshold = draws.thresholds[state]
        masses = origins.masses[i, :, state, :threshold]
        if not draws.hsmm.dwells.predictors:
            _add_shared(curves, masses, _log_stays(draws.tables[0][i, state, :threshold]))
            return
        rows = np.flatnonzero(masses.max(axis=1) > self.negligible)
        if not len(rows):
            return
        if origins.future is not None:
            runs, visits = (
                _runs(origins, rows),
                _TimedVisits(draws, i, state, origins, rows, self.reach),
            )
            if len(runs) > 1 + len(rows) // _SHORT_RUN:
                visits.add_singly(curves, masses[rows])
                return
            for run in runs:
                visits._replace(rows=run).add_by_cohort(curves, masses[run])
        elif origins.stays is not None:
            _add_held(curves, masses[rows], origins.stays[i, rows, state, :threshold], rows)
        else:
            hazards = Hazards(draws, time_last(origins.regressors(rows, 0)))
            logits = hazards.by_age(i, np.full(len(rows), state), np.arange(len(rows)))
            _add_held(curves, masses[rows], np.exp(_log_stays(logits[:, :threshold])), rows)

    def _add_passage(self, curves: Curves, draws: Draws, origins: Origins) -> None:
        """Add the chance that no target has been reached, by stepping the chain without them."""
        masses = origins.masses[:, :, self._states, : draws.thresholds[self._states].max()]
        rows = np.flatnonzero(masses.sum(axis=(0, 2, 3)) > self.negligible)
        if not len(rows):
            return
        if not draws.hsmm.dwells.predictors and draws.hsmm.transitions.choice is None:
            by_row = np.moveaxis(masses[:, rows], 1, -1).reshape(-1, len(rows))
            self._add_chunks(curves, (table @ by_row for table in self._tables(draws)), rows)
            return
        n_batches = min(len(rows), len(rows) * masses[:, 0].size * 4 // _CELLS + 1)
        for batch in np.array_split(rows, n_batches):
            self._add_chunks(curves, self._forward(draws, masses[:, batch], origins, batch), batch)

    def _gaps(self) -> Iterator[np.ndarray]:
        """Yield the numbers of moves from each wanted point to the next, a chunk at a time."""
        gaps = np.diff(self.moves[self.moves <= self.reach], prepend=0)
        return (gaps[first : first + _CHUNK] for first in range(0, len(gaps), _CHUNK))

    def _step(self, draws: Draws, x: dict[str, np.ndarray], n_rows: int) -> Step:
        """Make the (draw, rows) steps of the chain, in which mass that enters a target is lost."""
        states, thresholds, regressors = self._states, draws.thresholds[self._states], time_last(x)
        draw, row, state = np.ix_(np.arange(len(draws)), np.arange(n_rows), states)
        logits = Hazards(draws, regressors).by_age(draw, state, row)[..., : thresholds.max()]
        matrices = np.exp(draws.hsmm.transitions.log_matrices(draws.params, regressors))
        return Step.of(logits, matrices[..., states[:, None], states], thresholds)

    def _counted(self) -> np.ndarray:
        """Return two masks of the states other than targets: all, and those that lead to one."""
        return np.array([np.ones(len(self._states)), self.can_end[self._states]])

    def _forward(
        self, draws: Draws, masses: np.ndarray, origins: Origins, rows: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Move each row's masses on under its own hazards. Yields chunks for `_add_chunks`."""
        step, counted, n_made = None, self._counted(), 0
        for gaps in self._gaps():
            chunk = np.empty((len(gaps), 2, len(rows)))
            for point, gap in enumerate(gaps):
                for later in range(n_made, n_made + gap):
                    if step is None or origins.future is not None:
                        step = self._step(draws, origins.regressors(rows, later), len(rows))
                    masses = step.forward(masses)
                chunk[point], n_made = counted @ masses.sum(axis=3).sum(axis=0).T, n_made + gap
            yield chunk

    def _tables(self, draws: Draws) -> Iterator[np.ndarray]:
        """Yield the chunks of `_backward`, which are kept while the draws stay the same."""
        if self._kept_tables is None or self._kept_tables[0] is not draws:
            self._kept_tables = draws, self._backward(draws)
        kept, tables = tee(self._kept_tables[1])
        # The tables of many draws are large, and serve a single call.
        self._kept_tables = (draws, kept) if len(draws) == 1 else None
        return tables

    def _backward(self, draws: Draws) -> Iterator[np.ndarray]:
        """Yield (points, 2, draws and sub-states) tables of the chance of still waiting."""
        step = self._step(draws, {}, 1)
        values = self._counted()[:, :, None] * np.ones_like(step.leave)
        for gaps in self._gaps():
            chunk = np.empty((len(gaps), *values.shape))
            for point, gap in enumerate(gaps):
                for _ in range(gap):
                    values = step.backward(values)
                chunk[point] = values
            yield np.moveaxis(chunk, 2, 1).reshape(len(gaps), 2, -1)

    def _add_chunks(self, curves: Curves, chunks: Iterator[np.ndarray], rows: np.ndarray) -> None:
        """Add (points, 2, rows) chunks of all the mass that waits, and of its part that may arrive.

        Beyond the last chunk, that part goes on falling as it did there.
        """
        end, before = 0, np.empty((0, 2, len(rows)))
        for chunk in chunks:
            curves.add(end, chunk[:, 0], rows)
            end, latest = end + len(chunk), np.concatenate([before[-_CHUNK // 2 :], chunk])
            if end == len(self.moves):
                return
            if chunk[-1, 1].max() < self._leftover:
                break
            before = chunk
        (earlier, open_earlier), (waiting, still_open) = np.maximum(latest[[0, -1]], 1e-300)
        since, fall = self.moves[end - 1], np.maximum(open_earlier - still_open, 1e-300)
        log_stays = np.minimum(np.log(still_open / open_earlier), 0.0)
        log_stays /= since - self.moves[end - len(latest)]
        # Some of the falling part never arrives, because it moves to states that lead nowhere.
        arriving = still_open * np.clip((earlier - waiting) / fall, 0.0, 1.0)
        arriving = waiting if self.can_end.all() else arriving
        curves.add_tails(since + 1, log_stays, arriving * np.exp(log_stays), rows)
        if not self.can_end.all():
            curves.add_tails(since + 1, np.zeros(len(rows)), waiting - arriving, rows)


def _log_stays(logits: np.ndarray) -> np.ndarray:
    """Return the log chances to stay, which are kept finite since sums of them are subtracted."""
    return -np.log1p(np.exp(np.minimum(logits, 700)))


def _ages_in_use(masses: np.ndarray, negligible: float) -> tuple[int, int]:
    """Find the first age at which any row has mass, and the one after the last."""
    ages = np.flatnonzero(masses.max(axis=0) > negligible)
    return (ages[0], ages[-1] + 1) if len(ages) else (0, 0)


def _add_shared(curves: Curves, masses: np.ndarray, log_stays: np.ndarray) -> None:
    """Add one state's (rows, ages) masses, when all rows have the same hazards.

    That is one product of matrices, up to the move at which every visit has reached the tail.
    """
    is_narrow = masses.shape[1] <= 2 * _CHUNK  # Then looking for unused ages would not pay.
    young, old = (0, masses.shape[1]) if is_narrow else _ages_in_use(masses, curves.negligible)
    if young == old:
        return
    to_tail = len(log_stays) - 1 - young
    lengthened = np.pad(log_stays[young:], (0, old - young), "edge")
    log_reached = sliding_window_view(np.append(0.0, lengthened.cumsum()), old - young)

    def survival(moves: np.ndarray | int) -> np.ndarray:
        return np.exp(log_reached[moves] - log_reached[0]) @ masses[:, young:old].T

    early, size = curves.moves[curves.moves < to_tail], 4 * _CELLS // (old - young) + 1
    for first in range(0, len(early), size):
        curves.add(first, survival(early[first : first + size]))
    curves.add_shared_tail(to_tail, log_stays[-1], survival(to_tail))


def _add_held(curves: Curves, masses: np.ndarray, stays: np.ndarray, rows: np.ndarray) -> None:
    """Add one state's (rows, ages) masses, when each row keeps its own chances to stay."""
    size = _CELLS // 4 // masses.shape[1] + 1  # so that the rows in hand stay in the cache
    for first in range(0, len(rows), size):
        some = slice(first, first + size)
        young, old = _ages_in_use(masses[some], curves.negligible)
        to_tail, present = masses.shape[1] - 1 - young, masses[some, young:old]
        # The chance to reach each age is measured from the row's youngest visit, lest it underflow.
        reached = np.empty((len(present), to_tail + old - young))
        reached[:, 0], reached[:, 1 : to_tail + 1] = 1.0, stays[some, young:-1]
        reached[:, to_tail + 1 :] = stays[some, -1:]
        has_begun = np.arange(old - young) >= (present > curves.negligible).argmax(axis=1)[:, None]
        np.copyto(reached[:, 1 : old - young], 1.0, where=~has_begun[:, :-1])
        np.cumprod(reached, axis=1, out=reached)
        weights = present * has_begun / np.maximum(reached[:, : old - young], 1e-300)
        moves = np.append(curves.moves[curves.moves < to_tail], to_tail)
        later = sliding_window_view(reached, old - young, axis=1)
        # Consecutive moves share one call, in which each row's numbers stay in the cache.
        n_close = np.count_nonzero(moves - moves[0] == np.arange(len(moves)))
        close = np.vecdot(weights[:, None], later[:, moves[0] : moves[0] + n_close]).T
        found = np.vstack([close, *(np.vecdot(weights, later[:, n]) for n in moves[n_close:])])
        curves.add(0, found[:-1], rows[some])
        log_stays = np.log(np.maximum(stays[some, -1], 1e-300))
        curves.add_tails(to_tail, log_stays, found[-1], rows[some])


def _runs(origins: Origins, rows: np.ndarray) -> list[np.ndarray]:
    """Split rising rows into runs that lie close together and expect the same future hazards."""
    assert origins.future is not None
    places = origins.future.places[rows]
    breaks = np.diff(places // _LONGEST_RUN) != 0
    for name, columns in origins.future.x.items():
        held = (origins.x[name][rows] - columns[places]).reshape(len(rows), -1)
        breaks |= (held[1:] != held[:-1]).any(axis=1)
    return np.split(rows, np.flatnonzero(breaks) + 1)


class _TimedVisits(NamedTuple):
    """One state's visits at some rows, under one draw and hazards that change with time."""

    draws: Draws
    draw: int
    state: int
    origins: Origins
    rows: np.ndarray
    reach: int

    def _hazards(self, rows: np.ndarray, first: int, end: int) -> Hazards:
        """Work out the terms from `first` to `end` steps after each row, laid end to end."""
        steps = np.arange(first, end)
        x = self.origins.regressors(rows.repeat(len(steps)), np.tile(steps, len(rows)))
        names = (predictor.name for predictor in self.draws.hsmm.dwells.predictors)
        return Hazards(self.draws, time_last({name: x[name] for name in names}))

    def _log_stays(
        self, hazards: Hazards, ages: np.ndarray, first: np.ndarray | int = 0
    ) -> np.ndarray:
        """Return the log chances to stay at these ages, whose last axis runs on from `first`."""
        times = first + np.arange(ages.shape[-1])
        return _log_stays(hazards.at(np.array(self.draw), np.array(self.state), ages, times))

    def add_singly(self, curves: Curves, masses: np.ndarray) -> None:
        """Add the curves of the (rows, ages) masses, by following each visit of each row."""
        every = np.argwhere(masses > curves.negligible)
        end = min(self.reach, curves.moves[-1])
        for some in np.array_split(every, len(every) * _CHUNK // _CELLS + 1):
            (row, age), logs = some.T, np.zeros((len(some), 1))
            for first in range(0, end, _CHUNK):
                n_steps = min(_CHUNK, end - first)
                rows, begins, of_row = np.unique(row, return_index=True, return_inverse=True)
                hazards = self._hazards(self.rows[rows], first, first + n_steps)
                ages = age[:, None] + first + np.arange(n_steps)
                log_stays = self._log_stays(hazards, ages, n_steps * of_row[:, None])
                logs = np.hstack([logs[:, -1:], log_stays]).cumsum(axis=1)
                low, high = np.searchsorted(curves.moves, [first, first + n_steps])
                found = masses[row, age, None] * np.exp(logs[:, curves.moves[low:high] - first])
                curves.add(low, np.add.reduceat(found, begins).T, self.rows[rows])
                alive = masses[row, age] * np.exp(logs[:, -1]) > curves.negligible
                row, age, logs = row[alive], age[alive], logs[alive]
                if not len(row):
                    break
            else:
                # The visits that are left go on at their row's average hazard so far.
                rows, begins = np.unique(row, return_index=True)
                sizes = np.add.reduceat(masses[row, age] * np.exp(logs[:, -1]), begins)
                rates = np.log(sizes / np.add.reduceat(masses[row, age], begins)) / end
                curves.add_tails(end, rates, sizes, self.rows[rows])

    def add_by_cohort(self, curves: Curves, masses: np.ndarray) -> None:
        """Add the curves of the (rows, ages) masses, for rows that all expect the same hazards.

        The visits that began at the same time then have the same future, whichever of the rows sees
        them. So each such cohort is followed once. Times count from the first of the rows.
        """
        assert self.origins.future is not None
        places, tail = self.origins.future.places[self.rows], masses.shape[1] - 1
        times = places - places[0]
        row, age = np.nonzero(masses > curves.negligible)
        begun, cohort = np.unique(
            np.where(age == tail, -tail, times[row] - age), return_inverse=True
        )
        weights = np.zeros((len(times), len(begun)))
        weights[row, cohort] = masses[row, age]
        last = times[-1] + min(self.reach, curves.moves[-1])
        all_in_tail = min(max(begun[-1] + tail, times[-1], 1), last)
        early = self._until(all_in_tail, begun, times, weights)
        if early is None:
            for half in np.array_split(np.arange(len(times)), 2):
                self._replace(rows=self.rows[half]).add_by_cohort(curves, masses[half])
            return
        log_late = self._in_tail(
            all_in_tail, last, curves.negligible / max(early[:, -1].max(), 1e-300)
        )
        known = all_in_tail + len(log_late) - 1
        n_points = np.searchsorted(curves.moves, known, side="right")
        later = curves.moves[:n_points, None] + times
        rate = log_late[-1] / max(len(log_late) - 1, 1)
        logs = log_late[np.clip(later - all_in_tail, 0, len(log_late) - 1)]
        logs += rate * np.maximum(later - known, 0)
        found = early[np.arange(len(times)), np.minimum(later, all_in_tail)] * np.exp(logs)
        curves.add(0, found, self.rows)
        sizes = early[:, -1] * np.exp(log_late[-1] + rate * (times + 1))
        curves.add_tails(known + 1, np.full(len(times), rate), sizes, self.rows)

    def _until(
        self, end: int, begun: np.ndarray, times: np.ndarray, weights: np.ndarray
    ) -> np.ndarray | None:
        """Return, for each row, the chance that its visit is still going at each time up to `end`.

        Returns None if the run is so long that a cohort's chance to last through it underflows.
        """
        hazards, total = self._hazards(self.rows[:1], 0, end), np.zeros((len(times), end + 1))
        size = _CELLS // (end + 1) + 1
        for first in range(0, len(begun), size):
            ages = np.arange(end) - begun[first : first + size, None]
            log_reached = np.zeros((len(ages), end + 1))
            log_stays = self._log_stays(hazards, np.maximum(ages, 0)) * (ages >= 0)
            np.cumsum(log_stays, axis=1, out=log_reached[:, 1:])
            present = weights[:, first : first + size]
            log_so_far = np.where(present > 0, log_reached[:, times].T, 0.0)
            if log_so_far.min() < _LEAST_LOG:
                return None
            seeing = np.flatnonzero(present.any(axis=1))
            total[seeing] += (present * np.exp(-log_so_far))[seeing] @ np.exp(log_reached)
        return total

    def _in_tail(self, first: int, last: int, enough: float) -> np.ndarray:
        """Return the log chance that a visit in the tail lasts from `first` to each later time.

        It stops at the time `last`, or soon after that chance has fallen below `enough`.
        """
        logs, tail = np.zeros(1), self.draws.thresholds[self.state] - 1
        while first < last and logs[-1] > np.log(enough):
            end = min(first + max(len(logs), 4 * _CHUNK), last)
            hazards = self._hazards(self.rows[:1], first, end)
            log_stays = self._log_stays(hazards, np.full(end - first, tail))
            logs, first = np.append(logs, logs[-1] + log_stays.cumsum()), end
        return logs
