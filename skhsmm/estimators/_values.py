"""Reading the arguments that need the model or its time axis: fixed, tied, thresholds and more."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._cohorts._effects import RandomEffects
from .._data._design import Design
from .._data._sequences import Frame
from .._data._time_axis import TimeAxis
from .._fitting._thresholds import Rule
from .._hsmm._beliefs import as_number, as_objects
from .._hsmm._dwells import Dwells
from .._hsmm._model import HSMM
from .._hsmm._parameter import Parameter, Params
from .._hsmm._transitions import reachable
from .._limits import MAX_THRESHOLD, check_choice, check_count

_ROUNDED = 1e-4  # how far from 1 the sum of typed probabilities may be


class Reader:
    """A reader of the arguments that name a model's parameters, which checks them against it."""

    def __init__(self, hsmm: HSMM, axis: TimeAxis) -> None:
        self.hsmm, self.axis = hsmm, axis
        self.parameters = hsmm.parameters(hsmm.vague_beliefs())

    def names(self, argument: str, given: Iterable[str]) -> tuple[str, ...]:
        names = tuple(dict.fromkeys(given))
        for name in names:
            if name not in self.parameters:
                raise ValueError(
                    f"{argument} names {name!r}, but the model's parameters are "
                    f"{list(self.parameters)}."
                )
        return tuple(map(str, names))

    def tied(self, given: Iterable[str]) -> tuple[str, ...]:
        """Check the tied names, and add the roughness of each smooth among them."""
        names = self.names("tied", given)
        curves = (self.parameters[name].curves for name in names)
        return tuple(dict.fromkeys([*names, *(one.roughness for one in curves if one)]))

    def order_by(self, given: Any) -> str | None:
        per_state = (name for name, one in self.parameters.items() if one.per_state and one.slots)
        return None if given is None else check_choice("order_by", given, ("auto", *per_state))

    def values(self, argument: str, given: Mapping[str, object]) -> Params:
        """Read a dict of values as arrays of each parameter's full shape, with NaN for blanks."""
        return {
            name: self.array(f"{argument}[{name!r}]", name, given[name])
            for name in self.names(argument, given)
        }

    def fixed(self, given: Mapping[str, object], initial: str | np.ndarray) -> Params:
        """Read the fixed values. Probabilities given as `initial` are one more of them."""
        fixed = self.values("fixed", given)
        if isinstance(initial, str):
            return fixed
        if fixed.keys() & (start := self.hsmm.start.with_probabilities(initial)):
            raise ValueError("initial is given twice. With fixed, use initial='fitted'.")
        return fixed | {name: self.array("initial", name, values) for name, values in start.items()}

    def shared(self, fixed: Params, tied: tuple[str, ...]) -> Params:
        """Fix in all states each tied entry that is fixed in one of them."""
        varying = self.hsmm.effects.names if self.hsmm.effects else []
        if both := [name for name in tied if name in varying]:
            raise ValueError(f"{both[0]} cannot be both tied and among the random_effects.")
        fixed = dict(fixed)
        for name in fixed.keys() & set(tied):
            low, high = np.fmin.reduce(fixed[name]), np.fmax.reduce(fixed[name])
            if np.any(low < high):
                raise ValueError(f"{name} is tied, but fixed gives the states different values.")
            fixed[name] = np.broadcast_to(low, fixed[name].shape).copy()
        return fixed

    def array(self, what: str, name: str, given: Any) -> np.ndarray:
        parameter = self.parameters[name]
        is_duration = parameter.kind == "location" and "column" not in parameter.dims
        convert = self.axis.to_steps if is_duration else as_number
        objects = as_objects(given)
        numbers = [np.nan if value is None else convert(what, value) for value in objects.flat]
        values = _shaped(what, np.reshape(numbers, objects.shape), parameter.shape)
        free = parameter.copies > 0
        if "next_state" in parameter.dims and objects.shape == parameter.shape:
            _check_constants(what, values, parameter)
        values = _normalised(np.where(free, values, np.nan), parameter)
        if not parameter.admits(values):
            cure = " Probabilities must sum to 1." if parameter.holds_probabilities else ""
            if name == "dwell_mean" and self.hsmm.dwells.shortest.max() > 1:
                cure = " A mean dwell must be above min_dwell."
            raise ValueError(f"{what} is out of its range: {np.squeeze(objects).tolist()}.{cure}")
        return values


