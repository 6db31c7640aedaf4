"""The classes of skhsmm's warnings, so that a filter need not match their wording.

Fits that have not converged warn with scikit-learn's ``ConvergenceWarning``.

Examples
--------
Turn one kind of warning into an error:

>>> import warnings
>>> import numpy as np
>>> from skhsmm import estimate_frequency
>>> from skhsmm.exceptions import PeriodWarning
>>> noise = np.random.default_rng(0).normal(size=200)
>>> with warnings.catch_warnings():
...     warnings.simplefilter("error", PeriodWarning)
...     try:
...         estimate_frequency(noise, n_draws=500, random_state=0)
...     except PeriodWarning as warning:
...         print(str(warning).split(":")[0])
The series shows no clear period
"""

__all__ = [
    "BackendWarning",
    "DataWarning",
    "IgnoredValueWarning",
    "PeriodWarning",
    "RepeatedValueWarning",
    "SelectionWarning",
    "SkhsmmWarning",
    "SlowFitWarning",
    "StartWarning",
    "ThresholdWarning",
    "UnusedStateWarning",
]


class SkhsmmWarning(UserWarning):
    """The base of all of skhsmm's own warnings except `BackendWarning`."""


class DataWarning(SkhsmmWarning):
    """The input may not mean what it is taken to mean, as when a transformer drops its index."""


class PeriodWarning(SkhsmmWarning):
    """No period stands out in the series. Give ``period`` if you know it."""


class RepeatedValueWarning(SkhsmmWarning):
    """A state may collapse onto one value that comes up again and again.

    A zero-inflated or count emission usually suits such a column better.
    """


class StartWarning(SkhsmmWarning):
    """The first rows of the sequences contradict the start law. Try ``initial="fitted"``."""


class ThresholdWarning(SkhsmmWarning):
    """A threshold is so low that it distorts its state's dwell law. Raise ``thresholds``."""


class UnusedStateWarning(SkhsmmWarning):
    """The data do not need one of the states. Lower ``n_states``, or look for outliers."""


class IgnoredValueWarning(SkhsmmWarning):
    """Parameter values were given in a way that has no effect."""


class SelectionWarning(SkhsmmWarning):
    """A comparison of models may mislead.

    The winner's lead is small, the winner is on the edge of the grid, or the candidates' scores
    do not measure quite the same thing.
    """


class SlowFitWarning(SkhsmmWarning):
    """The fit that is about to begin will take long.

    Resample to longer steps, or use ``inference="importance"`` or `skhsmm.EMApproxHSMM`.
    """


class BackendWarning(RuntimeWarning):
    """The C++ kernel cannot be used, so the slower pure-JAX back end is running."""
