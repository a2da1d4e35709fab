"""Thomson's (1982) adaptive multitaper spectrum, for many windows at once."""

from functools import cache

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats
from mpiapp.kernels.compile import kernel

_TOLERANCE = 1e-5
_MOST_ITERATIONS = 1000


def multitaper_psd(windows: Floats, rate_hz: float, time_bandwidth: float = 4.0) -> Floats:
    """Return one-sided power densities [..., frequency] at `np.fft.rfftfreq` of the windows.

    There are 2 x `time_bandwidth` - 1 tapers. As in Prieto et al. (2009), each spectrum is scaled
    to its window's variance, so the level of a pulse does not depend on where in the window it is.
    """
    count = windows.shape[-1]
    tapers, concentrations = _tapers(count, time_bandwidth)
    centred = windows.reshape(-1, count) - windows.mean(axis=-1, dtype=float).reshape(-1, 1)
    transforms = scipy.fft.rfft(centred[:, None, :] * tapers)
    eigenspectra = transforms.real**2 + transforms.imag**2
    sides = np.where(2 * np.arange(count // 2 + 1) % count == 0, 1.0, 2.0)
    broadband = np.sum(eigenspectra.mean(axis=1) * sides, axis=-1) / (count - 1)
    power = _adaptive_mean(eigenspectra, concentrations, broadband) * sides
    total = np.maximum(power.sum(axis=-1) * rate_hz / count, np.finfo(float).tiny)
    power *= (np.mean(centred**2, axis=-1) / total)[:, None]
    return power.reshape(*windows.shape[:-1], sides.size)


@cache
def _tapers(count: int, time_bandwidth: float) -> tuple[Floats, Floats]:
    from scipy.signal.windows import dpss

    return dpss(count, time_bandwidth, round(2 * time_bandwidth - 1), return_ratios=True)


@kernel
def _adaptive_mean(eigenspectra: Floats, concentrations: Floats, broadband: Floats) -> Floats:
    """Weigh down, at each frequency, the tapers that leak more power than is there."""
    windows, tapers, frequencies = eigenspectra.shape
    out = np.empty((windows, frequencies))
    for window in range(windows):
        for f in range(frequencies):
            power = (eigenspectra[window, 0, f] + eigenspectra[window, 1, f]) / 2
            for _ in range(_MOST_ITERATIONS if power > 0 else 0):
                weighted = weights = 0.0
                for k in range(tapers):
                    share = concentrations[k]
                    gain = power / (share * power + (1 - share) * broadband[window])
                    weight = min(share * gain * gain, 1.0)
                    weighted += weight * eigenspectra[window, k, f]
                    weights += weight
                previous, power = power, weighted / weights
                if abs(power - previous) <= _TOLERANCE * power:
                    break
            out[window, f] = power
    return out
