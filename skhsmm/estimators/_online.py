"""The public filter for rows that arrive one by one."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from .._data._seeds import generator
from .._prediction import _forecasts
from .._prediction._filter import Filter
from .._storage import pack, unpack
from ._pipelines import fitted_hsmm, unwrap


class OnlineFilter:
    """Follows one sequence, at constant time and memory per row. It can be pickled and resumed.

    Rows without a time index follow straight on from the last; with one, gaps are missing steps.

    Parameters
    ----------
    estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
        It is copied, so refitting leaves the filter as it is. New rows pass through a Pipeline's
        transformers; forecasts and future ``covariates`` are on the scale of the HSMM.
    """

    def __init__(self, estimator: Any) -> None:
        self._estimator = copy.deepcopy(estimator)
        self._filter = Filter(fitted_hsmm(self._estimator)._model)

    def update(self, X: Any) -> np.ndarray:
        """Take in new rows, and return P(state | rows so far) at each, as (n_rows, n_states).

        A single row may come as the Series that ``iloc`` or ``iterrows`` gives.
        """
        columns = getattr(self._estimator, "feature_names_in_", ())
        if isinstance(X, pd.Series) and len(X) and list(X.index) == list(columns):
            X = X.to_frame("unnamed" if X.name is None else X.name).T
        return self._filter.update(self._filter.read(unwrap(self._estimator, X)[1]))

    @property
    def proba(self) -> np.ndarray:
        """P(state now | rows so far), of shape (n_states,)."""
        return self._filter.proba()

    def forecast(self, horizon: Any, *, covariates: Any = None, level: float = 0.9) -> pd.DataFrame:
        """The next `horizon` steps; see the estimator's ``forecast``."""
        return _forecasts.forecast_from(self._filter, horizon, covariates, level)

    def sample_forecast(
        self, horizon: Any, *, n_paths: int = 1000, covariates: Any = None, random_state: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Joint paths of the next `horizon` steps; see the estimator's ``sample_forecast``."""
        return _forecasts.paths_from(
            self._filter, horizon, covariates, n_paths, generator(random_state)
        )

    def remaining_time(
        self, horizon: Any = None, *, covariates: Any = None, until: Any = None
    ) -> pd.DataFrame:
        """How long the current visit will go on; see the estimator's ``remaining_time``."""
        return _forecasts.remaining_from(self._filter, horizon, covariates, until)

    def __getstate__(self) -> dict[str, Any]:
        recent, masses = self._filter.recent, self._filter.log_masses
        return pack({"estimator": self._estimator, "last": recent, "log_masses": masses})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = unpack(stored, "OnlineFilter")
        self._estimator = state["estimator"]
        self._filter = Filter.resumed(
            unwrap(self._estimator)[0]._model, state["last"], state["log_masses"]
        )


def stream(estimator: Any, X: Any) -> OnlineFilter:
    """A filter that has seen `X`, if that is given."""
    online = OnlineFilter(estimator)
    if X is not None:
        online.update(X)
    return online
