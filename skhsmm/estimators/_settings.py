"""An estimator's arguments, read once. What is checked here needs no data."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np

from .._data._placing import Request
from .._limits import MAX_LAGS, MAX_STATES, check_choice, check_count
from ..families import DWELLS, EMISSIONS, Dwell, Emission
from ..families._dwells import EndlessDwell
from ..likelihood._native import resolve_backend
from ..likelihood._start import STARTS
from ..terms import Lag, Linear, Term
from ..terms._steps import Column, Duration
from . import _types

if TYPE_CHECKING:
    from ._base import BaseHSMM

F = TypeVar("F")

_EMISSIONS: Mapping[str, Callable[[], Emission | None]] = {**EMISSIONS, "auto": lambda: None}


@dataclass(frozen=True)
class Harmonics:
    """The harmonic estimator's shorthand for a periodic term, whose period may be ``"auto"``."""

    period: Duration
    count: int
    keys: tuple[str, ...]


@dataclass(frozen=True)
class Settings:
    """The model that is asked for. The shorthands for terms are among the `terms`."""

    allowed: np.ndarray  # (K, K) which state may follow which
    dwells: tuple[Dwell, ...]
    emission: Emission | tuple[Emission | None, ...] | None  # for all or each; None is "auto"
    start: str
    initial: _types.NameOrArray
    thresholds: _types.Thresholds
    observed: tuple[Column, ...] | None
    terms: tuple[Request, ...]
    harmonics: Harmonics | None
    random_effects: tuple[str, ...]
    subject_covariates: tuple[Column, ...]
    emission_weight: float | Literal["auto"]
    fixed: _types.Values
    tied: tuple[str, ...]
    order_by: str | None
    start_params: _types.Values
    warm_start: bool
    backend: str
    n_jobs: int | None

    @property
    def n_states(self) -> int:
        return len(self.allowed)

    @classmethod
    def of(cls, estimator: "BaseHSMM", allowed: np.ndarray | None = None) -> "Settings":
        """`allowed` takes the place of ``allowed_transitions``."""
        n_states = check_count("n_states", estimator.n_states, high=MAX_STATES)
        if allowed is None:
            allowed = read_allowed(estimator.allowed_transitions, n_states)
        return cls(
            allowed=allowed,
            dwells=read_dwells(estimator.dwell, allowed),
            emission=_families("emission", estimator.emission, _EMISSIONS, Emission),
            start=_start(estimator.initial),
            initial=estimator.initial,
            thresholds=estimator.thresholds,
            observed=_observed(estimator.observed),
            terms=(*_shorthands(estimator), *_requests(estimator.terms)),
            harmonics=estimator._harmonics(),
            random_effects=_listed(estimator.random_effects),
            subject_covariates=_listed(estimator.subject_covariates),
            emission_weight=_weight(estimator.emission_weight),
            fixed=estimator.fixed,
            tied=_listed(estimator.tied),
            order_by=estimator.order_by,
            start_params=estimator.start_params,
            warm_start=estimator.warm_start,
            backend=resolve_backend(estimator.backend),
            n_jobs=estimator.n_jobs,
        )


def read_allowed(given: _types.NameOrArray | None, n_states: int) -> np.ndarray:
    """Which state may follow which."""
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


def read_dwells(given: _types.DwellLike, allowed: np.ndarray) -> tuple[Dwell, ...]:
    """A family for each state. One with no way out is never left."""
    families = one_each("dwell", _families("dwell", given, DWELLS, Dwell), len(allowed), "state")
    pairs = zip(families, allowed, strict=True)
    return tuple(family if ways_out.any() else EndlessDwell() for family, ways_out in pairs)


def one_each(argument: str, given: F | tuple[F, ...], count: int, each: str) -> tuple[F, ...]:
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
    """From None, one item or several."""
    if given is None:
        return ()
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(given)
    return (given,)


def _start(initial: _types.NameOrArray) -> str:
    if isinstance(initial, str):
        return check_choice("initial", initial, (*STARTS, "fitted"))
    return "fitted"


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


def _shorthands(estimator: "BaseHSMM") -> Iterable[Request]:
    for argument, key, columns in (
        ("covariates", "emission_mean", estimator.covariates),
        ("hazard_covariates", "hazard", estimator.hazard_covariates),
        ("transition_covariates", "transitions", estimator.transition_covariates),
    ):
        listed = np.array(_listed(columns), object).ravel()
        yield from (Request(argument, key, Linear(column)) for column in listed)
    if order := check_count("lags", estimator.lags, 0, MAX_LAGS):
        yield Request("lags", "emission_mean", Lag(order))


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
