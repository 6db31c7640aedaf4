"""Laws that tie several parameters together."""

import numpy as np

from .._runtime._arrays import Array
from .laws import Beta, Dirichlet, Gamma, Law, Normal, namespace


class Ordered(Law):
    """Means of shape (K, columns), independent but for the first column rising with the state.

    The states share one law, so one of K! equally likely orders is kept; the model adds log K!.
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
        log_slopes = (u * self._is_gap(u)).sum(axis=-1)
        return self.base.log_kernel(self._levels(u)).sum(axis=-1) + log_slopes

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


class Share(Dirichlet):
    """The probabilities that share what is left, `total`, once others have been fixed."""

    def __init__(self, concentration: Array, total: float) -> None:
        super().__init__(concentration)
        self.total = np.array([total])

    def constrain(self, u: Array) -> Array:
        return self.total * super().constrain(u)


class HalfNormal(Gamma):
    """The size of a Normal(0, scale) number."""

    def __init__(self, scale: Array | float) -> None:
        super().__init__(0.5, 0.5 / scale**2, power=2)


class Angle(Law):
    """A direction that is uniform on the circle. Its free number is the angle, on any turn."""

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
    """The same directions, within half a turn of `centre`."""
    turns = np.round((angles - centre) / (2 * np.pi))
    return np.asarray(angles) - 2 * np.pi * turns


class Correlation(Beta):
    """A correlation matrix with the LKJ(2) law, through its partial correlations.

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
        values = xp.concatenate([xp.zeros((*u.shape[:-1], 1)), xp.tanh(u / 2)], axis=-1)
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
    """A `base` law whose value is laid out in another way. Its free numbers are one vector."""

    def __init__(self, base: Law) -> None:
        self.base, self.centre, self.constant = base, base.centre, base.constant

    def log_kernel(self, u: Array) -> Array:
        return self.base.log_kernel(u)

    def sample(self, rng: np.random.Generator) -> Array:
        return self.base.sample(rng)


class Correlations(_Arranged):
    """Independent matrices, one for each of `count` components, as (column, component, column)."""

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
    """One vector that `count` columns share, and that each of them shows."""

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
