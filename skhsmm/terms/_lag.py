"""The term for past values, which makes a model an autoregression."""

from collections.abc import Iterable, Sequence
from datetime import timedelta

import numpy as np
from scipy.special import logit

from .._limits import MAX_LAGS, MAX_ROWS, check_count
from ._base import Term
from ._covariates import origin_of
from ._steps import Column, Duration, Steps, numbers_of

_SMALL = 0.05  # the quantile of the positive values that is added before a logarithm is taken


class Lag(Term):
    """Past values of a column, which make the model a switching autoregression.

    Under an identity link they enter as they are. Under any other they are held within their
    training range, so that forecasts stay bounded. Under a log link, values that are never
    negative then enter as the log of themselves plus an offset, which is 1 for counts.

    A value whose emission lacks one of its lags is conditioned on, and not modelled. On switching,
    a lag that is missing has no effect. Only the lags that are listed matter, and not the rows
    between them. A forecast simulates any that are missing.

    Parameters
    ----------
    order : int, or list of ints or durations, default=1
        A number p stands for the lags 1 to p. A list gives just those lags, in steps or as
        durations: ``Lag([48, 336])``, or ``Lag(["1D", "7D"])``. There may be up to 100 lags, and
        they may reach any distance. The rows before the farthest serve only as lags.
    columns : list of str or int, optional
        Whose past to use: other observed columns give a vector autoregression. By default each
        column's own or, on switching, that of all observed columns that vary. Naming a column here
        does not stop it from being observed.

    Attributes
    ----------
    lags_ : list of int
        The lags in steps.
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
    >>> term = Lag([2], columns=[0])
    >>> term.fit(steps)
    >>> term.transform(steps).tolist()
    [[nan], [nan], [1.0]]
    """

    _steps_of_durations: list[int] | None = None

    def __init__(
        self, order: int | Sequence[Duration] = 1, columns: Column | Sequence[Column] | None = None
    ) -> None:
        if columns is not None and not np.size(columns):
            raise ValueError(f"Lag's columns must name at least one or be None, got {columns!r}.")
        self.order = _checked(order)
        self.columns = columns

    @property
    def inputs(self) -> tuple[Column, ...]:
        return () if self.columns is None else tuple(np.array(self.columns, object).ravel())

    @property
    def lags_(self) -> list[int]:
        """The lags in steps. Until the term is fitted, those given as durations are left out."""
        if isinstance(self.order, int):
            return list(range(1, self.order + 1))
        return self._steps_of_durations or [lag for lag in self.order if isinstance(lag, int)]

    @property
    def depth(self) -> int:
        return max(self.lags_, default=1)

    def fit(self, steps: Steps) -> None:
        if not isinstance(self.order, int):
            self._steps_of_durations = _in_steps(self.order, steps)
            if self.depth > (longest := steps._ages.max()):
                raise ValueError(
                    f"{self!r} reaches {self.depth:,} steps back, but the longest sequence in X "
                    f"has only {longest + 1:,}. Use nearer lags, or more rows."
                )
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
            for lag in self.lags_
        ]
        return np.array(lags).T

    def labels(self, steps: Steps) -> list[str]:
        if steps._purpose.column is not None:
            return [str(lag) for lag in self.lags_]
        return [f"{column}_lag_{lag}" for column in self.columns_ for lag in self.lags_]

    def _scaled(self, i: int, values: np.ndarray) -> np.ndarray:
        """Put values of the term's column number `i` on the scale on which they enter."""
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


def _checked(order: object) -> int | list:
    """Return `order` as a number of lags, or as a list of whole steps and durations."""
    if isinstance(order, str | timedelta | np.timedelta64):
        raise ValueError(
            f"Lag's order is a number of lags or a list of them, got {order!r}. For that one lag, "
            f"write Lag([{order!r}])."
        )
    if not isinstance(order, Iterable):
        return check_count("Lag's order", order, high=MAX_LAGS)
    lags = list(order)
    if not 1 <= len(lags) <= MAX_LAGS:
        raise ValueError(f"Lag takes from 1 to the limit of {MAX_LAGS} lags, got {len(lags)}.")
    for i, lag in enumerate(lags):
        if not isinstance(lag, str | timedelta | np.timedelta64):
            lags[i] = check_count("A lag that is not a duration", lag, high=MAX_ROWS)
    return lags


def _in_steps(lags: list, steps: Steps) -> list[int]:
    """Convert the lags, each of which must be a different whole number of steps."""
    counts: list[int] = []
    for lag in lags:
        count = lag if isinstance(lag, int) else steps.to_steps(lag)
        if not 1 <= count <= MAX_ROWS or abs(count - round(count)) > 1e-6:
            raise ValueError(
                f"The lag {lag!r} is {count:g} steps of X, but must be a whole number of them, "
                f"from 1 to {MAX_ROWS:,}."
            )
        if round(count) in counts:
            raise ValueError(f"Lag lists the lag of {round(count)} steps twice, in {lags!r}.")
        counts.append(round(count))
    return counts


def _scale_for(link: str, values: np.ndarray) -> str:
    """Name the scale on which lags with these training values enter under this link."""
    if link == "identity":
        return "raw"
    if link == "log" and values.min() >= 0:
        return "log"
    if link == "logit" and values.min() > 0 and values.max() < 1:
        return "logit"
    return "bounded"


def _offset_for(values: np.ndarray) -> float:
    """Choose what to add to these values so that a 0 among them has a logarithm."""
    are_counts = (values == np.round(values)).all()
    return 1.0 if are_counts else float(np.quantile(values[values > 0], _SMALL))


def raw_lag(order: int | list[int], column: str, origin: float) -> Lag:
    """Make a column's own lags from a known origin, as if fitted under an identity link."""
    term = Lag(order)
    term.columns_, term.origins_ = [column], np.array([origin], float)
    term.scales_, term.ranges_, term.offsets_ = ["raw"], [(-np.inf, np.inf)], [0.0]
    term._is_fitted = True
    return term