def _shaped(what: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast to `shape` all entries, one value per state, or the entries of one state."""

    def fits(wanted: tuple[int, ...]) -> bool:
        return [n for n in values.shape if n != 1] == [n for n in wanted if n != 1]

    one_per_state = (shape[0], *[1] * (len(shape) - 1))
    last_axes = (shape[first:] for first in range(1, len(shape) + 1))
    for wanted in (shape, one_per_state, *last_axes):
        if fits(wanted):
            return np.broadcast_to(values.reshape(wanted), shape)
    raise ValueError(f"{what} must be one value or have shape {shape}, got {values.shape}.")


def _check_constants(what: str, values: np.ndarray, parameter: Parameter) -> None:
    stated = (parameter.copies == 0) & ~np.isnan(values)
    # An absorbing state's row may be all zeros too.
    agree = np.isclose(values, parameter.constants, atol=_ROUNDED) | (
        ~parameter.shown & (values == 0)
    )
    if (wrong := np.argwhere(stated & ~agree)).size:
        place = tuple(wrong[0].tolist())
        raise ValueError(
            f"{what} has {values[place]:g} at {place}, which can only be "
            f"{parameter.constants[place]:g}. Transitions say where a visit goes when it ends, so "
            "they have a zero diagonal, zeros where a move is forbidden, and rows that sum to 1."
        )


def _normalised(values: np.ndarray, parameter: Parameter) -> np.ndarray:
    if not parameter.holds_probabilities:
        return values
    totals = np.where(parameter.copies > 0, values, 0.0).sum(axis=-1, keepdims=True)
    return values / np.where(np.abs(totals - 1) < _ROUNDED, totals, 1.0)


def read_thresholds(thresholds: str | tuple, dwells: Dwells, axis: TimeAxis) -> Rule:
    """Turn any durations among the thresholds into steps."""
    if isinstance(thresholds, str):
        return Rule(thresholds)
    given = _whole_steps("thresholds", thresholds, len(dwells.families), axis)
    if (given < dwells.shortest).any():
        raise ValueError(
            f"thresholds must be at least min_dwell, {dwells.shortest.tolist()} steps, or visits "
            f"could never end; got {given.tolist()}."
        )
    return Rule(
        np.minimum(given, [one.exact_threshold or MAX_THRESHOLD for one in dwells.families])
    )


def read_min_dwell(min_dwell: tuple, n_states: int, axis: TimeAxis) -> np.ndarray:
    """Give each state's shortest visit in whole steps, where None stands for 1."""
    lengths = (1 if length is None else axis.to_steps("min_dwell", length) for length in min_dwell)
    # A visit must last for at least the time given, so a part of a step counts as a whole one.
    steps = tuple(float(np.ceil(np.round(length, 9))) for length in lengths)
    return _whole_steps("min_dwell", steps, n_states, axis)


def _whole_steps(argument: str, lengths: tuple, n_states: int, axis: TimeAxis) -> np.ndarray:
    """Round durations to steps, and refuse a number of steps that is not whole."""
    numbers = []
    for length in lengths:
        steps = axis.to_steps(argument, length)
        whole = np.isfinite(steps) and (steps.is_integer() or not isinstance(length, float))
        numbers.append(check_count(argument, round(steps) if whole else length, high=MAX_THRESHOLD))
    return np.broadcast_to(numbers, n_states).copy()


def with_random_effects(hsmm: HSMM, given: Iterable[str], design: Design, frame: Frame) -> HSMM:
    reader, n_terms = Reader(hsmm, frame.axis), len(design.roles.of_subjects)
    if not (names := reader.names("random_effects", given)):
        if n_terms:
            raise ValueError(
                "subject_covariates shift the parameters in random_effects: name some."
            )
        return hsmm
    if len(frame.labels) < 2:
        raise ValueError(
            "random_effects needs several subjects: give X a (subject, time) index, or pass groups."
        )
    for mean, zeros in hsmm.emissions.means_with_zeros:
        if zeros in names and mean not in names:
            raise ValueError(
                f"random_effects names {zeros} but not {mean}, which counts the zeros in. A "
                f"subject with more zeros would then get larger values elsewhere. Add {mean!r}."
            )
    return replace(hsmm, effects=RandomEffects.on((reader.parameters[n] for n in names), n_terms))


def check_stationary(hsmm: HSMM, params: Params) -> None:
    """Refuse a stationary start where it would rule out states that the chain leaves for good."""
    reach = reachable(hsmm.transitions.matrix(params) > 0)
    if hsmm.start.kind != "stationary" or reach.all():
        return
    source, goal = np.argwhere(~reach)[0]
    first = [1] + [0] * (hsmm.n_states - 1)
    raise ValueError(
        f"initial='stationary' needs a chain in which every state leads to every other, but state "
        f"{source} never leads to state {goal}. Say where sequences start, as in initial={first}, "
        "or use initial='fitted' or 'entry'."
    )
