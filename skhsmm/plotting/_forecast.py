"""What comes next."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._prediction import _forecasts
from ..estimators._units import transformed_covariates, units_of
from . import _canvas
from ._series import Series, choose_column, choose_subject, fitted_hsmm, name_subject, read_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OPACITIES = {0.9: 0.18, 0.5: 0.3}  # by level


def plot_forecast(
    estimator: Any,
    horizon: Any,
    X: Any = None,
    *,
    groups: Any = None,
    subject: Any = None,
    column: int | str = 0,
    covariates: Any = None,
    original_scale: bool = False,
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
    original_scale : bool, default=False
        Draw, and read `covariates`, in the units of `X`, as `skhsmm.forecast` does.

    Returns
    -------
    Axes

    Examples
    --------
    The next six hours, after the end of a recording:

    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", random_state=0).fit(X)
    >>> ax = plotting.plot_forecast(model, "6h", X)
    >>> ax.get_legend_handles_labels()[1]
    ['90%', '50%', 'mean', 'state 0', 'state 1']
    """
    model = fitted_hsmm(estimator)[0]
    place = choose_column(model, column)[0]
    units = units_of(estimator if original_scale else model)
    name, rescale = units[place]
    past = None if X is None else read_series(estimator, X, groups, subject, column)
    if past is not None and original_scale:
        past = replace(past, name=name, values=rescale(past.values) if rescale else past.values)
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
    ax.set_ylabel(name if past is None else past.name)
    name_subject(ax, shown if past is None else past.subject)
    _canvas.legend_above(ax)
    return ax


def _of_subject(table: pd.DataFrame, subject: Any) -> tuple[pd.DataFrame, Any]:
    """One subject's rows, indexed by time alone, and that subject."""
    if table.index.nlevels == 1:
        return table, choose_subject([None], subject)
    codes, labels = table.index.droplevel(-1).factorize()
    subject = choose_subject(labels.tolist(), subject)
    rows = table[codes == labels.tolist().index(subject)]
    return rows.set_axis(rows.index.get_level_values(-1)), subject


def _draw_history(ax: "Axes", past: Series, count: int) -> None:
    x, y = past.x[-count:], past.broken(past.values)[-count:]
    ax.plot(x, y, color=_canvas.GREY, linewidth=0.5)
    ax.plot(x, y, "o", color=_canvas.INK, ms=np.clip(50 / np.sqrt(count), 1, 4), mew=0)
