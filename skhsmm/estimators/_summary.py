"""The table of ``summary``: a row for each entry of each parameter."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._cohorts._subject import subject_draws
from .._hsmm._parameter import Params
from .._hsmm._predictor import by_predictor
from .._prediction._model import FittedModel
from ..inference._diagnostics import mixing
from ..terms import Periodic

SUBJECT = "subject"

Entries = dict[str, np.ndarray]
"""The values of single numbers, under labels such as ``dwell_mean[0]``."""


def axis_labels(model: FittedModel) -> dict[str, Sequence]:
    """Name the entries along each dimension of the parameters that is not just numbered."""
    design, names = model.design, model.design.observed_names
    labels: dict[str, Sequence] = {
        "column": names,
        "subject_term": design.named(design.roles.of_subjects),
    }
    for block in model.hsmm.emissions.blocks:
        for name in (name for name in block.shapes if name.endswith("correlation")):
            labels[f"emission_{name}_term"] = [names[column] for column in block.members]
    terms = by_predictor(design.terms)
    for predictor in model.hsmm.predictors:
        placed = terms[predictor.name]
        by_place = {i: label for p in placed for i, label in enumerate(p.labels, p.first)}
        labels[predictor.last_dim] = [by_place[i] for i in range(predictor.width)]
        smooths = (p for p in placed if p.term.n_penalised)
        labels[f"{predictor.roughness_name}_term"] = [
            ", ".join(design.named(design.inputs(p))) or repr(p.term) for p in smooths
        ]
    if "lag" in labels:
        labels["lag"] = [int(lag) if lag.isdigit() else lag for lag in labels["lag"]]
    return labels


def labelled(
    name: str, values: Any, dims: Sequence[str], labels: dict[str, Sequence], shown: Any
) -> Entries:
    """Split `values`, whose last axes are the `dims`, into the entries that are `shown`."""
    shape = values.shape[-len(dims) :]
    axes = [labels.get(dim, range(size)) for dim, size in zip(dims, shape, strict=True)]
    needed = [i for i, dim in enumerate(dims) if dim != "column" or shape[i] > 1]
    return {
        f"{name}[{', '.join(str(axes[i][place[i]]) for i in needed)}]": values[(..., *place)]
        for place in np.argwhere(np.broadcast_to(shown, shape)).tolist()
    }


def entries(model: FittedModel, params: Params) -> Entries:
    """Split all parameters into the labelled entries that a summary shows."""
    labels, parameters, found = axis_labels(model), model.spec.unordered, Entries()
    for name in model.posterior.point:
        found |= labelled(name, params[name], parameters[name].dims, labels, parameters[name].shown)
    return found


def subject_entries(model: FittedModel) -> Entries:
    """Return the (chain, draw) values of each training subject's own parameters."""
    if model.hsmm.effects is None:
        raise ValueError("This model has no random_effects, so its subjects do not differ.")
    labels, found = axis_labels(model) | {SUBJECT: model.history("a subject").labels}, Entries()
    n_chains = len(next(iter((model.posterior.draws or {}).values())))
    for name, draws in subject_draws(model).items():
        parameter = model.spec.unordered[name]
        chains = np.split(draws, n_chains)
        dims = SUBJECT, *parameter.dims
        found |= labelled(f"subject_{name}", np.stack(chains), dims, labels, parameter.shown)
    return found


def table(model: FittedModel, columns: dict[str, Any], labels: Sequence[str]) -> pd.DataFrame:
    """Assemble a summary, with a column that marks fixed and tied entries if there are any."""
    result = pd.DataFrame(columns, index=pd.Index(list(labels), name="parameter"))
    if not (model.spec.fixed or model.spec.tied):
        return result
    copies = entries(model, {name: one.copies for name, one in model.spec.unordered.items()})
    marks = {label: {0: "fixed", 1: ""}.get(int(count), "tied") for label, count in copies.items()}
    return result.assign(constraint=[marks.get(label, "") for label in result.index])


def of_draws(draws: np.ndarray, level: float, are_chains: bool) -> dict[str, np.ndarray]:
    """Return the columns of a summary of (chain, draw, entry) values."""
    flat = np.concatenate(draws)
    columns = {
        "mean": _unless_constant(flat, lambda x: x.mean(axis=0)),
        "sd": _unless_constant(flat, lambda x: x.std(axis=0), 0.0),
        **interval(flat, level),
    }
    if not are_chains:
        return columns
    found = mixing(draws)
    return columns | {"ess": found.ess_bulk, "rhat": found.rhat, "ess_tail": found.ess_tail}


def interval(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Return the ends of the central interval that holds `level` of the draws."""
    return {
        "lower": _unless_constant(draws, lambda x: np.quantile(x, (1 - level) / 2, axis=0)),
        "upper": _unless_constant(draws, lambda x: np.quantile(x, (1 + level) / 2, axis=0)),
    }


def _unless_constant(draws: np.ndarray, statistic: Callable, otherwise: Any = None) -> np.ndarray:
    """Apply `statistic` to the entries that vary, and give the others their exact value.

    Arithmetic would round a fixed value, and spoil an infinite one. `otherwise` replaces it.
    """
    result = draws[0].copy() if otherwise is None else np.full(draws.shape[1], otherwise)
    varies = (draws != draws[0]).any(axis=0)
    if varies.any():
        result[varies] = statistic(draws[:, varies])
    return result


def wave_entries(model: FittedModel, draws: Params) -> Entries:
    """Return the amplitude and the time of the peak of each harmonic of the emission mean."""
    on_mean = (p for p in reversed(model.design.terms) if p.target == "emission_mean")
    placed = next((p for p in on_mean if isinstance(p.term, Periodic)), None)
    if placed is None or not isinstance(placed.term, Periodic):
        return {}
    coefficients, count = draws[placed.name][..., placed.span], placed.term.n_harmonics
    waves = coefficients[..., ::2] + 1j * coefficients[..., 1::2]
    cycles = 1 / (placed.term.frequency_ * np.arange(1, count + 1))
    # Angles are unwrapped around their circular mean, so that an interval can straddle 0.
    usual = np.angle(np.exp(1j * np.angle(waves)).mean(axis=(0, 1)))
    first = (usual / (2 * np.pi) * cycles - 1 - placed.term._shift) % cycles
    peaks = first + np.angle(waves * np.exp(-1j * usual)) / (2 * np.pi) * cycles
    derived = {"amplitude": np.abs(waves), "peak_time": peaks}
    axis = model.history("the phase").axis
    if axis.kind in ("naive", "zoned"):
        start, hours = axis.index(np.array([axis.origin]))[0], axis.step / 3.6e9
        at_first = (start.hour + start.minute / 60 + start.second / 3600 + first * hours) % 24
        derived["peak_hour"] = at_first + (peaks - first) * hours
    labels, found = axis_labels(model) | {"harmonic": range(1, count + 1)}, Entries()
    shown = np.isin(np.arange(waves.shape[-2]), placed.columns)[:, None]
    for name, values in derived.items():
        found |= labelled(name, values, ("state", "column", "harmonic"), labels, shown)
    return found
