"""The latest rows of one sequence, which place the next ones in time and give them their lags."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._data._future import at_times, blank_frame
from .._data._sequences import Frame, Grid
from .._hsmm._rows import Rows
from ._model import FittedModel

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
