"""Compile the CUDA sources, launch their kernels and tell how much memory they may take."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

THREADS = 256
WARP = 32
OPTIONS = ("--std=c++17", f"-DTHREADS={THREADS}")


def source(name: str) -> str:
    """Return a module's whole text. CuPy's cache would not notice a change in an included file."""
    folder = files(__package__)
    return "\n".join((folder / part).read_text() for part in ("common.cuh", f"{name}.cu"))


def blocks_for(count: int, each: int = THREADS) -> int:
    """Return how many blocks of `each` items cover `count`."""
    return -(-count // each)


class Gpu:
    """The current GPU, with the kernels of one source file."""

    def __init__(self, cupy: Any, name: str) -> None:
        self.cupy = cupy
        self.index: int = cupy.cuda.runtime.getDevice()
        self._name = name

    def launch(
        self, kernel: str, grid: tuple[int, ...], *arguments: Any, shared_bytes: int = 0
    ) -> None:
        """Start a kernel on a grid of blocks of THREADS threads."""
        function = _function(self.cupy, self.index, self._name, kernel)
        function(grid, (THREADS,), arguments, shared_mem=shared_bytes)

    def upload(self, values: ArrayLike, dtype: DTypeLike) -> Any:
        """Return a copy on the device, in C order: a kernel sees neither strides nor types."""
        return self.cupy.asarray(np.ascontiguousarray(values, dtype))

    def free_bytes(self) -> int:
        """Return the memory that the driver and CuPy's pool have free."""
        pooled = self.cupy.get_default_memory_pool().free_bytes()
        return int(self.cupy.cuda.runtime.memGetInfo()[0] + pooled)

    def batch_size(self, bytes_each: int, most_bytes: int) -> int:
        """Return how many items to hold at once. Half the free memory is left to other ranks."""
        return max(1, min(self.free_bytes() // 2, most_bytes) // bytes_each)


@cache
def _function(cupy: Any, index: int, name: str, kernel: str) -> Any:
    return _module(cupy, index, name).get_function(kernel)


@cache
def _module(cupy: Any, index: int, name: str) -> Any:
    """Keyed by device too, because code is loaded on one."""
    return cupy.RawModule(code=source(name), options=OPTIONS)
