"""Reading the parameters that a user gives to ``from_params``."""

from typing import Any

import numpy as np

from .._model import Model, Params, blocks, without_diagonal
from ..families import ColumnBelief, DwellBelief, laws


def read_shape(emission_params: dict[str, Any], emission: Any) -> tuple[int, np.ndarray]:
    """The number of states, and a row of data with the model's columns and largest codes."""
    if not isinstance(emission_params, dict) or not emission_params:
        raise ValueError(f"emission_params must be a dict of arrays, got {emission_params!r}.")
    shape = np.shape(emission_params.get("mean", next(iter(emission_params.values()))))
    if not shape:
        raise ValueError("emission_params must hold one value a state, got a single number.")
    n_codes = np.shape(emission_params.get("probabilities", [0]))[-1]
    per_column = shape[1:] if "mean" in emission_params else shape[1:-1]
    return shape[0], np.full((1, per_column[0] if per_column else 1), n_codes - 1.0)


def read_params(
    model: Model, emission_params: dict[str, Any], dwell_params: dict[str, Any], transitions: Any
) -> tuple[Params, int]:
    """The model's parameters, and how many free numbers they amount to."""
    K, n_columns = model.n_states, len(model.emissions)
    found: dict[str, tuple[laws.Law, np.ndarray]] = {}
    for prefix, dwell, states in blocks(model.dwells, "dwell"):
        for name, law in dwell.priors(DwellBelief(2.0, 1.0)).items():
            value = _shaped("dwell_params", dwell_params, name, (K, *_shape_of(law)))
            found[prefix + name] = laws.Law.stack([law] * len(states)), value[states]
    for prefix, emission, columns in blocks(model.emissions, "emission"):
        for name, law in emission.joint_priors([ColumnBelief(1, 1, 1, 1)] * len(columns)).items():
            value = _shaped(
                "emission_params", emission_params, name, (K, n_columns, *_shape_of(law)[1:])
            )
            found[prefix + name] = laws.Law.stack([law] * K), value[:, columns]
    for kind, given in (("dwell", dwell_params if K > 1 else {}), ("emission", emission_params)):
        names = {key.split("/")[2] for key in found if key.startswith(kind)}
        if unknown := sorted(given.keys() - names):
            raise ValueError(
                f"{kind}_params has {unknown[0]!r}, but the family takes {sorted(names)}."
            )
    for key, (law, value) in found.items():
        kind, _, name = key.split("/")
        if not _in_range(law, value):
            raise ValueError(
                f"{kind}_params[{name!r}] is out of its range: {value.squeeze().tolist()}."
            )
    params = {key: value for key, (_, value) in found.items()}
    params["destinations"] = without_diagonal(_transitions(transitions, K))
    return params, sum(law.centre.size for law, _ in found.values()) + max(K * (K - 2), 0)


def _shape_of(law: laws.Law) -> tuple[int, ...]:
    return law.constrain(law.centre).shape


def _shaped(argument: str, given: dict[str, Any], name: str, shape: tuple[int, ...]) -> np.ndarray:
    if name not in given:
        raise ValueError(f"{argument} lacks {name!r}, which the family needs.")
    value = np.array(given[name], float)
    if [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{argument}[{name!r}] must have shape {shape}, got {value.shape}.")
    return value.reshape(shape)


def _in_range(law: laws.Law, value: np.ndarray) -> bool:
    """A value is in range if it survives the way to free numbers and back."""
    slack = 1e-9 if isinstance(law, laws.Beta | laws.Dirichlet) or type(law) is laws.Normal else 0.0
    try:
        with np.errstate(all="ignore"):
            again = law.constrain(law.unconstrain(value))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(value).all() and np.allclose(again, value, rtol=1e-6, atol=slack))


def _transitions(given: Any, K: int) -> np.ndarray:
    if K == 1:
        return np.ones((1, 1))
    matrix = (1 - np.eye(K)) / (K - 1) if given is None else np.array(given, float)
    if matrix.shape != (K, K):
        raise ValueError(f"transitions must have shape ({K}, {K}), got {matrix.shape}.")
    if (
        (matrix < 0).any()
        or np.diag(matrix).any()
        or not np.allclose(matrix.sum(axis=1), 1, atol=1e-4)
    ):
        raise ValueError(
            "transitions must hold probabilities, with a zero diagonal and rows that sum to 1; got "
            f"{matrix.tolist()}."
        )
    return matrix / matrix.sum(axis=1, keepdims=True)
