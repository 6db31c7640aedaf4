"""The highest of several peaks, and thresholds that suit it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._model import Params
from .._rows import Rows
from .._space import Space
from ._ascent import Peak, ascend, hessian_at
from ._spikes import is_artefact
from ._starts import rearranged_points, starting_points
from ._target import Target
from ._threads import side_by_side

Climber = Callable[..., Peak]
Rule = Callable[[Params], np.ndarray]
"""The thresholds that these parameters call for."""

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
    search = partial(_search, rng=rng, n_init=n_init, climb=climb, max_iter=max_iter)
    peaks, stretch = [], max(400, 2 * int(target.thresholds.max()))
    for n_stretches in (8, 50):
        excerpt = _excerpt(target.rows, n_stretches, stretch) if n_init > 1 else None
        if excerpt is None:
            peaks.append(_carry_on(target, search(target), max_iter, tol))
            break
        start, share = search(replace(target, rows=excerpt)), len(excerpt.y) / len(target.rows.y)
        narrower = None if start.covariance is None else start.covariance * share
        peaks.append(ascend(target, start.theta, max_iter=max_iter, tol=tol, covariance=narrower))
        # By chance alone, all rows gain size / (2 * share) on the excerpt's peak. Far more than
        # that means that the excerpt missed something, perhaps a whole regime.
        if peaks[-1].value - peaks[-1].history[0] < 3 * target.space.size / share:
            break
    peak = max(peaks, key=partial(_merit, target))
    if not np.isfinite(peak.value):
        raise ValueError(
            "The data have zero probability, or no finite gradient, at every starting point. Check "
            "for extreme values, and that any known states can follow one another."
        )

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


def _search(
    target: Target, rng: np.random.Generator, n_init: int, climb: Climber, max_iter: int
) -> Peak:
    """The best of the starts, rearranged for as long as that leads higher."""
    points = starting_points(target, n_init, rng)
    peak = _race(target, points, points[0], climb, max_iter)
    for _ in range(target.model.n_states - 1 if n_init > 1 and peak.converged else 0):
        points = rearranged_points(target, peak.theta, 3 * n_init, rng)
        rival = _race(target, points, peak.theta, climb, max_iter) if points else peak
        if _merit(target, rival, handicap=0.5) < _merit(target, peak):
            break
        peak = rival
    return peak


def _race(
    target: Target, points: list[np.ndarray], typical: np.ndarray, climb: Climber, max_iter: int
) -> Peak:
    """A short climb from every point, and a rough full one from the leaders.

    All begin with the scales of the surface at a `typical` point, which saves learning them.
    """
    scales = np.diag(1 / np.maximum(np.abs(np.diag(hessian_at(target, typical))), 4.0))

    def first_leg(theta: np.ndarray) -> Peak:
        return climb(
            target, theta, max_iter=min(_FIRST_LEG, max_iter), tol=_ROUGH, covariance=scales
        )

    merit = partial(_merit, target)
    legs = sorted(side_by_side(first_leg, points, target.n_threads), key=merit, reverse=True)
    finish = partial(_carry_on, target, max_iter=max_iter, tol=_ROUGH)
    peaks = side_by_side(finish, legs[:_LEADERS], target.n_threads)
    return max(peaks, key=merit)


def _merit(target: Target, peak: Peak, handicap: float = 0.0) -> tuple[bool, float]:
    """Higher is better, but a spike on a few tied values is no peak at all."""
    sound = bool(np.isfinite(peak.value)) and not is_artefact(target, peak.theta)
    return sound, peak.value - handicap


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


def _excerpt(rows: Rows, count: int, length: int) -> Rows | None:
    """Evenly spread stretches of a long series, enough to tell good starts from poor ones."""
    observed = np.flatnonzero(rows.observed)
    if len(observed) <= 4 * count * length:
        return None
    parts = []
    for first in observed[np.linspace(0, len(observed) - length, count).astype(int)]:
        part = rows.take(slice(first, first + length))
        parts.append(part._replace(starts=part.starts | (np.arange(length) == 0)))
    excerpt = Rows.join(parts)
    return excerpt if (~np.isnan(excerpt.y)).any(axis=0).all() else None
