"""Keeps NumPy's BLAS to one thread while ours need the cores.

After any product of some size, its idle threads spin for longer than a pass over the data takes.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_n_scopes = 0


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last scope to end is the one to lift it."""
    global _n_scopes
    with _lock:
        if not _n_scopes:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _n_scopes += 1
    try:
        yield
    finally:
        with _lock:
            _n_scopes -= 1
            if not _n_scopes:
                _limit.close()
