"""Covariates that are held still, and the regressors that they make."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._data._roles import factors_among, typical_values
from .._hsmm._regressors import PlacedTerm, regressors_at
from ..terms import Memory, Steps
from ..terms._memory import as_columns
from ..terms._steps import Column, position_of
from ._model import FittedModel

TIME = "time"
"""Stands beside the columns for what periodic terms read."""

Held = Mapping[Column, object]
"""By column, one value, or as many as any other has."""


def one_row(argument: str, given: object) -> Held:
    """From a dict, a Series or a DataFrame of one row."""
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
    """Those that some term reads."""
    design = model.design
    read = {column for placed in design.terms for column in design.inputs(placed)}
    if any(not placed.term.inputs for placed in design.feedback):
        read.update(design.roles.observed)
    return sorted(read)


def name_of(model: FittedModel, argument: str, column: Column) -> str:
    """The name of something that a term reads, or else an error."""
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
    return name == TIME and name not in model.design.named(read_columns(model))


def held_regressors(model: FittedModel, argument: str, held: Held) -> dict[str, np.ndarray]:
    """A row for each of the values. Other columns are typical, and periodic terms average."""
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
    """From the dwells that some of them are to remember. The others' are typical."""
    assert isinstance(placed.term, Memory)
    rule = placed.term._rule
    table = np.tile(rule["typical"], (count, 1))
    for label, values in dwells.items():
        numbers = np.asarray(pd.to_numeric(values, errors="coerce"), float)
        if not (numbers >= 1).all():
            raise ValueError(f"{label} is a dwell, of 1 step or more; got {values.tolist()}.")
        table[:, placed.labels.index(label)] = numbers
    return np.asarray(as_columns(rule, table))


def steps_since_start(model: FittedModel, times: Sequence | np.ndarray) -> np.ndarray:
    axis = model.history("the time").axis
    return np.array([axis.to_steps(TIME, time) for time in times])


def factor_columns(model: FittedModel) -> list[int]:
    design = model.design
    return factors_among((placed.term for placed in design.terms), design.columns.names)


def _typical(model: FittedModel) -> np.ndarray:
    if model.training is None:
        return np.zeros(len(model.design.columns.names))
    return typical_values(model.training.values, factor_columns(model))
