"""All parameters of a model as one vector of free real numbers, `theta`.

The coefficients of smooths need care. A sampler moves best if they are in units of their posterior
sd, which is the roughness where the data say little, and a constant where they say much. So each is
measured in the sd that its prior and a rough guess at the data's information give together. That
guess changes only the coordinates, and never the model.
"""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from .._runtime._arrays import Array
from ..families._structured_laws import Angle
from ..families.laws import Dirichlet, Law, namespace
from ._parameter import Parameter, Params, Slot


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scaling:
    """The units in which the coefficients of a parameter's smooths are measured.

    Its arrays have the shape of the coefficients, and are 0 except at the free curves.
    """

    information: Array
    shares: Array  # one over the number of entries that are tied to each
    roughness: str = field(metadata={"static": True})
    places: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, parameter: Parameter) -> "Scaling | None":
        """Return the scaling of a parameter, or None if it has no smooths."""
        if (curves := parameter.curves) is None:
            return None
        copies = parameter.copies
        free = (copies > 0) & (curves.places >= 0)
        places = tuple(np.where(free, curves.places, -1).ravel().tolist())
        information = np.where(free, curves.information, 0.0)
        return cls(information, free / np.maximum(copies, 1), curves.roughness, places)

    def _sds(self, params: Params, draws: tuple[int, ...]) -> Array:
        """Return each curve coefficient's prior sd, which is its roughness, and 1 elsewhere."""
        flat = params[self.roughness].reshape(*draws, -1)
        places = np.reshape(self.places, self.shares.shape)
        return namespace(flat).where(places >= 0, flat[..., places], 1.0)

    def units(self, params: Params, draws: tuple[int, ...]) -> Array:
        """Return the factors that turn coordinates into coefficients."""
        sds = self._sds(params, draws)
        return sds / (1 + sds**2 * self.information) ** 0.5

    def log_ratio(self, params: Params, coordinates: Array) -> Array:
        """Return the log of the coordinates' prior density over a standard normal one."""
        variances = 1 + self._sds(params, ()) ** 2 * self.information
        logs = coordinates**2 * (1 - 1 / variances) - namespace(variances).log(variances)
        return (self.shares * logs).sum() / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ZeroCorrection:
    """The factor that moves a prior from some means to those means without their extra zeros."""

    locs: Array
    scales: Array
    zeros: str = field(metadata={"static": True})
    places: tuple[int, ...] = field(metadata={"static": True})  # flat, of the means that are free

    @classmethod
    def of(cls, parameter: Parameter) -> "ZeroCorrection | None":
        """Return the correction for a parameter, or None if its prior needs none."""
        if (prior := parameter.without_zeros) is None:
            return None
        places = np.flatnonzero((parameter.copies == 1) & ~np.isnan(prior.locs))
        locs, scales = prior.locs.flat[places], prior.scales.flat[places]
        return cls(locs, scales, prior.zeros, tuple(places.tolist()))

    def log_factor(self, means: Array, zeros: Array) -> Array:
        """Return what the correction adds to the log prior at these values."""
        xp, places = namespace(means), np.array(self.places, int)
        with_zeros = (xp.log(means.ravel()[places]) - self.locs) / self.scales
        without = with_zeros - xp.log(xp.maximum(1 - zeros.ravel()[places], 1e-16)) / self.scales
        return (with_zeros**2 - without**2).sum() / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Map:
    """The map from free coordinates to one `Parameter`, in a form that JAX can trace.

    Slots whose priors are of the same kind and shape are stacked into one.
    """

    laws: tuple[Law, ...]
    constants: Array  # flat, and empty if every entry is free
    name: str = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})
    first: int = field(metadata={"static": True})  # its first coordinate in theta
    sources: tuple[int, ...] = field(metadata={"static": True})
    """Each entry's place among the laws' values and then the constants; empty if it is its own."""
    scaling: Scaling | None
    correction: ZeroCorrection | None

    def coordinates(self, theta: Array) -> Iterator[tuple[Law, Array]]:
        """Yield each stacked prior together with its part of `theta`."""
        first = self.first
        for law in self.laws:
            of_law = theta[..., first : first + law.centre.size]
            yield law, of_law.reshape(theta.shape[:-1] + law.centre.shape)
            first += law.centre.size

    def constrain(self, theta: Array) -> Array:
        """Return the parameter's array at `theta`."""
        xp, draws = namespace(theta), theta.shape[:-1]
        parts = [law.constrain(u).reshape(*draws, -1) for law, u in self.coordinates(theta)]
        if self.constants.size:
            parts.append(xp.broadcast_to(self.constants, draws + self.constants.shape))
        flat = xp.concatenate(parts, axis=-1)
        flat = flat[..., np.array(self.sources)] if self.sources else flat
        return flat.reshape(draws + self.shape)


