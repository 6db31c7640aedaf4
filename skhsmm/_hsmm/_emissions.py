"""The emissions: the law of what is observed in each state, and the terms that move it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from ..families import Emission
from ..families._base import Peak
from ..families.laws import Law, LogNormal, namespace
from ._beliefs import Beliefs
from ._blocks import Block, find_blocks, widest_shapes
from ._parameter import Parameter, Params, WithoutZeros
from ._predictor import SHRUNK, Predictor, Regressors, moved
from ._rows import Padded, Rows


class Regression(NamedTuple):
    """An observed column, and the predictors of its mean."""

    column: int
    logged: bool
    predictors: list[Predictor]


def regression_guess(
    regressions: Sequence[Regression], n_states: int, rows: Rows, labels: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Regress each column on its terms within each label, to give the search a start.

    Return the coefficients, and the observed values with the effect of the terms taken out.
    """
    y = rows.y.copy()
    params = {
        predictor.name: np.zeros((n_states, y.shape[1], predictor.width))
        for regression in regressions
        for predictor in regression.predictors
    }
    for column, logged, predictors in regressions:
        used = [np.array(p.acts_on[column]) & (np.array(p.smooths) != SHRUNK) for p in predictors]
        curved = np.concatenate([p.smooths for p in predictors])[np.concatenate(used)] >= 0
        parts = [
            rows.x[p.name][:, column] if p.of_each_column else rows.x[p.name] for p in predictors
        ]
        x = np.nan_to_num(
            np.hstack([part[:, mask] for part, mask in zip(parts, used, strict=True)])
        )
        ends = np.cumsum([mask.sum() for mask in used])[:-1]
        for state in range(n_states):
            members = labels == state
            slopes = _slopes(x[members], y[members, column], logged, curved)
            shifts = x[members] @ slopes
            if logged:
                y[members, column] *= np.exp(-np.clip(shifts, -20, 20))
            else:
                y[members, column] -= shifts
            for predictor, mask, part in zip(predictors, used, np.split(slopes, ends), strict=True):
                params[predictor.name][state, column, mask] = part
    return params, y


def _slopes(x: np.ndarray, y: np.ndarray, logged: bool, curved: np.ndarray) -> np.ndarray:
    """Regress `y`, or its log, on `x` by least squares, with a ridge on the `curved` columns.

    The curves of a smooth have a total variance of 1. So a ridge of 1 says that the whole curve is
    about as large as the noise, which is enough to keep it tame where a label has no rows.
    """
    seen = y > 0 if logged else ~np.isnan(y)
    if seen.sum() <= 2 * np.sum(~curved) + 2:
        return np.zeros(x.shape[1])
    response = np.log(y[seen]) if logged else y[seen]
    centred = x[seen] - x[seen].mean(axis=0)
    # A regressor that hardly varies within the label would get a wild slope.
    spreads = np.where(
        centred.std(axis=0) > 1e-9 * np.abs(x).max(axis=0), centred.std(axis=0), np.inf
    )
    spreads[curved] = 1.0
    design = np.vstack([centred / spreads, np.eye(len(curved))[curved]])
    response = np.append(response - response.mean(), np.zeros(curved.sum()))
    return np.linalg.lstsq(design, response, rcond=1e-3)[0] / spreads


TRIALS = "emission_trials"
"""The target of terms that estimate nothing, and only pass each row's trials to a family."""


