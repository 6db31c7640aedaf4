"""Threads for work that happens in compiled programs, which release the interpreter lock."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import Any, TypeVar

from joblib import cpu_count
from joblib.parallel import get_active_backend

T = TypeVar("T")


def count_threads(n_jobs: Any) -> int:
    """`n_jobs` as in scikit-learn, except that None means this process's share of the cores."""
    if n_jobs is None:
        # joblib and Dask tell each worker process its share in this variable.
        share = os.environ.get("OMP_NUM_THREADS", "")
        if share.isdigit() and int(share) > 0:
            return min(int(share), cpu_count())
        return 1 if get_active_backend()[0].nesting_level else cpu_count()
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or a whole number other than 0, got {n_jobs!r}.")
    return int(n_jobs) if int(n_jobs) > 0 else max(1, cpu_count() + 1 + int(n_jobs))


def side_by_side(function: Callable[[Any], T], items: Sequence, n_threads: int) -> list[T]:
    """``[function(item) for item in items]``, on threads."""
    if min(n_threads, len(items)) <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(min(n_threads, len(items)))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