class Maps(NamedTuple):
    """The maps of all parameters, which are the part of a `Space` that also runs in JAX.

    Any leading axes of `theta` are draws.
    """

    each: tuple[Map, ...]
    log_constant: Array  # of the joint prior
    penalised: Array  # a mask of the coordinates that are a curve or are shrunk; empty without any

    def constrain(self, theta: Array, names: Container[str] | None = None) -> Params:
        """Return all parameters at `theta`, or the named ones and any roughness they need."""
        wanted = [one for one in self.each if names is None or one.name in names]
        scaled = {one.name: one.scaling for one in wanted if one.scaling is not None}
        needed = {one.name for one in wanted} | {one.roughness for one in scaled.values()}
        params = {one.name: one.constrain(theta) for one in self.each if one.name in needed}
        for name, scaling in scaled.items():
            params[name] = params[name] * scaling.units(params, theta.shape[:-1])
        return params

    def penalty(self, theta: Array) -> Array | float:
        """Return the penalty under maximum likelihood: the penalised coordinates' -log prior."""
        return (self.penalised * theta**2).sum() / 2 if self.penalised.size else 0.0

    def log_prior(self, theta: Array) -> Array:
        """Return the log prior density of the coordinates."""
        terms = [law.log_kernel(u).sum() for one in self.each for law, u in one.coordinates(theta)]
        for one in self.each:
            if one.scaling is not None:
                roughness = self.constrain(theta, [one.scaling.roughness])
                terms.append(one.scaling.log_ratio(roughness, one.constrain(theta)))
            if one.correction is not None:
                zeros = self.constrain(theta, [one.correction.zeros])[one.correction.zeros]
                terms.append(one.correction.log_factor(one.constrain(theta), zeros))
        return sum(terms, self.log_constant)


class _Stack(NamedTuple):
    """Some slots of one parameter whose priors are stacked, and their span of `theta`."""

    parameter: Parameter
    law: Law
    slots: list[Slot]
    span: slice

    @property
    def places(self) -> np.ndarray:
        return np.stack([slot.places[0] for slot in self.slots])


