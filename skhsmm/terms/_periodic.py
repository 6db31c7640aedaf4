"""The term for a rhythm: cosines and sines of time."""

from typing import Protocol

import numpy as np

from .._limits import MAX_HARMONICS, check_count
from ._base import Term
from ._steps import Duration, Steps


class _Axis(Protocol):
    """What a periodic term needs of the training data's time axis."""

    def local_steps(self, steps: np.ndarray) -> np.ndarray: ...


class Periodic(Term):
    """A rhythm, such as the time of day: the cosine and sine of each harmonic of a period.

    The phase comes from the time index, so a forecast needs no future columns. On switching, the
    stationary start becomes the law for that time of the cycle.

    If the index has a time zone, a period of whole days, or of whole hours that divide the day,
    follows the local clock through changes to summer time. Other periods follow elapsed time, and
    so do all periods if the index is in UTC.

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

    # An estimator sets these when it fits the term. With the defaults, it follows elapsed time.
    _axis: _Axis | None = None
    _is_local = False
    _shift = 0.0  # steps from the first row of the term's first fit to that of its latest
    _digests: dict  # of the training rows, to recognise them if they come without times

    def __init__(self, period: Duration, n_harmonics: int = 1) -> None:
        self.period = period
        self.n_harmonics = check_count("n_harmonics", n_harmonics, high=MAX_HARMONICS)

    @classmethod
    def _at_frequency(cls, frequency: float, n_harmonics: int) -> "Periodic":
        """Build a fitted term from a frequency in cycles per step."""
        term = cls(1 / frequency, n_harmonics)
        term.frequency_, term._is_fitted = frequency, True
        return term

    def fit(self, steps: Steps) -> None:
        length = steps.to_steps(self.period)
        if not 2 <= length < np.inf:
            raise ValueError(f"The period of {self!r} must be at least 2 steps, got {length:g}.")
        self.frequency_ = 1 / length

    def transform(self, steps: Steps) -> np.ndarray:
        return waves(self._clock_time(steps.time), self.frequency_, self.n_harmonics)

    def _clock_time(self, elapsed: np.ndarray) -> np.ndarray:
        """Convert elapsed steps to the time of which the waves are functions."""
        if self._is_local and self._axis is not None:
            return self._axis.local_steps(elapsed) + self._shift
        return elapsed + self._shift

    def labels(self, steps: Steps) -> list[str]:
        return wave_names(self.n_harmonics)

    def _units(self, columns: np.ndarray, on_switching: bool) -> np.ndarray:
        """Give the n-th harmonic 1 / n of the prior's scale on switching, where data are few."""
        harmonics = np.arange(1, self.n_harmonics + 1).repeat(2)
        return super()._units(columns, on_switching) * (harmonics if on_switching else 1)


def waves(time: np.ndarray, frequency: float, count: int) -> np.ndarray:
    """The cosine and sine of `count` harmonics, as the columns cos 1, sin 1, cos 2, sin 2, ..."""
    angles = 2 * np.pi * frequency * np.outer(time, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(time), 2 * count)


def wave_names(count: int) -> list[str]:
    return [f"{wave}_{n}" for n in range(1, count + 1) for wave in ("cos", "sin")]
