"""Spectra of an event and of the noise around it, and the energy that it has at high frequency."""

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats

FRAME_S = 4.0
_BINS = 28
_QUIET_SHARE = _LOUD_SHARE = 0.25
# From an event's P wave to the end of its coda.
_APART_S = 15.0
# Noise is never steady: only what exceeds it by half counts as high-frequency signal.
_NOISE_MARGIN = 1.5
_LEAST_HIGH_SPAN = 1.2


def bin_edges_hz(band_hz: tuple[float, float], high_band_hz: tuple[float, float]) -> Floats:
    """Return the edges of the bins in which spectra are stored."""
    return np.geomspace(band_hz[0] / 3, max(high_band_hz[1], band_hz[1]), _BINS + 1)


def spectrogram(samples: Floats, rate_hz: float, frame_s: float) -> tuple[Floats, Floats, Floats]:
    """Return frame centres in s, frequencies, and power per Hz [..., frame, frequency]."""
    size = round(frame_s * rate_hz)
    taper = np.hanning(size)
    frames = np.lib.stride_tricks.sliding_window_view(samples, size, -1)[..., :: size // 2, :]
    power = np.abs(scipy.fft.rfft(frames * taper)) ** 2 * 2 / (rate_hz * taper @ taper)
    centres_s = (np.arange(frames.shape[-2]) * (size // 2) + size / 2) / rate_hz
    return centres_s, np.fft.rfftfreq(size, 1 / rate_hz), power


def event_and_noise(
    samples: Floats, rate_hz: float, event_s: tuple[float, float], band_hz: tuple[float, float]
) -> tuple[Floats, Floats] | None:
    """Return frequencies and power per Hz [(event, noise), frequency] of [component, sample].

    The noise is the quarter of the record that is quietest in the band.
    """
    parts = event_noise_and_rest(samples, rate_hz, event_s, band_hz)
    return (parts[0], parts[1][:2]) if parts else None


def event_noise_and_rest(
    samples: Floats, rate_hz: float, event_s: tuple[float, float], band_hz: tuple[float, float]
) -> tuple[Floats, Floats] | None:
    """Return `event_and_noise` with a third spectrum: of what is loud away from the event.

    That is a median, which another earthquake or two do not change.
    """
    centres_s, hz, power = spectrogram(samples, rate_hz, FRAME_S)
    power = power.mean(0)
    level = power[:, (hz >= band_hz[0]) & (hz <= band_hz[1])].sum(1)
    known = ~np.isnan(level)
    during = known & (centres_s > event_s[0] - FRAME_S / 2) & (centres_s < event_s[1] + FRAME_S / 2)
    if not during.any():
        return None
    quiet = level <= np.quantile(level[known], _QUIET_SHARE)
    away = known & ((centres_s < event_s[0] - _APART_S) | (centres_s > event_s[1] + _APART_S))
    loud = away & (level >= np.quantile(level[away], 1 - _LOUD_SHARE)) if away.any() else quiet
    rest = np.median(power[loud] / level[loud, None], 0)
    rest *= np.median(level[loud]) / rest[(hz >= band_hz[0]) & (hz <= band_hz[1])].sum()
    return hz, np.stack([power[during].mean(0), power[quiet].mean(0), rest])


def high_ratio(
    hz: Floats,
    power: Floats,
    band_hz: tuple[float, float],
    high_band_hz: tuple[float, float],
    margin: float = _NOISE_MARGIN,
) -> float:
    """Return the energy above the noise in the high band over that in the band; NaN if unknown."""
    event, noise = band_power(hz, power, np.array(band_hz))[:, 0]
    if high_band_hz[1] < _LEAST_HIGH_SPAN * high_band_hz[0] or event <= noise:
        return np.nan
    high_event, high_noise = band_power(hz, power, np.array(high_band_hz))[:, 0]
    return float(max(high_event - margin * high_noise, 0) / (event - noise))


def high_snr_ratio(
    hz: Floats, power: Floats, band_hz: tuple[float, float], high_band_hz: tuple[float, float]
) -> float:
    """Return `high_ratio` over the same ratio in the noise, which the site has coloured too."""
    if np.isnan(ratio := high_ratio(hz, power, band_hz, high_band_hz)):
        return np.nan
    noise, high_noise = (band_power(hz, power[1], np.array(b))[0] for b in (band_hz, high_band_hz))
    return float(ratio * noise / max(high_noise, 1e-300))


def band_power(hz: Floats, power: Floats, edges_hz: Floats) -> Floats:
    """Return the integrals of spectra [..., frequency] between each two edges."""
    step_hz = hz[1]
    overlap = np.minimum(edges_hz[1:, None], hz + step_hz / 2)
    overlap -= np.maximum(edges_hz[:-1, None], hz - step_hz / 2)
    return power @ np.maximum(overlap, 0).T


def displacement_density(hz: Floats, power: Floats, edges_hz: Floats, top_hz: float) -> Floats:
    """Return binned displacement amplitude per root Hz from velocity power; NaN above `top_hz`."""
    centres_hz = np.sqrt(edges_hz[1:] * edges_hz[:-1])
    density = np.sqrt(band_power(hz, power, edges_hz) / np.diff(edges_hz)) / (
        2 * np.pi * centres_hz
    )
    return np.where((centres_hz < top_hz) & (density > 0), density, np.nan)
