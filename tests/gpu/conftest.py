import os
import shutil
import sys

import pytest

from mpiapp.kernels.gpu import device
from tests.gpu import nvrtc
from tests.gpu.stand_in import Driver, StandIn


def _missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture
def stand_in(monkeypatch, tmp_path):
    """Two emulated GPUs, in place of the driver and CuPy."""
    if not shutil.which("g++"):
        _missing("g++ is needed to run the CUDA source on the CPU")
    cupy = StandIn()
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setattr(device, "_driver", lambda: Driver(cupy.devices))
    monkeypatch.setattr(device, "_chosen", 0)
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return cupy


@pytest.fixture(params=["emulated", "hardware"])
def any_gpu(request):
    """Run a test on the stand-in, and again on a real device if there is one."""
    if request.param == "emulated":
        request.getfixturevalue("stand_in")
    elif reason := device.count_devices()[1]:
        (pytest.fail if os.environ.get("MPIAPP_REQUIRE_GPU") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def compiler():
    return nvrtc.load() or _missing("NVRTC is needed: pip install nvidia-cuda-nvrtc-cu12")
