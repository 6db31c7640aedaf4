"""The steps of a fit that all estimators share."""

import hashlib
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from .._limits import MAX_STATES, MAX_THRESHOLD, check_choice, check_count
from .._model import Model, Params
from .._rows import Rows
from .._seeds import draw_seed
from .._sequences import Frame, check_y, read_frame, read_values
from .._space import Space
from ..inference import _dwell_laws as laws
from ..inference._mode import Rule
from ..inference._predictive import column_law
from ..inference._target import Target
from ..inference._threads import count_threads
from ..likelihood._native import resolve_backend
from ..likelihood._start import STARTS
from ..priors import Prior
from . import _advice, _arguments
from ._core import Fit, Roles
from ._decoding import Decoding
from ._forecasting import Forecasting
from ._parameters import labelled_entries, public_parameters
from ._sampling import Sampling


class BaseHSMM(Decoding, Forecasting, Sampling):
    """An HSMM, but for the way in which it finds its parameters."""

    __metadata_request__fit: ClassVar = {"groups": True}
    _threshold_rules: ClassVar[tuple[str, ...]] = ("auto", "exact")
    _bayesian: ClassVar[bool] = False

    n_states: int
    dwell: Any
    emission: Any
    thresholds: Any
    initial: str
    covariates: Any
    hazard_covariates: Any
    transition_covariates: Any
    n_init: int
    n_jobs: int | None

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, known_states: Any = None) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_features)
            A row a time step; NaN and absent rows are missing. Time is the index, of dates or
            rising integers, and a (subject, time) MultiIndex marks several sequences.
        y : ignored
        groups : array of shape (n_rows,), optional
            The sequence that each row belongs to.
        known_states : array of shape (n_rows,) or (n_rows, n_states), optional
            Each row's state, with -1 or NaN where it is unknown; or true for the states that a row
            may be in. They constrain the fit, and not later predictions.
        """
        before = dict(vars(self))
        try:
            self._fit_or_fail(X, y, groups, known_states)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def fit_predict(self, X: Any, y: Any = None, *, groups: Any = None) -> np.ndarray:
        """`fit`, then `predict`."""
        return self.fit(X, y, groups=groups).predict(X, groups=groups)

    def _fit_or_fail(self, X: Any, y: Any, groups: Any, known_states: Any) -> None:
        n_states = check_count("n_states", self.n_states, high=MAX_STATES)
        check_count("n_init", self.n_init, high=10_000)
        self._check_settings()
        frame = read_frame(X, read_values(self, X, reset=True, least=2).copy(), groups)
        roles = _arguments.read_roles(
            frame.values,
            frame.subjects,
            getattr(self, "feature_names_in_", None),
            covariates=self.covariates,
            hazard_covariates=self.hazard_covariates,
            transition_covariates=self.transition_covariates,
        )
        check_y(y, len(frame.values))
        _arguments.check_training_data(frame.values, roles, n_states)
        if n_states < (least := 3 if roles.transition else 2 if roles.hazard else 1):
            raise ValueError(f"These covariates on switching need n_states of {least} or more.")
        ruled_out = _arguments.read_known_states(known_states, X, len(frame.values), n_states)
        if ruled_out is not None and not roles.emission:
            _arguments.check_label_order(frame.values[:, roles.observed[0]], ruled_out)
        model = Model(
            _arguments.read_dwells(self.dwell, n_states),
            _arguments.read_emissions(self.emission, frame.values[:, roles.observed]),
            check_choice("initial", self.initial, STARTS),
            resolve_backend(self.backend),
        )
        wanted = _arguments.read_thresholds(
            self.thresholds, model, frame.clock, self._threshold_rules
        )
        seed = draw_seed(self.random_state)
        self._fit_waves(frame, roles, seed)
        rows, _ = self._lay_out(frame, roles, model.emissions, ruled_out)
        _advice.warn_of_ties(rows.y, model.emissions, roles.named(roles.observed))

        prior, space = self._fit_space(model, rows, frame)
        thresholds, rule = _first_thresholds(wanted, model, space, prior, rows.longest)
        target = Target(model, space, rows, thresholds, self._bayesian, count_threads(self.n_jobs))
        self._fit = Fit(
            model.dwells, model.emissions, model.initial, roles, frame, ruled_out, seed, {}, {}
        )
        target, found = self._estimate(target, rule, np.random.default_rng([seed, 1]))
        self._fit = replace(self._fit, **found)
        self._publish(target.thresholds, space.size)
        self.data_digest_ = _digest(rows)
        _advice.warn_of_thresholds(self._point(), self._fit.point, self.approximation_error_)
        _advice.warn_of_unused_states(target, self._fit.point)

    @abstractmethod
    def _check_settings(self) -> None:
        """Refuse bad values of the estimator's own arguments."""

    @abstractmethod
    def _fit_space(self, model: Model, rows: Rows, frame: Frame) -> tuple[Prior, Space]:
        """The complete prior, and the coordinates of the parameters."""

    @abstractmethod
    def _space(self, model: Model, rows: Rows) -> Space:
        """The same coordinates again, after the fit."""

    @abstractmethod
    def _estimate(
        self, target: Target, rule: Rule | None, rng: np.random.Generator
    ) -> tuple[Target, dict[str, Any]]:
        """The target with its final thresholds, and the `point`, `mode` and `draws` of the fit."""

    def _fit_waves(self, frame: Frame, roles: Roles, seed: int) -> None:
        """Settle the period, in the estimator that has one."""

    def _target(self, purpose: str) -> Target:
        """The density that was fitted."""
        rows, _ = self._rows(self._training(purpose), self._fit.known_states)
        model, n_threads = self._model, count_threads(self.n_jobs)
        return Target(
            model, self._space(model, rows), rows, self.thresholds_, self._bayesian, n_threads
        )

    def _publish(self, thresholds: np.ndarray, n_parameters: int) -> None:
        self.thresholds_, self.n_parameters_ = thresholds, n_parameters
        point, model = self._point(), self._model
        self.params_ = {name: value[0] for name, value in self._public(point.params).items()}
        self.backend_, self.observed_columns_ = model.backend, np.array(self._fit.roles.observed)
        roles = self._fit.roles
        self.covariate_origins_ = {roles.names[c]: roles.origins[c] for c in roles.covariates}
        self.transitions_ = self.params_["transitions"]
        self.dwell_means_ = self.params_.get("dwell_mean", np.array([np.inf]))
        plain = {name: value for name, value in point.params.items() if name != "emission_coef"}
        columns = (column_law(model, plain, np.empty(0), c) for c in range(len(model.emissions)))
        self.means_ = np.column_stack([law.mean().ravel() for law in columns])
        self.approximation_error_ = laws.approximation_errors(model, self._fit.point, thresholds)

    def _public(self, params: Params) -> Params:
        return public_parameters(params, self._fit.dwells, self._fit.emissions)

    def _covariate_names(self) -> dict[str, list[str]]:
        roles = self._fit.roles
        return {
            "emission_coef": roles.named(roles.emission) + self._wave_names(),
            "hazard_coef": roles.named(roles.hazard),
            "transition_coef": roles.named(roles.transition),
        }

    def _entries(self, parameters: Params) -> dict[str, np.ndarray]:
        """The rows of `summary`, from public parameters with draws on the first axis."""
        roles = self._fit.roles
        return labelled_entries(parameters, roles.named(roles.observed), self._covariate_names())


