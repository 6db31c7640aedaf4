"""Waves in time."""

import numpy as np

from .._limits import MAX_HARMONICS, check_count
from ._base import Term
from ._steps import Duration, Steps


class Periodic(Term):
    """A rhythm, such as the time of day: the cosine and sine of each harmonic of a period.

    The phase comes from the time index, so a forecast needs no future columns. On switching, the
    stationary start becomes the law for that time of the cycle.

    Parameters
    ----------
    period : float or duration
        In steps, or as in ``"24h"``.
    n_harmonics : int, default=1
        How many multiples of the frequency to use.

    Attributes
    ----------
    frequency_ : float
        In cycles per step.

    Examples
    --------
    >>> from skhsmm.terms import Periodic, Steps
    >>> term, steps = Periodic(8), Steps([[0.0]])
    >>> term.fit(steps)
    >>> term.transform(steps).round(2).tolist()
    [[0.71, 0.71]]
    """

    def __init__(self, period: Duration, n_harmonics: int = 1) -> None:
        self.period = period
        self.n_harmonics = check_count("n_harmonics", n_harmonics, high=MAX_HARMONICS)

    @classmethod
    def _at_frequency(cls, frequency: float, n_harmonics: int) -> "Periodic":
        term = cls(1 / frequency, n_harmonics)
        term.frequency_, term._is_fitted = frequency, True
        return term

    def fit(self, steps: Steps) -> None:
        length = steps.to_steps(self.period)
        if not 2 <= length < np.inf:
            raise ValueError(f"The period of {self!r} must be at least 2 steps, got {length:g}.")
        self.frequency_ = 1 / length

    def transform(self, steps: Steps) -> np.ndarray:
        return waves(steps.time, self.frequency_, self.n_harmonics)

    def labels(self, steps: Steps) -> list[str]:
        return wave_names(self.n_harmonics)

    def _units(self, columns: np.ndarray, on_switching: bool) -> np.ndarray:
        """A week of data holds few switches, so there the n-th harmonic gets 1 / n of the scale."""
        harmonics = np.arange(1, self.n_harmonics + 1).repeat(2)
        return super()._units(columns, on_switching) * (harmonics if on_switching else 1)

    @property
    def _depends_on_training(self) -> bool:
        return False


def waves(time: np.ndarray, frequency: float, count: int) -> np.ndarray:
    """Columns cos 1, sin 1, cos 2, sin 2, ..."""
    angles = 2 * np.pi * frequency * np.outer(time, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(time), 2 * count)


def wave_names(count: int) -> list[str]:
    return [f"{wave}_{n}" for n in range(1, count + 1) for wave in ("cos", "sin")]
