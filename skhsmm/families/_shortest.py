"""A shortest visit, on top of any dwell family."""

import copy
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from ._base import Dwell, DwellBelief
from ._dwells import EndlessDwell, TableDwell
from ._survival import NEVER
from .laws import Law


class DelayedDwell(Dwell):
    """Visits that cannot end before they have lasted for `shortest` steps.

    The `base` law starts counting at that step, where it would otherwise start at 1. The parameter
    ``mean`` is still the mean of whole visits, and the others are those of the base.
    """

    def __init__(self, base: Dwell, shortest: int) -> None:
        self.base = base
        self.shortest = shortest

    @property
    def _delay(self) -> int:
        return self.shortest - 1

    @property
    def _is_peaked(self) -> bool:  # type: ignore[override]
        return self.base._is_peaked

    @property
    def exact_threshold(self) -> int | None:
        threshold = self.base.exact_threshold
        return None if threshold is None else threshold + self._delay

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        # A belief that only serves to show the parameters' ranges may lie below the shortest visit.
        mean = belief.mean - self._delay if belief.mean > self.shortest else belief.mean
        laws = dict(self.base.priors(replace(belief, mean=mean)))
        laws["mean"] = law = copy.copy(laws["mean"])
        if "floor" not in vars(law):
            raise ValueError(
                f"min_dwell needs a dwell family whose mean has a law with a floor, such as "
                f"belief.mean_law(); {self.base!r} gives it a {type(law).__name__}."
            )
        law.floor = np.asarray(law.floor + self._delay)
        return laws

    def log_pmf(self, dwell: Array, **params: Array) -> Array:
        later = np.asarray(dwell) - self._delay
        logs = self.base.log_pmf(np.maximum(later, 1.0), **self._of_base(params))
        return jnp.where(later >= 1, logs, NEVER)

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        log_pmf, log_survival = self.base.table(length, **self._of_base(params))
        delay = min(self._delay, length)
        return (
            jnp.append(np.full(delay, NEVER), log_pmf[: length - delay]),
            jnp.append(np.zeros(delay), log_survival[: length + 1 - delay]),
        )

    def _of_base(self, params: dict[str, Array]) -> dict[str, Array]:
        return params | {"mean": params["mean"] - self._delay}


def with_shortest(family: Dwell, shortest: int) -> Dwell:
    """Give the family whose visits last for at least so many steps."""
    if shortest == 1 or isinstance(family, EndlessDwell):
        return family
    if isinstance(family, TableDwell):
        if any(family.pmf[: shortest - 1]):
            raise ValueError(
                f"min_dwell is {shortest} steps, but a TableDwell gives shorter visits a chance. "
                "Put zeros in its table, or give that state a min_dwell of None."
            )
        return family
    return DelayedDwell(family, int(shortest))


def split_shortest(family: Dwell) -> tuple[Dwell, int]:
    """Undo `with_shortest`: give the plain family, and the length of its shortest visit."""
    return (family.base, family.shortest) if isinstance(family, DelayedDwell) else (family, 1)
