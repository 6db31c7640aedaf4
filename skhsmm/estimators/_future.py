"""Rows that have not been observed, and the covariates that the user gives for them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._clock import Clock, read_ticks
from .._sequences import Frame, read_values
from .._warn import warn
from ..exceptions import DataWarning
from ._core import Core


def share_out(covariates: Any, labels: list, count: int | None) -> list:
    """The covariates of each sequence, for a horizon of `count` steps."""
    if covariates is None or labels == [None]:
        return [covariates] * len(labels)
    if isinstance(covariates, pd.DataFrame) and covariates.index.nlevels > 1:
        codes, given = covariates.index.droplevel(-1).factorize()
        places = {label: code for code, label in enumerate(given)}
        if lacking := [label for label in labels if label not in places]:
            raise ValueError(f"covariates has no rows for the subject {lacking[0]!r}.")
        return [covariates[codes == places[label]] for label in labels]
    if count is None and len(labels) > 1:
        raise ValueError(
            "For several sequences, covariates need a horizon or a (subject, time) index."
        )
    if count and len(covariates) == count * len(labels) and not _is_timeline(covariates):
        return [covariates[i * count : (i + 1) * count] for i in range(len(labels))]
    return [covariates] * len(labels)


def at_times(covariates: Any, clock: Clock, first: int, count: int) -> Any:
    """Of dated covariates, those for `count` steps from the tick `first`."""
    if (ticks := _ticks(covariates, clock)) is None:
        return covariates
    wanted, order = first + clock.step * np.arange(count), np.argsort(ticks)
    rows = pd.Index(ticks[order]).get_indexer(wanted, "nearest", tolerance=clock.step // 2)
    if (rows >= 0).all():
        return covariates.iloc[order[rows]]
    problem = f"covariates has no row for {clock.index(wanted)[(rows < 0).argmax()]}"
    if len(covariates) != count:
        raise ValueError(f"{problem}.")
    warn(f"{problem}, so its dates are ignored and its rows taken in order.", DataWarning)
    return covariates


def steps_covered(covariates: Any, last: Frame) -> int:
    """How many of the covariates' rows come after the `last` one seen; all, if none is so dated."""
    ticks = _ticks(covariates, last.clock)
    later = 0 if ticks is None else np.count_nonzero(ticks > last.ticks[0] + last.clock.step // 2)
    return int(later) or len(covariates)


def _ticks(covariates: Any, clock: Clock) -> np.ndarray | None:
    """The times of dated covariates, of which there are none if they are on another clock."""
    if clock.kind == "integer" or not _is_timeline(covariates):
        return None
    found = read_ticks(covariates.index.get_level_values(-1), clock)
    return found[0] if found and found[1].kind == clock.kind else np.empty(0, np.int64)


def _is_timeline(covariates: Any) -> bool:
    if not isinstance(covariates, pd.DataFrame) or covariates.empty:
        return False
    time = covariates.index.get_level_values(-1)
    return time.is_unique and (time.dtype.kind in "mM" or isinstance(time, pd.PeriodIndex))


def blank_frame(estimator: Core, like: Frame, first: int, count: int, covariates: Any) -> Frame:
    """`count` steps from the tick `first`, with the given covariates and nothing observed."""
    roles = estimator._fit.roles
    names, values = roles.named(roles.covariates), np.full((count, len(roles.names)), np.nan)
    if covariates is None and names:
        raise ValueError(
            f"This model needs covariates: {count} rows of the columns {names}. Those of "
            "CircadianFeatures are its transform of rows of NaN at the times in question."
        )
    if covariates is not None:
        if isinstance(covariates, pd.DataFrame) and set(names) <= set(covariates.columns):
            covariates = covariates[names]
        elif hasattr(estimator, "feature_names_in_") and isinstance(covariates, pd.DataFrame):
            raise ValueError(f"covariates must have the columns {names}, got {list(covariates)}.")
        if not names or np.shape(covariates) != (count, len(names)):
            raise ValueError(
                f"covariates must have {count} rows of the model's covariates {names}; got shape "
                f"{np.shape(covariates)}."
            )
        values[:, roles.covariates] = read_values(None, covariates, reset=False)
        if np.isnan(values[:, roles.covariates]).any():
            raise ValueError("covariates must not hold NaN.")
    ticks = first + like.clock.step * np.arange(count)
    return replace(like, values=values, ticks=ticks, subjects=np.zeros(count, np.int64))
