"""The plot of a selector's candidates."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..estimators._pipelines import last_step
from ..model_selection import DwellSelector
from ..model_selection._ranking import criterion_of, format_gap, labels
from ..model_selection._running import COLUMNS, SIGNS
from . import _canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORDS = {
    "evidence": "log evidence",
    "cv": "cross-validated score",
    "aic": "AIC",
    "bic": "BIC",
    "icl": "ICL",
}


def plot_comparison(selector: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot how a selector's candidates compare.

    If the selector counted regimes, as it does by default when its grid varies ``n_states``, each
    row is the best candidate with one number of states. The bar is its persistence: the
    log-likelihood that it gains because its states last. A note says how much it adds to the row
    above. A further state that adds little is no regime.

    Otherwise the candidates are in order, with the best at the top and furthest to the right.
    Whiskers are two standard errors of a candidate's gap to the best: Monte Carlo error for the
    evidence, and the variation between folds for cross-validation. A candidate that has not
    converged is hollow, and says so.

    Parameters
    ----------
    selector : a fitted `skhsmm.DwellSelector`, or a Pipeline that ends in one
        Its `results_` are drawn.
    ax
        See `skhsmm.plotting`.

    Returns
    -------
    Axes
        With one row per candidate, or per number of states.

    Examples
    --------
    Do the states need a spread each?

    >>> from skhsmm import DwellSelector, EMApproxHSMM, datasets, plotting
    >>> X = datasets.make_actigraphy()[["activity"]] ** 0.5
    >>> model = EMApproxHSMM(2, dwell="geometric", emission="gaussian", random_state=0)
    >>> selector = DwellSelector(model, {"tied": [None, ["emission_sd"]]}).fit(X)
    >>> ax = plotting.plot_comparison(selector)
    >>> ax.get_xlabel()
    'BIC (better to the right)'
    """
    selector = last_step(selector)[1]
    if not isinstance(selector, DwellSelector):
        raise ValueError(
            "selector must be a DwellSelector, or a Pipeline that ends in one; got "
            f"{type(selector).__name__}."
        )
    check_is_fitted(selector, "results_")
    table = selector.results_.assign(name=labels(selector.results_["params"].tolist()))
    table = table.sort_values("rank")
    if "persistence" in table and table["n_states"].nunique() > 1:
        return _draw_gains(table, ax)
    return _draw_ranking(table, criterion_of(table, selector.criterion_), ax)


def _draw_gains(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw the persistence of the best candidate of each size, and what it adds to the last."""
    best = table.drop_duplicates("n_states").sort_values("n_states")
    values, rows = best["persistence"].to_numpy(), np.arange(len(best))
    before = np.append(values[0], values[:-1])
    is_chosen = best["rank"].to_numpy() == 1
    colours = np.where(is_chosen, _canvas.BLUE, _canvas.GREY)

    ax = _canvas.one_panel(ax, (7, 1 + 0.45 * len(best)))
    ax.barh(rows, values, 0.6, color=colours, alpha=0.35)
    ax.barh(
        rows, np.maximum(values - before, 0), 0.6, left=np.minimum(before, values), color=colours
    )
    for row, doubt in enumerate(_doubts(best)):
        gain, previous = values[row] - before[row], before[row]
        # One state has no persistence, so the gain of a second is no share of anything.
        size = f"{gain / previous:+z.0%}" if previous >= 1 else f"{gain:+z,.0f}"
        words = [size] * (row > 0) + ["chosen"] * bool(is_chosen[row]) + [doubt] * bool(doubt)
        _write_beside(ax, row, ", ".join(words), is_chosen[row])
    _name_rows(ax, best["name"])
    ax.set_xlabel("persistence, with the gain from further states darker")
    return ax


def _draw_ranking(table: pd.DataFrame, criterion: str, ax: "Axes | None") -> "Axes":
    """Draw each candidate's value of the criterion, and how far it is behind the best."""
    values = table[COLUMNS[criterion]].to_numpy()
    errors = 2 * _gap_errors(table, criterion)
    gaps = np.abs(values - values[0])
    span = np.max(gaps + errors, initial=0, where=np.isfinite(gaps)) or 1.0
    worse = -SIGNS[criterion] * span
    edge = values[0] + 1.08 * worse

    ax = _canvas.one_panel(ax, (7, 1 + 0.45 * len(table)))
    rows = np.arange(len(table))
    colours = np.where(rows == 0, _canvas.BLUE, _canvas.GREY)
    ax.hlines(rows, edge, values, colors=colours, linewidth=2)
    ax.errorbar(values, rows, xerr=errors, fmt="none", ecolor=_canvas.INK, capsize=3)
    faces = np.where(table["converged"], colours, "white")
    ax.scatter(values, rows, 70, faces, edgecolors=colours, linewidths=2, zorder=3)
    for row, (gap, doubt) in enumerate(zip(gaps, _doubts(table), strict=True)):
        note = f"{format_gap(gap)} behind" if np.isfinite(gap) else "no value"
        _write_beside(ax, row, ", ".join(filter(None, [note if row else "best", doubt])), row == 0)
    _name_rows(ax, table["name"])
    ax.set_xlim(edge, values[0] - 0.05 * worse)
    ax.locator_params(axis="x", nbins=4)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel(f"{_WORDS[criterion]} (better to the right)")
    return ax


def _doubts(table: pd.DataFrame) -> np.ndarray:
    """Say of each candidate why its value is unsure, or give no text if its fit converged."""
    reasons = np.where(table.get("stopped_early", False), "stopped early", "not converged")
    return np.where(table["converged"], "", reasons)


def _write_beside(ax: "Axes", row: int, note: str, is_bold: bool) -> None:
    weight = "bold" if is_bold else "normal"
    ax.text(1.02, row, note, va="center", weight=weight, transform=ax.get_yaxis_transform())


def _name_rows(ax: "Axes", names: pd.Series) -> None:
    wrapped = [textwrap.fill(name, 40) for name in names]
    ax.set_yticks(range(len(names)), wrapped, **_canvas.AS_WRITTEN)
    ax.set_ylim(len(names) - 0.5, -0.5)


def _gap_errors(table: pd.DataFrame, criterion: str) -> np.ndarray:
    """Compute the standard error of each candidate's gap to the best, or 0 if it has none."""
    errors = np.zeros(len(table))
    if criterion == "cv":
        # Folds are paired: a hard fold is hard for every candidate.
        scores = np.stack(table["fold_scores"])
        errors = pd.DataFrame(scores - scores[0]).sem(axis=1).to_numpy()
    elif criterion == "evidence":
        errors[1:] = np.hypot(table["standard_error"].iloc[1:], table["standard_error"].iloc[0])
    return np.where(np.isfinite(errors), errors, 0)
