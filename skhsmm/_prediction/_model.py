"""A fitted model, as one immutable value."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._data._design import Design
from .._data._sequences import Frame, Grid, read_frame
from .._data._tables import as_table
from .._data._time_axis import TimeAxis
from .._fitting._earlier_rows import EarlierRows, continued
from .._fitting._posterior import Posterior
from .._fitting._target import Target
from .._hsmm._draws import Draws
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._hsmm._specification import Specification
from .._warn import warn
from ..exceptions import DataWarning
from ..terms._covariates import origin_of
from ._memory import remembered
from ._widening import Widening

PREDICTION_DRAWS = 128
"""Predictions average over this many draws, spread evenly through the chains."""

_ENOUGH_FOR_A_RANGE = 20  # rows


@dataclass(frozen=True)
class FittedModel:
    """All that a fitted estimator knows: the model, its estimates, and the training data."""

    spec: Specification
    design: Design
    posterior: Posterior
    thresholds: np.ndarray
    approximation_errors: np.ndarray
    seed: int = 0
    training: Frame | None = None  # None for a model that was built from parameters
    known_states: np.ndarray | None = None  # (training rows, K) bool, true where ruled out
    state_names: list | None = None
    digest: str | None = None
    origins_assumed: bool = False  # whether lags were given without their origins
    earlier: EarlierRows | None = None  # the rows before `training`, after a fit in pieces
    paused: Frame | None = None  # the last rows of subjects that a later piece may continue
    thresholds_can_grow: bool | None = None  # at new rows; the estimator says, when it adopts this

    @property
    def hsmm(self) -> HSMM:
        return self.spec.hsmm

    @property
    def n_parameters(self) -> float:
        """The number of free parameters or, where some are penalised, their effective number."""
        return self.posterior.n_effective or self.spec.space.size

    def on(self, backend: str) -> "FittedModel":
        """Return the same model on another back end of the likelihood."""
        if backend == self.hsmm.backend:
            return self
        return replace(self, spec=replace(self.spec, hsmm=replace(self.hsmm, backend=backend)))

    @cached_property
    def point(self) -> Draws:
        """The point estimate, as a single draw."""
        return self._typical({name: value[None] for name, value in self.posterior.point.items()})

    @cached_property
    def draws(self) -> Draws:
        """The draws that predictions average over. A point estimate has only one."""
        return self.thinned(PREDICTION_DRAWS)

    def thinned(self, count: int) -> Draws:
        """Pick at most `count` draws, spread evenly through the posterior sample."""
        if self.posterior.draws is None:
            return self.point
        return self._typical(self.posterior.thinned(count))

    def _typical(self, params: Params) -> Draws:
        """Wrap parameters as `Draws`. Under random effects, they become a typical subject's."""
        effects = self.hsmm.effects
        params = effects.population(params) if effects else params
        return Draws(self.spec.pooled.hsmm, params, self.thresholds)

    def history(self, purpose: str) -> Frame:
        """Return the training data, or else raise an error that says what `purpose` needs."""
        if self.training is None:
            raise ValueError(f"This model was built from parameters, so {purpose} needs X.")
        return self.training

    def target(self, purpose: str, n_threads: int) -> Target:
        """Rebuild the density that was fitted."""
        rows, _ = self.encode(self.history(purpose), self.known_states)
        return continued(Target(self.spec, rows, self.thresholds, n_threads), self.earlier)

    def encode(self, frame: Frame, ruled_out: np.ndarray | None = None) -> tuple[Rows, Grid]:
        """Turn whole sequences into the model's arrays, with any `Memory` filled in."""
        rows, grid = self.design.encode(frame, self.hsmm, ruled_out)
        return remembered(rows, self.design.memory), grid

    def applied_to(
        self, frame: Frame, ruled_out: np.ndarray | None = None
    ) -> tuple["FittedModel", Rows, Grid]:
        """Encode whole sequences, and return first the model with thresholds that suit them."""
        rows, grid = self.encode(frame, ruled_out)
        return self.suited_to(rows), rows, grid

    def suited_to(self, rows: Rows) -> "FittedModel":
        """Return the model with thresholds that suit the terms of all these rows."""
        if not self.hsmm.dwells.predictors:
            return self
        needed = self.widening.along(rows)[-1]
        return replace(self, thresholds=needed) if (needed > self.thresholds).any() else self

    @cached_property
    def widening(self) -> Widening:
        """The thresholds that the point estimate needs at new rows."""
        return self.widening_at(self.point)

    def widening_at(self, point: Draws) -> Widening:
        """Return the `widening` at another point, such as one subject's own parameters."""
        return Widening(point, self.approximation_errors, bool(self.thresholds_can_grow))

    def read(
        self,
        X: Any,
        groups: Any,
        *,
        continues: bool = False,
        axis: TimeAxis | None = None,
        warn_if_single: bool = True,
    ) -> Frame:
        """Validate new data. If it `continues` other rows, the caller places it in time."""
        training, table = self.training, as_table(X)
        values = self.design.values(table, check_names=training is not None)
        frame = read_frame(table, values, groups, axis or (training.axis if training else None))
        if training is not None and len(training.labels) > 1:
            frame = _among_subjects(frame, training, warn_if_single and not continues)
        if not continues or frame.timed:
            self.check_phase(frame)
        if self.origins_assumed:
            _warn_of_origins(frame)
        return frame

    def read_or_recall(self, X: Any, groups: Any, purpose: str) -> Frame:
        """Validate `X` or, if that is None, return the training data."""
        return self.history(purpose) if X is None else self.read(X, groups)

    def check_phase(self, frame: Frame) -> None:
        """Refuse rows whose place on the training clock is unknown, if any term needs it."""
        if self.design.uses_time:
            self.design.check_phase(frame, self.history("the phase"))

    def named(self, states: np.ndarray) -> np.ndarray:
        """Replace the states' numbers by their names, if the training labels gave them any."""
        return states if self.state_names is None else np.array(self.state_names, object)[states]

    def state_number(self, argument: str, state: Any) -> int:
        """Find the state that an argument names or numbers."""
        known = [*(self.state_names or ()), *range(self.hsmm.n_states)]
        if isinstance(state, bool) or np.ndim(state) or state not in known:
            raise ValueError(f"{argument} must be one of the states {known}, got {state!r}.")
        return known.index(state) % self.hsmm.n_states


