"""The first step of a fit: reading the training data, and learning what each column is for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data._clocks import find_clocks
from .._data._design import Design
from .._data._labels import Labels, read_labels
from .._data._periodicity import resolve_frequency
from .._data._placing import Request
from .._data._roles import Roles, Uses, factors_among, without_columns
from .._data._sequences import Frame, read_frame
from .._data._tables import Columns, as_table, check_y
from ..terms import Linear, Periodic
from ._settings import Settings

_FEWEST_TIMES = 30  # Fewer rows than this could rise in even steps by chance.


@dataclass(frozen=True)
class Training:
    """The training data, with all that is learnt from them before a model is specified."""

    frame: Frame
    labels: Labels
    design: Design  # It has no terms yet, since those depend on the emission families.
    terms: tuple[Request, ...]  # The harmonic estimator's are among them, with their period.

    @cached_property
    def in_time(self) -> np.ndarray:
        """The (rows, columns) values that are modelled, with one sequence after another."""
        order = np.argsort(self.frame.subjects, kind="stable")
        values = self.frame.values[:, self.design.roles.observed][order]
        return values[~np.isnan(values).all(axis=1)]


def read_training(
    settings: Settings, X: object, y: object, groups: object, known_states: object
) -> Training:
    """Check the arguments of ``fit``, and refuse data from which nothing can be learnt."""
    table = as_table(X)
    columns, values = _learn_columns(settings, table)
    frame = read_frame(table, values, groups)
    check_y(y, X, len(values))
    if settings.counts_states and known_states is not None:
        raise ValueError("n_states='auto' cannot go with known_states. Give it as a number.")
    labels = read_labels(known_states, X, frame, settings.allowed)

    factors = factors_among((request.term for request in settings.terms), columns.names)
    roles = Roles.learn(_uses(settings, columns.names), frame.values, frame.subjects, factors)
    design = Design(columns, roles)
    check_learnable(frame.values[:, roles.observed], design.observed_names, settings.n_states)
    if settings.observed is None:
        _refuse_times(frame, roles.observed, design.observed_names)
    for column in set(roles.of_subjects) & set(columns.symbols):
        raise not_numeric(design, column, "Use pd.get_dummies")

    grid = frame.grid()
    on_grid = grid.spread(frame.values, np.nan)
    harmonics, frequency_draws = _harmonics(settings, frame, roles.observed[0])
    design = replace(
        design,
        clocks=find_clocks(on_grid, grid, roles.covariates),
        emission_weight=1.0 if settings.emission_weight == "auto" else settings.emission_weight,
        frequency_draws=frequency_draws,
    )
    return Training(frame, labels, design, (*settings.terms, *harmonics))


def _learn_columns(settings: Settings, table: Any) -> tuple[Columns, np.ndarray]:
    """Read the table as numbers. Columns that the model leaves out may hold anything."""
    if isinstance(table, pd.DataFrame) and table.columns.inferred_type == "integer":
        _refuse_numbers_as_names(settings, table.columns.tolist())
    if settings.observed is not None and np.ndim(table) == 2:
        is_named = isinstance(table, pd.DataFrame) and table.columns.inferred_type == "string"
        names = list(table) if is_named else Columns.numbered(np.shape(table)[1]).names
        table = without_columns(table, _uses(settings, names).left_out(len(names)))
    return Columns.learn(table)


def _refuse_numbers_as_names(settings: Settings, names: list[int]) -> None:
    """Refuse a number that names one column of X, and is the position of another."""
    read = [column for request in settings.terms for column in request.term.inputs]
    for column in (*(settings.observed or ()), *settings.subject_covariates, *read):
        if column in names and names.index(column) != column:
            raise ValueError(
                f"The number {column} means a position among the columns of X, but it is also the "
                "name of another of them. Name the columns with text, as in X.rename(columns=str)."
            )


def _uses(settings: Settings, names: list[str]) -> Uses:
    terms = [(request.argument, request.term) for request in settings.terms]
    terms += [("trials", Linear(column)) for column in settings.columns_of_trials]
    return Uses.of(names, settings.observed, terms, settings.subject_covariates)


def _harmonics(
    settings: Settings, frame: Frame, column: int
) -> tuple[list[Request], np.ndarray | None]:
    """Make the harmonic estimator's terms, with the draws of any frequency that was estimated."""
    if (asked := settings.harmonics) is None:
        return [], None
    rng = np.random.default_rng(settings.seed)
    frequency, draws = resolve_frequency(asked.period, frame, column, rng)
    term = Periodic._at_frequency(frequency, asked.count)
    return [Request("harmonics_on", key, term) for key in asked.keys], draws


def not_numeric(design: Design, column: int, cure: str) -> ValueError:
    """Make the error for a column of text where numbers are needed."""
    return ValueError(
        f"Column {design.columns.names[column]!r} of X is not numeric: it has the values "
        f"{design.columns.symbols[column][:5]}. {cure} if they are symbols; subjects belong in the "
        "index or groups, and `observed` can leave a column out."
    )


def _refuse_times(frame: Frame, observed: list[int], names: list[str]) -> None:
    """Refuse a column of times, such as the dates that a scaler has turned into numbers."""
    if len(observed) < 2 or len(frame.values) < _FEWEST_TIMES + len(frame.labels):
        return
    order = np.argsort(frame.subjects, kind="stable")
    within = np.diff(frame.subjects[order]) == 0
    for column, name in zip(observed, names, strict=True):
        rises = np.diff(frame.values[order, column])[within]
        # The margin allows for jitter, and for the unequal lengths of months.
        if rises.min() > 0 and np.mean(np.abs(rises / np.median(rises) - 1) < 0.1) > 0.5:
            raise ValueError(
                f"Column {name!r} rises in even steps, as time does, so it cannot be a signal of "
                "the states. Time belongs in the index of a pandas frame. If a step of a Pipeline "
                "made numbers of dates, give it such a frame, and set_output(transform='pandas'). "
                "To model the column all the same, list it in `observed`."
            )


def check_learnable(y: np.ndarray, names: list[str], n_states: int, where: str = "") -> None:
    """Refuse observed columns from which nothing can be learnt."""
    for column, name in zip(y.T, names, strict=True):
        seen = column[~np.isnan(column)]
        if not len(seen):
            raise ValueError(f"Column {name!r} is all NaN{where}: every value is missing.")
        if len(seen) < max(2, n_states):
            raise ValueError(
                f"Column {name!r} has {len(seen)} sample(s) that are not missing{where}, too few "
                f"for n_states={n_states}."
            )
        if seen.any() and not 1e-100 < np.abs(seen).max() < 1e100:
            raise ValueError(f"Column {name!r} is too large or too small to square; rescale it.")
    if (np.nanmin(y, axis=0) == np.nanmax(y, axis=0)).all():
        others = ", as is every other" if len(names) > 1 else ""
        raise ValueError(
            f"Column {names[0]!r} is constant{where}, at {np.nanmin(y[:, 0]):g}{others}, so X "
            "shows no states."
        )
