"""The start law: the state of a sequence's first row, and the age of the visit there."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax

from .._runtime._arrays import Array
from ..families.laws import Dirichlet
from ..likelihood._start import log_ages, log_start
from ._beliefs import Beliefs
from ._parameter import SHARED, Parameter, Params
from ._predictor import Predictor, Regressors, moved
from ._transitions import log_probabilities


@dataclass(frozen=True)
class Start:
    """A start law, whose `kind` is one of the likelihood's named laws or one of two others.

    In those two, the probabilities of the first state are the parameter ``initial``, which terms
    may move. Under ``"fitted"`` the first visit has just begun. Under ``"under way"`` it is met at
    a random moment, so its age has the long-run law.
    """

    kind: str
    n_states: int
    choice: Predictor | None = None  # the terms on the log odds of each first state
    follows_terms: bool = False
    """Whether long-run laws are those of the chain under the terms of a sequence's first row.

    Every fit sets this. Models saved in formats 1 to 3 took every term to be 0 there.
    """

    @property
    def is_a_parameter(self) -> bool:
        return self.kind in ("fitted", "under way")

    @property
    def has_long_run_ages(self) -> bool:
        return self.kind in ("stationary", "under way")

    def parameters(self, beliefs: Beliefs) -> list[Parameter]:
        """Return the probabilities of the first state, if they are a parameter."""
        if not self.is_a_parameter:
            return []
        slots = [(Dirichlet(beliefs.prior.initial), (slice(None),))]
        return [Parameter.of("initial", ("state",), "shape", np.zeros(self.n_states), slots)]

    def coefficients(self, beliefs: Beliefs) -> list[Parameter]:
        """Return the coefficients of the terms, which are 0 for state 0, and any roughness.

        The states share the roughness of a smooth, so that none is special as the reference.
        """
        if self.choice is None:
            return []
        every = np.ones((self.n_states, self.choice.width), bool)
        later = every & (np.arange(self.n_states) > 0)[:, None]
        scale, units = beliefs.prior.switching_scale, beliefs.units_of(self.choice)
        roughness = self.choice.parameters(["state"], every, scale, units)[:-1]
        coefficients = self.choice.parameters(["state"], later, scale, units)[-1]
        slots = tuple(slot._replace(state=SHARED) for slot in coefficients.slots)
        return [*(one.tied() for one in roughness), replace(coefficients, slots=slots)]

    def rebased(self, params: Params) -> Params:
        """Bring the coefficients of state 0 back to 0, after the states have been relabelled."""
        if "initial_coef" not in params:
            return params
        coefficients = params["initial_coef"]
        return params | {"initial_coef": coefficients - coefficients[..., :1, :]}

    @property
    def favours_a_state(self) -> bool:
        """Whether the prior of the coefficients depends on which state is the reference."""
        return self.choice is not None and self.n_states > 2

    def with_probabilities(self, probabilities: np.ndarray) -> Params:
        """Name the probabilities of the first state as a parameter, if they are one."""
        return {"initial": probabilities} if self.is_a_parameter else {}

    def guess(self, first_states: np.ndarray) -> Params:
        """Count how often each state comes first, plus one so that none is ruled out."""
        return self.with_probabilities(np.bincount(first_states, minlength=self.n_states) + 1.0)

    def probabilities(self, params: Params, x: Regressors) -> Array:
        """Return the first state's (..., T, K) probabilities at each row. Without terms T is 1."""
        at_origin = params["initial"][..., None, :]
        if self.choice is None:
            return at_origin
        return moved(at_origin, self.choice.shifts(params, x).swapaxes(-1, -2), "softmax")

    def log_table(
        self, params: Params, logits: Array, log_survival: Array, matrix: Array, thresholds: Array
    ) -> Array:
        """Return the (K, W) log probability of each state and age, for a chain with these laws."""
        if not self.is_a_parameter:
            return log_start(self.kind, logits, log_survival, matrix, thresholds)
        of_states = log_probabilities(params["initial"])[:, None]
        if self.has_long_run_ages:
            return of_states + log_softmax(log_ages(logits, log_survival, thresholds))
        just_begun = np.arange(logits.shape[1]) == 0
        return jnp.where(just_begun, of_states, -jnp.inf)
