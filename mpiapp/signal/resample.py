"""Band-limited interpolation from any rate and phase onto another."""

from functools import lru_cache

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.kernels.compile import fast_kernel

_STOP_BAND_DB = 90.0
_PHASES_PER_OUTPUT_SAMPLE = 2048


def half_width_s(rate_hz: float, keep_hz: float) -> float:
    """Return how far the filter reaches to each side; `rate_hz` is the lower of the two rates."""
    transition_hz = rate_hz - 2 * min(keep_hz, 0.45 * rate_hz)
    return (_STOP_BAND_DB - 8) / (2.285 * 4 * np.pi * transition_hz)


def resample(
    samples: Floats, rate_hz: float, first_s: float, new_rate_hz: float, count: int, keep_hz: float
) -> Floats:
    """Return `count` float64 samples at `new_rate_hz`, starting `first_s` after `samples[0]`.

    Frequencies up to `keep_hz` pass unchanged and free of aliases. The ends are mirrored.
    """
    taps = _taps(round(rate_hz, 3), new_rate_hz, keep_hz)
    return _interpolate(samples, taps, first_s * rate_hz, rate_hz / new_rate_hz, count)


@lru_cache(maxsize=32)
def _taps(rate_hz: float, new_rate_hz: float, keep_hz: float) -> Floats:
    """Return a Kaiser-windowed sinc [phase, tap] for evenly spaced fractions of a sample."""
    lower_hz = min(rate_hz, new_rate_hz)
    half = 8 * int(np.ceil(half_width_s(lower_hz, keep_hz) * rate_hz / 8))
    phases = int(np.ceil(_PHASES_PER_OUTPUT_SAMPLE * lower_hz / rate_hz))
    offsets = np.arange(1 - half, half + 1) - np.arange(phases)[:, None] / phases
    beta = 0.1102 * (_STOP_BAND_DB - 8.7)
    taps = np.sinc(offsets * lower_hz / rate_hz) * np.i0(beta * np.sqrt(1 - (offsets / half) ** 2))
    return taps / taps.sum(axis=1, keepdims=True)


@fast_kernel
def _interpolate(samples: Floats, taps: Floats, first: float, step: float, count: int) -> Floats:
    phases, width = taps.shape
    out = np.empty(count)
    chunk = 512
    # Converted a chunk at a time: each input sample is used by many taps.
    local = np.empty(int(chunk * step) + width + 4)
    for begin in range(0, count, chunk):
        origin = int(np.floor(first + begin * step)) - width // 2
        if origin >= 0 and origin + local.size <= samples.size:
            inside = samples[origin : origin + local.size]
            for i in range(local.size):
                local[i] = inside[i]
        else:
            for i in range(local.size):
                mirrored = (origin + i) % (2 * samples.size)
                local[i] = samples[min(mirrored, 2 * samples.size - 1 - mirrored)]
        for k in range(begin, min(begin + chunk, count)):
            place = first + k * step + 0.5 / phases
            whole = np.floor(place)
            row = taps[min(int((place - whole) * phases), phases - 1)]
            window = local[int(whole) + 1 - width // 2 - origin :]
            total = 0.0
            for tap in range(width):
                total += row[tap] * window[tap]
            out[k] = total
    return out
