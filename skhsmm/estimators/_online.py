"""The public filter for rows that arrive one by one."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data._seeds import RandomState, generator
from .._former_paths import PicklesByPublicName
from .._prediction import _forecasts, _remaining
from .._prediction._filter import new_filter
from .._storage import pack, unpack
from ._pipelines import fitted_hsmm, is_selector, unwrap
from ._units import covariates_after, in_units, units_of


class OnlineFilter(PicklesByPublicName):
    """Track the hidden state of one sequence as its rows arrive, and forecast from there.

    Each row takes constant time and memory, and the model is not refitted. Rows without a time
    index follow straight on from the last; with one, gaps are missing steps. The filter can be
    pickled and resumed.

    Parameters
    ----------
    estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
        It is copied, so refitting leaves the filter as it is. New rows pass through a Pipeline's
        transformers, with their dates.
    original_scale : bool, default=True
        Take future ``covariates``, and give forecasts, in the units of X. Set it to False for the
        scale that the HSMM sees, as you must if a step has no inverse. A selector's covariates are
        in the units of X either way, as for its own methods.

    Examples
    --------
    >>> from skhsmm import EMApproxHSMM, OnlineFilter
    >>> model = EMApproxHSMM.from_params(
    ...     emission_params={"mean": [1, 5], "sd": [1, 1]},
    ...     dwell="geometric",
    ...     dwell_params={"mean": [20, 8]},
    ... )
    >>> online = OnlineFilter(model)
    >>> online.update([[1.2], [3.5]]).round(2).tolist()
    [[1.0, 0.0], [0.72, 0.28]]
    >>> online.update([[5.1]]).round(2).tolist()
    [[0.0, 1.0]]
    >>> online.forecast(2)["state_1"].round(2).tolist()
    [0.87, 0.77]
    """

    def __init__(self, estimator: Any, *, original_scale: bool = True) -> None:
        self._original_scale = original_scale
        self._estimator = copy.deepcopy(estimator)
        self._filter = new_filter(fitted_hsmm(self._estimator)._model)

    def update(self, X: Any) -> np.ndarray:
        """Take in new rows, and give the probability of each state at each of them.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features)
            The next rows. A single row may come as the Series that ``iloc`` or ``iterrows`` gives.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            The probabilities at each row, given that row and all earlier ones.
        """
        columns = getattr(self._estimator, "feature_names_in_", ())
        if isinstance(X, pd.Series) and len(X) and list(X.index) == list(columns):
            X = X.to_frame("unnamed" if X.name is None else X.name).T
        hsmm, seen = unwrap(self._estimator, X, after=self._filter.timeline.recent)
        return self._filter.update(self._filter.read(hsmm._modelled(seen)))

    @property
    def proba(self) -> np.ndarray:
        """The probability of each state at the last row seen, of shape (n_states,)."""
        return self._filter.proba()

    def forecast(self, horizon: Any, *, covariates: Any = None, level: float = 0.9) -> pd.DataFrame:
        """Forecast the steps after the last row seen.

        Parameters
        ----------
        horizon, covariates, level
            As in `ApproxHSMM.forecast`.

        Returns
        -------
        DataFrame
            One row per future step, with the columns of `ApproxHSMM.forecast`.
        """
        covariates = self._seen(covariates)
        return _forecasts.forecast_from(self._filter, horizon, covariates, level, self._units)

    def sample_forecast(
        self,
        horizon: Any,
        *,
        n_paths: int = 1000,
        covariates: Any = None,
        random_state: RandomState = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw whole paths of the steps after the last row seen.

        Parameters
        ----------
        horizon, n_paths, covariates
            As in `ApproxHSMM.sample_forecast`.
        random_state : int, RandomState or Generator, optional
            Seeds the draws. The estimator's ``random_state`` is not used.

        Returns
        -------
        values : ndarray of shape (n_paths, n_steps, observed columns)
            The future observations.
        states : ndarray of shape (n_paths, n_steps)
            The states behind them.
        """
        values, states = _forecasts.paths_from(
            self._filter, horizon, self._seen(covariates), n_paths, generator(random_state)
        )
        return in_units(values, self._units), states

    def remaining_time(
        self, horizon: Any = None, *, covariates: Any = None, until: Any = None
    ) -> pd.DataFrame:
        """How many more steps the current visit will last.

        Parameters
        ----------
        horizon, covariates, until
            As in `ApproxHSMM.remaining_time`.

        Returns
        -------
        DataFrame
            Indexed by ``steps`` = 0, 1, ...: the ``probability`` of exactly that many, and
            ``survival``, of more than that.
        """
        return _remaining.remaining_from(self._filter, horizon, self._seen(covariates), until)

    @cached_property
    def _units(self) -> list[_forecasts.Unit]:
        """The maps from the observed columns back to the units of X, if those are wanted."""
        return units_of(self._estimator) if self._original_scale else []

    def _seen(self, covariates: Any) -> Any:
        """Put future covariates on the scale of the HSMM."""
        if not (self._original_scale or is_selector(self._estimator)):
            return covariates
        return covariates_after(self._estimator, covariates, self._filter.timeline.last)

    def __getstate__(self) -> dict[str, Any]:
        own = {"estimator": self._estimator, "original_scale": self._original_scale}
        return pack(own | self._filter.state())

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = unpack(stored, "OnlineFilter")
        self._estimator = state["estimator"]
        self._original_scale = state.get("original_scale", False)  # as formats 1 to 3 answered
        self._filter = new_filter(unwrap(self._estimator)[0]._model)
        self._filter.resume(state)


def stream(estimator: Any, X: Any, original_scale: bool = True) -> OnlineFilter:
    """Start a filter, and show it the rows `X` if they are given."""
    online = OnlineFilter(estimator, original_scale=original_scale)
    if X is not None:
        online.update(X)
    return online
