"""Quasi-Newton ascent, and curvature at the top.

SciPy's optimisers are not used because these surfaces have walls and long flat ridges: we need a
cap on the step, a retreat from -inf, and the curvature to carry over from one run to the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._target import Target

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

_LONGEST_STEP = 2.0


class Peak(NamedTuple):
    """Where a climb ended."""

    theta: np.ndarray
    history: list[float]  # the value at the start and after each iteration; it never falls
    converged: bool
    covariance: np.ndarray | None  # BFGS's estimate of the inverse of the negative Hessian

    @property
    def value(self) -> float:
        return self.history[-1]


def ascend(
    function: Function,
    theta: np.ndarray,
    *,
    max_iter: int,
    tol: float,
    covariance: np.ndarray | None = None,
) -> Peak:
    """Climb by BFGS until two iterations in a row gain, and promise, less than `tol`."""
    value, gradient = function(theta)
    history, quiet = [value], 0
    while np.isfinite(value) and quiet < 2 and len(history) <= max_iter:
        if covariance is None:
            step = gradient * (0.2 / max(np.abs(gradient).max(), 1.0))
        else:
            step = covariance @ gradient
        step = step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
        found = _line_search(function, theta, value, step, float(step @ gradient))
        if found is None:
            # Nothing higher in this direction: that is the top, or else stale curvature.
            if covariance is None or step @ gradient < 2 * tol:
                return Peak(theta, history, True, covariance)
            covariance = None
            continue
        step, higher, new_gradient = found
        covariance = _bfgs_update(covariance, step, gradient - new_gradient)
        theta, gain, value, gradient = theta + step, higher - value, higher, new_gradient
        promise = 0.0 if covariance is None else gradient @ covariance @ gradient / 2
        # On a flat ridge BFGS underrates what is left, but the slope still shows it.
        steep = np.abs(gradient).max() > 100 * tol * np.sqrt(1 + abs(value))
        quiet = quiet + 1 if max(gain, promise) < tol and not steep else 0
        history.append(value)
    return Peak(theta, history, quiet >= 2, covariance)


def _line_search(
    function: Function, theta: np.ndarray, value: float, step: np.ndarray, slope: float
) -> tuple[np.ndarray, float, np.ndarray] | None:
    length = 1.0
    while length * slope > 1e-13 * (1 + abs(value)):
        trial, gradient = function(theta + length * step)
        if trial >= value + 1e-4 * length * slope:
            # Where the slope has hardly eased, a longer step is safe and saves many short ones.
            while gradient @ step > 0.9 * slope and 1 <= length < 0.3 * _LONGEST_STEP / max(
                abs(step)
            ):
                further, steeper = function(theta + 3 * length * step)
                if not further > trial:
                    break
                length, trial, gradient = 3 * length, further, steeper
            return length * step, trial, gradient
        top_of_parabola = slope * length / (2 * (slope * length + value - trial))
        length *= min(max(top_of_parabola, 0.1), 0.5)
    return None


def _bfgs_update(
    covariance: np.ndarray | None, step: np.ndarray, change: np.ndarray
) -> np.ndarray | None:
    curvature = step @ change
    if not curvature > 1e-10 * np.sqrt((step @ step) * (change @ change)):
        return covariance
    if covariance is None:
        covariance = np.eye(len(step)) * (step @ step / curvature)
    projector = np.eye(len(step)) - np.outer(step, change / curvature)
    return projector @ covariance @ projector.T + np.outer(step, step / curvature)


def hessian_at(target: Target, theta: np.ndarray) -> np.ndarray:
    """The negative Hessian, by central differences of the gradient."""
    h, axes = 1e-5, np.eye(len(theta))
    below, above = np.split(target.gradients(theta + h * np.vstack([-axes, axes])), 2)
    hessian = np.nan_to_num((below - above) / (2 * h), posinf=0.0, neginf=0.0)
    return (hessian + hessian.T) / 2


def covariance_at(target: Target, theta: np.ndarray, *, widest: float) -> np.ndarray:
    """The inverse of the negative Hessian, with no direction's sd above `widest`."""
    curvatures, axes = np.linalg.eigh(hessian_at(target, theta))
    return axes / np.maximum(curvatures, widest**-2) @ axes.T
