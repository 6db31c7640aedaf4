"""Priors for parameters with a structure: ordered means, smooth vectors, angles, correlations."""

import numpy as np

from .._runtime._arrays import Array
from .laws import Beta, Dirichlet, Gamma, Law, Normal, namespace


class Ordered(Law):
    """The prior of (K, columns) means whose first column must rise from state to state.

    Otherwise they are independent, with the law `base`. All states have the same law, so this keeps
    one of K! equally likely orders, and the model adds log K! to normalise it.
    """

    def __init__(self, base: Law) -> None:
        self.base, n_states = base, len(base.centre)
        self.constant = base.constant
        self.centre = self._gaps(base.centre + np.linspace(-0.5, 0.5, n_states)[:, None])

    @staticmethod
    def _is_gap(u: Array) -> np.ndarray:
        return np.outer(np.arange(u.shape[-2]) > 0, np.arange(u.shape[-1]) == 0)

    def _levels(self, u: Array) -> Array:
        """Turn free numbers, in which the first column holds log gaps, into those of the base."""
        xp, gap = namespace(u), self._is_gap(u)
        steps = xp.where(gap, xp.exp(xp.where(gap, u, 0.0)), u)
        lower = np.tri(u.shape[-2])[:, :, None]
        return xp.where(gap, (lower * steps[..., None, :, :]).sum(axis=-2), u)

    def _gaps(self, levels: Array) -> Array:
        """Turn the base's free numbers into this law's, by taking the first column's log gaps."""
        gaps = np.diff(levels, axis=-2, prepend=0.0)
        return np.where(self._is_gap(levels), np.log(np.maximum(gaps, 1e-9)), levels)

    def constrain(self, u: Array) -> Array:
        return self.base.constrain(self._levels(u))

    def unconstrain(self, value: Array) -> Array:
        return self._gaps(self.base.unconstrain(value))

    def log_kernel(self, u: Array) -> Array:
        log_slopes = (u * self._is_gap(u)).sum(axis=-1)
        return self.base.log_kernel(self._levels(u)).sum(axis=-1) + log_slopes

    def sample(self, rng: np.random.Generator) -> Array:
        levels = self.base.sample(rng)
        return self._gaps(levels[np.argsort(levels[:, 0])])


class RandomWalk(Normal):
    """The prior of a smooth vector: a random walk with normal steps, that reaches 0 at its end."""

    def __init__(self, length: int, scale: float) -> None:
        super().__init__(np.zeros(length), scale)

    def constrain(self, u: Array) -> Array:
        return super().constrain(u) @ np.tri(u.shape[-1])

    def unconstrain(self, value: Array) -> Array:
        return super().unconstrain(-np.diff(value, append=0.0))


class Share(Dirichlet):
    """The prior of probabilities that add up to `total`, which is what fixed ones leave over."""

    def __init__(self, concentration: Array, total: float) -> None:
        super().__init__(concentration)
        self.total = np.array([total])

    def constrain(self, u: Array) -> Array:
        return self.total * super().constrain(u)


class HalfNormal(Gamma):
    """The half-normal prior, which is the law of the absolute value of a Normal(0, scale)."""

    def __init__(self, scale: Array | float) -> None:
        super().__init__(0.5, 0.5 / scale**2, power=2)


class Angle(Law):
    """The uniform prior of a direction. Its free number is the angle, give or take whole turns."""

    link = "identity"

    def __init__(self) -> None:
        self.centre = np.array(0.0)
        self.constant = np.array(-np.log(2 * np.pi))

    def constrain(self, u: Array) -> Array:
        return u

    def unconstrain(self, value: Array) -> Array:
        return value

    def log_kernel(self, u: Array) -> Array:
        return 0 * u

    def sample(self, rng: np.random.Generator) -> Array:
        return rng.uniform(-np.pi, np.pi, self.centre.shape)


def wrapped(angles: Array, centre: Array | float = 0.0) -> np.ndarray:
    """Add or take away whole turns, so that the `angles` lie within half a turn of `centre`."""
    turns = np.round((angles - centre) / (2 * np.pi))
    return np.asarray(angles) - 2 * np.pi * turns


