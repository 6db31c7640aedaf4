"""Any dwell law, as a table of its hazards."""

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid

from .._runtime._arrays import Array
from ._base import Dwell, DwellBelief
from .laws import Law, Normal


class TabulatedDwell(Dwell):
    """A law that was fitted elsewhere: the `logits` of its hazards, of which the last goes on.

    Models of any mix of such laws share their compiled programs.
    """

    def __init__(self, width: int) -> None:
        self.width = width

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {"mean": belief.mean_law(), "logits": Normal(np.zeros(self.width), 1.0)}

    def log_pmf(self, dwell: Array, **params: Array) -> Array:
        steps = np.asarray(dwell, int)
        return self.table(steps.max(), **params)[0][steps - 1]

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        logits = params["logits"][:length]
        logits = jnp.append(logits, jnp.full(length - len(logits), logits[-1]))
        log_survival = jnp.append(0.0, jnp.cumsum(log_sigmoid(-logits)))
        return log_survival[:-1] + log_sigmoid(logits), log_survival
