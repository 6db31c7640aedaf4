"""Sequences as plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._limits import check_cells
from ..terms import Steps
from ._predictor import Regressors, time_last
from ._regressors import PlacedTerm, regressors_at


@dataclass(frozen=True)
class LeadIn:
    """Unobserved steps before each sequence, in which a periodic chain settles into its rhythm.

    There its `terms` of time go on, and all others are at their origin.
    """

    length: int
    terms: tuple[PlacedTerm, ...]


@dataclass(frozen=True)
class Rows:
    """Sequences laid end to end, one row per time step."""

    y: np.ndarray  # (T, columns), NaN where missing or not modelled
    x: dict[str, np.ndarray]  # by predictor, (T, P) or, if each column has its own, (T, columns, P)
    ruled_out: np.ndarray  # (T, K) bool, or (T, 0) when no state is known
    starts: np.ndarray  # (T,) bool, true where the start law applies
    time: np.ndarray  # (T,) as terms see it
    ages: np.ndarray  # (T,) the steps since the sequence began
    table: np.ndarray  # (T, features) all columns of X, or (T, 0) if no term looks back
    emission_weight: float = 1.0
    lead_in: LeadIn | None = None

    @classmethod
    def of(cls, y: np.ndarray) -> "Rows":
        """One sequence without terms."""
        none, ages = np.zeros((len(y), 0)), np.arange(len(y))
        return cls(y, {}, none.astype(bool), ages == 0, ages + 1.0, ages, none)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls._combined(lambda *arrays: np.concatenate(arrays), *parts)

    @staticmethod
    def _combined(function: Callable[..., np.ndarray], *parts: "Rows") -> "Rows":
        """The first, with `function` of each array by row and its like in the others."""
        x = {name: function(*(part.x[name] for part in parts)) for name in parts[0].x}
        arrays = [(p.y, p.ruled_out, p.starts, p.time, p.ages, p.table) for p in parts]
        y, *others = map(function, *arrays)
        ruled_out, starts, time, ages, table = others
        first = parts[0]
        return Rows(
            y, x, ruled_out, starts, time, ages, table, first.emission_weight, first.lead_in
        )

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: slice | np.ndarray) -> "Rows":
        return self._combined(lambda array: array[which], self)

    @property
    def regressors(self) -> Regressors:
        """With time on the last axis."""
        return time_last(self.x)

    @property
    def row_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of each predictor's regressors."""
        return {name: columns.shape[1:] for name, columns in self.x.items()}

    def unseen(self) -> "Rows":
        """The same times and covariates, with nothing observed."""
        return replace(self, y=np.full_like(self.y, np.nan), ruled_out=self.ruled_out & False)

    def as_one_sequence(self) -> "Rows":
        return replace(self, starts=np.arange(len(self)) == 0)

    def with_lead_in(self) -> tuple["Rows", slice | np.ndarray]:
        """These rows with any lead-in spelt out, and where they lie in the result."""
        if self.lead_in is None:
            return self, slice(len(self))
        length = self.lead_in.length
        places = np.repeat(np.flatnonzero(self.starts), length)
        added = len(places)
        check_cells("The periodic start", 20 * added, "Use initial='entry' or 'fitted'.")
        time = self.time[places] + np.arange(added) % length - length
        before = replace(
            self[places].unseen(),
            x=regressors_at(self.lead_in.terms, Steps(np.zeros((added, 0)), time), self.row_shapes),
            starts=np.arange(added) % length == 0,
            time=time,
            ages=np.zeros(added, int),
            lead_in=None,
        )
        both = Rows.join([before, replace(self, starts=self.starts & False)])
        order = np.insert(added + np.arange(len(self)), places, np.arange(added))
        return both[order], np.flatnonzero(order >= added)

    @property
    def observed(self) -> np.ndarray:
        """Which rows have any value."""
        return ~np.isnan(self.y).all(axis=1)

    @property
    def lengths(self) -> np.ndarray:
        """The number of rows in each sequence."""
        return np.diff(np.flatnonzero(self.starts), append=len(self))
