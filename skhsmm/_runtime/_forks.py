"""Noticing that this process was forked from one in which JAX was running."""

import os
import sys

_inherits_jax = False


def inherits_jax() -> bool:
    """Tell whether JAX was running in the parent when this process was forked."""
    return _inherits_jax


def _after_fork() -> None:
    global _inherits_jax
    # JAX has no public way to ask, and its private one takes a lock that a fork may leave closed.
    _inherits_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
