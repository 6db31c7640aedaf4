"""A model with draws of its parameters, and the compiled passes that decode rows under them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime._arrays import Array
from .._runtime._compile import on_device, run
from .._runtime._progress import progress
from ..likelihood._chain import Chain, Layout
from ..likelihood._stepping import log_sum
from ..likelihood._sweep import best_path, smoothed_alone, sweep, value_alone
from ._dwells import Dwells
from ._model import HSMM
from ._parameter import Params
from ._predictor import Regressors
from ._rows import Padded, Rows, table_width

FEW_ROWS = 32
"""The padded length of the compiled programs that take only a few rows at a time."""

_IMPOSSIBLE = "X has zero probability under this model, so it has no states."


class Pass(NamedTuple):
    """The results of the forward and backward passes over some rows, under one draw."""

    value: float  # the log-likelihood
    log_emissions: np.ndarray  # (rows, K), multiplied by the emission weight
    log_predicted: np.ndarray  # (rows, K) log P(state | earlier rows)
    smoothed: np.ndarray  # (rows, K) P(state | all rows)
    held_out: np.ndarray  # (rows, K) P(state | all other rows)
    log_last: np.ndarray  # (K, W) log P(sub-state at the last row | all rows)

    def filtered(self) -> np.ndarray:
        """Return the (rows, K) probabilities of the states, given each row and earlier ones."""
        joint = self.log_predicted + self.log_emissions
        return np.exp(joint - log_sum(joint)[:, None])


class _Inputs(NamedTuple):
    """What each compiled pass receives for one draw."""

    params: Params
    data: Padded
    # The (2, K, W) logits of the hazards and log start law. One program works them out for all
    # passes, each of which would otherwise take about twice as long to compile.
    tables: Array
    resumed: Array  # true if that start law holds even where terms would give another

    def arrays(self, hsmm: HSMM) -> tuple[Array, Chain, Layout]:
        """Return the log emissions, the chain and the layout that the likelihood takes."""
        chain, (logits, start) = hsmm.chain(self.params, self.data), self.tables
        if hsmm.start_predictors:
            start = jax.numpy.where(self.resumed, start, chain.log_initial)
        chain = chain._replace(logits=logits, log_initial=start)
        return hsmm.log_emissions(self.params, self.data), chain, self.data.layout


def _one_pass(hsmm: HSMM, inputs: _Inputs) -> tuple:
    log_emissions, chain, layout = inputs.arrays(hsmm)
    found = sweep(log_emissions, chain, layout, hsmm.backend, filters=True)
    by_row = log_emissions, found.log_predicted, found.smoothed, found.held_out
    return found.value, by_row, found.log_last


def _smoothed(hsmm: HSMM, inputs: _Inputs) -> Array:
    return sweep(*inputs.arrays(hsmm), hsmm.backend).smoothed


def _value_and_smoothed(hsmm: HSMM, inputs: _Inputs) -> tuple[Array, Array]:
    return smoothed_alone(*inputs.arrays(hsmm), hsmm.backend)


def _log_likelihood(hsmm: HSMM, inputs: _Inputs) -> Array:
    return value_alone(*inputs.arrays(hsmm), hsmm.backend)


def _best_path(hsmm: HSMM, inputs: _Inputs) -> Array:
    return best_path(*inputs.arrays(hsmm))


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
        """Hold one set of parameters as a single draw."""
        return cls(hsmm, {name: value[None] for name, value in point.items()}, thresholds)

    def __len__(self) -> int:
        return len(next(iter(self.params.values())))

    def __getitem__(self, i: int) -> Params:
        return {name: values[i] for name, values in self.params.items()}

    def only(self, which: slice | np.ndarray) -> "Draws":
        """Select some of the draws."""
        return replace(self, params={name: values[which] for name, values in self.params.items()})

    def widened(self, thresholds: np.ndarray) -> "Draws":
        """Return the same draws, with thresholds that are at least these."""
        if (thresholds <= self.thresholds).all():
            return self
        return replace(self, thresholds=np.maximum(thresholds, self.thresholds))

    @cached_property
    def tables(self) -> np.ndarray:
        """The hazards' logits and the log start law, of shape (2, draw, K, largest threshold)."""
        return np.stack([self._tables_of(i) for i in range(len(self))], axis=1)

    def _tables_of(self, i: int) -> np.ndarray:
        static = self.hsmm, table_width(self.thresholds, "native")
        both = run(HSMM.tables, static, self[i], self.thresholds)
        return np.stack([table[:, : self.thresholds.max()] for table in both])

    def log_start(self, rows: Rows, row: int = 0) -> np.ndarray:
        """Return the (draw, K, largest threshold) log start law of a sequence begun at this row."""
        if not self.hsmm.start_predictors:
            return self.tables[1]
        static, x = (self.hsmm, table_width(self.thresholds, "jax")), rows[row : row + 1].regressors
        logs = run(_log_starts, static, self.params, x, self.thresholds)
        return logs[..., : self.thresholds.max()]

    @cached_property
    def knot_tables(self) -> np.ndarray:
        """The (draw, K, knots, largest threshold) logits that terms on the mean dwell blend."""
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
        """Return the (draw, rows, K) log densities of a few rows."""
        data, _ = self.hsmm.pad(replace(rows, lead_in=None), self.thresholds, FEW_ROWS)
        logs = run(_all_emissions, (self.hsmm,), self.params, data)
        return np.swapaxes(logs[..., : len(rows)], 1, 2)

    def _run(self, function: Callable, data: Padded, i: int = 0, start: Array | None = None) -> Any:
        """Run a compiled pass under draw `i`. A log law `start` replaces the model's start law."""
        # A point estimate is used again and again. Many draws' tables would take much memory.
        own = self.tables[:, 0] if len(self) == 1 else self._tables_of(i)
        tables = np.full((*own.shape[:2], len(data.ages)), -np.inf)
        tables[..., : own.shape[2]] = own
        if start is not None:
            tables[1, :, : own.shape[2]] = start
        inputs = _Inputs(self[i], data, tables, np.array(start is not None))
        return run(function, (self.hsmm,), inputs)

    def _run_each(
        self, function: Callable, data: Padded, starts: np.ndarray | None = None
    ) -> Iterator[Any]:
        """Run a compiled pass under each draw in turn, and show the progress if that is slow."""
        if len(self) == 1:
            yield self._run(function, data, 0, None if starts is None else starts[0])
            return
        data = on_device(data)
        with progress("Decoding", len(self), "draw") as advance:
            for i in range(len(self)):
                yield self._run(function, data, i, None if starts is None else starts[i])
                advance()

    def passes(self, rows: Rows, starts: np.ndarray | None = None) -> Iterator[Pass]:
        """Yield one draw's `Pass` at a time, so that memory does not grow with the draws.

        `starts` holds each draw's log law of the first sub-state, in place of the model's own.
        """
        data, places = self.hsmm.pad(rows, self.thresholds)
        for value, by_row, log_last in self._run_each(_one_pass, data, starts):
            log_emissions, log_predicted, smoothed, held_out = (x[:, places].T for x in by_row)
            log_last = log_last[:, : self.thresholds.max()]
            yield Pass(float(value), log_emissions, log_predicted, smoothed, held_out, log_last)

    def possible_passes(self, rows: Rows, starts: np.ndarray | None = None) -> Iterator[Pass]:
        """Yield the `passes`, but refuse rows that have zero probability and so no states."""
        for one in self.passes(rows, starts):
            check_possible(one.value)
            yield one

    def first_pass(self, rows: Rows) -> Pass:
        """Run the forward and backward passes under the first draw."""
        return next(self.passes(rows))

    def log_likelihood(self, rows: Rows) -> float:
        """Return the log-likelihood of the rows under the first draw."""
        return float(self._run(_log_likelihood, self.hsmm.pad(rows, self.thresholds)[0]))

    def mean_smoothed(self, rows: Rows) -> np.ndarray:
        """Return the (rows, K) probabilities of the states given all rows, averaged over draws."""
        data, places = self.hsmm.pad(rows, self.thresholds)
        total = None
        for value, smoothed in self._run_each(_value_and_smoothed, data):
            check_possible(value)
            total = smoothed if total is None else total + smoothed
        assert total is not None
        return total[places] / len(self)

    def smoothed(self, rows: Rows) -> np.ndarray:
        """Return the (rows, K) probabilities of the states given all rows, under the first draw.

        This is quicker than `mean_smoothed`, but has absolute errors near 1e-15, and does not
        check that the rows are possible.
        """
        data, places = self.hsmm.pad(rows, self.thresholds)
        return self._run(_smoothed, data)[:, places].T

    def best_path(self, rows: Rows) -> np.ndarray:
        """Return the most probable path of states under the first draw."""
        data, places = self.hsmm.pad(rows, self.thresholds)
        # The kernel skips the padding of a table of ages, but Viterbi's recursion cannot.
        data = data._replace(ages=data.ages[: table_width(self.thresholds, "jax")])
        path = self._run(_best_path, data)[places].astype(np.int64)
        if path[0] < 0:
            raise ValueError(_IMPOSSIBLE)
        return path


def check_possible(log_likelihoods: Array | float) -> None:
    """Refuse to condition on rows that have zero probability."""
    if not np.isfinite(log_likelihoods).all():
        raise ValueError(_IMPOSSIBLE)


def log_forecast_density(
    log_predicted: np.ndarray, log_emissions: np.ndarray, rows: Rows
) -> np.ndarray:
    """Return each row's log density given the earlier rows, without the emission weight."""
    return log_sum(log_predicted + log_emissions / rows.emission_weight)
