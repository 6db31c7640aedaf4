"""The entry points of the likelihood, which choose a back end and a recursion.

The chain is stepped in several ways, and each module says what its way gains:

- `_reference` takes any chain, in JAX. `_native` calls the same algorithm in C++.
- `_countdown` gives the gradient of a chain that is the same at every row.
- `_markov` scores and smooths a plain hidden Markov model.
- `_viterbi` finds the most probable path.
- `_visits` and `_stepping` follow the current visit, for forecasts and streams.
"""

from functools import partial

import jax
import jax.numpy as jnp

from .._runtime._arrays import Array
from . import _markov, _native, _reference, _viterbi
from ._chain import Chain, Layout, Sweep
from ._groups import by_group, grouped_sweep


def sweep(
    log_emissions: Array,
    chain: Chain,
    layout: Layout,
    backend: str,
    *,
    filters: bool = False,
    linear: bool = False,
) -> Sweep:
    """Run the forward and backward passes.

    With `filters`, the result also has the probabilities given earlier rows and given all other
    rows. With `linear`, the chain holds probabilities in place of their logits and logarithms, and
    the gradient is by those, which stays informative where one is 0.
    """
    back_end = _native if backend == "native" else _reference
    run = partial(back_end.sweep, filters=filters, linear=linear)
    if layout.groups is None:
        return run(log_emissions, chain, layout)
    return grouped_sweep(run, log_emissions, chain, layout)


def value_alone(log_emissions: Array, chain: Chain, layout: Layout, backend: str) -> Array:
    """Return the log-likelihood, in the quickest way for a caller who needs no gradient."""

    def by_sweep() -> Array:
        return sweep(log_emissions, chain, layout, backend).value

    if not chain.is_markov or layout.groups is not None:
        return by_sweep()
    value, in_range = _markov.log_likelihood(log_emissions, chain, layout)
    return jax.lax.cond(in_range, lambda: value, by_sweep)


def smoothed_alone(log_emissions: Array, chain: Chain, layout: Layout, backend: str) -> tuple:
    """Return the log-likelihood and the (T, K) P(state | all rows), with errors near 1e-30."""

    def by_sweep() -> tuple:
        # A sweep that need not filter may count visits down, which leaves errors near 1e-15.
        filters = chain.is_steady and not chain.is_markov
        found = sweep(log_emissions, chain, layout, backend, filters=filters)
        return found.value, (found.smoothed / found.smoothed.sum(axis=0)).T

    if not chain.is_markov or layout.groups is not None:
        return by_sweep()
    results, in_range = _markov.smoothed(log_emissions, chain, layout)
    return jax.lax.cond(in_range, lambda: results, by_sweep)


def drawn_paths(
    log_emissions: Array, chain: Chain, layout: Layout, uniforms: Array, backend: str
) -> tuple[Array, Array]:
    """Return the log-likelihood, and a path of states for each column of uniform numbers."""
    back_end = _native if backend == "native" else _reference
    if layout.groups is None:
        return back_end.drawn_paths(log_emissions, chain, layout, uniforms)

    def one_group(log_emissions: Array, chain: Chain, layout: Layout, uniforms: Array) -> tuple:
        value, paths = back_end.drawn_paths(log_emissions, chain, layout, uniforms.T)
        return value, None, paths.T

    value, _, paths = by_group(one_group, jnp.zeros(()), log_emissions, chain, layout, uniforms.T)
    return value, paths.T


def best_path(log_emissions: Array, chain: Chain, layout: Layout) -> Array:
    """Return the (T,) states of the most probable path, or all -1 if no path is possible."""
    if layout.groups is None:
        return _viterbi.best_path(log_emissions, chain, layout)

    def one_group(log_emissions: Array, chain: Chain, layout: Layout) -> tuple:
        return None, None, _viterbi.best_path(log_emissions, chain, layout)

    path = by_group(one_group, None, log_emissions, chain, layout)[2]
    return jnp.where((path < 0).any(), -1, path)


@partial(jax.custom_vjp, nondiff_argnums=(3,))
def chain_log_likelihood(log_emissions: Array, chain: Chain, layout: Layout, backend: str) -> Array:
    """Return the log-likelihood, in a form that JAX differentiates by our backward pass."""
    return sweep(log_emissions, chain, layout, backend).value


def _with_gradient(log_emissions: Array, chain: Chain, layout: Layout, backend: str) -> tuple:
    result = sweep(log_emissions, chain, layout, backend)
    return result.value, (result.smoothed, result.d_chain)


def scale_gradient(gradient: tuple, cotangent: Array) -> tuple:
    """Apply the chain rule for a scalar function whose gradient has been computed already."""
    return jax.tree.map(lambda part: cotangent.astype(part.dtype) * part, gradient)


chain_log_likelihood.defvjp(
    _with_gradient, lambda _, gradient, cotangent: (*scale_gradient(gradient, cotangent), None)
)
