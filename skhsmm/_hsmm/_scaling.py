"""The coordinates of a smooth's curves, which depend on its roughness.

A sampler needs the coefficients in units of their posterior sd. That is the roughness where the
data say little, and a constant where they say much. So each is measured in the sd that its prior
and its rough information give together. Any information gives the same model.
"""

from dataclasses import dataclass, field

import jax
import numpy as np

from .._runtime._arrays import Array
from ..families.laws import namespace
from ._parameter import Parameter, Params


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scaling:
    """Its arrays have the shape of the coefficients, and are 0 at all but the free curves."""

    information: Array
    shares: Array  # one over the number of entries that are tied to each
    roughness: str = field(metadata={"static": True})
    places: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, parameter: Parameter) -> "Scaling | None":
        if (curves := parameter.curves) is None:
            return None
        copies = parameter.copies
        free = (copies > 0) & (curves.places >= 0)
        places = tuple(np.where(free, curves.places, -1).ravel().tolist())
        information = np.where(free, curves.information, 0.0)
        return cls(information, free / np.maximum(copies, 1), curves.roughness, places)

    def _sds(self, params: Params, draws: tuple[int, ...]) -> Array:
        """Those of the prior, or 1 for the other entries."""
        flat = params[self.roughness].reshape(*draws, -1)
        places = np.reshape(self.places, self.shares.shape)
        return namespace(flat).where(places >= 0, flat[..., places], 1.0)

    def units(self, params: Params, draws: tuple[int, ...]) -> Array:
        """What the coordinates are multiplied by."""
        sds = self._sds(params, draws)
        return sds / (1 + sds**2 * self.information) ** 0.5

    def log_ratio(self, params: Params, coordinates: Array) -> Array:
        """Of the coordinates' prior to a standard normal one."""
        variances = 1 + self._sds(params, ()) ** 2 * self.information
        logs = coordinates**2 * (1 - 1 / variances) - namespace(variances).log(variances)
        return (self.shares * logs).sum() / 2