class Space:
    """The layout of some parameters' free entries as one vector of coordinates.

    `log_factor` adds to the log prior, to make up for orders of the states that are left out.
    """

    def __init__(self, parameters: Iterable[Parameter], log_factor: float = 0.0) -> None:
        self.parameters = {parameter.name: parameter for parameter in parameters}
        self.size = 0
        self._stacks: list[_Stack] = []
        each = tuple(self._add(parameter) for parameter in self.parameters.values())
        log_constant = log_factor + sum(stack.law.constant.sum() for stack in self._stacks)
        penalised = (self.roughness_places >= 0) | self._shrunk()
        self.maps = Maps(each, np.array(log_constant), penalised[: self.size * penalised.any()])

    def _add(self, parameter: Parameter) -> Map:
        """Give a parameter the next free coordinates, and return its map."""
        alike: dict[tuple, list[Slot]] = {}
        for slot in parameter.slots:
            key = jax.tree.structure(slot.law), slot.places.shape[1:]
            alike.setdefault(key, []).append(slot)
        first, laws, n_values = self.size, [], 0
        sources = np.full(parameter.constants.size, -1)
        for slots in alike.values():
            law = Law.stack([slot.law for slot in slots])
            laws.append(law)
            span = slice(self.size, self.size + law.centre.size)
            self._stacks.append(_Stack(parameter, law, slots, span))
            self.size = span.stop
            for slot in slots:
                places = slot.places[0]
                sources[slot.places] = n_values + np.arange(places.size).reshape(places.shape)
                n_values += places.size
        constants = parameter.constants.ravel()[sources < 0]
        sources[sources < 0] = n_values + np.arange(len(constants))
        in_place = (sources == np.arange(len(sources))).all()
        moved = () if in_place else tuple(sources.tolist())
        static = parameter.name, parameter.shape, first, moved
        return Map(
            tuple(laws), constants, *static, Scaling.of(parameter), ZeroCorrection.of(parameter)
        )

    def constrain(self, theta: np.ndarray, names: Container[str] | None = None) -> Params:
        """Return all parameters at `theta`, or only those with these names."""
        return self.maps.constrain(theta, names)

    def unconstrain(self, params: Params, rest: np.ndarray | None = None) -> np.ndarray:
        """Return the coordinates of `params`. Any that it lacks are taken from `rest`."""
        name, value = next(iter(params.items()))
        draws = value.shape[: value.ndim - len(self.parameters[name].shape)]
        theta = np.tile(self.centre if rest is None else rest, (*draws, 1))
        maps = {one.name: one for one in self.maps.each}
        # A roughness comes before its curves, so its coordinates are there when they are needed.
        for stack in self._stacks:
            if (name := stack.parameter.name) in params:
                values = params[name]
                if (scaling := maps[name].scaling) is not None:
                    units = scaling.units(self.constrain(theta, [scaling.roughness]), draws)
                    values = values / np.where(units > 0, units, np.inf)
                values = values.reshape(*draws, -1)[..., stack.places]
                u = stack.law.unconstrain(values)
                theta[..., stack.span] = u.reshape(*draws, stack.law.centre.size)
        return theta

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one vector of coordinates from the prior."""
        return _joined(slot.law.sample(rng) for stack in self._stacks for slot in stack.slots)

    @cached_property
    def centre(self) -> np.ndarray:
        """The coordinates at the middle of the prior."""
        return _joined(stack.law.centre for stack in self._stacks)

    @cached_property
    def owners(self) -> np.ndarray:
        """The state that each coordinate belongs to, or -1 if it is shared.

        States that have the same priors have their coordinates in the same order.
        """
        slots = (slot for stack in self._stacks for slot in stack.slots)
        return _joined(np.full(slot.law.centre.size, slot.state) for slot in slots).astype(int)

    @cached_property
    def roughness_places(self) -> np.ndarray:
        """For each coordinate of a curve, the flat position of its roughness; else -1."""
        places = np.full(self.size, -1)
        for stack in self._stacks:
            if stack.parameter.curves is not None:
                places[stack.span] = stack.parameter.curves.places.ravel()[stack.places].ravel()
        return places

    def _shrunk(self) -> np.ndarray:
        """Return a mask of the coordinates whose prior is a penalty, though they are no curve."""
        mask = np.zeros(self.size, bool)
        for stack in self._stacks:
            if np.any(stack.parameter.shrunk):
                mask[stack.span] = np.take(stack.parameter.shrunk, stack.places).ravel()
        return mask

    @cached_property
    def angles(self) -> np.ndarray:
        """A mask of the coordinates that are angles, and so repeat after a full turn."""
        return self._mask(stack for stack in self._stacks if isinstance(stack.law, Angle))

    @cached_property
    def simplices(self) -> list[np.ndarray]:
        """The coordinates of each vector of probabilities, as the rows of some tables.

        They are the log odds of the vector's later entries against its first.
        """
        stacks = (stack for stack in self._stacks if isinstance(stack.law, Dirichlet))
        tables = (np.r_[stack.span].reshape(stack.law.centre.shape) for stack in stacks)
        return [table for table in tables if table.size]

    def coordinates(self, parameters: Iterable[Parameter]) -> np.ndarray:
        """Return a mask of the coordinates that belong to any of these parameters."""
        names = {parameter.name for parameter in parameters}
        return self._mask(stack for stack in self._stacks if stack.parameter.name in names)

    def of_kind(self, *kinds: str) -> np.ndarray:
        """Return a mask of the coordinates that belong to parameters of these kinds."""
        return self._mask(stack for stack in self._stacks if stack.parameter.kind in kinds)

    def _mask(self, stacks: Iterable[_Stack]) -> np.ndarray:
        mask = np.zeros(self.size, bool)
        for stack in stacks:
            mask[stack.span] = True
        return mask


def _joined(arrays: Iterable[Array]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
