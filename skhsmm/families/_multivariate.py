"""Correlated normal columns, of which any may be missing in a row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array

LEAST_EIGENVALUE = 1e-6
"""Of a correlation matrix under EM, where a singular one would have an infinite likelihood."""

_NEGLIGIBLE = 1e-16  # a weight; most rows have less in all states but one


class Patterns(NamedTuple):
    """Which of C columns each row lacks, with each distinct pattern listed once."""

    observed: Array  # (C, T) bool
    lost: Array  # (patterns, m) columns, filled up with distinct numbers from C on
    pattern: Array  # (T,)

    @classmethod
    def by_row(cls, observed: Array) -> "Patterns":
        """A pattern for every row, for a mask that may be a tracer."""
        columns = np.arange(len(observed))
        lost = jnp.where(observed.T, len(columns) + columns, columns)
        return cls(observed, lost, np.arange(len(lost)))

    @classmethod
    def distinct(cls, observed: np.ndarray) -> "Patterns":
        """Their number and width are rounded up to powers of 2, so that programs can be shared."""
        lacking = ~observed & observed.any(axis=0)
        if not lacking.any():
            return cls(observed, np.zeros((1, 0), int), np.zeros(0, int))
        masks, pattern = np.unique(lacking.T, axis=0, return_inverse=True)
        masks = np.resize(masks, (_power_of_two(len(masks)), len(observed)))
        width = min(_power_of_two(masks.sum(axis=1).max()), len(observed))
        columns = np.arange(len(observed))
        lost = np.sort(np.where(masks, columns, len(columns) + columns), axis=1)[:, :width]
        return cls(observed, lost, pattern.ravel())


def _power_of_two(least: int) -> int:
    return 1 << (int(least) - 1).bit_length()


def log_density(y: Array, patterns: Patterns, mean: Array, sd: Array, correlation: Array) -> Array:
    """Of each row's observed values. The matrix is factorised once, and once for each pattern."""
    seen, lost, pattern = patterns
    mean, sd = mean.reshape(len(y), -1), sd.reshape(len(y), -1)  # one value, or one for each row
    scores = jnp.where(seen, (y - mean) / sd, 0.0)
    whitener, log_determinant = _whitener(correlation)
    white = whitener @ scores
    deviance = (white**2).sum(axis=0) + log_determinant
    if lost.size:
        # Integrating columns out needs only their own block of the precision matrix.
        n = len(y)
        precision = jnp.eye(2 * n).at[:n, :n].set(whitener.T @ whitener)
        blocks, log_determinants = _whitener(precision[lost[:, :, None], lost[:, None, :]])
        pulls = jnp.pad(white.T @ whitener, ((0, 0), (0, n)))
        pulls = jnp.take_along_axis(pulls, lost[pattern], axis=1)
        explained = (blocks[pattern] * pulls[:, None, :]).sum(axis=2)
        deviance += log_determinants[pattern] - (explained**2).sum(axis=1)
    constants = jnp.where(seen, jnp.log(sd * np.sqrt(2 * np.pi)), 0.0).sum(axis=0)
    return jnp.where(seen.any(axis=0), -deviance / 2 - constants, 0.0)


def maximise(
    y: np.ndarray, weights: np.ndarray, params: dict[str, Array], shared: bool
) -> dict[str, np.ndarray]:
    """The M-step, in which missing values take their law under the current `params`."""
    missing = np.isnan(y)
    weights = weights * ~missing.all(axis=0)
    gaps = _gaps(missing)
    y = y.T.copy()
    totals = weights.sum(axis=1)
    means = np.empty((len(weights), y.shape[1]))
    scatters = np.zeros((*means.shape, y.shape[1]))
    for j, shares in enumerate(weights):
        covariance = params["correlation"][j] * np.outer(params["sd"][j], params["sd"][j])
        for lost, here in gaps:
            values, left = _conditional(y[here].T, lost, params["mean"][j], covariance)
            y[np.ix_(here, lost)] = values.T
            scatters[j][np.ix_(lost, lost)] += shares[here].sum() * left
        rows = shares > _NEGLIGIBLE
        held = y[rows]
        means[j] = shares[rows] @ held / totals[j]
        held -= means[j]
        held *= np.sqrt(shares[rows, None])
        scatters[j] += held.T @ held
    if shared:
        scatters[:] = np.nansum(scatters, axis=0)
        totals[:] = totals.sum()
    sds = np.sqrt(np.diagonal(scatters, axis1=1, axis2=2) / totals[:, None])
    correlations = np.stack([correlation_of(scatter, 2 * LEAST_EIGENVALUE) for scatter in scatters])
    return {"mean": means, "sd": sds, "correlation": correlations}


@jax.custom_jvp
def _whitener(matrices: Array) -> tuple[Array, Array]:
    """The inverse of each matrix's Cholesky factor, and the matrix's log determinant.

    By elimination, since XLA's batched LAPACK calls wait on its thread pool, and deadlock when
    every thread of the pool makes one.
    """
    n = matrices.shape[-1]
    places = jnp.arange(n)

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        pivot = rows[..., k, :] / jnp.sqrt(rows[..., k, k, None])
        below = jnp.where(places > k, pivot[..., :n], 0.0)
        return (rows - below[..., None] * pivot[..., None, :]).at[..., k, :].set(pivot)

    identity = jnp.broadcast_to(jnp.eye(n), matrices.shape)
    rows = jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([matrices, identity], axis=-1))
    return rows[..., n:], 2 * jnp.log(jnp.diagonal(rows, axis1=-2, axis2=-1)).sum(axis=-1)


@_whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    whitener, log_determinant = _whitener(*primals)
    change = whitener @ (tangents[0] + tangents[0].mT) @ whitener.mT / 2
    n = whitener.shape[-1]
    lower = change * (np.tri(n) - np.eye(n) / 2)
    return (whitener, log_determinant), (-lower @ whitener, jnp.trace(change, axis1=-2, axis2=-1))


def _gaps(missing: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each pattern of missing columns, with its rows."""
    rows = np.flatnonzero(missing.any(axis=0))
    if not len(rows):
        return []
    masks, pattern = np.unique(missing[:, rows].T, axis=0, return_inverse=True)
    return [(lost, rows[pattern.ravel() == i]) for i, lost in enumerate(masks)]


def _conditional(
    y: np.ndarray, lost: np.ndarray, mean: Array, covariance: Array
) -> tuple[Array, Array]:
    """The mean of the lost columns in each row, given the others, and their covariance."""
    across = covariance[np.ix_(~lost, lost)]
    slopes = np.linalg.solve(covariance[np.ix_(~lost, ~lost)], across).T
    values = mean[lost, None] + slopes @ (y[~lost] - mean[~lost, None])
    return values, covariance[np.ix_(lost, lost)] - slopes @ across


def correlation_of(scatter: np.ndarray, shrinkage: float) -> np.ndarray:
    """With a share `shrinkage` of the identity mixed in."""
    spreads = np.sqrt(np.maximum(np.diag(scatter), np.finfo(float).tiny))
    correlation = (1 - shrinkage) * scatter / spreads / spreads[:, None]
    np.fill_diagonal(correlation, 1.0)
    return correlation
