"""The highest of several peaks, and thresholds that suit it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._model import Params
from .._rows import Rows
from .._space import Space
from ._ascent import Peak, ascend
from ._starts import starting_points
from ._target import Target
from ._threads import side_by_side

Climber = Callable[..., Peak]
Rule = Callable[[Params], np.ndarray]
"""The thresholds that these parameters call for."""

_EXCERPT = 8000


def find_peak(
    target: Target,
    rng: np.random.Generator,
    *,
    n_init: int,
    max_iter: int,
    tol: float,
    rule: Rule | None = None,
    climb: Climber = ascend,
) -> tuple[Target, Peak]:
    """Climb from `n_init` starts, follow the best to the top, and let `rule` set thresholds."""
    excerpt = _excerpt(target.rows) if n_init > 1 else None
    scout = target if excerpt is None else replace(target, rows=excerpt)

    def from_start(theta: np.ndarray) -> Peak:
        return climb(scout, theta, max_iter=max_iter, tol=max(tol, 1e-2))

    peaks = side_by_side(from_start, starting_points(scout, n_init, rng), target.n_threads)
    peak = max(peaks, key=lambda peak: peak.value)
    if not np.isfinite(peak.value):
        raise ValueError(
            "The data have zero probability, or no finite gradient, at every starting point. Check "
            "for extreme values, and that any known states can follow one another."
        )

    def resume(on: Target, start: Peak, budget: int = max_iter) -> Peak:
        return ascend(on, start.theta, max_iter=budget, tol=tol, covariance=start.covariance)

    if scout is target:
        rest = resume(target, peak, max_iter + 1 - len(peak.history))
        peak = rest._replace(history=peak.history + rest.history[1:])
    else:
        share = len(scout.rows.y) / len(target.rows.y)
        narrower = None if peak.covariance is None else peak.covariance * share
        peak = resume(target, peak._replace(covariance=narrower))

    # Where the likelihood levels off, as for a huge dispersion, a climb can overshoot a low hill.
    inland = None if target.bayesian else _off_the_plateaus(target.space, peak.theta)
    if peak.converged and inland is not None:
        other = ascend(target, inland, max_iter=max_iter, tol=tol)
        if other.value > peak.value + tol:
            peak = other._replace(history=[*peak.history, other.value])
    if rule is None:
        return target, peak
    # A low threshold biases the fit, so growth may take several rounds. Only the first may shrink.
    for round_ in range(8):
        wanted = rule(target.space.constrain(peak.theta))
        wanted = np.maximum(wanted, target.thresholds) if round_ else wanted
        if (wanted == target.thresholds).all():
            break
        target = target.with_thresholds(wanted)
        peak = resume(target, peak)
    return target, peak


def _off_the_plateaus(space: Space, theta: np.ndarray) -> np.ndarray | None:
    """The point with its far-out dwell shapes and transitions drawn in, if it has any."""
    parts = space.split(theta)
    for name, u in parts.items():
        if not name.startswith("emission") and not name.endswith("/mean"):
            centre = space.laws[name].centre
            parts[name] = np.where(np.abs(u - centre) > 4, centre + 3 * np.sign(u - centre), u)
    inland = space.join(parts)
    return None if (inland == theta).all() else inland


def _excerpt(rows: Rows) -> Rows | None:
    """A few stretches of a long series, enough to tell good starts from poor ones."""
    if len(rows.y) <= 2 * _EXCERPT:
        return None
    observed, length = np.flatnonzero(rows.observed), _EXCERPT // 4
    parts = []
    for first in observed[np.arange(4) * len(observed) // 4]:
        part = rows.take(slice(first, first + length))
        parts.append(part._replace(starts=part.starts | (np.arange(len(part.y)) == 0)))
    excerpt = Rows.join(parts)
    return excerpt if (~np.isnan(excerpt.y)).any(axis=0).all() else None
