"""The level of a record's noise by octave, and the Earth's bounds on it."""

from functools import cache
from importlib import resources
from typing import Any

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats

OCTAVES_HZ = 0.2 * 2.0 ** np.arange(6)
QUIET = [f"quiet_db_{octave}" for octave in range(OCTAVES_HZ.size)]
LOUD = [f"loud_db_{octave}" for octave in range(OCTAVES_HZ.size)]
COLUMNS = [*QUIET, *LOUD]
UNMEASURED = np.full(len(COLUMNS), np.nan)

_WINDOWS = 3
_WINDOW_NS = 80_000_000_000
_FEWEST_LINES = 3


def measure(trace: Any) -> Floats:
    """Return COLUMNS in dB of counts**2/Hz: the least and most of a few windows across a trace."""
    spare_ns = trace.end_ns - trace.start_ns - _WINDOW_NS
    shares = (np.arange(_WINDOWS) + 0.5) / _WINDOWS if spare_ns > 0 else [0.0]
    levels = [UNMEASURED[: OCTAVES_HZ.size]]
    for share in shares:
        start_ns = trace.start_ns + int(share * spare_ns)
        if pieces := trace.read(start_ns, start_ns + _WINDOW_NS)[0]:
            piece = max(pieces, key=lambda piece: piece.samples.size)
            levels.append(octave_levels_db(piece.samples, piece.rate_hz))
    return np.concatenate([np.fmin.reduce(levels), np.fmax.reduce(levels)])


def octave_levels_db(samples: Floats, rate_hz: float) -> Floats:
    """Return the mean one-sided power density in each octave; NaN where it cannot be told."""
    levels = np.full(OCTAVES_HZ.size, np.nan)
    values = samples.astype(float)
    # Fill values and gaps filled with a constant say nothing of the ground.
    if values.size < 32 or not np.abs(values).max() < 1e30 or np.mean(np.diff(values) == 0) > 0.95:
        return levels
    # Nor do envelopes, which are positive and reach down near zero.
    if np.mean(values < 0) < 0.05 and values.std() > 0.05 * values.mean() and (values % 1).any():
        return levels
    taper = _taper(values.size)
    spectrum = scipy.fft.rfft((values - values.mean()) * taper)
    density = 2 * np.abs(spectrum) ** 2 / (rate_hz * np.sum(taper**2))
    for octave, centre_hz in enumerate(OCTAVES_HZ):
        first, stop = (round(centre_hz * k * values.size / rate_hz) for k in (0.5**0.5, 2**0.5))
        if min(first, stop - first) >= _FEWEST_LINES and stop <= 0.46 * values.size:
            levels[octave] = 10 * np.log10(max(density[first:stop].mean(), 1e-300))
    return levels


def _taper(size: int) -> Floats:
    """Hann's, squared: a microseism 80 dB above the other octaves must not leak into them."""
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 4


@cache
def peterson_db() -> tuple[Floats, Floats]:
    """Return the low and high noise models of Peterson (1993) by octave, in dB of (m/s)**2/Hz."""
    hertz = OCTAVES_HZ[:, None] * np.linspace(0.5**0.5, 2**0.5, 16)
    with (resources.files("obspy") / "signal/data/noise_models.npz").open("rb") as file:
        models = dict(np.load(file))
    order = np.argsort(models["model_periods"])
    low, high = (
        np.interp(1 / hertz, models["model_periods"][order], models[name][order])
        - 20 * np.log10(2 * np.pi * hertz)
        for name in ("low_noise", "high_noise")
    )
    return tuple(10 * np.log10(np.mean(10 ** (db / 10), axis=1)) for db in (low, high))
