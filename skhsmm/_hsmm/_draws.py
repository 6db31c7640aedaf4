"""A model at some parameter values, and its sweeps over rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime._arrays import Array
from .._runtime._compile import Shared, compiled, run
from .._runtime._progress import progress
from ..likelihood._sweep import best_path, smoothed_alone, sweep, value_alone
from ._dwells import Dwells
from ._model import HSMM
from ._parameter import Params
from ._predictor import Regressors
from ._rows import Padded, Rows, table_width

FEW_ROWS = 32
"""The length of the programs that serve a few rows at a time."""

_IMPOSSIBLE = "X has zero probability under this model, so it has no states."


class Pass(NamedTuple):
    """The sweep of one draw. Arrays are (rows, K) but for the last."""

    value: float
    log_emissions: np.ndarray  # with the emission weight
    log_predicted: np.ndarray
    smoothed: np.ndarray
    held_out: np.ndarray
    log_last: np.ndarray  # (K, W)

    def filtered(self) -> np.ndarray:
        joint = self.log_predicted + self.log_emissions
        return np.exp(joint - np.logaddexp.reduce(joint, axis=1, keepdims=True))


def _one_pass(hsmm: HSMM, params: Params, data: Padded, start: Array, resumed: Array) -> tuple:
    chain, log_emissions = hsmm.chain(params, data), hsmm.log_emissions(params, data)
    chain = chain._replace(log_initial=jax.numpy.where(resumed, start, chain.log_initial))
    found = sweep(log_emissions, chain, data.layout, hsmm.backend, filters=True)
    by_row = log_emissions, found.log_predicted, found.smoothed, found.held_out
    return found.value, by_row, found.log_last


def _smoothed(hsmm: HSMM, params: Params, data: Padded) -> Array:
    arrays = hsmm.log_emissions(params, data), hsmm.chain(params, data), data.layout
    return sweep(*arrays, hsmm.backend).smoothed


def _value_and_smoothed(hsmm: HSMM, params: Params, data: Padded) -> tuple[Array, Array]:
    arrays = hsmm.log_emissions(params, data), hsmm.chain(params, data), data.layout
    return smoothed_alone(*arrays, hsmm.backend)


def _log_likelihood(hsmm: HSMM, params: Params, data: Padded) -> Array:
    arrays = hsmm.log_emissions(params, data), hsmm.chain(params, data), data.layout
    return value_alone(*arrays, hsmm.backend)


def _best_path(hsmm: HSMM, params: Params, data: Padded) -> Array:
    arrays = hsmm.log_emissions(params, data), hsmm.chain(params, data), data.layout
    return best_path(*arrays)


def _log_starts(hsmm: HSMM, width: int, params: Params, x: Regressors, thresholds: Array) -> Array:
    return jax.vmap(lambda draw: hsmm.log_start(width, draw, x, thresholds))(params)


def _all_emissions(hsmm: HSMM, params: Params, data: Padded) -> Array:
    return jax.vmap(hsmm.log_emissions, (0, None))(params, data)


@dataclass(frozen=True)
class Draws:
    """A model with parameter draws on the first axis. A point estimate is one draw."""

    hsmm: HSMM
    params: Params
    thresholds: np.ndarray

    @classmethod
    def at(cls, hsmm: HSMM, point: Params, thresholds: np.ndarray) -> "Draws":
        return cls(hsmm, {name: value[None] for name, value in point.items()}, thresholds)

    def __len__(self) -> int:
        return len(next(iter(self.params.values())))

    def __getitem__(self, i: int) -> Params:
        return {name: values[i] for name, values in self.params.items()}

    def only(self, which: slice | np.ndarray) -> "Draws":
        return replace(self, params={name: values[which] for name, values in self.params.items()})

    @cached_property
    def tables(self) -> np.ndarray:
        """The hazards' logits and the log start law, of shape (2, draw, K, largest threshold)."""
        static = self.hsmm, table_width(self.thresholds, "native")
        program = compiled(HSMM.tables, static, self[0], self.thresholds)
        each = [jax.device_get(program(self[i], self.thresholds)) for i in range(len(self))]
        return np.stack(each, axis=1)[..., : self.thresholds.max()].copy()

    def log_start(self, rows: Rows, row: int = 0) -> np.ndarray:
        """Return the (draw, K, largest threshold) log start law of a sequence begun at this row."""
        if not self.hsmm.start_predictors:
            return self.tables[1]
        static, x = (self.hsmm, table_width(self.thresholds, "jax")), rows[row : row + 1].regressors
        logs = run(_log_starts, static, self.params, x, self.thresholds)
        return logs[..., : self.thresholds.max()]

    @cached_property
    def knot_tables(self) -> np.ndarray:
        """Under terms on the mean dwell, logits of shape (draw, K, knots, largest threshold)."""
        dwells = self.hsmm.dwells
        static = dwells, table_width(self.thresholds, "native", blended=True)
        each = [
            run(Dwells.knot_tables, static, dwells.family_params(self[i])) for i in range(len(self))
        ]
        return np.stack([tables[..., : self.thresholds.max()] for tables in each])

    @cached_property
    def log_hazards(self) -> tuple[np.ndarray, np.ndarray]:
        """The log chances to leave and to stay, with any covariates at their origin."""
        return -np.logaddexp(0, -self.tables[0]), -np.logaddexp(0, self.tables[0])

    def log_emissions(self, rows: Rows) -> np.ndarray:
        """Of shape (draw, rows, K), for a few rows."""
        data, _ = self.hsmm.pad(replace(rows, lead_in=None), self.thresholds, FEW_ROWS)
        logs = run(_all_emissions, (self.hsmm,), self.params, data)
        return np.swapaxes(logs[..., : len(rows)], 1, 2)

    def passes(self, rows: Rows, starts: np.ndarray | None = None) -> Iterator[Pass]:
        """One draw's sweep at a time, so that memory does not grow with the number of draws.

        `starts` holds each draw's log law of the first sub-state, in place of the model's own.
        """
        data, places = self.hsmm.pad(rows, self.thresholds)
        resumed = np.bool_(starts is not None)
        shape, width = (self.hsmm.n_states, len(data.ages)), self.thresholds.max()

        def start_of(i: int) -> tuple:
            start = np.full(shape, -np.inf)
            if starts is not None:
                start[:, :width] = starts[i]
            return start, resumed

        for value, by_row, log_last in self._each(_one_pass, data, start_of):
            log_emissions, log_predicted, smoothed, held_out = (x[:, places].T for x in by_row)
            log_last = log_last[:, :width]
            yield Pass(float(value), log_emissions, log_predicted, smoothed, held_out, log_last)

    def _each(
        self, function: Callable, data: Padded, more: Callable[[int], tuple] = lambda i: ()
    ) -> Iterator[Any]:
        """Run ``function(hsmm, draw, data, *more(number of the draw))`` for each draw in turn."""
        if len(self) == 1:
            yield run(function, (self.hsmm,), self[0], data, *more(0))
            return
        shared = Shared.of(data)
        program = compiled(function, (self.hsmm,), self[0], shared, *more(0))
        with progress("Decoding", len(self), "draw") as advance:
            for i in range(len(self)):
                yield jax.tree.map(np.asarray, program(self[i], shared, *more(i)))
                advance()

    def possible_passes(self, rows: Rows, starts: np.ndarray | None = None) -> Iterator[Pass]:
        """As `passes`, for uses that condition on the rows."""
        for one in self.passes(rows, starts):
            check_possible(one.value)
            yield one

    def first_pass(self, rows: Rows) -> Pass:
        """Sweep over the rows with the first draw."""
        return next(self.only(slice(1)).passes(rows))

    def log_likelihood(self, rows: Rows) -> float:
        """Return the log-likelihood of the rows under the first draw."""
        data, _ = self.hsmm.pad(rows, self.thresholds)
        return float(run(_log_likelihood, (self.hsmm,), self[0], data))

    def mean_smoothed(self, rows: Rows) -> np.ndarray:
        """Return the (rows, K) probabilities of the states given all rows, averaged over draws."""
        data, places = self.hsmm.pad(rows, self.thresholds)
        total = None
        for value, smoothed in self._each(_value_and_smoothed, data):
            check_possible(value)
            total = smoothed if total is None else total + smoothed
        assert total is not None
        return total[places] / len(self)

    def smoothed(self, rows: Rows) -> np.ndarray:
        """That of the first `Pass` alone, which is quicker, for rows that are surely possible."""
        data, places = self.hsmm.pad(rows, self.thresholds)
        return run(_smoothed, (self.hsmm,), self[0], data)[:, places].T

    def best_path(self, rows: Rows) -> np.ndarray:
        """The Viterbi path of the first draw."""
        data, places = self.hsmm.pad(rows, self.thresholds)
        # The kernel skips the padding of a table of ages, but this recursion cannot.
        data = data._replace(ages=data.ages[: table_width(self.thresholds, "jax")])
        path = run(_best_path, (self.hsmm,), self[0], data)[places].astype(np.int64)
        if path[0] < 0:
            raise ValueError(_IMPOSSIBLE)
        return path


def check_possible(log_likelihoods: Array | float) -> None:
    if not np.isfinite(log_likelihoods).all():
        raise ValueError(_IMPOSSIBLE)


def log_forecast_density(
    log_predicted: np.ndarray, log_emissions: np.ndarray, rows: Rows
) -> np.ndarray:
    """Of each row. It is a density, so the emission weight is taken out again."""
    return np.logaddexp.reduce(log_predicted + log_emissions / rows.emission_weight, axis=-1)
