"""Plots of a series in time: its states, its forecast, and checks of the model against it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from .._data._seeds import RandomState
from .._prediction import _forecasts
from ..estimators._pipelines import check_generates
from ..estimators._units import transformed_covariates, units_of
from . import _canvas
from ._arguments import (
    ShownColumn,
    choose_column,
    choose_subject,
    column_names,
    fitted_hsmm,
    name_subject,
    read_series,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OPACITIES = {0.9: 0.18, 0.5: 0.3}  # of a forecast's intervals, by their level
_MOST_PANELS = 6


def plot_states(
    estimator: Any,
    X: Any,
    *,
    groups: Any = None,
    subject: Any = None,
    column: int | str | None = None,
    state_names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a series in the colours of its hidden states.

    The colours follow the most probable path. A strip under the first column shows the probability
    of each state, given the whole series.

    Parameters
    ----------
    estimator, X, groups, subject, state_names, ax
        See `skhsmm.plotting`.
    column : int or str, optional
        The one observed column to show. By default each of the first six gets a panel, or the
        first alone if `ax` is given, and a note names those that are left out.

    Returns
    -------
    Axes
        That of the first column. Any other panels are in its ``figure.axes``.

    Examples
    --------
    States can have names:

    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", emission="gaussian", random_state=0).fit(X)
    >>> ax = plotting.plot_states(model, X, state_names=["night", "day"])
    >>> ax.get_legend_handles_labels()[1]
    ['night', 'day']
    """
    model, room = fitted_hsmm(estimator)[0], _MOST_PANELS if ax is None else 1
    observed = column_names(estimator)
    wanted = range(len(observed))[:room] if column is None else [column]
    first, *others = shown = [read_series(estimator, X, groups, subject, c) for c in wanted]
    path = model.predict(first.X, groups=first.groups)
    proba = model.predict_proba(first.X, groups=first.groups)
    names = _canvas.state_labels(state_names, model)
    states = getattr(model, "state_names_", range(len(names)))

    size = (_canvas.WIDE[0], 1.9) if others else _canvas.WIDE
    axes = _canvas.panels(ax, len(shown), size, per_row=1)
    for panel, series in zip(axes, shown, strict=True):
        x, y = series.x, series.broken(series.values)
        panel.plot(x, y, color=_canvas.GREY, linewidth=0.5, alpha=0.7)
        for state, name, colour in zip(
            states, names, _canvas.state_colours(len(names)), strict=True
        ):
            in_state = series.broken(path == state) == 1
            style = {"color": colour, "ms": series.dot_size, "label": _canvas.legend_label(name)}
            panel.plot(x[in_state], y[in_state], "o", mew=0, **style)
        if series is first:
            _canvas.draw_ribbon(panel, x, series.broken(proba), [None] * len(names))
            series.label(panel)
        else:
            panel.sharex(axes[0])
            replace(series, subject=None).label(panel)
    _canvas.legend_above(axes[0])
    if column is None and observed[room:]:
        _note_left_out(axes[-1], observed[room:])
    return axes[0]


def _note_left_out(ax: "Axes", columns: list[str]) -> None:
    """Say under the axes which observed columns have no panel."""
    listed = ", ".join(columns[:5]) + f" and {len(columns) - 5} more" * (len(columns) > 5)
    ax.annotate(
        f"Not shown: {listed}. Choose one with column=.",
        xy=(1, 0),
        xycoords=(ax, ax.xaxis.label),
        ha="right",
        va="top",
        fontsize="small",
        **_canvas.AS_WRITTEN,
    )


