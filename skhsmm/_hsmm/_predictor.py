"""Predictors: the sums that terms add to a parameter, on the scale of its link.

All regression in the package, whether on emissions, switching or the start, takes this form.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._runtime._arrays import Array
from ..families._structured_laws import HalfNormal
from ..families.laws import Normal, namespace
from ..terms import Steps, Term
from ._parameter import Parameter, Params, SmoothEntries

Regressors = dict[str, Array]
"""The columns that each predictor multiplies by its coefficients, under its name."""

UNPENALISED = -1
"""Marks a column that is in no smooth, and that maximum likelihood leaves free."""

SHRUNK = -2
"""Marks a column that is in no smooth, but whose prior holds under maximum likelihood too."""


@dataclass(frozen=True)
class Predictor:
    """The terms that act on one parameter, reduced to what a compiled program needs."""

    target: str  # a key of ``terms``, without its column
    smooths: tuple[int, ...]  # for each regressor, its smooth's number, `UNPENALISED` or `SHRUNK`
    acts_on: tuple[
        tuple[bool, ...], ...
    ] = ()  # for emissions, an (observed columns, regressors) mask
    of_each_column: bool = False  # whether each observed column has regressors of its own

    @classmethod
    def plain(
        cls, target: str, width: int, n_columns: int = 0, of_each_column: bool = False
    ) -> "Predictor":
        """Make a predictor that has no smooths, and acts on every observed column."""
        return cls(target, (UNPENALISED,) * width, ((True,) * width,) * n_columns, of_each_column)

    @property
    def name(self) -> str:
        """The name of its coefficients in ``params_``."""
        return coefficients_name(self.target, self.of_each_column)

    @property
    def roughness_name(self) -> str:
        """The name of the roughness of its smooths in ``params_``."""
        return f"{self.name.removesuffix('_coef')}_roughness"

    @property
    def width(self) -> int:
        """The number of its regressors."""
        return len(self.smooths)

    @property
    def has_smooths(self) -> bool:
        return max(self.smooths) >= 0

    @property
    def last_dim(self) -> str:
        """The name of the axis along which its coefficients run over the regressors."""
        return "lag" if self.name == "emission_ar" else f"{self.name}_term"

    def shifts(self, params: Params, x: Regressors) -> Array:
        """Multiply the coefficients by (P, T) regressors, which gives a (..., T) sum."""
        return params[self.name] @ x[self.name]

    def parameters(
        self, dims: Sequence[str], free: np.ndarray, scales: np.ndarray | float, units: np.ndarray
    ) -> list[Parameter]:
        """Return the roughness of any smooths, and then the coefficients.

        `free` is a mask over the `dims` and then the regressors. `scales` are the prior sds of the
        effect of a change by one of the `units`.
        """
        smooths = np.array(self.smooths)
        scales = np.broadcast_to(scales, free.shape)
        sds = np.where(smooths >= 0, 1.0, scales / units)
        laws = [(Normal(0.0, sds[index]), index) for index in _by_state(free)]
        coefficients = Parameter.of(
            self.name, (*dims, self.last_dim), "coefficient", np.zeros(free.shape), laws
        )
        coefficients = replace(coefficients, shrunk=free & (smooths == SHRUNK))
        if not self.has_smooths:
            return [coefficients]
        # Destinations and categories share a roughness, so that none is special as the reference.
        n_kept = 2 if "column" in dims else 1
        shared = tuple(range(n_kept, len(dims)))
        first_columns = [self.smooths.index(number) for number in range(smooths.max() + 1)]
        needed = np.asarray(free.any(axis=shared))[..., first_columns]
        sizes = scales.max(axis=shared)[..., first_columns]
        roughness = Parameter.of(
            self.roughness_name,
            (*dims[:n_kept], f"{self.roughness_name}_term"),
            "roughness",
            np.zeros(needed.shape),
            [(HalfNormal(sizes[index]), index) for index in _by_state(needed)],
        )
        places = np.arange(needed.size).reshape(needed.shape)[..., np.maximum(smooths, 0)]
        places = np.where(free & (smooths >= 0), np.expand_dims(places, shared), UNPENALISED)
        return [roughness, replace(coefficients, curves=SmoothEntries(roughness.name, places))]


def coefficients_name(target: str, of_each_column: bool = False) -> str:
    """Name the coefficients of the terms on `target`, as ``params_`` does."""
    stem = {"emission_mean": "emission", "transitions": "transition"}.get(target, target)
    return f"{stem}_ar" if of_each_column else f"{stem}_coef"


def time_last(x: dict[str, np.ndarray]) -> Regressors:
    """Move the rows of each array of regressors from the first axis to the last."""
    return {name: np.moveaxis(columns, 0, -1) for name, columns in x.items()}


def _by_state(mask: np.ndarray) -> list[tuple]:
    """Return the index of each state's true entries, for the states that have any."""
    return [(j, *np.nonzero(entries)) for j, entries in enumerate(mask) if entries.any()]


