"""Finding the states of a series, and scoring how well the model explains it.

Every result that has a value for each row is in the order of the input rows.
"""

from bisect import bisect_left
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data._design import decided_by
from .._data._labels import read_labels
from .._data._sequences import Frame, Grid
from .._hsmm._draws import check_possible, log_forecast_density
from .._hsmm._rows import Rows
from .._limits import check_cells
from ._hook import each_subject, replaceable, subjects_are_alike
from ._model import FittedModel
from ._paths import posterior_paths
from ._predictive import pseudo_residuals
from ._widening import each_width

_IMPOSSIBLE_BELOW = -1e20  # A move that a dwell law forbids has a log probability near -1e30.


def read_known_states(model: FittedModel, known: Any, X: Any, frame: Frame) -> np.ndarray | None:
    """Turn ``known_states`` into a (rows, K) mask of the states that are ruled out, or None.

    Labels that no path of the model can follow are an error that names the first such row.
    """
    ruled_out = states_ruled_out(model, known, X, frame)
    if ruled_out is None:
        return None
    if (row := _first_impossible_label(model, frame, ruled_out)) is not None:
        raise ValueError(
            f"No path of states agrees with known_states at row {row} of X, given the labels "
            "before it. The model forbids that move or that length of visit, or that state cannot "
            "emit the row's value. Correct the label, or mark it as unknown with None."
        )
    return ruled_out


def states_ruled_out(model: FittedModel, known: Any, X: Any, frame: Frame) -> np.ndarray | None:
    """Turn ``known_states`` into a (rows, K) mask, under the model's own names for its states."""
    if known is None:
        return None
    n_states = model.hsmm.n_states
    ruled_out, names = read_labels(known, X, frame, np.ones((n_states, n_states), bool))
    assert ruled_out is not None
    if names is not None:  # They were numbered without regard to the names that the model has.
        labelled = ruled_out.any(axis=1)
        used, codes = np.unique(ruled_out[labelled].argmin(axis=1), return_inverse=True)
        states = np.array([model.state_number("known_states", names[code]) for code in used], int)
        ruled_out[labelled] = states[codes, None] != np.arange(n_states)
    return ruled_out


def _first_impossible_label(model: FittedModel, frame: Frame, ruled_out: np.ndarray) -> int | None:
    """Find the earliest input row whose label makes the rows impossible, if there is one."""
    model, rows, grid = model.applied_to(frame)

    def log_likelihood_up_to(step: int) -> float:
        earlier = ruled_out & (grid.places <= step)[:, None]
        return model.point.log_likelihood(_with_labels(rows, grid, earlier))

    unlabelled = log_likelihood_up_to(-1)
    check_possible(unlabelled)

    def is_impossible(step: int) -> bool:
        return not log_likelihood_up_to(step) - unlabelled > _IMPOSSIBLE_BELOW

    if not is_impossible(len(rows)):
        return None
    step = bisect_left(range(len(rows)), True, key=is_impossible)
    return int(np.flatnonzero(grid.places == step)[0])


def _with_labels(rows: Rows, grid: Grid, ruled_out: np.ndarray | None) -> Rows:
    """Rule states out at the input rows.

    A row that only serves as a lag takes the state of the first modelled row, so its label goes
    to that row.
    """
    if ruled_out is None:
        return rows
    on_grid = np.zeros((len(rows), ruled_out.shape[1]), bool)
    at, states = ruled_out.nonzero()
    on_grid[decided_by(rows, grid)[grid.places[at]], states] = True
    return replace(rows, ruled_out=on_grid)


def _input_steps(model: FittedModel, rows: Rows, grid: Grid) -> slice | np.ndarray:
    """Find the step of the grid whose state each input row takes."""
    if model.design.n_conditioned:
        return decided_by(rows, grid)[grid.places]
    return slice(None) if grid.is_input else grid.places


def best_path(model: FittedModel, frame: Frame, ruled_out: np.ndarray | None = None) -> np.ndarray:
    """Return each row's state on the most probable path."""
    return each_subject(model, _best_path, frame, ruled_out, with_draws=False)


def _best_path(model: FittedModel, frame: Frame, ruled_out: np.ndarray | None) -> np.ndarray:
    """Do what `best_path` does, for subjects that all have the same parameters."""
    model, rows, grid = model.applied_to(frame)
    path = model.point.best_path(_with_labels(rows, grid, ruled_out))
    return path[_input_steps(model, rows, grid)]


def drawn_paths(
    model: FittedModel,
    frame: Frame,
    count: int,
    rng: np.random.Generator,
    ruled_out: np.ndarray | None = None,
) -> np.ndarray:
    """Draw (count, rows) paths of states, given the rows."""
    check_cells("These paths", count * len(frame.values), "Ask for fewer paths.")
    return each_subject(model, partial(_drawn_paths, count), frame, ruled_out, rng=rng, axis=1)


