"""Hidden semi-Markov models as scikit-learn estimators."""

from importlib import import_module
from typing import TYPE_CHECKING

from . import _former_paths  # noqa: F401  (earlier pickles import these paths)
from ._runtime import _forks  # noqa: F401  (it must be watching before the user forks)

if TYPE_CHECKING:
    from . import datasets, exceptions, families, likelihood, metrics, model_selection, terms
    from ._classifier._estimator import HSMMClassifier
    from ._data._periodicity import estimate_frequency
    from ._storage import load
    from ._waveforms._features import WaveformFeatures
    from ._waveforms._segmenter import HSMMSegmenter
    from .estimators._bayes import ApproxHSMM
    from .estimators._delegation import forecast, remaining_times
    from .estimators._em import EMApproxHSMM
    from .estimators._harmonic import HarmonicApproxHSMM
    from .estimators._online import OnlineFilter
    from .inference._evidence import Evidence
    from .inference._frequency import FrequencyPosterior
    from .model_selection import DwellSelector
    from .preprocessing import CircadianFeatures, SqrtScaler
    from .priors import Prior

__version__ = "0.2.0"

__all__ = [
    "ApproxHSMM",
    "CircadianFeatures",
    "DwellSelector",
    "EMApproxHSMM",
    "Evidence",
    "FrequencyPosterior",
    "HSMMClassifier",
    "HSMMSegmenter",
    "HarmonicApproxHSMM",
    "OnlineFilter",
    "Prior",
    "SqrtScaler",
    "WaveformFeatures",
    "datasets",
    "estimate_frequency",
    "exceptions",
    "families",
    "forecast",
    "likelihood",
    "load",
    "metrics",
    "model_selection",
    "remaining_times",
    "terms",
]

# Names are imported when first used, so that ``skhsmm --help`` need not wait for JAX.
_HOMES = {
    "ApproxHSMM": "estimators._bayes",
    "CircadianFeatures": "preprocessing",
    "DwellSelector": "model_selection",
    "EMApproxHSMM": "estimators._em",
    "Evidence": "inference._evidence",
    "FrequencyPosterior": "inference._frequency",
    "HSMMClassifier": "_classifier._estimator",
    "HSMMSegmenter": "_waveforms._segmenter",
    "HarmonicApproxHSMM": "estimators._harmonic",
    "OnlineFilter": "estimators._online",
    "Prior": "priors",
    "SqrtScaler": "preprocessing",
    "WaveformFeatures": "_waveforms._features",
    "estimate_frequency": "_data._periodicity",
    "forecast": "estimators._delegation",
    "load": "_storage",
    "remaining_times": "estimators._delegation",
}
_NAMES = {*__all__, "actigraphy", "estimators", "inference", "plotting", "preprocessing", "priors"}

if not TYPE_CHECKING:  # or else a misspelt name would pass for an attribute

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(f".{_HOMES[name]}", __name__), name)
        if name in _NAMES:
            return import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*_NAMES, "__version__"})
