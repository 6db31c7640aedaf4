"""Threads for work that happens in compiled programs, which release the interpreter lock.

After any product of some size, its idle threads spin for longer than a pass over the data takes.
"""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

T = TypeVar("T")


def count_threads(n_jobs: object) -> int:
    """`n_jobs` as in scikit-learn, except that None means this process's share of the cores.

    An ``n_jobs`` in ``joblib.parallel_config`` limits that share.
    """
    if n_jobs is None:
        # Under a preference for threads, joblib would report 1 job whatever the user has asked for.
        backend, configured = get_active_backend(prefer=None, require=None)
        share = _share_of_cores(is_worker=bool(backend.nesting_level))
        return share if configured is None else min(share, count_threads(configured))
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or a whole number other than 0, got {n_jobs!r}.")
    return int(n_jobs) if int(n_jobs) > 0 else max(1, cpu_count() + 1 + int(n_jobs))


def _share_of_cores(is_worker: bool) -> int:
    # joblib and Dask tell each worker process its share in this variable.
    share = os.environ.get("OMP_NUM_THREADS", "")
    if share.isdigit() and int(share) > 0:
        return min(int(share), cpu_count())
    return 1 if is_worker else cpu_count()


class ThreadBudget:
    """Tasks that run side by side on `n_threads`. The last take over the threads of the others."""

    def __init__(self, n_tasks: int, n_threads: int) -> None:
        self.n_tasks = n_tasks
        self.n_threads = n_threads
        self._ended: list[None] = []  # threads can append without a lock, which would not pickle

    def run(self, task: Callable[..., T], *arguments: Any) -> T:
        token = _budget.set(self)
        try:
            return task(*arguments)
        finally:
            _budget.reset(token)
            self._ended.append(None)

    @property
    def share(self) -> int:
        return self.n_threads // (self.n_tasks - len(self._ended))


_budget: ContextVar[ThreadBudget | None] = ContextVar("budget", default=None)


def _with_spare(n_threads: int) -> int:
    budget = _budget.get()
    return n_threads if budget is None else max(n_threads, budget.share)


def in_batches(
    function: Callable[[np.ndarray], T], items: np.ndarray, n_threads: int, *, least: int, most: int
) -> list[T]:
    """`function` of batches of up to `most` items. Threads get equal shares, of `least` or more."""
    n_threads = max(min(_with_spare(n_threads), len(items) // least), 1)
    n_batches = min(n_threads * math.ceil(len(items) / (n_threads * most)), len(items))
    return _on_threads(function, np.array_split(items, max(n_batches, 1)), n_threads)


def side_by_side(function: Callable[[Any], T], items: Sequence, n_threads: int) -> list[T]:
    """Return ``[function(item) for item in items]``, computed on several threads."""
    return _on_threads(function, items, _with_spare(n_threads))


def _on_threads(function: Callable[[Any], T], items: Sequence, n_threads: int) -> list[T]:
    n_helpers = min(n_threads, len(items)) - 1
    if n_helpers < 1:
        return [function(item) for item in items]
    left = iter(range(len(items)))
    results: dict[int, T] = {}

    def work() -> None:
        try:
            for i in left:
                results[i] = function(items[i])
        finally:
            list(left)  # after an error or an interrupt, no other item is begun

    # This thread works too, since waking a thread can take as long as an item does.
    with ThreadPoolExecutor(n_helpers) as pool:
        helpers = [pool.submit(work) for _ in range(n_helpers)]
        work()
    for helper in helpers:
        helper.result()
    return [results[i] for i in range(len(items))]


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
