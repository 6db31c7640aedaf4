"""Parameters under the names and shapes that users see, and the table of `summary`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._model import Params, blocks, under, with_diagonal
from ..families import Dwell, Emission


def public_parameters(
    params: Params, dwells: tuple[Dwell, ...], emissions: tuple[Emission, ...]
) -> Params:
    """From (draw, ...) blocks of a family to arrays over all states and columns.

    Where a state's or a column's family has no such parameter, the entry is NaN.
    """
    result: Params = {}
    for kind, families, axis in (("emission", emissions, 2), ("dwell", dwells, 1)):
        pieces: dict[str, list] = {}
        for prefix, _, places in blocks(families, kind):
            for name, value in under(params, prefix).items():
                pieces.setdefault(f"{kind}_{name}", []).append((places, value))
        for name, parts in pieces.items():
            shape = np.max([value.shape for _, value in parts], axis=0)
            shape[axis] = len(families)
            result[name] = np.full(shape, np.nan)
            for places, value in parts:
                where: list[Any] = [slice(size) for size in value.shape]
                where[axis] = places
                result[name][tuple(where)] = value
    result["transitions"] = with_diagonal(params["destinations"])
    result |= {name: params[name] for name in ("emission_coef", "hazard_coef") if name in params}
    if "transition_coef" in params:
        effects = np.pad(params["transition_coef"], ((0, 0), (0, 0), (1, 0), (0, 0)))
        result["transition_coef"] = np.moveaxis(with_diagonal(np.moveaxis(effects, 3, 0)), 0, 3)
    return result


def labelled_entries(
    parameters: Params, columns: list[str], covariates: dict[str, list[str]]
) -> dict[str, np.ndarray]:
    """The draws of each free scalar, under a label such as ``dwell_mean[0]``."""
    entries = {}
    for name, values in parameters.items():
        axes: list[Any] = [range(size) for size in values.shape[1:]]
        if name in covariates:
            axes[-1] = covariates[name]
        per_column = name.startswith("emission_")
        if per_column:
            axes[1] = columns
        if correlation := name == "emission_correlation":
            joint = np.flatnonzero(~np.isnan(values[0, 0, :, 0]))
            axes[2] = [columns[c] for c in joint]
        for place in np.ndindex(values.shape[1:]):
            parts = [axis[i] for axis, i in zip(axes, place, strict=True)]
            if per_column and len(columns) == 1:
                del parts[1]
            draws = values[(slice(None), *place)]
            fixed = name.startswith("transition") and place[0] == place[1]
            fixed |= correlation and place[1] >= joint[place[2]]  # each pair once
            fixed |= name == "transition_coef" and not draws.any()
            if not (fixed or np.isnan(draws).all()):
                entries[f"{name}[{', '.join(map(str, parts))}]"] = draws
    return entries


def tabulate(
    entries: dict[str, np.ndarray], describe: Callable[[np.ndarray], dict]
) -> pd.DataFrame:
    """A row an entry, with the columns that `describe` makes of the (draw, entry) matrix."""
    columns = describe(np.column_stack(list(entries.values())))
    return pd.DataFrame(columns, index=pd.Index(list(entries), name="parameter"))


def interval(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {"lower": lower, "upper": upper}
