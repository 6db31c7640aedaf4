"""An HSMM as a forecaster of sktime, which comes with ``skhsmm[sktime]``."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid
from sktime.forecasting.base import BaseForecaster

from ._data._time_axis import TimeAxis, read_ticks
from .estimators._delegation import forecast
from .estimators._em import EMApproxHSMM
from .estimators._pipelines import fit_with, fitted_hsmm, last_step
from .estimators._units import units_of
from .model_selection import DwellSelector
from .terms import Factor, Linear, Term

__all__ = ["HSMMForecaster"]

_NAMING_COLUMNS = ("observed", "covariates")  # how the names of arguments that hold columns end
_NARROWEST = 1e-9  # the level of an interval whose ends are both the median


class HSMMForecaster(BaseForecaster):
    """Use an HSMM in sktime, for point forecasts, quantiles and intervals.

    The estimator is fitted to one table, which has the columns of ``y`` and then those of ``X``.
    Its forecasts are those of `skhsmm.forecast`: in the units of ``y``, with the mean as the point
    forecast. The columns of ``y`` share their states, and values may be missing.

    Exogenous columns act as the estimator's own arguments say, such as ``terms`` or
    ``hazard_covariates``. If those name no column, each exogenous column shifts the mean of every
    state. A forecast needs ``X`` at every step up to the last one in its horizon.

    ``update`` refits the model to all the rows so far. With ``update_params=False`` the parameters
    stay, and the new rows only inform the model of its current state.

    Parameters
    ----------
    estimator : an HSMM, or a Pipeline or selector that ends in one, optional
        The model, which is cloned before it is fitted. By default it is `skhsmm.EMApproxHSMM`.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.

    Examples
    --------
    >>> from skhsmm import EMApproxHSMM
    >>> from skhsmm.datasets import make_actigraphy
    >>> from skhsmm.sktime import HSMMForecaster
    >>> y = make_actigraphy(epoch="30min")["activity"] ** 0.5
    >>> hsmm = EMApproxHSMM(2, emission="gaussian", dwell="geometric", random_state=0)
    >>> forecaster = HSMMForecaster(hsmm).fit(y)
    >>> forecaster.predict(fh=[1, 2]).round().tolist()
    [4.0, 4.0]
    >>> forecaster.predict_interval(fh=[1], coverage=0.9).round().to_numpy().tolist()
    [[1.0, 6.0]]
    """

    _tags: ClassVar = {
        "authors": "skhsmm developers",
        "maintainers": "skhsmm developers",
        "y_inner_mtype": "pd.DataFrame",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:non_contiguous_X": False,
        "capability:missing_values": True,
        "capability:update": True,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
    }

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator
        super().__init__()

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        self._targets = y.columns
        self._exogenous = pd.Index([]) if X is None else X.columns
        self._history = self._table(y, X)
        return self._refit()

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        both = pd.concat([self._history, self._table(y, X)])
        self._history = both[~both.index.duplicated(keep="last")].sort_index()
        return self._refit() if update_params else self

    def _predict(self, fh: Any, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._part(self._forecast(fh, X, 0.9), "mean")

    def _predict_quantiles(self, fh: Any, X: pd.DataFrame | None, alpha: list) -> pd.DataFrame:
        levels = {share: max(round(abs(2 * share - 1), 12), _NARROWEST) for share in alpha}
        tables = {level: self._forecast(fh, X, level) for level in set(levels.values())}
        ends = {
            share: self._part(tables[level], "upper" if share > 0.5 else "lower")
            for share, level in levels.items()
        }
        values = [ends[share].iloc[:, c] for c in range(len(self._targets)) for share in alpha]
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        return pd.concat(values, axis=1).set_axis(columns, axis=1)

    @property
    def _names(self) -> list[str]:
        """The names of the table's columns: those given, if all are distinct text, or x0, x1, ...

        A ``y`` without a name is called "y", so that the exogenous columns can keep theirs.
        """
        names = [*self._targets, *self._exogenous]
        if len(self._targets) == 1 and not isinstance(names[0], str):
            names[0] = "y"
        if all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
            return names
        return [f"x{position}" for position in range(len(names))]

    def _table(self, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
        """Join the series and its exogenous columns into the table that the estimator takes."""
        parts = [y, self._given(X).reindex(y.index)] if len(self._exogenous) else [y]
        return pd.concat(parts, axis=1).set_axis(self._names, axis=1)

    def _given(self, X: pd.DataFrame | None) -> pd.DataFrame:
        """Select the exogenous columns that the forecaster was fitted with."""
        if X is None:
            raise ValueError(
                f"The forecaster was fitted with the exogenous columns {list(self._exogenous)}, so "
                "it needs them as X."
            )
        return X[self._exogenous]

    def _refit(self) -> Self:
        """Fit a clone of the estimator to the whole history."""
        estimator = EMApproxHSMM() if self.estimator is None else clone(self.estimator)
        n_targets = len(self._targets)
        terms: list[Term] = [
            (Linear if dtype.kind in "fiub" else Factor)(position)
            for position, dtype in enumerate(self._history.dtypes)
        ]
        if terms[n_targets:]:
            _add_unless_named(estimator, terms[n_targets:])
        fit_with(estimator, self._history)
        modelled = [unit.name for unit in units_of(estimator)]
        if sorted(modelled) != sorted(self._names[:n_targets]):
            raise ValueError(
                f"estimator models the columns {modelled}, but y has {self._names[:n_targets]}. "
                "Name each exogenous column among its covariates or terms, or list only the "
                "columns of y in its `observed`."
            )
        self.estimator_ = estimator
        return self

    def _forecast(self, fh: Any, X: pd.DataFrame | None, level: float) -> pd.DataFrame:
        """Forecast every step up to the end of the horizon, and keep those that it holds."""
        history = self._history[self._history.index <= self.cutoff[-1]]
        model, times = fitted_hsmm(self.estimator_)._model, fh.to_absolute_index(self.cutoff)
        axis = model.history("a forecast").axis
        steps, covariates = _steps_after(history.index, times, axis), None
        if len(self._exogenous) and {*model.design.roles.covariates} - {
            *model.design.clock_columns
        }:
            covariates = self._given(X).set_axis(self._names[len(self._targets) :], axis=1)
            ahead = _steps_after(history.index, covariates.index, axis)
            covariates = covariates[(ahead >= 1) & (ahead <= steps.max())]
        table = forecast(self.estimator_, steps.max(), history, covariates=covariates, level=level)
        return table.iloc[steps - 1].set_axis(times)

    def _part(self, table: pd.DataFrame, part: str) -> pd.DataFrame:
        """Take the means, or one end of the intervals, from a forecast as the columns of ``y``."""
        names = self._names[: len(self._targets)]
        columns = [f"{part}_{name}" for name in names] if len(names) > 1 else [part]
        return table[columns].set_axis(self._targets, axis=1)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Give the arguments with which sktime's ``check_estimator`` builds instances.

        Parameters
        ----------
        parameter_set : str, default="default"
            Ignored, since there is only one set.

        Returns
        -------
        list of dict
            Small models, which fit quickly.
        """
        small: dict[str, Any] = {"emission": "gaussian", "dwell": "geometric", "n_init": 1}
        hsmms = (EMApproxHSMM(k, **small, initial="stationary", random_state=0) for k in (1, 2))
        return [{"estimator": hsmm} for hsmm in hsmms]