@dataclass(frozen=True)
class Emissions:
    """Each observed column's emission family, and the terms that move their parameters."""

    families: tuple[Emission, ...]
    n_states: int
    predictors: tuple[Predictor, ...] = ()

    @cached_property
    def blocks(self) -> list[Block[Emission]]:
        """The groups of columns that share a family."""
        return find_blocks(self.families, "emission_")

    @property
    def has_regressors(self) -> bool:
        return bool(self.predictors)

    @property
    def means_with_zeros(self) -> list[tuple[str, str]]:
        """The name of each mean that counts extra zeros in, with the name of their share."""
        pairs = filter(None, (family._mean_and_zeros for family in self.families))
        return [(f"emission_{mean}", f"emission_{zeros}") for mean, zeros in pairs]

    def block_of(self, column: int) -> Block[Emission]:
        """Return the block that an observed column belongs to."""
        return next(block for block in self.blocks if column in block.members)

    def link(self, column: int, target: str) -> str | None:
        """Name the link on which terms move a column's parameter, or None if they cannot."""
        block, name = self.block_of(column), target.removeprefix("emission_")
        family = block.family
        if name == "mean" and type(family).shifted is not Emission.shifted:
            return family.link
        return block.declarations[name].link if name in block.declarations else None

    def parameters(self, beliefs: Beliefs) -> list[Parameter]:
        """Return the parameters of the families, each with entries by state and column."""
        slots: dict[str, list[tuple[Law, tuple]]] = {}
        for block in self.blocks:
            for j, laws in enumerate(self._laws(block, beliefs)):
                for name, law in laws.items():
                    slots.setdefault(name, []).append((law, (j, *block.index(name))))
        shapes = widest_shapes(self.blocks)
        named = {name: self._parameter(name, shape, slots[name]) for name, shape in shapes.items()}
        for block in self.blocks if beliefs.without_zeros else ():
            if block.family._mean_and_zeros is not None:
                mean, zeros = block.family._mean_and_zeros
                laws_of_means = [laws[mean] for laws in self._laws(block, beliefs)]
                index = block.index(mean)
                named[mean] = _without_zeros(named[mean], named[zeros].name, laws_of_means, index)
        return list(named.values())

    def _laws(self, block: Block[Emission], beliefs: Beliefs) -> Iterator[dict[str, Law]]:
        """Yield each state's priors for a block. Equal priors are built only once."""
        known: dict[tuple, dict[str, Law]] = {}
        for j in range(self.n_states):
            columns = beliefs.of_columns(j)
            of_block = tuple(columns[c] for c in block.members)
            if of_block not in known:
                known[of_block] = block.family.joint_priors(of_block)
            yield known[of_block]

    def _parameter(self, name: str, shape: tuple, slots: list[tuple[Law, tuple]]) -> Parameter:
        """Assemble one parameter from its priors, with NaN in the columns that lack it."""
        role = next(b.declarations[name].role for b in self.blocks if name in b.shapes)
        constants = np.full((self.n_states, len(self.families), *shape), np.nan)
        dims = ("state", "column", *[f"emission_{name}_term"] * len(shape))
        if len(shape) > 1 and name.startswith("component_"):
            dims = (*dims[:2], "component", *dims[3:])
        shown = np.zeros(constants.shape, bool)
        for law, index in slots:
            shown[index] = law._distinct
        return replace(Parameter.of(f"emission_{name}", dims, role, constants, slots), shown=shown)

    def coefficients(self, beliefs: Beliefs) -> list[Parameter]:
        """Return the coefficients of all terms, and the roughness of any smooths."""
        return [one for each in self.predictors for one in self._coefficients(each, beliefs)]

    def _coefficients(self, predictor: Predictor, beliefs: Beliefs) -> list[Parameter]:
        """Return one predictor's coefficients, which are free in the columns that it acts on."""
        free, prior = np.array(predictor.acts_on), beliefs.prior
        columns, dims = range(len(self.families)), ["state", "column"]
        if predictor.target == TRIALS:
            ones = np.tile(free, (self.n_states, 1, 1)).astype(float)
            return [
                Parameter.of(predictor.name, (*dims, predictor.last_dim), "coefficient", ones, [])
            ]
        links = np.array([self.link(column, predictor.target) for column in columns])
        is_mean = predictor.target == "emission_mean"
        scales = np.where(is_mean | (links == "identity"), prior.coef_scale, 1.0)[:, None]
        units = beliefs.units_of(predictor)
        if is_mean and predictor.of_each_column:
            scales, units = np.array(prior.ar_scale), np.ones(predictor.width)
        if self._is_multinomial(predictor):
            name = predictor.target.removeprefix("emission_")
            sizes = np.array([self.block_of(c).shapes.get(name, (0,))[0] for c in columns])
            categories = np.arange(sizes.max())
            but_the_first = (categories > 0) & (categories < sizes[:, None])
            free = free[:, None] & but_the_first[..., None]
            scales, units = scales[:, None], units[..., None, :]
            dims.append(f"{predictor.target}_term")
        free = np.broadcast_to(free, (self.n_states, *free.shape))
        return predictor.parameters(dims, free, scales, units)

    def _is_multinomial(self, predictor: Predictor) -> bool:
        """Whether it moves a vector of probabilities, whose entries each have coefficients."""
        columns = np.flatnonzero(np.any(predictor.acts_on, axis=1))
        return self.link(columns[0], predictor.target) == "softmax"

    def guess(self, blank: Params, rows: Rows, labels: np.ndarray) -> Params:
        """Guess each state's parameters from the rows with its label, or else keep `blank`'s."""
        names = [block.prefix + name for block in self.blocks for name in block.shapes]
        params = {name: blank[name].copy() for name in names}
        coefficients, y = regression_guess(self._regressions, self.n_states, rows, labels)
        y = self.per_trial(y, rows.x)
        for block in self.blocks:
            of_block = {name: value.copy() for name, value in block.select(params).items()}
            for j in range(self.n_states):
                guess = block.family.joint_guess(y[labels == j][:, block.members].T)
                for name, value in guess.items():
                    of_block[name][j] = np.where(np.isnan(value), of_block[name][j], value)
            block.update(params, of_block)
        return params | coefficients

    def per_trial(self, y: np.ndarray, x: dict[str, np.ndarray]) -> np.ndarray:
        """Return the (rows, columns) values, as shares where the trials differ by row."""
        for predictor in (one for one in self.predictors if one.target == TRIALS):
            y = y / np.maximum(x[predictor.name] @ np.transpose(predictor.acts_on), 1)
        y = y.copy()
        for block in self.blocks:
            y[:, block.members] = block.family._comparable(y[:, block.members].T).T
        return y

    def residuals(self, rows: Rows, labels: np.ndarray) -> np.ndarray:
        """Return the values less the least-squares effect of the terms within each label."""
        return regression_guess(self._regressions, self.n_states, rows, labels)[1]

    @cached_property
    def _regressions(self) -> list[Regression]:
        """The columns whose mean moves in a way that least squares can follow."""
        found = []
        for column, family in enumerate(self.families):
            on_mean = [p for p in self._predictors_of([column]) if p.target == "emission_mean"]
            has_mean = "mean" in self.block_of(column).shapes and family.support != "circle"
            if on_mean and (has_mean or family._adds) and family.link in ("identity", "log"):
                found.append(Regression(column, family.link == "log", on_mean))
        return found

    def _predictors_of(self, columns: np.ndarray | list[int]) -> list[Predictor]:
        """Return the predictors that act on any of these observed columns."""
        return [one for one in self.predictors if any(any(one.acts_on[c]) for c in columns)]

    def _shifts(
        self, block: Block[Emission], columns: np.ndarray | list[int], of: Callable
    ) -> Params:
        """Add up ``of(predictor)`` over the predictors on these columns, for each parameter."""
        shifts: Params = {}
        for predictor in self._predictors_of(columns):
            name = predictor.target.removeprefix(block.prefix)
            by = of(predictor)
            if self._is_multinomial(predictor):
                by = by[..., : block.shapes[name][0]]
            shifts[name] = shifts[name] + by if name in shifts else by
        return shifts

    def log_densities(self, params: Params, data: Padded) -> Array:
        """Return the (K, T) log density of each row's observed values in each state."""
        by_block = []
        for block, observed in zip(self.blocks, data.observed, strict=True):
            columns = slice(None) if block.everyone else block.members
            of_block = block.select(params)
            by_row = partial(_shifts_by_row, params, data.x, columns)
            if shifts := self._shifts(block, block.members, by_row):
                of_block = jax.vmap(jax.vmap(partial(_moved, block)))(of_block, shifts)
            of_state = partial(block.family.joint_log_density, data.y[columns], observed)
            by_block.append(jax.vmap(of_state, axis_size=self.n_states)(of_block))
        return sum(by_block[1:], start=by_block[0])

    def masks(self, observed: np.ndarray) -> tuple:
        """Convert the (C, T) mask of observed values to the form that each block's family takes."""
        return tuple(block.family._mask(observed[block.members]) for block in self.blocks)

    def column(self, params: Params, column: int, x: dict[str, np.ndarray]) -> Params:
        """Return one column's parameters at some rows, as (draw, rows or 1, K, ...) arrays.

        The regressors have their rows first or, if each draw has its own, their draws.
        """
        block = self.block_of(column)
        place = list(block.members).index(column)
        at_origin = {name: value[:, None, :, place] for name, value in block.select(params).items()}
        by_draw = partial(_shifts_by_draw, params, x, column)
        return _moved(block, at_origin, self._shifts(block, [column], by_draw))

    def levels(self, params: Params) -> Array:
        """Return the (..., K, C) mean of each column in each state, where every term is 0."""
        levels = [block.family.expectation(block.select(params)) for block in self.blocks]
        order = np.argsort(np.concatenate([block.members for block in self.blocks]))
        return namespace(*levels).concatenate(levels, axis=-1)[..., order]

    def peaks(self, params: Params) -> Iterator[tuple[np.ndarray, Peak]]:
        """Yield the places where a density could collapse onto a single value.

        Each item holds a block's columns, and the (K, columns) centres and widths of one peak.
        """
        for block in self.blocks:
            yield from ((block.members, peak) for peak in block.family._peaks(block.select(params)))

    def correlations(self, params: Params) -> list[Array]:
        """Return the (K, n, n) correlation matrices of each family that has any."""
        return [one for b in self.blocks for one in b.family._correlations(b.select(params))]

    @property
    def level(self) -> str | None:
        """The name of the parameter that sets the first column's level, if there is one."""
        block = self.blocks[0]
        locations = (name for name, one in block.declarations.items() if one.role == "location")
        return next((block.prefix + name for name in locations if not block.shapes[name]), None)


