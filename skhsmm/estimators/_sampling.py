"""Simulation from a fitted model."""

from typing import Any

import numpy as np
import pandas as pd

from .._data._seeds import RandomState
from .._limits import MAX_ROWS, check_count
from .._prediction import _replicates
from ._core import Core


class Sampling(Core):
    """Methods that draw. Their ``random_state`` defaults to the estimator's."""

    def sample(
        self,
        n: int = 1,
        *,
        covariates: Any = None,
        exact: bool = False,
        random_state: RandomState = None,
    ) -> tuple[Any, np.ndarray]:
        """Simulate a series at the point estimate, from the time of the first training row.

        Parameters
        ----------
        n : int, default=1
            The number of steps.
        covariates : DataFrame or array of shape (n, n_covariates), optional
            Values of the model's covariates, but for those of a clock.
        exact : bool, default=False
            Draw dwells from the family's own law, without the geometric tail past the threshold.
        random_state : int, RandomState or Generator, optional
            Seeds the draws; by default the estimator's ``random_state``.

        Returns
        -------
        X : ndarray or DataFrame of shape (n, n_features)
            A DataFrame if the training data had column names, symbols or a time index.
        states : ndarray of shape (n,)
            The state behind each row.
        """
        model, n = self._model, check_count("n", n, high=MAX_ROWS)
        return _replicates.sample(model, n, covariates, exact, self._generator(random_state))

    def sample_predictive(
        self,
        X: Any = None,
        *,
        n_draws: int = 100,
        given_states: bool = False,
        groups: Any = None,
        random_state: RandomState = None,
    ) -> np.ndarray:
        """Simulate replicates of a series, to see whether the real one looks like them.

        A Bayesian estimator spreads the replicates over its draws of the parameters.

        Parameters
        ----------
        X, groups : optional
            The series whose times and covariates are used; by default the training data.
        n_draws : int, default=100
            How many replicates to draw.
        given_states : bool, default=False
            Draw the states from their posterior given `X`, which checks the emissions alone.
        random_state : int, RandomState or Generator, optional
            Seeds the draws; by default the estimator's ``random_state``.

        Returns
        -------
        ndarray of shape (n_draws, n_rows, observed columns)
            The replicates.
        """
        model, n_draws = self._model, check_count("n_draws", n_draws)
        frame, rng = model.read_or_recall(X, groups, "replication"), self._generator(random_state)
        return _replicates.replicates(model, frame, n_draws, given_states, rng)

    def sample_dwells(self, n_draws: int = 1000, *, random_state: RandomState = None) -> np.ndarray:
        """Draw the lengths of new visits to each state, from the posterior predictive law.

        Parameters
        ----------
        n_draws : int, default=1000
            How many to draw for each state.
        random_state : int, RandomState or Generator, optional
            Seeds the draws; by default the estimator's ``random_state``.

        Returns
        -------
        ndarray of shape (n_draws, n_states)
            Dwells in steps. Those of an absorbing state are infinite.
        """
        model, n_draws = self._model, check_count("n_draws", n_draws)
        return _replicates.sample_dwells(model, n_draws, self._generator(random_state))

    def dwell_pmf(
        self, max_dwell: int | None = None, *, exact: bool = False, covariates: Any = None
    ) -> pd.DataFrame:
        """The posterior predictive dwell laws.

        Parameters
        ----------
        max_dwell : int, optional
            The last dwell in the table; by default, the largest 99.9% quantile.
        exact : bool, default=False
            Give the families' own laws, without the geometric tail past the threshold.
        covariates : dict, optional
            Values at which to hold covariates, as for ``at`` in `effect`. Without it, every term
            is at its origin.

        Returns
        -------
        DataFrame
            Indexed by ``dwell`` = 1, 2, ... in steps, with columns ``state_0``, ``state_1``, ...
        """
        return _replicates.dwell_pmf(self._model, max_dwell, exact, covariates)
