"""The second step of a fit: from the settings and the training data to a density to maximise."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._cohorts._posterior import Cohort
from .._data._design import Design
from .._data._placing import place_terms, reach_of, units_of
from .._data._sequences import Frame, Grid
from .._data._time_axis import TimeAxis
from .._data._weight import automatic_weight
from .._fitting._advice import findings_of_ties
from .._fitting._target import Target
from .._fitting._thresholds import Rule
from .._hsmm._beliefs import Beliefs, complete
from .._hsmm._dwells import Dwells
from .._hsmm._emissions import TRIALS, Emissions
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._predictor import PlacedTerm, by_predictor, predictor_of
from .._hsmm._rows import Rows
from .._hsmm._specification import Specification, rough_information
from .._hsmm._start import Start
from .._hsmm._transitions import Transitions
from .._runtime._threads import count_threads
from .._warn import Finding
from ..exceptions import DataWarning, IgnoredValueWarning
from ..families import CategoricalEmission, Emission, HistogramEmission
from ..families._shortest import with_shortest
from ..families._wrapper import Wrapper
from ..priors import Prior
from ..terms import Linear, Periodic
from ..terms._base import half_ranges
from ._settings import Settings, one_each
from ._training import Training, check_learnable, not_numeric
from ._values import (
    Reader,
    check_stationary,
    read_min_dwell,
    read_thresholds,
    with_random_effects,
)

_FIRST_LEAD_IN = 48  # A fit lengthens a lead-in from this many steps until the start law settles.


@dataclass(frozen=True)
class Problem:
    """A model that is fully specified and bound to its training rows, ready for the search."""

    settings: Settings
    training: Training
    design: Design
    grid: Grid
    spec: Specification
    target: Target  # Any random effects are left out of it.
    rule: Rule
    starting: Params  # values to start the search from, with NaN for those to be guessed
    findings: tuple[Finding, ...]

    @property
    def digest(self) -> str:
        """A hash that is equal for two fits whose likelihoods are densities of the same numbers."""
        rows = self.target.rows
        digest = hashlib.sha256(np.nan_to_num(rows.y[rows.observed], nan=np.inf).tobytes())
        digest.update(np.flatnonzero(rows.ruled_out.any(axis=1)).tobytes())
        if rows.emission_weight != 1:
            digest.update(repr(rows.emission_weight).encode())
        return digest.hexdigest()

    def preparing(self) -> AbstractContextManager[None]:
        """Give a scope in which any sampler is compiled, unless its target is not known yet."""
        if self.spec.hsmm.effects is not None or self.design.memory is not None:
            return nullcontext()
        return self.settings.estimation.preparing(self.target)

    def cohort(self, pooled: Target) -> Cohort | None:
        """Split the rows of `pooled` by subject, if the model has random effects."""
        if self.spec.hsmm.effects is None:
            return None
        frame = self.training.frame
        bounds = np.searchsorted(self.grid.subjects, np.arange(len(frame.labels) + 1))
        subjects = [pooled.rows[first:end] for first, end in pairwise(bounds)]
        covariates = self.design.subject_covariates(frame)
        return Cohort(self.spec, subjects, covariates, pooled.thresholds, pooled.n_threads)


def specify(settings: Settings, training: Training) -> Problem:
    """Build the model and its prior, and check the arguments that name its parameters."""
    frame = training.frame
    families, findings = emission_families(settings, frame.values, training.design)
    design = _with_terms(settings, training, families)
    hsmm = build_hsmm(settings, design, families, frame.axis)
    rows, grid = design.encode(frame, hsmm, training.labels.ruled_out)
    if settings.emission_weight == "auto":
        weight = automatic_weight(_unexplained(hsmm, rows))
        design = replace(design, emission_weight=weight)
        rows = replace(rows, emission_weight=weight)
    if design.n_conditioned:
        check_learnable(rows.y, design.observed_names, settings.n_states, " after its lags")
    _check_terms_on_the_start(design, hsmm.start, rows)
    rule = read_thresholds(settings.thresholds, hsmm.dwells, frame.axis)
    hsmm = with_random_effects(hsmm, settings.random_effects, design, frame)

    reader = Reader(hsmm, frame.axis)
    tied = reader.tied(settings.tied)
    fixed = reader.shared(reader.fixed(settings.fixed, settings.initial), tied)
    _check_origins(settings, design, fixed, has_all=fixed.keys() >= reader.parameters.keys())
    beliefs = _beliefs(settings, design, hsmm, rows, frame)
    spec = Specification.of(hsmm, beliefs, settings.bayesian, fixed, tied)
    check_stationary(hsmm, spec.space.constrain(spec.space.centre))
    starting, naming = _starting_values(settings, reader)
    spec = spec.with_order(reader.order_by(settings.order_by), naming, rows.ruled_out, rule.numbers)
    starting = hsmm.effects.population(starting) if hsmm.effects else starting

    findings += _ignored_values(settings)
    findings += findings_of_ties(rows.y, families, design.observed_names, settings.chosen_columns)
    thresholds = rule.first(spec.pooled, rows, starting)
    target = Target(spec.pooled, rows, thresholds, count_threads(settings.n_jobs))
    return Problem(settings, training, design, grid, spec, target, rule, starting, tuple(findings))


def emission_families(
    settings: Settings, values: np.ndarray, design: Design
) -> tuple[tuple[Emission, ...], list[Finding]]:
    """Give each observed column its family, with any options that depend on its values."""
    observed, symbols = design.roles.observed, design.columns.symbols
    asked = one_each("emission", settings.emission, len(observed), "observed column")
    seen = [column[~np.isnan(column)] for column in values[:, observed].T]
    families, findings = [], []
    for column, family, y in zip(observed, asked, seen, strict=True):
        assert family is not None
        if column in symbols:
            family = _for_symbols(family, design, column)
        elif _would_collapse(family, y):
            message = (
                f"Column {design.columns.names[column]!r} is constant, at {y[0]:g}. It is modelled "
                "as that one value, and has no say in the states."
            )
            findings.append(Finding(message, message, DataWarning))
            family = HistogramEmission()
        if family._component_key is not None:
            # The columns of one mixture are fitted together, so they need the same options.
            y = np.concatenate(
                [z for z, other in zip(seen, asked, strict=True) if other == family] or [y]
            )
        family = family.for_values(y)
        if not family._parameter_names:
            raise ValueError(
                f"{type(family).__name__}.priors names no parameter, so all states would emit "
                "alike. Give it one, or leave its column out with `observed`."
            )
        families.append(family)
    return tuple(families), findings


def _for_symbols(family: Emission, design: Design, column: int) -> Emission:
    """Give the family of a column of text, which must be categorical."""
    if isinstance(family, CategoricalEmission):
        return CategoricalEmission(len(design.columns.symbols[column]))
    if isinstance(family, Wrapper) and isinstance(family.base, CategoricalEmission):
        return family
    how = ", in a list with one family per column," if len(design.roles.observed) > 1 else ""
    raise not_numeric(design, column, f"Use emission='categorical' for it{how} or 'auto',")


def _would_collapse(family: Emission, y: np.ndarray) -> bool:
    """Whether the column is constant, so that the family's density could grow without end."""
    is_constant = len(y) > 1 and y.min() == y.max()
    return is_constant and not family.discrete and not isinstance(family, HistogramEmission)


