"""Pictures of fitted models. They need matplotlib, which comes with ``skhsmm[plot]``.

Nothing is shown or saved, and no setting of matplotlib changes. Values are drawn in the units of X,
even through a Pipeline. If one of its steps has no inverse, a series is drawn as the HSMM sees it,
and the axis says "transformed". Dates are in the index's own zone, and a bare array is counted in
steps from 0. Missing values leave gaps, and so do absent rows unless they are as few as a market's
holidays. Names are shown as they are written, and never as formulas.

The functions share these arguments.

Parameters
----------
estimator : a fitted HSMM, or a Pipeline or selector around one
    The model to show.
X, groups
    The series, as for the estimator's ``predict``.
subject : label, optional
    Which of several sequences to show; by default the first.
column : int or str, default=0
    Which observed column to show, by name or by position among the observed ones.
state_names : list of str, optional
    One name per state. By default those of the labels in ``known_states``, or else numbers.
ax : Axes, optional
    Where to draw, and what is returned; by default a new figure's. A picture with several panels
    takes a sequence of them, and returns an array.
"""

from ._comparison import plot_comparison
from ._model import plot_dwells, plot_effect, plot_frequency, plot_subjects, plot_transitions
from ._series import plot_forecast, plot_predictive, plot_residuals, plot_states

__all__ = [
    "plot_comparison",
    "plot_dwells",
    "plot_effect",
    "plot_forecast",
    "plot_frequency",
    "plot_predictive",
    "plot_residuals",
    "plot_states",
    "plot_subjects",
    "plot_transitions",
]
