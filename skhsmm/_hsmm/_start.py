"""The law of the first row's sub-state."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax

from .._runtime._arrays import Array
from ..families.laws import Dirichlet
from ..likelihood._start import log_ages, log_start
from ._beliefs import Beliefs
from ._parameter import Parameter, Params
from ._transitions import log_probabilities


@dataclass(frozen=True)
class Start:
    """One of the likelihood's named laws, or one with a state by chance.

    Under ``"fitted"`` its visit has just begun, and under ``"under way"`` it is met at any age.
    """

    kind: str
    n_states: int

    @property
    def is_a_parameter(self) -> bool:
        return self.kind in ("fitted", "under way")

    @property
    def has_long_run_ages(self) -> bool:
        return self.kind in ("stationary", "under way")

    def parameters(self, beliefs: Beliefs) -> list[Parameter]:
        if not self.is_a_parameter:
            return []
        slots = [(Dirichlet(beliefs.prior.initial), (slice(None),))]
        return [Parameter.of("initial", ("state",), "shape", np.zeros(self.n_states), slots)]

    def with_probabilities(self, probabilities: np.ndarray) -> Params:
        return {"initial": probabilities} if self.is_a_parameter else {}

    def guess(self, first_states: np.ndarray) -> Params:
        return self.with_probabilities(np.bincount(first_states, minlength=self.n_states) + 1.0)

    def log_table(
        self, params: Params, logits: Array, log_survival: Array, matrix: Array, thresholds: Array
    ) -> Array:
        """Of shape (K, W), with any covariates at their origin."""
        if not self.is_a_parameter:
            return log_start(self.kind, logits, log_survival, matrix, thresholds)
        of_states = log_probabilities(params["initial"])[:, None]
        if self.has_long_run_ages:
            return of_states + log_softmax(log_ages(logits, log_survival, thresholds))
        just_begun = np.arange(logits.shape[1]) == 0
        return jnp.where(just_begun, of_states, -jnp.inf)
