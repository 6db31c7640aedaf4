"""Transformers that keep a DataFrame's index, so that time reaches the estimator."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._data._clocks import wave_names, waves
from ._data._periodicity import check_phase, openings_of, resolve_frequency
from ._data._seeds import generator
from ._data._sequences import read_frame
from ._data._tables import as_table, is_list_of_sequences, read_values
from ._data._time_axis import name_rows
from ._limits import MAX_HARMONICS, check_count
from ._storage import Storable

__all__ = ["CircadianFeatures", "SqrtScaler"]


def _like(X: Any, values: np.ndarray, columns: Any) -> Any:
    """A DataFrame if `X` has an index, times or sequences to keep, and otherwise an array."""
    table = as_table(X)
    if not isinstance(table, pd.DataFrame):
        return values
    keeps = hasattr(X, "iloc") or is_list_of_sequences(X) or table.index.dtype.kind in "mM"
    return pd.DataFrame(values, index=table.index, columns=columns) if keeps else values


class SqrtScaler(Storable, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """The square root of every column, which steadies the variance of activity counts.

    NaN stays NaN, and a negative value is an error.

    Examples
    --------
    >>> SqrtScaler().fit_transform([[4.0], [9.0]]).ravel()
    array([2., 3.])
    """

    _saved: ClassVar = ("n_features_in_", "feature_names_in_")
    _optional: ClassVar = ("feature_names_in_",)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check `X` and remember its columns."""
        self._non_negative(X, reset=True)
        return self

    def transform(self, X: Any) -> Any:
        """The square roots, as a DataFrame if `X` is one."""
        check_is_fitted(self)
        return _like(X, np.sqrt(self._non_negative(X, reset=False)), self.get_feature_names_out())

    def inverse_transform(self, X: Any) -> Any:
        """The squares. A negative value, such as the low end of an interval, becomes 0."""
        check_is_fitted(self)
        squares = np.maximum(read_values(None, X, reset=False), 0.0) ** 2
        return _like(X, squares, pd.DataFrame(as_table(X)).columns)

    def _non_negative(self, X: Any, *, reset: bool) -> np.ndarray:
        values = read_values(self, X, reset=reset)
        if (negative := values < 0).any():
            raise ValueError(
                f"Negative values in data passed to SqrtScaler: {values[negative][0]:g} at "
                f"{name_rows(negative.any(axis=1))}. If they mark missing values, make them NaN."
            )
        return values

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.positive_only = True
        return tags


class CircadianFeatures(Storable, TransformerMixin, BaseEstimator):
    """Append the columns ``cos_1``, ``sin_1``, ``cos_2``, ... of each row's time.

    Time is elapsed time, in steps, and is 1 at the first training row. An HSMM that takes these
    columns as covariates continues them through absent rows and into the future.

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
        Cycles a step.
    period_ : float
        Steps a cycle.
    frequency_draws_ : ndarray or None
        The sampler's draws, when the period was estimated.

    Examples
    --------
    >>> X = pd.DataFrame({"activity": [3.0, 1.0, 4.0, 1.0]})
    >>> list(CircadianFeatures(period=4).fit_transform(X))
    ['activity', 'cos_1', 'sin_1']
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
    )
    _optional: ClassVar = ("feature_names_in_",)

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}

    def __init__(self, period: Any = "auto", *, n_harmonics: int = 1, random_state: Any = None):
        self.period = period
        self.n_harmonics = n_harmonics
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Fix the origin of time and, if asked, estimate the period."""
        names = wave_names(check_count("n_harmonics", self.n_harmonics, high=MAX_HARMONICS))
        frame = read_frame(X, read_values(self, X, reset=True, least=2), groups)
        if taken := [name for name in names if name in getattr(self, "feature_names_in_", ())]:
            raise ValueError(f"X already has a column named {taken[0]!r}; rename it first.")
        rng = generator(self.random_state)
        self.frequency_, self.frequency_draws_ = resolve_frequency(self.period, frame, 0, rng)
        self.period_ = 1 / self.frequency_
        self._added, self._axis, self._openings = names, frame.axis, openings_of(frame)
        return self

    def transform(self, X: Any, *, groups: Any = None) -> Any:
        """`X` with the waves appended, as a DataFrame if `X` is one."""
        check_is_fitted(self, "frequency_")
        frame = read_frame(X, read_values(self, X, reset=False), groups, self._axis)
        check_phase(frame, self._axis, self._openings)
        added = waves(self._axis.steps(frame.ticks), self.frequency_, len(self._added) // 2)
        return _like(X, np.hstack([frame.values, added]), self.get_feature_names_out())

    def inverse_transform(self, X: Any) -> Any:
        """`X` without the waves."""
        check_is_fitted(self, "frequency_")
        values = read_values(None, X, reset=False)[:, : self.n_features_in_]
        return _like(X, values, self.get_feature_names_out()[: self.n_features_in_])

    def fit_transform(self, X: Any, y: Any = None, *, groups: Any = None) -> Any:
        """`fit`, then `transform`."""
        return self.fit(X, groups=groups).transform(X, groups=groups)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The input's names, then those of the waves."""
        check_is_fitted(self, "frequency_")
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array([*names, *self._added], object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
