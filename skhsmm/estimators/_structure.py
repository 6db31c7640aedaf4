"""From settings and training rows to the design and the parts of the model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data._clocks import find_clocks
from .._data._design import Design
from .._data._periodicity import resolve_frequency
from .._data._placing import Request, place_terms
from .._data._roles import Roles, Uses, factors_among, without_columns
from .._data._sequences import Frame
from .._data._tables import Columns
from .._data._weight import automatic_weight
from .._hsmm._dwells import Dwells
from .._hsmm._emissions import Emissions
from .._hsmm._model import HSMM
from .._hsmm._predictor import by_predictor, predictor_of
from .._hsmm._start import Start
from .._hsmm._transitions import Transitions
from .._warn import warn
from ..exceptions import DataWarning
from ..families import Emission
from ..terms import Linear, Periodic
from ..terms._steps import position_of
from ._emission_choice import columns_of_trials, not_numeric, read_emissions, terms_of_trials
from ._settings import Settings

_FIRST_LEAD_IN = 48  # steps; a fit lengthens it until the start law has settled
_FEWEST_TIMES = 30  # rows; fewer could rise evenly by chance


def learn_columns(settings: Settings, table: object) -> tuple[Columns, np.ndarray]:
    """Columns that the model leaves out may hold anything, so they are never read."""
    if isinstance(table, pd.DataFrame) and settings.observed is not None:
        are_names = all(isinstance(name, str) for name in table.columns)
        names = list(table.columns) if are_names else Columns.numbered(table.shape[1]).names
        table = without_columns(table, _uses(settings, names).left_out(len(names)))
    return Columns.learn(table)


def _uses(settings: Settings, names: list[str]) -> Uses:
    terms = [(request.argument, request.term) for request in settings.terms]
    terms += [("trials", Linear(column)) for column in columns_of_trials(settings)]
    return Uses.of(names, settings.observed, terms, settings.subject_covariates)


def learn_structure(
    settings: Settings, columns: Columns, frame: Frame, seed: int
) -> tuple[Design, HSMM]:
    factors = factors_among((request.term for request in settings.terms), columns.names)
    roles = Roles.learn(_uses(settings, columns.names), frame.values, frame.subjects, factors)
    design = Design(columns, roles)
    check_learnable(frame.values[:, roles.observed], design.observed_names, settings.n_states)
    _warn_of_times(frame.values[:, roles.observed], design.observed_names)
    for column in set(roles.of_subjects) & set(columns.symbols):
        raise not_numeric(design, column, "Use pd.get_dummies")
    families = read_emissions(settings, frame.values, design)
    design.check_support(frame.values, families)

    grid = frame.grid()
    table = grid.spread(frame.values, np.nan)
    design = replace(design, clocks=find_clocks(table, grid, roles.covariates))
    harmonics, draws = _harmonics(settings, frame, roles.observed[0], seed)
    ending = np.flatnonzero(settings.allowed.any(axis=1)).tolist()
    requests = [*_each_once(settings.terms, columns.names), *harmonics]
    placed = place_terms(requests, design, Emissions(families, settings.n_states), frame, ending)
    design = replace(
        design,
        terms=(*placed, *terms_of_trials(families)),
        lead_in_length=_FIRST_LEAD_IN if settings.start == "stationary" else 0,
        frequency_draws=draws,
    )
    weight = _weight(settings, design, table[:, roles.observed])
    return replace(design, emission_weight=weight), build_hsmm(settings, design, families)


def _each_once(requests: tuple[Request, ...], names: list[str]) -> list[Request]:
    """A shorthand may name a column twice, to no effect."""
    distinct: dict[object, Request] = {}
    for number, request in enumerate(requests):
        inputs = tuple(position_of(request.argument, c, names) for c in request.term.inputs)
        distinct.setdefault((request.argument, inputs) if request.is_shorthand else number, request)
    return list(distinct.values())


def _harmonics(
    settings: Settings, frame: Frame, column: int, seed: int
) -> tuple[list[Request], np.ndarray | None]:
    """With the draws of the frequency, if that had to be estimated."""
    if (asked := settings.harmonics) is None:
        return [], None
    frequency, draws = resolve_frequency(asked.period, frame, column, np.random.default_rng(seed))
    term = Periodic._at_frequency(frequency, asked.count)
    return [Request("harmonics_on", key, term) for key in asked.keys], draws


def _weight(settings: Settings, design: Design, y: np.ndarray) -> float:
    if not isinstance(settings.emission_weight, str):
        return settings.emission_weight
    if any(not placed.on_switching for placed in design.feedback):
        raise ValueError(
            "emission_weight='auto' corrects for the dependence that lags model. Use one of "
            "the two, or give the weight as a number."
        )
    return automatic_weight(y)


def build_hsmm(settings: Settings, design: Design, families: tuple[Emission, ...]) -> HSMM:
    groups = by_predictor(design.terms).values()
    predictors = [predictor_of(terms, len(families)) for terms in groups]
    of_switching = {one.target: one for one in predictors if not one.acts_on}
    most_ways_out = settings.allowed.sum(axis=1).max()
    if "transitions" in of_switching and most_ways_out < 2:
        raise ValueError(
            "Terms on the transitions need n_states of 3 or more, and a state that 2 or more "
            "others may follow. With two states, put them on the hazard."
        )
    if of_switching and not most_ways_out:
        raise ValueError(
            "Terms on switching need n_states of 2 or more, and a state that another may follow."
        )
    return HSMM(
        Start(settings.start, settings.n_states),
        Dwells(settings.dwells, of_switching.get("hazard"), of_switching.get("dwell_mean")),
        Transitions.allowing(settings.allowed, of_switching.get("transitions")),
        Emissions(families, settings.n_states, tuple(one for one in predictors if one.acts_on)),
        settings.backend,
    )


def _warn_of_times(y: np.ndarray, names: list[str]) -> None:
    """scikit-learn's transformers turn a polars frame's dates into one more column of numbers."""
    if len(names) < 2 or len(y) < _FEWEST_TIMES:
        return
    for rises, name in zip(np.diff(y, axis=0).T, names, strict=True):
        if rises.min() > 0 and np.mean(rises < 1.001 * rises.min()) > 0.5:
            warn(
                f"Column {name!r} rises in even steps, as time does, but is modelled as a signal. "
                "Time belongs in the index of a pandas frame. If a step of a Pipeline made "
                "numbers of dates, give it such a frame, and set_output(transform='pandas').",
                DataWarning,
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
