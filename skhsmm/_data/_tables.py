"""From whatever was passed as ``X`` to one table, and from that to a matrix of numbers.

In them a column of dates or durations stands for the index. Any other index is spelt as Arrow
spells it, in columns ``__index_level_0__``, ``__index_level_1__``, ..., each followed by its name.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as narwhals
import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._limits import MAX_CATEGORIES, MAX_ROWS
from .._warn import warn
from ..exceptions import DataWarning
from ._time_axis import looks_like_a_date, name_rows, plain_times, zone_name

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


IN_A_LIST = "sequence in list"
"""The name of the index level that numbers the sequences of a list."""


def as_table(X: Any) -> Any:
    """A DataFrame for anything with names, times, symbols or sequences; otherwise `X` itself.

    Every input enters here. Dates leave as a DatetimeIndex and durations as a TimedeltaIndex, or as
    such a last level of the index.
    """
    if isinstance(X, pd.Series):
        X = X.to_frame()
    if isinstance(X, pd.DataFrame):
        return _with_plain_times(X)
    if isinstance(X, dict) and not issparse(X):
        raise TypeError("X is a dict. Use pd.DataFrame(X), or pd.DataFrame([X]) for one row.")
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    if is_list_of_sequences(X):
        return _stacked(list(X))
    if isinstance(X, list) and X and isinstance(X[0], np.ndarray) and X[0].size > len(X) > 1:
        warn(
            f"X is taken as {len(X)} rows of {X[0].size} columns. If its items are sequences, "
            "give each the shape (n, 1), as in [x[:, None] for x in X].",
            DataWarning,
        )
    if (other := from_other_library(X)) is not None:
        table, is_indexed = other
        return _with_plain_times(table) if is_indexed else without_time(table)
    return without_time(pd.DataFrame(X)) if _holds_text(X) else X


def _with_plain_times(table: pd.DataFrame) -> pd.DataFrame:
    index = table.index
    given = index.levels[-1] if isinstance(index, pd.MultiIndex) else index
    times = plain_times(given)
    if times is given:
        return table
    if isinstance(index, pd.MultiIndex):
        return table.set_axis(index.set_levels(times, level=index.nlevels - 1))
    return table.set_axis(times)


def is_dated(table: pd.DataFrame) -> bool:
    """Whether a result of `as_table` has dates or durations for its time."""
    return table.index.get_level_values(-1).dtype.kind in "mM"


def tells_time(table: Any, consecutive: bool = True) -> bool:
    """Whether the index of a result of `as_table` says more than the order of its rows.

    `consecutive` says whether integers without a gap count.
    """
    if not isinstance(table, pd.DataFrame) or counts_from_zero(table):
        return False
    if table.index.nlevels > 1 or is_dated(table):
        return True
    return table.index.dtype.kind in "iuf" and (
        consecutive or bool((np.diff(table.index) != 1).any())
    )


def counts_from_zero(X: Any) -> bool:
    """Whether `X` is of pandas, with the index 0, 1, 2, ... that it gives when there is none."""
    if not isinstance(X, pd.DataFrame | pd.Series):
        return False
    return X.index.dtype.kind == "i" and X.index.equals(pd.RangeIndex(len(X)))


def is_list_of_sequences(X: Any) -> bool:
    """A list of flat items of equal length is a table, whose items are rows."""
    if isinstance(X, np.ndarray):
        return X.ndim == 3
    if not isinstance(X, list | tuple) or not X or not np.ndim(X[0]):
        return False
    lengths = {len(item) if hasattr(item, "__len__") else 0 for item in X}
    long_series = isinstance(X[0], pd.Series) and len(X[0]) > len(X)
    return np.ndim(X[0]) == 2 or long_series or (len(lengths) > 1 and min(lengths) > 0)


def _stacked(sequences: list) -> pd.DataFrame:
    tables = [pd.DataFrame(as_table(sequence)) for sequence in sequences]
    for number, table in enumerate(tables):
        if table.empty or list(table.columns) != list(tables[0].columns):
            raise ValueError(
                f"Every sequence in X must have rows, and the columns {list(tables[0].columns)}; "
                f"number {number} has {len(table)} rows of {list(table.columns)}."
            )
    return pd.concat(dict(enumerate(tables)), names=[IN_A_LIST])


def without_time(table: pd.DataFrame) -> pd.DataFrame:
    """With labels for an index, so that its rows are consecutive steps like a bare array's."""
    return table.set_axis(pd.Index(np.full(len(table), ""), object))


