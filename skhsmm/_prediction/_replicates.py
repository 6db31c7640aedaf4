"""Simulation of whole series and of single dwells, and the table of the dwell laws."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._data._design import decided_by
from .._data._future import blank_frame
from .._data._sequences import Frame, Grid, read_frame
from .._hsmm._draws import Draws
from .._hsmm._dwell_laws import DwellLaw, dwell_laws, exact_thresholds
from .._hsmm._predictor import Regressors, time_last
from .._hsmm._rows import Rows
from .._limits import MAX_THRESHOLD, check_cells, check_count
from ._effects import held_regressors, one_row
from ._hook import each_subject
from ._memory import PathMemories, with_columns
from ._model import FittedModel
from ._paths import posterior_paths
from ._simulation import Feedback, simulate_states, simulate_values


def sample(
    model: FittedModel, n: int, covariates: Any, exact: bool, rng: np.random.Generator
) -> tuple[Any, np.ndarray]:
    """Simulate a series and its states, from the time of the first training row."""
    design, roles = model.design, model.design.roles
    blank = np.zeros((1, len(design.columns.names)))
    like = replace(model.training or read_frame(None, blank, None), labels=[None])
    frame = blank_frame(design, like, like.axis.origin, n, covariates)
    frame.values[:, roles.of_subjects] = roles.origins[roles.of_subjects]
    opening = like.values[like.ticks.argmin() :]
    clock = design.clock_columns
    frame.values[0, clock] = np.where(np.isnan(frame.values[0]), opening[0], frame.values[0])[clock]
    if design.n_conditioned:
        first_lags = _first_steps(like, min(design.n_conditioned, n))[:, roles.observed]
        frame.values[: len(first_lags), roles.observed] = first_lags
    rows, grid = design.encode(frame, model.hsmm)
    draws, dwells = model.point, model.hsmm.dwells
    if exact:
        longest = dwells.at_longest(draws[0], rows.regressors)
        thresholds = exact_thresholds(
            dwells, longest, draws.thresholds.max() if design.memory else 1
        )
        draws = replace(draws, thresholds=thresholds)
    else:
        draws = model.suited_to(rows).point
    y, states = _simulated(model, draws, rows, grid, 1, rng)
    frame.values[:, roles.observed] = y[0]
    for one in design.clocks:
        one.fill(frame.values, grid)
    as_table = design.columns.named or design.columns.symbols or like.timed
    X = design.columns.table(frame.values, frame.index()) if as_table else frame.values
    return X, model.named(states[0].astype(np.int64))


def _first_steps(frame: Frame, count: int) -> np.ndarray:
    """Return the values at the first steps of the earliest sequence, with NaN in its gaps."""
    earliest = frame.alone(np.flatnonzero(frame.subjects == frame.subjects[frame.ticks.argmin()]))
    return earliest.grid().spread(earliest.values, np.nan)[:count]


def replicates(
    model: FittedModel, frame: Frame, count: int, given_states: bool, rng: np.random.Generator
) -> np.ndarray:
    """Simulate `count` series at the frame's times and covariates."""
    check_cells("These replicates", count * frame.values.size, "Ask for fewer draws.")
    return each_subject(model, partial(_replicates, count, given_states), frame, rng=rng, axis=1)


def _replicates(
    count: int, given_states: bool, model: FittedModel, frame: Frame, rng: np.random.Generator
) -> np.ndarray:
    """Do the work of `replicates` for a model without random effects."""
    model, rows, grid = model.applied_to(frame)
    check_cells("These replicates", count * rows.y.size, "Ask for fewer draws.")
    draws = model.thinned(count)
    states = posterior_paths(draws, rows, count, rng) if given_states else None
    return _simulated(model, draws, rows, grid, count, rng, states)[0][:, grid.places]


