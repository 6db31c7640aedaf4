"""Conversion of whatever was passed as ``X`` to one table, and of that to a matrix of numbers.

Frames of polars and pyarrow have no index. In them, a column of dates or durations stands for it.
Any other index is spelt as Arrow spells it, in columns ``__index_level_0__``,
``__index_level_1__``, ..., each followed by the name of its level.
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
from ._time_axis import name_rows, plain_times, zone_name

_LEVEL = re.compile(r"__index_level_(\d+)__(.*)")
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}|\d\d?/\d\d?/\d\d")
_WIDE = 10  # a flat array in a list that has so many values is as likely a sequence as a row


def from_other_library(X: Any) -> tuple[pd.DataFrame, bool] | None:
    """Convert a frame of polars, pyarrow or the like to pandas, or return None for anything else.

    The second result says whether some of its columns became the index.
    """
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
        raise ValueError(
            "A step of the Pipeline has transformed the column that carries the index of X, so "
            "the times of the rows are lost. Use set_output(transform='pandas')."
        )
    return table.set_index(keys), not keys[-1].isna().all()


def _eager(X: Any) -> Any:
    """Wrap a frame or series of any library as a narwhals DataFrame, or else return None."""
    if X is None or isinstance(X, np.ndarray | list | tuple):
        return None
    frame = narwhals.from_native(X, pass_through=True, allow_series=True)
    if isinstance(frame, narwhals.Series):
        return frame.to_frame()
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def _column(column: Any) -> Any:
    """Convert a narwhals Series for pandas, with its categories or its time zone."""
    if isinstance(column.dtype, narwhals.Enum):
        return pd.Categorical(column.to_numpy(), column.dtype.categories)
    if zone := getattr(column.dtype, "time_zone", None):
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(in_utc, tz="UTC").tz_convert(zone)
    return column.to_numpy()


def with_columns(X: Any, names: Sequence[str]) -> Any:
    """Select columns of a frame in its own library, with NaN for those that it lacks."""
    frame = _eager(X)
    lacking = [narwhals.lit(np.nan).alias(name) for name in names if name not in frame.columns]
    return frame.with_columns(lacking).select(names).to_native()


def index_columns(X: Any, index: pd.Index) -> list[str]:
    """Name the columns that carry the `index` of `X`. A column of dates keeps its own name."""
    frame = None if isinstance(X, pd.DataFrame | pd.Series) else _eager(X)
    if frame is not None and index.name in frame.columns:
        return [index.name]
    names = ("" if name is None else name for name in index.names)
    return [f"__index_level_{level}__{name}" for level, name in enumerate(names)]


def to_polars(table: pd.DataFrame, index: pd.Index | None, names: Sequence[str]) -> Any:
    """Convert a table to polars, with the `index` (or else nulls) in columns of these `names`."""
    import polars

    columns = [_series(str(name), pd.Index(column)) for name, column in table.items()]
    nulls = pd.DatetimeIndex(np.full(len(table), "NaT", "M8[us]"))
    for level, name in enumerate(names):
        columns.append(_series(name, nulls if index is None else index.get_level_values(level)))
    return polars.DataFrame(columns)


def _series(name: str, values: pd.Index) -> Any:
    """Make a polars Series by way of NumPy, since polars needs pyarrow to read pandas."""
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
    """Make a DataFrame of anything with names, times, text or sequences; return other `X` as is.

    Every input enters here. Dates leave as a DatetimeIndex and durations as a TimedeltaIndex, or as
    such a last level of the index.
    """
    if _is_matrix_of_floats(X):
        return X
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
    _refuse_flat_sequences(X)
    if (other := from_other_library(X)) is not None:
        table, is_indexed = other
        return _with_plain_times(table) if is_indexed else without_time(table)
    return without_time(pd.DataFrame(X)) if _holds_text(X) else X


def _is_matrix_of_floats(X: Any) -> bool:
    return type(X) is np.ndarray and X.ndim == 2 and X.dtype == np.float64


def _refuse_flat_sequences(X: Any) -> None:
    """Refuse a list of equally long flat items that could be sequences as well as rows."""
    if not isinstance(X, list | tuple) or len(X) < 2 or np.ndim(X[0]) != 1:
        return
    is_long, is_wide = len(X[0]) > len(X), len(X[0]) >= _WIDE
    if (is_long or is_wide) if isinstance(X[0], np.ndarray) else (is_long and is_wide):
        raise ValueError(
            f"X is a list that could hold {len(X)} sequences, or {len(X)} rows of {len(X[0])} "
            "columns. For sequences, give each the shape (n, 1), as in "
            "[np.reshape(x, (-1, 1)) for x in X]. For rows, pass np.array(X)."
        )


def _with_plain_times(table: pd.DataFrame) -> pd.DataFrame:
    """Apply `plain_times` to the last level of the table's index."""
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
    """Whether `X` holds several sequences. A list of flat items of equal length holds rows."""
    if isinstance(X, np.ndarray):
        return X.ndim == 3
    if not isinstance(X, list | tuple) or not X or not np.ndim(X[0]):
        return False
    lengths = {len(item) if hasattr(item, "__len__") else 0 for item in X}
    # A Series that is a row has the names of the columns for its index.
    is_series = isinstance(X[0], pd.Series) and (len(X[0]) > len(X) or _is_timeline(X[0]))
    return np.ndim(X[0]) == 2 or is_series or (len(lengths) > 1 and min(lengths) > 0)


