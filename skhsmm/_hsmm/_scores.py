"""An emission part that scores the states, and cannot generate."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from ._emissions import Emissions
from ._padded import Padded
from ._parameter import Params


@dataclass(frozen=True)
class Scores(Emissions):
    """The rows hold each state's log score, which is all that filters and decoders need.

    It has no `families`, and so no parameters and no laws of values to forecast from.
    """

    def log_densities(self, params: Params, data: Padded) -> Array:
        return jnp.where(data.observed, data.y, 0.0)

    def masks(self, observed: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return observed