def _without_zeros(mean: Parameter, zeros: str, laws: list[Law], index: tuple) -> Parameter:
    """Let each state's law, for the entries at `index`, hold for the mean without extra zeros."""
    prior = mean.without_zeros or WithoutZeros(zeros, *np.full((2, *mean.shape), np.nan))
    for j, law in enumerate(laws):
        if isinstance(law, LogNormal):
            prior.locs[j, *index], prior.scales[j, *index] = law.loc, law.scale
    return replace(mean, without_zeros=prior)


def _shifts_by_row(
    params: Params, x: Regressors, columns: slice | np.ndarray, predictor: Predictor
) -> Array:
    """Return a predictor's sum at each row, as (K, columns, T) and then any categories."""
    coefficients, regressors = params[predictor.name][:, columns], x[predictor.name]
    if predictor.of_each_column:
        for_categories = tuple(range(1, coefficients.ndim - 2))
        regressors = jnp.expand_dims(regressors[columns], for_categories)
        shifts = (coefficients[..., None] * regressors).sum(axis=-2)
    else:
        shifts = coefficients @ regressors
    return jnp.moveaxis(shifts, -1, 2)


def _shifts_by_draw(
    params: Params, x: dict[str, np.ndarray], column: int, predictor: Predictor
) -> np.ndarray:
    """Return a predictor's sum for one column, as (draw, rows, K) and then any categories."""
    coefficients, regressors = params[predictor.name][:, :, column], x[predictor.name]
    regressors = regressors[..., column, :] if predictor.of_each_column else regressors
    of_draws = "drp" if regressors.ndim == 3 else "rp"
    return np.einsum(f"dk...p,{of_draws}->drk...", coefficients, np.nan_to_num(regressors))


def _moved(block: Block[Emission], params: Params, shifts: Params) -> Params:
    """Apply shifts to a family's parameters.

    The family itself says how its mean moves. Every other parameter moves on its declared link.
    """
    if "mean" in shifts:
        params = block.family.shifted(params, shifts["mean"])
    params = dict(params)
    if "trials" in shifts:
        params["trials"] = shifts["trials"]
    for name in (name for name in shifts if name not in ("mean", "trials")):
        link, by = block.declarations[name].link, shifts[name]
        if link != "softmax":
            by = by.reshape(by.shape + (1,) * len(block.shapes[name]))
        value = moved(params[name], by, link, float(np.min(block.laws[name].floor)))
        params = block.family._replaced(params, name, value)
    return params
