"""The view of the series that an estimator hands to a term."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from numbers import Integral

import numpy as np

Column = str | int
"""A column of X, by name or position."""

Duration = float | str | timedelta | np.timedelta64
"""A number of steps, or a length of time such as ``"24h"``."""


def position_of(argument: str, column: object, names: Sequence[str]) -> int:
    """Find the position of the column that an argument names or numbers."""
    if isinstance(column, str) and column in names:
        return names.index(column)
    is_whole = isinstance(column, Integral) and not isinstance(column, bool)
    if is_whole and (position := int(str(column))) in range(-len(names), len(names)):
        return position % len(names)
    raise ValueError(
        f"{argument} holds {column!r}, which is no name or position among {list(names)}."
    )


@dataclass(frozen=True)
class Schema:
    """The names of the columns of X, which of them are observed, and the symbols of any text."""

    names: Sequence[str] = ()
    observed: Sequence[int] = ()
    symbols: dict[int, list] = field(default_factory=dict)


@dataclass(frozen=True)
class Purpose:
    """What a term may need to know, while it is fitted, about the model that it is part of."""

    link: str = "identity"  # of the parameter that the term acts on
    column: str | None = None  # the observed column, if each of them gets its own copy of the term
    varying: Sequence[str] = ()  # the observed columns that are not constant
    circular: Sequence[str] = ()  # the observed columns that are angles
    ending_states: Sequence[int] = ()  # the states that are not absorbing
    to_steps: Callable[[str, Duration], float] | None = None
    under_dwell_prior: Sequence[str] = ()
    """The covariates at whose origin the default prior of the dwells holds.

    That prior comes from the data, so it would rule out the dwells at an origin beyond them.
    """


class Steps:
    """Some time steps, at which a `Term` makes its columns.

    An estimator hands these to a term, so you need them only to write one of your own. They need
    not be consecutive: they may be the same step of many simulated paths. So reach the past through
    `values`, and not by shifting arrays.

    Parameters
    ----------
    table : array of shape (rows, columns)
        The values of X.
    time : array of shape (n,), optional
        Each step's time, which is 1 at the first training row and rises by 1 a step.
    ages : array of shape (n,), optional
        How many steps of its sequence come before each.
    at : array of shape (n,), optional
        Each step's row of the table. These three default to one sequence of all rows.
    schema, purpose, stride
        Set by the estimator.

    Examples
    --------
    >>> from skhsmm.terms import Steps
    >>> Steps([[5.0], [7.0], [6.0]]).values(0, lag=1).tolist()
    [nan, 5.0, 7.0]
    """

    def __init__(
        self,
        table: np.ndarray,
        time: np.ndarray | None = None,
        ages: np.ndarray | None = None,
        at: np.ndarray | None = None,
        schema: Schema | None = None,
        purpose: Purpose | None = None,
        stride: int = 1,
    ) -> None:
        self._table = np.asarray(table, float)
        self._at = np.arange(len(self._table)) if at is None else at
        self._ages = self._at if ages is None else ages
        self.time = self._at + 1.0 if time is None else time
        self._schema = schema or Schema([f"x{i}" for i in range(self._table.shape[1])])
        self._purpose = purpose or Purpose()
        self._stride = stride  # rows of the table from a step to the one before; 0 holds it still

    def __len__(self) -> int:
        return len(self._at)

    def name(self, column: Column) -> str:
        """The name of a `column` that is given by name or position."""
        return self._schema.names[self._position(column)]

    def values(self, column: Column, lag: int = 0) -> np.ndarray:
        """The `column`'s value `lag` steps before each step, or NaN where there is none.

        An observed column needs a `lag` of 1 or more. Text comes as codes: see `symbols`.
        """
        position = self._position(column)
        if lag < (position in self._schema.observed):
            raise ValueError(
                f"The column {self.name(column)!r} is observed, so only its past can be a term: "
                "use Lag. If it is a covariate, leave it out of the list in `observed`."
            )
        rows = np.maximum(self._at - lag * self._stride, 0)
        return np.where(self._ages >= lag, self._table[rows, position], np.nan)

    def symbols(self, column: Column) -> list | None:
        """The text that the codes 0, 1, 2, ... of a `column` stand for, or None for numbers."""
        return self._schema.symbols.get(self._position(column))

    def to_steps(self, duration: Duration) -> float:
        """A `duration` such as ``"24h"`` as a number of steps. It is there for `Term.fit`."""
        convert = self._purpose.to_steps
        return float(str(duration)) if convert is None else convert("period", duration)

    def _position(self, column: Column) -> int:
        return position_of("A term", column, self._schema.names)

    def _all_values(self, column: Column) -> np.ndarray:
        """Read a column at the steps themselves, which `values` refuses for an observed one."""
        return self._table[self._at, self._position(column)]

    def _for(self, **purpose: object) -> "Steps":
        """Copy these steps, with some fields of their `Purpose` changed."""
        changed = replace(self._purpose, **purpose)  # type: ignore[arg-type]
        return Steps(self._table, self.time, self._ages, self._at, self._schema, changed)


def numbers_of(term: object, steps: Steps, column: Column) -> np.ndarray:
    """Read a column's training values that are not missing, and refuse a column of text."""
    if symbols := steps.symbols(column):
        raise ValueError(
            f"{term!r} needs numbers, but column {steps.name(column)!r} is not numeric: it has "
            f"the values {symbols[:5]}. For a covariate, use skhsmm.terms.Factor or pd.get_dummies."
        )
    values = steps._all_values(column)
    return values[~np.isnan(values)]
