"""numpyro's NUTS, in coordinates where the posterior is close to a standard normal.

We drive numpyro's kernel with a warm-up of our own, and not with its `MCMC` class, because a user
would notice. On the paper's case study, four chains take us 3.8 s of processor time at first and
2.4 s later. From the same whitened start, `MCMC` took 12.7 s and 5.3 s for no more effective draws,
and 30 s and 16 s when it adapted its mass matrix too. Nor can it run chains side by side unless a
global setting of JAX is changed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime._arrays import Array
from .._runtime._compile import compiled
from .._runtime._threads import side_by_side
from ._density import Density


class Whitening(NamedTuple):
    """A linear map from standard normal coordinates to offsets from the mode.

    It has a dense `factor` for the first coordinates, and one of the `scales` for each of the rest.
    """

    factor: Array
    scales: Array

    @classmethod
    def of(cls, covariance: np.ndarray, size: int) -> "Whitening":
        """Whiten by a covariance. Coordinates beyond those that it covers keep a scale of 1."""
        return cls(np.linalg.cholesky(covariance), np.ones(size - len(covariance)))

    def _times(self, x: Array, matrix: Array, scales: Array) -> Array:
        if not scales.size:
            return x @ matrix
        parts = x[..., : len(matrix)] @ matrix, x[..., len(matrix) :] * scales
        return (jnp if isinstance(x, jax.Array) else np).concatenate(parts, axis=-1)

    def offset(self, white: Array) -> Array:
        """Map whitened coordinates to an offset in the original ones."""
        return self._times(white, self.factor.T, self.scales)

    def white_gradient(self, gradient: Array) -> Array:
        """Map a gradient by the original coordinates to one by the whitened coordinates."""
        return self._times(gradient, self.factor, self.scales)

    def inverse(self) -> "Whitening":
        return Whitening(np.linalg.inv(self.factor), 1 / self.scales)

    def refined(self, points: np.ndarray, gradients: np.ndarray) -> "Whitening":
        """Adjust the map so that whitened draws and their gradients have the same covariance.

        Those of a standard normal do. Using both needs far fewer draws than the covariance of the
        draws alone.
        """
        draws = np.asarray(self.inverse().offset(points))
        gradients = np.asarray(self.white_gradient(gradients))
        size = len(self.factor)
        of_draws, of_gradients = _covariance(draws[:, :size]), _covariance(gradients[:, :size])
        root = _power(of_gradients, 0.5)
        factor = self.factor @ _power(of_gradients, -0.5) @ _power(root @ of_draws @ root, 0.25)
        ratios = _variances(draws[:, size:]) / _variances(gradients[:, size:])
        return Whitening(factor, self.scales * ratios**0.25)


def _covariance(x: np.ndarray) -> np.ndarray:
    """Estimate a covariance, shrunk to the identity by one made-up draw for each coordinate."""
    centred, size = x - x.mean(axis=0), x.shape[1]
    return (centred.T @ centred + size * np.eye(size)) / (len(x) + size)


def _variances(x: np.ndarray) -> np.ndarray:
    """Estimate each column's variance, shrunk to 1 by one made-up draw."""
    return (len(x) * x.var(axis=0) + 1) / (len(x) + 1)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Raise a symmetric positive matrix to a power."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12 * values.max()) ** exponent @ vectors.T


MAX_TREE_DEPTH = 8
"""The most doublings of a trajectory. A well whitened posterior needs 3 or 4."""

_CHUNK = 50  # draws between two returns to Python, which updates the progress bar

_STAGE_ENDS = (0.3, 0.75, 1.0)
"""The shares of the warm-up at which its stages end. After each stage the chains pool their step
sizes, and after all but the last they also pool their draws to improve the whitening."""


class Trace(NamedTuple):
    """The draws of NUTS with the sampler's statistics. Each field has one entry for each draw."""

    theta: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray
    log_step: np.ndarray
    diverging: np.ndarray = np.array(False)
    n_steps: np.ndarray = np.array(0, np.int32)
    acceptance_rate: np.ndarray = np.array(0.0)
    energy: np.ndarray = np.array(0.0)

    def statistics(self) -> dict[str, np.ndarray]:
        """Return the sampler's statistics under the names that ArviZ uses."""
        depth = np.log2(self.n_steps).astype(int) + 1  # The last doubling can end early.
        return {
            "lp": self.log_density,
            "step_size": np.exp(self.log_step),
            "diverging": self.diverging,
            "n_steps": self.n_steps,
            "tree_depth": depth,
            "reached_max_treedepth": depth == MAX_TREE_DEPTH,
            "acceptance_rate": self.acceptance_rate,
            "energy": self.energy,
        }