def _drawn_paths(
    count: int,
    model: FittedModel,
    frame: Frame,
    ruled_out: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Do what `drawn_paths` does, for subjects that all have the same parameters."""
    model, rows, grid = model.applied_to(frame)
    check_cells("These paths", count * len(rows), "Ask for fewer paths.")
    paths = posterior_paths(model.thinned(count), _with_labels(rows, grid, ruled_out), count, rng)
    return paths[:, _input_steps(model, rows, grid)]


def smoothed(model: FittedModel, frame: Frame, ruled_out: np.ndarray | None = None) -> np.ndarray:
    """Return the (rows, K) probabilities of the states, given the whole sequence."""
    return each_subject(model, _smoothed, frame, ruled_out)


def _smoothed(model: FittedModel, frame: Frame, ruled_out: np.ndarray | None) -> np.ndarray:
    """Do what `smoothed` does, for subjects that all have the same parameters."""
    model, rows, grid = model.applied_to(frame)
    probabilities = model.draws.mean_smoothed(_with_labels(rows, grid, ruled_out))
    return probabilities[_input_steps(model, rows, grid)]


@replaceable
def filtered(model: FittedModel, frame: Frame) -> np.ndarray:
    """Return the (rows, K) probabilities of the states, given each row and those before it."""
    rows, grid = model.encode(frame)
    total = np.zeros((len(rows), model.hsmm.n_states))
    for thresholds, which in each_width(model.widening.along(rows)):
        for one in model.draws.widened(thresholds).possible_passes(rows):
            total[which] += one.filtered()[which]
    return total[grid.places] / len(model.draws)


@replaceable
def log_densities(model: FittedModel, frame: Frame) -> np.ndarray:
    """Return each row's log density given those before it, or NaN if it has no modelled value."""
    rows, grid = model.encode(frame)
    total = np.full(len(rows), -np.inf)
    for thresholds, which in each_width(model.widening.along(rows)):
        for one in model.draws.widened(thresholds).passes(rows):
            densities = log_forecast_density(one.log_predicted, one.log_emissions, rows)
            total[which] = np.logaddexp(total[which], densities[which])
    return np.where(rows.observed, total - np.log(len(model.draws)), np.nan)[grid.places]


def mean_log_density(model: FittedModel, frame: Frame) -> float:
    """Average `log_densities` over the rows that have a modelled value."""
    if subjects_are_alike(model) and len(model.draws) == 1 and model.design.emission_weight == 1:
        # Here the rows' log densities add up to the log-likelihood, which is quicker to find.
        model, rows, _ = model.applied_to(frame)
        total, count = model.draws.log_likelihood(rows), np.count_nonzero(rows.observed)
    else:
        densities = log_densities(model, frame)
        total, count = np.nansum(densities), np.count_nonzero(~np.isnan(densities))
    if not count:
        raise ValueError("X is all NaN, or too short for its lags: there is nothing to score.")
    return float(total / count)


@replaceable
def log_likelihood(model: FittedModel, frame: Frame) -> float:
    """Return the log-likelihood of all the rows at the point estimate."""
    model, rows, _ = model.applied_to(frame)
    return model.point.log_likelihood(rows)


def residuals(model: FittedModel, frame: Frame, rng: np.random.Generator) -> np.ndarray:
    """Return each value's pseudo-residual, which is standard normal if the model is right."""
    return each_subject(model, _residuals, frame, rng=rng)


def _residuals(model: FittedModel, frame: Frame, rng: np.random.Generator) -> np.ndarray:
    model, rows, grid = model.applied_to(frame)
    return pseudo_residuals(model.draws, rows, rng, bool(model.design.feedback))[grid.places]


def information_criteria(
    model: FittedModel, frame: Frame, ruled_out: np.ndarray | None = None, with_icl: bool = False
) -> dict[str, float]:
    """Return AIC and BIC, and if asked also ICL, which costs a decoding of the rows."""
    model, rows, _ = model.applied_to(frame, ruled_out)
    value, size = model.point.log_likelihood(rows), model.n_parameters
    penalty = size * float(np.log(rows.observed.sum()))
    criteria = {"aic": 2 * size - 2 * value, "bic": penalty - 2 * value}
    if not with_icl:
        return criteria
    off_path = model.point.best_path(rows)[:, None] != np.arange(model.hsmm.n_states)
    along_path = replace(rows, ruled_out=off_path & rows.observed[:, None])
    return criteria | {"icl": penalty - 2 * model.point.log_likelihood(along_path)}


@replaceable
def segments(model: FittedModel, frame: Frame, ruled_out: np.ndarray | None = None) -> pd.DataFrame:
    """Tabulate the visits of the most probable path."""
    model, rows, grid = model.applied_to(frame)
    path = model.point.best_path(_with_labels(rows, grid, ruled_out))[decided_by(rows, grid)]
    return visits_along(path, model, frame, rows, grid)


def visits_along(
    path: np.ndarray, model: FittedModel, frame: Frame, rows: Rows, grid: Grid
) -> pd.DataFrame:
    """Make the table of `segments` from a path that has a state at every step of the grid."""
    first = np.flatnonzero(grid.starts | (np.diff(path, prepend=-1) != 0))
    last = np.append(first[1:], len(path)) - 1
    columns: dict[str, Any] = {}
    if frame.labels != [None]:
        columns["subject"] = [frame.labels[subject] for subject in grid.subjects[first]]
    columns["state"] = model.named(path[first])
    columns["start"] = frame.axis.index(grid.ticks[first])
    columns["end"] = frame.axis.index(grid.ticks[last])
    columns["length"] = lengths = last - first + 1
    if frame.axis.kind == "business days":
        columns["duration"] = (columns["end"] - columns["start"] + pd.Timedelta("1D")).round("D")
    elif frame.axis.kind != "integer":
        columns["duration"] = pd.to_timedelta(lengths * frame.axis.step, "us")
    columns["missing"] = np.add.reduceat(~rows.observed, first) / lengths
    columns["censored"] = grid.starts[first] | np.append(grid.starts, True)[last + 1]
    return pd.DataFrame(columns)
