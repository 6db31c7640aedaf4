"""Whole series and dwells that the model could have made."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data._design import decided_by
from .._data._future import blank_frame
from .._data._sequences import Frame, Grid, read_frame
from .._hsmm._draws import Draws
from .._hsmm._dwell_laws import DwellLaw, dwell_laws, exact_thresholds
from .._hsmm._rows import Rows
from .._limits import MAX_THRESHOLD, check_cells, check_count
from ._each import each_subject
from ._model import FittedModel
from ._simulation import add_lags, simulate_states, simulate_values


def sample(
    model: FittedModel, n: int, covariates: Any, exact: bool, rng: np.random.Generator
) -> tuple[Any, np.ndarray]:
    """A series and its states, from the time of the first training row."""
    design, roles = model.design, model.design.roles
    blank = np.zeros((1, len(design.columns.names)))
    like = replace(model.training or read_frame(None, blank, None), labels=[None])
    frame = blank_frame(design, like, like.axis.origin, n, covariates)
    frame.values[:, roles.of_subjects] = roles.origins[roles.of_subjects]
    opening = like.values[like.ticks.argmin() :]
    clock = design.clock_columns
    frame.values[0, clock] = np.where(np.isnan(frame.values[0]), opening[0], frame.values[0])[clock]
    first_lags = opening[: min(design.n_lags, n), roles.observed]
    frame.values[: len(first_lags), roles.observed] = first_lags
    rows, grid = model.encode(frame)
    draws = model.point
    if exact:
        draws = replace(draws, thresholds=exact_thresholds(model.hsmm.dwells, draws[0], 1))
    states = simulate_states(draws, rows, 1, rng)[:, decided_by(rows, grid)]
    frame.values[:, roles.observed] = _values(model, draws, states, frame, rows, grid, rng)[0]
    for dial in design.dials:
        dial.fill(frame.values, grid)
    as_table = design.columns.named or design.columns.symbols or like.timed
    X = design.columns.table(frame.values, frame.index()) if as_table else frame.values
    return X, model.named(states[0])


def replicates(
    model: FittedModel, frame: Frame, count: int, given_states: bool, rng: np.random.Generator
) -> np.ndarray:
    check_cells("These replicates", count * frame.values.size, "Ask for fewer draws.")
    return each_subject(partial(_replicates, count, given_states), model, frame, rng=rng, axis=1)


def _replicates(
    count: int, given_states: bool, model: FittedModel, frame: Frame, rng: np.random.Generator
) -> np.ndarray:
    rows, grid = model.encode(frame)
    check_cells("These replicates", count * rows.y.size, "Ask for fewer draws.")
    draws = model.thinned(count)
    if given_states:
        states = draws.drawn_paths(rows, count, rng)
    else:
        states = simulate_states(draws, rows, count, rng)
    return _values(model, draws, states, frame, rows, grid, rng)[:, grid.places]


def _values(
    model: FittedModel,
    draws: Draws,
    states: np.ndarray,
    frame: Frame,
    rows: Rows,
    grid: Grid,
    rng: np.random.Generator,
) -> np.ndarray:
    """The first rows of each sequence, which an autoregression conditions on, are kept."""
    design = model.design
    y = simulate_values(draws, states, rows, rng)
    if design.n_lags:
        given = grid.spread(frame.values[:, design.roles.observed], np.nan)
        opening = np.convolve(grid.starts, np.ones(design.n_lags))[: len(rows), None] > 0
        known = np.where(opening, np.where(np.isnan(given), design.lag_origins, given), np.nan)
        add_lags(draws, states, y, known, design.lag_origins)
    return y


def sample_dwells(model: FittedModel, count: int, rng: np.random.Generator) -> np.ndarray:
    draws, absorbing = model.draws, model.hsmm.dwells.absorbing
    if absorbing.all():
        raise ValueError("A model that never leaves its state has no dwell times.")
    dwells = np.empty((count, len(absorbing)), np.int64)
    for i in range(min(count, len(draws))):
        own = dwells[i :: len(draws)]
        for j, law in enumerate(_laws(draws, i, 1, 1e-9, exact=False)):
            own[:, j] = np.searchsorted(-law.log_survival, rng.exponential(size=len(own)))
    return np.where(absorbing, np.inf, dwells) if absorbing.any() else dwells


def dwell_pmf(model: FittedModel, max_dwell: int | None, exact: bool) -> pd.DataFrame:
    if max_dwell is None:
        laws = zip(_laws(model.point, 0, 1, 1e-4, exact), model.hsmm.dwells.absorbing, strict=True)
        max_dwell = max((law.quantile(0.999) for law, endless in laws if not endless), default=1)
    length, draws = check_count("max_dwell", max_dwell, high=2 * MAX_THRESHOLD), model.draws
    total = sum(
        np.exp([law.log_pmf[:length] for law in _laws(draws, i, length, 2.0, exact)])
        for i in range(len(draws))
    )
    columns = {f"state_{j}": pmf / len(draws) for j, pmf in enumerate(np.asarray(total))}
    return pd.DataFrame(columns, index=pd.RangeIndex(1, length + 1, name="dwell"))


def _laws(draws: Draws, i: int, length: int, left_out: float, exact: bool) -> list[DwellLaw]:
    laws = dwell_laws(draws.hsmm.dwells, draws[i], max(length, draws.thresholds.max()), left_out)
    pairs = zip(laws, draws.thresholds, strict=True)
    return laws if exact else [law.approximated(threshold) for law, threshold in pairs]
