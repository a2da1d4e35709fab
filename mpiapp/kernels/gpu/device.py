"""Find a GPU, choose it and test it. Every run imports this module, so it imports little."""

import ctypes
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_chosen = 0
_sharers = 1
# Batches are sized from free memory, so two threads must not size theirs at once.
_turn = threading.RLock()


def count_devices() -> tuple[int, str]:
    """Return how many GPUs this process can use, and the reason if there is none."""
    try:
        driver = _driver()
    except OSError:
        return 0, "no NVIDIA driver: libcuda.so.1 is not found"
    count = ctypes.c_int(0)
    if status := driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        name = ctypes.c_char_p()
        driver.cuGetErrorName(status, ctypes.byref(name))
        return 0, f"the NVIDIA driver reports {name.value.decode() if name.value else status}"
    if not count.value:
        return 0, "the NVIDIA driver shows no device"
    if find_spec("cupy") is None:
        return 0, "CuPy is not installed"
    return count.value, ""


def use_device(index: int) -> str:
    """Send all threads' kernels to one of the visible GPUs, and return its name."""
    global _chosen
    cupy = _import_cupy()
    cupy.cuda.Device(index).use()
    name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
    _chosen = index
    return name


def share_among(ranks: int) -> None:
    """Say how many ranks use the chosen GPU. Each then plans on its part of the memory."""
    global _sharers
    _sharers = ranks


def sharers() -> int:
    """Return how many ranks use the chosen GPU."""
    return _sharers


def self_test() -> None:
    """Run small cases of both kernels; raise RuntimeError if the GPU and the CPU differ."""
    from mpiapp.kernels.gpu.agreement import first_difference

    if difference := first_difference():
        raise RuntimeError(f"the GPU and the CPU differ in {difference}")


@contextmanager
def on_device() -> Iterator[Any]:
    """Yield CuPy, with the chosen GPU current in this thread and no other thread using it."""
    with _turn:
        cupy = _import_cupy()
        with cupy.cuda.Device(_chosen):
            yield cupy


def _driver() -> Any:
    return ctypes.CDLL("libcuda.so.1")


def _import_cupy() -> Any:
    _choose_cache_folder()
    try:
        import cupy
    except ImportError as error:
        raise RuntimeError(
            f"the GPU needs CuPy, from the extra cuda12 or cuda13: {str(error).strip()}"
        ) from error
    return cupy


def _choose_cache_folder() -> None:
    """CuPy makes its kernel cache on import, and fails if the home is missing or read-only."""
    if os.environ.get("CUPY_CACHE_DIR"):
        return
    try:
        folder = Path.home().resolve(strict=True) / ".cupy" / "kernel_cache"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        from mpiapp.kernels.cache import private_folder

        folder = private_folder() / "cupy"
    os.environ["CUPY_CACHE_DIR"] = str(folder)
