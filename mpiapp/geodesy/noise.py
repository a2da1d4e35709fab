"""Power-law noise P(f) = P0 / f^n, fitted to each series and drawn again: section 2.2."""

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats
from mpiapp.signal.statistics import robust_deviation

RECORD_DAYS = 1000
"""The deviation of such noise grows with the record, so it is stated for this length."""
_FREQUENCIES = np.fft.rfftfreq(RECORD_DAYS)[1:]
_LAGS_DAYS = 2 ** np.arange(7)
_INDICES = np.linspace(0, 2, 101)
_FEWEST_PAIRS = 10


def fit_power_law(mm: Floats) -> tuple[Floats, Floats]:
    """Return the deviation in mm and the index n of each series [..., day].

    The fit is to the variance of differences over 1 to 64 days, which holds what the spectrum
    does, needs no filling of gaps, and through medians ignores a few slow slip events.
    """
    response = 2 - 2 * np.cos(2 * np.pi * np.outer(_FREQUENCIES, _LAGS_DAYS))
    model = np.log(_shares(_INDICES) @ response)
    flat = mm.reshape(int(np.prod(mm.shape[:-1])), mm.shape[-1])
    deviation_mm, index = np.zeros((2, len(flat)))
    for row, series in enumerate(flat):
        variance = np.array([_variance(series[lag:] - series[:-lag]) for lag in _LAGS_DAYS])
        if (known := variance > 0).any():
            excess = np.log(variance[known]) - model[:, known]
            best = excess.var(axis=1).argmin()
            deviation_mm[row], index[row] = np.exp(excess[best].mean() / 2), _INDICES[best]
    return deviation_mm.reshape(mm.shape[:-1]), index.reshape(mm.shape[:-1])


def power_density(deviation_mm: Floats, index: Floats, frequencies_per_day: Floats) -> Floats:
    """Return the one-sided density [..., frequency] in mm^2 day."""
    level = deviation_mm**2 * RECORD_DAYS / (_FREQUENCIES ** -index[..., None]).sum(axis=-1)
    return level[..., None] * frequencies_per_day ** -index[..., None]


def draw_noise(
    deviation_mm: Floats, index: Floats, days: int, random: np.random.Generator
) -> Floats:
    """Return independent series [..., day] with these spectra."""
    size = scipy.fft.next_fast_len(max(days, RECORD_DAYS), real=True)
    density = power_density(deviation_mm, index, np.fft.rfftfreq(size)[1:])
    white = random.standard_normal((*density.shape, 2)).view(complex)[..., 0]
    spectrum = np.zeros((*index.shape, size // 2 + 1), complex)
    spectrum[..., 1:] = white * np.sqrt(density * size / 4)
    return scipy.fft.irfft(spectrum, size)[..., :days]


def _shares(index: Floats) -> Floats:
    power = _FREQUENCIES ** -index[:, None]
    return power / power.sum(axis=1, keepdims=True)


def _variance(changes: Floats) -> float:
    changes = changes[np.isfinite(changes)]
    if changes.size < _FEWEST_PAIRS:
        return 0.0
    return float(robust_deviation(changes)) ** 2
