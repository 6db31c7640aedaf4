"""The steps of a fit that all estimators share."""

import hashlib
from abc import abstractmethod
from dataclasses import replace
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data._clocks import Harmonics, find_dials
from .._data._design import Design
from .._data._labels import read_labels
from .._data._roles import PARTS, SUBJECT, Roles, positions
from .._data._seeds import draw_seed
from .._data._sequences import Frame, Grid, read_frame
from .._data._tables import Columns, as_table, check_y
from .._fitting._advice import warn_of_fit, warn_of_ties
from .._fitting._cohort import Cohort
from .._fitting._posterior import Posterior
from .._fitting._target import Target
from .._fitting._thresholds import Rule
from .._hsmm._beliefs import Beliefs, ToSteps, half_ranges
from .._hsmm._dwell_laws import approximation_errors
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._hsmm._specification import Specification
from .._limits import MAX_LAGS, MAX_STATES, check_count
from .._prediction._model import FittedModel
from .._runtime._threads import count_threads
from .._warn import warn
from ..exceptions import IgnoredValueWarning, SelectionWarning
from ..priors import Prior
from . import _arguments
from ._decoding import Decoding
from ._forecasting import Forecasting
from ._sampling import Sampling
from ._values import Reader, check_stationary, with_random_effects


class BaseHSMM(Decoding, Forecasting, Sampling):
    """An HSMM, but for the way in which it finds its parameters."""

    __metadata_request__fit: ClassVar = {"groups": True}
    _bayesian: ClassVar[bool]

    n_states: int
    dwell: Any
    emission: Any
    thresholds: Any
    initial: Any
    allowed_transitions: Any
    fixed: Any
    tied: Any
    order_by: str | None
    covariates: Any
    hazard_covariates: Any
    transition_covariates: Any
    random_effects: Any
    subject_covariates: Any
    lags: int
    emission_weight: Any
    start_params: Any
    warm_start: bool
    n_init: int
    n_jobs: int | None

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, known_states: Any = None) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features), or a list of them
            One row per time step; NaN and absent rows are missing. Time is the index, of dates or
            rising integers, or a polars frame's column of dates. A list, or a (subject, time)
            MultiIndex, holds several sequences.
        y : None
            Ignored.
        groups : array of shape (n_rows,), optional
            The sequence that each row belongs to.
        known_states : array of shape (n_rows,) or (n_rows, n_states), optional
            Each row's state, as a number or a name, with -1, None or NaN where it is unknown; or
            true for the states that a row may be in. They constrain the fit, and not predictions.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._adopt(self._fit(X, y, groups, known_states))
        return self

    def fit_predict(self, X: Any, y: Any = None, *, groups: Any = None) -> np.ndarray:
        """Fit the model, and give the most probable path of states through the same rows.

        Parameters
        ----------
        X, y, groups : as in `fit`

        Returns
        -------
        ndarray of shape (n_rows,)
            As from `predict`.
        """
        return self.fit(X, y, groups=groups).predict(X, groups=groups)

    def _fit(self, X: Any, y: Any, groups: Any, known_states: Any) -> FittedModel:
        n_states = check_count("n_states", self.n_states, high=MAX_STATES)
        check_count("n_init", self.n_init, high=10_000)
        self._check_settings()
        allowed = _arguments.read_allowed(self.allowed_transitions, n_states)
        table = as_table(X)
        columns, values = Columns.learn(table)
        frame = read_frame(table, values, groups)
        check_y(y, X, len(values))
        labels = read_labels(known_states, X, frame, allowed)
        seed = draw_seed(self.random_state)

        design = self._design(columns, frame, seed)
        families = _arguments.read_emissions(self.emission, values, design)
        hsmm = _arguments.build_hsmm(self, design, families, allowed)
        rows, grid = design.encode(frame, hsmm, labels.ruled_out)
        if design.n_lags:
            _arguments.check_learnable(rows.y, design.observed_names, n_states, " after its lags")
        rule = _arguments.read_thresholds(self.thresholds, hsmm.dwells, frame.axis, self._bayesian)
        spec, starting = self._specify(hsmm, design, rows, frame, rule)
        warn_of_ties(rows.y, families, design.observed_names)

        thresholds = rule.first(spec.pooled, rows, starting)
        target = Target(spec.pooled, rows, thresholds, count_threads(self.n_jobs))
        cohort = _cohort(spec, design, frame, target, grid)
        target, posterior = self._estimate(
            target, rule, starting, cohort, np.random.default_rng([seed, 1])
        )
        errors = approximation_errors(hsmm.dwells, posterior.point, target.thresholds)
        if posterior.problems:
            what = "The posterior sample" if self._bayesian else "EM"
            warn(f"{what} has not converged: {'; '.join(posterior.problems)}.", ConvergenceWarning)
        warn_of_fit(target, posterior.point, errors, alike=cohort is None)
        return FittedModel(
            spec=spec,
            design=replace(design, lead_in=target.rows.lead_in),
            posterior=posterior,
            thresholds=target.thresholds,
            approximation_errors=errors,
            seed=seed,
            training=frame,
            known_states=labels.ruled_out,
            state_names=labels.names,
            digest=_digest(rows),
        )

    def _design(self, columns: Columns, frame: Frame, seed: int) -> Design:
        arguments = "covariates", "hazard_covariates", "transition_covariates", "subject_covariates"
        chosen = (positions(name, getattr(self, name), columns.names) for name in arguments)
        roles = Roles.learn(
            frame.values, frame.subjects, dict(zip((*PARTS, SUBJECT), chosen, strict=True))
        )
        observed = frame.values[:, roles.observed]
        names = [columns.names[c] for c in roles.observed]
        _arguments.check_learnable(observed, names, self.n_states)
        grid = frame.grid()
        n_lags = check_count("lags", self.lags, 0, MAX_LAGS)
        values = grid.spread(frame.values, np.nan)
        harmonics = self._harmonics(frame, roles.observed[0], seed)
        stationary = isinstance(self.initial, str) and self.initial == "stationary"
        return Design(
            columns=columns,
            roles=roles,
            dials=find_dials(values, grid, roles.covariates),
            harmonics=harmonics,
            lead_in=harmonics.lead_in() if harmonics and stationary else None,
            n_lags=n_lags,
            emission_weight=_arguments.read_weight(
                self.emission_weight, values[:, roles.observed], n_lags
            ),
        )

    def _specify(
        self, hsmm: HSMM, design: Design, rows: Rows, frame: Frame, rule: Rule
    ) -> tuple[Specification, Params]:
        """The model's priors and constraints, and any values that the search starts from."""
        hsmm = with_random_effects(hsmm, self.random_effects, design, frame)
        reader = Reader(hsmm, frame.axis)
        prior, sd_floors = self._prior(hsmm, rows, frame.axis.to_steps)
        units = *design.units(rows), half_ranges(design.subject_covariates(frame))
        beliefs = Beliefs(prior, sd_floors, *units)
        fixed = reader.fixed(self.fixed, self.initial)
        fixed = _arguments.with_symbols_unshifted(fixed, design, hsmm.n_states)
        tied = reader.names("tied", self.tied)
        spec = Specification.of(hsmm, beliefs, self._bayesian, reader.shared(fixed, tied), tied)
        check_stationary(hsmm, spec.space.constrain(spec.space.centre))
        starting = naming = reader.values("start_params", self.start_params)
        last = getattr(self, "_fitted", None)
        if last is not None and self.warm_start:
            starting = reader.values("warm_start's last fit", last.posterior.modes[0].peak)
            # A fit's own states were numbered by the rule that still holds.
            naming = starting if last.training is None else naming
        elif last is not None and last.training is None:
            warn(
                "fit drops the values that were given to from_params. Pass them as fixed to hold "
                "them, or as start_params to begin there; or set warm_start=True.",
                IgnoredValueWarning,
            )
        order_by = reader.order_by(self.order_by)
        spec = spec.with_order(order_by, naming, rows.ruled_out, rule.numbers)
        return spec, hsmm.effects.population(starting) if hsmm.effects else starting

    def _harmonics(self, frame: Frame, column: int, seed: int) -> Harmonics | None:
        return None

    @abstractmethod
    def _check_settings(self) -> None:
        """Refuse bad values of the estimator's own arguments."""

    @abstractmethod
    def _prior(self, hsmm: HSMM, rows: Rows, to_steps: ToSteps) -> tuple[Prior, np.ndarray]:
        """The complete prior, and the least sd of each column."""

    @abstractmethod
    def _estimate(
        self,
        target: Target,
        rule: Rule,
        starting: Params,
        cohort: Cohort | None,
        rng: np.random.Generator,
    ) -> tuple[Target, Posterior]:
        """The target with its final thresholds, and what was learnt."""

    def _target(self, purpose: str) -> Target:
        return self._model.target(purpose, count_threads(self.n_jobs))

    def _warn_if_weighted(self, what: str) -> None:
        if (weight := self._model.design.emission_weight) != 1:
            warn(
                f"With emission_weight={weight:.3g} the fit is no likelihood, so its {what} can be "
                "compared only with that of fits with the same weight.",
                SelectionWarning,
            )


def _cohort(
    spec: Specification, design: Design, frame: Frame, pooled: Target, grid: Grid
) -> Cohort | None:
    if spec.hsmm.effects is None:
        return None
    bounds = np.searchsorted(grid.subjects, np.arange(len(frame.labels) + 1))
    subjects = [pooled.rows[first:end] for first, end in pairwise(bounds)]
    covariates = design.subject_covariates(frame)
    return Cohort(spec, subjects, covariates, pooled.thresholds, pooled.n_threads)


def _digest(rows: Rows) -> str:
    """The same for two fits whose likelihoods are densities of the same numbers."""
    digest = hashlib.sha256(np.nan_to_num(rows.y[rows.observed], nan=np.inf).tobytes())
    digest.update(np.flatnonzero(rows.ruled_out.any(axis=1)).tobytes())
    if rows.emission_weight != 1:
        digest.update(repr(rows.emission_weight).encode())
    return digest.hexdigest()
