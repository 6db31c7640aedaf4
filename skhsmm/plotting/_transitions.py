"""Where visits go when they end."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._limits import check_fraction
from . import _canvas
from ._series import fitted_hsmm

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    >>> model = EMApproxHSMM(2, dwell="geometric", random_state=0).fit(X)
    >>> ax = plotting.plot_transitions(model, state_names=["night", "day"])
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['night → day', 'day → night']
    """
    model, level = fitted_hsmm(estimator)[0], check_fraction("level", level)
    if (n_states := len(model.transitions_)) < 2:
        raise ValueError("A model with one state has no transitions to plot.")
    names, colours = _canvas.state_labels(state_names, model), _canvas.state_colours(n_states)
    moves = np.argwhere(model._model.hsmm.transitions.allowed)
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
    ax.set_yticks(range(len(moves)), [f"{names[j]} → {names[k]}" for j, k in moves])
    ax.set(xlim=(-0.02, 1.02), ylim=(len(moves) - 0.5, -1))
    ax.set_xlabel("transition probability" + f", with {level:.0%} interval" * ("lower" in summary))
    return ax