def _warn_of_origins(frame: Frame) -> None:
    """Warn if a fit to rows like these would have measured its lags from their mean, not from 0."""
    columns = (column[~np.isnan(column)] for column in frame.values.T)
    if any(len(column) >= _ENOUGH_FOR_A_RANGE and origin_of(column) for column in columns):
        warn(
            "X lies far from 0, where this model measures its lags from. If its parameters come "
            "from a fit, give from_params that fit's lag_origins_ as lag_origins; else give 0.",
            DataWarning,
        )


def _among_subjects(frame: Frame, training: Frame, warn_if_single: bool) -> Frame:
    """Settle which sequences new rows form, for a model that was fitted to several."""
    is_unmarked = frame.labels == [None] and warn_if_single
    if is_unmarked and np.array_equal(frame.values, training.values, equal_nan=True):
        return training  # These are the training rows, whose sequences we know.
    if is_unmarked and not training.anonymous:
        warn(
            f"The model was fitted to {len(training.labels)} sequences, but X has no groups or "
            "(subject, time) index, so it is taken as one. If it is one, pass [X] or "
            "pd.concat({label: X}). Under cross-validation, groups reach score only with metadata "
            "routing on; a MultiIndex always does.",
            DataWarning,
        )
    numbered = frame.timed and frame.axis.kind == "integer" and len(frame.labels) == 1
    if numbered and not training.timed:
        # Row numbers were no clock in training, so they are none for one held-out subject.
        return replace(frame, ticks=frame.ticks - frame.ticks[0], timed=False)
    return frame
