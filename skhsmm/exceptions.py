"""The classes of skhsmm's warnings, so that a filter need not match their wording.

Fits that have not converged raise scikit-learn's ``ConvergenceWarning``.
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
    """The base of all classes here but `BackendWarning`."""


class DataWarning(SkhsmmWarning):
    """The input may not mean what it is taken to mean."""


class PeriodWarning(SkhsmmWarning):
    """No period stands out in the series."""


class RepeatedValueWarning(SkhsmmWarning):
    """A state may close in on a value that comes up again and again."""


class StartWarning(SkhsmmWarning):
    """The first rows of the sequences contradict the start law."""


class ThresholdWarning(SkhsmmWarning):
    """A threshold is too low for its state's dwell law."""


class UnusedStateWarning(SkhsmmWarning):
    """The data do not need one of the states."""


class IgnoredValueWarning(SkhsmmWarning):
    """Parameter values were given in a way that has no effect."""


class SelectionWarning(SkhsmmWarning):
    """The winner of a selection is not a clear one."""


class SlowFitWarning(SkhsmmWarning):
    """The fit that is about to begin will take long."""


class BackendWarning(RuntimeWarning):
    """The C++ kernel is not in use."""
