"""One sequence, followed row by row in time. All forecasts are made from here."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._limits import MAX_HORIZON, check_cells, check_count, check_fraction
from .._rows import Rows
from .._sequences import LONGEST_GAP, Frame
from ..inference._forecast import Tracker
from ..inference._predictive import mixtures
from ._core import Core
from ._future import at_times, blank_frame, share_out, steps_covered


class Follower:
    """Places each new row after the last, and keeps a `Tracker` up to date with them."""

    def __init__(self, estimator: Core) -> None:
        self._estimator = estimator
        self.tracker = Tracker(estimator._draws())
        self.last: Frame | None = None  # the latest row

    def update(self, X: Any) -> np.ndarray:
        last = self.last
        frame = self._estimator._frame(X, None, continues=True, clock=last.clock if last else None)
        if len(subjects := {*frame.labels, *(last.labels if last else ())} - {None}) > 1:
            raise ValueError(
                f"A filter follows one sequence, but got {sorted(map(str, subjects))}."
            )
        if last is None and not frame.timed:
            self._estimator._check_phase(frame)
        return self.absorb(frame)

    def resume(self, last: Frame, log_masses: np.ndarray) -> None:
        """Carry on from another follower's latest row and its tracker's masses."""
        self.last = last
        self.tracker.log_last, self.tracker.last_row = log_masses, self._estimator._rows(last)[0]

    def proba(self) -> np.ndarray:
        self._latest()
        return self.tracker.current()

    def forecast(self, horizon: Any, covariates: Any, level: float) -> pd.DataFrame:
        level, future = check_fraction("level", level), self._future(horizon, self._own(covariates))
        rows, roles = self._estimator._rows(future)[0], self._estimator._fit.roles
        weights = np.exp(self.tracker.look_ahead(rows))
        columns: dict[str, np.ndarray] = {}
        for c, name in enumerate(roles.named(roles.observed)):
            laws = mixtures(self.tracker.draws, weights, rows.emission_x, c)
            tails = (1 - level) / 2, (1 + level) / 2
            parts = np.hstack([[law.mean(), *map(law.quantile, tails)] for _, law in laws])
            suffix = f"_{name}" if len(roles.observed) > 1 else ""
            columns |= {
                f"{key}{suffix}": parts[i] for i, key in enumerate(("mean", "lower", "upper"))
            }
        columns |= {f"state_{j}": share for j, share in enumerate(weights.mean(axis=0).T)}
        return pd.DataFrame(columns, index=future.index())

    def remaining_time(self, horizon: Any, covariates: Any) -> pd.DataFrame:
        last, switching = self._latest(), bool(self._estimator._fit.roles.hazard)
        if switching:
            covariates = self._own(covariates)
            open_ended = horizon is None and covariates is not None
            count = steps_covered(covariates, last) if open_ended else horizon
            rows = self._estimator._rows(self._future(count or 1, covariates))[0]
            survival = self.tracker.staying(len(rows.y), rows.hazard_x)
        else:
            count = MAX_HORIZON if horizon is None else horizon_steps(last, horizon)
            survival = self.tracker.staying(count, None, until=1e-4 if horizon is None else 0.0)
        steps = pd.RangeIndex(len(survival), name="steps")
        columns = {"probability": -np.diff(survival, prepend=1.0), "survival": survival}
        if last.labels == [None]:
            return pd.DataFrame(columns, index=steps)
        return pd.concat({last.labels[0]: pd.DataFrame(columns, index=steps)})

    def _latest(self) -> Frame:
        if self.last is None:
            raise ValueError("This filter has seen no rows yet: call update first.")
        return self.last

    def _own(self, covariates: Any) -> Any:
        """This subject's share, since a stream may be given those of everyone."""
        return share_out(covariates, self._latest().labels, None)[0]

    def _future(self, horizon: Any, covariates: Any) -> Frame:
        last = self._latest()
        count = horizon_steps(last, horizon)
        check_cells("This forecast", count * self.tracker.size, "Shorten the horizon.")
        first = last.ticks[0] + last.clock.step
        covariates = at_times(covariates, last.clock, first, count)
        return blank_frame(self._estimator, last, first, count, covariates)

    def absorb(self, frame: Frame) -> np.ndarray:
        """Take in validated rows, and return their filtered state probabilities."""
        return np.vstack(
            [self.tracker.update(rows)[places] for rows, places in self.stretches(frame)]
        )

    def stretches(self, frame: Frame) -> Iterator[tuple[Rows, np.ndarray]]:
        """The steps since the latest row, cut where the chain starts afresh.

        Each stretch comes with the places of the frame's rows in it.
        """
        last, seen = self.last, 0
        frame = replace(
            frame, subjects=0 * frame.subjects, labels=[frame.labels[frame.subjects[0]]]
        )
        if last is not None:
            frame = _after(last, frame)
            gap = (frame.ticks[0] - last.ticks[0]) / last.clock.step
            if seen := int(gap <= LONGEST_GAP + 1):
                frame = last.followed_by(frame)
        rows, grid = self._estimator._rows(frame)
        bounds = np.append(np.flatnonzero(rows.starts), len(rows.y))
        bounds[0] = seen
        for first, end in pairwise(bounds):
            places = grid.places[(grid.places >= first) & (grid.places < end)]
            yield rows.take(slice(first, end)), places - first
        self.last = frame.take(np.array([-1]))


def _after(last: Frame, frame: Frame) -> Frame:
    """`frame` on the clock of the row that it follows."""
    if not frame.timed:
        ticks = last.ticks[0] + last.clock.step * (frame.ticks - frame.ticks[0] + 1)
        return replace(last, values=frame.values, ticks=ticks, subjects=frame.subjects)
    if frame.clock.kind != last.clock.kind:
        raise ValueError(
            f"X cannot follow the earlier rows: its index is of kind {frame.clock.kind!r}, and "
            f"theirs was {last.clock.kind!r}."
        )
    if frame.ticks[0] <= last.ticks[0]:
        raise ValueError(
            f"X must come after the earlier rows, which end at {last.clock.index(last.ticks)[0]}, "
            f"but it starts at {frame.clock.index(frame.ticks[:1])[0]}. Keep the index running, or "
            "pass a bare array to follow straight on."
        )
    return replace(last, values=frame.values, ticks=frame.ticks, subjects=frame.subjects)


def horizon_steps(frame: Frame, horizon: Any) -> int:
    """A horizon in whole steps, from that or from a duration."""
    if not isinstance(horizon, int | float | np.integer | np.floating) or isinstance(
        horizon, np.timedelta64
    ):
        horizon = int(np.ceil(frame.clock.to_steps("horizon", horizon) - 1e-9))
    return check_count("horizon", horizon, high=MAX_HORIZON)