def _with_terms(settings: Settings, training: Training, families: tuple[Emission, ...]) -> Design:
    """Fit the terms to the training rows, and add them to the design."""
    design, frame = training.design, training.frame
    design.check_support(frame.values, families)
    ending_states = np.flatnonzero(settings.allowed.any(axis=1)).tolist()
    emissions = Emissions(families, settings.n_states)
    is_default = (settings.estimation.prior or Prior()).dwell_mean is None and not settings.fixed
    placed = place_terms(
        training.terms, design, emissions, frame, ending_states, settings.bayesian and is_default
    )
    design = replace(
        design,
        terms=(*placed, *_terms_of_trials(families)),
        lead_in_length=_FIRST_LEAD_IN if settings.start == "stationary" else 0,
    )
    if settings.emission_weight == "auto" and not all(p.on_switching for p in design.feedback):
        raise ValueError(
            "emission_weight='auto' corrects for the dependence that lags model. Use one of "
            "the two, or give the weight as a number."
        )
    return design


def _terms_of_trials(families: Sequence[Emission]) -> list[PlacedTerm]:
    """Pass each column of trials to its family as a term whose coefficient is 1.

    Trials then reach forecasts and streams in the way that covariates do.
    """
    placed: list[PlacedTerm] = []
    for column, family in enumerate(families):
        if family._trials_column is not None:
            term = Linear(family._trials_column)
            term.origin_, term._is_fitted = 0.0, True
            placed.append(PlacedTerm(term, TRIALS, (str(term.column),), len(placed), (column,)))
    return placed


