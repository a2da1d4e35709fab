"""Time FFTW's inverse transform alone, two real blocks in one, at its best length."""

import sys
import time

import numpy as np
import pyfftw

width, rates = int(np.load(sys.argv[1])["width"]), []
for length in (512, 1024, 2048, 4096):
    source, target = (pyfftw.zeros_aligned((2, length), "complex64") for _ in range(2))
    plan = pyfftw.FFTW(source, target, direction="FFTW_BACKWARD", flags=["FFTW_PATIENT"])
    started = time.perf_counter()
    for _ in range(20_000):
        plan.execute()
    rates.append((time.perf_counter() - started) / (20_000 * 4 * (length - width + 1)))
np.savez(sys.argv[2], ns=1e9 * min(rates))
