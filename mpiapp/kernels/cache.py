"""Numba's cache of compiled kernels, made safe for many ranks and for upgrades."""

import copy
import fcntl
import gc
import hashlib
import logging
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import caching

log = logging.getLogger(__name__)

_SAY_EVERY_S = 10.0
_said_at_s = float("-inf")


class SharedCache(caching.FunctionCache):
    """A kernel that is in the cache loads with no lock. One that is not has a lock of its own.

    So one rank compiles it and the others load the result, while other kernels compile elsewhere.
    Locks nest only from a caller to what it calls, and so cannot deadlock.
    """

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._compile, self._locks, self._stamped = dispatcher.compile, ExitStack(), False
        dispatcher._cache, dispatcher.compile = self, self._compile_and_unlock

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel; or None, with the lock held until it is compiled."""
        self._stamp()
        found = super().load_overload(signature, context) or self._load_shipped(signature, context)
        if found is None:
            _say_compiling(self._py_func.__module__)
            self._lock()
            found = super().load_overload(signature, context)
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a kernel. A full disk costs only another compilation."""
        with suppress(OSError):
            # Numba writes the index first: a reader must not find an older kernel behind it.
            named = set(self._cache_file._load_index().values())
            for path in Path(self.cache_path).glob(f"{self._impl.filename_base}.*.nbc"):
                if path.name not in named:
                    path.unlink()
            super().save_overload(signature, compiled)

    def is_empty(self) -> bool:
        """Return whether today's source of the kernel has never been compiled here."""
        self._stamp()
        return not (self._cache_file._load_index() or self._shipped()._load_index())

    def _shipped(self) -> Any:
        """Return the cache beside the source if that is read-only, as in an image; else our own."""
        shipped = copy.copy(self._cache_file)
        folder = Path(self._py_func.__code__.co_filename).with_name("__pycache__")
        if os.access(folder, os.R_OK) and not os.access(folder, os.W_OK):
            shipped._cache_path, shipped._index_path = (
                str(folder),
                str(folder / shipped._index_name),
            )
        return shipped

    _cache_file: Any

    def _load_shipped(self, signature: Any, context: Any) -> Any:
        own, self._cache_file = self._cache_file, self._shipped()
        try:
            return super().load_overload(signature, context)
        finally:
            self._cache_file = own

    def _stamp(self) -> None:
        # Not at import, when what the kernel calls may be still undefined.
        if not self._stamped:
            self._cache_file._source_stamp, self._stamped = source_stamp(self._py_func), True

    def _lock(self) -> None:
        # Some cluster file systems have no locks; the cache's atomic renames remain.
        with suppress(OSError):
            path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
            descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
            self._locks.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)

    def _compile_and_unlock(self, signature: Any) -> Any:
        # Numba's own lock first: it is re-entrant, and makes this object safe between threads.
        with numba.core.compiler_lock.global_compiler_lock, self._locks:
            # Numba makes millions of objects, and each collection would walk all imported modules.
            if gc.isenabled():
                gc.disable()
                self._locks.callback(gc.enable)
            return self._compile(signature)


def source_stamp(function: Callable[..., Any]) -> str:
    """Return a hash of a kernel's file, those of all that it calls, and the constants they read.

    Numba looks at the first only, and would run old code after a change to any other.
    """
    parts = {_file_hash(str(Path(__file__).with_name("compile.py")))}
    seen, pending = set(), [function]
    while pending:
        if (current := pending.pop()) in seen:
            continue
        seen.add(current)
        parts.add(_file_hash(current.__code__.co_filename))
        for name, value in _globals_read(current):
            if callee := getattr(value, "py_func", None) or getattr(value, "_defn", None):
                pending.append(callee)
            elif isinstance(value, int | float | complex) or hasattr(value, "__array__"):
                parts.add(f"{name}={value!r}")
    return hashlib.sha256("".join(sorted(parts)).encode()).hexdigest()


def _globals_read(function: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    names, space = function.__code__.co_names, function.__globals__
    modules = [space[name] for name in names if isinstance(space.get(name), ModuleType)]
    for home in (space, *(vars(m) for m in modules if m.__name__.startswith("mpiapp."))):
        yield from ((name, home[name]) for name in names if name in home)


@cache
def _file_hash(path: str) -> str:
    with suppress(OSError):
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    return path


def _say_compiling(module: str) -> None:
    global _said_at_s
    if time.monotonic() - _said_at_s > _SAY_EVERY_S:
        _said_at_s = time.monotonic()
        log.info("compiling %s for this CPU; later runs start without this", module)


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
def choose_folder() -> None:
    """Move the cache to a private folder if its own cannot be written."""
    folder = Path(vars(numba.config)["CACHE_DIR"] or Path(__file__).parent / "__pycache__")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        # Numba reloads its settings from the environment, so set both.
        vars(numba.config)["CACHE_DIR"] = os.environ["NUMBA_CACHE_DIR"] = str(private_folder())