class Correlation(Beta):
    """The LKJ(2) prior of a correlation matrix, whose free numbers give partial correlations.

    A share `floor` of the identity is mixed in, which no eigenvalue can fall below.
    """

    link = None

    def __init__(self, size: int, floor: float = 0.0) -> None:
        shape = 2 + (size - 2 - np.tril_indices(size, -1)[1]) / 2
        super().__init__(shape, shape)
        self.floor = np.full((1, 1), floor)

    @property
    def _distinct(self) -> np.ndarray:
        return np.triu(super()._distinct, 1)

    def constrain(self, u: Array) -> Array:
        xp, size = namespace(u), int(np.sqrt(2 * u.shape[-1])) + 1
        places = np.zeros((size, size), int)
        places[np.tril_indices(size, -1)] = 1 + np.arange(u.shape[-1])
        inside = xp.tanh(xp.clip(u, -30, 30) / 2)  # Further out it would round to -1 or 1.
        values = xp.concatenate([xp.zeros((*u.shape[:-1], 1)), inside], axis=-1)
        partial = values[..., places]
        unexplained = xp.exp(0.5 * xp.log1p(-(partial**2)) @ np.tri(size, k=-1).T)
        factor = (partial + np.eye(size)) * unexplained
        return (1 - self.floor) * (factor @ xp.swapaxes(factor, -1, -2)) + self.floor * np.eye(size)

    def unconstrain(self, value: Array) -> Array:
        # The margin lets through a matrix that lies on the floor itself.
        floor = 0.999 * self.floor
        factor = np.linalg.cholesky((value - floor * np.eye(value.shape[-1])) / (1 - floor))
        unexplained = 1 - np.cumsum(factor**2, axis=-1) + factor**2
        below = (..., *np.tril_indices(value.shape[-1], -1))
        return 2 * np.arctanh(factor[below] / np.sqrt(unexplained[below]))


class _Arranged(Law):
    """A prior with the density of `base`, whose value is laid out in an array of another shape."""

    def __init__(self, base: Law) -> None:
        self.base, self.centre, self.constant = base, base.centre, base.constant

    def log_kernel(self, u: Array) -> Array:
        return self.base.log_kernel(u)

    def sample(self, rng: np.random.Generator) -> Array:
        return self.base.sample(rng)


class Correlations(_Arranged):
    """The prior of a mixture's correlation matrices, laid out as (column, component, column)."""

    def __init__(self, one: Correlation, count: int) -> None:
        super().__init__(Law.stack([one] * count))
        self.centre = self.base.centre.ravel()

    @property
    def _distinct(self) -> np.ndarray:
        return self.base._distinct.swapaxes(-3, -2)

    def _by_component(self, u: Array) -> Array:
        return u.reshape(*u.shape[:-1], *self.base.centre.shape[-2:])

    def constrain(self, u: Array) -> Array:
        return self.base.constrain(self._by_component(u)).swapaxes(-3, -2)

    def unconstrain(self, value: Array) -> Array:
        u = self.base.unconstrain(value.swapaxes(-3, -2))
        return u.reshape(*u.shape[:-2], self.centre.shape[-1])

    def log_kernel(self, u: Array) -> Array:
        return super().log_kernel(self._by_component(u))

    def sample(self, rng: np.random.Generator) -> Array:
        return super().sample(rng).reshape(self.centre.shape)


class Repeated(_Arranged):
    """The prior of one vector, such as a mixture's weights, that is repeated for each column."""

    def __init__(self, base: Law, count: int) -> None:
        super().__init__(base)
        self.ones = np.ones((count, 1))

    @property
    def _distinct(self) -> np.ndarray:
        return super()._distinct & (np.arange(len(self.ones)) == 0)[:, None]

    def constrain(self, u: Array) -> Array:
        return self.ones * self.base.constrain(u)[..., None, :]

    def unconstrain(self, value: Array) -> Array:
        return self.base.unconstrain(value[..., 0, :])
