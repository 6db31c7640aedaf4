"""Reading format version 1, which stored an estimator's attributes just as they were."""

from collections.abc import Callable
from dataclasses import replace
from inspect import signature
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._data._design import Design
from .._data._placing import units_of
from .._data._sequences import Frame
from .._data._tables import Columns
from .._data._time_axis import TimeAxis
from .._fitting._posterior import Mode, Posterior
from .._hsmm._beliefs import Beliefs
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._specification import Specification
from .._hsmm._start import Start
from .._prediction._model import FittedModel
from . import _version_2

RECORDS: dict[str, Callable] = {
    "Fit": SimpleNamespace,
    "Roles": SimpleNamespace,
    "Clock": TimeAxis,
    "Frame": lambda clock, **others: Frame(axis=clock, **others),
}
"""For each private class that version 1 stored, what builds an object from its attributes."""

_PRIVATE = ("_fit", "_scales", "_sd_floors", "_importance", "_n_waves")


def estimator_state(kind: Any, old: dict[str, Any]) -> dict[str, Any]:
    """Convert the `old` attributes of an estimator of class `kind` to the state stored today."""
    attributes = {"_axis" if name == "_clock" else name: value for name, value in old.items()}
    if "_fit" in old:
        kept = {k: v for k, v in old.items() if k not in _PRIVATE and not k.endswith("_")}
        attributes = kept | {"_fitted": _fitted_model(old)}
    arguments = {n: attributes.pop(n) for n in signature(kind).parameters if n in attributes}
    fitted = {name: attributes.pop(name) for name in kind._saved if name in attributes}
    return {"arguments": arguments, "fitted": fitted, "attached": attributes}


def _fitted_model(old: dict[str, Any]) -> FittedModel:
    fit, design = old["_fit"], _design(old)
    n_states = len(fit.dwells)
    widths = {name: shape[-1] for name, shape in design.row_shapes.items()}
    others = tuple(tuple(k for k in range(n_states) if k != j) for j in range(n_states))
    hsmm = HSMM(
        Start(fit.initial, n_states),
        _version_2.dwells(fit.dwells, widths.get("hazard_coef", 0)),
        _version_2.transitions(others, widths.get("transition_coef", 0)),
        _version_2.emissions(fit.emissions, n_states, widths.get("emission_coef", 0)),
        old["backend_"],
    )
    spec = Specification.of(hsmm, hsmm.vague_beliefs(), "prior_" in old, {})
    if fit.training is not None:
        rows, _ = design.encode(fit.training, hsmm)
        floors = old.get("_sd_floors", np.zeros(len(fit.emissions)))
        beliefs = Beliefs(old.get("prior_") or old["_scales"], floors, units_of(design, rows))
        # In version 1, every model kept its states in the order of their means.
        ordered = (tuple(range(n_states)),) if n_states > 1 else ()
        spec = replace(spec, beliefs=beliefs, ordered=ordered, order_by=hsmm.emissions.level)
    return FittedModel(
        spec=spec,
        design=design,
        posterior=_posterior(old, hsmm),
        thresholds=old["thresholds_"],
        approximation_errors=old["approximation_error_"],
        seed=fit.seed,
        training=fit.training,
        known_states=fit.known_states,
        digest=old.get("data_digest_"),
    )


def _design(old: dict[str, Any]) -> Design:
    roles, harmonics = old["_fit"].roles, None
    if "frequency_" in old:
        harmonics = SimpleNamespace(
            frequency=old["frequency_"],
            count=old["_n_waves"],
            on=["emission"],
            frequency_draws=old["frequency_draws_"],
        )
    acting_on = {part: getattr(roles, part) for part in _version_2.PARTS}
    return _version_2.design(
        Columns(list(roles.names), "feature_names_in_" in old, {}),
        SimpleNamespace(**vars(roles), acting_on=acting_on),
        harmonics=harmonics,
    )


def _posterior(old: dict[str, Any], hsmm: HSMM) -> Posterior:
    fit, evidence = old["_fit"], old.get("_importance")
    point = _arrays(fit.point, hsmm, old["params_"])
    draws = fit.draws and _arrays(fit.draws, hsmm, old["posterior_"])
    mode = Mode(_arrays(fit.mode, hsmm, point), point, draws, evidence=evidence)
    if draws:
        method = "nuts" if evidence is None else "importance"
    else:
        method = "given" if fit.training is None else "em"
    problems = () if old["converged_"] else ("its fit said so",)
    return Posterior(
        method, (mode,), problems, dict(old.get("diagnostics_", {})), old.get("history_")
    )


def _arrays(blocks: Params, hsmm: HSMM, like: Params) -> Params:
    """Convert version 1's parameters to today's arrays, which have the shapes of `like`.

    Version 1 had keys such as ``dwell/0/mean``, and left the diagonal out of transition matrices.
    """
    params = {name: np.array(values) for name, values in like.items()}
    parts: dict[str, list] = {"dwell": hsmm.dwells.blocks, "emission": hsmm.emissions.blocks}
    rows, columns = np.nonzero(hsmm.transitions.allowed)
    for key, values in blocks.items():
        if "/" in key:
            part, number, name = key.split("/")
            parts[part][int(number)].update(params, {name: values})
        elif key == "destinations" and len(rows):
            params["transitions"][..., rows, columns] = values.reshape(*values.shape[:-2], -1)
        elif key == "transition_coef":
            later = np.arange(len(rows)) % (hsmm.n_states - 1) > 0
            flat = values.reshape(*values.shape[:-3], -1, values.shape[-1])
            params[key][..., rows[later], columns[later], :] = flat
        elif key in params:
            params[key] = np.asarray(values)
    return dict(params)
