"""How long visits last, and how terms on the hazard or on the mean dwell change that.

Their sum at a row is a *stretch*: the mean dwell less 1 is multiplied by its exponential, and the
row's hazards are those of the law with that mean. They are blended from tables at fixed stretches,
which lie closest together near 0. Being fixed, they make no row depend on any other.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from ..families import Dwell
from ..families._dwells import EndlessDwell
from ..families._shortest import split_shortest
from ..families._survival import NEVER
from ..families.laws import namespace
from ..likelihood._blend import LARGEST_LOGIT, MARGIN, Blend
from ._beliefs import Beliefs
from ._blocks import Block, find_blocks, value_shape, widest_shapes
from ._parameter import Kind, Parameter, Params
from ._predictor import Predictor, Regressors, moved

LARGEST_STRETCH = float(np.log(15))
"""The limit on a stretch, either way. Terms that add up to more have no further effect."""

_UNIT = 0.3  # the stretch up to which the knots are about evenly spaced


class Knots(NamedTuple):
    """The fixed stretches at which the hazards are tabulated, for blending in between."""

    spacing: float  # between knots, on the scale of arcsinh(stretch / unit)

    @property
    def _n_each_side(self) -> int:
        return int(np.ceil(np.arcsinh(LARGEST_STRETCH / _UNIT) / self.spacing + MARGIN))

    @property
    def n_knots(self) -> int:
        return 2 * self._n_each_side + 1

    @property
    def stretches(self) -> np.ndarray:
        """The stretch at each knot, rising from beyond one limit to beyond the other."""
        return _UNIT * np.sinh(self.spacing * (np.arange(self.n_knots) - self._n_each_side))

    def positions(self, stretches: Array) -> Array:
        """Return where these stretches lie among the knots, counted in knots from the first."""
        xp, ratios = namespace(stretches), bounded(stretches) / _UNIT
        # This is arcsinh, which XLA works out at several times the cost.
        return self._n_each_side + xp.log(ratios + xp.sqrt(1 + ratios**2)) / self.spacing


USUAL_KNOTS, CLOSE_KNOTS = Knots(0.2), Knots(0.08)
"""The two spacings of knots. The answers of saved models depend on them, so they must stay."""


def bounded(stretches: Array) -> Array:
    """Hold stretches within `LARGEST_STRETCH` either way."""
    return namespace(stretches).clip(stretches, -LARGEST_STRETCH, LARGEST_STRETCH)


@dataclass(frozen=True)
class Dwells:
    """Each state's dwell family, and any terms that shift its hazard or stretch its mean."""

    families: tuple[Dwell, ...]
    hazard: Predictor | None = None
    stretch: Predictor | None = None

    @cached_property
    def blocks(self) -> list[Block[Dwell]]:
        """The groups of states that share a family."""
        return find_blocks(self.families, "dwell_")

    @property
    def absorbing(self) -> np.ndarray:
        """Whether each state is one that is never left."""
        return np.array([isinstance(family, EndlessDwell) for family in self.families])

    @property
    def known_means(self) -> np.ndarray:
        """Each state's mean dwell where its family fixes that, and NaN where it is a parameter."""
        return np.array([family._known_mean for family in self.families])

    @property
    def shortest(self) -> np.ndarray:
        """Each state's shortest possible visit, in steps."""
        return np.array([split_shortest(family)[1] for family in self.families])

    def stretched_means(self, means: Array, stretches: Array) -> Array:
        """Scale the part of each mean dwell that lies above the state's shortest visit."""
        return self.shortest + moved(means - self.shortest, stretches, "log")

    def parameters(self, beliefs: Beliefs) -> list[Parameter]:
        """Return the parameters of the families, each with an entry for every state."""
        laws = [family.priors(beliefs.of_dwell(j)) for j, family in enumerate(self.families)]
        parameters = []
        shapes = widest_shapes(self.blocks)
        if not self.absorbing.all():
            shapes.setdefault("mean", ())
        for name, shape in shapes.items():
            slots = [
                (of_state[name], (j, *map(slice, value_shape(of_state[name]))))
                for j, of_state in enumerate(laws)
                if name in of_state
            ]
            is_mean = name == "mean"
            constants = self.known_means if is_mean else np.full((len(laws), *shape), np.nan)
            dims = ("state", *[f"dwell_{name}_term"] * len(shape))
            kind: Kind = "location" if is_mean else "shape"
            parameter = Parameter.of(f"dwell_{name}", dims, kind, constants, slots)
            parameters.append(replace(parameter, shown=parameter.shown | is_mean))
        return parameters

    @property
    def predictors(self) -> list[Predictor]:
        """The sums of terms that act on the hazard and on the mean dwell, if there are any."""
        return [predictor for predictor in (self.hazard, self.stretch) if predictor is not None]

    def coefficients(self, beliefs: Beliefs) -> list[Parameter]:
        """Return the coefficients of the terms, and the roughness of any smooths."""
        parameters = []
        for predictor in self.predictors:
            moves = ~self.absorbing if predictor is self.hazard else np.isnan(self.known_means)
            if not moves.any():
                raise ValueError(
                    "A TableDwell has no mean for terms on 'dwell_mean' to move. Put them on "
                    "'hazard', or use another dwell family."
                )
            free = np.outer(moves, np.ones(predictor.width, bool))
            scale, units = beliefs.prior.switching_scale, beliefs.units_of(predictor)
            parameters += predictor.parameters(["state"], free, scale, units)
        return parameters

    def means(self, params: Params) -> Array:
        """Return each state's mean dwell where every term is 0, or infinity if it absorbs."""
        return params.get("dwell_mean", np.full(len(self.families), np.inf))

    def with_means(self, means: Array) -> Params:
        """Return the parameters that give the states these mean dwells."""
        return {} if self.absorbing.all() else {"dwell_mean": means}

    def guess(self, labels: np.ndarray, visits: np.ndarray) -> Params:
        """Guess the mean dwells, from the state of each row and the state of each visit."""
        n_rows = np.bincount(labels, minlength=len(self.families)) + 1
        n_visits = np.bincount(visits, minlength=len(self.families)) + 1
        # Crude labels flicker, and a mean at the shortest visit would be hard to move away from.
        return self.with_means(np.maximum(0.5 + n_rows / n_visits, 2 * self.shortest - 1))

    def family_params(self, params: Params) -> Params:
        """Pick out the parameters of the families, which are all that `tables` needs."""
        names = (block.prefix + name for block in self.blocks for name in block.shapes)
        return {name: params[name] for name in names}

    def tables(self, length: int, params: Params) -> tuple[Array, Array]:
        """Return every state's log pmf and log survival, as (K, length) and (K, length + 1)."""
        tables = []
        for block in self.blocks:
            table = jax.vmap(partial(block.family.table, length), axis_size=len(block.members))
            tables.append(table(**block.select(params)))
        if len(tables) == 1:
            return tables[0]
        order = np.argsort(np.concatenate([block.members for block in self.blocks]))
        log_pmf, log_survival = (jnp.concatenate(parts) for parts in zip(*tables, strict=True))
        return log_pmf[order], log_survival[order]

    def shifts(self, params: Params, x: Regressors) -> Array:
        """Return what terms add to the hazards' logits: (..., K, T), or (K, 0) without any."""
        if self.hazard is None:
            return np.zeros((len(self.families), 0))
        return self.hazard.shifts(params, x)

    def stretches(self, params: Params, x: Regressors) -> Array:
        """Return the sums of the terms on the mean dwell: (..., K, T), or (K, 0) without any."""
        if self.stretch is None:
            return np.zeros((len(self.families), 0))
        return self.stretch.shifts(params, x)

    def stretched(self, params: Params, by: Array) -> Params:
        """Return the parameters with each state's mean dwell stretched `by` its own amount."""
        return params | self.with_means(
            np.asarray(self.stretched_means(self.means(params), bounded(by)))
        )

    def at_longest(self, params: Params, x: Regressors) -> Params:
        """Return the parameters with the longest mean that each state has at any of the rows."""
        if self.stretch is None:
            return params
        return self.stretched(params, self.stretches(params, x).max(axis=-1))

    @property
    def knots(self) -> Knots:
        """The knots of the blend, which lie closer together if any law is sharply peaked."""
        return CLOSE_KNOTS if any(one._is_peaked for one in self.families) else USUAL_KNOTS

    def knot_tables(self, length: int, params: Params) -> Array:
        """Return the logits of the hazards at each of the `knots`, as (K, knots, length)."""

        def logits(stretch: Array) -> Array:
            means = self.stretched_means(params["dwell_mean"], stretch)
            return hazard_logits(*self.tables(length, params | {"dwell_mean": means}))

        tables = jax.vmap(logits, out_axes=1)(self.knots.stretches)
        return jnp.clip(tables, -LARGEST_LOGIT, LARGEST_LOGIT)

    def blend(self, length: int, params: Params, x: Regressors) -> Blend | None:
        """Return the knots' tables and each row's place among them, if means are stretched."""
        if self.stretch is None:
            return None
        positions = self.knots.positions(self.stretches(params, x))
        return Blend(self.knot_tables(length, params), positions)


def hazard_logits(log_pmf: Array, log_survival: Array) -> Array:
    """Return the log odds of leaving at each age, which are P(D = d) / P(D > d).

    Where no mass is left, leaving is certain.
    """
    later = log_survival[..., 1:]
    return namespace(log_pmf).where(later <= NEVER, -NEVER, log_pmf - later)
