"""The base class of terms, which says what a term must provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from inspect import signature

import numpy as np

from .._former_paths import PicklesByPublicName
from ._steps import Column, Steps


class Term(PicklesByPublicName, ABC):
    """The base class of terms: functions of the covariates, of time or of the past.

    To write your own, subclass it and define `transform`. Keep the constructor's arguments as
    attributes of the same names. If it has a ``column``, that becomes a covariate. A term that
    looks back must say how far, as its `depth`; forecasts then feed it their simulated values.

    Examples
    --------
    >>> import numpy as np
    >>> from skhsmm.terms import Steps, Term
    >>> class Above(Term):
    ...     def __init__(self, column, limit):
    ...         self.column, self.limit = column, limit
    ...
    ...     def transform(self, steps):
    ...         return np.maximum(steps.values(self.column) - self.limit, 0)
    >>> Above(0, limit=6).transform(Steps([[5.0], [8.0]])).tolist()
    [0.0, 2.0]
    """

    _is_of_states = False  # whether its columns come from a filter of the states, not `transform`
    _is_fitted = False  # an estimator takes a fitted term as it is

    @property
    def inputs(self) -> tuple[Column, ...]:
        """The columns of X that the term reads."""
        return (vars(self)["column"],) if "column" in vars(self) else ()

    @property
    def depth(self) -> int:
        """The greatest lag that the term reads."""
        return 0

    def fit(self, steps: Steps) -> None:
        """Learn what `transform` needs from the training `steps`, as numbers, text or arrays."""

    @abstractmethod
    def transform(self, steps: Steps) -> np.ndarray:
        """Make the columns at the `steps`, of shape (n,) or (n, width); NaN for a missing lag."""

    def labels(self, steps: Steps) -> list[str]:
        """Name each of the term's columns for ``summary``, given the training `steps`."""
        width = self.transform(steps).size // len(steps)
        return [repr(self) if width == 1 else f"{self!r}_{i + 1}" for i in range(width)]

    @property
    def n_penalised(self) -> int:
        """The number of its last columns that have coefficients with a common, learnt spread."""
        return 0

    def _check_place(self, target: str, beside: list["Term"], ending_states: Sequence[int]) -> None:
        """Refuse a wrong `target` or neighbour, if the columns come from a filter of the states."""

    def _units(self, columns: np.ndarray, on_switching: bool) -> np.ndarray:
        """Give the size of a large change in each column. The prior is on the effect of that."""
        return half_ranges(columns)

    @property
    def _is_shrunk(self) -> bool:
        """Whether EM takes the default prior of its coefficients as a penalty."""
        return False

    @property
    def _is_of_each_column(self) -> bool:
        """Whether each observed column gets a copy, which reads that column."""
        return False

    @property
    def _is_of_time(self) -> bool:
        """Whether the term is a function of time alone."""
        return not self.inputs and not self.depth

    @property
    def _depends_on_training(self) -> bool:
        """Whether a fit to other rows would give its coefficients another meaning."""
        return type(self).fit is not Term.fit

    def __repr__(self) -> str:
        shown = []
        for name, parameter in signature(type(self)).parameters.items():
            value = getattr(self, name, parameter.default)
            if parameter.default is parameter.empty:
                shown.append(repr(value))
            elif repr(value) != repr(parameter.default):
                shown.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def half_ranges(columns: np.ndarray) -> np.ndarray:
    """Compute half the range of each column, or 1 for a constant column."""
    halves = (np.fmax.reduce(columns) - np.fmin.reduce(columns)) / 2
    return np.where(halves > 0, halves, 1.0)
