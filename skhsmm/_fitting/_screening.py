"""Ends a Bayesian fit before it samples, for a selector that first wants a rough evidence.

A later fit of the same model can go on from there.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import joblib
import numpy as np
from scipy.special import logsumexp

from .._hsmm._rows import Rows
from ..inference._optimiser import Maximum
from ._modes import normal_at
from ._target import Target

Searched = tuple[Target, list[Maximum]]


class Checkpoint(NamedTuple):
    """A fit as its search left it."""

    digest: str  # of the data and the prior that it began with
    rows: Rows
    thresholds: np.ndarray
    maxima: list[Maximum]
    rng_state: Mapping[str, Any]


class Screened(Exception):
    """Carries the evidence by Laplace's method."""

    def __init__(self, log_evidence: float, checkpoint: Checkpoint) -> None:
        super().__init__(log_evidence, checkpoint)
        self.log_evidence = log_evidence
        self.checkpoint = checkpoint


# A fit may be the last step of any Pipeline, so no argument could reach it.
_screening: ContextVar[bool] = ContextVar("screening", default=False)
_checkpoint: ContextVar[Checkpoint | None] = ContextVar("checkpoint", default=None)


def screening() -> AbstractContextManager[None]:
    """Within this scope, a fit that has found its maxima raises `Screened`."""
    return _holding(_screening, True)


def resuming(checkpoint: Checkpoint | None) -> AbstractContextManager[None]:
    """Within this scope, the fit that made the checkpoint does not search again."""
    return _holding(_checkpoint, checkpoint)


@contextmanager
def _holding(variable: ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def is_screening() -> bool:
    return _screening.get()


def searched(
    search: Callable[[Target], Searched], target: Target, rng: np.random.Generator
) -> Searched:
    """What `search` finds with `rng`, or has found before."""
    checkpoint = _checkpoint.get()
    if checkpoint is not None and checkpoint.digest == _digest(target):
        rng.bit_generator.state = checkpoint.rng_state
        resumed = replace(target, rows=checkpoint.rows, thresholds=checkpoint.thresholds)
        return resumed, checkpoint.maxima
    settled, maxima = search(target)
    if is_screening():
        state = settled.rows, settled.thresholds, maxima, rng.bit_generator.state
        raise Screened(_log_evidence(settled, maxima), Checkpoint(_digest(target), *state))
    return settled, maxima


def _digest(target: Target) -> str:
    """A random step of a Pipeline gives the second fit other rows."""
    return joblib.hash([np.asarray(leaf) for leaf in jax.tree.leaves(target.density.arguments)])


def _log_evidence(target: Target, maxima: list[Maximum]) -> float:
    masses = []
    for maximum in maxima:
        covariance = normal_at(target, maximum.theta).covariance
        masses.append(maximum.value + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2)
    return float(logsumexp(masses)) + target.spec.symmetry.log_size
