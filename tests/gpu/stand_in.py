"""A stand-in for the few parts of CuPy that the back end uses, stricter than CuPy itself.

Kernels are the real CUDA source, built by g++ with cuda_on_cpu.h; cuFFT is SciPy's float32 FFT.
Arrays allow no arithmetic on the host, start as garbage, lie between guard bytes and count against
a limited memory. Launches are checked against the kernel's signature and CUDA's limits.
"""

import ctypes
import re
import subprocess
import tempfile
import threading
import weakref
from collections import Counter
from functools import cache
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft

HEADER = Path(__file__).with_name("cuda_on_cpu.h")
GUARD_BYTES = 4096
# As a float this is huge, so it wins any maximum and spoils any sum; as an index it is far off.
GARBAGE = 0x7F
ARRAY_TYPES = {
    "bool": ["bool"],
    "int": ["int32"],
    "Int": ["int64"],
    "Key": ["uint64"],
    "unsigned long long": ["uint64"],
    "float": ["float32", "complex64"],
    "float2": ["complex64"],
    "double": ["float64"],
}
FAULTS = {1: "some threads wait for others for ever", 2: "it wrote past its shared memory"}


class Array:
    def __init__(self, cupy, values, allocation):
        self._cupy, self._values, self._allocation = cupy, values, allocation
        self.shape, self.size, self.dtype = values.shape, values.size, values.dtype

    def __getitem__(self, rows):
        view = self._values[rows]
        assert isinstance(rows, int | slice) and view.ndim and view.flags.c_contiguous
        return Array(self._cupy, view, self._allocation)

    def __array__(self, *_args, **_options):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def get(self):
        self._cupy.downloaded_bytes += self._values.nbytes
        return self._values.copy()

    def set(self, values):
        assert (values.shape, values.dtype) == (self.shape, self.dtype)
        self._cupy.uploaded_bytes += values.nbytes
        self._values[...] = values

    def address(self):
        assert self._allocation.device == self._cupy.current_device(), "array of another device"
        return self._values.ctypes.data


class Allocation:
    def __init__(self, size, device):
        self.bytes, self.device = np.full(size + 2 * GUARD_BYTES, GARBAGE, np.uint8), device

    def is_intact(self):
        guards = self.bytes[:GUARD_BYTES], self.bytes[-GUARD_BYTES:]
        return all((guard == GARBAGE).all() for guard in guards)


class Plan:
    def __init__(self, cupy, length, kind, batch):
        assert kind == cupy.cuda.cufft.CUFFT_C2C and batch > 0
        self._shape = batch, length
        self._work_area = cupy.empty(self._shape, np.complex64)
        cupy.plans.add(self._shape)
        cupy.plans_made += 1

    def fft(self, source, target, direction):
        assert source.dtype == target.dtype == np.complex64
        points = source._values.reshape(self._shape)
        # cuFFT scales in neither direction.
        transform, norm = {-1: (scipy.fft.fft, "backward"), 1: (scipy.fft.ifft, "forward")}[
            direction
        ]
        target._values.reshape(self._shape)[...] = transform(points, norm=norm)


class Device:
    def __init__(self, cupy, index):
        self._cupy, self._index = cupy, index

    def use(self):
        if not 0 <= self._index < self._cupy.devices:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        self._cupy.local.device = self._index

    def __enter__(self):
        self._before = self._cupy.current_device()
        self.use()

    def __exit__(self, *_error):
        self._cupy.local.device = self._before


class Module:
    def __init__(self, cupy, code, options):
        self._cupy = cupy
        self._library = build(code, tuple(option for option in options if option.startswith("-D")))
        self._signatures = dict(re.findall(r"^KERNEL (\w+)\((.*?)\)", code, re.M | re.S))

    def get_function(self, name):
        parameters = self._signatures[name].split(",")
        entry = getattr(self._library, f"launch_{name}")

        def launch(grid, block, arguments, shared_mem=0):
            x, y = (*grid, 1)[:2]
            assert 0 < x < 2**31 and 0 < y < 2**16 and shared_mem <= 48 << 10
            assert block == (ctypes.c_int.in_dll(self._library, "block_size").value,)
            values = [_argument(*pair) for pair in zip(parameters, arguments, strict=True)]
            pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
            self._cupy.seed += 1
            votes = self._library.warp_votes()
            if fault := entry(pointers, x, y, shared_mem, self._cupy.seed):
                raise RuntimeError(f"{name}: {FAULTS[fault]}")
            self._cupy.warp_votes += self._library.warp_votes() - votes
            self._cupy.launches[name] += 1
            if not all(a._allocation.is_intact() for a in arguments if isinstance(a, Array)):
                raise RuntimeError(f"{name}: it wrote outside an array")

        return launch