def _simulated(
    model: FittedModel,
    draws: Draws,
    rows: Rows,
    grid: Grid,
    count: int,
    rng: np.random.Generator,
    states: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate values and states. The rows that an autoregression conditions on are kept."""
    design, decided = model.design, decided_by(rows, grid)
    memories = None
    if design.memory is not None:
        rows = with_columns(rows, design.memory, 0.0)
        memories = PathMemories(design.memory, draws, count)
    if design.feedback:
        table = rows.table.copy()
        modelled = np.flatnonzero(rows.ages >= design.n_conditioned)
        table[modelled[:, None], design.roles.observed] = np.nan
        rows = replace(rows, table=table)
    if states is None and design.feeds_switching:
        longer, places = rows.with_lead_in()
        longer, every = replace(longer, lead_in=None), np.arange(len(longer))
        feedback = Feedback(draws, design, longer, count, every)
        states = simulate_states(draws, longer, count, rng, None, memories, feedback)[:, places]
        return feedback.values[:, places], states[:, decided]
    if states is None:
        states = simulate_states(draws, rows, count, rng, memories=memories)[:, decided]
    if not design.feedback:
        return simulate_values(draws, states, rows, rng), states
    feedback = Feedback(draws, design, rows, count, np.arange(len(rows)))
    feedback.along(states, rng)
    return feedback.values, states


def sample_dwells(model: FittedModel, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` dwells for each state, spread over the draws of the parameters."""
    draws, absorbing = model.draws, model.hsmm.dwells.absorbing
    if absorbing.all():
        raise ValueError("A model that never leaves its state has no dwell times.")
    dwells = np.empty((count, len(absorbing)), np.int64)
    for i in range(min(count, len(draws))):
        of_draw = dwells[i :: len(draws)]
        for j, law in enumerate(_laws(draws, i, 1, 1e-9, exact=False)):
            of_draw[:, j] = np.searchsorted(-law.log_survival, rng.exponential(size=len(of_draw)))
    return np.where(absorbing, np.inf, dwells) if absorbing.any() else dwells


def dwell_pmf(
    model: FittedModel, max_dwell: int | None, exact: bool, covariates: object = None
) -> pd.DataFrame:
    """Tabulate each state's dwell law, averaged over the draws of the parameters."""
    held = None if covariates is None else one_row("covariates", covariates)
    x = None if held is None else time_last(held_regressors(model, "covariates", held))
    if x is not None:
        model = replace(model, thresholds=model.widening.holding(x)[0])
    if max_dwell is None:
        laws = _laws(model.point, 0, 1 if x is None else MAX_THRESHOLD, 1e-4, exact, x)
        ending = compress(laws, ~model.hsmm.dwells.absorbing)
        max_dwell = max((law.quantile(0.999) for law in ending), default=1)
    length, draws = check_count("max_dwell", max_dwell, high=2 * MAX_THRESHOLD), model.draws
    total = sum(
        np.exp([law.log_pmf[:length] for law in _laws(draws, i, length, 2.0, exact, x)])
        for i in range(len(draws))
    )
    columns = {f"state_{j}": pmf / len(draws) for j, pmf in enumerate(np.asarray(total))}
    return pd.DataFrame(columns, index=pd.RangeIndex(1, length + 1, name="dwell"))


def _laws(
    draws: Draws, i: int, length: int, left_out: float, exact: bool, x: Regressors | None = None
) -> list[DwellLaw]:
    """List the dwell laws of draw `i`, under one row of regressors or else at their origin."""
    dwells, params = draws.hsmm.dwells, draws[i]
    if x is not None and dwells.stretch is not None:
        params = dwells.stretched(params, dwells.stretches(params, x)[:, 0])
    laws = dwell_laws(dwells, params, max(length, draws.thresholds.max()), left_out)
    if not exact:
        laws = list(map(DwellLaw.approximated, laws, draws.thresholds))
    if x is not None and dwells.hazard is not None:
        laws = list(map(DwellLaw.shifted, laws, dwells.shifts(draws[i], x)[:, 0]))
    return laws
