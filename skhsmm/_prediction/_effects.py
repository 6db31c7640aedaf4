"""How a quantity changes along one covariate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from .._data._placing import read_key
from .._fitting._errors import uncertainty
from .._hsmm._draws import Draws
from .._hsmm._hazards import Hazards
from .._hsmm._predictor import time_last
from .._hsmm._stretch import bounded, stretched_means
from .._hsmm._transitions import reachable
from .._limits import check_cells
from ..terms._steps import Column
from . import _held
from ._model import FittedModel

_N_VALUES = 50
_N_DRAWS = 1000
_OF_SWITCHING = ("dwell_mean", "transitions", "stationary")

Axes = dict[str, Sequence | np.ndarray]
"""The labels of each level of an index."""


def effect(
    model: FittedModel,
    quantity: str,
    along: Column,
    at: _held.Held | None,
    values: Sequence | None,
    level: float,
) -> pd.DataFrame:
    name = _held.name_of(model, "along", along)
    grid = _default_values(model, name) if values is None else np.array(values, object, ndmin=1)
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"values must be a list of values of {name!r}, got {values!r}.")
    others: dict[Column, object]
    others = {
        _held.name_of(model, "at", k): v
        for k, v in _held.one_row("at", {} if at is None else at).items()
    }
    x = _held.held_regressors(model, "at", {**others, name: grid})

    estimate, inner = _quantity(model, quantity, model.point, x)
    check_cells("This effect", _N_DRAWS * estimate.size, "Give fewer values.")
    drawn, _ = _quantity(model, quantity, _draws(model), x)
    estimate = estimate[0] if model.posterior.draws is None else drawn.mean(axis=0)
    lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0, method="nearest")

    states = model.named(np.arange(model.hsmm.n_states))
    axes = {name: _labels(model, name, grid), "state": states, **inner}
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    columns = {"estimate": estimate.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}
    return pd.DataFrame(columns, index).dropna()


def _default_values(model: FittedModel, name: str) -> np.ndarray:
    design, training = model.design, model.history("an effect without values")
    if design.memory is not None and name in design.memory.labels:
        ranges = vars(design.memory.term)["dwell_ranges_"]
        shortest, longest = ranges[design.memory.labels.index(name) // 2]
        return np.linspace(shortest, longest, _N_VALUES)
    if _held.is_time(model, name):
        periods = [1 / p.term.frequency_ for p in design.terms if hasattr(p.term, "frequency_")]
        return np.linspace(0, max(periods, default=len(training.values) - 1), _N_VALUES - 1)
    position = design.columns.names.index(name)
    seen = np.unique(training.values[:, position])
    seen = seen[~np.isnan(seen)]
    if symbols := design.columns.symbols.get(position):
        return np.array(symbols, object)[seen.astype(int)]
    if position in _held.factor_columns(model):
        return seen
    return np.linspace(seen[0], seen[-1], _N_VALUES)


def _labels(model: FittedModel, name: str, values: np.ndarray) -> pd.Index:
    """Time is given on the training clock, where that has dates."""
    if not _held.is_time(model, name):
        return pd.Index(values.tolist())
    axis, steps = model.history("the time").axis, _held.steps_since_start(model, values)
    if axis.kind not in ("naive", "zoned", "elapsed"):
        return pd.Index(steps)
    return axis.index(axis.origin + np.rint(steps * axis.step).astype(np.int64))


def _draws(model: FittedModel) -> Draws:
    if model.posterior.draws is not None or model.training is None or not model.spec.space.size:
        return model.thinned(_N_DRAWS)
    params = uncertainty(model.target("an interval", 1), model.posterior.point).draws
    draws = replace(model.point, params=params)
    return draws.only(slice(None, None, max(len(draws) // _N_DRAWS, 1)))


def _quantity(
    model: FittedModel, quantity: str, draws: Draws, x: dict[str, np.ndarray]
) -> tuple[np.ndarray, Axes]:
    """Of shape (draw, value, K), and then the axes that are given. NaN marks what has no row."""
    if quantity not in _OF_SWITCHING:
        return _emission(model, quantity, draws, x)
    count = len(next(iter(x.values())))
    if quantity == "dwell_mean":
        return _mean_dwells(draws, x, count), {}
    transitions = draws.hsmm.transitions
    matrices = np.exp(transitions.log_matrices(draws.params, time_last(x)))
    matrices = np.broadcast_to(matrices, (len(draws), count, *matrices.shape[2:]))
    if quantity == "transitions":
        states = model.named(np.arange(model.hsmm.n_states))
        return np.where(transitions.allowed, matrices, np.nan), {"next_state": states}
    if not reachable(transitions.matrix(model.posterior.point) > 0).all():
        raise ValueError("This chain leaves some states for good, so it has no stationary shares.")
    n_states = model.hsmm.n_states
    if n_states == 1:
        return np.ones((len(draws), count, 1)), {}
    system = np.swapaxes(np.eye(n_states) - matrices + 1.0, -1, -2)
    visits = np.linalg.solve(system, np.ones((n_states, 1)))[..., 0]
    time_spent = np.maximum(visits, 0.0) * _mean_dwells(draws, x, count)
    return time_spent / time_spent.sum(axis=-1, keepdims=True), {}


def _mean_dwells(draws: Draws, x: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Under terms on the hazard, those of the model's laws, which end in geometric tails."""
    dwells, hazards = draws.hsmm.dwells, Hazards(draws, time_last(x))
    if dwells.stretch is not None and dwells.hazard is None:
        stretches = bounded(np.swapaxes(hazards.stretches, 1, 2))
        return np.asarray(stretched_means(dwells.means(draws.params)[:, None], stretches))
    means = np.full((len(draws), count, len(draws.thresholds)), np.inf)
    for i in range(count):
        table = hazards.table(i)
        for state in np.flatnonzero(~dwells.absorbing):
            logits = table[:, state, : draws.thresholds[state]]
            survival = np.cumprod(expit(-logits), axis=1)
            tail = survival[:, -1] / np.maximum(expit(logits[:, -1]), 1e-300)
            means[:, i, state] = 1 + survival[:, :-1].sum(axis=1) + tail
    return means


def _emission(
    model: FittedModel, quantity: str, draws: Draws, x: dict[str, np.ndarray]
) -> tuple[np.ndarray, Axes]:
    design, emissions = model.design, model.hsmm.emissions
    target, columns = read_key("quantity", quantity, design, emissions, _OF_SWITCHING)
    name, count, each = target.removeprefix("emission_"), len(next(iter(x.values()))), []
    for column in columns:
        params = emissions.column(draws.params, column, x)
        values = emissions.families[column].expectation(params) if name == "mean" else params[name]
        values = np.broadcast_to(values, (len(draws), count, *values.shape[2:]))
        each.append(values.reshape(len(draws), count, emissions.n_states, -1))
    width = max(values.shape[-1] for values in each)
    result = np.full((*each[0].shape[:3], len(columns), width), np.nan)
    for i, values in enumerate(each):
        result[..., i, : values.shape[-1]] = values
    symbols = design.columns.symbols.get(design.roles.observed[columns[0]], ())
    are_named = len(columns) == 1 and len(symbols) == width
    axes: Axes = {
        "column": [design.observed_names[column] for column in columns],
        "category": list(symbols) if are_named else range(width),
    }
    return result, {level: labels for level, labels in axes.items() if len(labels) > 1}
