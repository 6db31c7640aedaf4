"""The public functions of the likelihood, which take plain probabilities in flat arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime._arrays import Array
from .._runtime._compile import our_settings
from ._chain import Chain, Layout
from ._native import resolve_backend
from ._start import STARTS, log_start
from ._sweep import scale_gradient, sweep
from ._viterbi import best_path


class _Model(NamedTuple):
    """The array arguments of a public function, as the user gave them."""

    log_emissions: Array
    hazards: Array
    transitions: Array
    initial: Array
    hazard_shifts: Array | None


def log_likelihood(
    log_emissions: Array,
    hazards: Array,
    transitions: Array,
    initial: Array,
    *,
    thresholds: Sequence[int],
    hazard_shifts: Array | None = None,
    backend: str = "auto",
) -> jax.Array:
    """The log-likelihood of one sequence, summed over all paths of hidden states.

    The sequence has T rows and the model K states. Each state is split into *sub-states* that count
    the steps of a visit so far, A in all, and each of those has a *hazard*: the chance that the
    visit ends there. A visit that outlasts its state's last sub-state stays in it, at that hazard.
    The last visit of the sequence need not have ended.

    Parameters
    ----------
    log_emissions : array of shape (T, K)
        Log density of each row under each state; 0 for a missing row.
    hazards : array of shape (A,)
        The probability that a visit ends in each sub-state: those of state 0, then of 1, and so on.
    transitions : array of shape (K, K) or (T, K, K)
        Where a visit goes when it ends. Matrix ``t`` rules the move from row t to t + 1.
    initial : array of shape (A,)
        Law of the first row's sub-state; see `initial_distribution`.
    thresholds : tuple of K ints
        The number of sub-states of each state. They sum to A, and are static under ``jit``.
    hazard_shifts : array of shape (T, K), optional
        Added to the logit of all hazards of a state, for the move from row t to t + 1.
    backend : {"auto", "native", "jax"}, default="auto"
        The C++ kernel or pure JAX; ``"auto"`` takes the kernel where it runs.

    Returns
    -------
    jax.Array of shape ()
        The log-likelihood. It has first derivatives, in reverse mode, with respect to every array.

    References
    ----------
    Langrock and Zucchini (2011), Computational Statistics & Data Analysis 55, 715-724.

    Examples
    --------
    Two states that must alternate, from state 0, have one path, of density 0.5 * 0.3:

    >>> import numpy as np
    >>> from skhsmm.likelihood import log_likelihood
    >>> log_emissions = np.log([[0.5, 0.1], [0.2, 0.3]])
    >>> hazards, switch = [1.0, 1.0], [[0.0, 1.0], [1.0, 0.0]]
    >>> value = log_likelihood(log_emissions, hazards, switch, [1.0, 0.0], thresholds=(1, 1))
    >>> round(float(np.exp(value)), 6)
    0.15
    """
    model = _Model(log_emissions, hazards, transitions, initial, hazard_shifts)
    return _call(_log_likelihood, model, thresholds, resolve_backend(backend))


def filter_proba(
    log_emissions: Array,
    hazards: Array,
    transitions: Array,
    initial: Array,
    *,
    thresholds: Sequence[int],
    hazard_shifts: Array | None = None,
    backend: str = "auto",
) -> jax.Array:
    """The probability of each state at each row, given only that row and earlier ones.

    Parameters
    ----------
    log_emissions, hazards, transitions, initial, thresholds, hazard_shifts, backend
        As in `log_likelihood`.

    Returns
    -------
    jax.Array of shape (T, K)
        Rows sum to 1.

    Examples
    --------
    Two states must alternate. The first row alone favours state 0 by 0.5 to 0.1:

    >>> import numpy as np
    >>> from skhsmm.likelihood import filter_proba
    >>> log_emissions = np.log([[0.5, 0.1], [0.2, 0.3]])
    >>> hazards, switch = [1.0, 1.0], [[0.0, 1.0], [1.0, 0.0]]
    >>> proba = filter_proba(log_emissions, hazards, switch, [0.5, 0.5], thresholds=(1, 1))
    >>> np.asarray(proba)[0].round(2).tolist()
    [0.83, 0.17]
    """
    model = _Model(log_emissions, hazards, transitions, initial, hazard_shifts)
    return _call(_filter, model, thresholds, resolve_backend(backend))


def smooth_proba(
    log_emissions: Array,
    hazards: Array,
    transitions: Array,
    initial: Array,
    *,
    thresholds: Sequence[int],
    hazard_shifts: Array | None = None,
    backend: str = "auto",
) -> jax.Array:
    """The probability of each state at each row, given the whole sequence.

    Parameters
    ----------
    log_emissions, hazards, transitions, initial, thresholds, hazard_shifts, backend
        As in `log_likelihood`.

    Returns
    -------
    jax.Array of shape (T, K)
        Rows sum to 1.

    Examples
    --------
    Two states must alternate. Both rows favour a start in state 0, by 0.5 * 0.3 to 0.1 * 0.2:

    >>> import numpy as np
    >>> from skhsmm.likelihood import smooth_proba
    >>> log_emissions = np.log([[0.5, 0.1], [0.2, 0.3]])
    >>> hazards, switch = [1.0, 1.0], [[0.0, 1.0], [1.0, 0.0]]
    >>> proba = smooth_proba(log_emissions, hazards, switch, [0.5, 0.5], thresholds=(1, 1))
    >>> np.asarray(proba)[0].round(2).tolist()
    [0.88, 0.12]
    """
    model = _Model(log_emissions, hazards, transitions, initial, hazard_shifts)
    return _call(_smooth, model, thresholds, resolve_backend(backend))


def viterbi(
    log_emissions: Array,
    hazards: Array,
    transitions: Array,
    initial: Array,
    *,
    thresholds: Sequence[int],
    hazard_shifts: Array | None = None,
) -> jax.Array:
    """The most probable path of states through a sequence.

    The best path of sub-states is found, and each is reported as its state.

    Parameters
    ----------
    log_emissions, hazards, transitions, initial, thresholds, hazard_shifts
        As in `log_likelihood`.

    Returns
    -------
    jax.Array of shape (T,)
        The state of each row, or all -1 if the data are impossible.

    Examples
    --------
    Two states must alternate, and the rows favour a start in state 0:

    >>> import numpy as np
    >>> from skhsmm.likelihood import viterbi
    >>> log_emissions = np.log([[0.5, 0.1], [0.2, 0.3]])
    >>> hazards, switch = [1.0, 1.0], [[0.0, 1.0], [1.0, 0.0]]
    >>> path = viterbi(log_emissions, hazards, switch, [0.5, 0.5], thresholds=(1, 1))
    >>> path.tolist()
    [0, 1]
    """
    return _call(
        _viterbi, _Model(log_emissions, hazards, transitions, initial, hazard_shifts), thresholds
    )


def initial_distribution(
    hazards: Array, transitions: Array, *, thresholds: Sequence[int], kind: str = "stationary"
) -> jax.Array:
    """Where a sequence begins: a law of its first sub-state, to pass as ``initial``.

    Parameters
    ----------
    hazards, thresholds
        As in `log_likelihood`.
    transitions : array of shape (K, K)
        Where a visit goes when it ends.
    kind : {"stationary", "uniform", "entry"}, default="stationary"
        The long-run law of the chain; all sub-states equally likely; or all states equally likely,
        with the visit just begun.

    Returns
    -------
    jax.Array of shape (A,)
        Probabilities that sum to 1.

    Examples
    --------
    Visits last 8 and 2 steps on average, so the chain spends 80% of its time in state 0:

    >>> import numpy as np
    >>> from skhsmm.likelihood import initial_distribution
    >>> switch = [[0.0, 1.0], [1.0, 0.0]]
    >>> start = initial_distribution([1 / 8, 1 / 2], switch, thresholds=(1, 1))
    >>> np.asarray(start).round(2).tolist()
    [0.8, 0.2]
    """
    if kind not in STARTS:
        raise ValueError(f"kind must be one of {STARTS}, got {kind!r}.")
    sizes = _sizes(thresholds)
    with our_settings():
        hazards = _checked("hazards", hazards, (sum(sizes),))
        transitions = _checked("transitions", transitions, (len(sizes),) * 2)
        return _initial(hazards, transitions, sizes, kind)


def _sizes(thresholds: Sequence[int]) -> tuple[int, ...]:
    """Check the thresholds, and return them as a tuple that can be static under ``jit``."""
    sizes = np.asarray(thresholds)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or (sizes < 1).any():
        raise ValueError(f"thresholds must be one positive integer per state, got {thresholds!r}.")
    return tuple(sizes.tolist())


def _checked(name: str, value: Array, *shapes: tuple[int, ...]) -> Array:
    """Return an argument as an array of floats, or refuse it if it has none of these shapes."""
    array = jnp.asarray(value)
    if array.shape not in shapes:
        raise ValueError(
            f"{name} has shape {array.shape}, but the thresholds and the number of rows call for "
            f"{' or '.join(map(str, shapes))}."
        )
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype("float64")


def _call(function: Callable, model: _Model, thresholds: Sequence[int], *options: str) -> Any:
    """Check the user's arrays against the thresholds, and call `function` on them in float64."""
    sizes = _sizes(thresholds)
    T, K, A = len(model.log_emissions), len(sizes), sum(sizes)
    shapes: list[list[tuple]] = [[(T, K)], [(A,)], [(K, K), (T, K, K)], [(A,)], [(T, K)]]
    with our_settings():
        arrays = (
            None if value is None else _checked(name, value, *allowed)
            for name, value, allowed in zip(model._fields, model, shapes, strict=True)
        )
        return function(_Model._make(arrays), sizes, *options)


