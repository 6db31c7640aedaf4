"""From parameters to the hazards, transitions and log emissions that the likelihood takes."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from ..likelihood._chain import Chain
from ..likelihood._native import resolve_backend
from ._beliefs import Beliefs
from ._dwells import Dwells, hazard_logits
from ._emissions import Emissions
from ._parameter import Parameter, Params
from ._predictor import Predictor
from ._rows import USUAL_LENGTH, Padded, Rows, pad
from ._start import Start
from ._subjects import RandomEffects
from ._transitions import Transitions


@dataclass(frozen=True)
class HSMM:
    """The structure of a model: all that a compiled program depends on, besides shapes."""

    start: Start
    dwells: Dwells
    transitions: Transitions
    emissions: Emissions
    backend: str
    effects: RandomEffects | None = None

    def __setstate__(self, state: dict) -> None:
        """A worker process that receives the model has yet to load the kernel."""
        backend = resolve_backend("auto") if state["backend"] == "native" else state["backend"]
        vars(self).update(state, backend=backend)

    @property
    def n_states(self) -> int:
        return self.start.n_states

    def parameters(self, beliefs: Beliefs) -> dict[str, Parameter]:
        """Every parameter, before the user fixes or ties any."""
        parameters = [
            *self.emissions.parameters(beliefs),
            *self.dwells.parameters(beliefs),
            *self.transitions.parameters(beliefs),
            *self.start.parameters(beliefs),
            *self.emissions.coefficients(beliefs),
            *self.dwells.coefficients(beliefs),
            *self.transitions.coefficients(beliefs),
        ]
        named = {parameter.name: parameter for parameter in parameters}
        added = self.effects.parameters(beliefs, named) if self.effects else ()
        return named | {parameter.name: parameter for parameter in added}

    def vague_beliefs(self) -> Beliefs:
        of_subjects = self.effects.n_terms if self.effects else 0
        return Beliefs.of_no_data(self.n_states, len(self.emissions.families), of_subjects)

    @property
    def predictors(self) -> list[Predictor]:
        each = [*self.emissions.predictors, *self.dwells.predictors, self.transitions.choice]
        return [predictor for predictor in each if predictor is not None]

    def guess(self, blank: Params, rows: Rows, labels: np.ndarray) -> Params:
        """Rough parameters from a state for each row. Probabilities come as counts.

        Those that the labels say nothing about are left out, or keep their value in `blank`.
        """
        visits = labels[np.flatnonzero(np.diff(labels, prepend=-1))]
        return (
            self.emissions.guess(blank, rows, labels)
            | self.dwells.guess(labels, visits)
            | self.transitions.guess(visits)
            | self.start.guess(labels[rows.starts])
        )

    def pad(
        self, rows: Rows, thresholds: np.ndarray, shortest: int = USUAL_LENGTH
    ) -> tuple[Padded, slice | np.ndarray]:
        """The rows as programs take them, and where they lie on the time axis of the results."""
        longer, places = rows.with_lead_in()
        data = pad(longer, thresholds, self.backend, shortest, self.dwells.stretch is not None)
        return data._replace(observed=self.emissions.masks(data.observed)), places

    def log_emissions(self, params: Params, data: Padded) -> Array:
        """The weighted (K, T) log densities, with -inf for states that are known not to hold."""
        logs = self.emissions.log_densities(params, data)
        if data.emission_weight.size:
            logs *= data.emission_weight
        return jnp.where(data.ruled_out, -jnp.inf, logs) if data.ruled_out.size else logs

    def tables(self, width: int, params: Params, thresholds: Array) -> tuple[Array, Array]:
        """The hazards' logits and the log start law, each of shape (K, `width`)."""
        log_pmf, log_survival = self.dwells.tables(width, params)
        logits = hazard_logits(log_pmf, log_survival)
        matrix = self.transitions.matrix(params)
        start = self.start.log_table(params, logits, log_survival[:, :-1], matrix, thresholds)
        return logits, start

    def chain(self, params: Params, data: Padded) -> Chain:
        """The hidden process."""
        logits, start = self.tables(len(data.ages), params, data.layout.thresholds)
        shifts = self.dwells.shifts(params, data.x)
        blend = self.dwells.blend(len(data.ages), params, data.x)
        return Chain(logits, shifts, self.transitions.log_matrices(params, data.x), start, blend)
