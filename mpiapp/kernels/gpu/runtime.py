"""Compile the CUDA sources, launch their kernels and tell how much memory they may take."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mpiapp.kernels.gpu import device

THREADS = 256
WARP = 32
# Making a plan takes milliseconds, and keeping one takes its work area.
_PLANS_KEPT, _PLAN_SHARE = 6, 0.01
_MOST_PINNED_BYTES = 1 << 20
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
        self._plans: dict[tuple[int, int], Any] | None = _plans(cupy, self.index)

    def launch(
        self, kernel: str, grid: tuple[int, ...], *arguments: Any, shared_bytes: int = 0
    ) -> None:
        """Start a kernel on a grid of blocks of THREADS threads."""
        function = _function(self.cupy, self.index, self._name, kernel)
        function(grid, (THREADS,), arguments, shared_mem=shared_bytes)

    def upload(self, values: ArrayLike, dtype: DTypeLike) -> Any:
        """Return a copy on the device, in C order: a kernel sees neither strides nor types."""
        values = np.ascontiguousarray(values, dtype)
        if values.nbytes <= _MOST_PINNED_BYTES:
            return self.cupy.asarray(values)
        # asarray goes through pinned host memory, which CuPy keeps and no budget counts.
        copy = self.cupy.empty(values.shape, values.dtype)
        copy.set(values)
        return copy

    def plan(self, length: int, batch: int) -> Any:
        """Return cuFFT's plan for complex transforms. The latest small ones are kept."""
        cufft, kept = self.cupy.cuda.cufft, {} if self._plans is None else self._plans
        plan = kept.pop((length, batch), None) or cufft.Plan1d(length, cufft.CUFFT_C2C, batch)
        if 8 * length * batch <= _PLAN_SHARE * self._share_bytes():
            kept[length, batch] = plan
        if len(kept) > _PLANS_KEPT:
            del kept[next(iter(kept))]
        return plan

    def keep_no_plans(self) -> None:
        """Free the plans that are kept, and keep none in this call: memory is short."""
        _plans(self.cupy, self.index).clear()
        self._plans = None

    def free_bytes(self) -> int:
        """Return the memory that the driver and CuPy's pool have free, within this rank's share."""
        pool = self.cupy.get_default_memory_pool()
        free_bytes = self.cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return max(0, int(min(free_bytes, self._share_bytes() - pool.used_bytes())))

    def batch_size(self, bytes_each: int, most_bytes: int) -> int:
        """Return how many items to hold at once. Half the free memory is left for the rest."""
        return max(1, min(self.free_bytes() // 2, most_bytes) // bytes_each)

    def _share_bytes(self) -> int:
        # Ranks that plan at the same moment would each count on all that is free.
        return self.cupy.cuda.runtime.memGetInfo()[1] // device.sharers()


@cache
def _plans(cupy: Any, index: int) -> dict[tuple[int, int], Any]:
    return {}


@cache
def _function(cupy: Any, index: int, name: str, kernel: str) -> Any:
    return _module(cupy, index, name).get_function(kernel)


@cache
def _module(cupy: Any, index: int, name: str) -> Any:
    """Keyed by device too, because code is loaded on one."""
    return cupy.RawModule(code=source(name), options=OPTIONS)
