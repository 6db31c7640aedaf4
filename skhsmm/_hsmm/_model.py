"""The model as a whole, which turns parameters into the arrays that the likelihood takes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from ..likelihood._blend import logits_at
from ..likelihood._chain import Chain
from ..likelihood._native import resolve_backend
from ._beliefs import Beliefs
from ._dwells import Dwells, hazard_logits
from ._emissions import Emissions
from ._parameter import Parameter, Params
from ._predictor import Predictor, Regressors
from ._rows import USUAL_LENGTH, Padded, Rows, pad, table_width, with_groups
from ._start import Start
from ._transitions import Transitions


class Variation(Protocol):
    """How parameters vary between subjects. This is all that the core knows of `_cohorts`."""

    @property
    def n_terms(self) -> int:
        """The number of covariates that describe a subject."""

    @property
    def names(self) -> list[str]:
        """The names of the parameters that vary."""

    @property
    def parameter_names(self) -> list[str]:
        """The names of the parameters that the variation adds to a model."""

    def parameters(self, beliefs: Beliefs, varying: dict[str, Parameter]) -> Iterable[Parameter]:
        """Return the parameters that the variation adds to a model."""

    def population(self, params: Params) -> Params:
        """Drop the added parameters, which leaves those of a typical subject."""


@dataclass(frozen=True)
class HSMM:
    """The structure of a model: its start law, dwells, transitions and emissions.

    It holds no parameter values. Besides the shapes of arrays, it is all that a compiled program
    depends on.
    """

    start: Start
    dwells: Dwells
    transitions: Transitions
    emissions: Emissions
    backend: str
    effects: Variation | None = None

    def __setstate__(self, state: dict) -> None:
        """Restore a pickled model, loading the C++ kernel if this process has not yet."""
        backend = resolve_backend("auto") if state["backend"] == "native" else state["backend"]
        vars(self).update(state, backend=backend)

    @property
    def n_states(self) -> int:
        return self.start.n_states

    def parameters(self, beliefs: Beliefs) -> dict[str, Parameter]:
        """Return every parameter by name, before the user fixes or ties any."""
        parameters = [
            *self.emissions.parameters(beliefs),
            *self.dwells.parameters(beliefs),
            *self.transitions.parameters(beliefs),
            *self.start.parameters(beliefs),
            *self.emissions.coefficients(beliefs),
            *self.dwells.coefficients(beliefs),
            *self.transitions.coefficients(beliefs),
            *self.start.coefficients(beliefs),
        ]
        named = {parameter.name: parameter for parameter in parameters}
        added = self.effects.parameters(beliefs, named) if self.effects else ()
        return named | {parameter.name: parameter for parameter in added}

    def vague_beliefs(self) -> Beliefs:
        """Return beliefs that give this model's parameters their shapes and ranges."""
        of_subjects = self.effects.n_terms if self.effects else 0
        return Beliefs.of_no_data(self.n_states, len(self.emissions.families), of_subjects)

    @property
    def predictors(self) -> list[Predictor]:
        """Every sum of terms in the model, whichever part it acts on."""
        choices = self.transitions.choice, self.start.choice
        return [*self.emissions.predictors, *self.dwells.predictors, *filter(None, choices)]

    @cached_property
    def start_predictors(self) -> list[Predictor]:
        """The predictors whose values at a sequence's first row decide its start law."""
        start, each = self.start, [self.start.choice]
        if start.follows_terms and start.has_long_run_ages:
            each += self.dwells.predictors
        if start.follows_terms and start.kind == "stationary":
            each.append(self.transitions.choice)
        return list(filter(None, each))

    def guess(self, blank: Params, rows: Rows, labels: np.ndarray) -> Params:
        """Guess parameters from a state label for each row. Probabilities come as counts.

        Parameters that the labels say nothing about are left out, or keep their value in `blank`.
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
        """Pad the rows for compiled programs, and say where they lie in the padded results."""
        longer, places = rows.with_lead_in()
        data = pad(longer, thresholds, self.backend, shortest, self.dwells.stretch is not None)
        if names := [predictor.name for predictor in self.start_predictors]:
            data = with_groups(data, longer, names)
        if data.layout.groups is not None:
            # Each group has tables of its own, so ages beyond every threshold would be costly.
            data = data._replace(ages=data.ages[: table_width(thresholds, "jax")])
        return data._replace(observed=self.emissions.masks(data.observed)), places

    def log_emissions(self, params: Params, data: Padded) -> Array:
        """Return the weighted (K, T) log densities, with -inf for states known not to hold."""
        logs = self.emissions.log_densities(params, data)
        if data.emission_weight.size:
            logs *= data.emission_weight
        return jnp.where(data.ruled_out, -jnp.inf, logs) if data.ruled_out.size else logs

    def tables(self, width: int, params: Params, thresholds: Array) -> tuple[Array, Array]:
        """Return the (K, `width`) logits of the hazards and log start law, with every term at 0."""
        log_pmf, log_survival = self.dwells.tables(width, params)
        logits = hazard_logits(log_pmf, log_survival)
        matrix = self.transitions.matrix(params)
        start = self.start.log_table(params, logits, log_survival[:, :-1], matrix, thresholds)
        return logits, start

    def chain(self, params: Params, data: Padded, knot_tables: Array | None = None) -> Chain:
        """Return the hidden process at these rows, as the likelihood takes it.

        A caller that has the `knot_tables` of these parameters saves the time to work them out.
        """
        thresholds, groups = data.layout.thresholds, data.layout.groups
        logits, start = self.tables(len(data.ages), params, thresholds)
        shifts = self.dwells.shifts(params, data.x)
        blend = self.dwells.blend(len(data.ages), params, data.x)
        if blend is not None and knot_tables is not None:
            blend = blend._replace(tables=knot_tables)

        def start_at(row: Array) -> Array:
            x = jax.tree.map(lambda columns: jnp.asarray(columns)[..., row, None], data.x)
            return self._log_start(params, x, logits, blend and blend.tables, thresholds)

        if groups is not None:
            start = jax.vmap(start_at)(groups.first_rows)
        elif self.start_predictors:
            start = start_at(jax.lax.argmax(jnp.asarray(data.layout.starts, "int32"), 0, "int32"))
        return Chain(logits, shifts, self.transitions.log_matrices(params, data.x), start, blend)

    def log_start(self, width: int, params: Params, x: Regressors, thresholds: Array) -> Array:
        """Return the (K, `width`) log start law of a sequence whose first regressors are `x`."""
        logits, blend = (
            self.tables(width, params, thresholds)[0],
            self.dwells.blend(width, params, x),
        )
        return self._log_start(params, x, logits, blend and blend.tables, thresholds)

    def _log_start(
        self,
        params: Params,
        x: Regressors,
        logits: Array,
        knot_tables: Array | None,
        thresholds: Array,
    ) -> Array:
        """Work out the start law as if the terms had always had their values at one row, `x`."""
        dwells = self.dwells
        if knot_tables is not None:
            positions = dwells.knots.positions(dwells.stretches(params, x)[:, 0])
            logits = logits_at(knot_tables, positions)
        if dwells.hazard is not None:
            logits = logits + dwells.shifts(params, x)
        log_stays = jax.nn.log_sigmoid(-logits[:, :-1])
        log_survival = jnp.pad(jnp.cumsum(log_stays, axis=1), ((0, 0), (1, 0)))
        matrix = jnp.exp(self.transitions.log_matrices(params, x)[0])
        if self.start.choice is not None:
            params = params | {"initial": self.start.probabilities(params, x)[0]}
        return self.start.log_table(params, logits, log_survival, matrix, thresholds)
