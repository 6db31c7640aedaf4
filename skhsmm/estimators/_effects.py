"""The method ``effect``, which shows how a quantity depends on a covariate."""

from collections.abc import Mapping, Sequence

import pandas as pd

from .._limits import check_fraction
from .._prediction import _effects
from ..terms._steps import Column
from ._core import Core


class Effects(Core):
    """The methods that trace a quantity along the model's terms."""

    def effect(
        self,
        quantity: str,
        along: Column,
        at: Mapping[Column, object] | None = None,
        values: Sequence | None = None,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """How a quantity changes with one covariate, if all covariates were held still.

        A Bayesian estimator gives the posterior mean. EM gives the estimate, with an interval from
        the observed information, as in `summary`.

        Parameters
        ----------
        quantity : str
            An emission parameter as in ``terms``, such as ``"emission_sd[step]"``;
            ``"dwell_mean"``; ``"transitions"``; ``"stationary"``, the long-run share of time in
            each state; or ``"initial"``, the chance of each first state under a fitted start law.
        along : str or int
            A column that some term reads, or ``"time"`` for the periodic terms.
        at : dict, optional
            Values of the other columns. By default each is at its training mean, a factor is at its
            commonest level, and periodic terms are at their average.
        values : array-like, optional
            Those of `along`; by default 50 over its training range, or a factor's levels. For time
            they are steps or durations since the first training row; by default one period.
        level : float, default=0.9
            Probability of the central interval at each value.

        Returns
        -------
        DataFrame
            With ``estimate``, ``lower`` and ``upper``, indexed by the covariate's value and the
            ``state``. Where they are needed, ``next_state``, ``column`` and ``category`` follow.
            A covariate that has one of those names gets ``_value`` added to it.
        """
        level = check_fraction("level", level)
        return _effects.effect(self._model, quantity, along, at, values, level)
