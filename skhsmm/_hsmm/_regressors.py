"""Fitted terms, each in its place among the regressors of a predictor."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..terms import Steps, Term
from ._predictor import SHRUNK, UNPENALISED, Predictor, coefficients_name


@dataclass(frozen=True)
class PlacedTerm:
    term: Term
    target: str  # a key of ``terms``, without its column
    labels: tuple[str, ...]  # of its regressors
    first: int  # the place of the first of those
    columns: tuple[int, ...] = ()  # of an emission: which of the observed columns it acts on
    of_each_column: bool = False

    @property
    def name(self) -> str:
        """That of its predictor."""
        return coefficients_name(self.target, self.of_each_column)

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.labels))

    @property
    def index(self) -> tuple:
        """Of its part of the predictor's regressors, which have their rows first."""
        return (..., self.columns[0], self.span) if self.of_each_column else (..., self.span)

    @property
    def on_switching(self) -> bool:
        return not self.columns

    def at(self, steps: Steps) -> np.ndarray:
        values = np.asarray(self.term.transform(steps), float)
        if values.shape[:1] != (len(steps),) or values.size != len(steps) * len(self.labels):
            raise ValueError(
                f"{self.term!r} must make {len(self.labels)} column(s) for {len(steps)} steps, but "
                f"gave the shape {values.shape}."
            )
        return values.reshape(len(steps), len(self.labels))


def by_predictor(terms: Iterable[PlacedTerm]) -> dict[str, list[PlacedTerm]]:
    groups: dict[str, list[PlacedTerm]] = {}
    for placed in terms:
        groups.setdefault(placed.name, []).append(placed)
    return groups


def predictor_of(terms: Sequence[PlacedTerm], n_observed: int) -> Predictor:
    """Of terms that share one."""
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
    """Arrays with a row of these `shapes` for each step, and zeros in the place of other terms.

    A missing lag is NaN for an emission. Switching goes on regardless, so there it has no effect.
    """
    x = {name: np.zeros((len(steps), *shape)) for name, shape in shapes.items()}
    for placed in terms:
        values = placed.at(steps)
        if placed.on_switching or not placed.term.depth:
            values = np.where(np.isnan(values), 0.0, values)
        x[placed.name][placed.index] = values
    return x
