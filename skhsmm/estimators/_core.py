"""A fitted estimator: one `FittedModel`, and the public attributes that follow from it."""

import copy
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from .._cohorts._subject import subject_draws
from .._data._design import Design
from .._data._seeds import RandomState, generator
from .._fitting._posterior import Mode
from .._hsmm._emissions import TRIALS
from .._hsmm._parameter import Params
from .._prediction._model import FittedModel
from .._storage import Storable
from ..families._shortest import split_shortest
from ..likelihood._native import resolve_backend
from ..terms import Lag, Linear, Term

_ESTIMATES = ("params_", "means_", "dwell_means_", "transitions_")


class Core(Storable, BaseEstimator):
    """The base of every group of an estimator's methods, which holds the fitted model."""

    _saved: ClassVar[tuple[str, ...]] = ("_fitted",)

    backend: str
    random_state: RandomState
    _fitted: FittedModel

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ESTIMATES:
            raise AttributeError(
                f"{name} only reports the fit, so it cannot be assigned. Pass values as fixed to "
                "hold them, or as start_params to begin a fit there, or use "
                "EMApproxHSMM.from_params."
            )
        super().__setattr__(name, value)

    @property
    def _model(self) -> FittedModel:
        """The fitted model, on the back end that is asked for now and that this machine has."""
        if not self.__sklearn_is_fitted__():  # The full check would be a twentieth of a small call.
            check_is_fitted(self)
        return self._fitted.on(resolve_backend(self.backend))

    def _modelled(self, X: Any) -> Any:
        """Return the part of `X` that the model reads, which a subclass may transform."""
        return X

    def _attributes(self, model: FittedModel) -> dict[str, Any]:
        """Return the public fitted attributes, to which a subclass may add its own."""
        return attributes_of(model)

    def _adopt(self, model: FittedModel) -> None:
        """Make this the estimator's model, and replace all fitted attributes by its own."""
        attributes = self._attributes(model)
        for name in self._derived:
            self.__dict__.pop(name, None)
        self.__dict__.update(attributes, _fitted=model, _derived=(*attributes, "_derived"))

    def _restored(self) -> None:
        """Work the fitted attributes out again after loading, since they are not saved."""
        if hasattr(self, "_fitted"):
            self._adopt(self._fitted)

    def _generator(self, random_state: RandomState) -> np.random.Generator:
        """Make a random generator from a method's seed, or else from the estimator's."""
        return generator(self.random_state if random_state is None else random_state)


def attributes_of(model: FittedModel) -> dict[str, Any]:
    """Return every public fitted attribute of a model, by name."""
    return _of_data(model) | _of_parameters(model) | _of_method(model)


def _of_data(model: FittedModel) -> dict[str, Any]:
    """Return the attributes that describe the columns, the terms and the families."""
    design, roles, names = model.design, model.design.roles, model.design.columns.names
    found = {
        "n_features_in_": len(names),
        "observed_columns_": np.array(roles.observed),
        "covariate_origins_": _covariate_origins(design),
        "terms_": _terms(design),
        "emissions_": copy.deepcopy(list(model.hsmm.emissions.families)),
        "dwells_": [copy.deepcopy(split_shortest(one)[0]) for one in model.hsmm.dwells.families],
        "min_dwell_": model.hsmm.dwells.shortest,
        "n_states_": model.hsmm.n_states,
        "initial_": model.hsmm.start.kind,
        "emission_weight_": design.emission_weight,
    }
    if design.columns.named:
        found["feature_names_in_"] = np.array(names, object)
    if design.columns.symbols:
        found["symbols_"] = {
            names[c]: list(symbols) for c, symbols in design.columns.symbols.items()
        }
    if lags := [p for p in design.terms if p.name == "emission_ar" and isinstance(p.term, Lag)]:
        found["lag_origins_"] = origins = np.zeros(len(roles.observed))
        for placed in lags:
            origins[list(placed.columns)] = vars(placed.term)["origins_"]
    if design.rhythm is not None:
        found["frequency_"] = design.rhythm.frequency_
        found["period_"] = 1 / design.rhythm.frequency_
        found["frequency_draws_"] = design.frequency_draws
    if model.state_names is not None:
        found["state_names_"] = np.array(model.state_names, object)
    if model.digest is not None:
        found["data_digest_"] = model.digest
    return found


def _covariate_origins(design: Design) -> dict[str, float]:
    """Return the value of each covariate at which its linear term is 0."""
    origins = {column: design.roles.origins[column] for column in design.roles.covariates}
    for placed in design.terms:
        if isinstance(placed.term, Linear):
            origins[design.inputs(placed)[0]] = placed.term.origin_
    return {design.columns.names[column]: origin for column, origin in origins.items()}


def _terms(design: Design) -> dict[str, list[Term]]:
    """Return the fitted terms in the form of the argument, so another fit can take them."""
    terms: dict[str, list[Term]] = {}
    for placed in (one for one in design.terms if one.target != TRIALS):
        is_narrowed = len(placed.columns) == 1 < len(design.roles.observed)
        column = f"[{design.observed_names[placed.columns[0]]}]" if is_narrowed else ""
        terms.setdefault(placed.target + column, []).append(copy.deepcopy(placed.term))
    return terms


def _of_parameters(model: FittedModel) -> dict[str, Any]:
    """Return the attributes that hold the estimates."""
    hsmm, in_the_rows = model.hsmm, model.posterior.mean_dwells
    params: Params = {name: np.array(values) for name, values in model.posterior.point.items()}
    modes = pd.DataFrame([_row(model, mode) for mode in model.posterior.modes])
    return {
        "params_": params,
        "means_": hsmm.emissions.levels(params),
        "dwell_means_": hsmm.dwells.means(params) if in_the_rows is None else in_the_rows.copy(),
        "transitions_": hsmm.transitions.matrix(params),
        "modes_": modes.rename_axis("mode"),
        "n_parameters_": model.n_parameters,
        "thresholds_": model.thresholds.copy(),
        "approximation_error_": model.approximation_errors,
        "backend_": hsmm.backend,
    }


def _row(model: FittedModel, mode: Mode) -> dict[str, float]:
    """Describe one mode by its weight and each state's level and mean dwell, for ``modes_``."""
    levels = model.hsmm.emissions.levels(mode.point)[:, 0]
    return (
        {"weight": mode.weight}
        | {f"mean_{j}": level for j, level in enumerate(levels)}
        | {f"dwell_mean_{j}": mean for j, mean in enumerate(model.hsmm.dwells.means(mode.point))}
    )


def _of_method(model: FittedModel) -> dict[str, Any]:
    """Return the attributes that only some ways of estimation have, such as draws."""
    posterior = model.posterior
    found: dict[str, Any] = {"converged_": not posterior.problems}
    if posterior.history is not None:
        found["history_"] = posterior.history
        found["log_likelihood_"] = float(posterior.history[-1]) + posterior.penalty
        found["n_iter_"] = max(len(posterior.history) - 1, 1)
    if posterior.draws is not None:
        found["posterior_"] = {name: draws.copy() for name, draws in posterior.draws.items()}
        found["prior_"] = model.spec.beliefs.prior
        found["inference_"] = posterior.method
        found["diagnostics_"] = Bunch(**posterior.diagnostics)
    if model.hsmm.effects is not None:
        found["subjects_"] = model.history("a subject").subject_index()
        found["subject_params_"] = {
            name: draws.mean(axis=0) for name, draws in subject_draws(model).items()
        }
    return found
