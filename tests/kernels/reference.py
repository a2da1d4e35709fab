"""Both kernels as plain float64 loops: what the fast ones are tested against."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpiapp.base.arrays import Floats, Ints


def correlate(data: Floats, templates: Floats, moveouts: Ints) -> Floats:
    """Return what `mpiapp.correlate` does."""
    data, templates = np.asarray(data, float), np.asarray(templates, float)
    n, width = data.shape[1], templates.shape[2]
    out = np.zeros((len(templates), n))
    for row, windows, delays in zip(out, templates, moveouts, strict=True):
        times = np.arange(max(0, -delays.min()), min(n, n - width + 1 - delays.max()))
        for trace, window, delay in zip(data, windows, delays, strict=True) if times.size else ():
            pieces = sliding_window_view(trace, width)[times + delay]
            norms = np.linalg.norm(pieces, axis=1) * np.linalg.norm(window)
            row[times] += pieces @ window / np.where(norms > 0, norms, 1)
    return out


def beam_scan(
    moveouts: Ints, features: Floats, tile: int, dtype: type = np.float64
) -> tuple[Floats, Ints, Ints]:
    """Return what `Beamformer.scan` does; with `dtype` float32, to the last bit."""
    count = max(0, features.shape[1] - int(moveouts.max()))
    beams: Floats = np.zeros((len(moveouts), count), dtype)
    for trace, delays in zip(features.astype(dtype), moveouts.T, strict=True):
        beams += trace[delays[:, None] + np.arange(count)]
    best = beams.max(axis=0)
    samples = np.array([t + best[t : t + tile].argmax() for t in range(0, count, tile)], np.int64)
    return best[samples], samples, beams.argmax(axis=0)[samples]
