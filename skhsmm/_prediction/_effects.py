"""How a quantity changes along one covariate, while the others are held still."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._data._placing import read_key
from .._data._roles import factors_among, typical_values
from .._fitting._uncertainty import uncertainty
from .._hsmm._draws import Draws
from .._hsmm._hazards import Hazards
from .._hsmm._predictor import PlacedTerm, regressors_at, time_last
from .._hsmm._transitions import reachable
from .._limits import check_cells
from ..terms import Memory, Steps
from ..terms._steps import Column, position_of
from ._model import FittedModel
from ._widening import each_width

TIME = "time"
"""The name by which users refer to what periodic terms read, as if it were a column."""

Held = Mapping[Column, object]
"""The values at which some columns are held. Each has one, or as many as the others have."""


def one_row(argument: str, given: object) -> Held:
    """Read one value for each of some columns, from a dict, a Series or a one-row frame."""
    if isinstance(given, pd.DataFrame) and len(given) == 1:
        given = given.iloc[0]
    held = given.to_dict() if isinstance(given, pd.Series) else given
    if not isinstance(held, Mapping) or any(map(np.ndim, held.values())):
        raise ValueError(
            f"{argument} must give one value for each of some columns, as in {{'dose': 2}}; got "
            f"{given!r}."
        )
    return held


def read_columns(model: FittedModel) -> list[int]:
    """Return the positions of the columns that some term reads."""
    design = model.design
    read = {column for placed in design.terms for column in design.inputs(placed)}
    if any(not placed.term.inputs for placed in design.feedback):
        read.update(design.roles.observed)
    return sorted(read)


def name_of(model: FittedModel, argument: str, column: Column) -> str:
    """Return the name of a column or other input that a term reads, or else raise an error."""
    design = model.design
    names = design.named(read_columns(model)) + [TIME] * design.uses_time
    names += design.memory.labels if design.memory else ()
    is_position = not isinstance(column, str)
    if is_position:
        column = design.columns.names[position_of(argument, column, design.columns.names)]
    if column not in names:
        raise ValueError(f"{argument} names {column!r}, but the model's terms read only {names}.")
    return str(column)


def is_time(model: FittedModel, name: str) -> bool:
    """Whether this name means the time that periodic terms read, and not a column."""
    return name == TIME and name not in model.design.named(read_columns(model))


def held_regressors(model: FittedModel, argument: str, held: Held) -> dict[str, np.ndarray]:
    """Build one row of regressors for each of the values at which covariates are `held`.

    Other columns take their typical values, and periodic terms their average of 0.
    """
    design, names = model.design, model.design.columns.names
    given = {name_of(model, argument, key): np.array(v, object, ndmin=1) for key, v in held.items()}
    count = max(map(len, given.values()), default=1)
    table, time = np.tile(_typical(model), (count, 1)), None
    memory_labels = design.memory.labels if design.memory else ()
    dwells = {label: given.pop(label) for label in memory_labels if label in given}
    for name, values in given.items():
        if is_time(model, name):
            time = np.broadcast_to(1 + steps_since_start(model, values), count)
            continue
        coded = design.values_of([names.index(name)], pd.DataFrame({name: values}))
        if np.isnan(coded).any():
            raise ValueError(f"The values of {name!r} must not be missing.")
        table[:, names.index(name)] = coded[:, 0]
    terms = [p for p in design.terms if time is not None or not p.term._is_of_time]
    steps = Steps(table, time, np.full(count, design.depth), schema=design.schema, stride=0)
    x = regressors_at(terms, steps, design.row_shapes)
    if design.memory is not None:
        x[design.memory.name][design.memory.index] = _memory_columns(design.memory, dwells, count)
    return x


def _memory_columns(placed: PlacedTerm, dwells: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Build the columns of a `Memory` from some past dwells, taking the others as typical."""
    assert isinstance(placed.term, Memory)
    table = np.tile(placed.term.typical_dwells_.repeat(2), (count, 1))
    for label, values in dwells.items():
        numbers = np.asarray(pd.to_numeric(values, errors="coerce"), float)
        if not (numbers >= 1).all():
            raise ValueError(f"{label} is a dwell, of 1 step or more; got {values.tolist()}.")
        table[:, placed.labels.index(label)] = numbers
    return placed.term._columns_of(table)


def steps_since_start(model: FittedModel, times: Sequence | np.ndarray) -> np.ndarray:
    """Convert durations or numbers of steps to steps since the first training row."""
    axis = model.history("the time").axis
    return np.array([axis.to_steps(TIME, time) for time in times])


def factor_columns(model: FittedModel) -> list[int]:
    """Return the positions of the columns that a `Factor` reads."""
    design = model.design
    return factors_among((placed.term for placed in design.terms), design.columns.names)


def _typical(model: FittedModel) -> np.ndarray:
    """Return each column's training mean, or its commonest level if it is a factor."""
    if model.training is None:
        return np.zeros(len(model.design.columns.names))
    return typical_values(model.training.values, factor_columns(model))


_N_VALUES = 50
_N_DRAWS = 1000
_OF_SWITCHING = ("dwell_mean", "transitions", "stationary", "initial")

Axes = dict[str, Sequence | np.ndarray]
"""The labels of each level of an index."""


