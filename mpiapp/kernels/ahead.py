"""Compile the largest kernels in a process of their own, while a first run compiles the rest."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from mpiapp.kernels import screen_scan
from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.beam import Beamformer
from mpiapp.kernels.matched_filter import correlate, find_peaks


@contextmanager
def compiling_aside() -> Iterator[None]:
    """Keep that process for the block, if the cache is cold and there is a second core.

    Whoever needs a kernel that it has in hand waits for it. If it fails, they compile their own.
    """
    cache = getattr(screen_scan.scan_groups, "_cache", None)
    with ExitStack() as stack:
        with suppress(OSError):
            if (os.cpu_count() or 1) > 1 and cache and cache.is_empty():
                helper = _start_helper()
                stack.enter_context(helper)
                stack.callback(helper.kill)
        yield


def _start_helper() -> "subprocess.Popen[bytes]":
    """Start it on this process's import path, so that it compiles this very copy."""
    env, quiet = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}, subprocess.DEVNULL
    command = [sys.executable, "-P", "-m", __name__]
    return subprocess.Popen(command, env=env, stdin=quiet, stdout=quiet, stderr=quiet)


def compile_largest() -> None:
    """Run a tiny case of each, in the order in which the workflows need them."""
    data = np.random.default_rng(0).standard_normal((2, 600), np.float32)
    Beamformer(np.arange(200).reshape(-1, 2) % 37).scan(data**2, 32)
    windows, moveouts = data[None, :, :80], np.array([[0, 0]])
    bank, live = Bank.of(windows, np.array([[0, 1]]), moveouts), live_windows(data != 0, 80)
    for exact in (False, True):
        find_peaks(data, live, bank, 5, exact=exact, scale=np.array([0.1]))
    correlate(data, windows, moveouts)


if __name__ == "__main__":
    compile_largest()
