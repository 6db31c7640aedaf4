"""The highest of several peaks, and thresholds that suit it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._model import Params
from .._rows import MANY_TIES, Rows, commonest
from .._space import Space
from ..families.laws import InverseGamma
from ._ascent import Peak, ascend
from ._starts import rearranged_points, starting_points
from ._target import Target
from ._threads import side_by_side

Climber = Callable[..., Peak]
Rule = Callable[[Params], np.ndarray]
"""The thresholds that these parameters call for."""

_EXCERPT = 8000  # rows
_FIRST_LEG, _LEADERS, _ROUGH = 15, 4, 1e-2  # iterations, climbs, log density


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

    peak = _race(scout, starting_points(scout, n_init, rng), climb, max_iter)
    if not np.isfinite(peak.value):
        raise ValueError(
            "The data have zero probability, or no finite gradient, at every starting point. Check "
            "for extreme values, and that any known states can follow one another."
        )
    for _ in range(target.model.n_states - 1 if n_init > 1 and peak.converged else 0):
        points = rearranged_points(scout, peak.theta, 3 * n_init, rng)
        rival = _race(scout, points, climb, max_iter) if points else peak
        if _merit(scout, rival, handicap=0.5) < _merit(scout, peak):
            break
        peak = rival

    if scout is target:
        peak = _carry_on(target, peak, max_iter, tol)
    else:
        share = len(scout.rows.y) / len(target.rows.y)
        narrower = None if peak.covariance is None else peak.covariance * share
        peak = ascend(target, peak.theta, max_iter=max_iter, tol=tol, covariance=narrower)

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
        peak = ascend(target, peak.theta, max_iter=max_iter, tol=tol, covariance=peak.covariance)
    return target, peak


def _race(target: Target, points: list[np.ndarray], climb: Climber, max_iter: int) -> Peak:
    """A short climb from every point, and a rough full one from the leaders."""

    def first_leg(theta: np.ndarray) -> Peak:
        return climb(target, theta, max_iter=min(_FIRST_LEG, max_iter), tol=_ROUGH)

    merit = partial(_merit, target)
    legs = sorted(side_by_side(first_leg, points, target.n_threads), key=merit, reverse=True)
    finish = partial(_carry_on, target, max_iter=max_iter, tol=_ROUGH)
    peaks = side_by_side(finish, legs[:_LEADERS], target.n_threads)
    return max(peaks, key=merit)


def _merit(target: Target, peak: Peak, handicap: float = 0.0) -> tuple[bool, float]:
    """Higher is better, but a spike on a few tied values is no peak at all.

    Such a spike is as high as the variance floor lets it be. It is the honest answer only where
    one value fills a large share of a column.
    """
    spike = (
        on_the_floor(target.space, peak.theta)
        and max(commonest(y)[1] for y in target.rows.y.T) < MANY_TIES
    )
    return bool(np.isfinite(peak.value) and not spike), peak.value - handicap


def on_the_floor(space: Space, theta: np.ndarray) -> bool:
    """Whether any state's spread is held up by the variance floor."""
    parts = space.split(theta)
    return any(
        (law.constrain(parts[name]) < 2 * law.floor).any()
        for name, law in space.laws.items()
        if isinstance(law, InverseGamma)
    )


def _carry_on(target: Target, peak: Peak, max_iter: int, tol: float) -> Peak:
    left = max_iter + 1 - len(peak.history)
    rest = ascend(target, peak.theta, max_iter=left, tol=tol, covariance=peak.covariance)
    return rest._replace(history=peak.history + rest.history[1:])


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