def _is_timeline(series: pd.Series) -> bool:
    """Whether a Series is indexed by dates, or by more numbers than a row usually has columns."""
    kind = plain_times(series.index).dtype.kind
    return kind in "mM" or (kind in "iu" and len(series) >= _WIDE)


def _stacked(sequences: list) -> pd.DataFrame:
    """Join a list of sequences into one table, whose first index level numbers them."""
    tables = [pd.DataFrame(as_table(sequence)) for sequence in sequences]
    for number, table in enumerate(tables):
        if table.empty or list(table.columns) != list(tables[0].columns):
            raise ValueError(
                f"Every sequence in X must have rows, and the columns {list(tables[0].columns)}; "
                f"number {number} has {len(table)} rows of {list(table.columns)}."
            )
    return pd.concat(dict(enumerate(tables)), names=[IN_A_LIST])


def without_time(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table blank labels for an index, so that its rows are read like a bare array's."""
    return table.set_axis(pd.Index(np.full(len(table), ""), object))


def has_no_time(table: pd.DataFrame | pd.Series) -> bool:
    """Whether a table's index is one that `as_table` made up."""
    return table.index.nlevels == 1 and table.index.dtype == object and (table.index == "").all()


def _holds_text(X: Any) -> bool:
    """Whether the first row of a list or an array has any text."""
    first = X[0] if isinstance(X, list | tuple | np.ndarray) and np.ndim(X[:1]) and len(X) else None
    return any(isinstance(value, str) for value in np.array(first, object).ravel())


def read_values(estimator: Any, X: Any, *, reset: bool, least: int = 1) -> np.ndarray:
    """Read `X` as floats, with NaN where missing, and check its columns against any `estimator`."""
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
    """Refuse a `y` that may be sequence lengths, which other HMM libraries take in that place."""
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
    """Convert a column to numbers, or raise an error that names it."""
    if column.dtype.kind in "fiub":
        return column
    if _holds_times(column):
        raise ValueError(
            f"Column {name!r} of X holds dates, which belong in the index, after any column of "
            f"subjects. For a single series, use X.set_index(pd.to_datetime(X.pop({name!r})))."
        )
    try:
        return pd.to_numeric(column.astype(object))
    except (ValueError, TypeError) as error:
        raise ValueError(f"Column {name!r} of X is not numeric: {error}.") from None


def _holds_times(column: pd.Series) -> bool:
    """Whether a column holds dates or durations. Categories of text are levels, however spelt."""
    first = next(iter(column.dropna()), None)
    is_spelt = isinstance(first, str) and column.dtype != "category" and _DATE.match(first)
    return column.dtype.kind in "mM" or bool(is_spelt) or hasattr(first, "strftime")


# scikit-learn's checks of columns name the estimator's class in their messages.
_StandIn = type("HSMM", (BaseEstimator,), {})


@dataclass(frozen=True)
class Columns:
    """The names of the training data's columns, and the symbols of those that held text."""

    names: list[str]
    named: bool  # False if the names are made up
    symbols: dict[int, list]  # by position, for the columns that hold no numbers

    @classmethod
    def numbered(cls, count: int) -> "Columns":
        """Make up the names x0, x1, ... for columns of numbers."""
        return cls([f"x{i}" for i in range(count)], False, {})

    @classmethod
    def learn(cls, table: Any) -> tuple["Columns", np.ndarray]:
        """Learn the columns of a result of `as_table`, and return them with its values."""
        symbols = _find_symbols(table) if isinstance(table, pd.DataFrame) else {}
        stand_in = _StandIn()
        values = read_values(stand_in, _coded(table, symbols), reset=True, least=2).copy()
        names = getattr(stand_in, "feature_names_in_", None)
        made_up = cls.numbered(values.shape[1]).names
        return cls(made_up if names is None else list(names), names is not None, symbols), values

    def values(self, table: Any, check_names: bool) -> np.ndarray:
        """Check that new rows have these columns, and return their values with text as codes."""
        if self._is_plain(table) and not np.isinf(values := np.asarray(table)).any():
            return values  # scikit-learn's checks would be much of the cost of a small call
        stand_in = _StandIn()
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
        """Whether the table has just these columns, all of floats, and so needs no conversion."""
        if isinstance(table, pd.DataFrame):
            fits = list(table.columns) == self.names and set(table.dtypes) == {np.dtype(float)}
        else:
            fits = _is_matrix_of_floats(table) and not self.named
            fits = fits and table.shape[1] == len(self.names)
        return fits and not self.symbols and 0 < len(table) <= MAX_ROWS

    def table(self, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        """Turn a matrix of values back into a table, with names and symbols."""
        table = pd.DataFrame(values, index, self.names if self.named else None)
        for position, symbols in self.symbols.items():
            codes = values[:, position].astype(int)
            table.isetitem(position, pd.Categorical.from_codes(codes, symbols))
        return table


def with_codes(X: Any) -> tuple[Any, dict[int, Any]]:
    """Code any columns of text in `X` as numbers, and also return those columns by position."""
    table = as_table(X)
    symbols = _find_symbols(table) if isinstance(table, pd.DataFrame) else {}
    texts = {position: table.iloc[:, position].array for position in symbols}
    return _coded(table, symbols) if symbols else X, texts


def _find_symbols(table: pd.DataFrame) -> dict[int, list]:
    """List the distinct values of each column that holds no numbers, by the column's position."""
    symbols = {}
    for position, (name, column) in enumerate(table.items()):
        if column.dtype.kind in "fiub":
            continue
        try:
            _numbers(name, column)
        except ValueError as error:
            if _holds_times(column):
                raise
            if (count := len(_levels(column))) > MAX_CATEGORIES:
                raise ValueError(
                    f"{error} Nor can it be a column of symbols: it has {count:,} different "
                    f"values, and the limit is {MAX_CATEGORIES}."
                ) from None
        else:
            # Text stays text even if it spells numbers, since "1.1" and "1.10" differ.
            is_text = pd.api.types.infer_dtype(column.dropna().astype(object)) == "string"
            if not (is_text or column.dtype == "category") or len(_levels(column)) > MAX_CATEGORIES:
                continue
        symbols[position] = _levels(column)
    return symbols


def _levels(column: pd.Series) -> list:
    """The categories of a categorical column, or else the column's distinct values, sorted."""
    return list(map(plain_label, column.astype("category").cat.categories))


def plain_label(label: Any) -> Any:
    """Convert NumPy's own strings, which columns keep before pandas 3, to Python's."""
    return str(label) if isinstance(label, np.str_) else label


def _coded(table: Any, symbols: dict[int, list]) -> Any:
    """Replace each symbol by its position among the `symbols` of its column."""
    table = table.copy() if symbols else table
    for position, known in symbols.items():
        column = table.iloc[:, position].astype(object)
        codes = pd.Index(known, object).get_indexer(pd.Index(column, object))
        if (unknown := (codes < 0) & column.notna().to_numpy()).any():
            first = plain_label(column[unknown].iloc[0])
            raise ValueError(
                f"Column {column.name!r} has {first!r} at {name_rows(unknown)}, "
                f"which is none of the training symbols {known}. An observed column can allow it, "
                "if it is categorical in training and lists it. A Factor needs rows of each level."
            )
        table.isetitem(position, np.where(codes < 0, np.nan, codes))
    return table