def _used(sizes: tuple[int, ...]) -> np.ndarray:
    """Mark the cells of a (K, W) table of ages that lie within each state's threshold."""
    return np.arange(max(sizes)) < np.array(sizes)[:, None]


def _table(flat: Array, sizes: tuple[int, ...]) -> Array:
    """Arrange the values of all A sub-states as a (K, W) table, padded with each state's last."""
    return flat[np.cumsum(_used(sizes)).reshape(len(sizes), -1) - 1]


def _flat(table: Array, sizes: tuple[int, ...]) -> jax.Array:
    """Lay the used cells of a (K, W) table end to end, as a vector of length A."""
    return jnp.ravel(table)[np.flatnonzero(_used(sizes))]


def _arrays(model: _Model, sizes: tuple[int, ...]) -> tuple[Array, Chain, Layout]:
    """Rearrange the user's arrays into the arguments of a sweep on plain probabilities.

    No logarithm is taken here, because XLA runs a program that has no arithmetic on the calling
    thread, which is quicker.
    """
    model = jax.tree.map(lambda part: part.astype("float64"), model)
    T, K = model.log_emissions.shape
    chain = Chain(
        _table(model.hazards, sizes),
        jnp.zeros((K, 0)) if model.hazard_shifts is None else model.hazard_shifts.T,
        model.transitions.reshape(-1, K, K),
        _table(model.initial, sizes),
    )
    layout = Layout(jnp.array(sizes, "int32"), jnp.asarray(np.arange(T) == 0), jnp.int32(T))
    return model.log_emissions.T, chain, layout


