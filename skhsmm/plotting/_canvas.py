"""The figures, colours, legends and axes that all plots share. No global setting is changed."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

INK, GREY, BLUE, RED = "#22262b", "#a9afb7", "#2f5f9e", "#cf4a30"
WIDE = (10.0, 3.4)
# Every text that holds a user's words gets this, or "$5 to $10" would be typeset as a formula.
AS_WRITTEN: dict[str, Any] = {"parse_math": False}

# These can be told apart with any common colour blindness. The first three run from cool to hot.
_STATES = (BLUE, "#e5a823", RED, "#2a9d8f", "#a45fa8", "#6fb7e0", "#7a5c3a", "#555555")
_RIBBON = 0.09  # The strip of state probabilities takes this share of the height.


def matplotlib(module: str) -> Any:
    """Import a module of matplotlib on first use, since that package is optional."""
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        message = "skhsmm.plotting needs matplotlib: install the extra, skhsmm[plot]."
        raise ImportError(message) from error


def one_panel(ax: Any, size: tuple[float, float] = WIDE) -> Any:
    """Return `ax`, or the axes of a new figure if it is None."""
    return panels(ax, 1, size)[0]


def panels(
    ax: Any,
    count: int,
    size: tuple[float, float],
    widths: Sequence[float] | None = None,
    per_row: int = 4,
) -> np.ndarray:
    """Return `count` axes: those in `ax`, or those of a new figure whose rows are `size` inches."""
    if ax is not None:
        if len(given := np.ravel(np.asarray(ax, object))) != count:
            raise ValueError(f"ax must hold {count} axes, one per panel; got {len(given)}.")
        return given
    columns = min(count, per_row)
    rows = -(-count // columns)
    figure = matplotlib("pyplot").figure(figsize=(size[0], size[1] * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns, width_ratios=widths)
    made = [figure.add_subplot(grid[i]) for i in range(count)]
    for one in made:
        one.spines[["top", "right"]].set_visible(False)
    return np.array(made, object)


def state_colours(n_states: int) -> list:
    """Choose a colour for each state."""
    if n_states <= len(_STATES):
        return list(_STATES[:n_states])
    return list(matplotlib("cm").viridis(np.linspace(0, 1, n_states)))


def state_labels(state_names: Sequence[str] | None, model: Any) -> list[str]:
    """Name each state, by the caller's `state_names`, the model's own, or else its number."""
    n_states = len(model.transitions_)
    if state_names is None:
        numbered = (f"state {j}" for j in range(n_states))
        return list(map(str, getattr(model, "state_names_", numbered)))
    if isinstance(state_names, str) or len(state_names) != n_states:
        raise ValueError(f"state_names must hold {n_states} names, got {state_names!r}.")
    return list(map(str, state_names))


def legend_label(name: object) -> str:
    """Spell a user's name so that a legend keeps it, even if it begins with an underscore."""
    text = str(name)
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text


def legend(ax: Any, **style: Any) -> Any:
    """Add a legend without a frame, whose labels are shown as they are written."""
    made = ax.legend(frameon=False, **style)
    for text in made.get_texts():
        text.set(**AS_WRITTEN)
    return made


def legend_above(ax: Any) -> None:
    """Add a legend over the right end of the axes, where it hides no data."""
    made = legend(
        ax,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=7,
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=1.3,
        handletextpad=0.5,
    )
    for handle in made.legend_handles:
        if hasattr(handle, "set_markersize"):
            handle.set_markersize(6)


def title(ax: Any, text: str) -> None:
    """Write a small title over the left end of the axes."""
    ax.set_title(text, loc="left", fontsize="medium", **AS_WRITTEN)


def positions(times: pd.Index) -> np.ndarray:
    """Convert times to coordinates on the x axis: matplotlib's dates, hours, or steps."""
    if isinstance(times, pd.DatetimeIndex):
        instants = times if times.tz is None else times.tz_convert(None)
        return matplotlib("dates").date2num(instants.to_numpy())
    if isinstance(times, pd.TimedeltaIndex):
        return np.asarray(times / pd.Timedelta("1h"))
    return np.asarray(times, float)


def label_time(ax: Any, times: pd.Index, most_ticks: int = 12) -> None:
    """Give the x axis the ticks and label that suit the `positions` of these times."""
    ax.margins(x=0.005)
    if not isinstance(times, pd.DatetimeIndex):
        ax.set_xlabel("hours" if isinstance(times, pd.TimedeltaIndex) else "step")
        ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
        return
    dates = matplotlib("dates")
    locator = dates.AutoDateLocator(times.tz, minticks=most_ticks // 2, maxticks=most_ticks)
    ax.xaxis_date(times.tz)
    ax.xaxis.set_major_locator(locator)
    formatter = dates.ConciseDateFormatter(locator, times.tz, show_offset=False)
    formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%b %d"
    ax.xaxis.set_major_formatter(formatter)


def draw_ribbon(ax: Any, x: np.ndarray, proba: np.ndarray, names: Sequence[str | None]) -> None:
    """Stack state probabilities in a strip under all that has been drawn."""
    low, high = ax.get_ylim()
    ax.set_ylim(low - (high - low) * _RIBBON / (1 - _RIBBON), high)
    tops = _RIBBON * np.cumsum(proba, axis=1).T
    layers = zip(tops - _RIBBON * proba.T, tops, state_colours(len(tops)), names, strict=True)
    style = {"transform": ax.get_xaxis_transform(), "step": "mid", "linewidth": 0}
    for bottom, top, colour, name in layers:
        ax.fill_between(x, bottom, top, color=colour, label=name and legend_label(name), **style)
    # The strip has its own scale, so no tick of the values may stand beside it.
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
