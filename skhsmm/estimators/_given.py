"""A fitted model from the parameters that a user gives to ``from_params``."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data._design import Design
from .._data._roles import Roles
from .._data._tables import Columns
from .._data._time_axis import TimeAxis
from .._fitting._posterior import Mode, Posterior
from .._hsmm import _dwell_laws as laws
from .._hsmm._blocks import Block
from .._hsmm._parameter import Parameter, Params
from .._hsmm._predictor import PlacedTerm
from .._hsmm._specification import Specification
from .._prediction._model import FittedModel
from .._runtime._arrays import Array
from ..terms._lag import raw_lag
from ._problem import build_hsmm, emission_families
from ._settings import Settings, one_each
from ._values import Reader, check_stationary, read_thresholds

_EXACT_UP_TO = 2048  # steps in a sequence

_STEPS = TimeAxis("integer", 1, 0)


def read_shape(emission_params: dict[str, Any]) -> tuple[int, int, np.ndarray]:
    """Infer the numbers of states and of lags from the shapes of the emission parameters.

    The third result stands in for data: one row, which holds each column's largest code.
    """
    if not isinstance(emission_params, dict) or not emission_params:
        raise ValueError(f"emission_params must be a dict of arrays, got {emission_params!r}.")
    # These have one number for each state and column. Any other is taken for a vector.
    scalars = [name for name in ("mean", "probability", "share", "zero") if name in emission_params]
    vectors = [name for name in ("weights", "probabilities") if name in emission_params]
    shape = np.shape(emission_params[[*scalars, *vectors, *emission_params][0]])
    if not shape:
        raise ValueError("emission_params must hold one value per state, got a single number.")
    codes = emission_params.get(
        "probabilities", emission_params.get("component_probabilities", [0])
    )
    n_codes = np.shape(codes)[-1]
    per_column = shape[1:] if scalars else shape[1:-1]
    n_columns = per_column[0] if per_column else 1
    n_lags = np.size(emission_params.get("ar", [])) // max(shape[0] * n_columns, 1)
    n_lags = max(n_lags, "ar" in emission_params)
    return shape[0], int(n_lags), np.full((1, n_columns), n_codes - 1.0)


def read_transitions(given: Any, n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the matrix of transitions and the allowed moves. An absorbing state has none."""
    others = ~np.eye(n_states, dtype=bool)
    matrix = (
        others / max(n_states - 1, 1) if given is None or n_states == 1 else np.array(given, float)
    )
    if matrix.shape != others.shape:
        raise ValueError(f"transitions must have shape {others.shape}, got {matrix.shape}.")
    return matrix, others & (matrix * others).any(axis=1, keepdims=True)


def given_model(
    settings: Settings,
    emission_params: dict[str, Any],
    dwell_params: dict[str, Any],
    matrix: np.ndarray,
    template: np.ndarray,
    lag_origins: ArrayLike | None,
) -> FittedModel:
    n_columns = template.shape[1]
    columns = Columns.numbered(n_columns)
    lags = _lags(settings, columns.names, lag_origins)
    design = Design(columns, Roles.all_observed(n_columns), lags)
    emissions = one_each("emission", settings.emission, n_columns, "observed column")
    if None in (*emissions, *settings.dwells) or settings.start == "auto":
        raise ValueError(
            "from_params has no data for 'auto' to go by. Name the emission, dwell and initial."
        )
    if settings.columns_of_trials:
        raise ValueError("from_params takes no covariates, so give the trials as a number.")
    families, _ = emission_families(settings, template, design)
    if lags and not all(family._adds for family in families):
        raise ValueError(
            "from_params takes lags only for real values, since others enter on a scale that is "
            "learnt from data. To rebuild a fit, give its terms_ as terms and params_ as fixed."
        )
    hsmm = build_hsmm(settings, design, families, _STEPS)
    if hsmm.start.is_a_parameter and isinstance(settings.initial, str):
        raise ValueError("from_params fits nothing, so give initial as probabilities.")
    reader = Reader(hsmm, _STEPS)
    fixed = reader.fixed({}, settings.initial)
    params = _of_part(reader, "emission_params", emission_params, hsmm.emissions.blocks)
    if settings.allowed.any():
        params |= _of_part(reader, "dwell_params", dwell_params, hsmm.dwells.blocks)
    params = hsmm.dwells.with_means(hsmm.dwells.known_means) | params
    moves = hsmm.transitions.with_matrix(matrix)
    params |= {name: reader.array("transitions", name, values) for name, values in moves.items()}
    params |= fixed
    params = {name: _whole(reader.parameters[name], values) for name, values in params.items()}
    check_stationary(hsmm, params)

    rule = read_thresholds(settings.thresholds, hsmm.dwells, _STEPS)
    if (thresholds := rule.numbers) is None and rule.wanted == "exact":
        thresholds = laws.exact_thresholds(hsmm.dwells, params, _EXACT_UP_TO)
    elif thresholds is None:
        thresholds = laws.sufficient_thresholds(hsmm.dwells, params)
    return FittedModel(
        spec=Specification.of(hsmm, hsmm.vague_beliefs(), False, fixed),
        design=design,
        origins_assumed=bool(lags) and lag_origins is None,
        posterior=Posterior("given", (Mode(params, params),)),
        thresholds=thresholds,
        approximation_errors=laws.approximation_errors(hsmm.dwells, params, thresholds),
    )


def _lags(
    settings: Settings, names: list[str], origins: ArrayLike | None
) -> tuple[PlacedTerm, ...]:
    """Make each column's lags, measured from the given origins or else from 0."""
    order = max((request.term.depth for request in settings.terms), default=0)
    numbers = np.array(0.0 if origins is None else origins, float, ndmin=1)
    if numbers.shape not in ((1,), (len(names),)) or not np.isfinite(numbers).all():
        raise ValueError(f"lag_origins must be one number or one per column, got {origins!r}.")
    if not order:
        return ()
    labels = tuple(map(str, range(1, order + 1)))
    terms = map(raw_lag, [order] * len(names), names, np.broadcast_to(numbers, len(names)))
    return tuple(PlacedTerm(t, "emission_mean", labels, 0, (c,), True) for c, t in enumerate(terms))


def _of_part(reader: Reader, argument: str, given: dict[str, Any], blocks: list[Block]) -> Params:
    """Read the values of the dwell or emission parameters, which `given` names as families do."""
    prefix = blocks[0].prefix
    names = list(dict.fromkeys(name for block in blocks for name in block.shapes))
    names += [name for name in given if name not in names and prefix + name in reader.parameters]
    if unknown := sorted(given.keys() - set(names)):
        raise ValueError(f"{argument} has {unknown[0]!r}, but the family takes {sorted(names)}.")
    if lacking := [name for name in names if name not in given]:
        raise ValueError(f"{argument} lacks {lacking[0]!r}, which the family needs.")
    return {prefix + n: reader.array(f"{argument}[{n!r}]", prefix + n, given[n]) for n in names}


def _whole(parameter: Parameter, values: Array) -> np.ndarray:
    free = parameter.copies > 0
    if np.isnan(values[free]).any():
        raise ValueError(f"{parameter.name} is out of its range: it must not hold NaN.")
    return np.where(free, values, parameter.constants)