def effect(
    model: FittedModel,
    quantity: str,
    along: Column,
    at: Held | None,
    values: Sequence | None,
    level: float,
) -> pd.DataFrame:
    """Tabulate a quantity with its interval, for each value of one covariate and each state."""
    name = name_of(model, "along", along)
    grid = _default_values(model, name) if values is None else np.array(values, object, ndmin=1)
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"values must be a list of values of {name!r}, got {values!r}.")
    others: dict[Column, object]
    others = {
        name_of(model, "at", k): v for k, v in one_row("at", {} if at is None else at).items()
    }
    x = held_regressors(model, "at", {**others, name: grid})

    estimate, inner = _quantity(model, quantity, model.point, x)
    check_cells("This effect", _N_DRAWS * estimate.size, "Give fewer values.")
    drawn, _ = _quantity(model, quantity, _draws(model), x)
    estimate = estimate[0] if model.posterior.draws is None else drawn.mean(axis=0)
    lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0, method="nearest")

    states = model.named(np.arange(model.hsmm.n_states))
    axes = {"state": states, **inner}
    # A covariate may itself be called "state", and the levels of an index need names of their own.
    names = [f"{name}_value" if name in axes else name, *axes]
    index = pd.MultiIndex.from_product([_labels(model, name, grid), *axes.values()], names=names)
    columns = {"estimate": estimate.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}
    return pd.DataFrame(columns, index).dropna()


def _default_values(model: FittedModel, name: str) -> np.ndarray:
    """Choose values that span a covariate's training range, its levels, or one period."""
    design, training = model.design, model.history("an effect without values")
    if design.memory is not None and name in design.memory.labels:
        ranges = vars(design.memory.term)["dwell_ranges_"]
        shortest, longest = ranges[design.memory.labels.index(name) // 2]
        return np.linspace(shortest, longest, _N_VALUES)
    if is_time(model, name):
        periods = [1 / p.term.frequency_ for p in design.terms if hasattr(p.term, "frequency_")]
        return np.linspace(0, max(periods, default=len(training.values) - 1), _N_VALUES - 1)
    position = design.columns.names.index(name)
    seen = np.unique(training.values[:, position])
    seen = seen[~np.isnan(seen)]
    if symbols := design.columns.symbols.get(position):
        return np.array(symbols, object)[seen.astype(int)]
    if position in factor_columns(model):
        return seen
    return np.linspace(seen[0], seen[-1], _N_VALUES)


def _labels(model: FittedModel, name: str, values: np.ndarray) -> pd.Index:
    """Make the index of the covariate's values. Times become dates if training had dates."""
    if not is_time(model, name):
        return pd.Index(values.tolist())
    axis, steps = model.history("the time").axis, steps_since_start(model, values)
    if axis.kind not in ("naive", "zoned", "elapsed"):
        return pd.Index(steps)
    return axis.index(axis.origin + np.rint(steps * axis.step).astype(np.int64))


def _draws(model: FittedModel) -> Draws:
    """Return draws for an interval: the posterior's, or else normal ones around EM's estimate."""
    if model.posterior.draws is not None or model.training is None or not model.spec.space.size:
        return model.thinned(_N_DRAWS)
    params = uncertainty(model.target("an interval", 1), model.posterior.point).draws
    draws = replace(model.point, params=params)
    return draws.only(slice(None, None, max(len(draws) // _N_DRAWS, 1)))


def _quantity(
    model: FittedModel, quantity: str, draws: Draws, x: dict[str, np.ndarray]
) -> tuple[np.ndarray, Axes]:
    """Work a quantity out as (draw, value, K, ...), and label any axes after the states.

    NaN marks the entries that the table leaves out.
    """
    if quantity not in _OF_SWITCHING:
        return _emission(model, quantity, draws, x)
    count = len(next(iter(x.values())))
    if quantity == "dwell_mean":
        return _mean_dwells(model, draws, x, count), {}
    if quantity == "initial":
        return _first_states(draws, x, count), {}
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
    time_spent = np.maximum(visits, 0.0) * _mean_dwells(model, draws, x, count)
    return time_spent / time_spent.sum(axis=-1, keepdims=True), {}


def _mean_dwells(
    model: FittedModel, draws: Draws, x: dict[str, np.ndarray], count: int
) -> np.ndarray:
    """Return the (draw, value, K) mean dwells, each under thresholds that suit its value."""
    means = np.empty((len(draws), count, model.hsmm.n_states))
    for thresholds, which in each_width(model.widening.holding(time_last(x))):
        hazards = Hazards(draws.widened(thresholds), time_last(x))
        means[:, which] = hazards.mean_dwells(count)[:, which]
    return means


def _first_states(draws: Draws, x: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Return the (draw, value, K) probabilities of a sequence's first state."""
    start = draws.hsmm.start
    if not start.is_a_parameter:
        raise ValueError(
            f"quantity='initial' needs a fitted start law, but this one is {start.kind!r}. For the "
            "long-run share of each state, use quantity='stationary'."
        )
    probabilities = start.probabilities(draws.params, time_last(x))
    return np.broadcast_to(probabilities, (len(draws), count, start.n_states))


def _emission(
    model: FittedModel, quantity: str, draws: Draws, x: dict[str, np.ndarray]
) -> tuple[np.ndarray, Axes]:
    """Work out an emission parameter at each row of regressors, by column and category."""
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
