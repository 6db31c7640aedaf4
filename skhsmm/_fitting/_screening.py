"""Ends a Bayesian fit before it samples, for a selector that first wants a rough evidence."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from scipy.special import logsumexp

from .._hsmm._rows import Rows
from ..inference._optimiser import Maximum
from ._modes import normal_at
from ._target import Target

# A fit may be the last step of any Pipeline, so no argument could reach it.
_screening: ContextVar[bool] = ContextVar("screening", default=False)


class Screened(Exception):
    """Carries the evidence by Laplace's method, and the rows that it is the evidence of."""

    def __init__(self, log_evidence: float, rows: Rows) -> None:
        super().__init__(log_evidence, rows)
        self.log_evidence = log_evidence
        self.rows = rows


@contextmanager
def screening() -> Iterator[None]:
    """Within this scope, a fit that has found its maxima raises `Screened`."""
    token = _screening.set(True)
    try:
        yield
    finally:
        _screening.reset(token)


def is_screening() -> bool:
    return _screening.get()


def screened(target: Target, maxima: Sequence[Maximum]) -> Screened:
    masses = []
    for maximum in maxima:
        covariance = normal_at(target, maximum.theta).covariance
        masses.append(maximum.value + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2)
    return Screened(float(logsumexp(masses)) + target.spec.symmetry.log_size, target.rows)
