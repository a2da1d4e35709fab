"""The kernels with other vector widths than this CPU's, and with nowhere to keep their cache."""

import os
import subprocess
import sys

import pytest

SET_LANES = """
import sys
import numpy as np
from numba.core import codegen

# LLVM splits vectors that are wider than this CPU's, so every width runs anywhere.
real = codegen.get_host_cpu_features
codegen.get_host_cpu_features = lambda: sys.argv[1]
from mpiapp.kernels.simd import LANES
codegen.get_host_cpu_features = real
"""
TRANSFORM = """
import numba
from mpiapp.kernels import fft

@numba.njit
def spectrum(samples, work, plan, out):
    fft.fold_samples(samples, work, plan)
    for k in range(len(out)):
        fft.put(out, k * fft.POINT, fft.conjugate_bin(work, plan, k))

samples = np.random.default_rng(0).standard_normal((2048, 4), np.float32)
found = np.empty((1025, 2, LANES), np.float32)
spectrum(samples / 2, samples.copy(), fft.real_plan(2048), found)
assert np.allclose(found[:, 0] - 1j * found[:, 1], np.fft.rfft(samples, axis=0), atol=1e-3)
"""
ALL_KERNELS = """
import mpiapp
from mpiapp.kernels import screen
from mpiapp.kernels.bank import Bank, Search, live_windows
from tests.kernels import reference

rng = np.random.default_rng(0)
data = rng.standard_normal((2, 40_000)).astype("f4")
data[:, 9000:9100] *= 1e7
case = data, rng.standard_normal((2, 2, 50)), rng.integers(0, 99, (2, 2))
assert np.abs(mpiapp.correlate(*case) - reference.correlate(*case)).max() < 1e-4
moveouts, features = rng.integers(0, 30, (300, 2)), data[:, :5000] ** 2
found = mpiapp.Beamformer(moveouts).scan(features, 21)
assert np.array_equal(found, reference.beam_scan(moveouts, features, 21, np.float32))
data[:, 9000:9100] /= 1e7
bank = Bank.of(data[None, :, 25_000:25_050], np.array([[0, 1]]), np.array([[0, 0]]))
live = live_windows(data != 0, 50)
line, rms = reference.scores(data, live, *(part[0] for part in bank), 1)
rows, _, left = screen.peaks(Search(data, live, 3.5, 1, None, 1), bank, np.array([rms]))
assert not left.size and sorted(rows[:, 1]) == reference.peaks(line, 3.5 * rms)[0].tolist()
print(LANES)
"""
COMPILE_ONE = """
import numpy as np
from mpiapp.signal.runs import flat_runs
assert flat_runs(np.zeros(30), 20).tolist() == [[0, 30]]
print(sum(flat_runs.stats.cache_misses.values()))
"""


@pytest.mark.validation
@pytest.mark.parametrize(("features", "lanes"), [("+neon", 4), ("+avx", 8), ("+avx,+avx512f", 16)])
def test_other_vector_widths(tmp_path, features, lanes):
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", SET_LANES + ALL_KERNELS, features],
        env=env,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == [str(lanes)], done.stderr


def test_the_vector_type_at_another_width(tmp_path):
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", SET_LANES + TRANSFORM, "+neon"], env=env, check=True)


def test_ranks_that_start_at_once_without_a_writable_cache_compile_once(tmp_path):
    (tmp_path / "file").touch()
    env = {
        **os.environ,
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "TMPDIR": str(tmp_path),
    }
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", COMPILE_ONE], env=env, stdout=subprocess.PIPE, text=True
        )
        for _ in range(4)
    ]
    assert sorted(rank.communicate()[0].strip() for rank in ranks) == ["0"] * 3 + ["1"]
    assert list(tmp_path.glob("mpiapp-kernels-*/*/*.nbi"))
