"""Sequences as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._limits import check_cells

_BY_ROW = ("y", "lagged", "emission_x", "hazard_x", "transition_x", "ruled_out", "starts")


@dataclass(frozen=True)
class LeadIn:
    """Unobserved steps before each sequence, in which a periodic chain settles into its rhythm.

    The last covariates of switching are cos 1, sin 1, cos 2, ... of the `frequency`.
    """

    length: int
    frequency: float
    n_hazard_waves: int
    n_transition_waves: int

    def covariates(self, first: np.ndarray, n_waves: int) -> np.ndarray:
        """Those of the steps before each row of `first`. All but the waves are at their origin."""
        n_plain = first.shape[1] - 2 * n_waves
        waves = first[:, None, n_plain::2] + 1j * first[:, None, n_plain + 1 :: 2]
        turns = np.outer(np.arange(-self.length, 0), np.arange(1, n_waves + 1)) * self.frequency
        waves = waves * np.exp(2j * np.pi * turns)
        result = np.zeros((len(first), self.length, first.shape[1]))
        result[..., n_plain::2] = waves.real
        result[..., n_plain + 1 :: 2] = waves.imag
        return np.concatenate(result)


@dataclass(frozen=True)
class Rows:
    """Sequences laid end to end, one row per time step."""

    y: np.ndarray  # (T, columns), NaN where missing
    lagged: np.ndarray  # (T, columns, lags) earlier values, from their origins
    emission_x: np.ndarray  # (T, P) covariates of the emission mean
    hazard_x: np.ndarray  # (T, P) of the hazards
    transition_x: np.ndarray  # (T, P) of the destination
    ruled_out: np.ndarray  # (T, K) bool, or (T, 0) when no state is known
    starts: np.ndarray  # (T,) bool, true where the start law applies
    emission_weight: float = 1.0
    lead_in: LeadIn | None = None

    @classmethod
    def of(cls, y: np.ndarray) -> "Rows":
        """One sequence without covariates."""
        none = np.zeros((len(y), 0))
        starts = np.arange(len(y)) == 0
        return cls(y, np.zeros((*y.shape, 0)), none, none, none, none.astype(bool), starts)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_ROW
        }
        return replace(parts[0], **joined)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: slice | np.ndarray) -> "Rows":
        return replace(self, **{name: getattr(self, name)[which] for name in _BY_ROW})

    def unseen(self) -> "Rows":
        """The same times and covariates, with nothing observed."""
        return replace(self, y=np.full_like(self.y, np.nan), ruled_out=self.ruled_out & False)

    def as_one_sequence(self) -> "Rows":
        return replace(self, starts=np.arange(len(self)) == 0)

    def with_lead_in(self) -> tuple["Rows", slice | np.ndarray]:
        """These rows with any lead-in spelt out, and where they lie in the result."""
        if self.lead_in is None:
            return self, slice(len(self))
        lead_in = self.lead_in
        first = np.flatnonzero(self.starts)
        added = len(first) * lead_in.length
        check_cells("The periodic start", 20 * added, "Use initial='entry' or 'fitted'.")
        before = replace(
            self[np.repeat(first, lead_in.length)].unseen(),
            hazard_x=lead_in.covariates(self.hazard_x[first], lead_in.n_hazard_waves),
            transition_x=lead_in.covariates(self.transition_x[first], lead_in.n_transition_waves),
            starts=np.arange(added) % lead_in.length == 0,
            lead_in=None,
        )
        both = Rows.join([before, replace(self, starts=self.starts & False)])
        order = np.insert(
            added + np.arange(len(self)), np.repeat(first, lead_in.length), np.arange(added)
        )
        return both[order], np.flatnonzero(order >= added)

    @property
    def observed(self) -> np.ndarray:
        """Which rows have any value."""
        return ~np.isnan(self.y).all(axis=1)

    @property
    def lengths(self) -> np.ndarray:
        """Of each sequence."""
        return np.diff(np.flatnonzero(self.starts), append=len(self))