def _steps_after(history: pd.Index, times: pd.Index, axis: TimeAxis) -> np.ndarray:
    """Count the model's steps from the last time in the `history` to each of the `times`."""
    found = read_ticks(history[-1:].append(times), axis)
    assert found is not None  # sktime allows only integers, dates and periods.
    steps = (found[0][1:] - found[0][0]) / axis.step
    if (between := np.abs(steps - np.rint(steps)) > 0.25).any():
        raise ValueError(
            f"The time {times[between][0]} lies between the model's steps, each of which is "
            f"{axis.describe_step()}."
        )
    return np.rint(steps).astype(int)


def _add_unless_named(estimator: Any, terms: list[Term]) -> None:
    """Put the terms on the mean of each HSMM in the estimator, unless it names columns itself."""
    hsmm = last_step(estimator)[1]
    if isinstance(hsmm, DwellSelector):
        varied = {key for params in ParameterGrid(hsmm.param_grid or {}) for key in params}
        if not any(key.endswith((*_NAMING_COLUMNS, "terms")) for key in varied):
            several = isinstance(hsmm.estimator, list | tuple)
            for candidate in hsmm.estimator if several else [hsmm.estimator]:
                _add_unless_named(candidate, terms)
        return
    given = {
        key: list(value) if isinstance(value, list | tuple) else [value]
        for key, value in (hsmm.terms or {}).items()
    }
    arguments = hsmm.get_params(deep=False).items()
    is_named = any(value is not None for key, value in arguments if key.endswith(_NAMING_COLUMNS))
    own = [term for listed in given.values() for term in listed]
    if not is_named and all(isinstance(term, Term) and not term.inputs for term in own):
        hsmm.set_params(terms=given | {"emission_mean": [*given.get("emission_mean", []), *terms]})