def _argument(parameter, value):
    kind, star = re.match(r"\s*(?:const )?([\w ]+?)(\*| \w+$)", parameter).groups()
    if star == "*":
        assert isinstance(value, Array) and value.dtype.name in ARRAY_TYPES[kind], parameter
        return ctypes.c_void_p(value.address())
    assert kind == "Int" and type(value) is int, parameter
    return ctypes.c_int64(value)


@cache
def build(code, definitions):
    exports = "".join(f"EXPORT_KERNEL({name})\n" for name in re.findall(r"(?m)^KERNEL (\w+)", code))
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder) / "module.cpp", Path(folder) / "module.so"
        source.write_text(f"{code}\n{exports}int block_size = THREADS;\n")
        flags = ["-std=c++20", "-O2", "-shared", "-fPIC", "-fcf-protection=none", *definitions]
        subprocess.run(["g++", *flags, "-include", HEADER, source, "-o", library], check=True)
        loaded = ctypes.CDLL(str(library))
    loaded.warp_votes.restype = ctypes.c_longlong
    return loaded


class StandIn(ModuleType):
    """The module `cupy`, and a record of what was asked of it."""

    def __init__(self, memory_bytes=1 << 30, devices=2):
        super().__init__("cupy")
        self.__spec__ = ModuleSpec("cupy", None)
        self.memory_bytes, self.devices, self.local = memory_bytes, devices, threading.local()
        self.used_bytes = self.uploaded_bytes = self.downloaded_bytes = 0
        self.seed = self.warp_votes = self.plans_made = self.peak_bytes = self.pinned_bytes = 0
        self.launches, self.plans, self.devices_used = Counter(), set(), set()
        self.cuda = SimpleNamespace(
            Device=lambda index: Device(self, index),
            runtime=SimpleNamespace(
                getDevice=self.current_device,
                getDeviceProperties=lambda index: {"name": f"Stand-in {index}".encode()},
                memGetInfo=lambda: (self.memory_bytes - self.used_bytes, self.memory_bytes),
            ),
            cufft=SimpleNamespace(
                Plan1d=lambda *shape: Plan(self, *shape),
                CUFFT_C2C=0x29,
                CUFFT_FORWARD=-1,
                CUFFT_INVERSE=1,
            ),
        )

    def current_device(self):
        return getattr(self.local, "device", 0)

    def RawModule(self, *, code, options):
        return Module(self, code, options)

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: self.used_bytes)

    def empty(self, shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if self.used_bytes + size > self.memory_bytes:
            raise MemoryError(f"out of memory allocating {size:,} bytes")
        allocation = Allocation(size, self.current_device())
        self.devices_used.add(allocation.device)
        self._take(size)
        weakref.finalize(allocation, self._take, -size)
        values = allocation.bytes[GUARD_BYTES:-GUARD_BYTES].view(dtype).reshape(shape)
        return Array(self, values, allocation)

    def zeros(self, shape, dtype):
        array = self.empty(shape, dtype)
        array._values[...] = 0
        return array

    def asarray(self, values):
        assert values.flags.c_contiguous
        self.pinned_bytes = max(self.pinned_bytes, values.nbytes)
        array = self.empty(values.shape, values.dtype)
        array.set(values)
        return array

    def _take(self, size):
        self.used_bytes += size
        self.peak_bytes = max(self.peak_bytes, self.used_bytes)


class Driver:
    """The three calls of libcuda that count devices."""

    def __init__(self, devices, status=0):
        self._devices, self._status = devices, status

    def cuInit(self, _flags):
        return self._status

    def cuDeviceGetCount(self, count):
        count._obj.value = self._devices
        return 0

    def cuGetErrorName(self, status, name):
        name._obj.value = {100: b"CUDA_ERROR_NO_DEVICE"}.get(status)
