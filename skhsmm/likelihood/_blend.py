"""Hazards that change with a predictor, found by interpolating between a few tables.

Each state has a table of logits at each of a few *knots*, and each row has a *position* among
them. Between knots the logits follow a Catmull-Rom cubic. The cubic is evaluated only at *nodes*,
16 to a knot, and a row's hazard is a quadratic B-spline of the hazards at its three nearest nodes.
So the kernel needs no exponential at a row, and the likelihood is still smooth in the position.

These functions run in both JAX and NumPy.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array

MARGIN = 1.5
"""Positions must keep this far from the first knot and the last."""

LARGEST_LOGIT = 500.0
"""Tables must stay within this, so that the hazards of a cubic that overshoots are not 0 or 1."""

_NODES_PER_KNOT = 16


class Blend(NamedTuple):
    """Tables of hazards at some knots, with each row's position among the knots.

    It takes the place of a chain's single table of logits.
    """

    tables: Array  # (K, G, W) logits of the hazards at each of G knots
    positions: Array  # (K, T) of each row, counted in knots from 0


def nearby_knots(positions: Array, n_knots: int) -> Array:
    """Return the five knots whose tables affect each position, on a new last axis."""
    xp = _namespace(positions)
    nearest = xp.clip(xp.floor(positions + 0.5), 2, n_knots - 3)
    return nearest.astype("int32")[..., None] + np.arange(-2, 3, dtype="int32")


def node_weights(knots: Array, positions: Array) -> tuple[Array, Array]:
    """Return the (..., 3, 5) weights of the knots in three nodes, and the nodes' (..., 3, 1)."""
    xp = _namespace(positions)
    in_nodes = positions[..., None] * _NODES_PER_KNOT
    nodes = xp.floor(in_nodes + 0.5) + np.arange(-1.0, 2.0)
    cubic = _catmull_rom(xp.abs(nodes[..., None] / _NODES_PER_KNOT - knots[..., None, :]))
    offset = in_nodes - nodes[..., 1:2]
    spline = [(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2]
    return cubic, xp.stack(spline, -2)


def blended_logits(knots: Array, tables: Array, positions: Array) -> Array:
    """Interpolate the (..., 5, W) tables of the `nearby_knots` to (..., W) logits at positions."""
    xp = _namespace(positions)
    cubic, weights = node_weights(knots, positions)
    logits = cubic @ tables
    root_odds = xp.exp(logits / 2)
    total = root_odds + 1 / root_odds
    leave = xp.sum(weights * root_odds / total, axis=-2)
    stay = xp.sum(weights / root_odds / total, axis=-2)
    return xp.log(leave) - xp.log(stay)


def logits_at(tables: Array, positions: Array) -> Array:
    """Interpolate (..., G, W) tables to (..., W) logits, each at its own position."""
    knots = nearby_knots(positions, tables.shape[-2])
    nearby = _namespace(positions).take_along_axis(tables, knots[..., None], axis=-2)
    return blended_logits(knots, nearby, positions)


def _catmull_rom(distance: Array) -> Array:
    """Return the weight that a Catmull-Rom cubic gives to a knot at this distance."""
    xp = _namespace(distance)
    near = 1 + distance**2 * (1.5 * distance - 2.5)
    far = (1 - distance) * (2 - distance) ** 2 / 2
    return xp.where(distance < 1, near, xp.where(distance < 2, far, 0.0))


def _namespace(array: Array) -> ModuleType:
    return np if isinstance(array, np.ndarray) else jnp
