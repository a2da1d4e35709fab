"""Local magnitude from band-passed ground velocity."""

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats

_PERIOD_S = 0.8
_DAMPING = 0.7
_GAIN = 2080


def local_magnitude(velocity_m_s: Floats, rate_hz: float, distance_km: float) -> float:
    """Return ML of traces [component, sample] at a hypocentral distance r.

    ML = log10 A + 1.11 log10(r / 100) + 0.00189 (r - 100) + 3 (Hutton and Boore 1987), where A is
    the peak in mm on a Wood-Anderson seismograph, averaged over the components.
    """
    length = scipy.fft.next_fast_len(velocity_m_s.shape[1] + round(3 * rate_hz), real=True)
    s, natural = 2j * np.pi * np.fft.rfftfreq(length, 1 / rate_hz), 2 * np.pi / _PERIOD_S
    response = _GAIN * s / (s * s + 2 * _DAMPING * natural * s + natural**2)
    drawn_m = scipy.fft.irfft(scipy.fft.rfft(velocity_m_s, length) * response, length)
    peak_mm, km = 1000 * np.abs(drawn_m).max(axis=1).mean(), max(distance_km, 1.0)
    return float(np.log10(peak_mm) + 1.11 * np.log10(km / 100) + 0.00189 * (km - 100) + 3)