def _first_thresholds(
    wanted: Any, model: Model, space: Space, prior: Prior, longest: int
) -> tuple[np.ndarray, Rule | None]:
    """Thresholds for the search, and the rule that moves them once there is a fit."""
    if not isinstance(wanted, str):
        return wanted, None
    if wanted == "prior":
        return laws.prior_thresholds(model, space), None
    first = np.minimum(2 * prior.dwell_mean + 10, min(longest + 4, MAX_THRESHOLD)).astype(int)
    return laws.capped(model, first), threshold_rule(wanted, model, longest)


def threshold_rule(name: str, model: Model, longest: int) -> Callable[[Params], np.ndarray]:
    """The rule behind ``"auto"`` or ``"exact"``, for sequences of up to `longest` steps."""
    if name == "exact":
        if longest > MAX_THRESHOLD:
            raise ValueError(
                f"thresholds='exact' takes sequences up to the limit of {MAX_THRESHOLD:,} steps, "
                f"got {longest:,}. Use 'auto'."
            )
        return lambda params: laws.exact_thresholds(model, params, longest)
    # A state that never ends in the data can ask for any threshold, to no purpose.
    ceiling = max(256, 2 * longest)
    return lambda params: np.minimum(laws.sufficient_thresholds(model, params), ceiling)


def _digest(rows: Rows) -> str:
    """The same for two fits whose likelihoods are densities of the same numbers."""
    digest = hashlib.sha256(np.nan_to_num(rows.y[rows.observed], nan=np.inf).tobytes())
    digest.update(np.flatnonzero(rows.ruled_out.any(axis=1)).tobytes())
    return digest.hexdigest()
