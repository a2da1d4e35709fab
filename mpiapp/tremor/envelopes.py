"""Envelopes from band-passed waveforms, on the absolute time grid. NaN marks missing data."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter1d

from mpiapp.base.arrays import Floats

_REACH_SIGMAS = 4


@dataclass(frozen=True)
class Envelopes:
    """Slow series [station, component, sample] that start at a sample counted from 1970."""

    values: Floats
    first_sample: int
    rate_hz: float

    def cut(self, first_sample: int, count: int) -> Floats:
        """Return `count` samples from an absolute sample on, with NaN beyond either end."""
        begin = first_sample - self.first_sample
        out = np.full((*self.values.shape[:-1], count), np.nan)
        inside = self.values[..., max(begin, 0) : max(begin + count, 0)]
        out[..., max(-begin, 0) :][..., : inside.shape[-1]] = inside
        return out


def smoothing_sigma_s(low_pass_hz: float) -> float:
    """Return the width of the Gaussian that halves `low_pass_hz`, as a two-way Butterworth does."""
    return float(np.sqrt(2 * np.log(2)) / (2 * np.pi * low_pass_hz))


def smoothing_reach_s(low_pass_hz: float) -> float:
    """Return how far to each side the low-pass looks."""
    return _REACH_SIGMAS * smoothing_sigma_s(low_pass_hz)


def low_pass(samples: Floats, rate_hz: float, low_pass_hz: float, factor: int) -> Floats:
    """Return every `factor`th sample of traces [..., sample], smoothed; NaN near ends and gaps.

    The filter is a Gaussian: it does not ring, so power stays positive beside an earthquake.
    """
    half = int(np.ceil(smoothing_reach_s(low_pass_hz) * rate_hz / factor))
    offsets_s = np.arange(-half * factor, half * factor) / rate_hz
    taps = np.exp(-0.5 * (offsets_s / smoothing_sigma_s(low_pass_hz)) ** 2)
    blocks = samples.reshape(*samples.shape[:-1], -1, factor)
    # Each block against each stretch of the filter, in one product; then the diagonals.
    parts = (taps / taps.sum()).reshape(-1, factor) @ blocks.swapaxes(-1, -2)
    out = np.full(blocks.shape[:-1], np.nan)
    count = max(samples.shape[-1] // factor - 2 * half, 0)
    out[..., half : half + count] = sum(parts[..., k, k : k + count] for k in range(2 * half))
    return out


def envelope(samples: Floats, rate_hz: float, low_pass_hz: float, factor: int) -> Floats:
    """Return the root of the low-passed square (Maury et al. 2016, section 3)."""
    return np.sqrt(low_pass(np.square(samples, dtype=float), rate_hz, low_pass_hz, factor))


def block_peaks(samples: Floats, factor: int) -> Floats:
    """Return the largest absolute value of each `factor` samples."""
    starts = np.arange(0, samples.shape[-1], factor)
    return np.maximum.reduceat(np.abs(samples), starts, axis=-1)


def clock_error_s(times_ns: Floats, drifts: Floats) -> Floats:
    """Return how far a clock is ahead, for rows of (start_ns, end_ns, drift_s) in order of time.

    The error grows linearly from each start, and goes on growing until the next.
    """
    if not len(drifts):
        return np.zeros(np.shape(times_ns))
    row = np.searchsorted(drifts[:, 0], times_ns, side="right") - 1
    start, end, drift_s = drifts[np.maximum(row, 0)].T
    return np.where(row < 0, 0.0, drift_s * (times_ns - start) / (end - start))


def advance(series: Floats, samples: Floats) -> Floats:
    """Return series [component, sample] read a varying, fractional number of samples later."""
    places = [np.arange(series.shape[-1]) + samples]
    out = np.full(series.shape, np.nan)
    for row, values in enumerate(series):
        missing = np.isnan(values)
        if missing.all():
            continue
        known = np.flatnonzero(~missing)
        bridged = np.interp(np.arange(values.size), known, values[known])
        near_gap = maximum_filter1d(missing.astype(float), 3)
        lost = map_coordinates(near_gap, places, order=0, cval=1.0) > 0
        out[row] = np.where(lost, np.nan, map_coordinates(bridged, places, mode="nearest"))
    return out