@partial(jax.jit, static_argnums=(1, 2))
def _value_and_gradient(model: _Model, sizes: tuple[int, ...], backend: str) -> tuple[Array, tuple]:
    """Return the log-likelihood and its gradient, in the shapes and types of the user's arrays."""
    result = sweep(*_arrays(model, sizes), backend, linear=True)
    gradient = _Model(
        result.smoothed.T,
        _flat(result.d_logits, sizes),
        result.d_transitions.reshape(model.transitions.shape),
        _flat(result.d_initial, sizes),
        None if model.hazard_shifts is None else result.d_shifts.T,
    )
    gradient = jax.tree.map(lambda part, like: part.astype(like.dtype), gradient, model)
    return result.value.astype(model.log_emissions.dtype), (gradient,)


def _forward_rule(model: _Model, sizes: tuple[int, ...], backend: str) -> tuple[Array, tuple]:
    # JAX may call this rule later, outside the scope in which the function was called.
    with our_settings():
        return _value_and_gradient(model, sizes, backend)


@partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _log_likelihood(model: _Model, sizes: tuple[int, ...], backend: str) -> Array:
    return _forward_rule(model, sizes, backend)[0]


def _backward_rule(
    sizes: tuple[int, ...], backend: str, gradient: tuple, cotangent: Array
) -> tuple:
    with our_settings():
        return scale_gradient(gradient, cotangent)


_log_likelihood.defvjp(_forward_rule, _backward_rule)


@partial(jax.jit, static_argnums=(2, 3))
def _start(hazards: Array, transitions: Array, sizes: tuple[int, ...], kind: str) -> jax.Array:
    """Compute the start law of this `kind` over all A sub-states."""
    table = _table(hazards.astype("float64"), sizes)
    stays = jnp.log1p(-jnp.where(table < 1, table, 0.0)) - jnp.where(table < 1, 0.0, jnp.inf)
    log_survival = jnp.pad(jnp.cumsum(stays[:, :-1], axis=1), ((0, 0), (1, 0)))
    logits = jnp.log(jnp.where(table > 0, table, jnp.finfo(table.dtype).tiny)) - stays
    start = log_start(kind, logits, log_survival, transitions.astype("float64"), jnp.array(sizes))
    return _flat(jnp.exp(start), sizes).astype(hazards.dtype)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _initial(hazards: Array, transitions: Array, sizes: tuple[int, ...], kind: str) -> jax.Array:
    """Call `_start` with a rule that keeps its derivative in float64 too."""
    with our_settings():
        return _start(hazards, transitions, sizes, kind)


def _initial_backward(sizes: tuple[int, ...], kind: str, given: tuple, cotangent: Array) -> tuple:
    with our_settings():
        return jax.vjp(lambda *arrays: _start(*arrays, sizes, kind), *given)[1](cotangent)


_initial.defvjp(lambda *given: (_initial(*given), given[:2]), _initial_backward)


@partial(jax.jit, static_argnums=(1, 2))
def _smooth(model: _Model, sizes: tuple[int, ...], backend: str) -> Array:
    # A sweep that filters has errors near 1e-30, where the quicker ones have errors near 1e-15.
    smoothed = sweep(*_arrays(model, sizes), backend, filters=True, linear=True).smoothed.T
    return smoothed.astype(model.log_emissions.dtype)


@partial(jax.jit, static_argnums=(1, 2))
def _filter(model: _Model, sizes: tuple[int, ...], backend: str) -> Array:
    predicted = sweep(*_arrays(model, sizes), backend, filters=True, linear=True).log_predicted.T
    return jax.nn.softmax(predicted + model.log_emissions).astype(model.log_emissions.dtype)


@partial(jax.jit, static_argnums=1)
def _viterbi(model: _Model, sizes: tuple[int, ...]) -> Array:
    if not len(model.log_emissions):
        return jnp.zeros(0, "int32")
    log_emissions, chain, layout = _arrays(model, sizes)
    return best_path(log_emissions, chain.from_linear(), layout)
