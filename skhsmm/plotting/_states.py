"""A series with its states."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from . import _canvas
from ._series import read_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_states(
    estimator: Any,
    X: Any,
    *,
    groups: Any = None,
    subject: Any = None,
    column: int | str = 0,
    state_names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a series in the colours of its hidden states.

    The colours follow the most probable path. A strip below shows the probability of each state,
    given the whole series.

    Parameters
    ----------
    estimator, X, groups, subject, column, state_names, ax
        See `skhsmm.plotting`.

    Returns
    -------
    Axes

    Examples
    --------
    States can have names:

    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", random_state=0).fit(X)
    >>> ax = plotting.plot_states(model, X, state_names=["night", "day"])
    >>> ax.get_legend_handles_labels()[1]
    ['night', 'day']
    """
    series = read_series(estimator, X, groups, subject, column)
    path = series.model.predict(series.X, groups=series.groups)
    proba = series.model.predict_proba(series.X, groups=series.groups)
    names = _canvas.state_labels(state_names, series.model)

    ax, x, y = _canvas.one_panel(ax), series.x, series.broken(series.values)
    ax.plot(x, y, color=_canvas.GREY, linewidth=0.5, alpha=0.7)
    values = getattr(series.model, "state_names_", range(len(names)))
    for state, colour in enumerate(_canvas.state_colours(len(names))):
        in_state = series.broken(path == values[state]) == 1
        dots = x[in_state], y[in_state]
        ax.plot(*dots, "o", color=colour, ms=series.dot_size, mew=0, label=names[state])
    _canvas.draw_ribbon(ax, x, series.broken(proba), [None] * len(names))
    series.label(ax)
    _canvas.legend_above(ax)
    return ax
