"""Both kernels as plain float64 loops: what the fast ones are tested against."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpiapp.base.arrays import Bools, Floats, Ints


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
    moveouts: Ints,
    features: Floats,
    tile: int,
    dtype: type = np.float64,
    used: Bools | None = None,
    floor: float = -np.inf,
) -> tuple[Floats, Ints, Ints]:
    """Return what `Beamformer.scan` does; with `dtype` float32, to the last bit."""
    used = np.ones(moveouts.shape, bool) if used is None else used
    moveouts = np.where(used, moveouts, 0)
    count = max(0, features.shape[1] - int(moveouts.max()))
    beams: Floats = np.zeros((len(moveouts), count), dtype)
    for trace, delays, nodes in zip(features.astype(dtype), moveouts.T, used.T, strict=True):
        beams[nodes] += trace[delays[nodes, None] + np.arange(count)]
    best = beams.max(axis=0)
    samples = np.array([t + best[t : t + tile].argmax() for t in range(0, count, tile)], np.int64)
    value, node = best[samples], beams.argmax(axis=0)[samples]
    low = value.astype(float) < floor
    value[low], samples[low], node[low] = -np.inf, samples[low] // tile * tile, -1
    return value, samples, node
