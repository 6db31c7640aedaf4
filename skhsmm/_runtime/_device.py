"""The device on which our programs run."""

import functools

import jax

from ._forks import inherits_jax


def device() -> jax.Device:
    """Where the estimators run: on the CPU, unless JAX was told to start without it."""
    if inherits_jax():
        raise RuntimeError(
            "skhsmm cannot run in a process that was forked after its parent had used JAX, whose "
            "threads do not survive a fork. Start workers with "
            "multiprocessing.get_context('spawn'), or use joblib's default back end."
        )
    return _first_device()


@functools.cache
def _first_device() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]
