"""The steps of a fit that all estimators share."""

import hashlib
from dataclasses import replace
from itertools import pairwise
from typing import Protocol

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data._design import Design
from .._data._labels import read_labels
from .._data._placing import reach_of, units_of
from .._data._sequences import Frame, Grid, read_frame
from .._data._tables import as_table, check_y
from .._fitting._advice import warn_of_fit, warn_of_ties
from .._fitting._cohort import Cohort
from .._fitting._posterior import Posterior
from .._fitting._target import Target
from .._fitting._thresholds import Rule, approximation_errors
from .._hsmm._beliefs import Beliefs, complete
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._rows import Rows
from .._hsmm._specification import Specification, rough_information
from .._prediction._model import FittedModel
from .._runtime._threads import count_threads
from .._warn import warn
from ..exceptions import DataWarning, IgnoredValueWarning
from ..priors import Prior
from ..terms._base import half_ranges
from ._pilot import piloted
from ._settings import Settings
from ._structure import check_learnable, learn_columns, learn_structure
from ._summary import axis_labels
from ._values import Reader, check_stationary, read_thresholds, with_random_effects


class Inference(Protocol):
    """An estimator's way to its parameters, with its arguments read."""

    @property
    def n_init(self) -> int:
        """How many starts the search has."""

    @property
    def prior(self) -> Prior | None:
        """None for maximum likelihood."""

    def sd_floors(self, y: np.ndarray) -> np.ndarray:
        """The least sd of a state in each column."""

    def estimate(
        self,
        target: Target,
        rule: Rule,
        starting: Params,
        cohort: Cohort | None,
        rng: np.random.Generator,
    ) -> tuple[Target, Posterior]:
        """The target with its final sizes, and what was learnt."""


def fit_model(
    settings: Settings,
    inference: Inference,
    X: object,
    y: object,
    groups: object,
    known_states: object,
    seed: int,
    last: FittedModel | None,
) -> FittedModel:
    """`last` is what the estimator held before."""
    table = as_table(X)
    columns, values = learn_columns(settings, table)
    frame = read_frame(table, values, groups)
    check_y(y, X, len(values))
    labels = read_labels(known_states, X, frame, settings.allowed)

    design, hsmm = learn_structure(settings, columns, frame, seed)
    rows, grid = design.encode(frame, hsmm, labels.ruled_out)
    if design.n_conditioned:
        check_learnable(rows.y, design.observed_names, settings.n_states, " after its lags")
    bayesian = inference.prior is not None
    rule = read_thresholds(settings.thresholds, hsmm.dwells, frame.axis, bayesian)
    hsmm = with_random_effects(hsmm, settings.random_effects, design, frame)
    reader = Reader(hsmm, frame.axis)
    spec = _specify(settings, reader, _beliefs(inference, design, hsmm, rows, frame), bayesian)
    _warn_of_new_origins(settings, design, spec.fixed)
    starting, naming = _starting_values(settings, reader, last)
    spec = spec.with_order(reader.order_by(settings.order_by), naming, rows.ruled_out, rule.numbers)
    starting = hsmm.effects.population(starting) if hsmm.effects else starting
    warn_of_ties(rows.y, hsmm.emissions.families, design.observed_names)

    thresholds = rule.first(spec.pooled, rows, starting)
    target = Target(spec.pooled, rows, thresholds, count_threads(settings.n_jobs))
    if design.memory is not None:
        target, starting = piloted(design.memory, target, rule, starting, inference.n_init, seed)
        inference = replace(inference, n_init=1)  # type: ignore[type-var]
    cohort = _cohort(spec, design, frame, target, grid)
    rng = np.random.default_rng([seed, 1])
    target, posterior = inference.estimate(target, rule, starting, cohort, rng)
    errors = approximation_errors(target, posterior.point)
    if posterior.problems:
        what = "The posterior sample" if bayesian else "EM"
        warn(f"{what} has not converged: {'; '.join(posterior.problems)}.", ConvergenceWarning)
    lead_in = target.rows.lead_in
    model = FittedModel(
        spec=target.spec if cohort is None else spec,
        design=replace(design, lead_in_length=lead_in.length if lead_in else 0),
        posterior=posterior,
        thresholds=target.thresholds,
        approximation_errors=errors,
        seed=seed,
        training=frame,
        known_states=labels.ruled_out,
        state_names=labels.names,
        digest=digest_of(rows),
    )
    warn_of_fit(target, posterior.point, errors, alike=cohort is None, labels=axis_labels(model))
    return model


