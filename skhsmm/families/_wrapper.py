"""What the emission families that are built on another have in common."""

import copy
from typing import Self

import numpy as np

from .._limits import check_choice
from ._base import ColumnBelief, Emission
from ._counts import MultinomialEmission
from .laws import Law, Link

NAMED_BASES: dict[str, type[Emission]] = {}
"""The families that a base may be named by. The package fills it in, since some are wrappers."""


class Wrapper(Emission):
    """A family that is built on a `base` family, and takes its support, link and options."""

    base: Emission

    def __init__(self, base: Emission | str) -> None:
        if not isinstance(base, Emission):
            base = NAMED_BASES[check_choice("base", base, NAMED_BASES)]()
        if isinstance(base, MultinomialEmission):
            raise ValueError(
                f"{type(self).__name__} cannot be built on a multinomial, whose columns share one "
                "total. Use more states, or a family for each column."
            )
        self.base = base

    @property
    def support(self) -> str:  # type: ignore[override]
        return self.base.support

    @property
    def link(self) -> Link:  # type: ignore[override]
        return self.base.link

    @property
    def _trials_column(self) -> str | None:
        return self.base._trials_column

    def _on(self, base: Emission) -> Self:
        """Make a copy of this family that is built on another base."""
        if base is self.base:
            return self
        other = copy.copy(self)
        other.base = base
        return other

    def for_values(self, y: np.ndarray) -> Self:
        return self._on(self.base.for_values(y))

    def allowed(self, y: np.ndarray) -> tuple[str, np.ndarray]:
        return self.base.allowed(y)

    def priors(self, belief: ColumnBelief) -> dict[str, Law]:
        return {name: law.part(0) for name, law in self.joint_priors([belief]).items()}

    def guess(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {name: value[0] for name, value in self.joint_guess(y[None]).items()}
