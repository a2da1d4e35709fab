"""The one way to compile a function: Numba, without the GIL, cached safely between ranks."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from mpiapp.kernels import cache

F = TypeVar("F", bound=Callable[..., Any])

_REORDERED = {"reassoc", "contract", "nsz"}
_FOR_KERNELS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# Pass a constant through these, or Numba compiles the callee once more for that very value.
int64 = cast(Callable[[Any], int], np.int64)
boolean = cast(Callable[[Any], bool], np.bool_)


def kernel(function: F) -> F:
    """Compile with IEEE arithmetic, in the order written."""
    # Left unsaid, it would take the arithmetic of the caller that happens to compile it.
    return _compile(function, fastmath=False)


def fast_kernel(function: F) -> F:
    """Compile with sums that may be reordered into vectors; the order is fixed on one CPU type.

    Each caller inlines its own copy. Otherwise all would run whichever copy was loaded first, and
    a process that compiles would round unlike one that reads the cache.
    """
    return _compile(function, fastmath=_REORDERED, forceinline=True)


def inner(function: F) -> F:
    """Compile like `kernel` what only kernels call. With no way in from Python, it takes less."""
    return cast(F, numba.njit(**_FOR_KERNELS)(function))


def step(function: F) -> F:
    """Compile like `inner` what makes no array, and so needs to count no references."""
    return cast(F, numba.njit(_nrt=False, **_FOR_KERNELS)(function))


def fast_inner(function: F) -> F:
    """Compile like `fast_kernel` what only kernels call."""
    return cast(F, numba.njit(fastmath=_REORDERED, forceinline=True, **_FOR_KERNELS)(function))


def inlined(function: F) -> F:
    """Compile a step of a kernel into its callers. Python cannot call it, and it makes no array."""
    # Without Numba's runtime, array arguments cost no atomic reference count in an inner loop.
    return cast(F, numba.njit(forceinline=True, _nrt=False, **_FOR_KERNELS)(function))


def _compile(function: F, **options: Any) -> F:
    cache.choose_folder()
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(
        function
    )
    # With NUMBA_DISABLE_JIT it is still the plain function.
    if compiled is not function:
        cache.SharedCache(compiled)
    return cast(F, compiled)
