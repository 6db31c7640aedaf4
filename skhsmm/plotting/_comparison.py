"""How a selector's candidates compare."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..estimators._pipelines import last_step
from ..model_selection import DwellSelector
from ..model_selection._criteria import COLUMNS
from ..model_selection._ranking import label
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
    """How far each candidate is behind the best, with its own value of the criterion beside it.

    Whiskers are two standard errors of that gap: Monte Carlo error for the evidence, and the
    variation between folds for cross-validation. A candidate that has not converged says so.

    Parameters
    ----------
    selector : a fitted `skhsmm.DwellSelector`, or a Pipeline that ends in one
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    selector = last_step(selector)[1]
    if not isinstance(selector, DwellSelector):
        raise ValueError(
            "selector must be a DwellSelector, or a Pipeline that ends in one; got "
            f"{type(selector).__name__}."
        )
    check_is_fitted(selector, "results_")
    table, criterion = selector.results_.sort_values("rank"), selector.criterion_
    values = table[COLUMNS[criterion]].to_numpy()
    gaps, errors = np.abs(values - values[0]), 2 * _gap_errors(table, criterion)
    gaps[~np.isfinite(gaps)] = 0  # a candidate without a value keeps its row, and gets no bar

    ax = _canvas.one_panel(ax, (7, 1 + 0.45 * len(table)))
    rows = np.arange(len(table))
    bars = ax.barh(rows, gaps, 0.55, xerr=errors, color=_canvas.BLUE, alpha=0.55)
    digits = 3 if criterion == "cv" else 2
    notes = [
        f"{value:.{digits}f}" + " (best)" * (row == 0) + " (not converged)" * (not converged)
        for row, (value, converged) in enumerate(zip(values, table["converged"], strict=True))
    ]
    ax.bar_label(bars, notes, padding=5)[0].set_fontweight("bold")
    ax.set_yticks(rows, [textwrap.fill(label(params), 40) for params in table["params"]])
    ax.set(xlim=(0, 1.3 * (gaps + errors).max() or 1), ylim=(len(table) - 0.5, -0.5))
    ax.set_xlabel(f"{_WORDS[criterion]}: distance behind the best")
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