def build_hsmm(
    settings: Settings, design: Design, families: tuple[Emission, ...], axis: TimeAxis
) -> HSMM:
    """Put the four parts of the model together, each with the terms that act on it."""
    groups = by_predictor(design.terms).values()
    predictors = [predictor_of(terms, len(families)) for terms in groups]
    of_switching = {one.target: one for one in predictors if not one.acts_on}
    most_ways_out = settings.allowed.sum(axis=1).max()
    if "transitions" in of_switching and most_ways_out < 2:
        raise ValueError(
            "Terms on the transitions need n_states of 3 or more, and a state that 2 or more "
            "others may follow. With two states, put them on the hazard."
        )
    if of_switching and not most_ways_out:
        raise ValueError(
            "Terms on switching need n_states of 2 or more, and a state that another may follow."
        )
    shortest = read_min_dwell(settings.min_dwell, settings.n_states, axis)
    dwells = tuple(map(with_shortest, filter(None, settings.dwells), shortest))
    return HSMM(
        Start(settings.start, settings.n_states, of_switching.get("initial"), follows_terms=True),
        Dwells(dwells, of_switching.get("hazard"), of_switching.get("dwell_mean")),
        Transitions.allowing(settings.allowed, of_switching.get("transitions")),
        Emissions(families, settings.n_states, tuple(one for one in predictors if one.acts_on)),
        settings.backend,
    )


def _check_terms_on_the_start(design: Design, start: Start, rows: Rows) -> None:
    """Refuse terms on ``"initial"`` that have no probabilities to move, or nothing to go by."""
    for placed in (one for one in design.terms if one.target == "initial"):
        if not start.is_a_parameter:
            raise ValueError(
                f"terms puts {placed.term!r} on 'initial', but initial={start.kind!r} has no "
                "probabilities to move. Use initial='fitted'."
            )
        if placed.term.depth:
            raise ValueError(
                f"terms puts {placed.term!r} on 'initial', but a sequence's first row has no past. "
                "Name the column itself."
            )
        if not np.ptp(rows.x[placed.name][placed.index][rows.starts], axis=0).any():
            raise ValueError(
                f"terms puts {placed.term!r} on 'initial', but it is the same at the first row of "
                "every sequence, so its effect cannot be learnt. Give sequences that differ in it."
            )


def _beliefs(settings: Settings, design: Design, hsmm: HSMM, rows: Rows, frame: Frame) -> Beliefs:
    """Fill the blanks of the prior from the data. EM takes only its scales from the result."""
    families, reach = hsmm.emissions.families, reach_of(design, hsmm.emissions, rows)
    given = settings.estimation.prior or Prior()
    shortest = hsmm.dwells.shortest
    left = _unexplained(hsmm, rows) if hsmm.emissions.has_regressors else None
    to_steps = frame.axis.to_steps
    prior = complete(given, rows, hsmm.n_states, families, to_steps, reach, shortest, left)
    return Beliefs(
        prior=prior,
        sd_floors=settings.estimation.sd_floors(rows.y, left),
        units=units_of(design, rows),
        subject_units=half_ranges(design.subject_covariates(frame)),
        information=rough_information(hsmm, rows, prior) if settings.bayesian else {},
        without_zeros=settings.bayesian and given.mean_loc is None,
    )


def _unexplained(hsmm: HSMM, rows: Rows) -> np.ndarray:
    """Return the values less what the terms on their means explain, without regard to states."""
    return hsmm.emissions.residuals(rows, np.zeros(len(rows), int))


def _starting_values(settings: Settings, reader: Reader) -> tuple[Params, Params]:
    """Give the values that the search starts from, and those of them that number the states."""
    given, last = reader.values("start_params", settings.start_params), settings.last
    if last is None or not settings.warm_start:
        return given, given
    peak = reader.values("warm_start's last fit", last.posterior.modes[0].peak)
    # The states of an earlier fit were numbered by the same rule that holds now.
    return peak, peak if last.training is None else given


def _ignored_values(settings: Settings) -> Iterator[Finding]:
    if settings.last is not None and settings.last.training is None and not settings.warm_start:
        message = (
            "fit drops the values that were given to from_params. Pass them as fixed to hold "
            "them, or as start_params to begin there; or set warm_start=True."
        )
        yield Finding(message, message, IgnoredValueWarning)


def _check_origins(settings: Settings, design: Design, fixed: Params, has_all: bool) -> None:
    """Refuse fixed coefficients of a term that would take its origin or phase from these rows.

    The values may come from a fit to other rows, where the term meant something else. A wave's
    phase is doubted only if `fixed` has all the parameters, as another fit's ``params_`` does.
    """
    fitted = {repr(request.term) for request in settings.terms if request.term._is_fitted}
    for placed in design.terms:
        term, intercept = placed.term, "dwell_mean" if placed.target == "hazard" else placed.target
        is_held = has_all if isinstance(term, Periodic) else {placed.name, intercept} <= {*fixed}
        if is_held and repr(term) not in fitted and term._depends_on_training:
            raise ValueError(
                f"fixed holds {intercept} and {placed.name}, but {term!r} would take its origin "
                "from these rows, and so change what those values mean. Pass the terms_ of the fit "
                "that they belong to as terms, in place of any covariates, lags or harmonics. If "
                "they are meant for these rows, take terms_ from a fit without fixed."
            )
