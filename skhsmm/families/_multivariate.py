"""The emission family for correlated normal columns, of which any may be missing in a row."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from .._runtime._arrays import Array
from ._base import ColumnBelief, Params
from ._continuous import GaussianEmission
from ._structured_laws import Correlation
from .laws import Law

LEAST_EIGENVALUE = 1e-6
"""The floor on a correlation matrix's eigenvalues under EM, which keeps the likelihood finite."""

_NEGLIGIBLE = 1e-16  # The M-step skips rows with less weight than this, which is most of them.


class Patterns(NamedTuple):
    """The patterns of missing values in T rows of C columns, and the pattern that each row has."""

    observed: Array  # (C, T) bool
    lost: Array  # (patterns, m): each pattern's missing columns, padded with numbers from C upwards
    pattern: Array  # (T,): each row's place in `lost`

    @classmethod
    def by_row(cls, observed: Array) -> "Patterns":
        """Give every row a pattern of its own, which also works on a mask that JAX is tracing."""
        columns = np.arange(len(observed))
        lost = jnp.where(observed.T, len(columns) + columns, columns)
        return cls(observed, lost, np.arange(len(lost)))

    @classmethod
    def distinct(cls, observed: np.ndarray) -> "Patterns":
        """List each pattern once, padded to powers of 2 so that fits share compiled programs."""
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


class MultivariateGaussianEmission(GaussianEmission):
    """Several normal columns that are correlated within each state.

    The family ``"multivariate_gaussian"``. Each column has a ``mean`` and an ``sd``, and each state
    has a ``correlation`` matrix with an LKJ(2) prior. Any of a row's values may be missing.

    Examples
    --------
    >>> from skhsmm.families import ColumnBelief, MultivariateGaussianEmission
    >>> belief = ColumnBelief(mean_loc=0, mean_scale=2, variance_shape=1, variance_scale=1)
    >>> priors = MultivariateGaussianEmission().joint_priors([belief, belief])
    >>> {name: law.constrain(law.centre).shape for name, law in priors.items()}  # of one state
    {'mean': (2,), 'sd': (2,), 'correlation': (2, 2)}
    """

    def joint_priors(self, beliefs: Sequence[ColumnBelief]) -> dict[str, Law]:
        floor = LEAST_EIGENVALUE if beliefs[0].sd_floor else 0.0
        return super().joint_priors(beliefs) | {"correlation": Correlation(len(beliefs), floor)}

    def _mask(self, observed: np.ndarray) -> Patterns:
        return Patterns.distinct(observed)

    def joint_log_density(self, y: Array, observed: Array, params: dict[str, Array]) -> Array:
        patterns = observed if isinstance(observed, Patterns) else Patterns.by_row(observed)
        return _log_density(y, patterns, **params)

    def _correlations(self, params: Params) -> list[Array]:
        return [params["correlation"]]

    def joint_ranks(self, uniform: np.ndarray, params: dict[str, Array]) -> np.ndarray:
        return special.ndtr(np.linalg.cholesky(params["correlation"]) @ special.ndtri(uniform))

    def joint_guess(self, y: np.ndarray) -> dict[str, np.ndarray]:
        if not (guess := super().joint_guess(y)):
            return guess
        centred = np.nan_to_num(y - guess["mean"][:, None])
        # As many made-up uncorrelated rows as there are columns keep a small state regular.
        shrinkage = len(y) / (len(y) + y.shape[1])
        return guess | {"correlation": _correlation_of(centred @ centred.T, shrinkage)}

    def maximise(
        self, y: np.ndarray, weights: np.ndarray, params: dict[str, Array], tied: Collection[str]
    ) -> dict[str, np.ndarray] | None:
        if set(tied) not in (set(), {"sd", "correlation"}):
            return None
        return _maximise(y, weights, params, shared=bool(tied))


def _log_density(y: Array, patterns: Patterns, mean: Array, sd: Array, correlation: Array) -> Array:
    """Compute the normal log density of the values that each row has.

    The correlation matrix is factorised once, and then a small block of it for each pattern.
    """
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


def _maximise(
    y: np.ndarray, weights: np.ndarray, params: dict[str, Array], shared: bool
) -> dict[str, np.ndarray]:
    """Take EM's M-step, in which missing values have their conditional law under `params`.

    With `shared`, all states get one covariance matrix.
    """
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
    correlations = np.stack(
        [_correlation_of(scatter, 2 * LEAST_EIGENVALUE) for scatter in scatters]
    )
    return {"mean": means, "sd": sds, "correlation": correlations}


@jax.custom_jvp
def _whitener(matrices: Array) -> tuple[Array, Array]:
    """Compute the inverse of the Cholesky factor of each matrix, and its log determinant.

    It uses elimination, since XLA's batched LAPACK calls wait on its thread pool, and
    deadlock when every thread of the pool makes one.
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
    """Group the incomplete rows by the columns that they lack, as pairs of a mask and its rows."""
    rows = np.flatnonzero(missing.any(axis=0))
    if not len(rows):
        return []
    masks, pattern = np.unique(missing[:, rows].T, axis=0, return_inverse=True)
    return [(lost, rows[pattern.ravel() == i]) for i, lost in enumerate(masks)]


def _conditional(
    y: np.ndarray, lost: np.ndarray, mean: Array, covariance: Array
) -> tuple[Array, Array]:
    """Compute the mean and covariance of the `lost` columns, given each row's other values."""
    across = covariance[np.ix_(~lost, lost)]
    slopes = np.linalg.solve(covariance[np.ix_(~lost, ~lost)], across).T
    values = mean[lost, None] + slopes @ (y[~lost] - mean[~lost, None])
    return values, covariance[np.ix_(lost, lost)] - slopes @ across


def _correlation_of(scatter: np.ndarray, shrinkage: float) -> np.ndarray:
    """Turn a scatter matrix into correlations, with a share `shrinkage` of the identity added."""
    spreads = np.sqrt(np.maximum(np.diag(scatter), np.finfo(float).tiny))
    correlation = (1 - shrinkage) * scatter / spreads / spreads[:, None]
    np.fill_diagonal(correlation, 1.0)
    return correlation