def plot_forecast(
    estimator: Any,
    horizon: Any,
    X: Any = None,
    *,
    groups: Any = None,
    subject: Any = None,
    column: int | str = 0,
    covariates: Any = None,
    original_scale: bool = True,
    state_names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a forecast: its mean, with 50% and 90% intervals.

    A strip below shows the probability of each state at each future step.

    Parameters
    ----------
    estimator, groups, subject, column, state_names, ax
        See `skhsmm.plotting`.
    horizon : int or duration
        How far to look, in steps or as in ``"12h"``.
    X : array or DataFrame, optional
        The history, whose end is drawn too. By default the forecast follows the training data.
    covariates : DataFrame or array of shape (horizon, n_covariates), optional
        Future values of the HSMM's covariates, if it has any; without `X`, for every subject.
    original_scale : bool, default=True
        Draw, and read `covariates`, in the units of `X`, as `skhsmm.forecast` does. Set it to False
        for the scale that the HSMM sees, as you must if a step has no inverse.

    Returns
    -------
    Axes

    Examples
    --------
    The next six hours, after the end of a recording:

    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", emission="gaussian", random_state=0).fit(X)
    >>> ax = plotting.plot_forecast(model, "6h", X)
    >>> ax.get_legend_handles_labels()[1]
    ['90%', '50%', 'mean', 'state 0', 'state 1']
    """
    check_generates(estimator, "plot_forecast")
    model = fitted_hsmm(estimator)[0]
    place = choose_column(estimator, column)[0]
    units = units_of(estimator if original_scale else model)
    name, past = units[place].name, None
    if X is not None:
        past = read_series(estimator, X, groups, subject, column, original_scale)
    history, labels = (None, None) if past is None else (past.X, past.groups)
    if original_scale:
        covariates = transformed_covariates(estimator, covariates, history, labels)
    tables = {}
    for level in _OPACITIES:
        table = _forecasts.forecast(
            model._model, horizon, history, labels, covariates, level, units
        )
        tables[level], shown = _of_subject(table, subject if past is None else None)
    table, suffix = tables[0.9], f"_{name}" * (len(units) > 1)
    if f"mean{suffix}" not in table:
        raise ValueError(f"Column {name!r} holds symbols, which have no mean or interval to draw.")
    names = _canvas.state_labels(state_names, model)

    ax, x = _canvas.one_panel(ax), _canvas.positions(table.index)
    if past is not None:
        _draw_history(ax, past, max(2 * len(table), 50))
    for level, alpha in _OPACITIES.items():
        ends = tables[level][f"lower{suffix}"], tables[level][f"upper{suffix}"]
        ax.fill_between(x, *ends, color=_canvas.INK, alpha=alpha, lw=0, label=f"{level:.0%}")
    marker = "o" if len(x) == 1 else ""
    ax.plot(x, table[f"mean{suffix}"], color=_canvas.INK, marker=marker, label="mean")
    _canvas.draw_ribbon(ax, x, table.iloc[:, -len(names) :].to_numpy(), names)
    _canvas.label_time(ax, table.index)
    ax.set_ylabel(name if past is None else past.name, **_canvas.AS_WRITTEN)
    name_subject(ax, shown if past is None else past.subject)
    _canvas.legend_above(ax)
    return ax


def _of_subject(table: pd.DataFrame, subject: Any) -> tuple[pd.DataFrame, Any]:
    """Select one subject's rows of a forecast, indexed by time alone, and name that subject."""
    if table.index.nlevels == 1:
        return table, choose_subject([None], subject)
    codes, labels = table.index.droplevel(-1).factorize()
    subject = choose_subject(labels.tolist(), subject)
    rows = table[codes == labels.tolist().index(subject)]
    return rows.set_axis(rows.index.get_level_values(-1)), subject


def _draw_history(ax: "Axes", past: ShownColumn, count: int) -> None:
    """Draw the last `count` observations before a forecast."""
    x, y = past.x[-count:], past.broken(past.values)[-count:]
    ax.plot(x, y, color=_canvas.GREY, linewidth=0.5)
    ax.plot(x, y, "o", color=_canvas.INK, ms=np.clip(50 / np.sqrt(count), 1, 4), mew=0)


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
    >>> model = EMApproxHSMM(2, dwell="geometric", emission="gaussian", random_state=0).fit(X)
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
    )
    replicates = series.rescale(replicates[..., series.column])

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
    >>> model = EMApproxHSMM(2, dwell="geometric", emission="gaussian", random_state=0).fit(X)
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
