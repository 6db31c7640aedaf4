"""Threads for work that happens in compiled programs, which release the interpreter lock."""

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
    """Count the threads for a scikit-learn `n_jobs`, where None means this process's cores.

    An ``n_jobs`` in ``joblib.parallel_config`` limits that default.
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
    """Count the cores that this process may use, which are fewer if it is one of many workers."""
    # joblib and Dask tell each worker process its share in this variable.
    share = os.environ.get("OMP_NUM_THREADS", "")
    if share.isdigit() and int(share) > 0:
        return min(int(share), cpu_count())
    return 1 if is_worker else cpu_count()


class ThreadBudget:
    """A number of threads that some parallel tasks share.

    As tasks end, those that are still running may use the threads that have become free.
    """

    def __init__(self, n_tasks: int, n_threads: int) -> None:
        self.n_tasks = n_tasks
        self.n_threads = n_threads
        self._ended: list[None] = []  # A list needs no lock, and a lock could not be pickled.

    def run(self, task: Callable[..., T], *arguments: Any) -> T:
        """Run one of the tasks, and then hand its share of the threads to the others."""
        token = _budget.set(self)
        try:
            return task(*arguments)
        finally:
            _budget.reset(token)
            self._ended.append(None)

    @property
    def share(self) -> int:
        """The number of threads that each unfinished task may use now."""
        return self.n_threads // (self.n_tasks - len(self._ended))


_budget: ContextVar[ThreadBudget | None] = ContextVar("budget", default=None)


def _with_spare(n_threads: int) -> int:
    """Raise a number of threads to the running task's share of any `ThreadBudget`."""
    budget = _budget.get()
    return n_threads if budget is None else max(n_threads, budget.share)


def in_batches(
    function: Callable[[np.ndarray], T], items: np.ndarray, n_threads: int, *, least: int, most: int
) -> list[T]:
    """Apply `function` to batches of at most `most` items, on several threads.

    The threads get equal shares, and no more of them are used than can have `least` items each.
    """
    n_threads = max(min(_with_spare(n_threads), len(items) // least), 1)
    n_batches = min(n_threads * math.ceil(len(items) / (n_threads * most)), len(items))
    return _on_threads(function, np.array_split(items, max(n_batches, 1)), n_threads)


def side_by_side(function: Callable[[Any], T], items: Sequence, n_threads: int) -> list[T]:
    """Return ``[function(item) for item in items]``, computed on several threads."""
    return _on_threads(function, items, _with_spare(n_threads))


def _on_threads(function: Callable[[Any], T], items: Sequence, n_threads: int) -> list[T]:
    if min(n_threads, len(items)) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(function, items))


_lock = threading.Lock()
_limit = ExitStack()
_n_scopes = 0


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, in the whole process, until the last such scope has ended.

    After a matrix product, BLAS's idle threads spin for longer than a pass over the data takes, and
    so take the cores from our own threads.
    """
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
