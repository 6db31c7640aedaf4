"""The device on which our programs run."""

import functools
import os

import jax


def device() -> jax.Device:
    """Where the estimators run: on the CPU, unless JAX was told to start without it."""
    process, found = _start()
    if process != os.getpid():
        raise RuntimeError(
            "skhsmm cannot run in a process that was forked after its parent had used it, because "
            "JAX's threads do not survive a fork. Start workers with "
            "multiprocessing.get_context('spawn'), or use joblib's default back end."
        )
    return found


@functools.cache
def _start() -> tuple[int, jax.Device]:
    """The process in which we started JAX, and our device there."""
    try:
        return os.getpid(), jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return os.getpid(), jax.local_devices()[0]
