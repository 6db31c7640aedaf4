"""Maximising a log density by limited-memory BFGS, and measuring its curvature.

SciPy's optimisers are not used because these surfaces have walls and long flat ridges: we need a
cap on the step, a retreat from -inf, and the curvature to carry over from one run to the next.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ._density import Density

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
Box = tuple[np.ndarray, np.ndarray]

_LONGEST_STEP = 2.0  # in any coordinate, where a prior's spread is near 1
_MEMORY = 60  # steps; enough to be full BFGS for a model of the usual size
_ROUNDING = 1e-13  # the share of a value below which a gain is lost in rounding


class Curvature(NamedTuple):
    """An estimate of the inverse of the negative Hessian, as limited-memory BFGS keeps it.

    It consists of a first estimate, `scales`, and the steps that have been taken since.
    """

    scales: np.ndarray  # a diagonal, or a whole matrix
    steps: np.ndarray  # (m, size)
    changes: np.ndarray  # (m, size) the fall in the gradient over each step
    inverse: np.ndarray  # of the upper triangle of steps @ changes.T

    @classmethod
    def diagonal(cls, scales: np.ndarray) -> "Curvature":
        """Start from a first estimate, with no steps yet."""
        none = np.zeros((0, len(scales)))
        return cls(scales, none, none, np.zeros((0, 0)))

    def times(self, gradient: np.ndarray) -> np.ndarray:
        """Multiply a gradient by the estimate, which gives the quasi-Newton direction.

        This is the two-loop recursion, with each loop written as a product with `inverse`.
        """
        first = self.inverse @ (self.steps @ gradient)
        rest = gradient - first @ self.changes
        result = self.scales * rest if self.scales.ndim == 1 else self.scales @ rest
        second = (first / np.diag(self.inverse) - self.changes @ result) @ self.inverse
        return result + second @ self.steps

    def updated(self, step: np.ndarray, change: np.ndarray) -> "Curvature":
        """Learn from one more step, over which the gradient fell by `change`."""
        bend = step @ change
        if not bend > 1e-10 * np.sqrt((step @ step) * (change @ change)):
            return self
        kept = slice(int(len(self.steps) == _MEMORY), None)
        steps = np.vstack([self.steps[kept], step])
        inverse = np.zeros((len(steps), len(steps)))
        inverse[:-1, :-1] = self.inverse[kept, kept]
        inverse[:, -1] = np.append(-inverse[:-1, :-1] @ (steps[:-1] @ change), 1.0) / bend
        return Curvature(self.scales, steps, np.vstack([self.changes[kept], change]), inverse)


class Maximum(NamedTuple):
    """The point at which a run of the optimiser ended, and how it got there."""

    theta: np.ndarray
    history: list[float]  # the value at the start and after each iteration; it never falls
    ending: Literal["converged", "out of iterations", "stuck"]
    curvature: Curvature | None = None  # None until it has been measured

    @property
    def value(self) -> float:
        return self.history[-1]

    @property
    def converged(self) -> bool:
        return self.ending == "converged"

    def after(self, history: list[float]) -> "Maximum":
        """Put the `history` of an earlier run, which this one continues, before its own."""
        return self._replace(history=history[:-1] + self.history)


def maximise(
    function: Function,
    theta: np.ndarray,
    curvature: Curvature,
    *,
    max_iter: int,
    tol: float,
    box: Box | None = None,
) -> Maximum:
    """Ascend until two iterations in a row gain less than `tol` and predict no larger gain."""
    if box is not None:
        theta = np.clip(theta, *box)
        function = _level_outside(function, box)
    value, gradient = function(theta)
    history, n_quiet = [value], 0
    if not np.isfinite(value):
        return Maximum(theta, history, "stuck", curvature)

    def uphill() -> np.ndarray:
        """Return the quasi-Newton direction, with no move in coordinates that a bound holds.

        Moving such a coordinate back inside would lose more than its zero gradient shows.
        """
        return np.where(at_bound(theta, box) & (gradient == 0), 0.0, curvature.times(gradient))

    direction = uphill()
    while n_quiet < 2 and len(history) <= max_iter:
        step = direction / max(1.0, np.abs(direction).max(initial=0) / _LONGEST_STEP)
        found = _line_search(function, theta, value, step, float(step @ gradient))
        if found is None:
            # No step gains. Either this is the maximum, or the curvature is out of date, or the
            # density drops to zero just ahead.
            if 0 <= direction @ gradient < 2 * max(tol, 1e4 * _ROUNDING * abs(value)):
                return Maximum(theta, history, "converged", curvature)
            if not len(curvature.steps):
                return Maximum(theta, history, "stuck", curvature)
            curvature = Curvature.diagonal(curvature.scales)
            direction = uphill()
            continue
        step, value, new_gradient = found
        curvature = curvature.updated(step, gradient - new_gradient)
        theta = theta + step if box is None else np.clip(theta + step, *box)
        gradient = new_gradient
        direction = uphill()
        small = max(value - history[-1], direction @ gradient / 2) < tol
        # On a flat ridge BFGS underrates what is left, but the slope still shows it.
        steep = np.abs(gradient).max() > 100 * tol * np.sqrt(1 + abs(value))
        n_quiet = n_quiet + 1 if small and not steep else 0
        history.append(value)
    return Maximum(theta, history, "converged" if n_quiet >= 2 else "out of iterations", curvature)


def at_bound(theta: np.ndarray, box: Box | None) -> np.ndarray:
    """Mark the coordinates that lie on a bound of the box."""
    if box is None:
        return np.zeros(len(theta), bool)
    return (theta <= box[0]) | (theta >= box[1])


def _level_outside(function: Function, box: Box) -> Function:
    """Extend a function beyond the box by its value at the nearest point of the box."""
    low, high = box

    def levelled(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(np.clip(theta, low, high))
        outward = np.where(gradient > 0, theta >= high, theta <= low)
        return value, np.where(outward, 0.0, gradient)

    return levelled


def _line_search(
    function: Function, theta: np.ndarray, value: float, step: np.ndarray, slope: float
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Find a multiple of `step` that raises the value, or return None if there is none.

    The result is that step, with the value and the gradient at its end.
    """
    length = 1.0
    while length * slope > _ROUNDING * (1 + abs(value)):
        trial, gradient = function(theta + length * step)
        if trial >= value + 1e-4 * length * slope:
            break
        top_of_parabola = slope * length / (2 * (slope * length + value - trial))
        length *= min(max(top_of_parabola, 0.1), 0.5)
    else:
        return None
    # Where the slope has hardly eased, a longer step is safe and saves many short ones.
    longest = 0.3 * _LONGEST_STEP / np.abs(step).max()
    while gradient @ step > 0.9 * slope and 1 <= length < longest:
        further, steeper = function(theta + 3 * length * step)
        if not further > trial:
            break
        length, trial, gradient = 3 * length, further, steeper
    return length * step, trial, gradient


