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


def scores(
    data: Floats, live: Bools, windows: Floats, channels: Ints, moveouts: Ints, min_channels: int
) -> tuple[Floats, float]:
    """Return one template's score at each sample, as `find_peaks` takes it, and its RMS."""
    sums, counts = np.zeros((2, data.shape[1]))
    for window, channel, moveout in zip(windows, channels, moveouts, strict=True):
        if channel >= 0:
            alive = live[channel, moveout:]
            term = correlate(data[[channel]], window[None, None], np.zeros((1, 1), int))
            sums[: alive.size] += term[0, moveout:] * alive
            counts[: alive.size] += alive
    enough = counts >= max(1, min(min_channels, (channels >= 0).sum()))
    line = np.where(enough, sums / np.sqrt(np.maximum(counts, 1)), 0)
    return line, np.sqrt((line**2).sum() / max(1, enough.sum()))


def peaks(line: Floats, level: float) -> tuple[Ints, Floats]:
    """Return the samples of a line's local maxima above a level, and their parabolas' tops."""
    rise, fall = np.diff(line, prepend=0), -np.diff(line, append=0)
    at = np.flatnonzero((line > level) & (rise > 0) & (fall >= 0))
    return at, 0.5 * (rise - fall)[at] / (rise + fall)[at]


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
