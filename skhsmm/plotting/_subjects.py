"""How the subjects of a cohort differ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._limits import check_choice, check_fraction
from . import _canvas
from ._series import choose_column, fitted_hsmm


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
    >>> model = ApproxHSMM(2, dwell="geometric", inference="importance", random_state=0)
    >>> model = model.set_params(random_effects=["emission_mean"]).fit(X)
    >>> axes = plotting.plot_subjects(model, "emission_mean")
    >>> sorted(label.get_text() for label in axes[0].get_yticklabels())
    ['0', '1', '2', '3', '4', '5']
    """
    model, level = fitted_hsmm(estimator)[0], check_fraction("level", level)
    if not hasattr(model, "subject_params_"):
        raise ValueError("This model has no random_effects, so its subjects do not differ.")
    check_choice("name", name, model.subject_params_)
    draws, population = model._model.subject_draws(name), np.concatenate(model.posterior_[name])
    dims = model._model.spec.unordered[name].dims
    if dims == ("state", "column"):
        place = choose_column(model, column)[0]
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
        one.set_title(names[state], loc="left", fontsize="medium")
        if np.isfinite(population[:, state]).all():
            ends = np.quantile(population[:, state], tails)
            one.axvspan(*ends, color=_canvas.GREY, alpha=0.3, lw=0, label="population")
            for code, label in enumerate(labels):
                rows = np.flatnonzero(codes[order] == code)
                of_group = draws[:, order[rows], state]
                one.hlines(rows, *np.quantile(of_group, tails, axis=0), color=colours[code], lw=1.2)
                means = of_group.mean(axis=0)
                one.plot(means, rows, "o", color=colours[code], ms=3.5, label=str(label))
        named = state == 0 and len(subjects) <= 60
        one.set_yticks(
            range(len(subjects)) if named else [], map(str, subjects[order]) if named else []
        )
        one.tick_params(axis="y", labelsize="small")
        one.set(xlabel=name.replace("_", " "), ylim=(len(subjects) - 0.5, -0.5))
    axes[-1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return axes