def has_no_time(table: pd.DataFrame | pd.Series) -> bool:
    """Whether a table's index is one that `as_table` made up."""
    return table.index.nlevels == 1 and table.index.dtype == object and (table.index == "").all()


def _holds_text(X: Any) -> bool:
    first = X[0] if isinstance(X, list | tuple | np.ndarray) and np.ndim(X[:1]) and len(X) else None
    return any(isinstance(value, str) for value in np.array(first, object).ravel())


def read_values(estimator: Any, X: Any, *, reset: bool, least: int = 1) -> np.ndarray:
    """A float matrix with NaN for missing values, checked against `estimator` if there is one."""
    X = as_table(X)
    if (n_rows := getattr(X, "shape", None) and X.shape[0]) and n_rows > MAX_ROWS:
        raise ValueError(f"X has {n_rows:,} rows; the limit is {MAX_ROWS:,}.")
    if isinstance(X, pd.DataFrame):
        X = _numeric(X)
    options = {"dtype": np.float64, "ensure_all_finite": "allow-nan", "ensure_min_samples": least}
    if estimator is None:
        return check_array(X, **options)
    return validate_data(estimator, X, reset=reset, **options)


def check_y(y: Any, X: Any, n_rows: int) -> None:
    """Other HMM libraries take sequence lengths where scikit-learn has y; do not ignore those."""
    if y is None or (is_list_of_sequences(X) and len(y) == len(X)):
        return
    if (shape := np.asarray(y).shape)[:1] != (n_rows,):
        raise ValueError(
            f"y is ignored, but has shape {shape} for {n_rows} rows. For several sequences, pass "
            "groups, with one label per row, and not their lengths."
        )


def _numeric(table: pd.DataFrame) -> pd.DataFrame:
    if all(dtype.kind in "fiub" for dtype in table.dtypes):
        return table
    columns = [_numbers(name, column) for name, column in table.items()]
    return pd.concat(columns, axis=1).set_axis(table.columns, axis=1)


def _numbers(name: Any, column: pd.Series) -> pd.Series:
    if column.dtype.kind in "fiub":
        return column
    if _holds_times(column):
        raise ValueError(
            f"Column {name!r} of X holds dates, which belong in the index: use "
            f"X.set_index(pd.to_datetime(X.pop({name!r})))."
        )
    try:
        return pd.to_numeric(column.astype(object))
    except (ValueError, TypeError) as error:
        raise ValueError(f"Column {name!r} of X is not numeric: {error}.") from None


def _holds_times(column: pd.Series) -> bool:
    first = next(iter(column.dropna()), None)
    return column.dtype.kind in "mM" or looks_like_a_date(first) or hasattr(first, "strftime")


class HSMM(BaseEstimator):
    """Stands in for the estimator in scikit-learn's checks of columns, which name its class."""


