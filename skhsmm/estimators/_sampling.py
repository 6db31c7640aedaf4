"""Simulation from a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._limits import MAX_ROWS, MAX_THRESHOLD, check_cells, check_count
from .._seeds import generator
from .._sequences import read_frame
from ..inference._decode import Draws
from ..inference._dwell_laws import DwellLaw, dwell_laws, exact_thresholds
from ..inference._simulate import simulate_states, simulate_values
from ._core import Core
from ._future import blank_frame


class Sampling(Core):
    """Methods that draw. Their ``random_state`` defaults to the estimator's."""

    def _generator(self, random_state: Any) -> np.random.Generator:
        check_is_fitted(self)
        return generator(self.random_state if random_state is None else random_state)

    def sample(
        self, n: int = 1, *, covariates: Any = None, exact: bool = False, random_state: Any = None
    ) -> tuple[Any, np.ndarray]:
        """Simulate a series at the point estimate, from the time of the first training row.

        Parameters
        ----------
        n : int
            Number of steps.
        covariates : DataFrame or array of shape (n, n_covariates), optional
            Values of all covariates, if the model has any.
        exact : bool, default=False
            Draw dwells from the family's own law, without the geometric tail past the threshold.
        random_state : int, RandomState or Generator, optional

        Returns
        -------
        X : array of shape (n, n_features), or a DataFrame if the model was fitted to one
        states : array of shape (n,)
        """
        rng, n = self._generator(random_state), check_count("n", n, high=MAX_ROWS)
        model, point, roles = self._model, self._fit.point, self._fit.roles
        like = replace(
            self._fit.training or read_frame(None, np.zeros((1, 1)), None), labels=[None]
        )
        frame = blank_frame(self, like, like.clock.origin, n, covariates)
        rows = self._rows(frame)[0]
        thresholds = exact_thresholds(model, point, 1) if exact else self.thresholds_
        states = simulate_states(model, point, thresholds, rows, rng)
        frame.values[:, roles.observed] = simulate_values(model, point, states, rows, rng)
        names = getattr(self, "feature_names_in_", None)
        if names is None and not like.timed:
            return frame.values, states
        return pd.DataFrame(frame.values, index=frame.index(), columns=names), states

    def sample_predictive(
        self,
        X: Any = None,
        *,
        n_draws: int = 100,
        given_states: bool = False,
        groups: Any = None,
        random_state: Any = None,
    ) -> np.ndarray:
        """Replicates of a series, each from another parameter draw.

        Parameters
        ----------
        X, groups : optional
            The series whose times and covariates are used; by default the training data.
        n_draws : int, default=100
        given_states : bool, default=False
            Keep the Viterbi path of `X` and redraw only the observations.
        random_state : int, RandomState or Generator, optional

        Returns
        -------
        array of shape (n_draws, n_rows, observed columns)
        """
        rng, n_draws = self._generator(random_state), check_count("n_draws", n_draws)
        rows, grid = self._rows(
            self._training("replication") if X is None else self._frame(X, groups)
        )
        check_cells("These replicates", n_draws * rows.y.size, "Ask for fewer draws.")
        draws, replicates = self._draws(n_draws), []
        path = self._point().path(rows) if given_states else None
        for i in range(n_draws):
            model, params = draws.model, draws[i % len(draws)]
            states = (
                simulate_states(model, params, draws.thresholds, rows, rng)
                if path is None
                else path
            )
            replicates.append(simulate_values(model, params, states, rows, rng)[grid.places])
        return np.stack(replicates)

    def sample_dwells(self, n_draws: int = 1000, *, random_state: Any = None) -> np.ndarray:
        """Posterior predictive dwell times in steps, of shape (n_draws, n_states)."""
        rng, n_draws = self._generator(random_state), check_count("n_draws", n_draws)
        draws = self._draws()
        if draws.model.n_states == 1:
            raise ValueError("A model with one state never leaves it, so it has no dwell times.")
        dwells = np.empty((n_draws, draws.model.n_states), np.int64)
        for i in range(min(n_draws, len(draws))):
            own = dwells[i :: len(draws)]
            for j, law in enumerate(_laws(draws, i, 1, 1e-9, exact=False)):
                own[:, j] = np.searchsorted(-law.log_survival, rng.exponential(size=len(own)))
        return dwells

    def dwell_pmf(self, max_dwell: int | None = None, *, exact: bool = False) -> pd.DataFrame:
        """The posterior predictive dwell laws, with any hazard covariates at their origin.

        Parameters
        ----------
        max_dwell : int, optional
            The last dwell in the table; by default, the largest 99.9% quantile.
        exact : bool, default=False
            Give the families' own laws, without the geometric tail past the threshold.

        Returns
        -------
        DataFrame
            Indexed by ``dwell`` = 1, 2, ... in steps, with columns ``state_0``, ``state_1``, ...
        """
        check_is_fitted(self)
        if max_dwell is None:
            max_dwell = max(law.quantile(0.999) for law in _laws(self._point(), 0, 1, 1e-4, exact))
        length, draws = check_count("max_dwell", max_dwell, high=2 * MAX_THRESHOLD), self._draws()
        total = sum(
            np.exp([law.log_pmf[:length] for law in _laws(draws, i, length, 2.0, exact)])
            for i in range(len(draws))
        )
        columns = {f"state_{j}": pmf / len(draws) for j, pmf in enumerate(np.asarray(total))}
        return pd.DataFrame(columns, index=pd.RangeIndex(1, length + 1, name="dwell"))


def _laws(draws: Draws, i: int, length: int, left_out: float, exact: bool) -> list[DwellLaw]:
    laws = dwell_laws(draws.model, draws[i], max(length, draws.thresholds.max()), left_out)
    pairs = zip(laws, draws.thresholds, strict=True)
    return laws if exact else [law.approximated(threshold) for law, threshold in pairs]
