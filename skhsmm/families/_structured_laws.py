"""Laws that tie several parameters together."""

import numpy as np

from ..likelihood._chain import Array
from .laws import Beta, Law, Normal, namespace


class Ordered(Law):
    """Means of shape (K, columns), independent but for the first column rising with the state.

    The states share one law, so one of K! equally likely orders is kept; `Space` adds that log K!.
    """

    def __init__(self, base: Law) -> None:
        self.base, n_states = base, len(base.centre)
        self.constant = base.constant
        self.centre = self._gaps(base.centre + np.linspace(-0.5, 0.5, n_states)[:, None])

    @staticmethod
    def _is_gap(u: Array) -> np.ndarray:
        return np.outer(np.arange(u.shape[-2]) > 0, np.arange(u.shape[-1]) == 0)

    def _levels(self, u: Array) -> Array:
        xp, gap = namespace(u), self._is_gap(u)
        steps = xp.where(gap, xp.exp(xp.where(gap, u, 0.0)), u)
        lower = np.tri(u.shape[-2])[:, :, None]
        return xp.where(gap, (lower * steps[..., None, :, :]).sum(axis=-2), u)

    def _gaps(self, levels: Array) -> Array:
        gaps = np.diff(levels, axis=-2, prepend=0.0)
        return np.where(self._is_gap(levels), np.log(np.maximum(gaps, 1e-9)), levels)

    def constrain(self, u: Array) -> Array:
        return self.base.constrain(self._levels(u))

    def unconstrain(self, value: Array) -> Array:
        return self._gaps(self.base.unconstrain(value))

    def log_kernel(self, u: Array) -> Array:
        return self.base.log_kernel(self._levels(u)) + u * self._is_gap(u)

    def sample(self, rng: np.random.Generator) -> Array:
        levels = self.base.sample(rng)
        return self._gaps(levels[np.argsort(levels[:, 0])])


class RandomWalk(Normal):
    """A smooth vector: a walk with Normal steps, which ends at 0 just after its last entry."""

    def __init__(self, length: int, scale: float) -> None:
        super().__init__(np.zeros(length), scale)

    def constrain(self, u: Array) -> Array:
        return super().constrain(u) @ np.tri(u.shape[-1])

    def unconstrain(self, value: Array) -> Array:
        return super().unconstrain(-np.diff(value, append=0.0))


class Correlation(Beta):
    """A correlation matrix with the LKJ(2) law, through its partial correlations."""

    def __init__(self, size: int) -> None:
        shape = 2 + (size - 2 - np.tril_indices(size, -1)[1]) / 2
        super().__init__(shape, shape)

    def constrain(self, u: Array) -> Array:
        xp, size = namespace(u), int(np.sqrt(2 * u.shape[-1])) + 1
        rows, columns = np.tril_indices(size, -1)
        places = np.eye(size)[rows, :, None] * np.eye(size)[columns, None, :]
        partial = xp.tensordot(xp.tanh(u / 2), places, 1)
        unexplained = xp.exp(0.5 * xp.log1p(-(partial**2)) @ np.tri(size, k=-1).T)
        factor = (partial + np.eye(size)) * unexplained
        return factor @ xp.swapaxes(factor, -1, -2)

    def unconstrain(self, value: Array) -> Array:
        factor = np.linalg.cholesky(value)
        unexplained = 1 - np.cumsum(factor**2, axis=-1) + factor**2
        below = (..., *np.tril_indices(value.shape[-1], -1))
        return 2 * np.arctanh(factor[below] / np.sqrt(unexplained[below]))
