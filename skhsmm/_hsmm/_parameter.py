"""One named array of a model, with the priors of its free entries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from .._runtime._arrays import Array
from ..families._structured_laws import Angle, Correlation, HalfNormal, Ordered, RandomWalk, Share
from ..families.laws import Beta, Dirichlet, Gamma, Law, Normal

Params = dict[str, Array]
"""Arrays by name, as in ``params_``. Leading axes beyond a parameter's own are draws."""

Kind = Literal["location", "scale", "shape", "coefficient", "roughness"]

SHARED = -1
"""Stands in for the state of a slot that belongs to several states."""


_ELEMENTWISE = (Normal, Gamma, Beta, Angle)
_JOINT = (RandomWalk, Correlation)


class Slot(NamedTuple):
    """Some free entries of a parameter, with their prior, which is independent of all others."""

    law: Law
    places: np.ndarray  # flat positions, of shape (copies, *the law's value)
    state: int


class SmoothEntries(NamedTuple):
    """How a parameter's entries belong to smooths.

    The coefficients of a smooth's curves are normal, with a standard deviation that is another
    parameter, its roughness.
    """

    roughness: str  # that parameter's name
    places: np.ndarray  # for each entry, the flat place of its roughness, or -1 if it has none
    information: np.ndarray | float = 0.0  # roughly, the precision that the data give each entry


class WithoutZeros(NamedTuple):
    """A lognormal prior that holds for a mean once its extra zeros are left out.

    Were it to hold for the mean itself, a state of nothing but zeros would keep the prior's mean,
    and make up for that with rare values of absurd size.
    """

    zeros: str  # the name of the parameter that holds the shares of zeros, in the same shape
    locs: np.ndarray  # the prior mean of each entry's logarithm, or NaN if it has no such prior
    scales: np.ndarray


