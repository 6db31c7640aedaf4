"""Reading the arguments that need the model or its time axis: fixed, tied, thresholds and more."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._data._design import Design
from .._data._sequences import Frame
from .._data._time_axis import TimeAxis
from .._fitting._thresholds import Rule
from .._hsmm._beliefs import as_number, as_objects
from .._hsmm._dwells import Dwells
from .._hsmm._model import HSMM
from .._hsmm._parameter import Parameter, Params
from .._hsmm._subjects import RandomEffects
from .._hsmm._transitions import reachable
from .._limits import MAX_THRESHOLD, check_choice, check_count

_ROUNDED = 1e-4  # how far from 1 the sum of typed probabilities may be


class Reader:
    """Checks names and values against a model's parameters."""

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
        """States that share a smooth share its roughness."""
        names = self.names("tied", given)
        curves = (self.parameters[name].curves for name in names)
        return tuple(dict.fromkeys([*names, *(one.roughness for one in curves if one)]))

    def order_by(self, given: Any) -> str | None:
        per_state = (name for name, one in self.parameters.items() if one.per_state and one.slots)
        return None if given is None else check_choice("order_by", given, ("auto", *per_state))

    def values(self, argument: str, given: Any) -> Params:
        """Arrays of each parameter's full shape, with NaN where nothing is said."""
        if not isinstance(given, Mapping | None):
            raise ValueError(f"{argument} must be a dict of parameters' values, got {given!r}.")
        given = given or {}
        return {
            name: self.array(f"{argument}[{name!r}]", name, given[name])
            for name in self.names(argument, given)
        }

    def fixed(self, given: Any, initial: Any) -> Params:
        """A vector for `initial` is one more fixed parameter."""
        fixed = self.values("fixed", given)
        if isinstance(initial, str):
            return fixed
        if fixed.keys() & (start := self.hsmm.start.with_probabilities(initial)):
            raise ValueError("initial is given twice. With fixed, use initial='fitted'.")
        return fixed | {name: self.array("initial", name, values) for name, values in start.items()}

    def shared(self, fixed: Params, tied: tuple[str, ...]) -> Params:
        """A tied entry that is fixed in one state is fixed in all."""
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
            raise ValueError(f"{what} is out of its range: {np.squeeze(objects).tolist()}.{cure}")
        return values


def _shaped(what: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From all entries, one value per state, or one state's entries for all."""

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


def read_thresholds(thresholds: Any, dwells: Dwells, axis: TimeAxis, bayesian: bool) -> Rule:
    rules = ("auto", "prior", "exact") if bayesian else ("auto", "exact")
    if isinstance(thresholds, str) and not any(map(str.isdigit, thresholds)):
        return Rule(check_choice("thresholds", thresholds, rules))
    given, n_states = as_objects(thresholds), len(dwells.families)
    if given.shape not in ((), (n_states,)):
        raise ValueError(
            f"thresholds must be one of {rules}, one whole number, or one per state "
            f"({n_states}); got {thresholds!r}."
        )
    numbers = []
    for value, family in zip(np.broadcast_to(given, n_states), dwells.families, strict=True):
        steps = axis.to_steps("thresholds", value)
        whole = np.isfinite(steps) and (steps.is_integer() or not isinstance(value, float))
        threshold = check_count("thresholds", round(steps) if whole else value, high=MAX_THRESHOLD)
        numbers.append(min(threshold, family.exact_threshold or threshold))
    return Rule(np.array(numbers))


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
    return replace(hsmm, effects=RandomEffects.on((reader.parameters[n] for n in names), n_terms))


def check_stationary(hsmm: HSMM, params: Params, allow_transient: bool = False) -> None:
    """A stationary start would rule out the states that the chain leaves for good."""
    reach = reachable(hsmm.transitions.matrix(params) > 0)
    if hsmm.start.kind != "stationary" or reach.all():
        return
    if allow_transient and reach.all(axis=0).any() and not hsmm.dwells.absorbing.any():
        return
    source, goal = np.argwhere(~reach)[0]
    first = [1] + [0] * (hsmm.n_states - 1)
    raise ValueError(
        f"initial='stationary' needs a chain in which every state leads to every other, but state "
        f"{source} never leads to state {goal}. Say where sequences start, as in initial={first}, "
        "or use initial='fitted' or 'entry'."
    )
