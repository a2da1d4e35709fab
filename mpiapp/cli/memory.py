"""Have the C library keep freed memory for the next day's arrays."""

import ctypes
import os
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def reuse_freed_memory() -> None:
    """glibc returns each large array to the system, and every page of the next one then faults."""
    # Some virtual machines hand out huge pages ten times more slowly than small ones.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    with suppress(OSError, AttributeError):
        tune = ctypes.CDLL(None).mallopt
        tune(_MMAP_MAX, 0)
        tune(_ARENA_MAX, 1)
        tune(_TRIM_THRESHOLD, 1 << 30)
