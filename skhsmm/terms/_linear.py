"""The term for an effect in proportion to a covariate."""

import numpy as np

from ._base import Term
from ._steps import Column, Steps, numbers_of


class Linear(Term):
    """An effect in proportion to a covariate. In ``terms``, a column's name stands for this.

    Parameters
    ----------
    column : str or int
        The covariate.

    Attributes
    ----------
    origin_ : float
        The value at which the covariate has no effect. It is 0, or the training mean if 0 is far
        outside the covariate's range.

    Examples
    --------
    >>> from skhsmm.terms import Linear, Steps
    >>> term, steps = Linear(0), Steps([[999.0], [1001.0]])
    >>> term.fit(steps)
    >>> term.transform(steps).tolist()
    [-1.0, 1.0]
    """

    def __init__(self, column: Column) -> None:
        self.column = column

    def fit(self, steps: Steps) -> None:
        self.origin_ = origin_of(numbers_of(self, steps, self.column))

    def transform(self, steps: Steps) -> np.ndarray:
        return steps.values(self.column) - self.origin_

    def labels(self, steps: Steps) -> list[str]:
        return [steps.name(self.column)]

    @property
    def _depends_on_training(self) -> bool:
        return self.origin_ != 0


def origin_of(values: np.ndarray) -> float:
    """Choose where a covariate has no effect: at 0, or at its mean if 0 is far outside its range.

    Priors and the order of the states refer to the intercepts, so those should lie near the data.
    """
    if not len(values):
        return 0.0
    is_far = max(values.min(), -values.max()) > np.ptp(values)
    return float(values.mean()) if is_far else 0.0
