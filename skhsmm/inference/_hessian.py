"""Curvature of a log density, from differences of its gradient."""

from collections.abc import Sequence

import numpy as np

from ._density import Density

_STEP = 1e-5
_FLATTEST = 1e-5  # curvature that differences can tell from rounding
_NARROWEST_RIDGE = 1e-3  # curvature, as a share of that along the coordinates


def hessian_times(density: Density, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The negative Hessian times each row of `directions`."""
    points = theta + _STEP * np.vstack([-directions, directions])
    below, above = np.split(density.values_and_gradients(points)[1], 2)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((below - above) / (2 * _STEP), posinf=0.0, neginf=0.0)


def covariance_at(
    density: Density, theta: np.ndarray, *, widest: float, first: int | None = None
) -> np.ndarray:
    """The inverse of the negative Hessian, with no direction's sd above `widest`.

    With `first`, it is that of so many coordinates, given the others.
    """
    return covariance_within(density, theta, np.eye(first or len(theta), len(theta)), widest=widest)


def covariance_within(
    density: Density, theta: np.ndarray, basis: np.ndarray, *, widest: float
) -> np.ndarray:
    """As `covariance_at`, of moves along the orthonormal rows of `basis` alone."""
    hessian = hessian_times(density, theta, basis) @ basis.T
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return axes / np.maximum(curvatures, widest**-2) @ axes.T


def newton_scales(density: Density, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The inverse of the negative Hessian, made positive, but as wide as it is where it is flat.

    The coordinates that are `held` are cut off from the others.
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
    """The size of the Hessian's diagonal, from a few probes of each mask in `groups`.

    A group's coordinates should hardly interact. Random signs make what they do cancel.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, 1, len(theta)))
    probes = np.concatenate(signs * np.array(groups))
    gradients = density.values_and_gradients(np.vstack([theta, theta + _STEP * probes]))[1]
    with np.errstate(invalid="ignore"):
        diagonal = (probes * (gradients[0] - gradients[1:])).sum(axis=0) / (_STEP * len(signs))
    return np.abs(np.nan_to_num(diagonal, posinf=0.0, neginf=0.0))
