"""The maximum-likelihood estimator."""

from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data._seeds import RandomState
from .._fitting._estimation import MaximumLikelihood
from .._fitting._uncertainty import uncertainty
from .._hsmm._parameter import Params
from .._limits import MAX_STARTS, MAX_STATES, check_count, check_fraction
from .._prediction._decoding import information_criteria
from .._runtime._progress import progress
from .._warn import report
from . import _given, _summary, _types
from ._base import BaseHSMM
from ._partial_fit import criterion_of_all_pieces, fit_piece
from ._settings import read_settings


class EMApproxHSMM(BaseHSMM):
    """Split a time series into hidden states and learn how long each lasts, by maximum likelihood.

    The model is that of `ApproxHSMM`, which explains its terms, but there is no prior and the fit
    is a single estimate. Use it for long series, for `aic` and `bic`, or to build a model from
    known parameters with `from_params`.

    Expectation-maximisation (EM) runs while it gains quickly, and quasi-Newton steps on the
    likelihood then finish. No step lowers the likelihood.

    Parameters
    ----------
    n_states : int or "auto", default=3
        The number of hidden states. ``"auto"`` counts the regimes, as in `ApproxHSMM`.
    max_iter : int, default=1000
        The most iterations, of both kinds together, for each start.
    tol : float, default=1e-6
        The fit has converged once two iterations in a row have gained, and were expected to gain,
        less log-likelihood than this.
    variance_floor : float, default=1e-4
        The least variance of a state, as a share of the column's step-to-step noise variance.
        That is taken to be lower if some stretch is far quieter, or if terms explain most of it.
    n_init : int, default=10
        Starts, of which the best is kept. On a long series they are compared on an excerpt.

    Other Parameters
    ----------------
    dwell, min_dwell, emission, initial, allowed_transitions, fixed, tied, order_by
        The model, as in `ApproxHSMM`.
    thresholds
        As in `ApproxHSMM`, but without ``"prior"``.
    observed, terms, covariates, hazard_covariates, transition_covariates, lags, emission_weight
        The model, as in `ApproxHSMM`.
    start_params, warm_start, backend, n_jobs, random_state
        As in `ApproxHSMM`.
    random_effects, subject_covariates
        Must be None: only the Bayesian estimators take these.

    Attributes
    ----------
    means_, dwell_means_, transitions_, params_, thresholds_, approximation_error_
        As in `ApproxHSMM`, at the maximum.
    n_states_, emissions_, dwells_, min_dwell_, initial_
        As in `ApproxHSMM`.
    state_names_, symbols_, covariate_origins_, lag_origins_, emission_weight_, observed_columns_
        As in `ApproxHSMM`.
    terms_, modes_, backend_, n_parameters_, data_digest_, n_features_in_, feature_names_in_
        As in `ApproxHSMM`.
    log_likelihood_ : float
        The log-likelihood of the training data.
    history_ : ndarray
        The log-likelihood along the last ascent, which is that on all rows at the final thresholds.
        The penalty of any smooths or memory is taken off.
    n_iter_ : int
        Iterations of that ascent.
    converged_ : bool
        False, with a warning, if the iterations ran out or the ascent got stuck on a slope.

    References
    ----------
    Langrock and Zucchini (2011), Computational Statistics & Data Analysis 55, 715-724.

    Examples
    --------
    Simulate from known parameters, and recover them:

    >>> from skhsmm import EMApproxHSMM
    >>> truth = EMApproxHSMM.from_params(
    ...     emission_params={"mean": [1, 5], "sd": [1, 1]},
    ...     dwell="geometric",
    ...     dwell_params={"mean": [20, 8]},
    ... )
    >>> X, states = truth.sample(400, random_state=0)
    >>> model = EMApproxHSMM(2, dwell="geometric", random_state=0).fit(X)
    >>> model.means_.round().tolist()
    [[1.0], [5.0]]
    >>> bool((model.predict(X) == states).mean() > 0.95)
    True
    """

    __metadata_request__partial_fit: ClassVar = {"groups": True, "known_states": True}

    def __init__(
        self,
        n_states: int | str = 3,
        *,
        dwell: _types.DwellLike = "auto",
        min_dwell: _types.MinDwell = None,
        emission: _types.EmissionLike = "auto",
        thresholds: _types.Thresholds = "auto",
        initial: _types.NameOrArray = "auto",
        allowed_transitions: _types.NameOrArray | None = None,
        fixed: _types.Values = None,
        tied: _types.Names = None,
        order_by: str | None = "auto",
        observed: _types.Columns = None,
        terms: _types.Terms = None,
        covariates: _types.Columns = None,
        hazard_covariates: _types.Columns = None,
        transition_covariates: _types.Columns = None,
        random_effects: _types.Names = None,
        subject_covariates: _types.Columns = None,
        lags: _types.Lags = 0,
        emission_weight: float | str = 1.0,
        start_params: _types.Values = None,
        warm_start: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-6,
        variance_floor: float = 1e-4,
        n_init: int = 10,
        backend: str = "auto",
        n_jobs: int | None = None,
        random_state: RandomState = None,
    ) -> None:
        self.n_states = n_states
        self.dwell = dwell
        self.min_dwell = min_dwell
        self.emission = emission
        self.thresholds = thresholds
        self.initial = initial
        self.allowed_transitions = allowed_transitions
        self.fixed = fixed
        self.tied = tied
        self.order_by = order_by
        self.observed = observed
        self.terms = terms
        self.covariates = covariates
        self.hazard_covariates = hazard_covariates
        self.transition_covariates = transition_covariates
        self.random_effects = random_effects
        self.subject_covariates = subject_covariates
        self.lags = lags
        self.emission_weight = emission_weight
        self.start_params = start_params
        self.warm_start = warm_start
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
        transitions: ArrayLike | None = None,
        emission: _types.EmissionLike = "gaussian",
        dwell: _types.DwellLike = "negative_binomial",
        min_dwell: _types.MinDwell = None,
        thresholds: _types.Thresholds = "auto",
        initial: _types.NameOrArray = "stationary",
        backend: str = "auto",
        random_state: RandomState = None,
        lag_origins: ArrayLike | None = None,
    ) -> Self:
        """A model with given parameters, ready to score, decode, forecast and simulate.

        Parameters
        ----------
        emission_params : dict
            The emission family's parameters by name, such as ``"mean"`` and ``"sd"``, each of shape
            (n_states,) or (n_states, n_columns). States keep the order in which they are given.
            ``"ar"`` holds the coefficients of any lags.
        dwell_params : dict
            The dwell family's parameters by name, each of shape (n_states,). With several families,
            the entries of states or columns whose family has no such parameter are ignored.
        transitions : array of shape (n_states, n_states), optional
            With a zero diagonal and rows that sum to 1. By default all destinations are alike.
            A state whose row is all zeros, or has its 1 on the diagonal, is absorbing.
        emission, dwell, min_dwell, thresholds, initial, backend, random_state
            As in the constructor. ``"exact"`` thresholds leave out under 1e-12 of each dwell law
            and are at least 2,048, so they are exact for any sequence up to that length.
        lag_origins : float or array of shape (n_columns,), optional
            What lags are measured from, as in a fit's ``lag_origins_``; by default 0.

        Returns
        -------
        EMApproxHSMM
            It counts as fitted but has no training data, so methods that default to those need `X`.
        """
        n_states, lags, template = _given.read_shape(emission_params)
        check_count("The number of states", n_states, high=MAX_STATES)
        self = cls(n_states, dwell=dwell, emission=emission, thresholds=thresholds, initial=initial)
        self.set_params(min_dwell=min_dwell, lags=lags, backend=backend, random_state=random_state)
        matrix, allowed = _given.read_transitions(transitions, n_states)
        settings = read_settings(self, self._estimation(), allowed=allowed)
        model = _given.given_model(
            settings, emission_params, dwell_params, matrix, template, lag_origins
        )
        if n_states > 1 and model.hsmm.dwells.absorbing.any():
            self.allowed_transitions = model.hsmm.transitions.allowed
        self._adopt(model)
        return self

    def _estimation(self) -> MaximumLikelihood:
        if self.random_effects is not None or self.subject_covariates is not None:
            raise ValueError(
                "EM does not take random_effects or subject_covariates, whose spreads have no "
                "sound maximum. Use ApproxHSMM."
            )
        if not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be a number of 0 or more, got {self.tol!r}.")
        return MaximumLikelihood(
            n_init=check_count("n_init", self.n_init, high=MAX_STARTS),
            max_iter=check_count("max_iter", self.max_iter, high=10**9),
            tol=self.tol,
            variance_floor=check_fraction("variance_floor", self.variance_floor),
        )

    def partial_fit(
        self, X: Any, y: Any = None, *, groups: Any = None, known_states: Any = None
    ) -> Self:
        """Learn from more rows, in time and memory that do not grow with the rows so far.

        The first call is `fit`. It makes every automatic choice, such as the families, the number
        of states and the terms' origins, so its rows should show every state many times. Later
        calls keep those choices and the states' numbers, and update the estimates and their errors
        to nearly those of one fit to all rows. If a call fails, the estimator stays as it was.

        The model keeps only its latest rows. Methods that default to the training data, such as
        `forecast`, use those, but ``log_likelihood_``, `aic`, `bic` and `summary` count all rows.

        Parameters
        ----------
        X, y, groups, known_states : as in `fit`
            The rows of a subject that was seen before must come later in time, and continue its
            sequence; rows without a time index follow straight on. New subjects, and the entries of
            a list, begin new sequences.

        Returns
        -------
        self
            The updated estimator.
        """
        if not hasattr(self, "_fitted") or self._fitted.training is None:
            return self.fit(X, y, groups=groups, known_states=known_states)
        with progress("Fitting", unit="pass"):
            model, findings = fit_piece(self._model, self._settings(), X, y, groups, known_states)
        report(findings)
        self._adopt(model)
        return self

    def aic(self, X: Any = None, *, groups: Any = None) -> float:
        """Akaike's information criterion, -2 log L + 2 p, with p = ``n_parameters_``.

        Parameters
        ----------
        X, groups : optional
            The series, as in `fit`; by default the training data, with any known states.

        Returns
        -------
        float
            Lower is better.
        """
        return self._criterion("aic", X, groups)

    def bic(self, X: Any = None, *, groups: Any = None) -> float:
        """The Bayesian information criterion, -2 log L + p log n, with n observed rows.

        Parameters
        ----------
        X, groups : optional
            As in `aic`.

        Returns
        -------
        float
            Lower is better.
        """
        return self._criterion("bic", X, groups)

    def icl(self, X: Any = None, *, groups: Any = None) -> float:
        """The integrated completed likelihood: `bic` of the values with their decoded states.

        It charges for states that overlap, and so tends to choose fewer.

        Parameters
        ----------
        X, groups : as in `aic`

        Returns
        -------
        float
            Lower is better, and it is never below `bic`.

        References
        ----------
        Biernacki, Celeux and Govaert (2000). Assessing a mixture model for clustering with the
        integrated completed likelihood. IEEE Transactions on Pattern Analysis and Machine
        Intelligence 22, 719-725.
        """
        return self._criterion("icl", X, groups)

    def _criterion(self, name: str, X: Any, groups: Any) -> float:
        model = self._model
        self._warn_if_weighted(name.upper())
        if X is None and model.earlier is not None:
            return criterion_of_all_pieces(name, model)
        frame = model.read_or_recall(X, groups, name.upper())
        known = model.known_states if X is None else None
        return information_criteria(model, frame, known, with_icl=name == "icl")[name]

    def _std_errors(self) -> Params:
        point = self._model.posterior.point
        if not self._model.spec.space.size:
            return {name: np.zeros_like(values) for name, values in point.items()}
        return uncertainty(self._target("a standard error"), point).std_errors

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """A table of the parameters and their uncertainty.

        Errors come from the observed information, by the delta method. Intervals are normal in the
        free coordinates, so they respect each parameter's range. An estimate at the edge of that
        range has no meaningful error. Its interval reaches inwards as far as a likelihood ratio
        allows, with the other parameters held.

        Parameters
        ----------
        level : float, default=0.9
            Confidence level of the intervals.

        Returns
        -------
        DataFrame
            One row per parameter, such as ``dwell_mean[0]``, with its ``estimate``, ``std_error``,
            ``lower`` and ``upper``. If anything is fixed or tied, ``constraint`` says which. If
            any estimate is at an edge or runs away, ``at_edge`` says which. If the data cannot
            identify some, ``identified`` is False for those, and ``n_parameters_`` leaves them
            out. A model from `from_params` has only estimates.
        """
        model, level = self._model, check_fraction("level", level)

        def stacked(params: Params) -> np.ndarray:
            return np.stack(list(_summary.entries(model, params).values()), axis=-1)

        point = model.posterior.point
        columns = {"estimate": stacked(point)}
        if model.training is not None and model.spec.space.size:
            found = uncertainty(self._target("a standard error"), point)
            at_edge, identified = stacked(found.at_edge), ~stacked(found.unidentified)
            columns["std_error"] = stacked(found.std_errors)
            for name, ends in _summary.interval(stacked(found.draws), level).items():
                # At an edge, the data still limit an estimate on one side.
                columns[name] = np.where(identified | at_edge, ends, np.nan)
            if at_edge.any():
                columns["at_edge"] = at_edge
            if not identified.all():
                columns["identified"] = identified
        return _summary.table(model, columns, list(_summary.entries(model, point)))
