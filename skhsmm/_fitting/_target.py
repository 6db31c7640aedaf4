"""The log density that every method of inference works on, with EM's E-step as a by-product."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hsmm._draws import Draws
from .._hsmm._hazards import Hazards
from .._hsmm._model import HSMM
from .._hsmm._parameter import Params
from .._hsmm._rows import Padded, Rows
from .._hsmm._space import Maps, Space
from .._hsmm._specification import Specification
from .._runtime._arrays import Array
from .._runtime._compile import Shared, compiled
from ..families._survival import IMPOSSIBLE
from ..inference._density import Density
from ..inference._optimiser import Box, Curvature, Maximum, maximise, rough_diagonal
from ..likelihood._sweep import chain_log_likelihood, sweep

# A call costs as much as a pass over a short series, so it serves several points where they fit.
_MOST_AT_ONCE = 8
_CELLS_AT_ONCE = 2**17
_CELLS_FOR_A_THREAD = 2**15


class Expectation(NamedTuple):
    """The result of an E-step: the log density at one point, and the expected counts there."""

    value: float
    gradient: np.ndarray
    states: np.ndarray  # (K, T) P(state | all rows)
    exits: np.ndarray  # (K,) the expected number of visits that end
    by_transitions: np.ndarray  # (K, K) the gradient by the log of each probability
    logits: np.ndarray  # (K, W) of the hazards


def _at_point(
    log_prior: Callable,
    hsmm: HSMM,
    theta: Array,
    whole: Array,
    arguments: tuple[Maps, Padded, Array],
) -> tuple[Array, Array, Array]:
    """Run the forward and backward passes at one point.

    Return the gradient followed by the value, the (K, T) probabilities of the states, and one table
    with the other fields of an `Expectation`. The emissions' gradient is 0 unless `whole`.
    """
    maps, data, weight = arguments
    params, to_theta = jax.vjp(maps.constrain, theta)
    log_emissions = partial(hsmm.log_emissions, data=data)
    chain, from_chain = jax.vjp(partial(hsmm.chain, data=data), params)
    found = sweep(log_emissions(params), chain, data.layout, hsmm.backend)

    def from_emissions() -> Params:
        return jax.vjp(log_emissions, params)[1](found.smoothed)[0]

    (by_chain,) = from_chain(found.d_chain)
    by_emissions = jax.lax.cond(whole, from_emissions, lambda: jax.tree.map(jnp.zeros_like, params))
    (gradient,) = to_theta(jax.tree.map(jnp.add, by_chain, by_emissions))
    prior, by_prior = jax.value_and_grad(log_prior)(theta, maps, weight)

    exits = found.d_transitions.sum(axis=(0, 2))
    by_transitions = hsmm.transitions.matrix(by_chain) * hsmm.transitions.matrix(params)
    table = jnp.column_stack([exits, by_transitions, chain.logits])
    return jnp.append(gradient + by_prior, found.value + prior), found.smoothed, table


def _at_points(
    log_prior: Callable,
    static: tuple,
    n_tables: int,
    thetas: Array,
    options: Array,
    arguments: tuple,
) -> tuple[Array, Array]:
    """Run `_at_point` at each point in use, within one compiled loop.

    Return a row with the gradient and value of each point, and the other results of the last
    `n_tables` points.
    """
    count, whole = options
    hsmm, data = static[0], arguments[1]

    def one(i: Array, results: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        prior = partial(log_prior, *static)
        row, states, table = _at_point(prior, hsmm, thetas[i], whole > 0, arguments)
        rows, tables = results
        return rows.at[i].set(row), tables.at[i % n_tables].set(jnp.hstack([table, states]))

    width = 1 + hsmm.n_states + len(data.ages) + data.y.shape[1]
    rows = jnp.zeros((len(thetas), thetas.shape[1] + 1))
    tables = jnp.zeros((n_tables, hsmm.n_states, width))
    return jax.lax.fori_loop(0, count, one, (rows, tables))


@dataclass(frozen=True)
class ExpectingDensity(Density):
    """The log density of an HSMM, which can also give EM's expected counts.

    Its `function` must be the log-likelihood plus `log_prior`. Samplers differentiate that
    function. EM does not call it, but runs `_at_point`, which gets the counts in the same sweep.
    """

    log_prior: Callable = field(kw_only=True)
    n_ages: int = field(kw_only=True)
    places: slice | np.ndarray = field(kw_only=True)  # where the rows lie after padding
    n_cells: int = field(kw_only=True)  # states times padded rows

    @property
    def at_once(self) -> int:
        """The most points that `expect_each` takes."""
        return max(min(_CELLS_AT_ONCE // self.n_cells, _MOST_AT_ONCE, self._batch_size), 1)

    @property
    def worth_a_thread(self) -> int:
        """The fewest points that take longer to evaluate than a thread takes to start."""
        return max(_CELLS_FOR_A_THREAD // self.n_cells, 1)

    @cached_property
    def _program(self) -> Callable:
        examples = np.zeros((self._batch_size, self.size)), np.zeros(2, int), self.arguments
        return compiled(_at_points, (self.log_prior, self.static, self.at_once), *examples)

    def _run(self, thetas: np.ndarray, whole: bool) -> tuple[np.ndarray, Array]:
        padded = np.zeros((self._batch_size, self.size))
        padded[: len(thetas)] = thetas
        rows, by_products = self._program(padded, np.array([len(thetas), whole]), self.arguments)
        rows = np.array(rows)[: len(thetas)]
        rows[rows[:, -1] < IMPOSSIBLE, -1] = -np.inf
        return rows, by_products

    def _batch(self, thetas: np.ndarray) -> np.ndarray:
        return self._run(thetas, whole=True)[0]

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log density at each point, without the cost of the emissions' gradient."""
        return self._at_each(lambda batch: self._run(batch, whole=False)[0], thetas)[0]

    def expect(self, theta: np.ndarray, *, whole: bool) -> Expectation:
        """Run the E-step at one point.

        Unless the gradient is to be `whole`, it leaves out the emissions, which cost most.
        """
        return self.expect_each(theta[None], whole=whole)[0]

    def expect_each(self, thetas: np.ndarray, *, whole: bool) -> list[Expectation]:
        """Run the E-step at each of up to `at_once` points."""
        rows, tables = self._run(thetas, whole)
        return list(map(self._expectation, rows, np.asarray(tables)))

    def _expectation(self, row: np.ndarray, table: np.ndarray) -> Expectation:
        """Unpack what the compiled program returns for one point."""
        first_age = 1 + len(table)
        first_row = first_age + self.n_ages
        return Expectation(
            value=float(row[-1]) if np.isfinite(row).all() else -np.inf,
            gradient=row[:-1],
            states=table[:, first_row:][:, self.places],
            exits=table[:, 0],
            by_transitions=table[:, 1:first_age],
            logits=table[:, first_age:first_row],
        )


