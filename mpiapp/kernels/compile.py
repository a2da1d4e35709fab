"""The one way to compile a function: Numba, without the GIL, cached safely between ranks."""

import fcntl
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with IEEE arithmetic, in the order written."""
    return _compile(function)


def fast_kernel(function: F) -> F:
    """Compile with sums that may be reordered into vectors; the order is fixed on one CPU type."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: F) -> F:
    """Compile a step of a kernel into its callers. Python cannot call it, and it makes no array."""
    # Without Numba's runtime, array arguments cost no atomic reference count in an inner loop.
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(forceinline=True, error_model="numpy", **options)(function))


def _compile(function: F, **options: Any) -> F:
    _prepare_cache()
    return cast(
        F,
        numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(
            function
        ),
    )


def private_folder() -> Path:
    """Return a temporary folder that only this user can write: the cache holds code."""
    folder = Path(tempfile.gettempdir()) / f"mpiapp-kernels-{os.getuid()}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="mpiapp-kernels-"))


@cache
def _prepare_cache() -> None:
    folder = Path(vars(numba.config)["CACHE_DIR"] or Path(__file__).parent / "__pycache__")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = private_folder()
        # Numba reloads its settings from the environment, so set both.
        vars(numba.config)["CACHE_DIR"] = os.environ["NUMBA_CACHE_DIR"] = str(folder)
    event.register("numba:compiler_lock", _OneCompilerAtATime(folder / "compile.lock"))


class _OneCompilerAtATime(event.Listener):
    """Extend Numba's compiler lock across processes.

    One rank then compiles and the others load its result, and no two rewrite a cache index at once.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._held: list[int | None] = []

    def on_start(self, _event: Any) -> None:
        # Numba's own lock first: it is re-entrant, and makes this object safe between threads.
        numba.core.compiler_lock.global_compiler_lock._lock.acquire()
        descriptor = None
        if not self._held:
            # Some cluster file systems have no locks; the cache's atomic renames remain.
            with suppress(OSError):
                descriptor = os.open(self._path, os.O_CREAT | os.O_RDWR, 0o666)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        self._held.append(descriptor)

    def on_end(self, _event: Any) -> None:
        if (descriptor := self._held.pop()) is not None:
            os.close(descriptor)
        numba.core.compiler_lock.global_compiler_lock._lock.release()