def moved(value: Array, by: Array, link: str | None, floor: float = 0.0) -> Array:
    """Shift a parameter's value `by` some amount on the scale of its link."""
    xp = namespace(value, by)
    if link == "identity":
        return value + by
    if link == "log":
        return floor + (value - floor) * xp.exp(by)
    if link == "logit":
        return xp.exp(-xp.logaddexp(0.0, xp.log1p(-value) - xp.log(value) - by))
    weights = value * xp.exp(by - by.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class PlacedTerm:
    """A fitted term, with the parameter that it acts on and its place among the regressors."""

    term: Term
    target: str  # a key of ``terms``, without its column
    labels: tuple[str, ...]  # the names of its columns
    first: int  # the position of its first column among the predictor's regressors
    columns: tuple[int, ...] = ()  # the observed columns that it acts on, if any
    of_each_column: bool = False

    @property
    def name(self) -> str:
        """The name of the predictor that the term belongs to."""
        return coefficients_name(self.target, self.of_each_column)

    @property
    def span(self) -> slice:
        """The positions of the term's columns among its predictor's regressors."""
        return slice(self.first, self.first + len(self.labels))

    @property
    def index(self) -> tuple:
        """The index of the term's columns in an array of regressors that has its rows first."""
        return (..., self.columns[0], self.span) if self.of_each_column else (..., self.span)

    @property
    def on_switching(self) -> bool:
        """Whether the term acts on the hidden chain, and not on an emission."""
        return not self.columns

    def at(self, steps: Steps) -> np.ndarray:
        """Return the term's (steps, columns) values, after checking their shape."""
        values = np.asarray(self.term.transform(steps), float)
        if values.shape[:1] != (len(steps),) or values.size != len(steps) * len(self.labels):
            raise ValueError(
                f"{self.term!r} must make {len(self.labels)} column(s) for {len(steps)} steps, but "
                f"gave the shape {values.shape}."
            )
        return values.reshape(len(steps), len(self.labels))


def by_predictor(terms: Iterable[PlacedTerm]) -> dict[str, list[PlacedTerm]]:
    """Group terms by the name of the predictor that they belong to."""
    groups: dict[str, list[PlacedTerm]] = {}
    for placed in terms:
        groups.setdefault(placed.name, []).append(placed)
    return groups


def predictor_of(terms: Sequence[PlacedTerm], n_observed: int) -> Predictor:
    """Describe the predictor that these terms make up together."""
    width = max(placed.span.stop for placed in terms)
    smooths = np.full(width, UNPENALISED)
    acts_on = np.zeros((0 if terms[0].on_switching else n_observed, width), bool)
    for placed in terms:
        acts_on[list(placed.columns), placed.span] = True
        if placed.term._is_shrunk:
            smooths[placed.span] = SHRUNK
        if count := placed.term.n_penalised:
            smooths[placed.span][-count:] = max(smooths.max() + 1, 0)
    return Predictor(
        terms[0].target,
        tuple(smooths.tolist()),
        tuple(map(tuple, acts_on.tolist())),
        terms[0].of_each_column,
    )


def regressors_at(
    terms: Iterable[PlacedTerm], steps: Steps, shapes: dict[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    """Evaluate terms at the steps, into an array for each predictor with rows of `shapes`.

    The columns of terms that are not given stay 0. A missing lag is NaN for an emission. The chain
    must move on regardless, so for terms on switching it is 0, and has no effect.
    """
    x = {name: np.zeros((len(steps), *shape)) for name, shape in shapes.items()}
    for placed in (one for one in terms if not one.term._is_of_states):
        values = placed.at(steps)
        if placed.on_switching or not placed.term.depth:
            values = np.where(np.isnan(values), 0.0, values)
        x[placed.name][placed.index] = values
    return x
