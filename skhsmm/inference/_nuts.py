"""numpyro's NUTS, in coordinates where the posterior is close to a standard normal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model import Model
from ..likelihood._chain import Array
from ._compile import compiled
from ._numpyro import ParamInfo, hmc
from ._target import Target, log_density
from ._threads import side_by_side

_CHUNK = 50  # draws between two returns to Python, which updates the progress bar


class Trace(NamedTuple):
    """One entry a draw."""

    theta: Array
    log_density: Array
    gradient: Array
    diverging: Array
    log_step: Array


def _advance(
    model: Model,
    last: Trace,
    seed: Array,
    gains: Array,
    count: Array,
    target_accept: Array,
    factor: Array,
    arguments: tuple,
) -> Trace:
    """`count` more draws. After each, the log step moves by its gain times the acceptance error."""

    def potential(z: Array) -> Array:
        return -log_density(model, last.theta + factor @ z, *arguments)

    initialise, kernel = hmc(potential, algo="NUTS")
    state = initialise(
        ParamInfo(jnp.zeros_like(last.theta), -last.log_density, -last.gradient @ factor),
        num_warmup=0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        max_tree_depth=8,
        rng_key=jax.random.wrap_key_data(seed, impl="threefry2x32"),
    )

    def draw(i: Array, carry: tuple) -> tuple:
        state, log_step, trace = carry
        adapted = state.adapt_state._replace(step_size=jnp.exp(log_step))
        state = kernel(state._replace(adapt_state=adapted))
        log_step += gains[i] * (state.accept_prob - target_accept)
        new = Trace(state.z, -state.potential_energy, -state.z_grad, state.diverging, log_step)
        return state, log_step, jax.tree.map(lambda all_, one: all_.at[i].set(one), trace, new)

    empty = jax.tree.map(lambda one: jnp.zeros((_CHUNK, *one.shape), one.dtype), last)
    return lax.fori_loop(0, count, draw, (state, last.log_step, empty))[2]


def compile_sampler(target: Target) -> Callable:
    """The sampler's program, which depends on the target's shapes and not on its values."""
    theta, zero = target.space.centre(), np.float64(0)
    last = Trace(theta, zero, theta, np.False_, zero)
    settings = (np.zeros(2, np.uint32), np.zeros(_CHUNK), np.int64(0), zero, np.eye(len(theta)))
    return compiled(_advance, (target.model,), last, *settings, target.arguments)


def sample(
    target: Target,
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
    """Draws of shape (chain, draw, ...), from chains that start scattered around the mode.

    Warm-up has three stages. After the first two, the chains pool what they have seen to whiten
    better; after the third, they pool their step sizes.
    """
    program, streams = compile_sampler(target), rng.spawn(n_chains)
    factor = np.linalg.cholesky(covariance)
    heads = [_first_draw(target, mode, factor, stream) for stream in streams]

    def stage(gains: np.ndarray) -> Trace:
        traces: list[list[Trace]] = [[] for _ in heads]

        def run_chain(c: int) -> None:
            for first in range(0, len(gains), _CHUNK):
                count = min(_CHUNK, len(gains) - first)
                seed = streams[c].integers(2**32, size=2, dtype=np.uint32)
                settings = (
                    np.resize(gains[first:], _CHUNK),
                    np.int64(count),
                    np.float64(target_accept),
                )
                white = jax.device_get(program(heads[c], seed, *settings, factor, target.arguments))
                chunk = white._replace(
                    theta=heads[c].theta + white.theta @ factor.T,
                    gradient=np.linalg.solve(factor.T, white.gradient.T).T,
                )
                traces[c].append(Trace(*(field[:count] for field in chunk)))
                heads[c] = Trace(*(field[count - 1] for field in chunk))
                progress(count)

        side_by_side(run_chain, range(n_chains), target.n_threads)
        chains = [jax.tree.map(lambda *parts: np.concatenate(parts), *trace) for trace in traces]
        return jax.tree.map(lambda *parts: np.stack(parts), *chains)

    lengths = np.diff(np.round(n_warmup * np.array([0, 0.3, 0.75, 1])).astype(int))
    for number, length in enumerate(lengths):
        if length:
            trace = stage((np.arange(length) + 3.0) ** -0.7)
            if number < 2:
                factor = _whiten(factor, trace)
            log_step = np.median(trace.log_step[:, length // 2 :].mean(axis=1))
            heads = [head._replace(log_step=log_step) for head in heads]
    return stage(np.zeros(n_draws))


def _first_draw(
    target: Target, mode: np.ndarray, factor: np.ndarray, rng: np.random.Generator
) -> Trace:
    offset, top = factor @ rng.normal(size=len(mode)), target(mode)[0]
    for shrink in (*0.5 ** np.arange(10), 0.0):
        value, gradient = target(theta := mode + shrink * offset)
        if value > top - 2 * len(mode):  # a normal posterior would be len(mode) / 2 down
            break
    return Trace(theta, np.float64(value), gradient, np.False_, -0.25 * np.log(len(mode)))


def _whiten(factor: np.ndarray, trace: Trace) -> np.ndarray:
    """Rescale so that draws and gradients have the same covariance, as a standard normal's do.

    Using both needs far fewer draws than the covariance of the draws alone.
    """
    size = len(factor)
    draws = np.linalg.solve(factor, trace.theta.reshape(-1, size).T).T
    gradients = trace.gradient.reshape(-1, size) @ factor

    def covariance(x: np.ndarray) -> np.ndarray:
        centred = x - x.mean(axis=0)
        return (centred.T @ centred + size * np.eye(size)) / (len(x) + size)

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, 1e-12 * values.max()) ** exponent @ vectors.T

    root, inverse_root = (power(covariance(gradients), e) for e in (0.5, -0.5))
    return factor @ inverse_root @ power(root @ covariance(draws) @ root, 0.25)
