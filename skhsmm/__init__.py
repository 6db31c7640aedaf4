"""Hidden semi-Markov models as scikit-learn estimators."""

from . import datasets, exceptions, families, likelihood, metrics, model_selection
from ._data._periodicity import estimate_frequency
from ._storage import load
from .estimators._bayes import ApproxHSMM
from .estimators._em import EMApproxHSMM
from .estimators._harmonic import HarmonicApproxHSMM
from .estimators._online import OnlineFilter
from .estimators._units import forecast
from .inference._evidence import Evidence
from .inference._frequency import FrequencyPosterior
from .model_selection import DwellSelector
from .preprocessing import CircadianFeatures, SqrtScaler
from .priors import Prior

__version__ = "0.1.0"

__all__ = [
    "ApproxHSMM",
    "CircadianFeatures",
    "DwellSelector",
    "EMApproxHSMM",
    "Evidence",
    "FrequencyPosterior",
    "HarmonicApproxHSMM",
    "OnlineFilter",
    "Prior",
    "SqrtScaler",
    "datasets",
    "estimate_frequency",
    "exceptions",
    "families",
    "forecast",
    "likelihood",
    "load",
    "metrics",
    "model_selection",
]
