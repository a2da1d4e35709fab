"""Time EQcorrscan's FFTW correlation at its best block length, in its own environment."""

import sys
import time

import numpy as np
from eqcorrscan.utils.correlate import fftw_multi_normxcorr

given = np.load(sys.argv[1])
data, templates, moveouts = given["data"], given["templates"], given["moveouts"]
names = list(range(len(data)))


def correlate(rows, samples, block):
    windows = {c: templates[rows, c].copy() for c in names}
    stream, pads = {c: data[c, :samples] for c in names}, {c: moveouts[rows, c] for c in names}
    started = time.process_time()
    sums, _ = fftw_multi_normxcorr(windows, stream, pads, names, 1, 1, fft_len=block)
    return time.process_time() - started, sums[:2]


# Its best block length, and its best number of templates at a time, from short trials.
batches = sorted({min(size, len(templates)) for size in (32, 64, 280)})
choices = [(batch, 2**power) for batch in batches for power in range(9, 15)]
batch, block = min(choices, key=lambda c: correlate(slice(c[0]), 2_000_000 // c[0], c[1])[0])
parts = [correlate(slice(i, i + batch), None, block) for i in range(0, len(templates), batch)]
np.savez(sys.argv[2], seconds=sum(s for s, _ in parts), sums=parts[0][1], block=block)
