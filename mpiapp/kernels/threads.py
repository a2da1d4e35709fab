"""One pool of threads for all kernels. They release the GIL, so plain threads scale."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_chosen: int | None = None
_local = threading.local()


def usable_cores() -> set[int]:
    """Return the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def threads_from_environment() -> int | None:
    """Return the count that NUMBA_NUM_THREADS or OMP_NUM_THREADS asks for, if either does."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(1, int(os.environ[name]))
    return None


def set_threads(count: int | None) -> None:
    """Fix the number of threads; None returns to the environment's, or to all usable cores."""
    global _chosen
    _chosen = count


def thread_count() -> int:
    """Return the number of threads that kernels use."""
    return _chosen or threads_from_environment() or len(usable_cores())


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Return `[function(item) for item in items]`, computed on the pool."""
    items = list(items)
    if thread_count() == 1 or len(items) < 2 or getattr(_local, "in_pool", False):
        return [function(item) for item in items]
    return list(_pool(thread_count(), os.getpid()).map(function, items))


def thread_ranges(count: int, per_thread: int = 1) -> list[tuple[int, int]]:
    """Cut `range(count)` into near-equal (first, stop) pieces, `per_thread` for each thread."""
    pieces = min(count, 1 if thread_count() == 1 else thread_count() * per_thread)
    return [(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, because threads do not survive a fork."""
    return ThreadPoolExecutor(count, "kernel", lambda: setattr(_local, "in_pool", True))
