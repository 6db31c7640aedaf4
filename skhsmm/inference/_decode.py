"""State probabilities and predictive densities, averaged over parameter draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from .._model import Model, Params
from .._rows import Padded, Rows, pad
from ..likelihood._chain import Array
from ..likelihood._sweep import sweep
from ..likelihood._viterbi import best_path
from ._compile import compiled, on_device, run


class Pass(NamedTuple):
    """The sweep of one draw. Arrays are (rows, K) but for the last."""

    value: Array
    log_emissions: Array
    log_predicted: Array
    smoothed: Array
    held_out: Array
    log_last: Array  # (K, W)

    def with_rows(self, change: Callable[[Array], Array]) -> "Pass":
        return self._replace(**{name: change(getattr(self, name)) for name in self._fields[1:-1]})

    def log_densities(self) -> np.ndarray:
        """Of each row, given those before it."""
        return np.logaddexp.reduce(self.log_predicted + self.log_emissions, axis=1)

    def filtered(self) -> np.ndarray:
        return np.exp(self.log_predicted + self.log_emissions - self.log_densities()[:, None])


def _one_pass(
    model: Model, full_range: bool, params: Params, data: Padded, start: Array, resumed: Array
) -> Pass:
    chain, log_emissions = model.chain(params, data), model.log_emissions(params, data)
    chain = chain._replace(log_initial=jax.numpy.where(resumed, start, chain.log_initial))
    found = sweep(log_emissions, chain, data.layout, model.backend, "filter", full_range=full_range)
    by_row = log_emissions, found.log_predicted, found.smoothed, found.held_out
    return Pass(found.value, *by_row, found.log_last)


def _path(model: Model, params: Params, data: Padded) -> Array:
    return best_path(model.log_emissions(params, data), model.chain(params, data), data.layout)


@dataclass(frozen=True)
class Draws:
    """A model with parameter draws on the first axis. A point estimate is one draw."""

    model: Model
    params: Params
    thresholds: np.ndarray

    def __len__(self) -> int:
        return len(self.params["destinations"])

    def __getitem__(self, i: int) -> Params:
        return {name: values[i] for name, values in self.params.items()}

    def passes(
        self, rows: Rows, starts: np.ndarray | None = None, full_range: bool = False
    ) -> Iterator[Pass]:
        """One draw's sweep at a time, so that memory does not grow with the number of draws.

        `starts` holds each draw's log law of the first sub-state, in place of the model's own.
        """
        data, n_rows = on_device(pad(rows, self.thresholds, self.model.backend)), len(rows.y)
        resumed, shape = np.bool_(starts is not None), (self.model.n_states, len(data.ages))
        examples = self[0], data, np.zeros(shape), resumed
        program = compiled(_one_pass, (self.model, full_range), *examples)
        for i in range(len(self)):
            start = np.full(shape, -np.inf)
            if starts is not None:
                start[:, : starts.shape[2]] = starts[i]
            one = Pass(*map(np.asarray, program(self[i], data, start, resumed)))
            yield one.with_rows(lambda field: field[:, :n_rows].T)

    def possible_passes(self, rows: Rows, *options: Array) -> Iterator[Pass]:
        """As `passes`, for uses that condition on the rows."""
        for one in self.passes(rows, *options):
            if not np.isfinite(one.value):
                raise ValueError("X has zero probability under this model, so it has no states.")
            yield one

    def smoothed(self, rows: Rows) -> np.ndarray:
        total = np.asarray(sum(one.smoothed for one in self.possible_passes(rows)))
        return total / total.sum(axis=1, keepdims=True)

    def filtered(self, rows: Rows) -> np.ndarray:
        return np.asarray(sum(one.filtered() for one in self.possible_passes(rows))) / len(self)

    def log_densities(self, rows: Rows) -> np.ndarray:
        total = np.full(len(rows.y), -np.inf)
        for one in self.passes(rows):
            total = np.logaddexp(total, one.log_densities())
        return np.where(rows.observed, total - np.log(len(self)), 0.0)

    def path(self, rows: Rows) -> np.ndarray:
        """The Viterbi path of the first draw."""
        data = pad(rows, self.thresholds, self.model.backend)
        return run(_path, (self.model,), self[0], data)[: len(rows.y)].astype(np.int64)
