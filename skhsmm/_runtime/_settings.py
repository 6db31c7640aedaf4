"""The settings of JAX that our code is written for."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def our_settings() -> Iterator[None]:
    """float64, and NumPy's rules of promotion, on this thread and whatever the user has chosen."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