_STEP = 1e-5
_FLATTEST = 1e-5  # the least curvature that differences can tell from rounding
_NARROWEST_RIDGE = 1e-3  # the least curvature, as a share of that along the coordinates


def hessian_times(density: Density, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Multiply the negative Hessian by each row of `directions`, using central differences."""
    points = theta + _STEP * np.vstack([-directions, directions])
    below, above = np.split(density.values_and_gradients(points)[1], 2)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((below - above) / (2 * _STEP), posinf=0.0, neginf=0.0)


def covariance_at(
    density: Density, theta: np.ndarray, *, widest: float, first: int | None = None
) -> np.ndarray:
    """Invert the negative Hessian, with no direction's standard deviation above `widest`.

    With `first`, the result is the covariance of so many leading coordinates, given the others.
    """
    return covariance_within(density, theta, np.eye(first or len(theta), len(theta)), widest=widest)


def covariance_within(
    density: Density, theta: np.ndarray, basis: np.ndarray, *, widest: float
) -> np.ndarray:
    """Do as `covariance_at`, but only for moves along the orthonormal rows of `basis`."""
    hessian = hessian_times(density, theta, basis) @ basis.T
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return axes / np.maximum(curvatures, widest**-2) @ axes.T


def newton_scales(density: Density, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Invert the negative Hessian for a Newton step, after making its eigenvalues positive.

    Flat directions get long steps. The coordinates that are `held` at a bound are treated as
    independent of the others.
    """
    points = theta + _STEP * np.eye(1 + len(theta), len(theta), k=-1)
    gradients = density.values_and_gradients(points)[1]
    with np.errstate(invalid="ignore"):
        hessian = np.nan_to_num((gradients[0] - gradients[1:]) / _STEP, posinf=0.0, neginf=0.0)
    hessian = np.where(held | held[:, None], np.diag(np.diag(hessian)), hessian)
    units = np.maximum(np.abs(np.diag(hessian)), _FLATTEST) ** -0.5
    curvatures, axes = np.linalg.eigh(units[:, None] * (hessian + hessian.T) / 2 * units)
    axes = units[:, None] * axes
    return axes / np.maximum(np.abs(curvatures), _NARROWEST_RIDGE) @ axes.T


def rough_diagonal(density: Density, theta: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """Estimate the size of the Hessian's diagonal from two differences for each mask in `groups`.

    The coordinates of a group are moved together, so they should hardly interact. Random signs make
    any interactions tend to cancel.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, 1, len(theta)))
    probes = np.concatenate(signs * np.array(groups))
    gradients = density.values_and_gradients(np.vstack([theta, theta + _STEP * probes]))[1]
    with np.errstate(invalid="ignore"):
        diagonal = (probes * (gradients[0] - gradients[1:])).sum(axis=0) / (_STEP * len(signs))
    return np.abs(np.nan_to_num(diagonal, posinf=0.0, neginf=0.0))
