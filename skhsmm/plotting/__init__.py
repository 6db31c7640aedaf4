"""Pictures of fitted models. They need matplotlib, which comes with ``skhsmm[plot]``.

Each function takes a fitted estimator, or a Pipeline or selector around one, draws on `ax` or on a
new figure, and returns what it drew on. Values are on the scale that the HSMM sees.
"""

from ._checks import plot_predictive, plot_residuals
from ._comparison import plot_comparison
from ._dwells import plot_dwells
from ._forecast import plot_forecast
from ._frequency import plot_frequency
from ._states import plot_states
from ._subjects import plot_subjects
from ._transitions import plot_transitions

__all__ = [
    "plot_comparison",
    "plot_dwells",
    "plot_forecast",
    "plot_frequency",
    "plot_predictive",
    "plot_residuals",
    "plot_states",
    "plot_subjects",
    "plot_transitions",
]
