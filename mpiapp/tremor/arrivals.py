"""When a source's envelope reaches each station, timed against the mean of the other sites."""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from mpiapp.base.arrays import Bools, Floats
from mpiapp.tremor.pairs import Window, normalize

_ROUNDS = 4
_REACH_S = 6.0
_DEPENDENT_S = 5.0
_BEST_CORRELATION = 0.95


def time_arrivals(
    window: Window, times_s: Floats, trusted: Bools, allowed: Bools, min_correlation: float
) -> Floats:
    """Return [(time, its standard error), station] in s, but for a common origin; NaN if untimed.

    The `trusted` stations, moved by the predicted `times_s`, make the first mean. Any that is
    `allowed` and resembles it joins. The errors are those of the noise, not of the paths.
    """
    rate_hz, size, count = window.rate_hz, window.traces.shape[1], times_s.size
    site = np.arange(count)
    site[window.station] = window.site
    spectra = scipy.fft.rfft(
        normalize((np.arange(count)[:, None] == window.station) @ window.traces)
    )
    turn = 2j * np.pi * np.fft.rfftfreq(size)
    reach = min(max(round(_REACH_S * rate_hz), 2), size // 4)
    lags, rows = np.arange(-reach, reach + 1), np.arange(count)
    shifts, weights = times_s * rate_hz, trusted.astype(float)
    for _ in range(_ROUNDS):
        others = weights * (site[:, None] != site)
        aligned = spectra * np.exp(turn * shifts[:, None])
        means = scipy.fft.rfft(normalize(scipy.fft.irfft(others @ aligned, size)))
        curves = scipy.fft.irfft(aligned * means.conj(), size)[:, lags]
        best = curves[:, 1:-1].argmax(1) + 1
        before, peak, after = (curves[rows, best + step] for step in (-1, 0, 1))
        timed = allowed & (peak > np.maximum(before, after)) & (peak > min_correlation)
        bend = np.where(timed, 2 * peak - before - after, 1.0)
        lag = np.where(timed, lags[best] + (after - before) / (2 * bend), 0.0)
        # All move at once, so each goes only to where the mean with it would lie.
        shifts = shifts + lag * others.sum(1) / max(weights.sum(), 1e-30)
        weights = timed * (1 / (1 - np.minimum(peak, _BEST_CORRELATION) ** 2) - 1)
    misfit = scipy.fft.irfft(aligned * np.exp(turn * lag[:, None]) - peak[:, None] * means, size)
    width = max(round(_DEPENDENT_S * rate_hz), 1)
    pulls = uniform_filter1d(misfit * scipy.fft.irfft(turn * means, size), width)
    errors = np.sqrt(width * np.square(pulls).sum(1)) / bend
    return np.where(timed, [shifts, errors], np.nan) / rate_hz