OrderedStates = tuple[tuple[int, ...], ...]
"""Groups of states, each of which must have rising levels."""

_LIMIT = 20.0
"""A shape this far from its centre, on the log scale, is as good as at its limit."""

_LEAST_CURVATURE = 4.0  # This keeps a first step in a flat direction near the start.
_MOSTLY_WHOLE = 10  # Counts give a mean dwell if so many visits end for each that is cut off.
_SAMPLED_ROWS = 4096  # Otherwise the mean dwells at so many rows are averaged.
_SOFT_WIDTH = 0.02  # the width of the logistic step that orders levels, in category codes


def log_density(
    hsmm: HSMM, ordered: OrderedStates, theta: Array, maps: Maps, data: Padded, weight: Array
) -> Array:
    """Return the log-likelihood plus `weight` times the log prior."""
    prior = log_prior(hsmm, ordered, theta, maps, weight)
    return log_likelihood(hsmm, maps.constrain(theta), data) + prior


def log_prior(hsmm: HSMM, ordered: OrderedStates, theta: Array, maps: Maps, weight: Array) -> Array:
    """Return the part of the log density that does not depend on the data.

    With a `weight` of 1 it is the log prior. With 0, it is only the penalty of maximum likelihood.
    """
    in_order = log_order_constraint(hsmm, ordered, maps.constrain(theta), weight > 0)
    return in_order + weight * maps.log_prior(theta) - (1 - weight) * maps.penalty(theta)


