"""The term for a covariate that takes one of a few levels."""

import numpy as np

from .._limits import MAX_CATEGORIES
from ._base import Term
from ._steps import Column, Steps


class Factor(Term):
    """An effect for each level of a covariate but the first, which is the reference.

    Levels are sorted, or in the order of a categorical column of text. One that the training data
    lacked is an error.

    Parameters
    ----------
    column : str or int
        The covariate: text, categories or a few numbers.

    Attributes
    ----------
    levels_ : list
        The levels in the training data, with the reference first.

    Examples
    --------
    >>> from skhsmm.terms import Factor, Steps
    >>> term, steps = Factor(0), Steps([[1.0], [3.0], [2.0]])
    >>> term.fit(steps)
    >>> term.transform(steps).tolist()
    [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
    """

    def __init__(self, column: Column) -> None:
        self.column = column

    def fit(self, steps: Steps) -> None:
        values = steps.values(self.column)
        self.levels_ = self._named(steps, np.unique(values[~np.isnan(values)]))
        if not 2 <= len(self.levels_) <= MAX_CATEGORIES:
            raise ValueError(
                f"{self!r} needs from 2 to {MAX_CATEGORIES} levels, but its column has "
                f"{len(self.levels_)}: {self.levels_[:5]}."
            )

    def transform(self, steps: Steps) -> np.ndarray:
        values = steps.values(self.column)
        seen = ~np.isnan(values)
        distinct, which = np.unique(values[seen], return_inverse=True)
        levels = self._named(steps, distinct)
        if unknown := [level for level in levels if level not in self.levels_]:
            raise ValueError(
                f"Column {steps.name(self.column)!r} has the level {unknown[0]!r}, which was never "
                f"seen in training, so its effect is unknown. {self!r} knows {self.levels_}."
            )
        numbers = np.zeros(len(values), int)
        numbers[seen] = np.array([self.levels_.index(level) for level in levels], int)[which]
        return (numbers[:, None] == np.arange(1, len(self.levels_))).astype(float)

    def labels(self, steps: Steps) -> list[str]:
        return [f"{steps.name(self.column)}={level}" for level in self.levels_[1:]]

    def _named(self, steps: Steps, codes: np.ndarray) -> list:
        """Turn the column's numeric codes back into the levels that the user gave."""
        if symbols := steps.symbols(self.column):
            return [symbols[int(code)] for code in codes]
        return [int(code) if code.is_integer() else code for code in codes.tolist()]

    def _units(self, columns: np.ndarray, on_switching: bool) -> np.ndarray:
        return np.ones(columns.shape[1])

    @property
    def _depends_on_training(self) -> bool:
        return False
