"""One waveform on every channel at the same instant: lightning, a power supply, a calibration.

A wave from the ground reaches stations at different times and moves the components differently.
"""

import numpy as np

from mpiapp.base.arrays import Bools, Floats
from mpiapp.kernels.compile import fast_kernel

FEWEST_CHANNELS = 6
_LIKENESS = 0.85
"""Noise in a window of four inverse bandwidths reaches this 4 times in 1,000, on one channel."""
_PAIR_LIKENESS = 0.6


@fast_kernel
def _correlation(a: Floats, b: Floats) -> float:
    ab = aa = bb = 0.0
    for i in range(a.size):
        x, y = np.float64(a[i]), np.float64(b[i])
        ab, aa, bb = ab + x * y, aa + x * x, bb + y * y
    return ab / np.sqrt(aa * bb) if aa * bb > 0 else 0.0


@fast_kernel
def common_windows(data: Floats, valid: Bools, first: int, hop: int) -> Bools:
    """Return which windows of 2 * `hop` samples of [channel, sample] hold a common waveform.

    Window k starts at `first` + k * `hop`. Nine in ten live channels must agree, in either sign.
    """
    found = np.zeros(max(0, (data.shape[1] - first) // hop - 1), np.bool_)
    live, common = np.empty(len(data), np.int64), np.empty(2 * hop, np.float32)
    for window in range(found.size):
        begin = first + window * hop
        end, count = begin + 2 * hop, 0
        for channel in range(len(data)):
            live[count] = channel
            count += valid[channel, begin + hop]
        if count < FEWEST_CHANNELS:
            continue
        # Nearly every window fails on its first few neighbours.
        spare, model = 2 * (count // 10), live[0]
        for k in range(count - 1):
            if (
                abs(_correlation(data[live[k], begin:end], data[live[k + 1], begin:end]))
                >= _PAIR_LIKENESS
            ):
                model = live[k]
            elif (spare := spare - 1) < 0:
                break
        if spare < 0:
            continue
        common[:] = 0
        for k in range(count):
            trace = data[live[k], begin:end]
            energy = 1e-300
            for value in trace:
                energy += np.float64(value) ** 2
            weight = _correlation(trace, data[model, begin:end]) / np.sqrt(energy)
            for i in range(common.size):
                common[i] += weight * trace[i]
        unlike = 0
        for k in range(count):
            unlike += abs(_correlation(data[live[k], begin:end], common)) < _LIKENESS
        found[window] = unlike <= count // 10
    return found
