"""The design of a model: what turns validated rows into the arrays that its likelihood takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._hsmm._blocks import find_blocks
from .._hsmm._model import HSMM
from .._hsmm._predictor import PlacedTerm, by_predictor, regressors_at
from .._hsmm._rows import LeadIn, Rows
from .._limits import check_cells
from ..families import Emission
from ..terms import Memory, Periodic, Steps
from ..terms._steps import Schema
from ._clocks import Clock
from ._periodicity import check_phase, digests_of
from ._roles import Roles, positions, without_columns
from ._sequences import LONGEST_GAP, Frame, Grid
from ._tables import Columns
from ._time_axis import name_rows


@dataclass(frozen=True)
class Design:
    """The columns of X, their roles, and the terms that are made of them."""

    columns: Columns
    roles: Roles
    terms: tuple[PlacedTerm, ...] = ()
    clocks: tuple[Clock, ...] = ()
    lead_in_length: int = 0
    emission_weight: float = 1.0
    frequency_draws: np.ndarray | None = None  # if the `rhythm` had its period estimated

    def named(self, columns: list[int]) -> list[str]:
        """Look up the names of the columns at these positions."""
        return [self.columns.names[c] for c in columns]

    @property
    def observed_names(self) -> list[str]:
        return self.named(self.roles.observed)

    @property
    def clock_columns(self) -> list[int]:
        return [column for clock in self.clocks for column in clock.columns]

    @cached_property
    def schema(self) -> Schema:
        return Schema(self.columns.names, self.roles.observed, self.columns.symbols)

    def inputs(self, placed: PlacedTerm) -> list[int]:
        """Find the positions of the columns of X that a term reads."""
        return positions("terms", placed.term.inputs, self.columns.names)

    @property
    def rhythm(self) -> Periodic | None:
        """The last periodic term, which is the harmonic estimator's own."""
        terms = (placed.term for placed in reversed(self.terms))
        return next((term for term in terms if isinstance(term, Periodic)), None)

    @cached_property
    def memory(self) -> PlacedTerm | None:
        """The term whose columns `encode` leaves at 0, since they take a filter to make."""
        return next((placed for placed in self.terms if isinstance(placed.term, Memory)), None)

    @property
    def uses_time(self) -> bool:
        """Whether any term is a function of time, so that the phase of new rows matters."""
        return any(placed.term._is_of_time for placed in self.terms)

    def check_phase(self, frame: Frame, training: Frame) -> None:
        """Refuse new rows that the terms of time cannot place on the training clock."""
        is_local = any(isinstance(p.term, Periodic) and p.term._is_local for p in self.terms)
        check_phase(frame, training.axis, lambda: digests_of(training), is_local)

    @cached_property
    def depth(self) -> int:
        """The greatest number of steps that any term looks back."""
        return max((placed.term.depth for placed in self.terms), default=0)

    @cached_property
    def n_conditioned(self) -> int:
        """The number of rows at the start of a sequence that serve only as lags of an emission."""
        return max((p.term.depth for p in self.terms if not p.on_switching), default=0)

    @cached_property
    def feedback(self) -> list[PlacedTerm]:
        """The terms that read observed values, which a forecast has to simulate."""
        observed = set(self.roles.observed)
        looking_back = (placed for placed in self.terms if placed.term.depth)
        return [p for p in looking_back if not p.term.inputs or observed & {*self.inputs(p)}]

    @property
    def feeds_switching(self) -> bool:
        """Whether past observations affect the changes of state."""
        return any(placed.on_switching for placed in self.feedback)

    @cached_property
    def lead_in(self) -> LeadIn | None:
        """The unobserved steps before each sequence, if a rhythm acts on the switching."""
        terms = tuple(p for p in self.terms if p.on_switching and p.term._is_of_time)
        return LeadIn(self.lead_in_length, terms) if terms and self.lead_in_length else None

    @cached_property
    def row_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one row of each predictor's regressors."""
        shapes = {}
        for name, terms in by_predictor(self.terms).items():
            columns = (len(self.roles.observed),) if terms[0].of_each_column else ()
            shapes[name] = (*columns, max(placed.span.stop for placed in terms))
        return shapes

    def values(self, table: object, check_names: bool) -> np.ndarray:
        """Read the values of new data, with NaN in the columns that the model leaves out."""
        left_out = self.roles.left_out(len(self.columns.names))
        return self.columns.values(without_columns(table, left_out), check_names)

    def values_of(self, columns: list[int], table: object) -> np.ndarray:
        """Read the values of a table that holds just these columns of X."""
        symbols = self.columns.symbols
        theirs = {place: symbols[c] for place, c in enumerate(columns) if c in symbols}
        return Columns(self.named(columns), False, theirs).values(table, check_names=False)

    def subject_covariates(self, frame: Frame) -> np.ndarray:
        """Measure each subject's covariates from their origins, in shape (subjects, covariates)."""
        columns = self.roles.of_subjects
        by_subject = pd.DataFrame(frame.values[:, columns]).groupby(frame.subjects)
        low, high = by_subject.min().to_numpy(), by_subject.max().to_numpy()
        for subject, term in np.argwhere(low != high):
            problem = "is missing for" if np.isnan(low[subject, term]) else "varies within"
            raise ValueError(
                f"The subject covariate {self.named(columns)[term]!r} {problem} the subject "
                f"{frame.labels[subject]!r}. Each must have one value per subject; what changes "
                "in time belongs in terms."
            )
        return low - self.roles.origins[columns]

    def encode(
        self, frame: Frame, hsmm: HSMM, ruled_out: np.ndarray | None = None
    ) -> tuple[Rows, Grid]:
        """Lay the rows out step by step, and compute the columns of the terms.

        `ruled_out` marks the states that each row is known not to be in.
        """
        grid = frame.grid()
        check_regressors(len(grid.starts), sum(len(placed.labels) for placed in self.terms))
        if np.count_nonzero(grid.starts) > len(frame.labels) and not hsmm.transitions.irreducible:
            raise ValueError(
                f"X has a gap of more than {LONGEST_GAP:,} steps, after which a sequence starts "
                "afresh. That would be wrong for a chain that never returns to some states. Use "
                "longer steps, or put rows of NaN into the gap."
            )
        self.check_support(frame.values, hsmm.emissions.families)
        table = self.on_grid(frame, grid)
        if self.roles.covariates:
            self._check_covariates(table[grid.places])
            table = self._filled(table, grid)
        time, ages = frame.axis.steps(grid.ticks), ages_on(grid)
        x = {}
        if self.terms:
            steps = Steps(table, time, ages, schema=self.schema)
            x = regressors_at(self.terms, steps, self.row_shapes)
        # The chain starts afresh until the first modelled row, so that the start law applies there.
        # A periodic chain has the right law at every row.
        starts = grid.starts if self.lead_in else ages <= self.n_conditioned
        if ruled_out is None:
            ruled_out = np.zeros((len(table), 0), bool)
        else:
            ruled_out = grid.spread(ruled_out, False) & ~_only_lags(starts, grid)[:, None]
        rows = Rows(
            y=self._modelled(table, x, ages),
            x=x,
            ruled_out=ruled_out,
            starts=starts,
            time=time,
            ages=ages,
            table=table if self.depth else table[:, :0],
            emission_weight=self.emission_weight,
            lead_in=self.lead_in
            and replace(self.lead_in, holds_covariates=hsmm.start.follows_terms),
        )
        return rows, grid

    def on_grid(self, frame: Frame, grid: Grid) -> np.ndarray:
        """Give every step a row. Absent steps get NaN, except that clocks run on through them."""
        table = grid.spread(frame.values, np.nan)
        table = table.copy() if self.clocks else table
        for clock in self.clocks:
            clock.fill(table, grid)
        return table

    def _filled(self, table: np.ndarray, grid: Grid) -> np.ndarray:
        """Fill in missing covariates with their typical values, or with the subject's own."""
        columns = self.roles.covariates
        given, typical = table[:, columns], self.roles.typical[columns]
        if not np.isnan(given).any():
            return table
        if np.isnan(typical).any():
            first = pd.DataFrame(given).groupby(grid.subjects).transform("first").to_numpy()
            typical = np.where(np.isnan(typical), first, typical)
        table = table.copy()
        table[:, columns] = np.where(np.isnan(given), typical, given)
        return table

    def _modelled(
        self, table: np.ndarray, x: dict[str, np.ndarray], ages: np.ndarray
    ) -> np.ndarray:
        """Take the observed columns, with NaN for values that lack a lag and go unmodelled."""
        y = table[:, self.roles.observed]
        if self.n_conditioned:
            y[ages < self.n_conditioned] = np.nan
        for placed in (p for p in self.terms if p.term.depth and not p.on_switching):
            lacking = np.isnan(x[placed.name][placed.index]).any(axis=1)
            y[np.ix_(lacking, placed.columns)] = np.nan
        return y

    def check_support(self, values: np.ndarray, families: Sequence[Emission]) -> None:
        """Refuse values that their column's family cannot emit."""
        for column, family in zip(self.roles.observed, families, strict=False):  # scores have none
            words, allowed = family.allowed(values[:, column])
            if family._trials_column is not None:
                words += f", up to the trials in {family._trials_column!r}"
                allowed &= ~(values[:, column] > self._trials(values, family._trials_column))
            if (outside := ~(allowed | np.isnan(values[:, column]))).any():
                cure = "Choose another emission."
                if len(families) > 1:
                    cure = "Choose another emission for it, in a list with one per column."
                if family.support == "positive" and not values[outside, column].any():
                    cure = "Use emission='zero_inflated_gamma', or ZeroInflated(...)."
                if family.support == "circle":
                    cure = "Convert degrees with np.radians."
                raise ValueError(
                    f"{type(family).__name__} takes {words}, but column "
                    f"{self.columns.names[column]!r} has {values[outside, column][0]:g}, outside "
                    f"that support, at {name_rows(outside)}. {cure}"
                )
        for block in find_blocks(families, "emission_"):
            block.family._check_together(values[:, np.take(self.roles.observed, block.members)].T)

    def _trials(self, values: np.ndarray, name: str) -> np.ndarray:
        """Read and check the column that holds a binomial family's numbers of trials."""
        trials = values[:, positions("trials", [name], self.columns.names)[0]]
        if (wrong := (trials < 0) | (trials % 1 > 0)).any():
            raise ValueError(
                f"The trials in column {name!r} must be whole numbers of 0 or more, but it has "
                f"{trials[wrong][0]:g} at {name_rows(wrong)}."
            )
        return trials

    def _check_covariates(self, values: np.ndarray) -> None:
        """Refuse a covariate that is missing in a row where it would have an effect."""
        missing = np.isnan(values)
        any_observed = ~missing[:, self.roles.observed].all(axis=1)
        for placed in self.terms:
            for column in set(self.inputs(placed)) - set(self.roles.observed):
                if (lacking := missing[:, column] & (placed.on_switching | any_observed)).any():
                    raise ValueError(
                        f"The covariate {self.columns.names[column]!r} is NaN at "
                        f"{name_rows(lacking)}. Only observed columns may be missing: fill it in, "
                        "or drop those rows."
                    )


def check_regressors(n_steps: int, n_columns: int) -> None:
    """Refuse terms whose columns would not fit in memory, where a fit holds about three copies."""
    what = f"A model whose terms make {n_columns:,} columns at {n_steps:,} steps"
    check_cells(
        what, 3 * n_steps * n_columns, "Use fewer terms, harmonics or knots, or resample X."
    )


def ages_on(grid: Grid) -> np.ndarray:
    """Count, at each step, how many steps of its sequence come before it."""
    rows = np.arange(len(grid.starts))
    if not grid.starts[1:].any():
        return rows
    return rows - np.maximum.accumulate(np.where(grid.starts, rows, 0))


def _only_lags(starts: np.ndarray, grid: Grid) -> np.ndarray:
    """Mark the steps before a sequence's first modelled one, which are no part of its chain."""
    return np.append((starts & ~grid.starts)[1:], False)


def decided_by(rows: Rows, grid: Grid) -> np.ndarray:
    """For each step, find the one whose state it reports: itself, unless it is only a lag."""
    deciding = np.where(_only_lags(rows.starts, grid), len(rows), np.arange(len(rows)))
    return np.minimum.accumulate(deciding[::-1])[::-1]
