"""Past values."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from .._limits import MAX_LAGS, check_count
from ._base import Term
from ._linear import origin_of
from ._steps import Column, Steps, numbers_of

_SMALL = 0.05  # the quantile of the positive values that is added before a logarithm is taken


class Lag(Term):
    """The last values of a column, which make the model a switching autoregression.

    Under an identity link they enter as they are. Under any other they are held within their
    training range, so that forecasts stay bounded. Under a log link, values that are never
    negative then enter as the log of themselves plus an offset, which is 1 for counts.

    A value whose emission lacks one of its lags is conditioned on, and not modelled. On switching,
    a lag that is missing has no effect.

    Parameters
    ----------
    order : int, default=1
        How many steps to look back.
    columns : list of str or int, optional
        Whose past to use: other observed columns give a vector autoregression. By default each
        column's own or, on switching, that of all observed columns that vary. Naming a column here
        does not stop it from being observed.

    Attributes
    ----------
    origins_ : ndarray
        For each column, what its lags are measured from, on the scale on which they enter. Under
        an identity link that is 0, unless 0 is far outside the data. Otherwise it is their mean.

    Examples
    --------
    >>> from skhsmm.terms import Lag, Steps
    >>> term, steps = Lag(2, columns=[0]), Steps([[1.0], [2.0], [4.0]])
    >>> term.fit(steps)
    >>> term.transform(steps).tolist()
    [[nan, nan], [1.0, nan], [2.0, 1.0]]
    """

    def __init__(self, order: int = 1, columns: Column | Sequence[Column] | None = None) -> None:
        if columns is not None and not np.size(columns):
            raise ValueError(f"Lag's columns must name at least one or be None, got {columns!r}.")
        self.order = check_count("Lag's order", order, high=MAX_LAGS)
        self.columns = columns

    @property
    def inputs(self) -> tuple[Column, ...]:
        return () if self.columns is None else tuple(np.array(self.columns, object).ravel())

    @property
    def depth(self) -> int:
        return self.order

    def fit(self, steps: Steps) -> None:
        purpose = steps._purpose
        by_default = purpose.varying if purpose.column is None else [purpose.column]
        self.columns_ = [steps.name(column) for column in self.inputs or by_default]
        self.scales_: list[str] = []
        self.ranges_: list[tuple[float, float]] = []
        self.offsets_: list[float] = []
        origins = []
        for i, column in enumerate(self.columns_):
            if column in purpose.circular:
                raise ValueError(
                    f"{self!r} cannot take {column!r}, whose values are angles. Put the term on "
                    "the other columns alone, as in terms={'emission_mean[step]': [Lag()]}."
                )
            values = numbers_of(self, steps, column)
            scale = _scale_for(purpose.link, values)
            self.scales_.append(scale)
            self.ranges_.append((float(values.min()), float(values.max())))
            self.offsets_.append(_offset_for(values) if scale == "log" else 0.0)
            origins.append(origin_of(values) if scale == "raw" else self._scaled(i, values).mean())
        self.origins_ = np.array(origins)

    def transform(self, steps: Steps) -> np.ndarray:
        lags = [
            self._scaled(i, steps.values(column, lag)) - self.origins_[i]
            for i, column in enumerate(self.columns_)
            for lag in range(1, self.order + 1)
        ]
        return np.column_stack(lags)

    def labels(self, steps: Steps) -> list[str]:
        lags = range(1, self.order + 1)
        if steps._purpose.column is not None:
            return [str(lag) for lag in lags]
        return [f"{column}_lag_{lag}" for column in self.columns_ for lag in lags]

    def _scaled(self, i: int, values: np.ndarray) -> np.ndarray:
        if self.scales_[i] == "raw":
            return values
        bounded = np.clip(values, *self.ranges_[i])
        if self.scales_[i] == "log":
            return np.log(bounded + self.offsets_[i])
        return logit(bounded) if self.scales_[i] == "logit" else bounded

    @property
    def _is_of_each_column(self) -> bool:
        return self.columns is None

    @property
    def _depends_on_training(self) -> bool:
        return bool(self.origins_.any())


def _scale_for(link: str, values: np.ndarray) -> str:
    if link == "identity":
        return "raw"
    if link == "log" and values.min() >= 0:
        return "log"
    if link == "logit" and values.min() > 0 and values.max() < 1:
        return "logit"
    return "bounded"


def _offset_for(values: np.ndarray) -> float:
    are_counts = (values == np.round(values)).all()
    return 1.0 if are_counts else float(np.quantile(values[values > 0], _SMALL))


def raw_lag(order: int, column: str, origin: float) -> Lag:
    """A column's own lags from a known origin, as if fitted under an identity link."""
    term = Lag(order)
    term.columns_, term.origins_ = [column], np.array([origin], float)
    term.scales_, term.ranges_, term.offsets_ = ["raw"], [(-np.inf, np.inf)], [0.0]
    term._is_fitted = True
    return term
