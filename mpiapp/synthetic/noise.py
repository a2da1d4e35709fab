"""Noise as stations have it: uneven, louder by day, with traffic, glitches and passing waves."""

import numpy as np
from scipy.signal import butter, sosfilt

from mpiapp.base.arrays import Floats

_DAY_S = 86_400
_TRUCKS_A_DAY = 40
_GLITCHES_A_DAY = 6
_WAVE_SPEED_KM_S = 3.0


def loudness(rng: np.random.Generator, seconds: Floats, daily: float = 0.35) -> Floats:
    """Return one station's noise level at `seconds` after local midnight: 1 in a typical hour."""
    hours = np.arange(seconds[0] // 3600, seconds[-1] // 3600 + 2)
    drift = np.interp(seconds / 3600, hours, rng.normal(0, 0.15, hours.size))
    return np.exp(drift - daily * np.cos(2 * np.pi * (seconds - 7200) / _DAY_S))


def station_noise(rng: np.random.Generator, samples: int, rate_hz: float, start_s: float) -> Floats:
    """Return float32 [ZNE, sample], white and of unit RMS in a typical hour, with local faults."""
    each = max(1, round(rate_hz))
    level = loudness(rng, start_s + np.arange(-(-samples // each)) * each / rate_hz)
    noise = rng.standard_normal((3, samples), np.float32)
    noise *= np.repeat(level.astype(np.float32), each)[:samples]
    add_local_faults(rng, noise, rate_hz, level**4)
    return noise


def add_local_faults(
    rng: np.random.Generator, traces: Floats, rate_hz: float, busy: Floats, rms: float = 1.0
) -> None:
    """Add trucks, as often as `busy` says through the record, and glitches of one shape."""
    samples = traces.shape[1]
    days = samples / rate_hz / _DAY_S
    for slot in rng.choice(busy.size, rng.poisson(_TRUCKS_A_DAY * days), p=busy / busy.sum()):
        first = slot * samples // busy.size
        part = traces[:, first : first + round(rng.uniform(15, 70) * rate_hz)]
        shape = rms * rng.uniform(3, 12) * np.hanning(part.shape[1]) ** 2
        part += shape * rng.standard_normal(part.shape)
    for at in rng.integers(0, samples, rng.poisson(_GLITCHES_A_DAY * days)):
        traces[:, at] += rms * rng.lognormal(5, 1) * np.array([1, 0.6, -0.4])


def add_passing_waves(
    rng: np.random.Generator,
    traces: Floats,
    rate_hz: float,
    east_km: Floats,
    north_km: Floats,
    rms: float,
) -> None:
    """Add to [station, ZNE, sample] a plane wave of noise that turns every hour."""
    hour = round(3600 * rate_hz)
    for first in range(0, traces.shape[-1], hour):
        azimuth = rng.normal(np.radians(15), 0.6)
        along_km = east_km * np.sin(azimuth) + north_km * np.cos(azimuth)
        delays = np.round((along_km.max() - along_km) / _WAVE_SPEED_KM_S * rate_hz).astype(int)
        wave = rms * rng.standard_normal((3, hour + delays.max()), np.float32)
        for part, ahead in zip(traces[..., first : first + hour], delays, strict=True):
            part += wave[:, ahead : ahead + part.shape[1]]


def redden(traces: Floats, rate_hz: float, corner_hz: float) -> Floats:
    """Return traces whose spectrum falls as 1 / frequency above a corner."""
    return sosfilt(butter(1, corner_hz, fs=rate_hz, output="sos").astype(np.float32), traces)
