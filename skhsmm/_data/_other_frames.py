"""Frames without an index, such as those of polars and pyarrow, to and from pandas.

In them a column of dates or durations stands for the index. Any other index is spelt as Arrow
spells it, in columns ``__index_level_0__``, ``__index_level_1__``, ..., each followed by its name.
"""

import re
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as narwhals
import numpy as np
import pandas as pd

from .._warn import warn
from ..exceptions import DataWarning
from ._time_axis import zone_name

_LEVEL = re.compile(r"__index_level_(\d+)__(.*)")


def from_other_library(X: Any) -> tuple[pd.DataFrame, bool] | None:
    """The table, and whether any of the columns became its index. None if `X` is no such frame."""
    frame = _eager(X)
    if frame is None:
        return None
    table = pd.DataFrame({name: _column(frame[name]) for name in frame.columns})
    levels = {name: found for name in frame.columns if (found := _LEVEL.search(name))}
    times = [name for name, dtype in frame.schema.items() if dtype.is_temporal()]
    # Each branch of a ColumnTransformer gives its own copy, under the name branch__column.
    if levels:
        once = {found[1]: table[name].rename(found[2] or None) for name, found in levels.items()}
        keys, table = list(once.values()), table.drop(columns=list(levels))
    elif times:
        copies = len({name.rpartition("__")[2] for name in times}) == 1
        if not (copies and all(table[name].equals(table[times[0]]) for name in times)):
            raise ValueError(
                f"X has several columns of times, {times}: keep the one that is its axis."
            )
        keys, table = [table[times[0]]], table.drop(columns=times)
    else:
        return table, False
    if levels and keys[-1].dtype.kind == "f" and (keys[-1] % 1 != 0).any():
        warn(
            "A step of the Pipeline has transformed the column that carries the index of X, so "
            "rows are taken as consecutive steps. Use set_output(transform='pandas').",
            DataWarning,
        )
        return table, False
    return table.set_index(keys), not keys[-1].isna().all()


def _eager(X: Any) -> Any:
    """As a narwhals DataFrame, or None."""
    if X is None or isinstance(X, np.ndarray | list | tuple):
        return None
    frame = narwhals.from_native(X, pass_through=True, allow_series=True)
    if isinstance(frame, narwhals.Series):
        return frame.to_frame()
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def _column(column: Any) -> Any:
    if isinstance(column.dtype, narwhals.Enum):
        return pd.Categorical(column.to_numpy(), column.dtype.categories)
    if zone := getattr(column.dtype, "time_zone", None):
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(in_utc, tz="UTC").tz_convert(zone)
    return column.to_numpy()


def with_columns(X: Any, names: Sequence[str]) -> Any:
    """These columns of a frame, in its own library, with NaN for those that it lacks."""
    frame = _eager(X)
    lacking = [narwhals.lit(np.nan).alias(name) for name in names if name not in frame.columns]
    return frame.with_columns(lacking).select(names).to_native()


def index_columns(X: Any, index: pd.Index) -> list[str]:
    """Names for the columns that carry the `index` of `X`. A column of dates keeps its own."""
    frame = None if isinstance(X, pd.DataFrame | pd.Series) else _eager(X)
    if frame is not None and index.name in frame.columns:
        return [index.name]
    names = ("" if name is None else name for name in index.names)
    return [f"__index_level_{level}__{name}" for level, name in enumerate(names)]


def to_polars(table: pd.DataFrame, index: pd.Index | None, names: Sequence[str]) -> Any:
    """The table, and the `index` under these `names`. Without an index they hold nulls."""
    import polars

    columns = [_series(str(name), pd.Index(column)) for name, column in table.items()]
    nulls = pd.DatetimeIndex(np.full(len(table), "NaT", "M8[us]"))
    for level, name in enumerate(names):
        columns.append(_series(name, nulls if index is None else index.get_level_values(level)))
    return polars.DataFrame(columns)


def _series(name: str, values: pd.Index) -> Any:
    """By way of NumPy, since polars needs pyarrow to read pandas."""
    import polars

    if (
        isinstance(values.dtype, pd.CategoricalDtype)
        and values.categories.inferred_type == "string"
    ):
        symbols = values.to_numpy(object, na_value=None).tolist()
        return polars.Series(name, symbols, polars.Enum(values.categories.tolist()))
    if values.dtype.kind not in "mMiufb":
        return polars.Series(name, values.to_numpy(object, na_value=None).tolist())
    if values.dtype.kind in "mM" and values.unit == "s":  # polars has no such unit
        values = values.as_unit("us")
    if getattr(values, "tz", None) is None:
        return polars.Series(name, values.to_numpy())
    in_utc = polars.Series(name, values.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
    try:
        return in_utc.dt.convert_time_zone(zone_name(values.tz) or "UTC")
    except polars.exceptions.ComputeError:  # polars knows named zones, and not every offset
        return in_utc
