"""The dwell family whose logarithm has Student's t law.

JAX's incomplete beta function has no derivative in the degrees of freedom, so the law is integrated
here. For a t variable z, the `arc` asinh(z / sqrt(df)) has a smooth density, proportional to
cosh(arc) ** -df, on which one Gauss-Legendre rule is accurate to about 1e-9 for every df.
"""

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from .._runtime._arrays import Array
from ._base import DwellBelief
from ._dwells import SHORT, RoundedDwell, _excess
from ._special import log_rising
from .laws import Gamma, Law, LogNormal

_TAIL_START = 4.0  # The hazard is constant from so many medians on.
_DEPTH = 30.0  # Integrals end where the log density has fallen by this much.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_GRID = np.linspace(0, 7.5, 256)  # Tail masses are tabulated at these asinh(z), up to z = 900.


class LogTDwell(RoundedDwell):
    """Regular visits with the odd stray one, such as the cycles of a machine.

    The family ``"log_t"``. The logarithm of the dwell minus 1 has Student's t law with a ``scale``
    and ``df`` degrees of freedom, and dwells are rounded to whole steps as in `GammaDwell`.

    That law alone would have no mean, and would need enormous thresholds. So from four times the
    median on, the hazard stays as it is there. ``mean`` is then the mean dwell in steps, stray
    visits included, and no threshold need be much above four medians.

    Examples
    --------
    >>> from skhsmm.families import DwellBelief, LogTDwell
    >>> list(LogTDwell().priors(DwellBelief(mean=20, sd=5)))
    ['mean', 'scale', 'df']
    """

    _is_peaked = True

    def priors(self, belief: DwellBelief) -> dict[str, Law]:
        return {
            "mean": belief.mean_law(),
            "scale": LogNormal(0.3, 1.0, floor=0.02),
            "df": Gamma(2, 0.2, floor=1.0),
        }

    def log_pmf(self, dwell: Array, mean: Array, scale: Array, df: Array) -> Array:
        logs = self._log_survival(np.append(dwell - 1, dwell), mean, scale, df)
        return _log_difference(*jnp.split(logs, 2))

    def table(self, length: int, **params: Array) -> tuple[Array, Array]:
        survival = self._log_survival(np.arange(length + 1.0), **params)
        return _log_difference(survival[:-1], survival[1:]), survival

    def _log_survival(self, dwell: np.ndarray, mean: Array, scale: Array, df: Array) -> Array:
        """Compute log P(D > dwell) for the rounded law."""
        middles = np.maximum(dwell - 0.5, 0.5)
        if self._to_nearest:
            return jnp.where(dwell > 0, _log_unrounded_survival(middles, mean, scale, df), 0.0)
        # Under rounding at random, it is the unrounded survival function's average over one step.
        points, steps, weights = _short_rule()
        logs = _log_unrounded_survival(np.append(points, middles), mean, scale, df)
        at_points, long = logs[: len(points)], logs[len(points) :]
        largest = at_points[steps.searchsorted(np.arange(SHORT))]
        averages = largest + jnp.log1p(weights @ jnp.expm1(at_points - largest[steps]))
        short = jnp.append(0.0, averages)[np.minimum(dwell, SHORT).astype(int)]
        return jnp.where(dwell <= SHORT, short, long)


def _short_rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make a Gauss-Legendre rule for each short step: all points, their steps, and the weights.

    The weights have a row for each step. Early steps get more points, since a peak is narrowest
    there.
    """
    sizes = [32, 16, 8, 8] + [4] * (SHORT - 4)
    nodes, weights = np.hstack([np.polynomial.legendre.leggauss(size) for size in sizes])
    steps = np.repeat(np.arange(SHORT), sizes)
    return steps + (1 + nodes) / 2, steps, (steps == np.arange(SHORT)[:, None]) * weights / 2


def _log_difference(larger: Array, smaller: Array) -> Array:
    """Compute log(exp(larger) - exp(smaller)), kept finite where the two are equal."""
    return larger + jnp.log(jnp.maximum(-jnp.expm1(smaller - larger), 1e-150))


def _log_unrounded_survival(x: np.ndarray, mean: Array, scale: Array, df: Array) -> Array:
    """Compute log P(X > x) for the dwell less 1 before rounding. Lengths here are in medians."""
    width = scale * jnp.sqrt(df)
    last = jnp.arcsinh(np.log(_TAIL_START) / width)
    log_tail = _log_beyond(last, df)
    hazard = jnp.exp(_log_density(last, df) - log_tail) / (_TAIL_START * width * jnp.cosh(last))

    far = _end(jnp.zeros(()), df)
    arcs, weights = _rule(jnp.array([-far, 0.0]), jnp.array([0.0, jnp.minimum(last, far)]))
    body = jnp.sum(weights * jnp.exp(width * jnp.sinh(arcs) + _log_density(arcs, df)))
    mean_length = body + jnp.exp(log_tail) * (_TAIL_START + 1 / hazard)

    length = x * mean_length / _excess(mean)
    arc = jnp.arcsinh(jnp.log(jnp.minimum(length, _TAIL_START)) / width)
    lesser = _interpolated_log_beyond(jnp.where(arc > 0, arc, -arc), df)
    logs = jnp.where(arc > 0, lesser, jnp.log1p(-jnp.exp(lesser)))
    return logs - hazard * jnp.maximum(length - _TAIL_START, 0.0)


def _log_density(arc: Array, df: Array) -> Array:
    """Compute the log density of the `arc`, asinh(z / sqrt(df)), of a t variable z."""
    return log_rising(df / 2, 0.5) - np.log(np.pi) / 2 - df / 2 * jnp.log1p(jnp.sinh(arc) ** 2)


def _log_beyond(arc: Array, df: Array) -> Array:
    """Integrate the log probability that a t variable's arc exceeds `arc`, which is 0 or more."""
    arcs, weights = _rule(arc, _end(arc, df))
    return logsumexp(_log_density(arcs, df) + jnp.log(weights), axis=-1)


def _interpolated_log_beyond(arc: Array, df: Array) -> Array:
    """Approximate a t variable's log tail probability to about 1e-8, by interpolation.

    The integrals of `_log_beyond` are then done on one grid, which all dwells and means share.
    """
    nodes = jnp.arcsinh(np.sinh(_GRID) / jnp.sqrt(df))
    ratios = _log_beyond(nodes, df) - _log_density(nodes, df)
    place = jnp.minimum(jnp.arcsinh(jnp.sqrt(df) * jnp.sinh(arc)), _GRID[-1]) / _GRID[1]
    first = jnp.clip(place.astype(int) - 1, 0, len(_GRID) - 4)
    # The cubic through four neighbouring nodes, in Newton's form.
    steps = place - first
    ratio = jnp.diff(ratios, 3)[first]
    for order in (2, 1, 0):
        ratio = jnp.diff(ratios, order)[first] + ratio * (steps - order) / (order + 1)
    return ratio + _log_density(arc, df)


def _end(arc: Array, df: Array) -> Array:
    """Find the point beyond `arc` at which the density is negligible, to end an integral there."""
    return jnp.arcsinh(jnp.sqrt(jnp.expm1(jnp.log1p(jnp.sinh(arc) ** 2) + 2 * _DEPTH / df)))


def _rule(low: Array, high: Array) -> tuple[Array, Array]:
    """Give the Gauss-Legendre points and weights from `low` to `high`, on a new last axis."""
    half = (high - low)[..., None] / 2
    return low[..., None] + half * (1 + _NODES), half * _WEIGHTS
