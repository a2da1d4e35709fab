import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import mpiapp
from mpiapp.kernels.gpu import device, runtime
from tests.gpu.stand_in import Driver


def test_counting_devices_imports_nothing_heavy():
    script = (
        "import sys; from mpiapp.kernels.gpu import device; count, why = device.count_devices();"
        "assert bool(count) != bool(why); assert not {'cupy', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(
    ("driver", "reason"),
    [
        (Driver(0, 100), "CUDA_ERROR_NO_DEVICE"),
        (Driver(0, 12345), "12345"),
        (Driver(0), "no device"),
        (Driver(4), "CuPy is not installed"),
    ],
)
def test_the_reason_for_having_no_gpu(monkeypatch, driver, reason):
    monkeypatch.setattr(device, "_driver", lambda: driver)
    monkeypatch.setitem(sys.modules, "cupy", None)
    count, why = device.count_devices()
    assert count == 0 and reason in why


def test_asking_for_the_gpu_without_cupy_names_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    with pytest.raises(RuntimeError, match="cuda12"):
        mpiapp.correlate([[1, 2, 3]], [[[1, 2]]], [[0]], device="gpu")


def test_the_chosen_device_holds_in_other_threads(stand_in):
    assert device.count_devices() == (2, "")
    assert device.use_device(1) == "Stand-in 1"
    with pytest.raises(RuntimeError):
        device.use_device(2)
    with ThreadPoolExecutor(2) as pool:
        for done in [pool.submit(device.self_test) for _ in range(2)]:
            done.result()
    assert stand_in.devices_used == {1}


@pytest.mark.parametrize("has_home", [True, False])
def test_the_kernel_cache_needs_no_home(stand_in, monkeypatch, tmp_path, has_home):
    home, scratch = tmp_path / "home", tmp_path / "scratch"
    scratch.mkdir()
    if has_home:
        home.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.delenv("CUPY_CACHE_DIR")
    device.use_device(0)
    assert Path(os.environ["CUPY_CACHE_DIR"]).is_relative_to(home if has_home else scratch)
    assert home.exists() == has_home


def test_the_start_up_test_passes(any_gpu):
    assert device.self_test() is None


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [
        ("|| (bid == best &&", "|| (false &&", "the beam"),
        ("WEAKEST_SHARE = 1e-5", "WEAKEST_SHARE = 1e-30", "the correlation sums"),
        ("(rise - fall)", "(fall - rise)", "fraction"),
        ("* sqrtf(cell[1]) - margin", "* sqrtf(cell[1]) + margin", "the screen's peaks"),
    ],
)
def test_the_start_up_test_notices_a_faulty_kernel(stand_in, monkeypatch, right, wrong, named):
    source = runtime.source
    monkeypatch.setattr(runtime, "source", lambda name: source(name).replace(right, wrong))
    with pytest.raises(RuntimeError, match=named):
        device.self_test()
