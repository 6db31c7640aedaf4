"""A model with its prior and all that the user has said about its parameters."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np

from ..families import Emission
from ..priors import Prior
from ._beliefs import Beliefs, column_scales
from ._blocks import Block
from ._model import HSMM
from ._parameter import Parameter, Params
from ._rows import Rows
from ._space import Space
from ._symmetry import Symmetry


@dataclass(frozen=True)
class Specification:
    """A model with its prior, what is fixed and tied, and how its states are numbered.

    Unless it is `bayesian`, the prior only sets the scales of the coordinates.
    """

    hsmm: HSMM
    beliefs: Beliefs
    bayesian: bool
    fixed: Params  # NaN where free
    tied: tuple[str, ...]
    symmetry: Symmetry  # the relabellings that change neither likelihood nor prior
    numbering: Symmetry  # those of them that keep the numbers which the user gave
    ordered: tuple[tuple[int, ...], ...] = ()  # groups of states whose order is part of the model
    order_by: str | None = None  # a parameter, or else the level of the first column
    roughness: Params = field(default_factory=dict)  # each smooth's, held under maximum likelihood

    @classmethod
    def of(
        cls, hsmm: HSMM, beliefs: Beliefs, bayesian: bool, fixed: Params, tied: tuple[str, ...] = ()
    ) -> "Specification":
        """Make a specification in which no states may swap their numbers."""
        none = Symmetry.none(hsmm.n_states)
        return cls(hsmm, beliefs, bayesian, fixed, tied, none, none)

    @property
    def pooled(self) -> "Specification":
        """The same specification without any random effects, so that subjects are alike."""
        # Caching `self` would make a reference cycle, which outlives the fit.
        return self if self.hsmm.effects is None else self._without_effects

    @cached_property
    def _without_effects(self) -> "Specification":
        effects = self.hsmm.effects
        assert effects is not None
        tied = tuple(name for name in self.tied if name not in effects.parameter_names)
        hsmm = replace(self.hsmm, effects=None)
        return replace(self, hsmm=hsmm, fixed=effects.population(self.fixed), tied=tied)

    @cached_property
    def unordered(self) -> dict[str, Parameter]:
        """The parameters with any fixing and tying, before an order is imposed on states."""
        parameters = self.hsmm.parameters(self.beliefs)
        for name, information in self.beliefs.information.items():
            if (curves := parameters[name].curves) is not None:
                informed = curves._replace(information=information)
                parameters[name] = replace(parameters[name], curves=informed)
        for name, values in self.fixed.items():
            parameters[name] = parameters[name].fixed(values)
        for name in self.tied:
            parameters[name] = parameters[name].tied()
        for name, values in self.roughness.items():
            held = parameters[name].fixed(values)
            parameters[name] = replace(held, shown=held.shown & False)
        return parameters

    @cached_property
    def space(self) -> Space:
        """The free coordinates, with any order of states or of components built in."""
        parameters = dict(self.unordered)
        if self.order_by is not None:
            for states in self.ordered:
                parameters[self.order_by] = parameters[self.order_by].ordered(states)
        # The states of a group have one prior, so one of their equally likely orders is kept.
        log_orders = sum(math.lgamma(len(states) + 1) for states in self.ordered)
        for block in self.hsmm.emissions.blocks if self.bayesian else ():
            log_orders += self._order_components(block, parameters)
        return Space(parameters.values(), log_orders)

    def _order_components(self, block: Block[Emission], parameters: dict[str, Parameter]) -> float:
        """Put a mixture's components in order, by changing `parameters` in place.

        Return the log of the number of orders that this leaves out.
        """
        names = {block.prefix + name for name in block.shapes}
        if block.family._component_key is None or names & self.fixed.keys():
            return 0.0
        key = block.prefix + block.family._component_key
        count = block.shapes[block.family._component_key][0]
        if names & {*self.tied}:
            # States that share a part are relabelled together, and a sample stays in one labelling.
            return math.lgamma(count + 1)
        parameters[key] = parameters[key].with_components_ordered(block.members[0])
        return self.hsmm.n_states * math.lgamma(count + 1)

    @property
    def order_constraints(self) -> tuple[tuple[int, ...], ...]:
        """The ordered groups whose level is no parameter, so that no law can keep them in order."""
        return self.ordered if self.order_by is None else ()

    def keys(self, params: Params) -> np.ndarray:
        """Return the (..., K) values by which the states are numbered, lowest first."""
        emissions = self.hsmm.emissions
        if self.order_by in (None, emissions.level) and not self.ordered:
            # A constant column, or a flag that never fires, leaves the order to the next.
            levels = np.asarray(emissions.levels(params))
            scales = np.atleast_2d(self.beliefs.prior.mean_scale).min(axis=0)
            differ = np.ptp(levels, axis=-2) > 1e-6 * scales
            return levels[..., differ.reshape(-1, levels.shape[-1]).any(axis=0).argmax()]
        if self.order_by is None:
            return np.asarray(emissions.levels(params))[..., 0]
        keys = np.asarray(params[self.order_by])
        for _ in self.unordered[self.order_by].dims[1:]:
            keys = keys[..., 0]
        return keys

    def relabelled(self, params: Params, orders: np.ndarray) -> Params:
        """Renumber the states of each draw by its own row of `orders`."""
        result = {}
        for name, values in params.items():
            for axis, dim in enumerate(self.unordered[name].dims, start=1):
                if dim in ("state", "next_state"):
                    others = [other for other in range(1, values.ndim) if other != axis]
                    values = np.take_along_axis(values, np.expand_dims(orders, others), axis)
            result[name] = values
        return self.hsmm.start.rebased(self.hsmm.transitions.rebased(result))

    def with_order(
        self,
        order_by: str | None,
        starting: Params,
        ruled_out: np.ndarray,
        thresholds: np.ndarray | None,
    ) -> "Specification":
        """Work out which states the user tells apart, and how the others get their numbers.

        `order_by` is the user's argument, `starting` holds starting values, and `thresholds` are
        those that were given as numbers.
        """
        states = range(self.hsmm.n_states)
        stated = _Marks(self.unordered, self.hsmm.transitions.allowed).with_values(self.fixed)
        stated = stated.with_states(tuple(self.beliefs.of_columns(j)) for j in states)
        if ruled_out.size:
            stated = stated.with_states(column.tobytes() for column in ruled_out.T)
        unnamed = stated.with_values(starting).symmetry().classes
        marks = self._with_differences(stated, thresholds)
        exchangeable = marks.symmetry()
        groups = [group for group in unnamed if not exchangeable.together(group)]

        key = self._first_free_key(unnamed) if order_by in ("auto", None) else order_by
        ordered = tuple(
            group for group in groups if order_by and self._can_order(key, group, order_by)
        )
        in_order = {state for group in ordered for state in group}
        marks = marks.with_states(j if j in in_order else None for j in states)
        symmetry, numbering = marks.symmetry(), marks.with_values(starting).symmetry()
        if order_by is None:
            numbering = Symmetry.none(len(states))
        return replace(self, symmetry=symmetry, numbering=numbering, ordered=ordered, order_by=key)

    def _with_differences(self, marks: "_Marks", thresholds: np.ndarray | None) -> "_Marks":
        """Add the marks of what makes states differ, though the user did not name them by it."""
        hsmm, prior, states = self.hsmm, self.beliefs.prior, range(self.hsmm.n_states)
        marks = marks.with_states(hsmm.dwells.families)
        if thresholds is not None:
            marks = marks.with_states(thresholds)
        slots = [slot for parameter in self.unordered.values() for slot in parameter.slots]
        if not any(slot.state >= 0 for slot in slots):  # Nothing would tell states apart in a draw.
            marks = marks.with_states(states)
        if not self.bayesian:
            return marks
        marks = marks.with_states(map(self.beliefs.of_dwell, states)).with_moves(prior.transitions)
        if hsmm.start.is_a_parameter:
            marks = marks.with_states(prior.initial)
        has_a_reference = hsmm.transitions.favours_a_destination or hsmm.start.favours_a_state
        return marks.with_states(states) if has_a_reference else marks

    def _first_free_key(self, classes: Iterable[tuple[int, ...]]) -> str | None:
        """Name the parameter by which to number the states.

        It is the level of the first column or, if that is tied or fixed, the first other parameter
        that is free in every state.
        """
        level = self.hsmm.emissions.level
        if level is None:
            return None
        states = [state for group in classes if len(group) > 1 for state in group]
        parameters = self.unordered
        kinds = {"scale": 0, "location": 1}
        others = sorted(parameters, key=lambda name: kinds.get(parameters[name].kind, 2))
        free = (
            n for n in (level, *others) if len(parameters[n].leading_slots(states)) == len(states)
        )
        return next(free, level)

    def _can_order(self, key: str | None, states: tuple[int, ...], order_by: str) -> bool:
        """Whether `key` can be made to rise through these states. If it must and cannot, raise."""
        if key is None:
            return True
        laws = [jax.tree.leaves(slot.law) for slot in self.unordered[key].leading_slots(states)]
        if len(laws) == len(states) and all(np.array_equal(law, laws[0]) for law in laws):
            return True
        if order_by != "auto":
            raise ValueError(
                f"order_by={order_by!r} cannot order the states {list(states)}: it is not free in "
                "each, or its prior or family differs between them. Use 'auto' or None."
            )
        return False


class _Marks:
    """A table of what is known about each state (on the diagonal) and each move (off it).

    States can swap their numbers only if that leaves the table as it is.
    """

    def __init__(self, parameters: dict[str, Parameter], moves: Iterable[Iterable]) -> None:
        self._parameters = parameters
        self._table: list[list[Hashable]] = [list(row) for row in moves]

    def with_moves(self, marks: Iterable[Iterable[Hashable]]) -> "_Marks":
        """Add one mark to each cell of the table."""
        rows = zip(self._table, marks, strict=True)
        return _Marks(self._parameters, (zip(old, new, strict=True) for old, new in rows))

    def with_states(self, marks: Iterable[Hashable]) -> "_Marks":
        """Add one mark to each state."""
        states = range(len(self._table))
        return self.with_moves([(j == k, mark) for k in states] for j, mark in enumerate(marks))

    def with_values(self, params: Params) -> "_Marks":
        """Mark each state or move with the values that these parameters give it."""
        marks = self
        for name, values in params.items():
            if "next_state" in self._parameters[name].dims:
                marks = marks.with_moves([repr(move.tolist()) for move in row] for row in values)
            else:
                marks = marks.with_states(repr(of_state.tolist()) for of_state in values)
        return marks

    def symmetry(self) -> Symmetry:
        """Return the relabellings that leave the table as it is."""
        return Symmetry.of(self._table)


def rough_information(hsmm: HSMM, rows: Rows, prior: Prior) -> dict[str, np.ndarray]:
    """Guess the precision that the data give each coefficient of the predictors with smooths.

    The guess takes the states to share the rows evenly, and each visit to show one switch.
    """
    found = {}
    for predictor in (one for one in hsmm.predictors if one.has_smooths):
        squares = np.nansum(rows.x[predictor.name][rows.observed] ** 2, axis=0) / hsmm.n_states
        if not predictor.acts_on:
            found[predictor.name] = squares / np.mean(prior.dwell_mean)
            continue
        _, _, noises = column_scales(rows.y)
        links = [hsmm.emissions.link(column, predictor.target) for column in range(len(noises))]
        by_column = (
            squares / np.where([link == "identity" for link in links], noises, 1.0)[:, None] ** 2
        )
        found[predictor.name] = by_column[:, None] if "softmax" in links else by_column
    return found
