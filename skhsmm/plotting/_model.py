"""Plots of what a model has learnt: dwells, transitions, effects, subjects and frequency."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from .._cohorts._subject import subject_draws
from .._limits import check_choice, check_fraction
from ..estimators._delegation import delegate
from ..estimators._pipelines import check_generates, layers
from ..estimators._units import traced_columns
from ..inference._frequency import FrequencyPosterior
from ..terms._steps import Column
from . import _canvas
from ._arguments import choose_column, fitted_hsmm

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "stationary": "share of time",
    "dwell_mean": "mean dwell (steps)",
    "transitions": "chance of the next state",
}
_FEW_VALUES = 8  # A covariate with no more values is drawn as points, like a factor.
_WIDE_RANGE = 100  # Mean dwells that differ by more than this factor get a logarithmic axis.
# Dwells get logarithmic axes if the longest is this many times their lower quartile, since a
# quarter of them would then share the first bin of a histogram.
_WIDE_DWELLS = 40
_DASHES = ("-", "--", ":", "-.")


def plot_dwells(
    estimator: Any,
    X: Any = None,
    *,
    groups: Any = None,
    state_names: Sequence[str] | None = None,
    label: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot how long a visit to each state lasts.

    Each curve is the state's posterior predictive dwell law, with any covariates at their origin.
    A state that has both very short and very long visits is drawn on logarithmic axes.

    Parameters
    ----------
    estimator, state_names
        See `skhsmm.plotting`.
    X, groups : optional
        A series. It adds a histogram of the visits on its most probable path, except those that
        touch an end of their sequence or have 90% or more of their steps missing.
    label : str, optional
        Names this model in a legend. To compare models, pass each the axes of the first.
    ax : one Axes per state, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    ndarray of Axes
        One per state.

    Examples
    --------
    Each state gets a panel:

    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", emission="gaussian", random_state=0).fit(X)
    >>> axes = plotting.plot_dwells(model, X, state_names=["night", "day"])
    >>> [ax.get_title(loc="left") for ax in axes]
    ['night', 'day']
    """
    model, seen = fitted_hsmm(estimator, X, groups)
    if (n_states := len(model.dwell_means_)) < 2:
        raise ValueError("A model with one state has no dwell law to plot.")
    laws, names = model.dwell_pmf(), _canvas.state_labels(state_names, model)
    complete = "not censored and missing < 0.9"
    visits = None if X is None else model.segments(seen, groups=groups).query(complete)

    values = getattr(model, "state_names_", range(n_states))
    axes = _canvas.panels(ax, n_states, (min(3.4 * n_states, 10), 2.9))
    for state, (one, (_, pmf)) in enumerate(zip(axes, laws.items(), strict=True)):
        lengths = [] if visits is None else visits["length"][visits["state"] == values[state]]
        colours = _canvas.state_colours(max(n_states, len(one.lines) + 1))
        style = {"color": colours[state if label is None else len(one.lines)]}
        if label is not None:
            style["label"] = _canvas.legend_label(label)
        _draw_dwells(one, pmf, np.asarray(lengths, int), style)
        _canvas.title(
            one, names[state] + " (absorbing)" * bool(np.isinf(model.dwell_means_[state]))
        )
    axes[0].set_ylabel("probability")
    if axes[0].get_legend_handles_labels()[0]:
        _canvas.legend(axes[0], fontsize="small", handlelength=1.3)
    return axes


def _draw_dwells(ax: Any, pmf: pd.Series, lengths: np.ndarray, style: dict[str, Any]) -> None:
    """Draw one state's dwell law, over a histogram of the `lengths` of any decoded visits."""
    quartile, last = np.searchsorted(pmf.cumsum(), [0.25, 0.99]) + 1
    last = max(last + 1, lengths.max(initial=5))
    quartile = min(quartile, np.quantile(lengths, 0.25)) if len(lengths) else quartile
    is_log = ax.get_xscale() == "log" or last > _WIDE_DWELLS * quartile
    if len(lengths):
        _draw_visits(ax, lengths, last, is_log)
    ax.set_xlabel("dwell (steps)")
    if is_log:
        # Negligible probabilities are left out, or they would stretch the axis by many decades.
        ax.plot(pmf.iloc[:last].where(pmf > 0.001 / last), **style)
        ax.set(xscale="log", yscale="log")
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.xaxis.set_minor_formatter("")
        return
    (curve,) = ax.plot(pmf.iloc[:last], marker="." if last <= 15 else "", **style)
    ax.locator_params(axis="x", integer=True, nbins=5, steps=[1, 2, 5, 10])
    # Sticky edges, unlike limits, leave room for a model that is drawn later.
    curve.sticky_edges.y.append(0)
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()


