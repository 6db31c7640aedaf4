"""The maximum-likelihood estimator."""

from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._clock import Clock
from .._limits import MAX_STATES, check_choice, check_count, check_fraction
from .._model import Model
from .._rows import Rows
from .._sequences import Frame
from .._space import Space, build_space
from .._warn import warn
from ..exceptions import RepeatedValueWarning
from ..inference._ascent import covariance_at
from ..inference._dwell_laws import exact_thresholds, sufficient_thresholds
from ..inference._em import climb_by_em
from ..inference._mode import Rule, find_peak
from ..inference._spikes import on_the_floor
from ..inference._target import Target
from ..likelihood._native import resolve_backend
from ..likelihood._start import STARTS
from ..priors import Prior, column_scales, complete
from . import _arguments, _given
from ._base import BaseHSMM
from ._core import Fit
from ._parameters import interval, tabulate


class EMApproxHSMM(BaseHSMM):
    """The approximate HSMM, fitted by maximum likelihood.

    EM runs while it gains quickly, and quasi-Newton steps on the likelihood then finish the climb.
    No step lowers the likelihood.

    Parameters
    ----------
    n_states, dwell, emission, thresholds, initial
        As in `ApproxHSMM`, but without ``thresholds="prior"``.
    covariates, hazard_covariates, transition_covariates, backend, n_jobs, random_state
        As in `ApproxHSMM`.
    max_iter : int, default=1000
        Iterations of both kinds, for each start.
    tol : float, default=1e-6
        Converged means that two iterations in a row gained, and promised, less log-likelihood.
    variance_floor : float, default=1e-4
        The least variance of a state, as a share of the column's step-to-step noise variance.
    n_init : int, default=10
        Starts, of which the best is kept. On a long series they are compared on an excerpt.

    Attributes
    ----------
    means_, dwell_means_, transitions_, params_, thresholds_, approximation_error_
        As in `ApproxHSMM`, at the maximum.
    covariate_origins_, observed_columns_, backend_, n_parameters_, data_digest_
        As in `ApproxHSMM`.
    log_likelihood_ : float
        Of the training data.
    history_ : ndarray
        The log-likelihood along the last climb, which is that on all rows at the final thresholds.
    n_iter_ : int
        Iterations of that climb.
    converged_ : bool
        False, with a warning, if the iterations ran out.

    Examples
    --------
    >>> truth = EMApproxHSMM.from_params(
    ...     emission_params={"mean": [0, 4], "sd": [1, 1]},
    ...     dwell="poisson",
    ...     dwell_params={"mean": [20, 8]},
    ... )
    >>> X, states = truth.sample(4000, random_state=0)
    >>> EMApproxHSMM(2, dwell="poisson", random_state=0).fit(X).means_.round().ravel() + 0
    array([0., 4.])
    """

    def __init__(
        self,
        n_states: int = 3,
        *,
        dwell: Any = "negative_binomial",
        emission: Any = "gaussian",
        thresholds: Any = "auto",
        initial: str = "stationary",
        covariates: Any = None,
        hazard_covariates: Any = None,
        transition_covariates: Any = None,
        max_iter: int = 1000,
        tol: float = 1e-6,
        variance_floor: float = 1e-4,
        n_init: int = 10,
        backend: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_states = n_states
        self.dwell = dwell
        self.emission = emission
        self.thresholds = thresholds
        self.initial = initial
        self.covariates = covariates
        self.hazard_covariates = hazard_covariates
        self.transition_covariates = transition_covariates
        self.max_iter = max_iter
        self.tol = tol
        self.variance_floor = variance_floor
        self.n_init = n_init
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state

    @classmethod
    def from_params(
        cls,
        *,
        emission_params: dict[str, Any],
        dwell_params: dict[str, Any],
        transitions: Any = None,
        emission: Any = "gaussian",
        dwell: Any = "negative_binomial",
        thresholds: Any = "auto",
        initial: str = "stationary",
        backend: str = "auto",
        random_state: Any = None,
    ) -> Self:
        """A model with given parameters, ready to score, decode, forecast and simulate.

        Parameters
        ----------
        emission_params : dict
            By the family's names, each of shape (n_states,) or (n_states, n_columns). States keep
            the order in which they are given.
        dwell_params : dict
            By the family's names, each of shape (n_states,). With several families, the entries of
            states or columns whose family has no such parameter are ignored.
        transitions : array of shape (n_states, n_states), optional
            With a zero diagonal and rows that sum to 1. By default all destinations are alike.
        emission, dwell, thresholds, initial, backend, random_state
            As in the constructor. ``"exact"`` thresholds leave out under 1e-12 of each dwell law
            and are at least 2,048, so they are exact for any sequence up to that length.
        """
        n_states, template = _given.read_shape(emission_params, emission)
        check_count("The number of states", n_states, high=MAX_STATES)
        self = cls(n_states, dwell=dwell, emission=emission, thresholds=thresholds, initial=initial)
        self.set_params(backend=backend, random_state=random_state)
        model = Model(
            _arguments.read_dwells(dwell, n_states),
            _arguments.read_emissions(emission, template),
            check_choice("initial", initial, STARTS),
            resolve_backend(backend),
        )
        params, count = _given.read_params(model, emission_params, dwell_params, transitions)
        chosen = _arguments.read_thresholds(
            thresholds, model, Clock("integer", 1, 0), cls._threshold_rules
        )
        if isinstance(chosen, str):
            exact = chosen == "exact"
            chosen = (
                exact_thresholds(model, params, 2048)
                if exact
                else sufficient_thresholds(model, params)
            )
        roles = _arguments.read_roles(
            template, np.zeros(len(template)), None, emission=None, hazard=None, transition=None
        )
        self._fit = Fit(
            model.dwells, model.emissions, initial, roles, None, None, 0, params, params
        )
        self._publish(chosen, count)
        self.n_features_in_, self.converged_ = template.shape[1], True
        return self

    def _check_settings(self) -> None:
        check_count("max_iter", self.max_iter, high=10**9)
        check_fraction("variance_floor", self.variance_floor)
        if not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be a number of 0 or more, got {self.tol!r}.")

    def _fit_space(self, model: Model, rows: Rows, frame: Frame) -> tuple[Prior, Space]:
        # The default prior only lends its scales to the coordinates; its density is not used.
        self._scales = complete(
            Prior(), rows, model.n_states, model.emissions, frame.clock.to_steps
        )
        noises = [column_scales(column[~np.isnan(column)])[2] for column in rows.y.T]
        self._sd_floors = np.sqrt(self.variance_floor) * np.array(noises)
        return self._scales, self._space(model, rows)

    def _space(self, model: Model, rows: Rows) -> Space:
        return build_space(model, self._scales, rows, self._sd_floors)

    def _estimate(
        self, target: Target, rule: Rule | None, rng: np.random.Generator
    ) -> tuple[Target, dict[str, Any]]:
        target, peak = find_peak(
            *(target, rng),
            n_init=self.n_init,
            max_iter=self.max_iter,
            tol=self.tol,
            rule=rule,
            climb=climb_by_em,
        )
        self.history_, self.log_likelihood_ = np.array(peak.history), peak.value
        self.n_iter_, self.converged_ = max(len(peak.history) - 1, 1), peak.converged
        if not peak.converged:
            message = f"EM has not converged after max_iter={self.max_iter} iterations; raise it."
            warn(message, ConvergenceWarning)
        if on_the_floor(target.space, peak.theta):
            warn(
                "A state's variance is held up by variance_floor, so the likelihood, AIC and BIC "
                "depend on that floor. Look for repeated values and outliers.",
                RepeatedValueWarning,
            )
        params = target.space.constrain(peak.theta)
        return target, {"point": params, "mode": params}

    def aic(self, X: Any, *, groups: Any = None) -> float:
        """Akaike's criterion, -2 log L + 2 p. Lower is better."""
        return -2 * self.log_likelihood(X, groups=groups) + 2 * self.n_parameters_

    def bic(self, X: Any, *, groups: Any = None) -> float:
        """Schwarz's criterion, -2 log L + p log n, with n the observed rows. Lower is better."""
        rows, _ = self._prepare(X, groups)
        value = next(self._point().passes(rows)).value
        return float(-2 * value + self.n_parameters_ * np.log(rows.observed.sum()))

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """A row a parameter, with its ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Errors come from the observed information, by the delta method. Intervals are normal in the
        free coordinates, so they respect each parameter's range. Neither means much for an estimate
        on the edge of that range. A model from `from_params` has only estimates.
        """
        check_is_fitted(self)
        level = check_fraction("level", level)
        if self._fit.training is None:
            return tabulate(
                self._entries(self._public(self._point().params)), lambda x: {"estimate": x[0]}
            )
        target = self._target("a standard error")
        theta, h = target.space.unconstrain(self._fit.point), 1e-4
        factor = np.linalg.cholesky(covariance_at(target, theta, widest=20.0))
        normal = np.random.default_rng(0).normal(size=(10_000, len(theta)))
        offsets = np.vstack([0 * theta, h * factor.T, normal @ factor.T, -normal @ factor.T])

        def describe(values: np.ndarray) -> dict[str, np.ndarray]:
            slopes, draws = (values[1 : 1 + len(theta)] - values[0]) / h, values[1 + len(theta) :]
            errors = np.sqrt((slopes**2).sum(axis=0))
            return {"estimate": values[0], "std_error": errors, **interval(draws, level)}

        return tabulate(
            self._entries(self._public(target.space.constrain(theta + offsets))), describe
        )