@dataclass(frozen=True)
class Columns:
    """What the columns of X were in training."""

    names: list[str]
    named: bool  # False if the names are made up
    symbols: dict[int, list]  # by position, for the columns that hold no numbers

    @classmethod
    def numbered(cls, count: int) -> "Columns":
        return cls([f"x{i}" for i in range(count)], False, {})

    @classmethod
    def learn(cls, table: Any) -> tuple["Columns", np.ndarray]:
        """The columns of the result of `as_table`, and its values."""
        symbols = _find_symbols(table) if isinstance(table, pd.DataFrame) else {}
        stand_in = HSMM()
        values = read_values(stand_in, _coded(table, symbols), reset=True, least=2).copy()
        names = getattr(stand_in, "feature_names_in_", None)
        made_up = cls.numbered(values.shape[1]).names
        return cls(made_up if names is None else list(names), names is not None, symbols), values

    def values(self, table: Any, check_names: bool) -> np.ndarray:
        if self._is_plain(table) and not np.isinf(values := table.to_numpy()).any():
            return values  # scikit-learn's checks would be most of the cost of streaming a row
        stand_in = HSMM()
        stand_in.n_features_in_ = len(self.names)
        if self.named:
            stand_in.feature_names_in_ = np.array(self.names, object)
        if check_names and self._has_other_names(table):
            # This raises. It comes first, since text in the wrong place would get the blame.
            validate_data(stand_in, table, reset=False, skip_check_array=True)
        if self.symbols and np.shape(table)[1:] == (len(self.names),):
            table = _coded(pd.DataFrame(table), self.symbols)
        values = read_values(stand_in if check_names else None, table, reset=False)
        if values.shape[1] != len(self.names):
            raise ValueError(
                f"X has {values.shape[1]} columns, but the model has {len(self.names)}."
            )
        return values

    def _has_other_names(self, table: Any) -> bool:
        if not self.named or not isinstance(table, pd.DataFrame):
            return False
        return all(isinstance(name, str) for name in table) and list(table) != self.names

    def _is_plain(self, table: Any) -> bool:
        if not isinstance(table, pd.DataFrame) or self.symbols or not 0 < len(table) <= MAX_ROWS:
            return False
        return list(table.columns) == self.names and set(table.dtypes) == {np.dtype(float)}

    def table(self, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        """The inverse of `values`."""
        table = pd.DataFrame(values, index, self.names if self.named else None)
        for position, symbols in self.symbols.items():
            codes = values[:, position].astype(int)
            table.isetitem(position, pd.Categorical.from_codes(codes, symbols))
        return table


def with_codes(X: Any) -> tuple[Any, dict[int, Any]]:
    """`X` with any columns of text coded as numbers, and those columns by their positions."""
    table = as_table(X)
    symbols = _find_symbols(table) if isinstance(table, pd.DataFrame) else {}
    texts = {position: table.iloc[:, position].array for position in symbols}
    return _coded(table, symbols) if symbols else X, texts


def _find_symbols(table: pd.DataFrame) -> dict[int, list]:
    symbols = {}
    for position, (name, column) in enumerate(table.items()):
        try:
            _numbers(name, column)
        except ValueError as error:
            if _holds_times(column):
                raise
            symbols[position] = list(map(_plain, column.astype("category").cat.categories))
            if (count := len(symbols[position])) > MAX_CATEGORIES:
                raise ValueError(
                    f"{error} Nor can it be a column of symbols: it has {count:,} different "
                    f"values, and the limit is {MAX_CATEGORIES}."
                ) from None
    return symbols


def _plain(symbol: Any) -> Any:
    """Before pandas 3, a column keeps NumPy's own strings."""
    return str(symbol) if isinstance(symbol, np.str_) else symbol


def _coded(table: Any, symbols: dict[int, list]) -> Any:
    table = table.copy() if symbols else table
    for position, known in symbols.items():
        column = table.iloc[:, position].astype(object)
        codes = pd.Index(known).get_indexer(column)
        if (unknown := (codes < 0) & column.notna().to_numpy()).any():
            first = _plain(column[unknown].iloc[0])
            raise ValueError(
                f"Column {column.name!r} has {first!r} at {name_rows(unknown)}, "
                f"which is none of the training symbols {known}. An observed column can allow it, "
                "if it is categorical in training and lists it. A Factor needs rows of each level."
            )
        table.isetitem(position, np.where(codes < 0, np.nan, codes))
    return table