@dataclass(frozen=True)
class Parameter:
    """One named array of a model, whose free entries are grouped into slots.

    Entries outside every slot are constant, at their value in `constants`. So forbidding, fixing
    and tying entries all come down to which slots there are.
    """

    name: str
    dims: tuple[str, ...]  # "state" first; then "column", "next_state" or an axis of its own
    kind: Kind
    constants: np.ndarray  # NaN where a family has no such parameter
    slots: tuple[Slot, ...]
    shown: np.ndarray  # the entries that are worth a row in a summary
    curves: SmoothEntries | None = None
    shrunk: np.ndarray | bool = False  # the entries whose prior is a penalty on the likelihood
    without_zeros: WithoutZeros | None = None

    @classmethod
    def of(
        cls,
        name: str,
        dims: tuple[str, ...],
        kind: Kind,
        constants: np.ndarray,
        laws: Sequence[tuple[Law, tuple]],
    ) -> "Parameter":
        """Build one from pairs of a prior and the index of its entries, state first."""
        positions = np.arange(constants.size).reshape(constants.shape)
        shown = np.zeros(constants.shape, bool)
        slots = []
        for law, index in laws:
            shown[index] = True
            of_one_state = isinstance(index[0], int | np.integer) and "next_state" not in dims
            state = index[0] if of_one_state else SHARED
            slots.append(Slot(law, np.array(positions[index])[None], state))
        return cls(name, dims, kind, constants, tuple(slots), shown)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constants.shape

    @property
    def copies(self) -> np.ndarray:
        """A count for each entry: 0 if it is constant, 1 if free, and more if it is tied."""
        counts = np.zeros(self.constants.size, int)
        for slot in self.slots:
            counts[slot.places] = len(slot.places)
        return counts.reshape(self.shape)

    @property
    def per_state(self) -> bool:
        """Whether each state has entries that concern no other."""
        return all(slot.state != SHARED for slot in self.slots)

    @property
    def holds_probabilities(self) -> bool:
        """Whether the values are probabilities that sum to 1 along the last axis."""
        return any(isinstance(slot.law, Dirichlet) for slot in self.slots)

    def fixed(self, values: Array) -> "Parameter":
        """Return a copy whose free entries are held at `values`, except where those are NaN."""
        held = (self.copies > 0) & ~np.isnan(values)
        constants = np.where(held, values, self.constants)
        slots = []
        for slot in self.finest_slots():
            mask = held.ravel()[slot.places[0]]
            if not mask.any():
                slots.append(slot)
            elif isinstance(slot.law, Dirichlet) and not mask.all():
                left = 1 - constants.flat[slot.places[0][mask]].sum()
                share = Share(slot.law.concentration[~mask], max(left, 0.0))
                if left > 1e-12:
                    slots.append(slot._replace(law=share, places=slot.places[:, ~mask]))
                else:
                    constants.flat[slot.places[0][~mask]] = 0.0
            elif not mask.all():
                raise ValueError(f"A state's {self.name} can only be fixed as a whole.")
        return replace(self, constants=constants, slots=tuple(slots))

    def tied(self) -> "Parameter":
        """Return a copy whose free entries are shared by all states, under the first's prior."""
        if not self.per_state:
            raise ValueError(f"{self.name} cannot be tied, since it relates states to each other.")
        stride = self.constants.size // len(self.constants)
        first: dict[bytes, Slot] = {}
        for slot in self.slots:
            key = (slot.places % stride).tobytes()
            if key in first:
                places = np.concatenate([first[key].places, slot.places])
                slot = Slot(first[key].law, places, SHARED)
            first[key] = slot
        return replace(self, slots=tuple(first.values()))

    def leading_slots(self, states: Sequence[int]) -> list[Slot]:
        """Return the slot of each state's first entry, where that is one free number."""
        stride = self.constants.size // len(self.constants)
        alone = {slot.places.item(): slot for slot in self.finest_slots() if slot.places.size == 1}
        return [alone[j * stride] for j in states if j * stride in alone]

    def ordered(self, states: Sequence[int]) -> "Parameter":
        """Return a copy whose first entry must rise through these states.

        The states must have the same prior for that entry.
        """
        chosen = self.leading_slots(states)
        places = np.array([slot.places.item() for slot in chosen])
        law = Ordered(Law.stack([Law.stack([slot.law]) for slot in chosen]))
        others = [slot for slot in self.finest_slots() if slot.places.flat[0] not in places]
        return replace(self, slots=(Slot(law, places[None, :, None], SHARED), *others))

    def with_components_ordered(self, column: int) -> "Parameter":
        """Return a copy in which each state's mixture components rise, in one column."""
        others = []
        by_state: dict[int, list[Slot]] = {}
        for slot in self.finest_slots():
            if np.unravel_index(slot.places.flat[0], self.shape)[1] == column:
                by_state.setdefault(slot.state, []).append(slot)
            else:
                others.append(slot)
        for state, components in by_state.items():
            laws = [s.law if s.law.centre.ndim else Law.stack([s.law]) for s in components]
            places = np.stack([slot.places.ravel() for slot in components])[None]
            others.append(Slot(Ordered(Law.stack(laws)), places, state))
        return replace(self, slots=tuple(others))

    def finest_slots(self) -> Iterator[Slot]:
        """Yield the slots, each split into the smallest parts that are independent."""
        for slot in self.slots:
            yield from _split(slot)

    def admits(self, values: np.ndarray) -> bool:
        """Whether the free entries of `values` that are not NaN are in their range."""
        for slot in self.finest_slots():
            entries = values.ravel()[slot.places[0]]
            missing = np.isnan(entries)
            if not missing.any():
                if not _in_range(slot.law, entries):
                    return False
            elif isinstance(slot.law, Dirichlet) and _cannot_be_completed(entries):
                return False
        return True


def _cannot_be_completed(entries: np.ndarray) -> bool:
    """Whether no choice of the missing entries could make these a vector of probabilities."""
    return bool((entries < 0).any() or np.nansum(entries) > 1)


def _split(slot: Slot) -> Iterator[Slot]:
    """Split a slot along each leading axis whose entries are independent under its prior."""
    law = slot.law
    joint = not isinstance(law, _ELEMENTWISE) or isinstance(law, _JOINT)
    if np.ndim(law.centre) <= joint or isinstance(law, Ordered):
        yield slot
        return
    for i in range(len(law.centre)):
        yield from _split(Slot(law.part(i), slot.places[:, i], slot.state))


def _in_range(law: Law, value: np.ndarray) -> bool:
    """Whether a value is in a prior's range, as shown by a round trip to free coordinates."""
    try:
        with np.errstate(all="ignore"):
            again = law.constrain(law.unconstrain(value))
    except np.linalg.LinAlgError:
        return False
    includes_zero = isinstance(law, Beta | Dirichlet | HalfNormal) or type(law) is Normal
    slack = 1e-9 if includes_zero else 0.0
    return bool(np.isfinite(value).all() and np.allclose(again, value, rtol=1e-6, atol=slack))
