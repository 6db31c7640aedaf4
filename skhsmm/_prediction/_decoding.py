"""Which state a series is in, and how well the model explains it. Results follow the input rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data._design import decided_by
from .._data._sequences import Frame, Grid
from .._hsmm._draws import log_forecast_density
from .._hsmm._rows import Rows
from .._limits import check_cells
from ._each import as_itself, each_subject, in_input_order, map_subjects
from ._filter import Filter
from ._model import FittedModel
from ._paths import posterior_paths
from ._predictive import pseudo_residuals
from ._stepping import log_sum


def best_path(model: FittedModel, frame: Frame) -> np.ndarray:
    return each_subject(_best_path, model, frame, with_draws=False)


def _best_path(model: FittedModel, frame: Frame) -> np.ndarray:
    rows, grid = model.encode(frame)
    return model.point.best_path(rows)[decided_by(rows, grid)[grid.places]]


def drawn_paths(
    model: FittedModel, frame: Frame, count: int, rng: np.random.Generator
) -> np.ndarray:
    check_cells("These paths", count * len(frame.values), "Ask for fewer paths.")
    return each_subject(partial(_drawn_paths, count), model, frame, rng=rng, axis=1)


def _drawn_paths(
    count: int, model: FittedModel, frame: Frame, rng: np.random.Generator
) -> np.ndarray:
    rows, grid = model.encode(frame)
    check_cells("These paths", count * len(rows), "Ask for fewer paths.")
    paths = posterior_paths(model.thinned(count), rows, count, rng)
    return paths[:, decided_by(rows, grid)[grid.places]]


def smoothed(model: FittedModel, frame: Frame) -> np.ndarray:
    return each_subject(_smoothed, model, frame)


def _smoothed(model: FittedModel, frame: Frame) -> np.ndarray:
    rows, grid = model.encode(frame)
    total = np.asarray(sum(one.smoothed for one in model.draws.possible_passes(rows)))
    return (total / total.sum(axis=1, keepdims=True))[decided_by(rows, grid)[grid.places]]


def filtered(model: FittedModel, frame: Frame) -> np.ndarray:
    if model.hsmm.effects is not None:
        return in_input_order(map_subjects(_filtered_in_time, model, frame), frame)
    rows, grid = model.encode(frame)
    total = np.asarray(sum(one.filtered() for one in model.draws.possible_passes(rows)))
    return total[grid.places] / len(model.draws)


def _filtered_in_time(model: FittedModel, frame: Frame) -> np.ndarray:
    """A new subject is learnt as its rows come, so that no row's answer depends on later ones."""
    return Filter(model).update(frame)


def log_densities(model: FittedModel, frame: Frame) -> np.ndarray:
    """Of each row given those before it, and NaN where it has no modelled value."""
    if model.hsmm.effects is not None:
        return in_input_order(map_subjects(_log_densities_in_time, model, frame), frame)
    rows, grid = model.encode(frame)
    total = np.full(len(rows), -np.inf)
    for one in model.draws.passes(rows):
        total = np.logaddexp(
            total, log_forecast_density(one.log_predicted, one.log_emissions, rows)
        )
    return np.where(rows.observed, total - np.log(len(model.draws)), np.nan)[grid.places]


def _log_densities_in_time(model: FittedModel, frame: Frame) -> np.ndarray:
    filter_, parts = Filter(model), []
    for rows, places in filter_.stretches(frame):
        densities = log_sum(log_forecast_density(*filter_.take_in(rows), rows), axis=0)
        parts.append(np.where(rows.observed, densities, np.nan)[places])
    return np.concatenate(parts)


def log_likelihood(model: FittedModel, frame: Frame) -> float:
    if model.hsmm.effects is not None:
        return sum(map_subjects(partial(as_itself, log_likelihood, False), model, frame))
    return model.point.first_pass(model.encode(frame)[0]).value


def residuals(model: FittedModel, frame: Frame, rng: np.random.Generator) -> np.ndarray:
    return each_subject(_residuals, model, frame, rng=rng)


def _residuals(model: FittedModel, frame: Frame, rng: np.random.Generator) -> np.ndarray:
    rows, grid = model.encode(frame)
    return pseudo_residuals(model.draws, rows, rng, bool(model.design.feedback))[grid.places]


def information_criteria(
    model: FittedModel, frame: Frame, ruled_out: np.ndarray | None = None, with_icl: bool = False
) -> dict[str, float]:
    """AIC, BIC and, at the price of a decoding, ICL."""
    rows, _ = model.encode(frame, ruled_out)
    value, size = model.point.first_pass(rows).value, model.n_parameters
    penalty = size * float(np.log(rows.observed.sum()))
    criteria = {"aic": 2 * size - 2 * value, "bic": penalty - 2 * value}
    if not with_icl:
        return criteria
    off_path = model.point.best_path(rows)[:, None] != np.arange(model.hsmm.n_states)
    along_path = replace(rows, ruled_out=off_path & rows.observed[:, None])
    return criteria | {"icl": penalty - 2 * model.point.first_pass(along_path).value}


def segments(model: FittedModel, frame: Frame) -> pd.DataFrame:
    if model.hsmm.effects is not None:
        tables = map_subjects(partial(as_itself, segments, False), model, frame)
        return pd.concat(tables, ignore_index=True)
    rows, grid = model.encode(frame)
    path = model.point.best_path(rows)[decided_by(rows, grid)]
    return visits_along(path, model, frame, rows, grid)


def visits_along(
    path: np.ndarray, model: FittedModel, frame: Frame, rows: Rows, grid: Grid
) -> pd.DataFrame:
    """The table of `segments`, for a path with a state at every step of the grid."""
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
