"""Transformers that keep a DataFrame's index, so that time reaches the estimator."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._data._periodicity import (
    digests_by_label,
    digests_of,
    follows_local_time,
    phase_steps,
    resolve_frequency,
)
from ._data._seeds import RandomState, generator
from ._data._sequences import read_frame
from ._data._tables import (
    as_table,
    has_no_time,
    index_columns,
    read_values,
    tells_time,
    to_polars,
    with_codes,
)
from ._data._time_axis import name_rows
from ._limits import MAX_HARMONICS, check_count
from ._storage import Storable
from .terms._periodic import wave_names, waves

__all__ = ["CircadianFeatures", "SqrtScaler"]


def _like(X: Any, values: np.ndarray, columns: Any, texts: dict[int, Any] | None = None) -> Any:
    """Wrap `values` in a DataFrame if `X` has an index or `texts` to keep, or else return them."""
    table, is_pandas = as_table(X), isinstance(X, pd.DataFrame | pd.Series)
    if not isinstance(table, pd.DataFrame) or (has_no_time(table) and not (is_pandas or texts)):
        return values
    result = pd.DataFrame(values, index=X.index if is_pandas else table.index, columns=columns)
    for position, text in (texts or {}).items():
        result.isetitem(position, text)
    return result


class _KeepsIndex(Storable, TransformerMixin, BaseEstimator):
    """The base of transformers that pass the times and subjects of X on to the next step.

    A polars frame has no index, so polars output carries it in columns after the others.
    """

    _index_columns: Sequence[str] = ()

    def _gives_polars(self) -> bool:
        chosen = getattr(self, "_sklearn_output_config", {}).get("transform")
        return (chosen or get_config()["transform_output"]) == "polars"

    def _learn_index(self, X: Any) -> None:
        """Name the columns in which polars output will carry the index of rows like `X`."""
        table = as_table(X)
        self._index_columns = index_columns(X, table.index) if tells_time(table) else []

    def _names_out(self, input_features: Any, added: Sequence[str] = ()) -> np.ndarray:
        """List the input's names, the `added` ones, and any that carry the index."""
        if input_features is not None:
            input_features = [name for name in input_features if name not in self._index_columns]
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        carried = self._index_columns if self._gives_polars() else ()
        return np.array([*names, *added, *carried], object)

    def _output(self, X: Any, values: np.ndarray, texts: dict[int, Any] | None = None) -> Any:
        """Put the transformed `values` in the container that was asked for, with X's index."""
        names = self.get_feature_names_out()[: values.shape[1]]
        output = _like(X, values, names, texts)
        if not self._gives_polars():
            return output
        table = as_table(output) if hasattr(output, "iloc") else pd.DataFrame(values, None, names)
        index = table.index if tells_time(table, consecutive=bool(self._index_columns)) else None
        if index is not None and index.nlevels != len(self._index_columns):
            raise ValueError(
                f"{type(self).__name__} would drop the index of X, for which its polars output has "
                "no columns. Fit it to rows with this index, or use set_output(transform='pandas')."
            )
        return to_polars(table, index, self._index_columns)


