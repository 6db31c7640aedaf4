"""How a quantity changes with a covariate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..estimators._pipelines import check_generates
from ..terms._steps import Column
from . import _canvas
from ._series import fitted_hsmm

_TITLES = {
    "stationary": "share of time",
    "dwell_mean": "mean dwell (steps)",
    "transitions": "chance of the next state",
}
_FEW_VALUES = 8  # up to which they are drawn as points, like a factor's levels
_WIDE_RANGE = 100  # the ratio of dwells from which they get a log scale
_DASHES = ("-", "--", ":", "-.")


def plot_effect(
    estimator: BaseEstimator,
    quantity: str,
    along: Column,
    *,
    at: Mapping[Column, object] | None = None,
    values: Sequence | None = None,
    level: float = 0.9,
    state_names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Plot how a quantity changes with one covariate, with a curve and a band for each state.

    Parameters
    ----------
    estimator, state_names, ax
        See `skhsmm.plotting`.
    quantity, along, at, values, level
        As in `skhsmm.ApproxHSMM.effect`.

    Returns
    -------
    Axes
        With ticks along the bottom where the training values of the covariate lie.

    Examples
    --------
    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> from skhsmm.terms import Periodic
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", terms={"emission_mean": Periodic("24h")})
    >>> model = model.set_params(random_state=0).fit(X)
    >>> plotting.plot_effect(model, "emission_mean", along="time").get_ylabel()
    'emission_mean'
    """
    check_generates(estimator, "plot_effect")
    model, _ = fitted_hsmm(estimator)
    table = model.effect(quantity, along, at, values, level)
    table = table[~table.index.duplicated()]
    if table.index.unique(0).dtype.kind not in "OUT":  # a curve runs from left to right
        table = table.iloc[table.index.get_level_values(0).argsort(kind="stable")]
    states = getattr(model, "state_names_", range(len(model.transitions_)))
    names = dict(zip(states, _canvas.state_labels(state_names, model), strict=True))
    colours = dict(zip(states, _canvas.state_colours(len(names)), strict=True))
    covariate, inner = table.index.unique(0), table.index.names[2:]
    are_levels = covariate.dtype.kind in "OUT" or len(covariate) <= _FEW_VALUES
    x = np.arange(len(covariate)) if are_levels else _canvas.positions(covariate)

    ax = _canvas.one_panel(ax, (6.4, 3.8))
    curves = table.groupby(["state", *inner], sort=False)
    n_drawn = dict.fromkeys(states, 0)
    for i, ((state, *others), curve) in enumerate(curves):
        others = [f"to {names[others[0]]}"] if quantity == "transitions" else others
        style = {"color": colours[state], "label": " ".join(map(str, [names[state], *others]))}
        if are_levels:
            _draw_points(ax, x + 0.4 * ((i + 0.5) / len(curves) - 0.5), curve, style)
        else:
            ax.fill_between(
                x, curve["lower"], curve["upper"], color=colours[state], alpha=0.2, lw=0
            )
            ax.plot(x, curve["estimate"], ls=_DASHES[n_drawn[state] % len(_DASHES)], **style)
        n_drawn[state] += 1

    ax.set(xlabel=covariate.name, ylabel=_TITLES.get(quantity, quantity))
    if are_levels:
        ax.set_xticks(x, list(map(str, covariate)))
    elif isinstance(covariate, pd.DatetimeIndex | pd.TimedeltaIndex):
        _canvas.label_time(ax, covariate, most_ticks=8)
    else:
        _draw_training_values(ax, model, covariate)
    if quantity == "dwell_mean" and table["upper"].max() > _WIDE_RANGE * table["lower"].min():
        ax.set_yscale("log")
    ax.legend(frameon=False, fontsize="small")
    return ax


def _draw_points(ax: Any, x: np.ndarray, curve: pd.DataFrame, style: dict[str, Any]) -> None:
    ax.vlines(x, curve["lower"], curve["upper"], color=style["color"])
    ax.plot(x, curve["estimate"], "o", **style)


def _draw_training_values(ax: Any, model: Any, covariate: pd.Index) -> None:
    names, training = model._model.design.columns.names, model._model.training
    if training is None or covariate.name not in names:
        return
    seen = np.nanquantile(training.values[:, names.index(covariate.name)], np.linspace(0, 1, 200))
    seen = seen[(covariate.min() <= seen) & (seen <= covariate.max())]
    ax.vlines(seen, 0, 0.025, color=_canvas.GREY, lw=0.6, transform=ax.get_xaxis_transform())