def _draw_visits(ax: Any, lengths: np.ndarray, last: int, is_log: bool) -> None:
    """Draw a histogram of the visits' lengths, as a probability for each whole number of steps."""
    n_bins = int(np.clip(3 * np.sqrt(len(lengths)), 15, 40))
    if is_log:
        edges = np.unique(np.geomspace(1, last + 1, n_bins // 2 + 1).round()) - 0.5
    else:
        width = -(-last // n_bins)
        edges = np.arange(0.5, last + width, width)
    ax.hist(lengths, edges, density=True, color=_canvas.GREY, alpha=0.5, label="decoded visits")


def plot_transitions(
    estimator: Any,
    *,
    level: float = 0.9,
    state_names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot where a visit to each state goes when it ends.

    Each allowed move has its probability and an interval, with any transition covariates at their
    origin. A Bayesian model of three or more states also shows a histogram of the posterior.

    Parameters
    ----------
    estimator, state_names, ax
        See `skhsmm.plotting`.
    level : float, default=0.9
        Probability of the central interval.

    Returns
    -------
    Axes

    Examples
    --------
    With two states, there are two moves:

    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", emission="gaussian", random_state=0).fit(X)
    >>> ax = plotting.plot_transitions(model, state_names=["night", "day"])
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['night → day', 'day → night']
    """
    model, level = fitted_hsmm(estimator)[0], check_fraction("level", level)
    if (n_states := len(model.transitions_)) < 2:
        raise ValueError("A model with one state has no transitions to plot.")
    names, colours = _canvas.state_labels(state_names, model), _canvas.state_colours(n_states)
    is_hsmm = hasattr(model, "_model")  # A segmenter only wraps one.
    moves = np.argwhere(model._model.hsmm.transitions.allowed if is_hsmm else model.transitions_)
    summary: Any = model.summary(level) if hasattr(model, "summary") else {}

    ax = _canvas.one_panel(ax, (6.5, min(1 + 0.45 * len(moves), 30)))
    for row, (j, k) in enumerate(moves):
        if hasattr(model, "posterior_") and n_states > 2:
            draws = model.posterior_["transitions"][..., j, k]
            counts, edges = np.histogram(draws, bins=50, range=(0, 1))
            heights = row - 0.8 * counts / counts.max()
            ax.stairs(heights, edges, baseline=row, fill=True, color=colours[j], alpha=0.55)
        if "lower" in summary:  # a classifier, or a model built from parameters, has no intervals
            ends = summary.loc[f"transitions[{j}, {k}]", ["lower", "upper"]]
            ax.hlines(row, *ends, color=_canvas.INK, linewidth=1.5)
        ax.plot(model.transitions_[j, k], row, "o", color=colours[j], mec=_canvas.INK)
    ax.set_yticks(
        range(len(moves)), [f"{names[j]} → {names[k]}" for j, k in moves], **_canvas.AS_WRITTEN
    )
    ax.set(xlim=(-0.02, 1.02), ylim=(len(moves) - 0.5, -1))
    ax.set_xlabel("transition probability" + f", with {level:.0%} interval" * ("lower" in summary))
    return ax


def plot_effect(
    estimator: BaseEstimator,
    quantity: str,
    along: Column,
    *,
    at: Mapping[Column, object] | None = None,
    values: Sequence | None = None,
    level: float = 0.9,
    original_scale: bool = True,
    state_names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Plot how a quantity changes with one covariate, with a curve and a band for each state.

    Parameters
    ----------
    estimator, state_names, ax
        See `skhsmm.plotting`.
    quantity, along, at, values, level
        As in `skhsmm.ApproxHSMM.effect`. Through a Pipeline, covariates are in the units of X.
    original_scale : bool, default=True
        Draw an emission's mean or spread in the units of X. Set it to False for the scale that the
        HSMM sees.

    Returns
    -------
    Axes
        With ticks along the bottom where the training values of the covariate lie.

    Examples
    --------
    >>> from skhsmm import EMApproxHSMM, datasets, plotting
    >>> from skhsmm.terms import Periodic
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", emission="gaussian", random_state=0)
    >>> model = model.set_params(terms={"emission_mean": Periodic("24h")}).fit(X)
    >>> plotting.plot_effect(model, "emission_mean", along="time").get_ylabel()
    'emission_mean'
    """
    check_generates(estimator, "plot_effect")
    model, _ = fitted_hsmm(estimator)
    table = delegate(estimator, "effect", original_scale, quantity, along, at, values, level)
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
        words = " ".join(map(str, [names[state], *others]))
        style = {"color": colours[state], "label": _canvas.legend_label(words)}
        if are_levels:
            _draw_points(ax, x + 0.4 * ((i + 0.5) / len(curves) - 0.5), curve, style)
        else:
            ax.fill_between(
                x, curve["lower"], curve["upper"], color=colours[state], alpha=0.2, lw=0
            )
            ax.plot(x, curve["estimate"], ls=_DASHES[n_drawn[state] % len(_DASHES)], **style)
        n_drawn[state] += 1

    ax.set_xlabel(covariate.name, **_canvas.AS_WRITTEN)
    ax.set_ylabel(_TITLES.get(quantity, quantity), **_canvas.AS_WRITTEN)
    if are_levels:
        ax.set_xticks(x, list(map(str, covariate)), **_canvas.AS_WRITTEN)
    elif isinstance(covariate, pd.DatetimeIndex | pd.TimedeltaIndex):
        _canvas.label_time(ax, covariate, most_ticks=8)
    else:
        _draw_training_values(ax, estimator, covariate)
    if quantity == "dwell_mean" and table["upper"].max() > _WIDE_RANGE * table["lower"].min():
        ax.set_yscale("log")
    _canvas.legend(ax, fontsize="small")
    return ax


def _draw_points(ax: Any, x: np.ndarray, curve: pd.DataFrame, style: dict[str, Any]) -> None:
    ax.vlines(x, curve["lower"], curve["upper"], color=style["color"])
    ax.plot(x, curve["estimate"], "o", **style)


def _draw_training_values(ax: Any, estimator: Any, covariate: pd.Index) -> None:
    """Mark along the bottom where the training values of the covariate lie."""
    steps, hsmm = layers(estimator)
    names, training = hsmm._model.design.columns.names, hsmm._model.training
    sources: dict[Any, Any] = {name: (column, None) for column, name in enumerate(names)}
    if steps:
        traced = traced_columns(estimator, range(len(names)))
        sources = {unit.name: (column, unit.rescale) for column, unit in traced.items()}
    if training is None or covariate.name not in sources:
        return
    column, rescale = sources[covariate.name]
    seen = np.nanquantile(training.values[:, column], np.linspace(0, 1, 200))
    seen = seen if rescale is None else rescale(seen)
    seen = seen[(covariate.min() <= seen) & (seen <= covariate.max())]
    ax.vlines(seen, 0, 0.025, color=_canvas.GREY, lw=0.6, transform=ax.get_xaxis_transform())


def plot_subjects(
    estimator: Any,
    name: str,
    *,
    column: int | str = 0,
    level: float = 0.9,
    by: Any = None,
    state_names: Sequence[str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot how the subjects of a cohort differ in one parameter.

    This is a forest plot: each subject's mean and interval, over a band for the population's.

    Parameters
    ----------
    estimator, column, state_names, ax
        See `skhsmm.plotting`.
    name : str
        One of the model's ``random_effects``, with one value per state or per state and column.
    level : float, default=0.9
        Probability of the central intervals.
    by : mapping or Series from subject to group, optional
        Sorts and colours the subjects by their group.

    Returns
    -------
    ndarray of Axes
        One per state, each with a row per subject.

    Examples
    --------
    Six people, whose levels differ:

    >>> from skhsmm import ApproxHSMM, datasets, plotting
    >>> people = [datasets.make_actigraphy(epoch="30min", random_state=i) for i in range(6)]
    >>> X = [one[["activity"]] ** 0.5 + 0.2 * shift for shift, one in enumerate(people)]
    >>> model = ApproxHSMM(2, dwell="geometric", emission="gaussian", initial="stationary")
    >>> model = model.set_params(random_effects=["emission_mean"], inference="importance")
    >>> model = model.set_params(random_state=0).fit(X)
    >>> axes = plotting.plot_subjects(model, "emission_mean")
    >>> sorted(label.get_text() for label in axes[0].get_yticklabels())
    ['0', '1', '2', '3', '4', '5']
    """
    model, level = fitted_hsmm(estimator)[0], check_fraction("level", level)
    if not hasattr(model, "subject_params_"):
        raise ValueError("This model has no random_effects, so its subjects do not differ.")
    check_choice("name", name, model.subject_params_)
    draws, population = subject_draws(model._model)[name], np.concatenate(model.posterior_[name])
    dims = model._model.spec.unordered[name].dims
    if dims == ("state", "column"):
        place = choose_column(estimator, column)[0]
        draws, population = draws[..., place], population[..., place]
    elif dims != ("state",):
        raise ValueError(f"{name} has several values per state; see summary(subjects=True).")
    subjects = model.subjects_
    groups = pd.Series("", subjects) if by is None else pd.Series(by).reindex(subjects)
    codes, labels = pd.factorize(groups, sort=True, use_na_sentinel=False)
    order = np.lexsort([draws[..., 0].mean(axis=0), codes])
    names, tails = _canvas.state_labels(state_names, model), [(1 - level) / 2, (1 + level) / 2]

    size = min(1 + 3 * len(names), 10), min(1.3 + 0.2 * len(subjects), 12)
    axes = _canvas.panels(ax, len(names), size)
    colours = _canvas.state_colours(len(labels))
    for state, one in enumerate(axes):
        _canvas.title(one, names[state])
        if np.isfinite(population[:, state]).all():
            ends = np.quantile(population[:, state], tails)
            one.axvspan(*ends, color=_canvas.GREY, alpha=0.3, lw=0, label="population")
            for code, label in enumerate(labels):
                rows = np.flatnonzero(codes[order] == code)
                of_group = draws[:, order[rows], state]
                one.hlines(rows, *np.quantile(of_group, tails, axis=0), color=colours[code], lw=1.2)
                means = of_group.mean(axis=0)
                style = {"color": colours[code], "label": _canvas.legend_label(label)}
                one.plot(means, rows, "o", ms=3.5, **style)
        named = list(map(str, subjects[order])) if state == 0 and len(subjects) <= 60 else []
        one.set_yticks(range(len(named)), named, **_canvas.AS_WRITTEN)
        one.tick_params(axis="y", labelsize="small")
        one.set(xlabel=name.replace("_", " "), ylim=(len(subjects) - 0.5, -0.5))
    _canvas.legend(axes[-1], fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def plot_frequency(source: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the draws of an estimated frequency, to see whether its sampler has settled.

    The draws are in the order that they were made, with a line at their mean.

    Parameters
    ----------
    source : FrequencyPosterior, or an estimator
        The result of `skhsmm.estimate_frequency`; or a `skhsmm.HarmonicApproxHSMM` or
        `skhsmm.CircadianFeatures` fitted with ``period="auto"``, also in a Pipeline or selector.
    ax : Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        With the trace, in cycles per step.

    Examples
    --------
    The daily rhythm of a simulated recording:

    >>> from skhsmm import estimate_frequency, datasets, plotting
    >>> X = datasets.make_actigraphy(epoch="30min")[["activity"]] ** 0.5
    >>> ax = plotting.plot_frequency(estimate_frequency(X, n_draws=500, random_state=0))
    >>> ax.get_ylabel()
    'frequency (cycles per step)'
    """
    if (draws := _find_draws(source)) is None:
        raise ValueError(
            f"This {type(source).__name__} holds no draws of a frequency. Pass the result of "
            "estimate_frequency, or an estimator that was fitted with period='auto'."
        )
    ax, mean = _canvas.one_panel(ax, (8, 3)), draws.mean()
    ax.plot(draws, color=_canvas.BLUE, linewidth=0.5, alpha=0.7)
    ax.axhline(mean, color=_canvas.RED, label=f"mean {mean:.4g}: a period of {1 / mean:.4g} steps")
    ax.set(xlabel="draw", ylabel="frequency (cycles per step)", xmargin=0)
    ax.ticklabel_format(axis="y", useOffset=False)
    _canvas.legend_above(ax)
    return ax


def _find_draws(source: Any) -> np.ndarray | None:
    """Find the draws of a frequency in a posterior, an estimator, a Pipeline or a selector."""
    if isinstance(source, FrequencyPosterior):
        return source.draws
    if isinstance(source, Pipeline):
        found = (_find_draws(step) for _, step in reversed(source.steps))
        return next((draws for draws in found if draws is not None), None)
    if hasattr(source, "best_estimator_"):
        return _find_draws(source.best_estimator_)
    return getattr(source, "frequency_draws_", None)
