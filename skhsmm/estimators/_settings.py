"""An estimator's arguments, read once. What is checked here needs no data."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeVar

import numpy as np

from .._data._placing import Request
from .._data._seeds import draw_seed
from .._fitting._estimation import Bayes, MaximumLikelihood
from .._hsmm._beliefs import as_objects
from .._limits import MAX_LAGS, MAX_STATES, check_choice, check_count
from .._prediction._model import FittedModel
from .._runtime._threads import count_threads
from ..families import DWELLS, EMISSIONS, Dwell, Emission
from ..families._dwells import EndlessDwell
from ..likelihood._native import resolve_backend
from ..likelihood._start import STARTS
from ..terms import Lag, Linear, Term
from ..terms._steps import Column, Duration
from . import _types

F = TypeVar("F")

_DWELLS: Mapping[str, Callable[[], Dwell | None]] = {**DWELLS, "auto": lambda: None}
_EMISSIONS: Mapping[str, Callable[[], Emission | None]] = {**EMISSIONS, "auto": lambda: None}


@dataclass(frozen=True)
class Harmonics:
    """The harmonic estimator's shorthand for a periodic term, whose period may be ``"auto"``."""

    period: Duration
    count: int
    keys: tuple[str, ...]


@dataclass(frozen=True)
class Settings:
    """Every argument of an estimator, checked as far as that needs no data, and typed.

    Durations and the names of parameters are checked later, against the time axis and the model.
    """

    n_states: int
    counts_states: bool  # whether ``n_states`` is "auto", so that the number above is a stand-in
    allowed_transitions: str | np.ndarray | None
    dwell: Dwell | tuple[Dwell | None, ...] | None  # None stands for "auto"
    min_dwell: tuple[Duration | None, ...]  # one for all states, or one for each
    emission: Emission | tuple[Emission | None, ...] | None  # None stands for "auto"
    initial: str | np.ndarray  # the name of a start law, or each state's probability
    thresholds: str | tuple[Duration, ...]  # a rule, or one for all states, or one for each
    observed: tuple[Column, ...] | None
    terms: tuple[Request, ...]  # Shorthands such as ``lags`` are among them.
    harmonics: Harmonics | None
    random_effects: tuple[str, ...]
    subject_covariates: tuple[Column, ...]
    emission_weight: float | Literal["auto"]
    fixed: Mapping[str, object]
    tied: tuple[str, ...]
    order_by: str | None
    start_params: Mapping[str, object]
    warm_start: bool
    last: FittedModel | None  # what the estimator held before this fit
    estimation: MaximumLikelihood | Bayes
    backend: str
    n_jobs: int | None
    seed: int
    chosen_columns: tuple[int, ...] = ()  # the observed columns whose emission "auto" has filled in

    @property
    def allowed(self) -> np.ndarray:
        """A (K, K) matrix that is true where one state may follow another."""
        return read_allowed(self.allowed_transitions, self.n_states)

    @property
    def dwells(self) -> tuple[Dwell | None, ...]:
        """Each state's dwell family. A state with no way out gets one that never ends."""
        pairs = zip(
            one_each("dwell", self.dwell, self.n_states, "state"), self.allowed, strict=True
        )
        return tuple(family if ways_out.any() else EndlessDwell() for family, ways_out in pairs)

    @property
    def bayesian(self) -> bool:
        return isinstance(self.estimation, Bayes)

    @property
    def start(self) -> str:
        """The kind of start law. Given probabilities are a fitted law that is held fixed."""
        return self.initial if isinstance(self.initial, str) else "fitted"

    @property
    def columns_of_trials(self) -> list[Column]:
        """The columns from which binomial families take their numbers of trials."""
        asked = self.emission if isinstance(self.emission, tuple) else [self.emission]
        return [one._trials_column for one in asked if one and one._trials_column is not None]


def read_settings(
    estimator: Any,
    estimation: MaximumLikelihood | Bayes,
    harmonics: Harmonics | None = None,
    allowed: np.ndarray | None = None,
) -> Settings:
    """Read an estimator's arguments. `allowed` takes the place of ``allowed_transitions``."""
    counts_states = isinstance(estimator.n_states, str) and estimator.n_states == "auto"
    if counts_states:
        _refuse_one_per_state(estimator)
    n_states = 2 if counts_states else check_count("n_states", estimator.n_states, high=MAX_STATES)
    moves = estimator.allowed_transitions if allowed is None else allowed
    matrix = read_allowed(moves, n_states)
    count_threads(estimator.n_jobs)  # This checks it.
    return Settings(
        n_states=n_states,
        counts_states=counts_states,
        allowed_transitions=moves if isinstance(moves, str | None) else matrix,
        dwell=_families("dwell", estimator.dwell, _DWELLS, Dwell),
        min_dwell=durations("min_dwell", estimator.min_dwell, n_states),
        emission=_families("emission", estimator.emission, _EMISSIONS, Emission),
        initial=_initial(estimator.initial),
        thresholds=_thresholds(estimator.thresholds, n_states, isinstance(estimation, Bayes)),
        observed=_observed(estimator.observed),
        terms=(*_shorthands(estimator), *_requests(estimator.terms)),
        harmonics=harmonics,
        random_effects=_listed(estimator.random_effects),
        subject_covariates=_listed(estimator.subject_covariates),
        emission_weight=_weight(estimator.emission_weight),
        fixed=_values("fixed", estimator.fixed),
        tied=_listed(estimator.tied),
        order_by=estimator.order_by,
        start_params=_values("start_params", estimator.start_params),
        warm_start=bool(estimator.warm_start),
        last=getattr(estimator, "_fitted", None),
        estimation=estimation,
        backend=resolve_backend(estimator.backend),
        n_jobs=estimator.n_jobs,
        seed=draw_seed(estimator.random_state),
    )


