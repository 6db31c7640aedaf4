"""How a selector's candidates compare."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..estimators._pipelines import last_step
from ..model_selection import DwellSelector
from ..model_selection._ranking import format_gap, labels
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
    """A selector's candidates in order, with the best at the top and furthest to the right.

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
        With one row per candidate.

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
    table, criterion = selector.results_.sort_values("rank"), selector.criterion_
    names = labels(selector.results_["params"].tolist())
    stopped = table.get("stopped_early", pd.Series(False, table.index)).to_numpy()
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
    for row, (gap, converged) in enumerate(zip(gaps, table["converged"], strict=True)):
        note = f"{format_gap(gap)} behind" if np.isfinite(gap) else "no value"
        doubt = ", stopped early" if stopped[row] else ", not converged"
        note = ("best" if row == 0 else note) + ("" if converged else doubt)
        weight = "bold" if row == 0 else "normal"
        ax.text(1.02, row, note, va="center", weight=weight, transform=ax.get_yaxis_transform())
    ax.set_yticks(rows, [textwrap.fill(names[i], 40) for i in table.index], **_canvas.AS_WRITTEN)
    ax.set(xlim=(edge, values[0] - 0.05 * worse), ylim=(len(table) - 0.5, -0.5))
    ax.locator_params(axis="x", nbins=4)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel(f"{_WORDS[criterion]} (better to the right)")
    return ax


def _gap_errors(table: pd.DataFrame, criterion: str) -> np.ndarray:
    errors = np.zeros(len(table))
    if criterion == "cv":
        # Folds are paired: a hard fold is hard for every candidate.
        scores = np.stack(table["fold_scores"])
        errors = pd.DataFrame(scores - scores[0]).sem(axis=1).to_numpy()
    elif criterion == "evidence":
        errors[1:] = np.hypot(table["standard_error"].iloc[1:], table["standard_error"].iloc[0])
    return np.where(np.isfinite(errors), errors, 0)
