"""Reading format version 3, and what versions 1 and 2 have in common with it."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._hsmm._dwells import Dwells
from .._hsmm._emissions import Emissions
from ..families import Dwell, Emission, Mixture, ZeroInflated
from ..families._dwells import RoundedDwell
from . import _schema


def dwells(**fields: Any) -> Dwells:
    """Build dwells whose continuous laws are rounded to the nearest step, as they were then."""
    built: Any = _schema.RECORDS["Dwells"].built(fields)
    return replace(built, families=tuple(map(_rounded_to_nearest, built.families)))


def _rounded_to_nearest(family: Dwell) -> Dwell:
    if isinstance(family, RoundedDwell):
        family = copy.copy(family)
        family._to_nearest = True
    return family


def _emissions(**fields: Any) -> Emissions:
    """Build emissions in which terms on the share of zeros keep the mean, as they did then."""
    built: Any = _schema.RECORDS["Emissions"].built(fields)
    if not any(predictor.target.endswith("_zero") for predictor in built.predictors):
        return built
    return replace(built, families=tuple(map(_with_zeros_that_keep_mean, built.families)))


def _with_zeros_that_keep_mean(family: Emission) -> Emission:
    if isinstance(family, Mixture):
        return family._on(_with_zeros_that_keep_mean(family.base))
    if isinstance(family, ZeroInflated):
        family = copy.copy(family)
        family._zeros_keep_mean = True
    return family


RECORDS: dict[str, Callable] = {"Dwells": dwells, "Emissions": _emissions}
"""For each saved name whose fields or meaning have changed since, what builds today's object.

A builder gets the saved fields as keywords. Versions 1 and 2 use it too, unless they have their
own under that name. A field that was merely added needs no builder, only a default.
"""

_NAMED_MODEL = {"emission": "gaussian", "dwell": "negative_binomial", "initial": "stationary"}
_DEFAULTS = dict.fromkeys(["ApproxHSMM", "HarmonicApproxHSMM", "EMApproxHSMM"], _NAMED_MODEL)


def estimator_state(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Fill in any argument that the stored estimator lacks with the default of that time."""
    arguments = state["arguments"]
    for base in kind.__mro__:
        arguments = _DEFAULTS.get(base.__name__, {}) | arguments
    return state | {"arguments": arguments}