def _refuse_one_per_state(estimator: Any) -> None:
    """Refuse the arguments that take the number of states as known."""
    names = "dwell", "min_dwell", "thresholds", "initial", "allowed_transitions"
    given = {name: getattr(estimator, name) for name in names}
    for argument in ("fixed", "start_params"):
        values = _values(argument, getattr(estimator, argument))
        given |= {f"{argument}[{name!r}]": value for name, value in values.items()}
    for argument, value in given.items():
        if as_objects(value).ndim:
            raise ValueError(
                f"n_states='auto' cannot go with {argument}={value!r}, which has an entry for each "
                "state. Give one value for all states, or give n_states as a number."
            )


def read_allowed(given: _types.NameOrArray | None, n_states: int) -> np.ndarray:
    """Read ``allowed_transitions`` as a matrix that says which state may follow which."""
    if given is None:
        return ~np.eye(n_states, dtype=bool)
    if isinstance(given, str):
        onward = np.eye(n_states, k=1, dtype=bool)
        if check_choice("allowed_transitions", given, ("left_to_right", "cycle")) == "cycle":
            onward[-1, 0] = n_states > 1
        return onward
    matrix = np.array(given, object)
    if matrix.shape != (n_states, n_states) or not np.isin(matrix, (0, 1)).all():
        raise ValueError(
            f"allowed_transitions must be 'left_to_right', 'cycle' or {n_states} x {n_states} "
            f"booleans, got {given!r}. To state probabilities, use fixed={{'transitions': ...}}."
        )
    return matrix.astype(bool) & ~np.eye(n_states, dtype=bool)


def one_each(argument: str, given: F | tuple[F, ...], count: int, each: str) -> tuple[F, ...]:
    """Repeat a single family `count` times, or check that a tuple has so many."""
    if not isinstance(given, tuple):
        return (given,) * count
    if len(given) != count:
        raise ValueError(
            f"{argument} must name one family, or one per {each} ({count}); got {len(given)}."
        )
    return given


def _families(
    argument: str, given: object, named: Mapping[str, Callable[[], F]], base: type
) -> F | tuple[F, ...]:
    def read(family: object) -> F:
        if isinstance(family, base):
            return copy.deepcopy(family)  # type: ignore[return-value]
        return named[check_choice(argument, family, named)]()

    return tuple(map(read, given)) if isinstance(given, list | tuple | np.ndarray) else read(given)


def _listed(given: object) -> tuple:
    """Read None, one item or several items as a tuple."""
    if given is None:
        return ()
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(given)
    return (given,)


def durations(argument: str, given: object, n_states: int) -> tuple:
    """Read an argument that holds one length of time for all states, or one for each."""
    lengths = as_objects(given)
    if lengths.shape not in ((), (n_states,)):
        raise ValueError(
            f"{argument} must be one whole number or duration, or one per state ({n_states}); got "
            f"{given!r}."
        )
    return tuple(lengths.flat)


def _thresholds(given: object, n_states: int, bayesian: bool) -> str | tuple[Duration, ...]:
    if isinstance(given, str) and not any(map(str.isdigit, given)):
        rules = ("auto", "prior", "exact") if bayesian else ("auto", "exact")
        return check_choice("thresholds", given, rules)
    return durations("thresholds", given, n_states)


def _initial(given: _types.NameOrArray) -> str | np.ndarray:
    if isinstance(given, str):
        return check_choice("initial", given, ("auto", *STARTS, "fitted", "under way"))
    return as_objects(given)


def _values(argument: str, given: object) -> Mapping[str, object]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{argument} must be a dict of parameters' values, got {given!r}.")
    return given or {}


def _observed(given: _types.Columns) -> tuple[Column, ...] | None:
    if given is not None and not _listed(given):
        raise ValueError(f"observed must name at least one column or be None, got {given!r}.")
    return _listed(given) or None


def _weight(given: object) -> float | Literal["auto"]:
    if isinstance(given, str) and given == "auto":
        return "auto"
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) <= 1:
        raise ValueError(
            f"emission_weight must be 'auto', or above 0 and at most 1; got {given!r}."
        )
    return float(given)


def _shorthands(estimator: Any) -> Iterable[Request]:
    """Turn the arguments ``covariates``, ``lags`` and their like into terms."""
    for argument, key, columns in (
        ("covariates", "emission_mean", estimator.covariates),
        ("hazard_covariates", "hazard", estimator.hazard_covariates),
        ("transition_covariates", "transitions", estimator.transition_covariates),
    ):
        listed = np.array(_listed(columns), object).ravel()
        yield from (Request(argument, key, Linear(column)) for column in listed)
    lags = estimator.lags
    if as_objects(lags).ndim or check_count("lags", lags, 0, MAX_LAGS):
        yield Request("lags", "emission_mean", Lag(lags))


def _requests(terms: _types.Terms) -> Iterable[Request]:
    if not isinstance(terms, Mapping | None):
        raise ValueError(
            f"terms must be a dict from a parameter to its terms, such as {{'hazard': ['dose']}}; "
            f"got {terms!r}."
        )
    for key, given in (terms or {}).items():
        for term in _listed(given):
            if not isinstance(term, Term | str | int | np.integer):
                raise ValueError(
                    f"terms[{key!r}] holds {term!r}, which is neither a column nor an instance of "
                    "one of the classes in skhsmm.terms."
                )
            column = int(term) if isinstance(term, np.integer) else term
            yield Request("terms", str(key), column if isinstance(column, Term) else Linear(column))