class SqrtScaler(OneToOneFeatureMixin, _KeepsIndex):
    """Take the square root of every column, which steadies the variance of activity counts.

    NaN stays NaN, and a negative value is an error. A DataFrame keeps its index, so that its
    times and subjects reach the HSMM at the end of a Pipeline. Under
    ``set_output(transform="polars")`` they come as the last columns.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they had any.

    Examples
    --------
    >>> from skhsmm import SqrtScaler
    >>> SqrtScaler().fit_transform([[4.0], [9.0]]).tolist()
    [[2.0], [3.0]]
    """

    _saved: ClassVar = ("n_features_in_", "feature_names_in_", "_index_columns")
    _optional: ClassVar = ("feature_names_in_", "_index_columns")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the values, and remember the columns.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features)
            Values of 0 or more, or NaN.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        self._non_negative(X, reset=True)
        self._learn_index(X)
        return self

    def transform(self, X: Any) -> Any:
        """Take the square roots.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features)
            Values of 0 or more, or NaN.

        Returns
        -------
        ndarray or DataFrame of shape (n_rows, n_features)
            A DataFrame if `X` has an index, times or several sequences to keep.
        """
        check_is_fitted(self)
        return self._output(X, np.sqrt(self._non_negative(X, reset=False)))

    def inverse_transform(self, X: Any) -> Any:
        """Take the squares.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features)
            Square roots. A negative value, such as the low end of an interval, becomes 0.

        Returns
        -------
        ndarray or DataFrame of shape (n_rows, n_features)
            Of the same kind as from `transform`.
        """
        check_is_fitted(self)
        squares = np.maximum(read_values(None, X, reset=False), 0.0) ** 2
        return _like(X, squares, pd.DataFrame(as_table(X)).columns)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : list of str, optional
            The input's names; by default those seen in `fit`, or else ``x0``, ``x1``, ...

        Returns
        -------
        ndarray of shape (n_features,)
            The input's names. Under polars output, those that carry the index follow.
        """
        return self._names_out(input_features)

    def _non_negative(self, X: Any, *, reset: bool) -> np.ndarray:
        values = read_values(self, X, reset=reset)
        if (negative := values < 0).any():
            rows = np.unique(negative.nonzero()[0])
            raise ValueError(
                f"Negative values in data passed to SqrtScaler: {values[negative][0]:g} at "
                f"{name_rows(rows)}. If they mark missing values, make them NaN."
            )
        return values

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.positive_only = True
        return tags


class CircadianFeatures(_KeepsIndex):
    """Add columns that tell a model where each row is in a cycle, such as the day.

    The columns are ``cos_1``, ``sin_1``, ``cos_2``, ... of each row's time. Time is counted in
    steps, and is 1 at the first training row. As in `~skhsmm.terms.Periodic`, a day or a week
    follows the local clock if the index has a time zone. An HSMM that takes these columns as
    covariates continues them through absent rows and into the future. Columns of text pass
    through, and the index is kept as by `SqrtScaler`.

    Parameters
    ----------
    period : "auto", float or duration, default="auto"
        In steps, or a duration such as ``"24h"``. ``"auto"`` is the posterior mean from
        `estimate_frequency` on the first column; periods under ten steps are tried if no longer one
        stands out.
    n_harmonics : int, default=1
        How many multiples of the frequency to use.
    random_state : int, RandomState or Generator, optional
        Seeds the frequency sampler.

    Attributes
    ----------
    frequency_ : float
        Cycles per step.
    period_ : float
        Steps per cycle.
    frequency_draws_ : ndarray or None
        The sampler's draws, when the period was estimated.
    n_features_in_, feature_names_in_
        As in `SqrtScaler`.

    Examples
    --------
    >>> import pandas as pd
    >>> from skhsmm import CircadianFeatures
    >>> X = pd.DataFrame({"activity": [3.0, 1.0, 4.0]})
    >>> CircadianFeatures(period=12).fit_transform(X).round(2)
       activity  cos_1  sin_1
    0       3.0   0.87   0.50
    1       1.0   0.50   0.87
    2       4.0   0.00   1.00
    """

    _saved: ClassVar = (
        "n_features_in_",
        "feature_names_in_",
        "frequency_",
        "frequency_draws_",
        "period_",
        "_added",
        "_axis",
        "_openings",
        "_is_local",
        "_index_columns",
    )
    _optional: ClassVar = ("feature_names_in_", "_is_local", "_index_columns")
    _is_local = False

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}

    def __init__(
        self, period: Any = "auto", *, n_harmonics: int = 1, random_state: RandomState = None
    ):
        self.period = period
        self.n_harmonics = n_harmonics
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Fix the origin of time and, if asked, estimate the period.

        Parameters
        ----------
        X, y, groups : as in `ApproxHSMM.fit`

        Returns
        -------
        self
            The fitted transformer.
        """
        names = wave_names(check_count("n_harmonics", self.n_harmonics, high=MAX_HARMONICS))
        coded, _ = with_codes(X)
        frame = read_frame(X, read_values(self, coded, reset=True, least=2), groups)
        if taken := [name for name in names if name in getattr(self, "feature_names_in_", ())]:
            raise ValueError(f"X already has a column named {taken[0]!r}; rename it first.")
        rng = generator(self.random_state)
        self.frequency_, self.frequency_draws_ = resolve_frequency(self.period, frame, 0, rng)
        self.period_ = 1 / self.frequency_
        self._added, self._axis, self._openings = names, frame.axis, digests_of(frame)
        self._is_local = follows_local_time(frame.axis, self.period_)
        self._learn_index(X)
        return self

    def transform(self, X: Any, *, groups: Any = None) -> Any:
        """Append the waves.

        Parameters
        ----------
        X, groups
            As in `fit`. The index gives each row's phase, and must be of the same kind as there.

        Returns
        -------
        ndarray or DataFrame of shape (n_rows, n_features + 2 * n_harmonics)
            A DataFrame if `X` has an index, times or several sequences to keep.
        """
        check_is_fitted(self, "frequency_")
        coded, texts = with_codes(X)
        frame = read_frame(X, read_values(self, coded, reset=False), groups, self._axis)
        steps = phase_steps(frame, self._axis, self._openings, self._is_local)
        added = waves(steps, self.frequency_, len(self._added) // 2)
        return self._output(X, np.hstack([frame.values, added]), texts)

    def inverse_transform(self, X: Any) -> Any:
        """Drop the waves.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features + 2 * n_harmonics)
            As from `transform`.

        Returns
        -------
        ndarray or DataFrame of shape (n_rows, n_features)
            The original columns.
        """
        check_is_fitted(self, "frequency_")
        coded, texts = with_codes(X)
        values = read_values(None, coded, reset=False)[:, : self.n_features_in_]
        return _like(X, values, self.get_feature_names_out()[: self.n_features_in_], texts)

    def fit_transform(self, X: Any, y: Any = None, *, groups: Any = None) -> Any:
        """Fit, and append the waves to the same rows.

        Parameters
        ----------
        X, y, groups : as in `fit`

        Returns
        -------
        ndarray or DataFrame of shape (n_rows, n_features + 2 * n_harmonics)
            As from `transform`.
        """
        return self.fit(X, groups=groups).transform(X, groups=groups)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : list of str, optional
            The input's names; by default those seen in `fit`, or else ``x0``, ``x1``, ...

        Returns
        -------
        ndarray of shape (n_features + 2 * n_harmonics,)
            The input's names, then those of the waves, and any that carry the index.
        """
        check_is_fitted(self, "frequency_")
        return self._names_out(input_features, self._added)

    def _restored(self) -> None:
        """Upgrade a state saved in formats 1 to 3: replace its rows of data by their hashes."""
        if isinstance(rows := getattr(self, "_openings", None), list):
            self._openings = digests_by_label(enumerate(rows))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