def _beliefs(inference: Inference, design: Design, hsmm: HSMM, rows: Rows, frame: Frame) -> Beliefs:
    families, reach = hsmm.emissions.families, reach_of(design, hsmm.emissions, rows)
    given = inference.prior or Prior()
    prior = complete(given, rows, hsmm.n_states, families, frame.axis.to_steps, reach)
    return Beliefs(
        prior=prior,
        sd_floors=inference.sd_floors(rows.y),
        units=units_of(design, rows),
        subject_units=half_ranges(design.subject_covariates(frame)),
        information=rough_information(hsmm, rows, prior) if inference.prior else {},
    )


def _specify(settings: Settings, reader: Reader, beliefs: Beliefs, bayesian: bool) -> Specification:
    tied = reader.tied(settings.tied)
    fixed = reader.shared(reader.fixed(settings.fixed, settings.initial), tied)
    spec = Specification.of(reader.hsmm, beliefs, bayesian, fixed, tied)
    check_stationary(reader.hsmm, spec.space.constrain(spec.space.centre))
    return spec


def _starting_values(
    settings: Settings, reader: Reader, last: FittedModel | None
) -> tuple[Params, Params]:
    """Those that the search starts from, and those of them that tell the states apart."""
    given = reader.values("start_params", settings.start_params)
    if last is None:
        return given, given
    if settings.warm_start:
        peak = reader.values("warm_start's last fit", last.posterior.modes[0].peak)
        # A fit's own states were numbered by the rule that still holds.
        return peak, peak if last.training is None else given
    if last.training is None:
        warn(
            "fit drops the values that were given to from_params. Pass them as fixed to hold "
            "them, or as start_params to begin there; or set warm_start=True.",
            IgnoredValueWarning,
        )
    return given, given


def _warn_of_new_origins(settings: Settings, design: Design, fixed: Params) -> None:
    """An intercept and its coefficients mean something only beside the terms of their own fit."""
    unfitted = {repr(request.term) for request in settings.terms if not request.term._is_fitted}
    for placed in design.terms:
        intercept = "dwell_mean" if placed.target == "hazard" else placed.target
        is_held = placed.name in fixed and intercept in fixed
        if is_held and repr(placed.term) in unfitted and placed.term._depends_on_training:
            warn(
                f"fixed holds {intercept} and {placed.name}, but {placed.term!r} takes its origin "
                "from these rows. If the values come from a fit to other rows, pass that fit's "
                "terms_ as terms, in place of any covariates or lags.",
                DataWarning,
            )
            return


def _cohort(
    spec: Specification, design: Design, frame: Frame, pooled: Target, grid: Grid
) -> Cohort | None:
    if spec.hsmm.effects is None:
        return None
    bounds = np.searchsorted(grid.subjects, np.arange(len(frame.labels) + 1))
    subjects = [pooled.rows[first:end] for first, end in pairwise(bounds)]
    covariates = design.subject_covariates(frame)
    return Cohort(spec, subjects, covariates, pooled.thresholds, pooled.n_threads)


def digest_of(rows: Rows) -> str:
    """The same for two fits whose likelihoods are densities of the same numbers."""
    digest = hashlib.sha256(np.nan_to_num(rows.y[rows.observed], nan=np.inf).tobytes())
    digest.update(np.flatnonzero(rows.ruled_out.any(axis=1)).tobytes())
    if rows.emission_weight != 1:
        digest.update(repr(rows.emission_weight).encode())
    return digest.hexdigest()