def log_likelihood(hsmm: HSMM, params: Params, data: Padded) -> Array:
    """Return the log-likelihood of padded rows, in a form that JAX can differentiate."""
    arrays = hsmm.log_emissions(params, data), hsmm.chain(params, data), data.layout
    return chain_log_likelihood(*arrays, hsmm.backend)


def log_order_constraint(
    hsmm: HSMM, ordered: OrderedStates, params: Params, soft: Array | bool
) -> Array | float:
    """Return 0 if each group of states has rising levels, and otherwise -inf.

    This serves where the levels are not parameters, so that no prior can order them. NUTS diverges
    at a hard constraint, so under a prior it is `soft`: a steep logistic in each gap.
    """
    if not ordered:
        return 0.0
    levels = hsmm.emissions.levels(params)[:, 0]
    gaps = jnp.concatenate([jnp.diff(levels[np.array(states)]) for states in ordered])
    hard = jnp.where((gaps >= 0).all(), 0.0, -jnp.inf)
    return jnp.where(soft, jax.nn.log_sigmoid(gaps / _SOFT_WIDTH).sum(), hard)


@dataclass(frozen=True)
class Target:
    """A log posterior or a log-likelihood, as a function of the free coordinates."""

    spec: Specification
    rows: Rows
    thresholds: np.ndarray
    n_threads: int = 1
    least_width: int = 1  # The padded tables have at least so many ages.
    has_all_rows: ClassVar[bool] = True  # A fit in pieces holds only its latest rows.

    @property
    def hsmm(self) -> HSMM:
        return self.spec.hsmm

    @property
    def space(self) -> Space:
        return self.spec.space

    @cached_property
    def density(self) -> ExpectingDensity:
        """The compiled log density, on the padded rows."""
        data, places = self.hsmm.pad(self.rows, self.thresholds)
        width = max(len(data.ages), self.least_width)
        data = data._replace(ages=np.arange(1, width + 1))
        arguments = Shared.of((self.space.maps, data, np.float64(self.spec.bayesian)))
        static = self.hsmm, self.spec.order_constraints
        return ExpectingDensity(
            log_density,
            static,
            arguments,
            self.space.size,
            self.n_threads,
            log_prior=log_prior,
            n_ages=width,
            places=places,
            n_cells=self.hsmm.n_states * data.y.shape[1],
        )

    @cached_property
    def of_dwells(self) -> np.ndarray:
        """A mask of the coordinates that belong to the dwell families."""
        blocks = self.hsmm.dwells.blocks
        names = (block.prefix + name for block in blocks for name in block.shapes)
        return self.space.coordinates(self.space.parameters[name] for name in names)

    @cached_property
    def box(self) -> Box | None:
        """The bounds on the coordinates under maximum likelihood, or None under a prior.

        Without them a shape could run away, as a dispersion does towards the Poisson law.
        """
        if self.spec.bayesian:
            return None
        space = self.space
        both_ways = space.of_kind("shape") | self.of_dwells
        low = np.where(both_ways | space.of_kind("scale"), space.centre - _LIMIT, -np.inf)
        high = np.where(both_ways, space.centre + _LIMIT, np.inf)
        for table in space.simplices:  # room for the odds to rise together, as `boxed` explains
            high[table] += _LIMIT
        return low, high

    def boxed(self, thetas: np.ndarray) -> np.ndarray:
        """Move each row of `thetas` into the box.

        As the first of some shares vanishes, the odds of all others rise. They come down together,
        since cutting off each one would make those shares equal.
        """
        if self.box is None:
            return thetas
        thetas = thetas.copy()
        for table in self.space.simplices:
            excess = thetas[:, table] - self.space.centre[table] - _LIMIT
            thetas[:, table] -= excess.max(axis=-1, keepdims=True, initial=0)
        return np.clip(thetas, *self.box)

    def at(self, params: Params) -> Draws:
        """Return the model at one set of parameters, ready to be run over rows."""
        return Draws.at(self.hsmm, params, self.thresholds)

    def expected_counts(self, params: Params) -> Expectation:
        """Run the E-step at these parameters, without any lead-in, whose visits are no data."""
        bare = replace(self, rows=replace(self.rows, lead_in=None)) if self.rows.lead_in else self
        point = {name: params[name] for name in self.space.parameters}
        return bare.density.expect(self.space.unconstrain(point), whole=False)

    def mean_dwells(self, params: Params, expected: Expectation | None = None) -> np.ndarray:
        """Return the mean length of each state's visits in these rows, under the rows' own terms.

        It is the expected number of rows over that of visits. Where the ends of sequences cut off
        many visits, those are counted as if each row's terms held for a whole visit.
        """
        dwells, rows = self.hsmm.dwells, self.rows
        if not dwells.predictors:
            return np.asarray(dwells.means(params))
        expected = expected or self.expected_counts(params)
        cut_off = expected.states @ (np.append(rows.starts[1:], True) & ~rows.starts)
        mostly_whole = expected.exits > _MOSTLY_WHOLE * np.maximum(cut_off, 1)
        means = expected.states.sum(axis=1) / np.maximum(expected.exits, 1)
        if mostly_whole.all():
            return means
        some = np.random.default_rng(0).permutation(len(rows))[:_SAMPLED_ROWS]
        held = Hazards(self.at(params), rows[some].regressors).mean_dwells(len(some))[0].T
        weights = expected.states[:, some] + 1e-12  # so that a state without rows has a mean too
        with np.errstate(divide="ignore"):  # An absorbing state's mean is infinite.
            return np.where(mostly_whole, means, weights.sum(axis=1) / (weights / held).sum(axis=1))

    def with_thresholds(self, thresholds: np.ndarray) -> "Target":
        """Return the target under these thresholds, which is itself if they are the same."""
        return (
            self if (thresholds == self.thresholds).all() else replace(self, thresholds=thresholds)
        )

    def curvature(self, theta: np.ndarray) -> Curvature:
        """Measure each coordinate's scale near `theta`, so an optimiser need not learn it."""
        groups = [self.space.coordinates([one]) for one in self.space.parameters.values()]
        diagonal = rough_diagonal(self.density, theta, groups)
        return Curvature.diagonal(1 / np.maximum(diagonal, _LEAST_CURVATURE))

    def maximise(
        self, theta: np.ndarray, curvature: Curvature | None, *, max_iter: int, tol: float
    ) -> Maximum:
        """Climb from `theta` by quasi-Newton steps. A missing `curvature` is measured there."""
        curvature = curvature or self.curvature(theta)
        return maximise(self.density, theta, curvature, max_iter=max_iter, tol=tol, box=self.box)

    def relabelled(self, thetas: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Renumber the states of each row of `thetas` by its own row of `orders`."""
        moved = (orders != np.arange(orders.shape[1])).any(axis=1)
        thetas = thetas.copy()
        if moved.any():
            params = self.spec.relabelled(self.space.constrain(thetas[moved]), orders[moved])
            thetas[moved] = self.space.unconstrain(params)
        return thetas

    def numbering(self, params: Params) -> np.ndarray:
        """Return the order that gives the states of these parameters their final numbers."""
        return self.spec.numbering.rising(self.spec.keys(params)[None])[0]