def _advance(
    function: Callable,
    static: tuple,
    last: Trace,
    seed: jax.Array,
    gains: Array,
    count: Array,
    target_accept: Array,
    whitening: Whitening,
    arguments: tuple,
) -> Trace:
    """Make `count` more draws of one chain, in whitened offsets from its `last` draw.

    After each draw, the log step size moves by that draw's gain times the error of the acceptance
    rate.
    """
    from ._numpyro import ParamInfo, hmc  # A script that fits by EM need not wait for numpyro.

    def potential(z: Array) -> Array:
        return -function(*static, last.theta + whitening.offset(z), *arguments)

    initialise, kernel = hmc(potential, algo="NUTS")
    state = initialise(
        ParamInfo(
            jnp.zeros_like(last.theta), -last.log_density, -whitening.white_gradient(last.gradient)
        ),
        num_warmup=0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        max_tree_depth=MAX_TREE_DEPTH,
        rng_key=jax.random.wrap_key_data(seed, impl="threefry2x32"),
    )

    def draw(i: Array, carry: tuple) -> tuple:
        state, log_step, trace = carry
        adapted = state.adapt_state._replace(step_size=jnp.exp(log_step))
        state = kernel(state._replace(adapt_state=adapted))
        log_step += gains[i] * (state.accept_prob - target_accept)
        new = Trace(
            theta=state.z,
            log_density=-state.potential_energy,
            gradient=-state.z_grad,
            log_step=log_step,
            diverging=state.diverging,
            n_steps=state.num_steps.astype("int32"),
            acceptance_rate=state.accept_prob,
            energy=state.energy,
        )
        return state, log_step, jax.tree.map(lambda all_, one: all_.at[i].set(one), trace, new)

    empty = jax.tree.map(lambda one: jnp.zeros((_CHUNK, *one.shape), one.dtype), last)
    return lax.fori_loop(0, count, draw, (state, last.log_step, empty))[2]


def compile_sampler(density: Density, n_dense: int | None = None) -> Callable:
    """Compile the sampler, whose program depends on the density's shapes and not on its values."""
    theta, zero = np.zeros(density.size), np.array(0.0)
    last = Trace(theta, zero, theta, zero)
    whitening = Whitening.of(np.eye(n_dense or density.size), density.size)
    settings = np.zeros(2, np.uint32), np.zeros(_CHUNK), np.int64(0), zero, whitening
    static = density.function, density.static
    return compiled(_advance, static, last, *settings, density.arguments)


def sample(
    density: Density,
    mode: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
    *,
    n_chains: int,
    n_warmup: int,
    n_draws: int,
    target_accept: float,
    progress: Callable[[int], object] = lambda count: None,
) -> Trace:
    """Return (chain, draw, ...) draws from chains that start scattered around the mode.

    The `covariance` may cover only the first coordinates. The others then get a diagonal metric.
    """
    program, streams = compile_sampler(density, len(covariance)), rng.spawn(n_chains)
    whitening = Whitening.of(covariance, density.size)
    heads = [_first_draw(density, mode, whitening, stream) for stream in streams]

    def stage(gains: np.ndarray) -> Trace:
        def run_chain(c: int) -> Trace:
            chunks = []
            for first in range(0, len(gains), _CHUNK):
                count = min(_CHUNK, len(gains) - first)
                seed = streams[c].integers(2**32, size=2, dtype=np.uint32)
                chunk_gains = np.resize(gains[first:], _CHUNK)
                settings = chunk_gains, np.int64(count), np.float64(target_accept), whitening
                white = jax.device_get(program(heads[c], seed, *settings, density.arguments))
                chunk = white._replace(
                    theta=heads[c].theta + whitening.offset(white.theta),
                    gradient=inverse.white_gradient(white.gradient),
                )
                chunks.append(Trace(*(field[:count] for field in chunk)))
                heads[c] = Trace(*(field[count - 1] for field in chunk))
                progress(count)
            return Trace(*map(np.concatenate, zip(*chunks, strict=True)))

        inverse = whitening.inverse()
        chains = side_by_side(run_chain, range(n_chains), density.n_threads)
        return Trace(*map(np.stack, zip(*chains, strict=True)))

    lengths = np.diff(np.round(n_warmup * np.array([0, *_STAGE_ENDS])).astype(int))
    for number, length in enumerate(lengths, start=1):
        if length:
            trace = stage((np.arange(length) + 3.0) ** -0.7)
            if number < len(_STAGE_ENDS):
                whitening = whitening.refined(*map(np.concatenate, (trace.theta, trace.gradient)))
            log_step = np.median(trace.log_step[:, length // 2 :].mean(axis=1))
            heads = [head._replace(log_step=log_step) for head in heads]
    return stage(np.zeros(n_draws))


def _first_draw(
    density: Density, mode: np.ndarray, whitening: Whitening, rng: np.random.Generator
) -> Trace:
    """Draw a chain's start from the normal approximation, nearer the mode if it is too unlikely."""
    offset, top = whitening.offset(rng.normal(size=len(mode))), density(mode)[0]
    for shrink in (*0.5 ** np.arange(10), 0.0):
        theta = mode + shrink * offset
        value, gradient = density(theta)
        if value > top - 2 * len(mode):  # A normal's draw is about len(mode) / 2 below the top.
            break
    return Trace(theta, np.array(value), gradient, log_step=-0.25 * np.log(len(mode)))
