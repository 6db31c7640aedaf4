"""The public filter for rows that arrive one by one."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._pipelines import unwrap
from .._storage import pack, unpack
from ._core import Core
from ._follower import Follower


class OnlineFilter:
    """Follows one sequence, at constant time and memory a row. It can be pickled and resumed.

    Rows without a time index follow straight on from the last; with one, gaps are missing steps.

    Parameters
    ----------
    estimator : a fitted HSMM, or a fitted Pipeline or selector that ends in one
        It is copied, so refitting leaves the filter as it is. New rows pass through a Pipeline's
        transformers; forecasts and future ``covariates`` are on the scale of the HSMM.
    """

    def __init__(self, estimator: Any) -> None:
        self._estimator = copy.deepcopy(estimator)
        model = unwrap(self._estimator)[0]
        check_is_fitted(model)
        if not isinstance(model, Core):
            raise ValueError(f"estimator must end in a fitted skhsmm HSMM, got {model!r}.")
        self._follower = Follower(model)

    def update(self, X: Any) -> np.ndarray:
        """Take in new rows, and return P(state | rows so far) at each, as (n_rows, n_states).

        A single row may come as the Series that ``iloc`` or ``iterrows`` gives.
        """
        columns = getattr(self._estimator, "feature_names_in_", ())
        if isinstance(X, pd.Series) and len(X) and list(X.index) == list(columns):
            X = X.to_frame("unnamed" if X.name is None else X.name).T
        return self._follower.update(unwrap(self._estimator, X)[1])

    @property
    def proba(self) -> np.ndarray:
        """P(state now | rows so far), of shape (n_states,)."""
        return self._follower.proba()

    def forecast(self, horizon: Any, *, covariates: Any = None, level: float = 0.9) -> pd.DataFrame:
        """The next `horizon` steps; see the estimator's ``forecast``."""
        return self._follower.forecast(horizon, covariates, level)

    def remaining_time(self, horizon: Any = None, *, covariates: Any = None) -> pd.DataFrame:
        """How long the current visit will go on; see the estimator's ``remaining_time``."""
        return self._follower.remaining_time(horizon, covariates)

    def __getstate__(self) -> dict[str, Any]:
        last, masses = self._follower.last, self._follower.tracker.log_last
        return pack({"estimator": self._estimator, "last": last, "log_masses": masses})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = unpack(stored, "OnlineFilter")
        self._estimator = state["estimator"]
        self._follower = Follower(unwrap(self._estimator)[0])
        if state["last"] is not None:
            self._follower.resume(state["last"], state["log_masses"])


def stream(estimator: Any, X: Any) -> OnlineFilter:
    """A filter that has seen `X`, if that is given."""
    online = OnlineFilter(estimator)
    if X is not None:
        online.update(X)
    return online
