"""Whether the model could have made the data."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from .._data._seeds import RandomState
from ..estimators._pipelines import check_generates
from . import _canvas
from ._series import name_subject, read_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_predictive(
    estimator: Any,
    X: Any,
    *,
    groups: Any = None,
    subject: Any = None,
    column: int | str = 0,
    n_draws: int = 200,
    given_states: bool = True,
    random_state: RandomState = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a series over what the model would simulate, to show where the two differ.

    The bands hold the central 50% and 90% of the posterior predictive replicates.

    Parameters
    ----------
    estimator, X, groups, subject, column, ax
        See `skhsmm.plotting`.
    n_draws : int, default=200
        How many replicates. Under EM, all come from the one estimate.
    given_states : bool, default=True
        Draw the states given the series, which checks the emissions. If False, they are free.
    random_state : int, RandomState or Generator, optional
        Seeds the replicates; by default the estimator's.

    Returns
    -------
    Axes

    Examples
    --------
    The legend says what each band is:

    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", random_state=0).fit(X)
    >>> ax = plotting.plot_predictive(model, X)
    >>> ax.get_legend_handles_labels()[1]
    ['90% of replicates', '50% of replicates', 'observed']
    """
    check_generates(estimator, "plot_predictive")
    series = read_series(estimator, X, groups, subject, column)
    replicates = series.model.sample_predictive(
        series.X,
        groups=series.groups,
        n_draws=n_draws,
        given_states=given_states,
        random_state=random_state,
    )[..., series.column]

    ax, x = _canvas.one_panel(ax), series.x
    for level, alpha in ((0.9, 0.2), (0.5, 0.4)):
        ends = np.quantile(replicates, [(1 - level) / 2, (1 + level) / 2], axis=0)
        style = {"color": _canvas.BLUE, "alpha": alpha, "label": f"{level:.0%} of replicates"}
        ax.fill_between(x, *map(series.broken, ends), step="mid", linewidth=0, **style)
    dots = {"color": _canvas.INK, "ms": 0.8 * series.dot_size, "mew": 0, "label": "observed"}
    ax.plot(x, series.broken(series.values), "o", **dots)
    series.label(ax)
    _canvas.legend_above(ax)
    return ax


def plot_residuals(
    estimator: Any,
    X: Any,
    *,
    groups: Any = None,
    subject: Any = None,
    column: int | str = 0,
    random_state: RandomState = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot a model's residuals, which look like standard normal noise if it is right.

    They are those of `skhsmm.ApproxHSMM.pseudo_residuals`.

    Parameters
    ----------
    estimator, X, groups, subject, column
        See `skhsmm.plotting`.
    random_state : int, RandomState or Generator, optional
        Randomises the residuals of discrete values.
    ax : three Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    ndarray of three Axes
        The residuals against time, as a histogram, and against normal quantiles.

    Examples
    --------
    There are three panels:

    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", random_state=0).fit(X)
    >>> [ax.get_ylabel() for ax in plotting.plot_residuals(model, X)]
    ['pseudo-residual', 'density', 'residual quantile']
    """
    check_generates(estimator, "plot_residuals")
    series = read_series(estimator, X, groups, subject, column)
    residuals = series.model.pseudo_residuals(
        series.X, groups=series.groups, random_state=random_state
    )[:, series.column]
    if not len(ordered := np.sort(residuals[np.isfinite(residuals)])):
        raise ValueError(f"Column {series.name!r} is all NaN, so it has no residuals.")

    axes = in_time, histogram, quantiles = _canvas.panels(ax, 3, (10, 3), widths=(2, 1, 1))
    dots = {"color": _canvas.BLUE, "ms": series.dot_size, "mew": 0}
    in_time.plot(series.x, series.broken(residuals), "o", **dots)
    for level, style in zip(stats.norm.ppf([0.025, 0.5, 0.975]), ("--", "-", "--"), strict=True):
        in_time.axhline(level, color=_canvas.INK, linewidth=0.7, linestyle=style)
    in_time.set_ylabel("pseudo-residual")
    _canvas.label_time(in_time, series.times, most_ticks=7)
    name_subject(in_time, series.subject)
    _draw_histogram(histogram, ordered)
    _draw_quantiles(quantiles, ordered, dots)
    return axes


def _draw_histogram(ax: "Axes", residuals: np.ndarray) -> None:
    bins = min(int(np.sqrt(len(residuals))) + 1, 40)
    ax.hist(residuals, bins, density=True, color=_canvas.BLUE, alpha=0.5)
    grid = np.linspace(-4, 4, 161)
    ax.plot(grid, stats.norm.pdf(grid), color=_canvas.INK, linewidth=1)
    ax.set(xlabel="pseudo-residual", ylabel="density")


def _draw_quantiles(ax: "Axes", ordered: np.ndarray, dots: dict[str, Any]) -> None:
    expected = stats.norm.ppf((np.arange(len(ordered)) + 0.5) / len(ordered))
    ax.plot(expected, ordered, "o", **dots)
    ax.axline((0, 0), slope=1, color=_canvas.INK, linewidth=0.7)
    ax.set(xlabel="normal quantile", ylabel="residual quantile")
